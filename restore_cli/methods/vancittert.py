"""Liu and Lu (2017): Van Cittert's iteration, regularised by a denoiser.

    repeat:  x += β Hᵀ(y − Hx), s times;  x = denoise(x, σ)

The s steps are taken at once: they add G(y − Hx), with G = H̄ (1 − (1 − β|H|²)ˢ) / |H|².
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from itertools import count
from typing import Annotated, Literal, Self

import numpy as np
from msgspec import Meta
from msgspec.structs import replace

from restore_cli.denoisers import Denoiser
from restore_cli.errors import import_extra
from restore_cli.imaging import Array
from restore_cli.imaging.operators.blur import Blur, fft, ifft, spectral_dot
from restore_cli.methods.base import Method, Problem, Step, Stop
from restore_cli.specs import Count, Positive

ROUNDS = 14
LEAST_THRESHOLD = 3.5
LONGEST = 2000
"""The most steps between two denoisings that a schedule chooses."""


def _usual_interval(sigma: float) -> int:
    return int(np.clip(round(180 / sigma**2), 1, LONGEST))


class VanCittert(Method, frozen=True):
    """Liu and Lu: plain steps toward the data, and a denoiser every so often."""

    denoiser: Annotated[
        Literal["bm3d", "bm3d-reference", "wavelet", "pde", "none"],
        Meta(description="bm3d-reference is the bm3d package"),
    ] = "bm3d"
    sigma: Annotated[Positive, Meta(description="the denoiser's strength, of 255")] = 7.5
    interval: Annotated[Count | None, Meta(description="s, steps per denoising: 180/noise²")] = None
    beta: Annotated[Positive, Meta(description="the step size; stable below 2")] = 1.0
    predenoise: Annotated[
        bool | None, Meta(description="denoise the observation first; auto: from noise 6.5")
    ] = None
    schedule: Annotated[
        Literal["fixed", "adaptive"],
        Meta(description="adaptive denoises when the iterate's noise passes the threshold"),
    ] = "fixed"
    threshold: Annotated[Positive | None, Meta(description="of the adaptive schedule")] = None

    def __post_init__(self) -> None:
        if self.denoiser == "bm3d-reference":
            import_extra("bm3d", "bm3d")

    def settle(self, problem: Problem) -> Self:
        noisy = problem.sigma >= 6.5 and self.denoiser != "none"
        return replace(
            self,
            interval=self.interval or _usual_interval(problem.sigma),
            predenoise=noisy if self.predenoise is None else self.predenoise,
            threshold=self.threshold or max(problem.sigma, LEAST_THRESHOLD),
        )

    def stop(self, problem: Problem) -> Stop:
        assert self.interval
        return Stop(max_iterations=self.interval * (1 if self.denoiser == "none" else ROUNDS))

    def _denoiser(self) -> Denoiser:
        if self.denoiser == "none":
            return lambda image, _: image
        name = self.denoiser.removeprefix("bm3d-")
        denoise: Callable[..., Array] = import_module(f"restore_cli.denoisers.{name}").denoise
        return partial(denoise, caution=1.0) if self.denoiser == "bm3d" else denoise

    def _gain(self, blur: Blur, steps: int) -> Array:
        """G. The sum of the series is `steps` · β where H vanishes."""
        power = np.maximum(blur.power.astype(float), 1e-12)
        series = (1 - (1 - self.beta * power) ** steps) / power
        return np.asarray(blur.transfer.conj() * series.astype(np.float32))

    def _steps_until_noisy(self, residual: Array, problem: Problem) -> int:
        """The first step at which the noise that the steps have added reaches the threshold."""
        assert self.threshold

        def noise(steps: int) -> float:
            added = ifft(self._gain(problem.blur, steps) * residual, problem.blur.grid)
            return 1.4826 * float(np.median(np.abs(added)))  # the median overlooks the edges

        # Noise in a narrow band measures low, yet defeats the denoiser: so the wait is bounded.
        patience = 1.3 * (self.threshold / max(problem.sigma, LEAST_THRESHOLD)) ** 2
        longest = min(round(patience * _usual_interval(problem.sigma)), LONGEST)
        return 1 + bisect_left(range(1, longest), self.threshold, key=noise)

    def iterate(self, problem: Problem) -> Iterator[Step]:
        assert self.interval
        blur, denoise = problem.blur, self._denoiser()
        if self.predenoise:
            problem.observed = denoise(problem.observed, problem.sigma)
        estimate, steps = problem.observed, self.interval
        gain = self._gain(blur, steps)
        for number in count():
            spectrum = fft(estimate)
            residual = fft(problem.observed) - blur.transfer * spectrum
            if self.schedule == "adaptive":
                steps = self._steps_until_noisy(residual, problem)
                gain = self._gain(blur, steps)
            stepped = ifft(spectrum + gain * residual, blur.grid)
            # Shifting moves the denoiser's grid and borders, whose faults would otherwise add up.
            shift = np.array([5, 7]) * number
            estimate = denoise(np.roll(stepped, shift, (1, 2)), self.sigma)
            estimate = np.roll(estimate, -shift, (1, 2))
            misfit = (spectral_dot(residual, residual, blur.grid) / estimate.size) ** 0.5
            # With a denoised observation, the steps restore detail and add little noise.
            result = stepped if self.predenoise else estimate
            yield Step(result, {"steps": steps, "residual": misfit}, iterations=steps)
            problem.refresh(estimate)
