"""Small bright sources, such as beads, beside the ordinary structure of a volume.

They hold most of the energy, so they would decide the prior, the PSF's error and the flux balance
for everything else. Those are decided without them.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.tiles import Tile

LIT = 4.0
"""A bin holds part of the specimen if it is this many standard deviations above the background."""
TYPICAL = 0.75
"""The quantile of the lit bins that is the typical brightness."""
CONTRAST = 8.0
"""A highlight is at least this many times as bright as that."""
REACH = 10
"""The lateral distance within which a highlight's own errors matter, in pixels."""
ORDINARY_SHARE = 2.0
"""The lit bins away from highlights must outnumber the highlights' by this factor. Otherwise the
specimen consists of such sources."""
OVER_DISTANT, OVER_EXTENDED = 0.08, 0.75
"""Highlights matter from these ratios of their energy to that of distant structure, and to that of
the extended structure around them. The second keeps a body in its own haze from passing for a
highlight: solid balls reach 0.45."""


class Highlights(NamedTuple):
    level: float
    """The brightness above which a voxel belongs to a highlight."""
    ordinary: Array
    """(rows, columns): the mask of the bins that are far from any highlight, in all planes."""
    bin: int

    def ordinary_within(self, tile: Tile) -> Array:
        """Return the mask for each row and column of a tile."""
        return np.asarray(self.ordinary[np.ix_(*(np.array(s.read) // self.bin for s in tile[1:]))])


def find_highlights(scene: Array, sigma: float, side: int) -> Highlights | None:
    """Look for them in a coarse solution with bins of this side, whose empty parts have noise σ."""
    lit = scene > LIT * sigma
    if not lit.any():
        return None
    level = CONTRAST * float(np.quantile(scene[lit], TYPICAL))
    bright = scene > level
    ordinary = ~ndimage.maximum_filter(bright.any(axis=0), 2 * -(-REACH // side) + 1)
    if not 0 < ORDINARY_SHARE * np.count_nonzero(bright) < np.count_nonzero(lit & ordinary):
        return None
    extended = ndimage.grey_opening(scene, (1, 3, 3), mode="nearest")
    # Only the excess counts, or the peaks of ordinary bodies would pass for highlights.
    own = np.square(scene - np.maximum(extended, level), dtype=float).sum(where=bright)
    distant = np.square(scene, dtype=float).sum(where=lit & ordinary)
    around = np.square(extended, dtype=float).sum(where=lit & ~ordinary)
    dominant = own > OVER_DISTANT * distant + OVER_EXTENDED * around
    return Highlights(level, ordinary, side) if dominant else None
