"""The pages of a TIFF as the planes of a stack."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from restore_cli.errors import InputError
from restore_cli.files.microscopy.lazy import of_frames, of_raw
from restore_cli.files.microscopy.scenes import FRAME, scene
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array
from restore_cli.imaging.acquisition import Acquisition

MISSING = -1
"""In place of a page's number."""
MIN_IS_WHITE = 0


@dataclass(frozen=True)
class Pages:
    file: Any
    """A `tifffile.TiffFile`."""
    picture_of: Callable[[Any], Picture]
    """Decodes one page, with its tags."""

    @property
    def path(self) -> Path:
        return Path(self.file.filehandle.path)

    def _is_raw(self, page: Any, like: Picture) -> bool:
        """Whether its bytes are its pixels, so that a part of it can be read alone."""
        return bool(
            page.is_final
            and page.shaped == (1, 1, *like.pixels.shape)
            and page.bitspersample == 8 * like.pixels.itemsize
            and like.orientation == 1
            and (page.photometric != MIN_IS_WHITE or self.file.is_imagej)
        )

    def following(self, page: Any, counts: Sequence[int], like: Picture) -> Array:
        """Planes whose bytes follow those of `page`."""
        dtype = like.pixels.dtype.newbyteorder(self.file.byteorder)
        return of_raw(self.path, page.dataoffsets[0], counts, like.pixels.shape, dtype)

    def numbered(self, numbers: Array, like: Picture) -> Array:
        """`numbers` holds each plane's page. `like` is the picture of one of them."""

        def plane(index: tuple[int, ...]) -> Array:
            number = int(numbers[index])
            if number == MISSING:
                return np.zeros_like(like.pixels)
            page = self.file.pages[number]
            if page.dtype == like.pixels.dtype and self._is_raw(page, like):
                return self.following(page, (), like)
            pixels = self.picture_of(page).pixels
            if (pixels.shape, pixels.dtype) != (like.pixels.shape, like.pixels.dtype):
                raise InputError(f"page {number + 1} differs in size or type from its stack")
            return pixels

        return of_frames(numbers.shape, like.pixels.shape, like.pixels.dtype, plane)


def stack(like: Picture, pixels: Array, axes: str, acquisition: Acquisition) -> Picture:
    """With the tags of the page `like`."""
    made = scene(pixels, [*axes, *FRAME], replace(acquisition, nodata=like.acquisition.nodata))
    return replace(like, pixels=made.pixels, axes=made.axes, acquisition=made.acquisition)
