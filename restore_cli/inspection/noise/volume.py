"""A camera's noise, from detail that is fine along all three axes at once: no PSF passes that."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.noise_model import NoiseModel

LEVELS = 16
"""Brightnesses at which the variance is measured."""
FEWEST = 50
"""Samples for one of them."""
OUTLIER = 30
"""Times the mean square. Photon noise is hardly ever this large, and hot pixels often."""
CORRELATED = 1.5
"""Noise that is this much stronger between pairs of pixels has been interpolated or filtered."""


def _squares(samples: Sequence[Array]) -> tuple[Array, Array]:
    """Return the sorted local means, and at each the squared output of a high-pass filter."""
    levels, squares = [], []
    for sample in samples:
        level, detail = sample, sample
        for axis in np.flatnonzero(np.array(sample.shape) >= 2):
            if sample.shape[axis] == 2:
                level, detail = level.mean(axis, keepdims=True), np.diff(detail, 1, axis) / 2**0.5
            else:
                level = np.moveaxis(level, axis, 0)
                level = np.moveaxis(level[2:] + level[1:-1] + level[:-2], 0, axis) / 3
                detail = np.diff(detail, 2, axis) / 6**0.5
        known = np.isfinite(detail)
        levels.append(level[known])
        squares.append(detail[known] ** 2)
    level, square = np.concatenate(levels), np.concatenate(squares)
    order = np.argsort(level)
    return level[order], square[order]


def _mean_square(squares: Array) -> float:
    mean = float(squares.mean(dtype=float))
    for _ in range(3):
        mean = float(np.minimum(squares, OUTLIER * mean).mean(dtype=float))
    return mean


def _correlation(samples: Sequence[Array], squares: Array) -> float:
    """Measure the noise's correlation in the darker parts, where the scene disturbs it least."""
    pairs = [
        (ndimage.correlate(sample, np.full((1, 2, 2), 0.5)))[:, 1::2, 1::2] for sample in samples
    ]
    coarse = _squares(pairs)[1]
    if len(coarse) < 20 * FEWEST or not np.median(squares[: len(squares) // 2]):
        return 1.0  # too small to tell, or the dark parts hold no noise
    fine, wide = (_mean_square(each[: len(each) // 2]) for each in (squares, coarse))
    factor = min(wide / fine, 16.0) if fine else 1.0
    # Crowded spots leak into all but the typical voxel of the very darkest parts.
    fine, wide = (float(np.median(each[: len(each) // 10])) for each in (squares, coarse))
    factor = min(wide / fine, factor) if fine else factor
    return factor if factor > CORRELATED else 1.0


def measured(samples: Sequence[Array], least: float) -> NoiseModel:
    """Estimate the noise from boxes that are NaN except for data. No variance is below `least`."""
    level, square = _squares(samples)
    if len(level) < 2 * FEWEST:
        variance = max(least, _mean_square(square) if len(square) else 0.0)
        return NoiseModel(variance**0.5, floor=variance)
    # Most voxels are dark, and the few bright ones tell the gain.
    above = np.geomspace(len(level), max(FEWEST, len(level) / 500), LEVELS)
    edges = np.unique((len(level) - above).astype(int) // FEWEST * FEWEST)[1:]
    means = np.array([part.mean(dtype=float) for part in np.split(level, edges)])
    parts = np.split(square, edges)
    variances = np.array([max(_mean_square(part), least) for part in parts])
    weights = np.sqrt(np.minimum([len(part) for part in parts], 2000)) / variances
    design = np.stack([means, np.ones_like(means)], axis=1) * weights[:, None]
    gain, intercept = np.linalg.lstsq(design, variances * weights)[0].tolist()
    if gain <= 0:
        gain, intercept = 0.0, float(np.average(variances, weights=weights**2))
    floor = max(0.7 * float(variances.min()), least, 0.05 * gain**2)
    if gain:
        noise = NoiseModel(floor**0.5, gain, (floor - intercept) / gain, floor)
    else:
        noise = NoiseModel(max(intercept, floor) ** 0.5, floor=floor)
    factor = _correlation(samples, square)
    return replace(noise.times(factor**0.5), correlated=factor > 1, inflation=factor)


def anchored(stated: NoiseModel, found: NoiseModel, least: float) -> NoiseModel:
    """Return the stated model, with photons counted from the measured dark level.

    A microscope's camera adds an offset, which `--noise` does not state.
    """
    darkest = max(stated.floor, found.floor if stated.gain else 0.0, least)
    return NoiseModel(darkest**0.5, stated.gain, found.level, darkest)
