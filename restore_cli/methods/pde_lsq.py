"""Yu et al. (2010): fourth-order diffusion removes the noise, then least squares removes the blur.

    u = diffuse(y)
    repeat:  x += (HᵀH + αI)⁻¹ Hᵀ(u − Hx),   α = 15 ‖y − Hx‖² / ‖y‖²

Each increment is solved exactly, whereas the paper uses gradient descent. α is computed from the
residual to y, because the residual to the smooth u hides the noise that is left in u. At the
paper's tolerance the noise returns, so by default the iteration stops when the residual reaches the
noise level or stalls.
"""

from collections.abc import Iterator, Mapping
from typing import Annotated, Literal, Self

from msgspec import Meta
from msgspec.structs import replace

from restore_cli.denoisers.pde import diffuse
from restore_cli.imaging import Array
from restore_cli.imaging.operators.blur import fft, ifft
from restore_cli.methods.base import Method, Problem, Step, Stop
from restore_cli.specs import NonNegative, Positive

IMPULSE_TIME = 24.0
"""The extra diffusion time for impulses. Equation 12 lowers a spike by 8 grey levels per unit of
time."""
IMPULSE_HEIGHT = 130
"""The typical height of an impulse in grey levels, which is about half the range."""


class PdeLsq(Method, frozen=True):
    """Fourth-order diffusion against noise and impulses, then least squares (Yu et al., 2010)."""

    diffusion: Annotated[
        Literal["improved", "you-kaveh", "none"],
        Meta(description="The diffusivity function. Only 'improved' removes impulse noise."),
    ] = "improved"
    scheme: Annotated[
        Literal["equation-12", "step-3"],
        Meta(description="Which of the paper's two discretisations of the diffusion to use."),
    ] = "equation-12"
    time: Annotated[
        NonNegative | None,
        Meta(description="The diffusion time. By default it removes 85% of the noise variance."),
    ] = None
    k: Annotated[
        Positive | None,
        Meta(description="The contrast parameter of the diffusivity, on a scale of 255."),
    ] = None

    masks_impulses = False
    bytes_per_sample = 70

    def idle_parameters(self) -> Mapping[str, str]:
        if self.diffusion == "none":
            return dict.fromkeys(("scheme", "time", "k"), "with diffusion=none")
        return dict.fromkeys(("scheme", "k"), "with time=0") if self.time == 0 else {}

    def _diffuse(self, image: Array, time: float) -> Array:
        improved, directional = self.diffusion == "improved", self.scheme == "step-3"
        return diffuse(image, time, self.k or 1, improved=improved, directional=directional)

    def settle(self, problem: Problem) -> Self:
        if self.diffusion == "none":
            return replace(self, time=0.0)
        method = replace(self, k=self.k or (1.0 if self.diffusion == "improved" else problem.sigma))
        if self.time is not None:
            return method
        # Diffuse until most of the noise's variance is gone.
        image, time = problem.observed, 0.0
        while time < 50 and problem.mean_square(image - problem.observed) < 0.85 * problem.sigma**2:
            more = 0.025 * max(1, round(4 * time))
            image, time = method._diffuse(image, more), time + more
        return replace(method, time=round(time + IMPULSE_TIME * (problem.impulses > 0), 3))

    def stop(self, problem: Problem) -> Stop:
        return Stop(max_iterations=20, tolerance=1e-7)

    def iterate(self, problem: Problem) -> Iterator[Step]:
        blur, grid, noisy = problem.blur, problem.blur.grid, problem.observed
        smooth = self._diffuse(noisy, self.time) if self.time else noisy
        if problem.unobserved:
            problem.unobserved.complete(smooth, blur, problem.ratio(), 10)
        noise = problem.sigma**2 + problem.impulses * IMPULSE_HEIGHT**2
        target, energy = fft(smooth), problem.mean_square(noisy) + 1e-9

        def mean_square_residual(spectrum: Array) -> float:
            return problem.mean_square(noisy - ifft(blur.transfer * spectrum, grid))

        spectrum, misfit = target, mean_square_residual(target)
        while True:
            alpha = max(15 * misfit / energy, 1e-7)
            residual = target - blur.transfer * spectrum
            spectrum = spectrum + blur.transfer.conj() * residual / (blur.power + alpha)
            previous, misfit = misfit, mean_square_residual(spectrum)
            settled = misfit <= noise or misfit > 0.9 * previous
            yield Step(ifft(spectrum, grid), {"alpha": alpha, "residual": misfit**0.5}, settled)
