"""Whole pictures as planes, and the pictures that their results go into. Alpha passes by."""

from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from restore_cli.errors import InputError
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.units import cast, extremes


class Foreign(NamedTuple):
    """The pixels that the user says are no data."""

    mask: Array | None = None
    """(..., height, width), for all planes or for each."""
    nodata: float | None = None


def painted(mask: Picture) -> Array:
    """Where a mask's file is not zero. On a clear layer, only strokes count, be they all black."""
    marked = np.asarray(mask.pixels[..., : mask.channels].any(axis=-1))
    if mask.alpha is None or (shown := mask.alpha > 0).all():
        return marked
    return np.asarray(marked & shown if marked[shown].any() else shown)


def _masks(picture: Picture, stated: Array | None, transparent: bool) -> list[Array]:
    shape, masks = picture.pixels.shape[:-1], [picture.invalid, stated]
    if transparent and picture.alpha is not None:
        hidden = picture.alpha == 0
        masks.append(None if hidden.all() else hidden)  # some programs leave alpha unset
    try:
        return [np.broadcast_to(mask, shape) for mask in masks if mask is not None]
    except ValueError as error:
        sizes = ("×".join(map(str, size[::-1])) for size in (getattr(stated, "shape", ()), shape))
        raise InputError("the mask is {}, but the image is {}".format(*sizes)) from error


def planes_of(picture: Picture, foreign: Foreign, *, transparent: bool = False) -> list[Frame]:
    """In the order of `picture.planes()`. With `transparent`, colour under alpha 0 is foreign."""
    masks, axis = _masks(picture, foreign.mask, transparent), picture.channel_axis
    variance, channels = picture.variance, picture.channels
    values = picture.acquisition.nodata, foreign.nodata
    nodata = tuple(value for value in values if value is not None and np.isfinite(value))
    return [
        Frame(
            pixels,
            rgb=picture.colour == "rgb",
            lossy=picture.lossy,
            foreign=reduce(np.logical_or, (mask[index] for mask in masks)) if masks else None,
            nodata=nodata,
            variance=None if variance is None else np.moveaxis(variance[index], -1, 0)[:channels],
            acquisition=picture.acquisition,
            astronomical=picture.is_fits,
            first_channel=0 if axis is None else index[axis] * channels,
        )
        for index, pixels in zip(
            np.ndindex(picture.pixels.shape[:-3]), picture.planes(), strict=True
        )
    ]


def blank_like(picture: Picture, dtype: np.dtype[Any] | None) -> Picture:
    """With the picture's alpha and metadata, in another type if one is given."""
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
    """Values are never rescaled, so a narrower type may ruin them."""
    if dtype is None or dtype.kind == "f":
        return []
    ends = [
        end for picture in pictures for plane in picture.each_plane() for end in extremes(plane)
    ]
    low, high, limits = min(ends), max(ends), np.iinfo(dtype)
    slack = 0.25 * (high - low)
    clipped = low < limits.min - slack or high > limits.max + slack
    if clipped or (0 < high - low < 4 and pictures[0].pixels.dtype.kind == "f"):
        return [f"values from {low:g} to {high:g} do not suit {dtype}; they are not rescaled"]
    return []
