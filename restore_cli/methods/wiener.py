"""The Wiener filter, X = H̄Y / (|H|² + λ|∇|^2p), for a scene with a power-law spectrum.

Wiener, "Extrapolation, Interpolation, and Smoothing of Stationary Time Series", 1949. λ and p are
chosen by maximising the marginal likelihood of the data.
"""

from collections.abc import Iterator
from typing import Annotated, Self

import numpy as np
from msgspec import Meta
from msgspec.structs import replace
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.operators import volume
from restore_cli.imaging.operators.blur import Blur, fft, gradient_spectrum
from restore_cli.methods.base import Method, Problem, Step
from restore_cli.methods.volume import VolumeMethod, VolumeProblem
from restore_cli.specs import NonNegative, Positive

HIGHLIGHT = 600.0
"""The local data range, on the scale of 255, above which a part does not set the parameters."""
FADE_PIXELS = 9
COMPLETIONS = 8
"""The number of rounds in which a volume's unobserved voxels are refilled from the estimate."""
FADE = np.float32(0.6)
"""The factor by which the residual decays with each voxel beyond a face of the volume."""


def _fit_prior(
    given: "Wiener | VolumeWiener", variance: float, power: Array, response: Array, laplacian: Array
) -> tuple[float, float]:
    """Return λ and p. Those not given are fitted by maximum likelihood to the data's power
    spectrum.

    `response` is |H|² and `laplacian` is |∇|², at the same frequencies as `power`.
    """

    def negative_log_likelihood(choice: tuple[float, float]) -> float:
        expected = 1 + response / (choice[0] * laplacian ** choice[1])
        return float((np.log(expected) + power / (variance * expected)).sum())

    balances = [given.balance] if given.balance else np.logspace(-7, 2, 46).tolist()
    slopes = [0.5, 1.0, 1.5] if given.slope is None else [given.slope]
    return min(((b, s) for b in balances for s in slopes), key=negative_log_likelihood)


def _without_highlights(problem: Problem) -> Array:
    """Fade out what is far brighter than the rest, which would dominate the power spectrum."""
    if problem.local_range is None or problem.local_range.max() < HIGHLIGHT:
        return problem.observed
    clear = ndimage.minimum_filter(
        problem.local_range < HIGHLIGHT, 2 * FADE_PIXELS + 1, mode="wrap"
    )
    window = ndimage.gaussian_filter(clear.astype(np.float32), FADE_PIXELS / 3, mode="wrap")
    if (energy := float(np.mean(window**2))) < 0.1:
        return problem.observed
    mean = np.average(problem.observed, axis=(1, 2), weights=window, keepdims=True)
    return np.asarray((problem.observed - mean) * window / energy**0.5, np.float32)


class Wiener(Method, frozen=True):
    """The linear Wiener filter, with its regularisation chosen by maximum likelihood."""

    balance: Annotated[
        Positive | None,
        Meta(description="The regularisation weight λ. A larger value smooths more."),
    ] = None
    slope: Annotated[
        NonNegative | None,
        Meta(
            description="The exponent p of the prior, in which power falls as frequency to the -2p."
        ),
    ] = None

    ends_itself = True
    single_pass = True
    takes_fields = True
    bytes_per_sample = 60

    def settle(self, problem: Problem) -> Self:
        grid = problem.blur.grid
        every = max(1, grid[0] * grid[1] // 60_000) | 1
        power = (np.abs(fft(_without_highlights(problem))) ** 2).mean(axis=0) / (grid[0] * grid[1])
        spectra = (
            each.ravel()[1::every] for each in (power, problem.blur.power, gradient_spectrum(grid))
        )
        balance, slope = _fit_prior(self, problem.sigma**2, *spectra)
        return replace(self, balance=balance, slope=slope)

    def for_volumes(self) -> VolumeMethod:
        return VolumeWiener(self.balance, self.slope)

    def iterate(self, problem: Problem) -> Iterator[Step]:
        yield Step(problem.blur.locally(self._filter, problem.observed))

    def _filter(self, blur: Blur, image: Array) -> Array:
        assert self.balance is not None
        penalty = self.balance * gradient_spectrum(blur.grid) ** self.slope
        return blur.filter(image, blur.transfer.conj() / (blur.power + penalty))


def _extend_data(problem: VolumeProblem, scene: Array) -> Array:
    """Extend the data to the whole grid, as the prediction plus a residual that decays outward."""
    predicted = problem.blur(scene)
    residual = problem.residual(predicted)
    for axis, side in enumerate(scene.shape):
        layers = np.moveaxis(residual, axis, 0)
        fade = FADE ** np.arange(1, side - len(layers) + 1, dtype=np.float32)[:, None, None]
        beyond = layers[-1] * fade + layers[0] * fade[::-1]
        residual = np.moveaxis(np.concatenate([layers, beyond]), 0, axis)
    return np.asarray(predicted + residual)


class VolumeWiener(VolumeMethod, frozen=True):
    """The Wiener filter for volumes, alternated with estimates of the unobserved voxels."""

    balance: float | None = None
    slope: float | None = None

    def settle(self, problem: VolumeProblem) -> Self:
        blur, every = problem.blur, max(1, problem.observed.size // 60_000) | 1
        spectrum = blur.spectrum(_extend_data(problem, problem.start()))
        power = np.abs(spectrum) ** 2 / max(1, np.count_nonzero(problem.weights))
        laplacian = np.add(*volume.gradient_spectra(blur.grid, problem.aspect))
        variance = 1 / np.abs(problem.weights[problem.weights != 0])
        spectra = (each.ravel()[1::every] for each in (power, blur.power, laplacian))
        balance, slope = _fit_prior(self, float(variance.mean(dtype=float)), *spectra)
        return replace(self, balance=balance, slope=slope)

    def iterate(self, problem: VolumeProblem) -> Iterator[Step]:
        assert self.balance is not None
        blur, scene = problem.blur, problem.start()
        laplacian = np.add(*volume.gradient_spectra(blur.grid, problem.aspect))
        response = blur.transfer.conj() / (blur.power + self.balance * laplacian**self.slope)
        for _ in range(COMPLETIONS):
            scene = blur.filter(_extend_data(problem, scene), response)
        yield Step(scene[problem.frame], padded=scene)
