"""Bring each part of an image to the range and the noise levels on which the network was trained.

The network sees the estimate divided by a smooth gain, so its prior adapts to the local contrast.
The data steps stay exact. They are computed for a few noise levels, and blended by position.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.methods.base import Problem

LEAST_SIGMA = 0.1
"""The least noise in training, on a scale of 255."""
LEVEL_RATIO = 4.0
"""The greatest ratio between neighbouring noise levels for which data steps are computed."""
UNIFORM_RATIO = 2.0
"""If the noise varies by less than this ratio, one level serves the whole problem."""
SMOOTHING = 9
"""The side of the square over which the noise level is averaged, in pixels at half resolution."""


class Normalisation(NamedTuple):
    black: float
    gain: Array | None
    """(height, width): the local data range over 255. None where the file's white sets it."""
    noise: Array
    """σ after normalisation, as (1, height, width) at half resolution."""
    levels: list[tuple[float, Array | None]]
    """Each σ for which a data step is computed, and that step's weight at each pixel."""

    @classmethod
    def of(cls, problem: Problem, strength: float) -> Self:
        grid, sigma = problem.blur.grid, problem.sigma * strength
        noise: Array = np.full((1, *(-(-side // 2) for side in grid)), sigma, np.float32)
        if problem.noise_map is not None:
            noise = problem.noise_map[:, ::2, ::2] * strength
        if problem.local_range is None:
            if not problem.uneven_noise:
                return cls(0.0, None, noise, [(sigma, None)])
            return cls(0.0, None, noise, _levels(noise[0], grid))
        gain = problem.local_range / np.float32(255)
        noise = np.maximum(noise / gain[::2, ::2], np.float32(LEAST_SIGMA * min(strength, 1)))
        return cls(problem.black, gain, noise, _levels(noise[0], grid))

    def inward(self, scene: Array) -> Array:
        return scene if self.gain is None else (scene - np.float32(self.black)) / self.gain

    def outward(self, scene: Array) -> Array:
        return scene if self.gain is None else scene * self.gain + np.float32(self.black)


def _levels(noise: Array, grid: tuple[int, int]) -> list[tuple[float, Array | None]]:
    """Cover the range of the noise with a few levels, whose weights interpolate its logarithm."""
    logarithm = np.log(ndimage.uniform_filter(noise, SMOOTHING, mode="wrap").clip(1e-3))
    low, high = np.quantile(logarithm[::2, ::2], [0.002, 0.998]).tolist()
    if high - low < math.log(UNIFORM_RATIO):
        return [(math.exp(float(logarithm.mean())), None)]
    intervals = math.ceil((high - low) / math.log(LEVEL_RATIO))
    position = (logarithm.clip(low, high) - low) * np.float32(intervals / (high - low))
    position = position.repeat(2, 0).repeat(2, 1)[: grid[0], : grid[1]]
    sigmas = np.exp(np.linspace(low, high, intervals + 1)).tolist()
    return [(sigma, np.maximum(1 - np.abs(position - n), 0)) for n, sigma in enumerate(sigmas)]
