"""An image as pixels and metadata, whatever file it came from."""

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
"""As `Picture.cicp`."""


@dataclass
class Picture:
    """One image, or a stack of equal ones. A file holds a list of these."""

    pixels: Array
    """(..., height, width, samples), the way up that a viewer shows."""
    colour: Colour = "grey"
    extras: int = 0
    """How many of the last samples pass through. The first is alpha, never premultiplied."""
    spare: bool = False
    """Whether the extras hold no alpha after all, but padding or an editor's selections."""
    axes: str = ""
    """A letter for each axis before the height: T, C, Z, or Q if unknown. Empty if all are."""
    acquisition: Acquisition = field(default_factory=Acquisition)
    invalid: Array | None = None
    """(..., height, width) or (height, width): true where the file marks a pixel as no data."""
    variance: Array | None = None
    """Of each sample's noise, in the shape of `pixels`, where the file has it."""
    white: float | None = None
    """The value of full scale, where the file states one below its type's: 4095 for 12 bits."""
    bits: int | None = None
    """The file's own depth, where the values have been stretched from it to fill 16 bits."""
    linear: bool = False
    """Whether the values are linear light that fills their type, as a developed raw file's are."""
    format: str = ""
    lossy: bool = False
    orientation: int = 1
    icc: bytes | None = None
    cicp: tuple[int, int] | None = None
    """The primaries and the transfer curve, by their numbers in ITU-T H.273, unless sRGB's."""
    exif: bytes | None = None
    """A TIFF structure, without JPEG's `Exif` prefix."""
    xmp: bytes | None = None
    iptc: bytes | None = None
    ome: str | None = None
    """The OME-XML document."""
    resolution: tuple[float, float] | None = None
    """Pixels per inch across and down, as stored; only their ratio counts if not `physical`."""
    physical: bool = True
    native: dict[str, Any] = field(default_factory=dict)
    """What only `format` can hold, for its writer."""
    native_names: tuple[str, ...] = ()
    """What a user would miss if `native` were dropped."""
    left_out: tuple[str, ...] = ()
    """The names of the file's parts that no output can carry."""
    warnings: tuple[str, ...] = ()
    """What the reader has to say of the file."""
    damaged: bool = False
    """Whether some pixels are made up, as a viewer would make them up. A warning says why."""
    provenance: tuple[str, ...] = ()
    """A line of ASCII for each run of this program that the picture has been through."""

    @property
    def channels(self) -> int:
        return int(self.pixels.shape[-1]) - self.extras

    @property
    def alpha(self) -> Array | None:
        """(..., height, width)."""
        return self.pixels[..., self.channels] if self.extras and not self.spare else None

    @property
    def is_fits(self) -> bool:
        """Compressed or not."""
        return family(self.format) == "fits"

    @property
    def stack_axes(self) -> str:
        return self.axes or "Q" * (self.pixels.ndim - 3)

    @property
    def channel_axis(self) -> int | None:
        """The axis of the stack that runs over channels, or may: a cube's only, unnamed one."""
        if "C" in self.stack_axes:
            return self.stack_axes.index("C")
        return 0 if self.stack_axes == "Q" and self.channels == 1 else None

    @property
    def all_channels(self) -> int:
        """Along the stack and within each pixel."""
        axis = self.channel_axis
        return self.channels * (1 if axis is None else int(self.pixels.shape[axis]))

    def each_plane(self) -> Iterator[Array]:
        """Views of shape (channels, height, width), without the extras."""
        for index in np.ndindex(self.pixels.shape[:-3]):
            yield self.pixels[index].transpose(2, 0, 1)[: self.channels]

    def planes(self) -> list[Array]:
        return list(self.each_plane())

    def as_rgb(self) -> Self:
        """A stack of three grey planes as one picture in colour."""
        return replace(
            self,
            pixels=np.moveaxis(self.pixels[..., 0], 0, -1),
            colour="rgb",
            axes="",
            invalid=None if self.invalid is None else np.asarray(self.invalid.any(axis=0)),
            variance=None if self.variance is None else np.moveaxis(self.variance[..., 0], 0, -1),
        )

    def stored(self) -> Array:
        """The pixels as the file lays them out."""
        return unturned(self.pixels, self.orientation)


def turned(pixels: Array, orientation: int) -> Array:
    """Apply an EXIF orientation. Values outside 2 to 8 mean none."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(-3, -2)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[..., ::-1, :]
    return pixels[..., ::-1, :, :] if orientation in (3, 4, 7, 8) else pixels


def unturned(pixels: Array, orientation: int) -> Array:
    return turned(pixels, {6: 8, 8: 6}.get(orientation, orientation))


def from_array(array: Array, *, samples_last: bool | None = None) -> Picture:
    """A last axis of up to four is grey, two channels, RGB or RGBA; other axes are a stack."""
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


def of_samples(pixels: Array) -> Picture:
    """A last axis of one to four is grey or RGB, with alpha if it is even."""
    count = pixels.shape[-1]
    return Picture(pixels, "rgb" if count > 2 else "grey", extras=1 - count % 2)


def to_array(picture: Picture) -> Array:
    """The inverse of `from_array`."""
    bare = picture.pixels.shape[-1] == 1 and not picture.native.get("samples_last")
    return picture.pixels[..., 0] if bare else picture.pixels


def unusual_cicp(primaries: int, transfer: int) -> tuple[int, int] | None:
    """None for those that viewers show as sRGB: its own, video's, and the unspecified."""
    return None if primaries in (1, 2) and transfer in (1, 2, 6, 13) else (primaries, transfer)
