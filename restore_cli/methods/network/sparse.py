"""Remove the dark rings that the network leaves around stars and spots on an empty background.

Rings of a thousandth of a star's height cost a network nothing, yet stand far above the noise.
Where the data never falls below its sky, the scene does not either. So the estimate is held above
the sky, and multiplicative steps (Richardson-Lucy's) hand the rings' flux back to their sources.
"""

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.methods.base import Problem

STEPS = 30
PEAK_TO_MEAN = 8.0
"""Around a compact source, the brightest pixel is this many times the mean above the background."""
RINGS = {21: 0.012, 49: 0.002}
"""Within a square of each side around a source, its rings reach this fraction of its height."""


def _ramp(ratio: Array | float) -> Array:
    """Rise from 0 to 1 as a ratio goes from 1/2 to 1."""
    return np.asarray(np.clip(2 * ratio - 1, 0, 1))


def sparsity(problem: Problem) -> float:
    """Rate from 0 to 1 how clearly the image consists of sources on a dark background."""
    smooth = ndimage.uniform_filter(problem.observed.mean(axis=0), 3)
    dark, usual, upper, bright = np.quantile(smooth[::2, ::2], [0.002, 0.3, 0.9, 0.9998]).tolist()
    compact = (bright - usual) / max(50 * (usual - dark), 7 * (upper - usual), 1e-12)
    return float(_ramp(compact) * _ramp(4 * problem.sigma / (usual - dark + 1e-12)))


def near_sources(problem: Problem) -> Array:
    """Return a weight for each pixel: 1 where a compact source's rings may lie, and 0 far away."""
    smooth, side = ndimage.uniform_filter(problem.observed.mean(axis=0), 3), max(RINGS)
    above = smooth - ndimage.minimum_filter(smooth, side, mode="wrap")
    peaks, mean = (
        each(above, side, mode="wrap") for each in (ndimage.maximum_filter, ndimage.uniform_filter)
    )
    weights = _ramp(peaks / (PEAK_TO_MEAN * mean + 1e-12))
    return np.asarray(ndimage.uniform_filter(weights, min(RINGS), mode="wrap"))


def _without_rings(sources: Array) -> Array:
    """Smooth the faint surroundings of bright sources, so that their ripples cancel."""
    faint = np.zeros(sources.shape, bool)
    for side, part in RINGS.items():
        faint |= sources < part * ndimage.maximum_filter(sources, (1, side, side), mode="wrap")
    total, weight = (
        ndimage.gaussian_filter(each, (0, 2, 2), mode="wrap")
        for each in (sources * faint, faint.astype(np.float32))
    )
    return np.where(faint, total / np.maximum(weight, 1e-6), sources)


def constrain_to_background(estimate: Array, problem: Problem) -> Array:
    blur, sigma = problem.blur, problem.sigma
    size = (1, *[2 * max(blur.psf.shape) + 15] * 2)
    smooth = ndimage.uniform_filter(problem.observed, (1, 7, 7), mode="wrap")
    sky = ndimage.uniform_filter(
        ndimage.minimum_filter(smooth, size, mode="wrap"), size, mode="wrap"
    )
    sources, background = np.maximum(_without_rings(estimate - sky), 0.02 * sigma), blur(sky)
    # A pedestal under data and model alike keeps the steps from chasing the sky's noise.
    pedestal = 20 * sigma
    observed = np.maximum(problem.observed - background + pedestal, 0)
    for _ in range(STEPS):
        sources *= np.maximum(blur.adjoint(observed / (blur(sources) + pedestal)), 0)
    return np.asarray(sky + sources)
