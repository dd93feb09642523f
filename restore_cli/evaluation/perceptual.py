"""Perceptual differences between sRGB images of shape (3, height, width), in which white is 1."""

import numpy as np

from restore_cli.errors import import_extra
from restore_cli.imaging import Array
from restore_cli.imaging.colour import srgb_to_linear
from restore_cli.imaging.units import strips

RGB_TO_XYZ = np.array(
    [[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]]
)
"""From IEC 61966-2-1. Its rows sum to the white point, D65."""


def srgb_to_lab(image: Array) -> Array:
    """Convert to CIELAB."""
    relative = RGB_TO_XYZ / RGB_TO_XYZ.sum(axis=1, keepdims=True)
    xyz = np.tensordot(relative, srgb_to_linear(image), 1)
    x, y, z = np.where(xyz > (6 / 29) ** 3, np.cbrt(xyz), xyz / (3 * (6 / 29) ** 2) + 4 / 29)
    return np.array([116 * y - 16, 500 * (x - y), 200 * (y - z)])


def _chroma_weight(chroma: Array) -> Array:
    return np.asarray(np.sqrt(chroma**7 / (chroma**7 + 25.0**7)))


def ciede2000(first: Array, second: Array) -> Array:
    """Return the CIEDE2000 difference of CIELAB colours, whose components are on the first axis.

    Each colour's chroma and hue are held as one complex number, so that no angle has to be wrapped.
    """
    mean_chroma = (np.hypot(*first[1:]) + np.hypot(*second[1:])) / 2
    stretch = 1.5 - _chroma_weight(mean_chroma) / 2
    one, other = (stretch * a + 1j * b for _, a, b in (first, second))
    chroma, turn = (np.abs(one) + np.abs(other)) / 2, np.angle(other * one.conj())
    hue = np.degrees(np.angle(one) + turn / 2) % 360
    terms = (-0.17, 1, -30), (0.24, 2, 0), (0.32, 3, 6), (-0.2, 4, -63)
    by_hue = 1 + sum(size * np.cos(np.radians(n * hue + phase)) for size, n, phase in terms)
    from_grey = ((first[0] + second[0]) / 2 - 50) ** 2
    in_lightness = (second[0] - first[0]) / (1 + 0.015 * from_grey / np.sqrt(20 + from_grey))
    in_chroma = (np.abs(other) - np.abs(one)) / (1 + 0.045 * chroma)
    in_hue = 2 * np.sqrt(np.abs(one * other)) * np.sin(turn / 2) / (1 + 0.015 * chroma * by_hue)
    blue = np.radians(60) * np.exp(-(((hue - 275) / 25) ** 2))
    rotation = -2 * _chroma_weight(chroma) * np.sin(blue) * in_chroma * in_hue
    return np.asarray(np.sqrt(in_lightness**2 + in_chroma**2 + in_hue**2 + rotation))


def delta_e_map(candidate: Array, reference: Array) -> Array:
    """Return the CIEDE2000 colour difference at each pixel."""
    parts = (
        ciede2000(srgb_to_lab(candidate[:, rows]), srgb_to_lab(reference[:, rows]))
        for rows in strips(reference)
    )
    return np.concatenate([part.astype(np.float32) for part in parts])


def flip_map(candidate: Array, reference: Array) -> Array:
    """Return LDR-FLIP at each pixel, from its authors' package at its default viewing distance."""
    flip = import_extra("flip_evaluator", "flip")
    images = (np.dstack(list(each.clip(0, 1))) for each in (reference, candidate))
    return np.asarray(flip.evaluate(*images, "LDR", applyMagma=False)[0][..., 0])
