"""How pixels are coded: their depth, their order in memory, and alpha that is multiplied in."""

from typing import Any

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.units import cast

FULL = 65535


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


def _scaled(pixels: Array, channels: int, white: float, power: int) -> Array:
    """Where alpha is 0, the colours stay: light with no cover is added to what lies behind."""
    alpha = pixels[..., channels]
    partly = (alpha > 0) & (alpha != white)
    values, result = pixels[partly].astype(float), pixels.copy()
    values[:, :channels] *= (values[:, channels, None] / white) ** power
    result[partly] = cast(values, pixels.dtype)
    return result


def unpremultiplied(pixels: Array, channels: int) -> Array:
    """Alpha is the sample after the first `channels`."""
    return _scaled(pixels, channels, opaque(pixels.dtype), -1)


def premultiplied(pixels: Array, channels: int, white: float) -> Array:
    return _scaled(pixels, channels, white, 1)


def packed(pixels: Array) -> Array:
    """Contiguous, with the strides that encoders expect even along axes of length 1."""
    pixels = pixels[..., 0] if pixels.shape[-1] == 1 else pixels
    return pixels.ravel().reshape(pixels.shape)
