"""Estimate each plane's exposure. The PSF smooths the planes' totals, so the rest is flicker."""

from itertools import pairwise

import numpy as np

from restore_cli.imaging import Array

FEWEST_PLANES = 8
MOST_PASSED = 0.15
"""If the PSF passes more of a pattern that alternates between planes, flicker is not corrected."""
STIFFNESSES = np.logspace(-4, 4, 33)
"""The ratios that are tried between the variances of the flicker and of the totals' curvature."""
LIMIT = 4.0
"""No plane is brightened or dimmed by more than this factor."""


def _log_totals(light: Array) -> Array:
    """Return the logarithm of each plane's total, from the bins that consecutive planes share."""
    steps = [0.0]
    for before, after in pairwise(light):
        both = np.isfinite(before + after)
        first, second = before[both].sum(dtype=float), after[both].sum(dtype=float)
        steps.append(np.log(second / first) if min(first, second) > 0 else 0.0)
    return np.cumsum(steps)


def _split(curvature: Array, spread: Array, stiffness: float) -> tuple[float, Array]:
    """Return the negative log-likelihood of the totals' curvature, and the likeliest flicker.

    `spread` is each plane's own variance of flicker, in units of the usual one.
    """
    from scipy import linalg

    bands = np.zeros((3, len(curvature)))
    bands[0] = spread[:-2] + 4 * spread[1:-1] + spread[2:] + 1 / stiffness
    bands[1], bands[2] = -2 * (spread[1:-1] + spread[2:]), spread[2:]
    factor = linalg.cholesky_banded(bands, lower=True)
    whitened = linalg.cho_solve_banded((factor, True), curvature)
    cost = 2 * np.log(factor[0]).mean() + np.log(curvature @ whitened + 1e-30)
    return float(cost), spread * np.convolve(whitened, [1, -2, 1])


def _flicker(light: Array) -> Array:
    """Return the logarithm of each plane's exposure."""
    curvature, spread = np.diff(_log_totals(light), 2), np.ones(len(light))
    for _ in range(4):  # a plane that stands out alone may stand out more
        flicker = min((_split(curvature, spread, s) for s in STIFFNESSES), key=lambda s: s[0])[1]
        spread = np.clip((flicker / (4 * np.median(np.abs(flicker)) + 1e-12)) ** 2, 1, 1e4)
    return flicker


def exposures(light: Array, kernel: Array) -> Array:
    """Return each plane's relative exposure. `light` is binned, and has the offset removed."""
    profile, found = kernel.sum(axis=(1, 2), dtype=float), np.ones(len(light), np.float32)
    if abs(profile[::2].sum() - profile[1::2].sum()) > MOST_PASSED:
        return found
    seen = np.flatnonzero(np.isfinite(light).any(axis=(1, 2)))
    means = np.nanmean(light[seen], axis=(1, 2))
    lit = means > means.max(initial=0) / LIMIT  # the total of a dark plane tells nothing
    for run in np.split(seen[lit], np.flatnonzero(np.diff(np.flatnonzero(lit)) > 1) + 1):
        if len(run) >= FEWEST_PLANES:
            found[run] = np.exp(_flicker(light[run])).clip(1 / LIMIT, LIMIT)
    return found
