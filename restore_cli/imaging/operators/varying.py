"""Blur that varies across the frame: H = Σₖ WₖHₖ, where Wₖ is the bilinear weight of kernel k.

Each kernel is applied only to the patch where its weight is not zero (Nagy and O'Leary, 1998).
"""

from collections.abc import Callable
from itertools import pairwise, product
from typing import Literal, NamedTuple

import numpy as np

from restore_cli import threads
from restore_cli.imaging import Array
from restore_cli.imaging.model import Field, shares
from restore_cli.imaging.operators.blur import Blur, Grid, fast_grid, roughness

TAPER = 12
"""Pixels over which a patch fades to its mean, so that inverse filters meet no cut edge."""
REFINEMENTS = (3, 5, 7)
"""Cells into which one is cut, along an axis. Odd ones keep its centre, and so the same blur."""
LEAST_CELL = 16
"""Pixels on a side, and at least half of the kernel's: smaller patches would be all halo."""
PENALTY = 1e-3
"""A Wiener filter's, at a usual level of noise."""
COARSEST = 0.05
"""|∇|² of a wave of about 30 px. Below it, the power of detail counts as level."""
MOST_MISMATCH = 0.2
"""Between neighbouring kernels. Beyond it, iterations may diverge between their centres."""

Places = tuple[Array, Array]
"""Where each row and each column of a frame lies in the whole image, from 0 to 1."""


def centres(lines: range, side: int) -> Array:
    """The places of these rows or columns, in an image that has `side` of them."""
    return np.asarray((np.array(lines) + 0.5) / side)


class _Strip(NamedTuple):
    """One cell's patch, along one axis."""

    cell: int
    lines: Array
    """The grid's lines that the patch reads. They wrap around."""
    fade: Array
    inner: slice
    """The part of the patch in which the cell has weight."""
    weights: Array


def _strips(places: Array, side: int, cells: int, radius: int) -> list[_Strip]:
    before = (side - len(places)) // 2  # half of the margin lies before the frame, wrapped
    weights = shares(np.pad(places, (before, side - len(places) - before), "edge"), cells)
    strips = []
    for cell in np.flatnonzero(weights.any(axis=1)).tolist():
        own = np.flatnonzero(weights[cell])
        halo = radius + TAPER
        offsets = np.arange(fast_grid(len(own) + 2 * halo, 1)[0])
        ramp = (np.minimum(offsets, offsets[::-1]) + 1) / TAPER
        fade = np.sin(np.pi / 2 * ramp.clip(max=1), dtype=np.float32) ** 2
        lines = (own[0] - before - halo + offsets) % side
        strips.append(_Strip(cell, lines, fade, slice(halo, halo + len(own)), weights[cell, own]))
    return strips


def _runs(lines: Array) -> list[tuple[slice, slice]]:
    """Each unbroken run of `lines`: where it is among them, and which lines it holds."""
    cuts = [0, *(np.flatnonzero(np.diff(lines) != 1) + 1), len(lines)]
    return [
        (slice(start, stop), slice(lines[start], lines[start] + stop - start))
        for start, stop in pairwise(cuts)
    ]


def _gathered(image: Array, rows: Array, columns: Array) -> Array:
    part = np.empty((len(image), len(rows), len(columns)), image.dtype)
    for (down, source_rows), (across, source_columns) in product(_runs(rows), _runs(columns)):
        part[:, down, across] = image[:, source_rows, source_columns]
    return part


def _scatter(part: Array, rows: Array, columns: Array, image: Array) -> None:
    for (down, target_rows), (across, target_columns) in product(_runs(rows), _runs(columns)):
        image[:, target_rows, target_columns] += part[:, down, across]


