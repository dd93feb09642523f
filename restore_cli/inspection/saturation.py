"""The level at which a detector saturated: the stated one, or else one at which values pile up."""

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.units import Scale

LEAST_HEADROOM = 64.0
"""On the working scale. A stated level this near the typical pixel must be in other units."""


def stated_level(frame: Frame, scale: Scale, typical: float) -> float:
    """Return the file's saturation level or the end of its type, whichever is lower.

    Both the result and the `typical` pixel value are on the working scale.
    """
    dtype = frame.pixels.dtype
    end = np.iinfo(dtype).max if dtype.kind in "iu" else np.inf
    stated, limit = scale.inward(np.array([frame.saturation or np.inf, end], float)).tolist()
    return float(min(stated, limit) if stated > typical + LEAST_HEADROOM else limit)


def piles_up(values: Array, top: float, width: float, by_chance: int) -> bool:
    """Tell whether far more values equal `top` than lie within `width` below it."""
    at_top = np.count_nonzero(values == top)
    just_under = np.count_nonzero(values > top - width) - at_top
    return bool(at_top > by_chance + 2 * just_under)
