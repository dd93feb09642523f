"""How pixels are coded: their depth, their order in memory, and alpha that is multiplied in."""

from typing import Any

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.units import cast

FULL = 65535
NEIGHBOURHOOD = 7
"""Pixels a side: enough to reach from the faint rim of a soft edge to where its colour is sure."""
ROUNDING = 0.499
"""How far a value may lie from an integer and still round to it, with no tie."""


def stretched(pixels: Array, bits: int) -> Array:
    """Values of this depth, made to fill their unsigned type."""
    top, full = 2**bits - 1, np.iinfo(pixels.dtype).max
    if top >= full:
        return pixels
    table = np.rint(np.arange(full + 1).clip(max=top) * (full / top)).astype(pixels.dtype)
    return np.asarray(table[pixels])


def narrowed(pixels: Array, bits: int) -> Array:
    """The inverse of `stretched`, for 16-bit pixels."""
    table = np.rint(np.arange(FULL + 1) * ((2**bits - 1) / FULL))
    return np.asarray(table.astype(np.uint8 if bits <= 8 else np.uint16)[pixels])


def opaque(dtype: np.dtype[Any]) -> float:
    return 1.0 if dtype.kind == "f" else float(np.iinfo(dtype).max)


def _partly_opaque(alpha: Array, white: float) -> Array:
    """Where alpha is 0, the colours stay: light with no cover is added to what lies behind."""
    return np.asarray((alpha > 0) & (alpha != white))


def _around(samples: Array, where: Array) -> Array:
    """The mean of each chosen pixel's neighbourhood."""
    from scipy.ndimage import uniform_filter

    return np.asarray(uniform_filter(samples, NEIGHBOURHOOD, np.float32, axes=(-2, -1))[where])


def unpremultiplied(pixels: Array, channels: int) -> Array:
    """Alpha is the sample after the first `channels`.

    Under a faint alpha, many colours round to one integer, and plain division would scatter them
    as noise that restoring amplifies. Of those colours, the one nearest the neighbours' is taken.
    """
    alpha, white = pixels[..., channels], opaque(pixels.dtype)
    if not (partly := _partly_opaque(alpha, white)).any():
        return pixels
    result, cover = pixels.copy(), alpha[partly] / np.float64(white)
    for channel in range(channels):
        stored = pixels[..., channel][partly].astype(float)
        if pixels.dtype.kind == "u":
            likely = alpha[partly] * _around(pixels[..., channel], partly) / _around(alpha, partly)
            slack = ROUNDING * (1 - cover)  # the rest is for rounding the quotient
            stored = likely.clip(stored - slack, stored + slack)
        result[..., channel][partly] = cast(stored / cover, pixels.dtype)
    return result


def premultiplied(pixels: Array, channels: int, white: float) -> Array:
    partly = _partly_opaque(pixels[..., channels], white)
    values, result = pixels[partly].astype(float), pixels.copy()
    values[:, :channels] *= values[:, channels, None] / white
    result[partly] = cast(values, pixels.dtype)
    return result


def packed(pixels: Array) -> Array:
    """Contiguous, with the strides that encoders expect even along axes of length 1."""
    pixels = pixels[..., 0] if pixels.shape[-1] == 1 else pixels
    return pixels.ravel().reshape(pixels.shape)
