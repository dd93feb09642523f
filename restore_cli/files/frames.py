"""Split pictures into frames, and make the pictures that receive the results. Alpha is copied."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from restore_cli.errors import InputError
from restore_cli.files.axes import volume_shape, with_depth
from restore_cli.files.microscopy import lazy
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.units import cast, finite_range


class Foreign(NamedTuple):
    """The pixels that the user excludes from the fit."""

    mask: Array | None = None
    """(..., height, width): one mask for all planes, or one for each."""
    nodata: float | None = None


def painted(mask: Picture) -> Array:
    """Return where a mask image is nonzero. On a transparent layer, black strokes count too."""
    marked = np.asarray(mask.pixels[..., : mask.channels].any(axis=-1))
    if mask.alpha is None or (shown := mask.alpha > 0).all():
        return marked
    return np.asarray(marked & shown if marked[shown].any() else shown)


class Place(NamedTuple):
    """Where a frame lies in a picture."""

    key: tuple[int | slice, ...]
    """An index into the picture's pixels."""
    channel: int
    """The index of the frame's first channel."""
    volumetric: bool

    def of(self, pixels: Array) -> Array:
        """Return the frame's view of an array in the picture's shape. A volume stays unread."""
        if not self.volumetric:
            return np.moveaxis(pixels[self.key[:-3]][self.key[-3:]], -1, 0)
        if isinstance(pixels, np.ndarray):
            return pixels[self.key]
        names = [str(axis) for axis in range(len(self.key))]
        held = {name: n for name, n in zip(names, self.key, strict=True) if isinstance(n, int)}
        return lazy.view(pixels, names, [name for name in names if name not in held], held)


def places_in(picture: Picture, *, volumetric: bool) -> list[Place]:
    """List the picture's planes, or its volumes: one for each channel and time point."""
    picture, whole = with_depth(picture) if volumetric else picture, slice(None)
    stack, axis = picture.pixels.shape[:-3], picture.channel_axis

    def first_channel(index: tuple[int, ...]) -> int:
        return 0 if axis is None else index[axis] * picture.channels

    if not volumetric:
        plane = whole, whole, slice(picture.channels)
        return [Place((*index, *plane), first_channel(index), False) for index in np.ndindex(stack)]
    if volume_shape(picture)[0] == 1:
        raise InputError("the PSF has three dimensions, but the image is no stack along Z")
    z = picture.stack_axes.index("Z")
    return [
        Place((*index[:z], whole, *index[z + 1 :], whole, whole, n), first_channel(index) + n, True)
        for index in np.ndindex(*stack[:z], 1, *stack[z + 1 :])
        for n in range(picture.channels)
    ]


def broadcast_mask(mask: Array, picture: Picture) -> Array:
    """Return a view of the mask with one value for each pixel of every plane of the picture."""
    shape = picture.pixels.shape[:-1]
    try:
        return np.broadcast_to(mask, shape)
    except ValueError as error:
        sizes = ("×".join(map(str, size[::-1])) for size in (mask.shape, shape))
        raise InputError("the mask is {}, but the image is {}".format(*sizes)) from error


def _masks(picture: Picture, stated: Array | None, *, transparent: bool) -> list[Array]:
    masks = [picture.invalid, stated]
    if transparent and picture.alpha is not None:
        hidden = picture.alpha == 0
        masks.append(None if hidden.all() else hidden)  # Some programs leave alpha unset.
    return [mask for mask in masks if mask is not None]


def frames_at(
    picture: Picture, places: list[Place], foreign: Foreign, *, transparent: bool = False
) -> list[Frame]:
    """Return the frame at each place. With `transparent`, pixels with zero alpha are masked."""
    masks = _masks(picture, foreign.mask, transparent=transparent)
    values = picture.acquisition.nodata, foreign.nodata
    nodata = tuple(value for value in values if value is not None and np.isfinite(value))

    def frame_at(place: Place) -> Frame:
        pixels = place.of(picture.pixels)

        def view(mask: Array) -> Array:
            if not (place.volumetric and mask.shape == pixels.shape):  # One may serve all volumes.
                mask = broadcast_mask(mask, picture)[place.key[:-1]]
            return np.broadcast_to(mask, pixels.shape)

        return Frame(
            pixels,
            place.volumetric,
            rgb=picture.colour == "rgb" and not place.volumetric,
            lossy=picture.lossy,
            masks=tuple(map(view, masks)),
            nodata=nodata,
            variance=None if picture.variance is None else place.of(picture.variance),
            saturation=picture.acquisition.saturation or picture.white,
            acquisition=picture.acquisition,
            astronomical=picture.is_fits,
            first_channel=place.channel,
            linear=picture.linear,
        )

    return list(map(frame_at, places))


def planes_of(picture: Picture, foreign: Foreign, *, transparent: bool = False) -> list[Frame]:
    """Return every plane of the picture as a frame, in the order of `picture.planes()`."""
    places = places_in(picture, volumetric=False)
    return frames_at(picture, places, foreign, transparent=transparent)


def blank_like(picture: Picture, dtype: np.dtype[Any] | None) -> Picture:
    """Return a picture of zeros with the same alpha and metadata, in `dtype` if given."""
    dtype, acquisition = dtype or picture.pixels.dtype, picture.acquisition
    pixels = np.zeros(picture.pixels.shape, dtype)
    alpha = picture.pixels[..., picture.channels :]
    if alpha.dtype != dtype and alpha.dtype.kind == dtype.kind == "u":  # opaque stays opaque
        alpha = alpha * (np.iinfo(dtype).max / np.iinfo(alpha.dtype).max)
    pixels[..., picture.channels :] = cast(alpha, dtype)
    if acquisition.nodata is not None and dtype.kind in "iu":
        acquisition = replace(
            acquisition, nodata=float(cast(np.array([acquisition.nodata]), dtype)[0])
        )
    return replace(picture, pixels=pixels, acquisition=acquisition)


def dtype_warnings(pictures: list[Picture], dtype: np.dtype[Any] | None) -> list[str]:
    """Warn if the output type cannot hold the values, because they are never rescaled."""
    if dtype is None or dtype.kind == "f":
        return []
    ends = [
        end for picture in pictures for plane in picture.each_plane() for end in finite_range(plane)
    ]
    low, high, limits = min(ends), max(ends), np.iinfo(dtype)
    slack = 0.25 * (high - low)
    clipped = low < limits.min - slack or high > limits.max + slack
    if clipped or (0 < high - low < 4 and pictures[0].pixels.dtype.kind == "f"):
        return [f"values from {low:g} to {high:g} do not suit {dtype}; they are not rescaled"]
    return []
