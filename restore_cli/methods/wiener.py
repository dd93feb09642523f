"""The Wiener filter, X = H̄Y / (|H|² + λ|∇|^2p), for a scene whose spectrum is a power law."""

from collections.abc import Iterator
from typing import Annotated, Self

import numpy as np
from msgspec import Meta
from msgspec.structs import replace

from restore_cli.imaging import Array
from restore_cli.imaging.operators import volume
from restore_cli.imaging.operators.blur import Blur, fft, roughness
from restore_cli.methods.base import Method, Problem, Step
from restore_cli.methods.volume import VolumeMethod, VolumeProblem
from restore_cli.specs import NonNegative, Positive

COMPLETIONS = 8
"""Rounds in which a volume's unobserved voxels are filled with what the estimate predicts."""
FADE = np.float32(0.6)
"""From each voxel beyond a face to the next."""


def _likeliest(
    given: "Wiener | VolumeWiener", variance: float, power: Array, response: Array, rough: Array
) -> tuple[float, float]:
    """λ and p, where they are not given, from the data's power, |H|² and |∇|²."""

    def surprise(choice: tuple[float, float]) -> float:
        """The data's negative log-likelihood."""
        expected = 1 + response / (choice[0] * rough ** choice[1])
        return float((np.log(expected) + power / (variance * expected)).sum())

    balances = [given.balance] if given.balance else np.logspace(-7, 2, 46).tolist()
    slopes = [0.5, 1.0, 1.5] if given.slope is None else [given.slope]
    return min(((b, s) for b in balances for s in slopes), key=surprise)


class Wiener(Method, frozen=True):
    """The linear baseline: one pass, at the strength that makes the data most likely."""

    balance: Annotated[Positive | None, Meta(description="λ: larger is smoother")] = None
    slope: Annotated[NonNegative | None, Meta(description="p: how fast the spectrum falls")] = None

    ends_itself = True
    takes_fields = True
    bytes_per_sample = 60

    def settle(self, problem: Problem) -> Self:
        grid = problem.blur.grid
        every = max(1, grid[0] * grid[1] // 60_000) | 1
        power = (np.abs(fft(problem.observed)) ** 2).mean(axis=0) / (grid[0] * grid[1])
        spectra = (each.ravel()[1::every] for each in (power, problem.blur.power, roughness(grid)))
        balance, slope = _likeliest(self, problem.sigma**2, *spectra)
        return replace(self, balance=balance, slope=slope)

    def for_volumes(self) -> VolumeMethod:
        return VolumeWiener(self.balance, self.slope)

    def iterate(self, problem: Problem) -> Iterator[Step]:
        yield Step(problem.blur.locally(self._filtered, problem.observed))

    def _filtered(self, blur: Blur, image: Array) -> Array:
        assert self.balance is not None
        penalty = self.balance * roughness(blur.grid) ** self.slope
        return blur.filter(image, blur.transfer.conj() / (blur.power + penalty))


def _completed(problem: VolumeProblem, scene: Array) -> Array:
    """The data on the whole grid. Beyond the faces, the residual fades out."""
    predicted = problem.blur(scene)
    residual = problem.residual(predicted)
    for axis, side in enumerate(scene.shape):
        layers = np.moveaxis(residual, axis, 0)
        fade = FADE ** np.arange(1, side - len(layers) + 1, dtype=np.float32)[:, None, None]
        beyond = layers[-1] * fade + layers[0] * fade[::-1]
        residual = np.moveaxis(np.concatenate([layers, beyond]), 0, axis)
    return np.asarray(predicted + residual)


class VolumeWiener(VolumeMethod, frozen=True):
    balance: float | None = None
    slope: float | None = None

    def settle(self, problem: VolumeProblem) -> Self:
        blur, every = problem.blur, max(1, problem.observed.size // 60_000) | 1
        spectrum = blur.spectrum(_completed(problem, problem.start()))
        power = np.abs(spectrum) ** 2 / max(1, np.count_nonzero(problem.weights))
        rough = np.add(*volume.roughness(blur.grid, problem.aspect))
        variance = 1 / np.abs(problem.weights[problem.weights != 0])
        spectra = (each.ravel()[1::every] for each in (power, blur.power, rough))
        balance, slope = _likeliest(self, float(variance.mean(dtype=float)), *spectra)
        return replace(self, balance=balance, slope=slope)

    def iterate(self, problem: VolumeProblem) -> Iterator[Step]:
        assert self.balance is not None
        blur, scene = problem.blur, problem.start()
        rough = np.add(*volume.roughness(blur.grid, problem.aspect))
        response = blur.transfer.conj() / (blur.power + self.balance * rough**self.slope)
        for _ in range(COMPLETIONS):
            scene = blur.filter(_completed(problem, scene), response)
        yield Step(scene[problem.frame])
