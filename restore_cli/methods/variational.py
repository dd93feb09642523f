"""Kitchener, Bouzerdoum and Phung (2010): the image and its regularisation weight, found jointly.

    minimise M(f)  subject to  N(f) = ‖Hf − g‖ₖᵏ − ε ≤ 0  and  f ≥ 0

    system 9:  df/dt = [f − α((1 − μ)∇M + μ∇N)]⁺ − f        dμ/dt = [μ + αN]⁺ − μ

At each time step, total variation and the L1 norm are majorised by weighted squares. Both equations
are preconditioned, which preserves their equilibrium. f takes a few conjugate-gradient steps over
its unconstrained pixels, with momentum. log(μ / (1 − μ)) moves in proportion to the logarithm of
‖Hf − g‖ₖᵏ / ε. The constants are empirical.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Literal, Self

import numpy as np
from msgspec import Meta
from msgspec.structs import replace

from restore_cli.denoisers.compiled import kernel
from restore_cli.denoisers.wavelet import sure_let
from restore_cli.imaging import Array
from restore_cli.imaging.operators.blur import dot, fft, gradient_spectrum, ifft
from restore_cli.imaging.unobserved import gradient_penalty
from restore_cli.methods.base import Method, Problem, Step, Stop

INNER_STEPS = 5
"""The number of conjugate-gradient steps in each time step."""
MOMENTUM = 0.8
"""The fraction of the previous change that is added before each time step."""
MIN_SMOOTHING = 0.05
"""|·| is smoothed below this many grey levels, so that the majoriser's weights stay finite."""


@kernel
def _weighted_laplacian(image: Array, weights: Array) -> Array:
    """Return DᵀWD f for periodic forward differences D. The channels share the weights W."""
    out = np.empty_like(image)
    height, width = weights.shape
    for c in range(len(image)):
        for y in range(height):
            up, row, down = image[c, y - 1], image[c, y], image[c, (y + 1) % height]
            above, own, target = weights[y - 1], weights[y], out[c, y]
            for x in range(width):
                target[x] = own[x] * (row[x] - down[x]) + above[x] * (row[x] - up[x])
            for x in range(width - 1):
                target[x] += own[x] * (row[x] - row[x + 1])
            for x in range(width - 1):
                target[x + 1] += own[x] * (row[x + 1] - row[x])
            flow = own[-1] * (row[-1] - row[0])
            target[-1] += flow
            target[0] -= flow
    return out


