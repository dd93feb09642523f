"""Read the pages of a TIFF on demand, as the planes of a stack."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from restore_cli.errors import InputError
from restore_cli.files.microscopy.lazy import from_frames, from_raw
from restore_cli.files.microscopy.scenes import FRAME, make_picture
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array
from restore_cli.imaging.acquisition import Acquisition

MISSING = -1
"""The page number of a plane that the file lacks."""
MIN_IS_WHITE = 0


@dataclass(frozen=True)
class Pages:
    """An open TIFF, and the function that decodes its pages."""

    file: Any
    """A `tifffile.TiffFile`."""
    decode_page: Callable[[Any], Picture]
    """Decodes one page, with its tags."""

    @property
    def path(self) -> Path:
        return Path(self.file.filehandle.path)

    def _is_uncompressed(self, page: Any, template: Picture) -> bool:
        """Tell whether the stored bytes are the pixels, so that a part of the page can be read
        alone.
        """
        return bool(
            page.is_final
            and page.shaped == (1, 1, *template.pixels.shape)
            and page.bitspersample == 8 * template.pixels.itemsize
            and template.orientation == 1
            and (page.photometric != MIN_IS_WHITE or self.file.is_imagej)
        )

    def following(self, page: Any, counts: Sequence[int], template: Picture) -> Array:
        """Return a lazy stack of planes that are stored contiguously, starting with `page`."""
        dtype = template.pixels.dtype.newbyteorder(self.file.byteorder)
        return from_raw(self.path, page.dataoffsets[0], counts, template.pixels.shape, dtype)

    def numbered(self, numbers: Array, template: Picture) -> Array:
        """Return a lazy stack of the pages in `numbers`. `template` is one of them, decoded."""

        def plane(index: tuple[int, ...]) -> Array:
            number = int(numbers[index])
            if number == MISSING:
                return np.zeros_like(template.pixels)
            page = self.file.pages[number]
            if page.dtype == template.pixels.dtype and self._is_uncompressed(page, template):
                return self.following(page, (), template)
            pixels = self.decode_page(page).pixels
            if (pixels.shape, pixels.dtype) != (template.pixels.shape, template.pixels.dtype):
                raise InputError(f"page {number + 1} differs in size or type from its stack")
            return pixels

        return from_frames(numbers.shape, template.pixels.shape, template.pixels.dtype, plane)


def make_stack(template: Picture, pixels: Array, axes: str, acquisition: Acquisition) -> Picture:
    """Make a picture of a stack, with the tags of the decoded page `template`."""
    made = make_picture(
        pixels, [*axes, *FRAME], replace(acquisition, nodata=template.acquisition.nodata)
    )
    return replace(template, pixels=made.pixels, axes=made.axes, acquisition=made.acquisition)
