"""Pelletier and Cooperstock: Huber regularisation by preconditioned nonlinear conjugate gradients.

    minimise  Φ(x) = ½‖y − Hx‖² + λ Σₘ Σ ψ(Dₘx),   ψ(t) = t²/2 up to |t| = T, then linear

The Dₘ are four second differences. Directions are Fletcher and Reeves's; the line search minimises
a quadratic majoriser with weights Γ = min(1, T/|Dx|). The preconditioner is the circulant
HᵀH + λβ Σ DₘᵀDₘ, where β is the mean of Γ.
"""

from collections.abc import Iterator
from typing import Annotated, Self

import numpy as np
from msgspec import Meta
from msgspec.structs import replace

from restore_cli.denoisers.compiled import kernel
from restore_cli.imaging import Array
from restore_cli.imaging.operators.blur import Grid, dot, fft, ifft, spectral_dot, transfer_function
from restore_cli.methods.base import Method, Problem, Step, Stop
from restore_cli.specs import Positive

DIRECTIONS = ((0, 1, 1.0), (1, 0, 1.0), (1, 1, 0.5), (1, -1, 0.5))
"""The row step, the column step and the scale of each second difference."""
LINE_STEPS = 3
"""The number of majorise-minimise steps in each line search."""


@kernel
def _add_difference(image: Array, dy: int, dx: int, scale: float, out: Array) -> None:
    """Add a periodic second difference of `image` to `out`. The operator is self-adjoint."""
    height, width = image.shape[1:]
    factor, two = np.float32(scale), np.float32(2)
    for c in range(len(image)):
        for y in range(height):
            a, b, row = image[c, (y - dy) % height], image[c, (y + dy) % height], image[c, y]
            left, right, target = a[1 - dx :], b[1 + dx :], out[c, y]
            for x in range(width - 2):
                target[x + 1] += factor * (left[x] + right[x] - two * row[x + 1])
            for x in range(0, width, max(1, width - 1)):
                target[x] += factor * (a[(x - dx) % width] + b[(x + dx) % width] - two * row[x])


def _differences(image: Array) -> Array:
    """Return the four second differences Dₘx, stacked along a new first axis."""
    result = np.zeros((len(DIRECTIONS), *image.shape), np.float32)
    for direction, out in zip(DIRECTIONS, result, strict=True):
        _add_difference(image, *direction, out)
    return result


def _penalty_spectrum(grid: Grid) -> Array:
    """Return Σ |Dₘ|² at each frequency."""
    point = np.pad(np.ones((1, 1, 1), np.float32), ((0, 0), (1, 1), (1, 1)))
    return np.asarray(sum(np.abs(transfer_function(d[0], grid)) ** 2 for d in _differences(point)))


class Huber(Method, frozen=True):
    """Edge-preserving Huber regularisation by conjugate gradients (Pelletier and Cooperstock)."""

    weight: Annotated[
        Positive | None,
        Meta(description="The regularisation weight λ. A larger value smooths more."),
    ] = None
    threshold: Annotated[
        Positive | None,
        Meta(
            description="The second difference T above which a pixel is an edge, on a scale of 255."
        ),
    ] = None
    precondition: Annotated[
        bool,
        Meta(description="Use a preconditioner, which gives the same result in fewer iterations."),
    ] = True

    bytes_per_sample = 140

    def settle(self, problem: Problem) -> Self:
        threshold = self.threshold or 3.0
        weight = self.weight or 0.018 * problem.sigma**1.6 / threshold
        return replace(self, weight=weight, threshold=threshold)

    def stop(self, problem: Problem) -> Stop:
        return Stop(max_iterations=300, tolerance=1e-8 if self.precondition else 1e-10)

    def iterate(self, problem: Problem) -> Iterator[Step]:
        assert self.weight and self.threshold
        blur, grid, weight, limit = problem.blur, problem.blur.grid, self.weight, self.threshold
        penalty_spectrum, estimate = _penalty_spectrum(grid), problem.observed
        residual, differences = blur(estimate) - problem.observed, _differences(estimate)
        direction, previous = np.zeros_like(blur.transfer), np.inf
        gamma = limit / np.maximum(np.abs(differences), limit)
        for iteration in range(1, 2**62):
            # The first five iterations fit the estimated unobserved pixels too, on which the
            # circulant preconditioner converges slowly. After a restart, only the data are fitted.
            fits_unobserved = problem.unobserved is not None and iteration <= 5
            if problem.unobserved is not None and iteration == 6:
                residual, previous = problem.seen(residual), np.inf
            penalty_gradient = np.zeros_like(estimate)
            for along, slope in zip(DIRECTIONS, gamma * differences, strict=True):
                _add_difference(slope, *along, penalty_gradient)
            gradient = descent = blur.transfer.conj() * fft(residual) + weight * fft(
                penalty_gradient
            )
            if self.precondition:
                descent = gradient / (blur.power + weight * float(gamma.mean()) * penalty_spectrum)
            size = spectral_dot(gradient, descent, grid)
            direction, previous = size / previous * direction - descent, size or np.inf

            move, blurred_move = ifft(direction, grid), ifft(blur.transfer * direction, grid)
            blurred_move, move_differences = (
                blurred_move if fits_unobserved else problem.seen(blurred_move),
                _differences(move),
            )
            slope, curvature, length = (
                dot(residual, blurred_move),
                dot(blurred_move, blurred_move) + 1e-30,
                0.0,
            )
            for _ in range(LINE_STEPS):
                gamma *= move_differences
                change = -(slope + length * curvature + weight * dot(gamma, differences)) / (
                    curvature + weight * dot(gamma, move_differences)
                )
                length += change
                differences += change * move_differences
                np.divide(limit, np.abs(differences, out=gamma).clip(limit, out=gamma), out=gamma)
            estimate, residual = estimate + length * move, residual + length * blurred_move

            slopes = gamma * differences
            penalty = dot(slopes, differences) - dot(slopes, slopes) / 2
            cost = dot(problem.seen(residual), residual) / 2 + weight * penalty
            yield Step(estimate, {"cost": cost, "edges": int(np.count_nonzero(gamma < 1))})
