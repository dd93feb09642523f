"""One plane or one volume of an image, with everything that its file and the user say about it."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.acquisition import Acquisition, Optics

MIN_16_BIT_PEAK = 2**14
"""A 16-bit image that stays below this value may be 12-bit or 14-bit data with an unknown white
level."""


@dataclass(frozen=True)
class Frame:
    """The unit of restoration: a plane with its channels, or one channel of a z-stack."""

    pixels: Array
    """(layers, height, width), in the file's type and units.

    The layers of a plane are its channels, and those of a volume are its z planes. The pixels of
    a volume may still be in their file: they need only `shape`, `dtype` and slicing.
    """
    volumetric: bool = False
    rgb: bool = False
    lossy: bool = False
    """Whether the file uses lossy compression, such as JPEG."""
    masks: tuple[Array, ...] = ()
    """Each has the shape of `pixels`, and is true where the file or the user excludes a pixel."""
    nodata: tuple[float, ...] = ()
    """Pixel values that mark missing data."""
    variance: Array | None = None
    """The noise variance of each pixel, in the file's units squared, if the file provides it."""
    saturation: float | None = None
    """The value at which the detector saturates, if the file states it."""
    acquisition: Acquisition = field(default_factory=Acquisition)
    astronomical: bool = False
    """Whether the file has an astronomical format, which makes a star field likely."""
    first_channel: int = 0
    """The index of the frame's first channel among all channels of the image."""
    linear: bool = False
    """Whether the file says that its values are linear light, as a developed raw file's are."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.pixels.shape)

    @property
    def extent(self) -> tuple[int, ...]:
        """The lengths of the axes along which the PSF blurs."""
        return self.shape if self.volumetric else self.shape[1:]

    @property
    def channels(self) -> range:
        count = 1 if self.volumetric else self.shape[0]
        return range(self.first_channel, self.first_channel + count)

    @property
    def microscopic(self) -> bool:
        """Whether the metadata describes a microscope. Beads and spots look just like stars."""
        optics = any(channel != Optics() for channel in self.acquisition.optics)
        return not self.astronomical and bool(optics or self.acquisition.spacing.x)

    @property
    def photographic(self) -> bool:
        """Whether the data type implies a white level, and a tone curve may have been applied."""
        pixels = self.pixels
        if self.volumetric or self.astronomical or pixels.dtype not in (np.uint8, np.uint16):
            return False
        if pixels.dtype == np.uint8 or self.linear:
            return True
        return bool(self.rgb and pixels[:, ::4, ::4].max() >= MIN_16_BIT_PEAK)

    @property
    def blank(self) -> float:
        """The value that replaces NaN in an integer output."""
        return self.nodata[0] if self.nodata else 0.0

    @property
    def may_lack_data(self) -> bool:
        """Whether `missing` can be true anywhere."""
        return bool(self.pixels.dtype.kind == "f" or self.nodata or self.masks)

    def part(self, layers: slice, rows: slice, columns: slice) -> Self:
        """Return a box of the frame: a view, or a copy of pixels that were still in their file."""
        box = layers, rows, columns
        return replace(
            self,
            pixels=np.asarray(self.pixels[box]),
            masks=tuple(mask[box] for mask in self.masks),
            variance=None if self.variance is None else self.variance[box],
            first_channel=self.first_channel if self.volumetric else self.channels[layers][0],
        )

    def missing(self) -> Array:
        """Return where pixels are masked, not finite, or equal to a no-data value."""
        pixels = np.asarray(self.pixels)
        missing = ~np.isfinite(pixels) if pixels.dtype.kind == "f" else np.zeros(pixels.shape, bool)
        for value in self.nodata:
            with np.errstate(over="ignore"):
                empty = pixels == value
            missing |= empty.all(axis=0) if self.rgb else empty  # Pure red has no green.
        for mask in self.masks:
            missing |= mask
        return np.asarray(missing)
