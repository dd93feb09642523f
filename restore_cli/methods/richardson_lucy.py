"""Richardson (1972) and Lucy (1974): x ← x · Hᵀ(y / Hx), until the residual reaches the noise."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from restore_cli.methods.base import Method, Problem, Step, Stop
from restore_cli.methods.volume import VolumeMethod, VolumeProblem

FLOOR = 1e-3
"""Keeps black areas out of the division."""
UNSEEN = 0.01
"""A voxel that sends less than this part of its light into the frame changes more slowly."""
STALLED = 1e-3
"""The part of the misfit by which fitting noise alone still lowers it in a step."""


class RichardsonLucy(Method, frozen=True):
    """The baseline of microscopy and astronomy: non-negative, and stops at the noise level."""

    non_negative = True
    bytes_per_sample = 60

    def for_volumes(self) -> VolumeMethod:
        return VolumeRichardsonLucy()

    def stop(self, problem: Problem) -> Stop:
        return Stop(max_iterations=100)

    def iterate(self, problem: Problem) -> Iterator[Step]:
        blur = problem.blur
        estimate = np.maximum(problem.observed, max(FLOOR, problem.sigma / 4))
        predicted, previous = blur(estimate), np.inf
        for iteration in count(1):
            ratio = np.maximum(problem.observed, 0) / np.maximum(predicted, FLOOR)
            estimate = estimate * np.maximum(blur.adjoint(ratio), 0)
            if iteration % 10 == 0:
                problem.refresh(estimate)
            predicted = blur(estimate)
            residual = problem.mean_square(problem.observed - predicted)
            # Fitting noise alone still lowers the residual, but slowly.
            stalled = previous - residual < 1e-3 * problem.sigma**2
            settled, previous = residual <= 0.85 * problem.sigma**2 or stalled, residual
            yield Step(estimate, {"residual": residual**0.5}, settled)


class VolumeRichardsonLucy(VolumeMethod, frozen=True):
    """x ← x · Hᵀ(m·y / Hx) / Hᵀm, where m is 1 at the observed voxels (Bertero and Boccacci)."""

    ends_itself = False

    def stop(self, problem: VolumeProblem) -> Stop:
        return Stop(max_iterations=100)

    def iterate(self, problem: VolumeProblem) -> Iterator[Step]:
        blur, frame, estimate = problem.blur, problem.frame, problem.start()
        estimate += max(FLOOR, 0.1 * float(estimate.mean(dtype=float)))  # a 0 would stay 0
        # Under data and model alike, it stands for the background that has been taken off.
        pedestal, correction = np.float32(problem.variance**0.5), np.zeros(blur.grid, np.float32)
        correction[frame] = problem.weights != 0
        seen, previous = np.maximum(blur.adjoint(correction), UNSEEN), np.inf
        while True:
            predicted = np.maximum(blur(estimate), 0)
            residual = problem.residual(predicted)
            correction[frame] = np.maximum(residual / (predicted[frame] + pedestal), -1)
            estimate = estimate * np.maximum(1 + blur.adjoint(correction) / seen, 0)
            misfit = problem.misfit(residual)
            settled, previous = abs(previous - misfit) < STALLED * misfit, misfit
            yield Step(estimate[frame], {"misfit": misfit}, settled)
