"""Estimate the unobserved pixels of the blurred image: the margin beyond the frame, and masked
pixels.

Each gets its most likely value, after which the problem is periodic and complete, so any FFT-based
method can solve it. Under the model min ‖Hx − y‖² + λ‖∇x‖², eliminating x leaves the cost yᵀAy with
A = λ|∇|² / (|H|² + λ|∇|²). Conjugate gradients minimise that cost over the unobserved entries of y,
with two pairs of FFTs per step.

Treating the boundary as unknown data follows Reeves, "Fast image restoration without boundary
artifacts", IEEE Trans. Image Processing 14(10), 2005. The constants are empirical.
"""

import math

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.operators.blur import Blur, Grid, dot, fast_grid, gradient_spectrum, ifft
from restore_cli.imaging.resampling import bin_image

DAMPING = 0.005
"""The preconditioner is 1 / (A + DAMPING)."""
MAX_BAND_STEPS = 4
"""The limit on conjugate-gradient steps in a band of the margin. More steps gain nothing, whereas
one step in place of two loses up to 1 dB along the border."""
NEGLIGIBLE_ENERGY = 7e-5
"""The fraction of the energy of A's impulse response that a window may cut off. It costs about 0.1
dB."""
HOLE_TOLERANCE = 120
"""The tolerance in holes, as a multiple of √λ. That is about 10σ, which causes
no visible ringing."""
CELL = 32
"""The side, in pixels, of the cells that cluster holes. Holes in adjacent cells share a window."""

Box = tuple[range, ...]


