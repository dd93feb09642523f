"""The Wiener filter, X = H̄Y / (|H|² + λ|∇|^2p), for a scene whose spectrum is a power law."""

from collections.abc import Iterator
from typing import Annotated, Self

import numpy as np
from msgspec import Meta
from msgspec.structs import replace

from restore_cli.imaging import Array
from restore_cli.imaging.blur import Blur, fft, roughness
from restore_cli.methods.base import Method, Problem, Step
from restore_cli.specs import NonNegative, Positive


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
        power, response, rough = (
            spectrum.ravel()[1::every] for spectrum in (power, problem.blur.power, roughness(grid))
        )

        def surprise(choice: tuple[float, float]) -> float:
            """The data's negative log-likelihood."""
            expected = 1 + response / (choice[0] * rough ** choice[1])
            return float((np.log(expected) + power / (problem.sigma**2 * expected)).sum())

        balances = [self.balance] if self.balance else np.logspace(-7, 2, 46).tolist()
        slopes = [0.5, 1.0, 1.5] if self.slope is None else [self.slope]
        balance, slope = min(((b, s) for b in balances for s in slopes), key=surprise)
        return replace(self, balance=balance, slope=slope)

    def iterate(self, problem: Problem) -> Iterator[Step]:
        yield Step(problem.blur.locally(self._filtered, problem.observed))

    def _filtered(self, blur: Blur, image: Array) -> Array:
        assert self.balance is not None
        penalty = self.balance * roughness(blur.grid) ** self.slope
        return blur.filter(image, blur.transfer.conj() / (blur.power + penalty))
