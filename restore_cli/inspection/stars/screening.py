"""A quick test that rejects most images that are not skies, in a few milliseconds.

After a difference of Gaussians, an edge has a trough as deep as its peak is high, whereas a star
has only a shallow trough.
"""

from itertools import product

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.filters import difference_of_gaussians, split_into_cells
from restore_cli.imaging.resampling import bin_image

SIDE, MAX_PATCHES = 128, 3
"""The side of the sampled patches in pixels, and their largest number along each axis."""
WIDTH, CELL = 2.5, 11
"""The FWHM of the band-pass and the side of a cell, in pixels after 2×2 binning. The binning also
removes a Bayer pattern."""
SIGNIFICANCE = 3.0
"""A peak or trough counts if it exceeds this multiple of the extremes in the quietest cells."""
EDGE_TROUGH = 0.4
"""A cell holds an edge if its trough exceeds this fraction of the highest peak nearby."""
MIN_EDGE_CELLS = 8
"""The smallest number of cells with edges for which an image is rejected."""
MIN_EDGE_FRACTION = 0.1
"""The smallest fraction of cells with edges. A bad column crosses fewer."""
MIN_STAR_FRACTION = 0.4
"""An image is not a sky if stars make up less than this fraction of the summed
peaks and troughs."""


def screening_boxes(shape: tuple[int, ...]) -> list[tuple[slice, slice]]:
    """Return the evenly spaced patches that the test samples."""

    def spans(length: int) -> list[slice]:
        count = min(MAX_PATCHES, max(1, length // SIDE))
        starts = (max(0, int(length * (n + 0.5) / count) - SIDE // 2) for n in range(count))
        return [slice(start, start + SIDE) for start in starts]

    return list(product(spans(shape[0]), spans(shape[1])))


def _extremes(part: Array) -> Array:
    """Return each cell's highest peak, deepest trough, and highest peak in or beside it, as (3,
    cells)."""
    detail = difference_of_gaussians(bin_image(part, 2), WIDTH)
    cells = split_into_cells(detail, CELL)
    highest = cells.max(axis=1)
    nearby = ndimage.maximum_filter(np.nan_to_num(highest).reshape(len(detail) // CELL, -1), 3)
    return np.stack([highest, -cells.min(axis=1), nearby.ravel()])[:, np.isfinite(highest)]


def is_full_of_edges(parts: list[Array]) -> bool:
    """Tell whether edges dominate the patches.

    NaN is missing data, and each side is at least 2 × `CELL`.
    """
    peak, trough, nearby = np.hstack([_extremes(part) for part in parts])
    if len(peak) < MIN_EDGE_CELLS:
        return False
    least = SIGNIFICANCE * np.quantile(np.maximum(peak, trough), 0.1)
    edges = trough > np.maximum(least, EDGE_TROUGH * nearby)
    starlight = peak[(peak > least) & (peak == nearby) & ~edges].sum()
    many = np.count_nonzero(edges) >= max(MIN_EDGE_CELLS, MIN_EDGE_FRACTION * len(peak))
    return bool(many and starlight < MIN_STAR_FRACTION * (starlight + trough[edges].sum()))
