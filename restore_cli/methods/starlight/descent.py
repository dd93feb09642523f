"""Multiplicative updates, which keep an image positive, accelerated by Nesterov's momentum."""

import numpy as np

from restore_cli.imaging import Array

MOMENTUM = 0.88
"""The fraction of its velocity that a pixel's logarithm keeps from one step to the next."""
MAX_VELOCITY = 0.6
"""The most that momentum may change the logarithm of a pixel by, in one step."""
MIN_FACTOR = 0.1
"""The smallest factor by which the data may multiply a pixel in one step."""
INITIAL_LIGHT, MIN_LIGHT = 0.02, 0.0002
"""The light that blank sky starts from, and the least that it keeps, in σ of the noise."""


class Descent:
    """A positive image, its logarithm, and the velocity of that."""

    def __init__(self, light: Array, noise: Array) -> None:
        self.light = np.maximum(light, INITIAL_LIGHT * noise)
        self.logarithm, self._least = np.log(self.light), np.log(MIN_LIGHT * noise)
        self._velocity = np.zeros_like(self.light)

    def advance(self, step: Array) -> None:
        """Add this step, which is overwritten, and the momentum to the logarithm."""
        self._velocity += step
        self._velocity *= MOMENTUM
        step += self._velocity.clip(-MAX_VELOCITY, MAX_VELOCITY, out=self._velocity)
        self.logarithm += step
        np.maximum(self.logarithm, self._least, out=self.logarithm)
        np.exp(self.logarithm, out=self.light)


def log_factor(change: Array) -> Array:
    """Return log(1 + change) by its Padé approximant, which is faster, and bounded by ±2."""
    np.maximum(change, MIN_FACTOR - 1, out=change)
    change /= change / 2 + 1
    return change
