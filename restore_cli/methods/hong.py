"""Hong (2010): regularised constrained least squares, and the hybrid with a local projection.

    RCLS:    x += Hᵀy − (HᵀH + αCᵀC)x,   α = ‖y − Hx‖² / (θ − ‖Cx‖²),   θ = 2‖y‖²
    hybrid:  then clip x to its local mean ± T·B, where
             B = (variance in the large window / in the small) · (local maximum / local mean)
             T = exp(Z · Σ|x| / Σ|y − Hx|)

C is the Laplacian over 4; unscaled, the step diverges at low SNR. Each variance is divided by its
window's area, which fits the paper's tables much better than the bare ratio does.
"""

from collections.abc import Iterator
from typing import Annotated

import numpy as np
from msgspec import Meta
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.operators.blur import fft, gradient_spectrum, ifft, spectral_dot
from restore_cli.methods.base import Method, Problem, Step, Stop
from restore_cli.specs import NonNegative

Window = Annotated[int, Meta(ge=2, le=99)]


def _snr(problem: Problem) -> float:
    """Return the variance of the blurred signal over that of the noise."""
    return float(problem.observed.var(axis=(1, 2)).mean()) / problem.sigma**2 - 1


class Rcls(Method, frozen=True):
    """Regularised constrained least squares, with an adaptive smoothness weight (Hong, 2010)."""

    bytes_per_sample = 80

    def stop(self, problem: Problem) -> Stop:
        # The paper's tolerances: 1e-5 up to an SNR of 10 dB, 1e-6 at 20 dB, 1e-7 at 30 dB.
        return Stop(max_iterations=500, tolerance=1e-4 / max(_snr(problem), 10))

    def project(self, estimate: Array, fit: float, ceiling: float) -> Array:
        """Constrain the estimate, which RCLS does not do. `fit` is Σ|x| / Σ|y − Hx| at the previous
        iterate."""
        return estimate

    def iterate(self, problem: Problem) -> Iterator[Step]:
        blur, grid, estimate = problem.blur, problem.blur.grid, problem.observed
        laplacian = (gradient_spectrum(grid) / 4) ** 2
        target = spectrum = fft(estimate)
        theta, projects = 2 * spectral_dot(target, target, grid), isinstance(self, Hybrid)
        # At high SNR the paper's tolerance is met only after the noise has been fitted, so the
        # discrepancy principle stops the iteration first. The factor is empirical.
        target_misfit = 0.82 * problem.count * problem.sigma**2 if _snr(problem) > 250 else 0
        while True:
            for _ in range(10):
                residual, smoothing = target - blur.transfer * spectrum, laplacian * spectrum
                misfit = spectral_dot(residual, residual, grid)
                alpha = misfit / max(theta - spectral_dot(spectrum, smoothing, grid), 1e-9)
                # A larger α makes the step unstable. Only weak, signed data reaches this limit.
                alpha = min(alpha, 0.25)
                spectrum = spectrum + blur.transfer.conj() * residual - alpha * smoothing
                previous, estimate = estimate, ifft(spectrum, grid)
                if projects:
                    fit = np.abs(previous).sum() / (np.abs(ifft(residual, grid)).sum() + 1e-9)
                    estimate = self.project(estimate, float(fit), problem.ceiling)
                    spectrum = fft(estimate)
                quantities = {"alpha": alpha, "residual": (misfit / problem.count) ** 0.5}
                yield Step(estimate, quantities, settled=misfit < target_misfit)
            if problem.unobserved:
                problem.refresh(estimate)
                target = fft(problem.observed)


def _local_moments(image: Array, size: int) -> tuple[Array, Array]:
    """Return the mean and the variance in a square window of `size` pixels."""
    mean = ndimage.uniform_filter(image, (1, size, size), mode="wrap")
    square = ndimage.uniform_filter(image * image, (1, size, size), mode="wrap")
    return mean, np.maximum(square - mean * mean, 1e-2)


class Hybrid(Rcls, frozen=True):
    """RCLS with each pixel constrained to lie near its local mean, for heavy noise (Hong, 2010)."""

    z: Annotated[
        NonNegative, Meta(description="The paper's Z. A larger value loosens the constraint.")
    ] = 0.07
    small_window: Annotated[
        Window,
        Meta(description="The side of the window for the local mean and variance, in pixels."),
    ] = 3
    large_window: Annotated[
        Window, Meta(description="The side of the window for the surrounding variance, in pixels.")
    ] = 7

    non_negative = True

    def project(self, estimate: Array, fit: float, ceiling: float) -> Array:
        size = (1, self.small_window, self.small_window)
        mean, variance = _local_moments(estimate, self.small_window)
        peak = ndimage.maximum_filter(estimate, size, mode="wrap")
        activity = _local_moments(estimate, self.large_window)[1] / variance
        bound = activity * np.maximum(peak / np.maximum(mean, 1e-2), 1)
        bound *= np.exp(min(self.z * fit, 30)) * (self.small_window / self.large_window) ** 2
        return np.asarray(estimate.clip(mean - bound, mean + bound).clip(0, ceiling))
