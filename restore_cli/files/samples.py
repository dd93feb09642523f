"""Conversions of samples: bit depth, premultiplied alpha and memory layout."""

from typing import Any

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.units import cast

UINT16_MAX = 65535
NEIGHBOURHOOD = 7
"""The side of a window, in pixels, that reaches from a soft edge's faint rim to opaque pixels."""
ROUNDING = 0.499
"""How far a value may lie from an integer and still round to it without a tie."""


def expand_bit_depth(pixels: Array, bits: int) -> Array:
    """Rescale values of `bits` bits to the full range of their unsigned type."""
    top, full = 2**bits - 1, np.iinfo(pixels.dtype).max
    if top >= full:
        return pixels
    table = np.rint(np.arange(full + 1).clip(max=top) * (full / top)).astype(pixels.dtype)
    return np.asarray(table[pixels])


def reduce_bit_depth(pixels: Array, bits: int) -> Array:
    """Rescale 16-bit values to `bits` bits. This is the inverse of `expand_bit_depth`."""
    table = np.rint(np.arange(UINT16_MAX + 1) * ((2**bits - 1) / UINT16_MAX))
    return np.asarray(table.astype(np.uint8 if bits <= 8 else np.uint16)[pixels])


def opaque_alpha(dtype: np.dtype[Any]) -> float:
    """Return the value of alpha that means fully opaque in this type."""
    return 1.0 if dtype.kind == "f" else float(np.iinfo(dtype).max)


def _partly_opaque(alpha: Array, white: float) -> Array:
    """Find the pixels to convert. Colour under alpha 0 is additive light, and stays as it is."""
    return np.asarray((alpha > 0) & (alpha != white))


def _local_mean(samples: Array, where: Array) -> Array:
    """Return the mean over the neighbourhood of each pixel in the mask `where`."""
    from scipy.ndimage import uniform_filter

    return np.asarray(uniform_filter(samples, NEIGHBOURHOOD, np.float32, axes=(-2, -1))[where])


def unpremultiply(pixels: Array, channels: int) -> Array:
    """Divide the first `channels` samples by alpha, which is the next sample.

    Under a small alpha, many colours round to the same integer. Plain division would turn that into
    quantisation noise, which deconvolution amplifies. Of the colours that are consistent with the
    stored value, the one closest to the local mean is therefore taken.
    """
    alpha, white = pixels[..., channels], opaque_alpha(pixels.dtype)
    if not (partly := _partly_opaque(alpha, white)).any():
        return pixels
    result, opacity = pixels.copy(), alpha[partly] / np.float64(white)
    for channel in range(channels):
        stored = pixels[..., channel][partly].astype(float)
        if pixels.dtype.kind == "u":
            likely = (
                alpha[partly]
                * _local_mean(pixels[..., channel], partly)
                / _local_mean(alpha, partly)
            )
            slack = ROUNDING * (1 - opacity)  # This leaves room to round the quotient.
            stored = likely.clip(stored - slack, stored + slack)
        result[..., channel][partly] = cast(stored / opacity, pixels.dtype)
    return result


def premultiply(pixels: Array, channels: int, white: float) -> Array:
    """Multiply the first `channels` samples by alpha, whose opaque value is `white`."""
    partly = _partly_opaque(pixels[..., channels], white)
    values, result = pixels[partly].astype(float), pixels.copy()
    values[:, :channels] *= values[:, channels, None] / white
    result[partly] = cast(values, pixels.dtype)
    return result


def for_encoder(pixels: Array) -> Array:
    """Return a contiguous array, with the strides that encoders expect even on axes of length 1."""
    pixels = pixels[..., 0] if pixels.shape[-1] == 1 else pixels
    return pixels.ravel().reshape(pixels.shape)
