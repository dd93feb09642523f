"""Most pictures are told from skies in a few milliseconds, before anything is inspected.

An edge leaves a trough as deep as its crest is high, and a star leaves a shallow one.
"""

from itertools import product

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.filters import binned, cells_of, crests

SIDE, MOST = 128, 3
"""Pixels a side of the parts that are glanced at, and their number along each side."""
WIDTH, CELL = 2.5, 11
"""The scale of the crests and the side of a cell, after binning by 2, which also hides a mosaic."""
CLEAR = 3.0
"""A crest or a trough counts if it is this many times those of the quietest cells."""
TROUGH = 0.4
"""An edge's trough, over the highest crest near it."""
LEAST_EDGES = 8
EDGY = 0.1
"""The part of the cells that must hold edges. A bad column crosses fewer."""
STARRY = 0.4
"""The stars' part of all the heights, under which it is no sky."""


def parts_of(shape: tuple[int, ...]) -> list[tuple[slice, slice]]:
    def spans(length: int) -> list[slice]:
        count = min(MOST, max(1, length // SIDE))
        starts = (max(0, int(length * (n + 0.5) / count) - SIDE // 2) for n in range(count))
        return [slice(start, start + SIDE) for start in starts]

    return list(product(spans(shape[0]), spans(shape[1])))


def _extremes(part: Array) -> Array:
    """(3, cells): the highest crest, the deepest trough, and the highest crest in or beside it."""
    detail = crests(binned(part, 2), WIDTH)
    cells = cells_of(detail, CELL)
    highest = cells.max(axis=1)
    nearby = ndimage.maximum_filter(np.nan_to_num(highest).reshape(len(detail) // CELL, -1), 3)
    return np.stack([highest, -cells.min(axis=1), nearby.ravel()])[:, np.isfinite(highest)]


def is_full_of_edges(parts: list[Array]) -> bool:
    """NaN is no data. Each part is at least 2 × `CELL` pixels a side."""
    crest, trough, nearby = np.hstack([_extremes(part) for part in parts])
    if len(crest) < LEAST_EDGES:
        return False
    least = CLEAR * np.quantile(np.maximum(crest, trough), 0.1)
    edges = trough > np.maximum(least, TROUGH * nearby)
    starlight = crest[(crest > least) & (crest == nearby) & ~edges].sum()
    many = np.count_nonzero(edges) >= max(LEAST_EDGES, EDGY * len(crest))
    return bool(many and starlight < STARRY * (starlight + trough[edges].sum()))
