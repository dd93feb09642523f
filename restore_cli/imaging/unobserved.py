"""Pixels of the blurred scene that nobody saw: beyond the frame, NaN, saturated, or impulses.

They are given their most likely values, after which the problem is periodic and complete, and
any method can take it. Under the model min ‖Hx − y‖² + λ‖∇x‖², eliminating x leaves the cost
yᵀAy with A = λ|∇|² / (|H|² + λ|∇|²). Conjugate gradients minimise that over the unobserved
entries of y, at one pair of transforms a step.
"""

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.blur import Blur, Grid, dot, roughness


def interpolated(image: Array, known: Array) -> Array:
    """A first guess at holes: the mean of the known pixels around, at the finest scale with any."""
    if known.all():
        return image
    height, width = image.shape[-2:]
    image = np.where(known, image, np.float32(0))
    if height == width == 1:
        return image

    def halved(array: Array) -> Array:
        even = np.pad(array, ((0, 0), (0, height % 2), (0, width % 2)))
        rows = even[:, ::2] + even[:, 1::2]
        return np.asarray(rows[..., ::2] + rows[..., 1::2])

    count = halved(known.astype(np.float32))
    coarse = interpolated(halved(image) / np.maximum(count, 1), count > 0)
    channel, row, column = np.nonzero(~known)
    image[channel, row, column] = coarse[channel, row // 2, column // 2]
    return image


def extended(image: Array, grid: Grid) -> Array:
    """A first guess at the margin, below and to the right: a fade to the opposite edge."""
    height, width = image.shape[-2:]
    grown = np.empty((len(image), *grid), np.float32)
    grown[:, :height, :width] = image
    for view, size in ((grown[..., :width], height), (grown.swapaxes(1, 2), width)):
        ramp = np.linspace(0, np.pi, view.shape[1] - size + 2, dtype=np.float32)[1:-1, None]
        first, last = view[:, :1], view[:, size - 1 : size]
        view[:, size:] = last + (first - last) * (1 - np.cos(ramp)) / 2
    return grown


class Unobserved:
    """The unobserved pixels of a (channels, height, width) grid."""

    def __init__(self, mask: Array, at_least: Array | None = None) -> None:
        """`at_least` holds a bound for each masked pixel, in order: saturation tells that much."""
        self.mask = mask
        self.index = np.flatnonzero(mask)
        self.at_least = at_least

    def replace(self, observed: Array, values: Array) -> None:
        """Set the unobserved pixels in place."""
        observed.put(self.index, values if self.at_least is None else values.clip(self.at_least))

    def complete(
        self, observed: Array, blur: Blur, penalty: Array, steps: int, expected: Array | None = None
    ) -> None:
        """Improve the unobserved pixels in place.

        `penalty` is λ|∇|², or any other inverse spectrum of the scene. With `expected`, a blurred
        estimate, the model describes only what that estimate leaves unexplained.
        """
        cost = penalty / (blur.power + penalty)
        values = observed.take(self.index)
        misfit = observed if expected is None else observed - expected
        residual = -blur.filter(misfit, cost).take(self.index)
        direction, size = residual.copy(), dot(residual, residual)
        canvas = np.zeros_like(observed)
        for _ in range(steps):
            canvas.put(self.index, direction)
            response = blur.filter(canvas, cost).take(self.index)
            curvature = dot(direction, response)
            if curvature <= 1e-20:
                break
            values += size / curvature * direction
            residual -= size / curvature * response
            previous, size = size, dot(residual, residual)
            direction = residual + size / previous * direction
        self.replace(observed, values)


def gradient_penalty(grid: Grid, sigma: float, contrast: float = 12.0) -> Array:
    """λ|∇|² for noise of `sigma` on a scene whose neighbours differ by about `contrast`."""
    return (max(sigma, 0.3) / contrast) ** 2 * (roughness(grid) + 1e-5)
