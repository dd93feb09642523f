"""Find out whether any part of a result rings, or has far more noise than its input.

Sharpening an edge, a spot or a texture adds detail in proportion to what the input shows at coarser
scales. Ringing and amplified noise do not. From the Laplacian pyramids of the input and the result,
a perceptron gives each cell's odds of having become worse.
"""

import math
from collections.abc import Iterator

import numpy as np

from restore_cli import threads
from restore_cli.imaging import Array, boxes
from restore_cli.imaging.perceptron import predict
from restore_cli.imaging.resampling import bin_image
from restore_cli.imaging.units import Scale
from restore_cli.pipeline.psf_fit import kernel_features, window_means

WEIGHTS = "pipeline/ringing.npz"
"""The multilayer perceptron, which `training/ringing.py` fits on generated inputs."""
CELL, WINDOWS = 16, (1, 3, 7)
"""The side of a cell in pixels, and the sides of the windows around it, in cells."""
LEVELS = 4
PART_CELLS = 32
"""The side of the parts that are judged at once, in cells."""
TRAINED_CELLS = 80
"""The number of cells in a training image."""
DECISIVE_LOG_ODDS = 2.0
"""The log-odds from which a cell is reported, in an image of that size. A larger image has more
chances of a false alarm, so it needs higher odds."""
SQUARED_CHANGE = 5
"""The index of the statistic that is the mean square of the change in detail."""
LEAST_CHANGE = 8.0
"""A cell whose detail changed by less, on a scale of 255, is not reported. Every linear filter
leaves such faint ripples in flat areas."""
INVISIBLE, BRIGHTEST = 0.03, 1e6
"""The least amplitude of detail and the greatest value that count, on a scale of 255."""
RINGS_IN_PLACES = (
    "part of the result rings or is very noisy; if that is around a defect, an overlay or a very "
    "bright source, cover it with --mask, and otherwise try a higher --noise"
)


def grey(pixels: Array, scale: Scale) -> Array:
    """Return the mean of the channels on a scale of 255, with 0 where there is no value."""
    return np.asarray(np.nan_to_num(scale.inward(pixels).mean(axis=0).clip(-BRIGHTEST, BRIGHTEST)))


def _smoothed(images: Array) -> Array:
    """Average over 3×3 pixels."""
    padded = np.pad(images, ((0, 0), (1, 1), (1, 1)), "edge")
    rows = padded[:, :-2] + padded[:, 1:-1] + padded[:, 2:]
    return np.asarray((rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]) / 9)


def _statistics(before: Array, after: Array) -> Iterator[list[Array]]:
    """Yield each level's means over the cells: three of magnitudes, and then four of squares."""
    pair = np.stack([before, after])
    for level in range(LEVELS):
        smooth = _smoothed(pair)
        old, new = pair - smooth
        magnitudes = [np.abs(each) for each in (old, new, new - old)]
        squares = [np.square(each) for each in (*magnitudes, new.clip(0))]
        yield [bin_image(each, CELL >> level) for each in (*magnitudes, *squares)]
        pair = bin_image(smooth, 2)


def cell_statistics(before: Array, after: Array) -> Array:
    """Return (levels, statistics, rows, columns) for grey images that consist of whole cells."""
    return np.array(list(_statistics(before, after)))


def cell_features(cells: Array, kernel: Array) -> Array:
    """Return (rows, columns, features) for the `cell_statistics`."""
    amplitudes = np.array([window_means(cells, side) for side in WINDOWS])
    amplitudes[:, :, 3:] **= 0.5
    logarithms = np.log(amplitudes + INVISIBLE)
    contrast = logarithms[1, :, 0].mean(axis=0)
    relative = 3 * (logarithms - contrast).reshape(-1, *contrast.shape)
    constants = (np.full_like(contrast, np.log(each + 0.1)) for each in kernel_features(kernel))
    return np.stack([*relative, contrast, *constants], axis=-1)


def excess_log_odds(pixels: Array, result: Array, kernel: Array, scale: Scale) -> float:
    """Return the highest log-odds of any cell, less the allowance for the number of cells."""
    shape = [side // CELL for side in pixels.shape[1:]]

    def worst(box: boxes.Box) -> float:
        rows, columns = (slice(span.start * CELL, span.stop * CELL) for span in box)
        before, after = pixels[:, rows, columns], result[:, rows, columns]
        with np.errstate(all="ignore"):
            cells = cell_statistics(grey(before, scale), grey(after, scale))
        visible = cells[:, SQUARED_CHANGE].sum(axis=0) > LEAST_CHANGE**2
        return float(predict(WEIGHTS, cell_features(cells, kernel)[visible]).max(initial=-np.inf))

    counts = [-(-side // PART_CELLS) for side in shape]
    sides = [-(-side // count) for side, count in zip(shape, counts, strict=True)]
    highest = max(threads.each(worst, boxes.evenly_spaced(shape, sides, counts)))
    return highest - math.log(max(1, math.prod(shape) / TRAINED_CELLS)) / 2


def diagnose(pixels: Array, result: Array, kernel: Array, scale: Scale) -> list[str]:
    """Return a warning if any cell of a restored plane rings. Both are in the file's units."""
    if kernel.size == 1 or min(pixels.shape[1:]) < WINDOWS[1] * CELL:
        return []
    rings = excess_log_odds(pixels, result, kernel, scale) > DECISIVE_LOG_ODDS
    return [RINGS_IN_PLACES] if rings else []