def fill_holes(image: Array, known: Array) -> Array:
    """Fill each unknown pixel with the mean of the known ones at the finest scale that has any.

    This is pull-push interpolation (Gortler et al., "The Lumigraph", SIGGRAPH 1996).
    """
    if known.all():
        return image
    height, width = image.shape[-2:]
    image = np.where(known, image, np.float32(0))
    if height == width == 1:
        return image

    def halve(array: Array) -> Array:
        return bin_image(np.pad(array, ((0, 0), (0, height % 2), (0, width % 2))), 2)

    fraction = halve(known.astype(np.float32))
    coarse = fill_holes(halve(image) / np.maximum(fraction, 0.25), fraction > 0)
    channel, row, column = np.nonzero(~known)
    image[channel, row, column] = coarse[channel, row // 2, column // 2]
    return image


def extend_periodically(image: Array, grid: Grid) -> Array:
    """Pad an image at its bottom and right to the grid, with a cosine fade to the opposite edge."""
    height, width = image.shape[-2:]
    grown = np.empty((len(image), *grid), np.float32)
    grown[:, :height, :width] = image
    for view, size in ((grown[..., :width], height), (grown.swapaxes(1, 2), width)):
        ramp = np.linspace(0, np.pi, view.shape[1] - size + 2, dtype=np.float32)[1:-1, None]
        first, last = view[:, :1], view[:, size - 1 : size]
        view[:, size:] = last + (first - last) * (1 - np.cos(ramp)) / 2
    return grown


def _cost_spectrum(blur: Blur, ratio: float) -> Array:
    """Return A at each frequency."""
    penalty = gradient_penalty(blur.grid, ratio)
    return np.asarray(penalty / (blur.power + penalty))


def _minimise(
    misfit: Array, index: Array, blur: Blur, ratio: float, steps: int, tolerance: float = 0
) -> Array:
    """Return the change to the flat entries `index` of `misfit` that lowers the cost.

    With a `tolerance`, the steps are not preconditioned, which suits small holes, and they stop
    when the gradient's norm falls below it.
    """
    cost = _cost_spectrum(blur, ratio)
    residual = -blur.filter(misfit, cost).take(index)
    change, direction, size = np.zeros_like(residual), np.zeros_like(residual), np.inf
    canvas, inverse = np.zeros(misfit.shape, np.float32), 1 / (cost + DAMPING)

    def filtered(values: Array, response: Array) -> Array:
        canvas.put(index, values)
        return blur.filter(canvas, response).take(index)

    for _ in range(steps):
        if tolerance and dot(residual, residual) < tolerance**2:
            break
        descent = residual if tolerance else filtered(residual, inverse)
        previous, size = size, dot(residual, descent)
        direction = descent + size / previous * direction
        response = filtered(direction, cost)
        curvature = dot(direction, response)
        if min(size, curvature) <= 1e-20:
            break
        change += size / curvature * direction
        residual -= size / curvature * response
    return np.asarray(change)


def _min_context(psf: Array) -> int:
    """Return the smallest border, in pixels, that a window needs around its unknowns."""
    return 2 * int(max(psf.shape)) + 24


def _context(blur: Blur, ratio: float) -> int:
    """Return the distance, in pixels, over which an unobserved pixel affects others.

    It can far exceed the PSF's size, as for linear motion at low noise.
    """
    energy, reaches = ifft(_cost_spectrum(blur, ratio), blur.grid) ** 2, []
    for axis in (0, 1):
        profile = energy.sum(axis=axis, dtype=float)
        beyond = 2 * np.cumsum(profile[len(profile) // 2 :: -1])
        reaches.append(int(np.count_nonzero(beyond > NEGLIGIBLE_ENERGY * profile.sum())))
    return max(_min_context(blur.psf), *reaches)


def _window_lines(span: range, side: int, context: int) -> tuple[Array, Array]:
    """Return a window's indices along one axis, and a taper that keeps its cut
    edges from ringing."""
    length = fast_grid(len(span) + 2 * context, 1)[0]
    if length >= side:
        return np.arange(side), np.ones(side, np.float32)
    ramp = np.minimum(np.arange(length), np.arange(length)[::-1]) / (context / 2)
    fade = np.sin(np.pi / 2 * ramp.clip(max=1), dtype=np.float32) ** 2
    return (span.start - context + np.arange(length)) % side, fade


class _Window:
    """A box of the grid with its surrounding context, which is solved as a small problem."""

    def __init__(self, mask: Array, psf: Array, box: Box, context: int) -> None:
        (self.rows, down), (self.columns, across) = (
            _window_lines(span, side, context)
            for span, side in zip(box, mask.shape[1:], strict=True)
        )
        self.fades = {1: down[:, None], 2: across}
        own = self._of(mask) & (down[:, None] * across > 0.999)
        self.blur, self.index = Blur(psf, own.shape[1:]), np.flatnonzero(own)
        channels, rows, columns = np.unravel_index(self.index, own.shape)
        places = channels, self.rows[rows], self.columns[columns]
        self.places = np.ravel_multi_index(places, mask.shape)

    def _of(self, image: Array) -> Array:
        if len(self.rows) == image.shape[1]:
            return image.take(self.columns, 2)
        return image.take(self.rows, 1).take(self.columns, 2)

    def improve(self, image: Array, ratio: float, steps: int) -> None:
        part = self._of(image)
        for axis, fade in self.fades.items():
            if fade.min() < 1:
                mean = part.mean(axis=axis, keepdims=True)
                part = mean + (part - mean) * fade
        change = _minimise(part, self.index, self.blur, ratio, steps)
        image.put(self.places, image.take(self.places) + change)


def _cluster_boxes(rows: Array, columns: Array, grid: Grid, context: int) -> list[Box]:
    """Return a box around each cluster of pixels, or the whole grid if the windows would cover as
    much."""
    cells = np.zeros([side // CELL + 1 for side in grid], bool)
    cells[rows // CELL, columns // CELL] = True
    boxes = [
        tuple(range(span.start * CELL, span.stop * CELL) for span in found)
        for found in ndimage.find_objects(ndimage.label(cells, np.ones((3, 3)))[0])
    ]
    area = sum(math.prod(len(span) + 2 * context for span in box) for box in boxes)
    return boxes if area < math.prod(grid) else [tuple(map(range, grid))]


def gradient_penalty(grid: Grid, ratio: float) -> Array:
    """Return λ|∇|² at each frequency, where `ratio` is √λ."""
    return ratio**2 * (gradient_spectrum(grid) + 1e-5)


class Unobserved:
    """The unobserved pixels of a (channels, height, width) grid."""

    def __init__(self, mask: Array, lower_bounds: Array | None = None) -> None:
        """Mark the unobserved pixels.

        `lower_bounds` holds a bound for each of them in flat order, such as the saturation level.
        """
        self.mask, self.index, self.lower_bounds = mask, np.flatnonzero(mask), lower_bounds

    def complete(
        self, observed: Array, blur: Blur, ratio: float, steps: int, expected: Array | None = None
    ) -> None:
        """Update the unobserved pixels in place. `ratio` is √λ, the noise over the typical
        gradient.

        If `expected`, a blurred estimate, is given, the model is applied to the residual from it.
        """
        if expected is None:
            self._improve(observed, blur, ratio, steps)
            values = observed.take(self.index)
        else:
            self._improve_misfit(misfit := observed - expected, blur, ratio, steps)
            values = misfit.take(self.index) + expected.take(self.index)
        observed.put(
            self.index, values if self.lower_bounds is None else values.clip(self.lower_bounds)
        )

    def _improve(self, image: Array, blur: Blur, ratio: float, steps: int) -> None:
        change = _minimise(image, self.index, blur, ratio, steps)
        image.put(self.index, image.take(self.index) + change)

    def _improve_misfit(self, misfit: Array, blur: Blur, ratio: float, steps: int) -> None:
        self._improve(misfit, blur, ratio, steps)


class BandedUnobserved(Unobserved):
    """A faster solver for large grids, which treats the margin as two bands and deep holes as
    windows.

    A hole is deep if its first estimate was far off, as in a clipped highlight.
    """

    def __init__(self, plain: Unobserved, frame: Grid, psf: Array, context: int) -> None:
        super().__init__(plain.mask, plain.lower_bounds)
        (height, width), (rows, columns) = frame, map(range, self.mask.shape[1:])
        margins = (rows[height:], columns), (rows, columns[width:])
        self.context = context
        self.bands = [_Window(self.mask, psf, box, context) for box in margins]
        self.windows: list[_Window] = []
        places = np.unravel_index(self.index, self.mask.shape)
        self.holes = self.shallow = self.index[(places[1] < height) & (places[2] < width)]

    @classmethod
    def if_faster(cls, plain: Unobserved, frame: Grid, blur: Blur, ratio: float) -> Unobserved:
        """Return the banded solver if its bands are a small part of the grid, and otherwise
        `plain`."""
        if frame == blur.grid or min(frame) <= 9 * _min_context(blur.psf):
            return plain
        context = _context(blur, ratio)
        return cls(plain, frame, blur.psf, context) if min(frame) > 5 * context else plain

    def _improve(self, image: Array, blur: Blur, ratio: float, steps: int) -> None:
        self._improve_margin(image, ratio, steps)
        if not self.holes.size:
            return
        settled = HOLE_TOLERANCE * ratio
        change = _minimise(image, self.holes, blur, ratio, -(-steps // 4), settled)
        image.put(self.holes, image.take(self.holes) + change)
        _, rows, columns = np.unravel_index(self.holes[np.abs(change) > settled], image.shape)
        boxes = _cluster_boxes(rows, columns, blur.grid, self.context)
        self.windows = [_Window(self.mask, blur.psf, box, self.context) for box in boxes]
        shallow = self.mask.copy()
        for window in self.windows:
            window.improve(image, ratio, steps)
            shallow.put(window.places, False)
        self.shallow = self.holes[shallow.take(self.holes)]

    def _improve_misfit(self, misfit: Array, blur: Blur, ratio: float, steps: int) -> None:
        misfit.put(self.shallow, 0)  # In shallow holes the estimate is good enough.
        self._improve_margin(misfit, ratio, steps)
        for window in self.windows:
            window.improve(misfit, ratio, steps)

    def _improve_margin(self, image: Array, ratio: float, steps: int) -> None:
        for band in self.bands:
            band.improve(image, ratio, min(-(-steps // 2), MAX_BAND_STEPS))
