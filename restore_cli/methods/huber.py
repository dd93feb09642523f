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
from restore_cli.imaging.operators.blur import Grid, dot, fft, ifft, spectral_dot, transfer_of
from restore_cli.methods.base import Method, Problem, Step, Stop
from restore_cli.specs import Positive

DIRECTIONS = ((0, 1, 1.0), (1, 0, 1.0), (1, 1, 0.5), (1, -1, 0.5))
"""Rows, columns and scale of each second difference."""
LINE_STEPS = 3


@kernel
def _add_difference(image: Array, dy: int, dx: int, scale: float, out: Array) -> None:
    """out += a periodic second difference, which is its own adjoint."""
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
    result = np.zeros((len(DIRECTIONS), *image.shape), np.float32)
    for direction, out in zip(DIRECTIONS, result, strict=True):
        _add_difference(image, *direction, out)
    return result


def _stiffness(grid: Grid) -> Array:
    """Σ |Dₘ|² at each frequency."""
    point = np.pad(np.ones((1, 1, 1), np.float32), ((0, 0), (1, 1), (1, 1)))
    return np.asarray(sum(np.abs(transfer_of(d[0], grid)) ** 2 for d in _differences(point)))


class Huber(Method, frozen=True):
    """Pelletier and Cooperstock: an edge-preserving penalty, minimised in a few iterations."""

    weight: Annotated[Positive | None, Meta(description="λ: larger is smoother")] = None
    threshold: Annotated[Positive | None, Meta(description="T: where edges begin, of 255")] = None
    precondition: Annotated[bool, Meta(description="the same result, sooner")] = True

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
        stiffness, estimate = _stiffness(grid), problem.observed
        residual, curves = blur(estimate) - problem.observed, _differences(estimate)
        direction, previous = np.zeros_like(blur.transfer), np.inf
        gamma = limit / np.maximum(np.abs(curves), limit)
        for iteration in range(1, 2**62):
            # The first directions trust the guess at unobserved pixels, which the circulant
            # preconditioner would be slow to find. After a restart, only real data counts.
            guessing = problem.unobserved is not None and iteration <= 5
            if problem.unobserved is not None and iteration == 6:
                residual, previous = problem.seen(residual), np.inf
            pull = np.zeros_like(estimate)
            for along, slope in zip(DIRECTIONS, gamma * curves, strict=True):
                _add_difference(slope, *along, pull)
            gradient = descent = blur.transfer.conj() * fft(residual) + weight * fft(pull)
            if self.precondition:
                descent = gradient / (blur.power + weight * float(gamma.mean()) * stiffness)
            size = spectral_dot(gradient, descent, grid)
            direction, previous = size / previous * direction - descent, size or np.inf

            move, echo = ifft(direction, grid), ifft(blur.transfer * direction, grid)
            echo, bends = echo if guessing else problem.seen(echo), _differences(move)
            slope, curvature, length = dot(residual, echo), dot(echo, echo) + 1e-30, 0.0
            for _ in range(LINE_STEPS):
                gamma *= bends
                change = -(slope + length * curvature + weight * dot(gamma, curves)) / (
                    curvature + weight * dot(gamma, bends)
                )
                length += change
                curves += change * bends
                np.divide(limit, np.abs(curves, out=gamma).clip(limit, out=gamma), out=gamma)
            estimate, residual = estimate + length * move, residual + length * echo

            slopes = gamma * curves
            penalty = dot(slopes, curves) - dot(slopes, slopes) / 2
            cost = dot(problem.seen(residual), residual) / 2 + weight * penalty
            yield Step(estimate, {"cost": cost, "edges": int(np.count_nonzero(gamma < 1))})
