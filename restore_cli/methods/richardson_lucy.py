"""Richardson (1972) and Lucy (1974): x ← x · Hᵀ(y / Hx), until the residual reaches the noise."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from restore_cli.methods.base import Method, Problem, Step, Stop

FLOOR = 1e-3
"""Keeps black areas out of the division."""


class RichardsonLucy(Method, frozen=True):
    """The baseline of microscopy and astronomy: non-negative, and stops at the noise level."""

    non_negative = True
    bytes_per_sample = 60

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
