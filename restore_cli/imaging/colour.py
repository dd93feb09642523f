"""Conversions between RGB, an opponent colour space, and sRGB's encoding."""

import numpy as np

from restore_cli.imaging import Array

OPPONENT = (np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])).astype("f4")
"""The matrix from RGB to luminance and two colour differences, as in colour BM3D (Dabov et al.,
ICIP 2007). It is orthonormal, so white noise keeps its level."""


def to_opponent(image: Array) -> Array:
    """Convert a (3, height, width) RGB image to opponent colours. Return any
    other image unchanged."""
    return np.einsum("oc,chw->ohw", OPPONENT, image) if len(image) == 3 else image


def from_opponent(image: Array) -> Array:
    """Invert `to_opponent`."""
    return np.einsum("oc,ohw->chw", OPPONENT, image) if len(image) == 3 else image


def srgb_to_linear(image: Array) -> Array:
    """Decode sRGB (IEC 61966-2-1), on a scale where white is 1."""
    curve = ((np.maximum(image, 0) + 0.055) / 1.055) ** 2.4
    return np.where(image <= 0.04045, image / 12.92, curve)


def linear_to_srgb(image: Array) -> Array:
    """Encode linear light as sRGB, on a scale where white is 1."""
    curve = 1.055 * np.maximum(image, 0) ** (1 / 2.4) - 0.055
    return np.where(image <= 0.0031308, image * 12.92, curve)
