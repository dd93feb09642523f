"""An image's pixels and metadata, independent of its file format."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np

from restore_cli.errors import InputError
from restore_cli.files.formats import family
from restore_cli.imaging import Array
from restore_cli.imaging.acquisition import Acquisition

Colour = Literal["grey", "rgb", "cmyk", "channels"]
LINEAR_SRGB = (1, 8)
"""The value of `Picture.cicp` for sRGB's primaries with a linear transfer function."""


@dataclass
class Picture:
    """One image, or a stack of planes of equal size. A file holds a list of these."""

    pixels: Array
    """The values, with the shape (..., height, width, samples), oriented as a viewer shows them."""
    colour: Colour = "grey"
    extras: int = 0
    """The number of samples at the end of each pixel that are copied instead of restored.

    The first of them is alpha, which is never premultiplied.
    """
    spare: bool = False
    """Whether the extra samples are padding or an editor's selections, and none is alpha."""
    axes: str = ""
    """A letter for each axis before the height: T, C, Z, or Q for an unknown one.

    It may be empty if all are unknown.
    """
    acquisition: Acquisition = field(default_factory=Acquisition)
    invalid: Array | None = None
    """True where the file marks a pixel as having no data.

    Its shape is (..., height, width) or (height, width).
    """
    variance: Array | None = None
    """The noise variance of each sample, in the shape of `pixels`, if the file states it."""
    white: float | None = None
    """The white level, if the file states one below its type's maximum: 4095 for 12 bits."""
    bits: int | None = None
    """The file's own bit depth, if the values have been rescaled from it to 16 bits."""
    linear: bool = False
    """Whether the values are linear light on their type's full scale, as from a raw file."""
    format: str = ""
    lossy: bool = False
    orientation: int = 1
    """The EXIF orientation that has been applied to `pixels`."""
    icc: bytes | None = None
    cicp: tuple[int, int] | None = None
    """The primaries and transfer function, numbered as in ITU-T H.273. It is None for sRGB."""
    exif: bytes | None = None
    """The EXIF block: a TIFF structure, without JPEG's `Exif` prefix."""
    xmp: bytes | None = None
    iptc: bytes | None = None
    ome: str | None = None
    """The OME-XML document."""
    resolution: tuple[float, float] | None = None
    """The horizontal and vertical pixels per inch, in the stored orientation."""
    physical: bool = True
    """Whether `resolution` has a unit. If not, it is only an aspect ratio."""
    native: dict[str, Any] = field(default_factory=dict)
    """Metadata that only the input's own format can hold, kept for that format's writer."""
    native_names: tuple[str, ...] = ()
    """The names of the parts of `native` that a warning lists when the format changes."""
    left_out: tuple[str, ...] = ()
    """The names of the file's parts that no output can carry. A warning lists them."""
    warnings: tuple[str, ...] = ()
    """The reader's warnings about the file."""
    damaged: bool = False
    """Whether the decoder filled in pixels that were missing. A warning says why."""
    provenance: tuple[str, ...] = ()
    """One line of ASCII for each earlier run of this program on the picture."""

    @property
    def channels(self) -> int:
        """The number of samples in each pixel that are restored."""
        return int(self.pixels.shape[-1]) - self.extras

    @property
    def alpha(self) -> Array | None:
        """The opacity, with the shape (..., height, width), if there is any."""
        return self.pixels[..., self.channels] if self.extras and not self.spare else None

    @property
    def is_fits(self) -> bool:
        """Whether the picture comes from a FITS file, compressed or not."""
        return family(self.format) == "fits"

    @property
    def stack_axes(self) -> str:
        """A letter for each axis before the height, with Q for each unknown one."""
        return self.axes or "Q" * (self.pixels.ndim - 3)

    @property
    def channel_axis(self) -> int | None:
        """The stack's channel axis. The one unnamed axis of a grey cube may be that, and counts."""
        if "C" in self.stack_axes:
            return self.stack_axes.index("C")
        return 0 if self.stack_axes == "Q" and self.channels == 1 else None

    @property
    def all_channels(self) -> int:
        """The number of channels along the stack, times the number within each pixel."""
        axis = self.channel_axis
        return self.channels * (1 if axis is None else int(self.pixels.shape[axis]))

    def each_plane(self) -> Iterator[Array]:
        """Yield views with the shape (channels, height, width), without the extra samples."""
        for index in np.ndindex(self.pixels.shape[:-3]):
            yield self.pixels[index].transpose(2, 0, 1)[: self.channels]

    def planes(self) -> list[Array]:
        return list(self.each_plane())

    def as_rgb(self) -> Self:
        """Return a stack of three grey planes as one RGB picture."""
        return replace(
            self,
            pixels=np.moveaxis(self.pixels[..., 0], 0, -1),
            colour="rgb",
            axes="",
            invalid=None if self.invalid is None else np.asarray(self.invalid.any(axis=0)),
            variance=None if self.variance is None else np.moveaxis(self.variance[..., 0], 0, -1),
        )

    def stored_pixels(self) -> Array:
        """Return the pixels in the orientation in which the file stores them."""
        return undo_orientation(self.pixels, self.orientation)


def apply_orientation(pixels: Array, orientation: int) -> Array:
    """Rotate and mirror stored pixels by an EXIF orientation. Values outside 2 to 8 do nothing."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(-3, -2)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[..., ::-1, :]
    return pixels[..., ::-1, :, :] if orientation in (3, 4, 7, 8) else pixels


def undo_orientation(pixels: Array, orientation: int) -> Array:
    """Return the pixels to their stored orientation. This inverts `apply_orientation`."""
    return apply_orientation(pixels, {6: 8, 8: 6}.get(orientation, orientation))


def from_array(array: Array, *, samples_last: bool | None = None) -> Picture:
    """Interpret a bare array.

    A last axis of length 1 to 4 is grey, two channels, RGB or RGBA. Further axes form a stack.
    """
    if array.dtype.kind not in "biuf":
        raise InputError(f"pixels of type {array.dtype} are not supported")
    if array.ndim < 2 or not array.size:
        raise InputError(f"an array of shape {array.shape} is not an image")
    if array.dtype.kind == "b":
        array = array.astype(np.uint8) * 255
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    if samples_last is None:
        samples_last = array.ndim > 2 and array.shape[-1] <= 4
    if not samples_last:
        return Picture(array[..., None])
    colours: list[Colour] = ["grey", "channels", "rgb", "rgb"]
    samples = array.shape[-1]
    return Picture(array, colours[samples - 1], int(samples == 4), native={"samples_last": True})


def from_samples(pixels: Array) -> Picture:
    """Interpret a last axis of length 1 to 4 as grey, grey with alpha, RGB or RGBA."""
    count = pixels.shape[-1]
    return Picture(pixels, "rgb" if count > 2 else "grey", extras=1 - count % 2)


def to_array(picture: Picture) -> Array:
    """Return the pixels in the layout that `from_array` was given."""
    bare = picture.pixels.shape[-1] == 1 and not picture.native.get("samples_last")
    return picture.pixels[..., 0] if bare else picture.pixels


def non_srgb_cicp(primaries: int, transfer: int) -> tuple[int, int] | None:
    """Return the pair, or None if viewers show it as sRGB: sRGB itself, BT.709 or unspecified."""
    return None if primaries in (1, 2) and transfer in (1, 2, 6, 13) else (primaries, transfer)
