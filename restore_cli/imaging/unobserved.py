"""Pixels of the blurred scene that nobody saw: beyond the frame, or of any class but data.

They are given their most likely values, after which the problem is periodic and complete, and
any method can take it. Under the model min ‖Hx − y‖² + λ‖∇x‖², eliminating x leaves the cost
yᵀAy with A = λ|∇|² / (|H|² + λ|∇|²). Conjugate gradients minimise that over the unobserved
entries of y, at two pairs of transforms a step.
"""

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.blur import Blur, Grid, dot, fast_grid, roughness

DAMPING = 0.005
"""The preconditioner is 1 / (A + DAMPING)."""
SOONER = 4
"""A large grid takes this many times fewer steps. Twice as many gain 0.06 dB along its frame."""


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


def _minimise(
    misfit: Array, index: Array, blur: Blur, penalty: Array, steps: int, plain: bool = False
) -> Array:
    """The change to the flat entries `index` of `misfit` that lowers the cost."""
    cost = penalty / (blur.power + penalty)
    residual = -blur.filter(misfit, cost).take(index)
    change, direction, size = np.zeros_like(residual), np.zeros_like(residual), np.inf
    canvas, inverse = np.zeros(misfit.shape, np.float32), 1 / (cost + DAMPING)

    def filtered(values: Array, response: Array) -> Array:
        canvas.put(index, values)
        return blur.filter(canvas, response).take(index)

    for _ in range(steps):
        descent = residual if plain else filtered(residual, inverse)
        previous, size = size, dot(residual, descent)
        direction = descent + size / previous * direction
        response = filtered(direction, cost)
        curvature = dot(direction, response)
        if min(size, curvature) <= 1e-20:
            break
        change += size / curvature * direction
        residual -= size / curvature * response
    return np.asarray(change)


def _context(psf: Array) -> int:
    """How many pixels of the frame bear on the margin."""
    return 2 * int(max(psf.shape)) + 24


class _Band:
    """The margin along one axis with some of the frame on each side, as a small problem."""

    def __init__(self, mask: Array, psf: Array, axis: int, start: int, context: int) -> None:
        side = mask.shape[axis]
        length = fast_grid(side - start + 2 * context, 1)[0]
        self.axis, self.lines = axis, (start - context + np.arange(length)) % side
        own = mask.take(self.lines, axis)
        self.blur, self.index = Blur(psf, own.shape[1:]), np.flatnonzero(own)
        places = list(np.nonzero(own))
        places[axis] = self.lines[places[axis]]
        self.places = tuple(places)
        # The band's two cut edges fade out, or they would ring.
        ramp = np.minimum(np.arange(length), np.arange(length)[::-1]) / (context / 2)
        self.fade = np.expand_dims(np.sin(np.pi / 2 * ramp.clip(max=1), dtype="f4") ** 2, 2 - axis)

    def change(self, misfit: Array, ratio: float, steps: int) -> Array:
        part = misfit.take(self.lines, self.axis)
        mean = part.mean(axis=self.axis, keepdims=True)
        part = mean + (part - mean) * self.fade
        return _minimise(
            part, self.index, self.blur, gradient_penalty(self.blur.grid, ratio), steps
        )


def gradient_penalty(grid: Grid, ratio: float) -> Array:
    """λ|∇|², where `ratio` is √λ."""
    return ratio**2 * (roughness(grid) + 1e-5)


class Unobserved:
    """The unobserved pixels of a (channels, height, width) grid."""

    def __init__(self, mask: Array, at_least: Array | None = None) -> None:
        """`at_least` holds a bound for each masked pixel, in order: saturation tells that much."""
        self.mask, self.index, self.at_least = mask, np.flatnonzero(mask), at_least

    def complete(
        self, observed: Array, blur: Blur, ratio: float, steps: int, expected: Array | None = None
    ) -> None:
        """Improve the unobserved pixels in place. `ratio` is √λ, noise over typical gradient.

        With `expected`, a blurred estimate, the model describes only what that leaves unexplained.
        """
        if expected is None:
            self._improve(observed, blur, ratio, steps)
            values = observed.take(self.index)
        else:
            self._improve_misfit(misfit := observed - expected, blur, ratio, steps)
            values = misfit.take(self.index) + expected.take(self.index)
        observed.put(self.index, values if self.at_least is None else values.clip(self.at_least))

    def _improve(self, image: Array, blur: Blur, ratio: float, steps: int) -> None:
        change = _minimise(image, self.index, blur, gradient_penalty(blur.grid, ratio), steps)
        image.put(self.index, image.take(self.index) + change)

    def _improve_misfit(self, misfit: Array, blur: Blur, ratio: float, steps: int) -> None:
        self._improve(misfit, blur, ratio, steps)


class BandedUnobserved(Unobserved):
    """Faster on a large grid whose holes are small: the margin is solved in two narrow bands."""

    def __init__(self, mask: Array, at_least: Array | None, frame: Grid, psf: Array) -> None:
        super().__init__(mask, at_least)
        self.bands = [_Band(mask, psf, axis, frame[axis - 1], _context(psf)) for axis in (1, 2)]
        self.holes = np.ravel_multi_index(np.nonzero(mask[:, : frame[0], : frame[1]]), mask.shape)

    @staticmethod
    def pays(frame: Grid, psf: Array) -> bool:
        """Whether the bands are a small part of the grid."""
        return min(frame) > 9 * _context(psf)

    def _improve(self, image: Array, blur: Blur, ratio: float, steps: int) -> None:
        if self.holes.size:  # they need no preconditioner
            penalty = gradient_penalty(blur.grid, ratio)
            change = _minimise(image, self.index, blur, penalty, -(-steps // SOONER), plain=True)
            image.put(self.index, image.take(self.index) + change)
        self._improve_margin(image, ratio, steps)

    def _improve_misfit(self, misfit: Array, blur: Blur, ratio: float, steps: int) -> None:
        misfit.put(self.holes, 0)  # in small holes, the estimate's own values will do
        self._improve_margin(misfit, ratio, steps)

    def _improve_margin(self, image: Array, ratio: float, steps: int) -> None:
        for band in self.bands:
            image[band.places] += band.change(image, ratio, -(-steps // SOONER))