class Variational(Method, frozen=True):
    """The smoothest non-negative image that fits within the noise (Kitchener et al., 2010)."""

    prior: Annotated[
        Literal["tv", "laplacian"],
        Meta(description="The smoothness penalty. Total variation ('tv') preserves edges."),
    ] = "tv"
    norm: Annotated[
        Literal["l2", "l1"], Meta(description="The norm in which the residual is measured.")
    ] = "l2"
    bound: Annotated[
        Literal["denoised", "noise"],
        Meta(
            description="The bound on the residual: what a denoiser removes, or the expected noise."
        ),
    ] = "denoised"
    # A denoiser leaves noise in detailed areas. A bound that forces the result to fit that noise
    # costs up to 3 dB on photographs.
    slack: Annotated[
        float,
        Meta(
            ge=0,
            le=1,
            description="The fraction by which the 'denoised' bound is relaxed toward the expected "
            "noise. The paper uses 0.",
        ),
    ] = 0.6

    mu: Annotated[
        Annotated[float, Meta(gt=0, lt=1)] | None,
        Meta(description="A fixed weight μ for the data term. By default it is solved for."),
    ] = None

    non_negative = True
    bytes_per_sample = 120

    def idle_parameters(self) -> Mapping[str, str]:
        return {"slack": "with bound=noise"} if self.bound == "noise" else {}

    def fixed(self, quantities: Mapping[str, float]) -> Self:
        return replace(self, mu=quantities["mu"])

    def stop(self, problem: Problem) -> Stop:
        return Stop(max_iterations=300)

    def _residual_norm(self, problem: Problem, residual: Array) -> float:
        """Return ‖residual‖ₖᵏ per observed sample."""
        return problem.mean_square(residual if self.norm == "l2" else np.sqrt(np.abs(residual)))

    def _epsilon(self, problem: Problem) -> float:
        """Return the bound ε on the residual, per observed sample."""
        sigma = problem.sigma
        expected = sigma**2 if self.norm == "l2" else sigma * (2 / np.pi) ** 0.5
        if self.bound == "noise":
            return float(expected)
        # SURE assumes noise in every pixel, so synthetic noise is added to the unobserved ones.
        noise = sigma * np.random.default_rng(0).standard_normal(problem.observed.shape, np.float32)
        noisy = problem.observed + (noise - problem.seen(noise))
        removed = noisy - sure_let(noisy, sigma)
        epsilon = self._residual_norm(problem, removed)
        return max(epsilon + self.slack * max(0.96 * expected - epsilon, 0), 0.01 * expected)

    def _majoriser(self, image: Array, smoothing: float) -> tuple[Callable[[Array], Array], Array]:
        """Return the Hessian of M's majoriser at `image`, and the spectrum of the nearest
        circulant."""
        laplacian = gradient_spectrum(image.shape[1:])
        if self.prior == "laplacian":
            ones = np.ones_like(image[0])
            return lambda f: _weighted_laplacian(
                _weighted_laplacian(f, ones), 2 * ones
            ), 2 * laplacian**2
        squares = sum((np.roll(image, -1, axis) - image) ** 2 for axis in (1, 2))
        weights = 1 / np.sqrt(np.mean(squares, axis=0) + smoothing**2)
        return lambda f: _weighted_laplacian(f, weights), float(weights.mean()) * laplacian

    def iterate(self, problem: Problem) -> Iterator[Step]:
        blur, grid, sigma = problem.blur, problem.blur.grid, problem.sigma
        epsilon, back = self._epsilon(problem), blur.transfer.conj()
        start = back / (blur.power + gradient_penalty(grid, problem.ratio(8)))
        estimate = np.maximum(blur.filter(problem.observed, start), 0)
        usual = (8 if self.prior == "tv" else 60) / sigma**2 * (1 if self.norm == "l2" else sigma)
        # μ is limited, because an infeasible bound would drive it to 1 and the image to noise.
        least, most = [self.mu / (1 - self.mu)] * 2 if self.mu else (usual / 1e3, usual * 30)
        odds, rate, excess = min(max(usual, least), most), 2.0, 0.0  # odds = μ / (1 − μ)
        change, smoothing = np.zeros_like(estimate), 2.0
        while True:
            previous_estimate, smoothing = estimate, max(MIN_SMOOTHING, 0.85 * smoothing)
            estimate = np.maximum(estimate + MOMENTUM * change, 0)
            residual = blur(estimate) - problem.observed
            prior, spectrum = self._majoriser(estimate, smoothing)
            data_weights = np.full_like(residual, 2 * odds)
            if self.norm == "l1":
                data_weights /= 2 * np.hypot(residual, 0.1 * sigma)
            inverse, data_weights = (
                1 / (float(data_weights.mean()) * blur.power + spectrum),
                problem.seen(data_weights),
            )
            downhill = -prior(estimate) - blur.adjoint(data_weights * residual)
            free = (estimate > 0) | (downhill > 0)
            moved, direction, size = estimate.copy(), np.zeros_like(estimate), np.inf
            for _ in range(INNER_STEPS):
                downhill *= free
                descent = blur.filter(downhill, inverse) * free
                previous, size = size, dot(downhill, descent)
                if size <= 1e-20:
                    break
                direction = descent + size / previous * direction
                response = prior(direction) + ifft(back * fft(data_weights * blur(direction)), grid)
                length = size / dot(direction, response)
                moved += length * direction
                downhill -= length * response
            change, estimate = np.maximum(moved, 0) - previous_estimate, np.maximum(moved, 0)
            residual = blur(estimate) - problem.observed

            before, excess = (
                excess,
                float(np.log(self._residual_norm(problem, residual) / epsilon + 1e-9)),
            )
            rate = rate / 2 if before * excess < 0 else min(rate * 1.3, 8)
            wanted = odds * float(np.exp(np.clip(rate * excess, -0.7, 0.7)))
            odds = min(max(wanted, least), most)
            converged = problem.mean_square(change) < 3e-4 * max(sigma, 1)
            settled = converged and (abs(excess) < 5e-4 or odds != wanted)
            yield Step(estimate, {"mu": odds / (1 + odds), "constraint": np.expm1(excess)}, settled)
