"""Find out whether any part of a result rings, or has far more noise than its input.

Sharpening moves the values of a small area mostly one way: upward at a spot, downward in print, and
hardly at all at an edge. Ringing and amplified noise spread them both ways. So does a fine texture,
but that is seldom darker than all the rest of the image.
"""

import numpy as np

from restore_cli.imaging import Array
from restore_cli.inspection import Inspection, PixelClass

BLOCK = 16
"""The side of the squares that are compared, in pixels."""
TAIL = 0.1
"""The quantile at each end of a square's values, and of all squares, that is taken as that end."""
GROWTH = 3.0
"""By how many times the input's own amplitude both ends must have moved. Rightly restored grass and
gravel, under a box of 9×9 pixels and little noise, reach 2.3."""
LEAST_AMPLITUDE = 3.0
"""It is added to the input's amplitude, so that faint grain is passed over. On a scale of 255."""
RINGS_IN_PLACES = (
    "part of the result rings or is very noisy; if that is around a defect, an overlay or a very "
    "bright source, cover it with --mask, and otherwise try a higher --noise"
)


def _ends(pixels: Array, inspection: Inspection) -> Array:
    """Return the dark and the bright end of each square, as (2, rows, columns)."""
    rows, columns = (side // BLOCK for side in pixels.shape[1:])
    ends, rank = np.empty((2, rows, columns), np.float32), round(TAIL * (BLOCK**2 - 1))
    for row in range(rows):
        strip = np.s_[:, row * BLOCK : (row + 1) * BLOCK, : columns * BLOCK]
        values = inspection.scale.inward(pixels[strip])
        values[inspection.marks[strip] == PixelClass.FOREIGN.value] = np.nan
        squares = values.mean(axis=0).reshape(BLOCK, columns, BLOCK).swapaxes(0, 1)
        ordered = np.sort(squares.reshape(columns, -1))
        ends[:, row] = np.where(
            np.isfinite(ordered[:, -1]), ordered[:, [rank, -1 - rank]].T, np.nan
        )
    return ends


def diagnose(pixels: Array, result: Array, inspection: Inspection) -> list[str]:
    """Return a warning if any square of a restored plane rings. Both are in the file's units."""
    if min(pixels.shape[1:]) < BLOCK:
        return []
    with np.errstate(all="ignore"):
        (low, high), (new_low, new_high) = (_ends(each, inspection) for each in (pixels, result))
        known = np.isfinite(low)
        darkest = np.minimum(low, np.quantile(low[known], TAIL)) if known.any() else low
        overshoot = np.minimum(new_high - high, darkest - new_low)
        rings = overshoot > GROWTH * ((high - low) / 2 + LEAST_AMPLITUDE)
    return [RINGS_IN_PLACES] if rings.any() else []
