"""Liu and Lu (2017): Van Cittert's iteration, regularised by a denoiser.

    repeat:  x += β Hᵀ(y − Hx), s times;  x = denoise(x, σ)

The s steps are taken at once: they add G(y − Hx), with G = H̄ (1 − (1 − β|H|²)ˢ) / |H|².
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping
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
from restore_cli.imaging.filters import SIGMA_PER_MAD
from restore_cli.imaging.operators.blur import Blur, fft, ifft, spectral_dot
from restore_cli.methods.base import Method, Problem, Step, Stop
from restore_cli.specs import Count, Positive

ROUNDS = 14
"""The default number of denoising rounds, which follows the paper's choices."""
MIN_THRESHOLD = 3.5
"""The lowest default threshold of the adaptive schedule, of 255. A lower one denoises far too
often."""
MAX_INTERVAL = 2000
"""The largest number of steps between two denoisings that a schedule may choose."""


def _default_interval(sigma: float) -> int:
    """Return s = 180 / σ², which approximates the intervals in the paper's experiments."""
    return int(np.clip(round(180 / sigma**2), 1, MAX_INTERVAL))


class VanCittert(Method, frozen=True):
    """Van Cittert's iteration with a denoiser applied at intervals (Liu and Lu, 2017)."""

    denoiser: Annotated[
        Literal["bm3d", "bm3d-reference", "wavelet", "pde", "none"],
        Meta(description="The denoiser. 'bm3d-reference' uses the authors' bm3d package."),
    ] = "bm3d"
    sigma: Annotated[
        Positive, Meta(description="The noise level that the denoiser assumes, on a scale of 255.")
    ] = 7.5
    interval: Annotated[
        Count | None,
        Meta(
            description="The number of steps per denoising. By default it is 180 / noise variance."
        ),
    ] = None
    beta: Annotated[
        Positive, Meta(description="The step size. The iteration is stable below 2.")
    ] = 1.0
    predenoise: Annotated[
        bool | None,
        Meta(
            description="Denoise the input first. By default it is on from a noise σ of 6.5 in 255."
        ),
    ] = None
    schedule: Annotated[
        Literal["fixed", "adaptive"],
        Meta(description="Denoise at a fixed interval, or whenever the noise exceeds 'threshold'."),
    ] = "fixed"
    threshold: Annotated[
        Positive | None,
        Meta(description="The noise σ at which the adaptive schedule denoises, on a scale of 255."),
    ] = None

    def __post_init__(self) -> None:
        if self.denoiser == "bm3d-reference":
            import_extra("bm3d", "bm3d")

    def idle_parameters(self) -> Mapping[str, str]:
        idle = {"threshold": "with schedule=fixed"} if self.schedule == "fixed" else {}
        return idle | ({"sigma": "with denoiser=none"} if self.denoiser == "none" else {})

    def settle(self, problem: Problem) -> Self:
        noisy = problem.sigma >= 6.5 and self.denoiser != "none"
        return replace(
            self,
            interval=self.interval or _default_interval(problem.sigma),
            predenoise=noisy if self.predenoise is None else self.predenoise,
            threshold=self.threshold or max(problem.sigma, MIN_THRESHOLD),
        )

    def stop(self, problem: Problem) -> Stop:
        assert self.interval
        return Stop(max_iterations=self.interval * (1 if self.denoiser == "none" else ROUNDS))

    def _denoiser(self) -> Denoiser:
        if self.denoiser == "none":
            return lambda image, _: image
        name = self.denoiser.removeprefix("bm3d-")
        denoise: Callable[..., Array] = import_module(f"restore_cli.denoisers.{name}").denoise
        return partial(denoise, noise_weight=1.0) if self.denoiser == "bm3d" else denoise

    def _gain(self, blur: Blur, steps: int) -> Array:
        """Return the filter G that takes `steps` steps at once. The series tends to `steps` · β as
        H → 0."""
        power = np.maximum(blur.power.astype(float), 1e-12)
        series = (1 - (1 - self.beta * power) ** steps) / power
        return np.asarray(blur.transfer.conj() * series.astype(np.float32))

    def _steps_until_noisy(self, residual: Array, problem: Problem) -> int:
        """Return the number of steps after which the noise that they add reaches the threshold."""
        assert self.threshold

        def noise(steps: int) -> float:
            added = ifft(self._gain(problem.blur, steps) * residual, problem.blur.grid)
            # The median absolute deviation is robust to the edges that the steps also add.
            return SIGMA_PER_MAD * float(np.median(np.abs(added)))

        # Narrow-band noise measures low but defeats the denoiser, so the interval is bounded.
        patience = 1.3 * (self.threshold / max(problem.sigma, MIN_THRESHOLD)) ** 2
        longest = min(round(patience * _default_interval(problem.sigma)), MAX_INTERVAL)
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
            # Cycle spinning moves the denoiser's grid and borders, so artefacts do not add up.
            shift = np.array([5, 7]) * number
            estimate = denoise(np.roll(stepped, shift, (1, 2)), self.sigma)
            estimate = np.roll(estimate, -shift, (1, 2))
            misfit = (spectral_dot(residual, residual, blur.grid) / estimate.size) ** 0.5
            # With a denoised observation, the steps restore detail and add little noise.
            result = stepped if self.predenoise else estimate
            yield Step(result, {"steps": steps, "residual": misfit}, iterations=steps)
            problem.refresh(estimate)
