"""Richardson-Lucy deconvolution: x ← x · Hᵀ(y / Hx), until the residual reaches the noise level.

Richardson, J. Opt. Soc. Am. 62(1), 1972, and Lucy, Astronomical Journal 79, 1974. The constants of
the stopping rule are empirical.
"""

from collections.abc import Iterator
from itertools import count

import numpy as np

from restore_cli.methods.base import Method, Problem, Step, Stop
from restore_cli.methods.volume import VolumeMethod, VolumeProblem

EPSILON = 1e-3
"""The smallest denominator, in grey levels. It prevents division by zero in black areas."""
MIN_SENSITIVITY = 0.01
"""The lower limit on Hᵀm. It slows the update of voxels whose light barely reaches the frame."""
STALLED = 1e-3
"""The iteration has stalled, and fits only noise, when a step lowers the misfit by less than this
fraction."""
NOISE_SHARE = 0.5
"""A step on a plane does more harm than good if fitting noise explains this much of its gain."""


class RichardsonLucy(Method, frozen=True):
    """Richardson-Lucy: a non-negative result for Poisson noise, stopped at the noise level."""

    non_negative = True
    bytes_per_sample = 60

    def for_volumes(self) -> VolumeMethod:
        return VolumeRichardsonLucy()

    def stop(self, problem: Problem) -> Stop:
        return Stop(max_iterations=100)

    def iterate(self, problem: Problem) -> Iterator[Step]:
        blur = problem.blur
        estimate = np.maximum(problem.observed, max(EPSILON, problem.sigma / 4))
        predicted, previous = blur(estimate), np.inf
        # To first order, each step leaves the fraction 1 − |H|² of the noise in the residual.
        unfitted_noise = problem.sigma**2 * np.abs(1 - blur.transfer) ** 2
        fitted = blur.power * (2 - blur.power)
        for iteration in count(1):
            ratio = np.maximum(problem.observed, 0) / np.maximum(predicted, EPSILON)
            estimate = estimate * np.maximum(blur.adjoint(ratio), 0)
            if iteration % 10 == 0:
                problem.refresh(estimate)
            predicted = blur(estimate)
            residual = problem.mean_square(problem.observed - predicted)
            noise_gain = fitted * unfitted_noise
            unfitted_noise -= noise_gain
            least_gain = max(STALLED * problem.sigma**2, float(noise_gain.mean()) / NOISE_SHARE)
            stalled = previous - residual < least_gain
            settled, previous = residual <= 0.85 * problem.sigma**2 or stalled, residual
            yield Step(estimate, {"residual": residual**0.5}, settled)


class VolumeRichardsonLucy(VolumeMethod, frozen=True):
    """Richardson-Lucy with an unknown boundary: x ← x · Hᵀ(m·y / Hx) / Hᵀm.

    m is 1 at the observed voxels (Bertero and Boccacci, Astronomy & Astrophysics 437, 2005).
    """

    ends_itself = False

    def stop(self, problem: VolumeProblem) -> Stop:
        return Stop(max_iterations=100)

    def iterate(self, problem: VolumeProblem) -> Iterator[Step]:
        blur, frame, estimate = problem.blur, problem.frame, problem.start()
        estimate += max(
            EPSILON, 0.1 * float(estimate.mean(dtype=float))
        )  # A zero could never grow.
        # The pedestal is added to both data and model, in place of the subtracted background.
        pedestal, correction = np.float32(problem.variance**0.5), np.zeros(blur.grid, np.float32)
        correction[frame] = problem.weights != 0
        sensitivity, previous = np.maximum(blur.adjoint(correction), MIN_SENSITIVITY), np.inf
        while True:
            predicted = np.maximum(blur(estimate), 0)
            residual = problem.residual(predicted)
            correction[frame] = np.maximum(residual / (predicted[frame] + pedestal), -1)
            estimate = estimate * np.maximum(1 + blur.adjoint(correction) / sensitivity, 0)
            misfit = problem.misfit(residual)
            settled, previous = abs(previous - misfit) < STALLED * misfit, misfit
            yield Step(estimate[frame], {"misfit": misfit}, settled, padded=estimate)
