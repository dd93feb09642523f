"""Find out whether any part of a result rings, or has far more noise than its input.

Sharpening moves the values of a small area mostly one way: upward at a spot, downward in print, and
hardly at all at an edge. Ringing and amplified noise spread them both ways. So does a fine texture,
but that is seldom darker than all the rest of the image.
"""

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.inspection import Inspection, PixelClass

BLOCK = 16
"""The side of the squares that are compared, in pixels."""
TAIL = 0.1
"""The quantile at each end of a square's values, and of all squares, that is taken as that end."""
GROWTH = 3.0
"""By how many times the input's own amplitude both ends must have moved. Rightly restored grass and
gravel, under a box of 9×9 pixels and little noise, reach 2.3."""
DETAIL_GROWTH = 8.0
"""By how many times the input's fine detail a square must change both ways. This finds ringing
across an edge or a slope, whose own amplitude is large. That grass reaches 7.3."""
LEAST_UNDERSHOOT = 0.25
"""The fraction of that fall which must lie below the image's dark level. A thin dark object, such
as a tripod's leg, falls far too, but ends near that level."""
DETAIL = 9
"""Fine detail is the difference from the mean over a square of this side, in pixels."""
LEAST_AMPLITUDE = 3.0
"""It is added to the input's amplitude, so that faint grain is passed over. On a scale of 255."""
RINGS_IN_PLACES = (
    "part of the result rings or is very noisy; if that is around a defect, an overlay or a very "
    "bright source, cover it with --mask, and otherwise try a higher --noise"
)


def _squares(pixels: Array, row: int, inspection: Inspection) -> Array:
    """Return one row of grey squares as (columns, height, width), with NaN for foreign pixels."""
    strip = np.s_[:, row * BLOCK : (row + 1) * BLOCK, : pixels.shape[2] // BLOCK * BLOCK]
    values = inspection.scale.inward(pixels[strip])
    values[inspection.marks[strip] == PixelClass.FOREIGN.value] = np.nan
    return np.asarray(values.mean(axis=0).reshape(BLOCK, -1, BLOCK).swapaxes(0, 1))


def _ends(squares: Array) -> Array:
    """Return the low and the high end of each square's values, or NaN if it lacks any."""
    ordered, rank = np.sort(squares.reshape(-1, BLOCK**2)), round(TAIL * (BLOCK**2 - 1))
    return np.where(np.isfinite(ordered[:, -1]), ordered[:, [rank, -1 - rank]].T, np.nan)


def _amplitude(ends: Array) -> Array:
    return np.asarray((ends[1] - ends[0]) / 2 + LEAST_AMPLITUDE)


def _rings(before: Array, after: Array, ends: Array, dark: float) -> bool:
    """Judge squares, given the `ends` of those of the input and the level of its dark parts."""
    low, high = _ends(after)
    undershoot = np.minimum(ends[0], dark) - low
    if (np.minimum(undershoot, high - ends[1]) > GROWTH * _amplitude(ends)).any():
        return True
    before, after, undershoot = (each[undershoot > 0] for each in (before, after, undershoot))
    detail = before - ndimage.uniform_filter(before, (1, DETAIL, DETAIL))
    down, up = _ends(after - before)
    swings = np.minimum(-down, up) > DETAIL_GROWTH * _amplitude(_ends(detail))
    return bool((swings & (undershoot > -down * LEAST_UNDERSHOOT)).any())


def diagnose(pixels: Array, result: Array, inspection: Inspection) -> list[str]:
    """Return a warning if any square of a restored plane rings. Both are in the file's units."""
    if min(pixels.shape[1:]) < BLOCK:
        return []
    rows = range(pixels.shape[1] // BLOCK)
    with np.errstate(all="ignore"):
        ends = np.array([_ends(_squares(pixels, row, inspection)) for row in rows])
        lows = ends[:, 0][np.isfinite(ends[:, 0])]
        dark = float(np.quantile(lows, TAIL)) if lows.size else np.nan
        for row in rows:
            before, after = (_squares(each, row, inspection) for each in (pixels, result))
            if _rings(before, after, ends[row], dark):
                return [RINGS_IN_PLACES]
    return []