class VaryingBlur(Blur):
    """On a grid with the frame at its top left. `psf`, `transfer` and `power` are the mean's."""

    def __init__(self, field: Field, places: Places, grid: Grid) -> None:
        cells = field.kernels.shape[:2]
        down, across = (shares(p, n).mean(axis=1) for p, n in zip(places, cells, strict=True))
        super().__init__(np.einsum("r,c,rchw->hw", down, across, field.kernels), grid)
        radii = (side // 2 for side in field.kernel_shape)
        strips = (_strips(*axis) for axis in zip(places, grid, cells, radii, strict=True))
        self.patches = [
            (r, c, Blur(field.kernels[r.cell, c.cell], (len(r.lines), len(c.lines))))
            for r, c in product(*strips)
        ]

    def locally(self, work: Callable[[Blur, Array], Array], image: Array) -> Array:
        def weighted(patch: tuple[_Strip, _Strip, Blur]) -> Array:
            rows, columns, blur = patch
            part = _gathered(image, rows.lines, columns.lines)
            mean = part.mean(axis=(1, 2), keepdims=True)
            part -= mean
            part *= np.outer(rows.fade, columns.fade)
            part += mean
            inner = work(blur, part)[:, rows.inner, columns.inner]
            return np.asarray(inner * np.outer(rows.weights, columns.weights))

        total = None
        parts = threads.each(weighted, self.patches)
        for (rows, columns, _), part in zip(self.patches, parts, strict=True):
            total = np.zeros((len(part), *self.grid), part.dtype) if total is None else total
            _scatter(part, rows.lines[rows.inner], columns.lines[columns.inner], total)
        assert total is not None
        return total

    def __call__(self, image: Array) -> Array:
        return self.locally(Blur.__call__, image)

    def adjoint(self, image: Array) -> Array:
        total = np.zeros_like(image)
        for rows, columns, blur in self.patches:
            part = np.zeros((len(image), *blur.grid), image.dtype)
            own = _gathered(image, rows.lines[rows.inner], columns.lines[columns.inner])
            part[:, rows.inner, columns.inner] = own * np.outer(rows.weights, columns.weights)
            _scatter(blur.adjoint(part), rows.lines, columns.lines, total)
        return total


def _mismatch(kernels: Array) -> float:
    """How far two neighbours' blended inverses miss the inverse of their blend, at worst.

    It is the root mean square over a photograph's detail, for neighbours along the first axis.
    """
    grid, worst = fast_grid(*(2 * side for side in kernels.shape[2:])), 0.0
    detail = 1 / (roughness(grid) + COARSEST)
    for first, second in (pair for line in kernels.swapaxes(0, 1) for pair in pairwise(line)):
        blurs = [Blur(kernel, grid) for kernel in (first, second, (first + second) / 2)]
        one, other, own = (blur.transfer.conj() / (blur.power + PENALTY) for blur in blurs)
        error = np.abs(((one + other) / 2 - own) * blurs[-1].transfer) ** 2
        worst = max(worst, float(np.sqrt(np.sum(detail * error) / detail.sum())))
    return worst


def refined(field: Field, frame: tuple[int, ...]) -> Field:
    """The same blur on a finer grid, where neighbouring kernels are too unlike.

    `locally` blends their inverses, which is the inverse of their blend only if they are alike.
    """
    kernels, least = field.kernels, max(LEAST_CELL, max(field.kernel_shape) // 2)
    for side in frame:  # each axis in turn is the first
        given, cells = kernels, len(kernels)
        for factor in REFINEMENTS:
            if cells * factor * least > side or _mismatch(kernels) <= MOST_MISMATCH:
                break
            weights = shares(centres(range(cells * factor), cells * factor), cells)
            kernels = np.einsum("ab,a...->b...", weights, given)
        kernels = kernels.swapaxes(0, 1)
    return field._replace(kernels=kernels)


def operator(field: Field, places: Places, grid: Grid) -> Blur:
    """The one operator behind `degrade` and `restore`, for any field."""
    return VaryingBlur(field, places, grid) if field.varies else Blur(field.mean, grid)


def blurred(scene: Array, field: Field, boundary: Literal["reflect", "periodic"]) -> Array:
    """Blur (channels, height, width), continuing the scene as `boundary` says."""
    if field.kernel_shape == (1, 1):
        return scene.copy()
    height, width = scene.shape[1:]
    top, left = (0, 0) if boundary == "periodic" else (side // 2 for side in field.kernel_shape)
    grid = (
        (height, width) if boundary == "periodic" else fast_grid(height + 2 * top, width + 2 * left)
    )
    padding = (0, 0), (top, grid[0] - height - top), (left, grid[1] - width - left)
    rows, columns = range(-top, grid[0] - top), range(-left, grid[1] - left)
    blur = operator(field, (centres(rows, height), centres(columns, width)), grid)
    return blur(np.pad(scene, padding, "symmetric"))[:, top : top + height, left : left + width]
