"""The noise level of an image, in its quieter parts."""

import numpy as np

from restore_cli.evaluation.catalogue import UnmeasurableError
from restore_cli.imaging import Array
from restore_cli.imaging.filters import split_into_cells
from restore_cli.imaging.units import evenly_spaced
from restore_cli.inspection.noise.cells import CELL, cell_sigmas

QUARTILE_OF_WHITE_NOISE = 0.95
"""The lower quartile of the cells' σ in simulated white Gaussian noise of σ = 1."""
MAX_CONSTANT = 0.75
"""Constant cells are padding or clipping, unless they are more than this fraction of the image."""
MIN_SIDE = 8
BAND = CELL + 3
"""The rows that give one row of cells, as third differences lose three."""
SAMPLE_PIXELS, LEAST_BANDS = 2**17, 8
"""A large image is sampled in evenly spaced bands, which hold about this many pixels."""


def _bands(image: Array) -> list[Array]:
    tops = range(0, max(1, len(image) - BAND + 1), CELL)
    count = max(LEAST_BANDS, SAMPLE_PIXELS // (BAND * image.shape[1]))
    return [image[top : top + BAND] for top in evenly_spaced(tops, count)]


def noise_level(image: Array) -> float:
    """Return the σ of a (height, width) image's pixel-to-pixel noise. NaN is left out.

    Texture only adds to a cell's σ, so the lower quartile of the cells is used. It has no
    threshold, so it follows the noise in proportion, as a gate needs.
    """
    if min(image.shape) < MIN_SIDE:
        raise UnmeasurableError(f"a side is under {MIN_SIDE} px")
    bands, side = _bands(image), min(CELL, *image.shape)
    spans = np.concatenate([np.ptp(split_into_cells(each, side), axis=1) for each in bands])
    spans = spans[np.isfinite(spans)]
    sigmas = np.concatenate([cell_sigmas(each).ravel() for each in bands])
    sigmas = sigmas[np.isfinite(sigmas)]
    if not (spans.size or sigmas.size):
        raise UnmeasurableError("too few of its pixels are data")
    if not sigmas.size or np.count_nonzero(spans == 0) > MAX_CONSTANT * spans.size:
        return 0.0
    return float(np.quantile(sigmas, 0.25)) / QUARTILE_OF_WHITE_NOISE
