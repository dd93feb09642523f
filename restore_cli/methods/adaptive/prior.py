"""The volume solver's smoothness prior, and the choice of its weight by maximum evidence."""

from typing import NamedTuple

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.operators.volume import gradient_spectra
from restore_cli.methods.volume import VolumeProblem

DARK = 0.02
"""ε, as a fraction of the scene's bright level. All that is dimmer is smoothed alike."""
CURVATURE = 1.0
"""The weight of Δx relative to that of ∇x."""
TAIL = 0.6
"""Where the squared gradient exceeds this fraction of its prior variance, that variance follows
it. The penalty then grows only logarithmically, so spots stay sharp in a smooth specimen."""
TAIL_IN_EVIDENCE = 0.5
"""The factor on that gradient when λ is estimated. The full tail would explain away the roughness
of thin shells, and so raise λ. Empirical."""
BLOCK = (4, 8, 8)
"""The shape of the blocks that each give an estimate of λ, in voxels."""
LIT = 0.2
"""The fraction of the bright level from which a voxel counts fully toward the median λ."""
OUTLIER = 4.0
"""A block whose λ is below the median by more than this factor counts ever less."""


class Prior(NamedTuple):
    weight: float
    """λ."""
    exponent: float
    """p."""

    def variance(self, brightness: Array, slope: Array) -> Array:
        """Return λ times the gradient's variance. `slope` is the local mean of its square."""
        expected = (brightness**2 + np.float32(DARK**2)) ** np.float32(self.exponent)
        return np.asarray(np.maximum(expected, np.float32(self.weight / TAIL) * slope))


def _block_sums(values: Array) -> Array:
    for axis, side in enumerate(BLOCK):
        values = np.add.reduceat(values, range(0, values.shape[axis], side), axis, float)
    return values.ravel()


def _robust_ratio(parameters: Array, roughness: Array, votes: Array) -> float:
    """Return Σ parameters / Σ roughness over blocks, discounting those far rougher than most."""
    ratios = (parameters + 1e-12) / (roughness + 1e-12)
    order = ratios.argsort()
    ranks = (votes[order] + 1e-9).cumsum()
    median = np.interp(ranks[-1] / 2, ranks, ratios[order])
    trust = np.minimum(1, OUTLIER * ratios / median) ** 2
    return float(trust @ parameters / (trust @ roughness + 1e-30))


def updated_weight(problem: VolumeProblem, scene: Array, prior: Prior) -> float:
    """Return MacKay's update of λ: the number of well-determined parameters over the roughness.

    See MacKay, "Bayesian interpolation", Neural Computation 4 (1992). Each voxel counts as if all
    others had its noise and brightness.
    """
    from scipy import ndimage

    steps = problem.aspect, 1.0, 1.0
    forward = [step * (np.roll(scene, -1, axis) - scene) for axis, step in enumerate(steps)]
    bend = sum(steps[axis] * (d - np.roll(d, 1, axis)) for axis, d in enumerate(forward))
    slope = np.asarray(sum(d * d for d in forward))
    roughness = (slope + CURVATURE * np.square(bend))[problem.frame]
    brightness = ndimage.uniform_filter(scene.clip(0), (1, 3, 3))[problem.frame]
    local_slope = ndimage.uniform_filter(slope, 3)[problem.frame]
    variance = prior.variance(brightness, np.float32(TAIL_IN_EVIDENCE) * local_slope)

    spectrum = np.add(*gradient_spectra(scene.shape, problem.aspect))
    passed = (problem.blur.power / (spectrum * (1 + CURVATURE * spectrum) + 1e-6)).ravel()[::7]
    ratios = np.logspace(-4, 8, 25)
    determined = [np.mean(1 - 1 / (1 + ratio * passed)) for ratio in ratios]
    local = np.log(np.maximum(variance * problem.weights / prior.weight, np.float32(1e-30)))
    parameters = np.interp(local, np.log(ratios), determined)

    terms = parameters, roughness / variance, np.minimum(brightness / LIT, 1)
    return _robust_ratio(*(_block_sums(each * (problem.weights > 0)) for each in terms))
