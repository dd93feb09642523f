"""Bayer mosaics: raw frames in which each pixel lies behind one filter of a 2×2 pattern."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.model import BlurModel, Field
from restore_cli.imaging.resampling import HALF_BAND, halve_kernel
from restore_cli.imaging.units import sample_patches

SITES = tuple(np.s_[:, row::2, column::2] for row, column in product((0, 1), repeat=2))
"""The slices that select the pixels behind each of the four filters."""
MIN_SIDE = 32
"""A mosaic is detected only in images with at least this many pixels a side."""
MIN_COLOUR_OFFSET = 0.5
"""In a mosaic, red or blue differs from green by more than this multiple of the mean difference
between the two greens. The value is empirical."""


def green_parity(plane: Frame, *, detect: bool) -> int | None:
    """Return (row + column) modulo 2 for the green pixels, or None if the image is not a mosaic."""
    if len(plane.pixels) != 1 or min(plane.pixels.shape[1:]) < 4:
        return None
    if pattern := plane.acquisition.colour_filter:
        return int(pattern[0] != pattern[3])
    if not detect or plane.lossy or plane.microscopic or min(plane.pixels.shape[1:]) < MIN_SIDE:
        return None
    patches = sample_patches(plane.pixels)[0]  # They start on even rows and columns.
    height, width = (n // 2 * 2 for n in patches.shape[1:])
    with np.errstate(invalid="ignore", over="ignore"):
        sites = [patches[:, :height, :width][site][:, ::2].astype(float) for site in SITES]
        for parity, (first, second, *others) in enumerate([(0, 3, 1, 2), (1, 2, 0, 3)]):
            green = (sites[first] + sites[second]) / 2
            steps = np.array([sites[first] - sites[second], *(sites[n] - green for n in others)])
            steps = steps[:, np.isfinite(steps).all(axis=0)]
            if steps.size:
                levels = np.abs(np.median(steps, axis=1))
                scatter = np.abs(steps[0]).mean()
                if levels[1:].max() > max(MIN_COLOUR_OFFSET * scatter, 8 * levels[0]):
                    return parity
    return None


def interpolate_green(mosaic: Array, parity: int) -> Array:
    """Interpolate green to every pixel of a (height, width) mosaic, cubically
    along both diagonals."""
    taps, kernel = 2 * HALF_BAND[::2], np.zeros((7, 7), np.float32)
    for (m, first), (n, second) in product(enumerate(taps), repeat=2):
        kernel[m + n, m - n + 3] = first * second
    rows, columns = np.ogrid[: len(mosaic), : mosaic.shape[1]]
    between = ndimage.correlate(mosaic, kernel, mode="mirror")
    return np.where((rows + columns) % 2 == parity, mosaic, between)


def extract_site(plane: Frame, site: tuple[slice, ...]) -> Frame:
    """Return the pixels behind one of the four filters as a frame of their own."""
    part = plane.part(*site)
    return replace(part, acquisition=replace(part.acquisition, colour_filter=None))


def _halved(field: Field) -> Field:
    kernels = np.maximum(halve_kernel(field.kernels), 0)
    return Field(kernels / kernels.sum(axis=(-2, -1), keepdims=True))


def blur_for_site(model: BlurModel) -> BlurModel:
    """Return the blur model on the half-resolution grid of one filter's pixels."""
    return replace(model, fields=tuple(map(_halved, model.fields)))
