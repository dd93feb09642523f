"""The noise level in each square cell of an image, from its finest detail."""

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.filters import SIGMA_PER_MAD

CELL = 24
"""The default side of a cell, in pixels."""
CLIP = 3.5
"""In standard deviations. Larger values are edges or outliers, and are left out."""
LEAST_DATA = 0.3
"""The fraction of a cell that must be data."""


def cell_sigmas(image: Array, side: int = CELL) -> Array:
    """Return σ in each cell of (height, width), or NaN where the cell has too little data.

    It is the sigma-clipped root mean square of the third differences along both axes, which keep
    the σ of white noise and cancel a smooth scene.
    """
    detail = np.diff(np.diff(image, 3, axis=0), 3, axis=1) / 20
    rows, columns = (max(1, n // side) for n in detail.shape)
    height, width = min(side, len(detail)), min(side, detail.shape[1])
    cells = detail[: rows * height, : columns * width].reshape(rows, height, columns, width)
    squares = cells.swapaxes(1, 2).reshape(rows, columns, -1) ** 2
    enough = np.isfinite(squares).mean(axis=2) > LEAST_DATA
    ordered = np.sort(squares, axis=2)  # NaN comes last.
    median = np.take_along_axis(ordered, np.isfinite(squares).sum(2, keepdims=True) // 2, 2)
    limit = np.where(
        median > 0, (CLIP * SIGMA_PER_MAD) ** 2 * median, np.inf
    )  # Few photons give a median of 0.
    kept = squares <= limit
    mean = np.where(kept, squares, 0).sum(axis=2) / np.maximum(kept.sum(axis=2), 1)
    return np.where(enough & (mean > 0), np.sqrt(mean), np.nan)
