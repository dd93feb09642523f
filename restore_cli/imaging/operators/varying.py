"""Spatially varying blur: H = Σₖ WₖHₖ, where Wₖ is the bilinear weight of kernel k.

Each kernel is applied only to the patch in which its weight is nonzero (Nagy and O'Leary,
"Restoring images degraded by spatially variant blur", SIAM J. Sci. Comput. 19(4), 1998). The
constants are empirical.
"""

from collections.abc import Callable
from itertools import pairwise, product
from typing import Literal, NamedTuple

import numpy as np

from restore_cli import threads
from restore_cli.imaging import Array
from restore_cli.imaging.model import Field, shares
from restore_cli.imaging.operators.blur import Blur, Grid, fast_grid, gradient_spectrum

TAPER = 12
"""The width, in pixels, over which a patch fades to its mean, so that inverse filters see no cut
edge."""
REFINEMENTS = (3, 5, 7)
"""The factors by which a cell may be subdivided. Odd factors keep its centre, and so
the same blur."""
MIN_CELL_SIDE = 16
"""The smallest side of a cell, in pixels. It is also at least half the kernel's side, or a patch
would be mostly halo."""
WIENER_PENALTY = 1e-3
"""The regularisation of the Wiener filters that `_mismatch` compares, for a typical noise level."""
SPECTRUM_KNEE = 0.05
"""|∇|² for a period of about 30 px. The assumed scene spectrum is flat at lower frequencies."""
MAX_MISMATCH = 0.2
"""The largest `_mismatch` of adjacent kernels. Above it, iterations may diverge between their
centres."""

Positions = tuple[Array, Array]
"""The position of each row and each column of a frame within the whole image, from 0 to 1."""


def relative_positions(lines: range, side: int) -> Array:
    """Return the centres of these rows or columns, from 0 to 1, in an image that has `side` of
    them."""
    return np.asarray((np.array(lines) + 0.5) / side)


class _Strip(NamedTuple):
    """The extent of one cell's patch along one axis."""

    cell: int
    lines: Array
    """The indices of the grid that the patch reads. They wrap around."""
    fade: Array
    inner: slice
    """The part of the patch in which the cell has weight."""
    weights: Array


def _strips(positions: Array, side: int, cells: int, radius: int) -> list[_Strip]:
    """Return the patch of each cell along one axis, for a kernel of this radius."""
    before = (side - len(positions)) // 2  # Half of the margin wraps to before the frame.
    weights = shares(np.pad(positions, (before, side - len(positions) - before), "edge"), cells)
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
    """Split `lines` into consecutive runs. Return each run's slice of `lines` and its slice of the
    grid."""
    cuts = [0, *(np.flatnonzero(np.diff(lines) != 1) + 1), len(lines)]
    return [
        (slice(start, stop), slice(lines[start], lines[start] + stop - start))
        for start, stop in pairwise(cuts)
    ]


def _gather(image: Array, rows: Array, columns: Array) -> Array:
    """Copy these rows and columns out of a (channels, height, width) image."""
    part = np.empty((len(image), len(rows), len(columns)), image.dtype)
    for (down, source_rows), (across, source_columns) in product(_runs(rows), _runs(columns)):
        part[:, down, across] = image[:, source_rows, source_columns]
    return part


def _scatter(part: Array, rows: Array, columns: Array, image: Array) -> None:
    """Add `part` to these rows and columns of `image`. This is the adjoint of `_gather`."""
    for (down, target_rows), (across, target_columns) in product(_runs(rows), _runs(columns)):
        image[:, target_rows, target_columns] += part[:, down, across]


class VaryingBlur(Blur):
    """A spatially varying blur on a grid that has the frame at its top left.

    `psf`, `transfer` and `power` describe the mean kernel.
    """

    def __init__(self, field: Field, positions: Positions, grid: Grid) -> None:
        cells = field.kernels.shape[:2]
        down, across = (shares(p, n).mean(axis=1) for p, n in zip(positions, cells, strict=True))
        super().__init__(np.einsum("r,c,rchw->hw", down, across, field.kernels), grid)
        radii = (side // 2 for side in field.kernel_shape)
        strips = (_strips(*axis) for axis in zip(positions, grid, cells, radii, strict=True))
        self.patches = [
            (r, c, Blur(field.kernels[r.cell, c.cell], (len(r.lines), len(c.lines))))
            for r, c in product(*strips)
        ]

    def locally(self, work: Callable[[Blur, Array], Array], image: Array) -> Array:
        def weighted(patch: tuple[_Strip, _Strip, Blur]) -> Array:
            rows, columns, blur = patch
            part = _gather(image, rows.lines, columns.lines)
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
            own = _gather(image, rows.lines[rows.inner], columns.lines[columns.inner])
            part[:, rows.inner, columns.inner] = own * np.outer(rows.weights, columns.weights)
            _scatter(blur.adjoint(part), rows.lines, columns.lines, total)
        return total


def _mismatch(kernels: Array) -> float:
    """Return the worst error of blending two adjacent kernels' inverses in place of inverting their
    blend.

    The error is a root mean square over a photograph's spectrum. Kernels are paired along the first
    axis.
    """
    grid, worst = fast_grid(*(2 * side for side in kernels.shape[2:])), 0.0
    detail = 1 / (gradient_spectrum(grid) + SPECTRUM_KNEE)
    for first, second in (pair for line in kernels.swapaxes(0, 1) for pair in pairwise(line)):
        blurs = [Blur(kernel, grid) for kernel in (first, second, (first + second) / 2)]
        one, other, own = (blur.transfer.conj() / (blur.power + WIENER_PENALTY) for blur in blurs)
        error = np.abs(((one + other) / 2 - own) * blurs[-1].transfer) ** 2
        worst = max(worst, float(np.sqrt(np.sum(detail * error) / detail.sum())))
    return worst


def subdivide_field(field: Field, frame: tuple[int, ...]) -> Field:
    """Return the same blur on a finer grid of cells, if adjacent kernels differ too much.

    `locally` blends the kernels' inverses, which equals the inverse of their blend only if they are
    similar.
    """
    kernels, least = field.kernels, max(MIN_CELL_SIDE, max(field.kernel_shape) // 2)
    for side in frame:  # The axes are swapped after each pass.
        given, cells = kernels, len(kernels)
        for factor in REFINEMENTS:
            if cells * factor * least > side or _mismatch(kernels) <= MAX_MISMATCH:
                break
            weights = shares(relative_positions(range(cells * factor), cells * factor), cells)
            kernels = np.einsum("ab,a...->b...", weights, given)
        kernels = kernels.swapaxes(0, 1)
    return field._replace(kernels=kernels)


def blur_operator(field: Field, positions: Positions, grid: Grid) -> Blur:
    """Return the blur operator for any field. Both `degrade` and `restore` use it."""
    return VaryingBlur(field, positions, grid) if field.varies else Blur(field.mean, grid)


def apply_blur(scene: Array, field: Field, boundary: Literal["reflect", "periodic"]) -> Array:
    """Blur a (channels, height, width) scene, extending it beyond the frame as `boundary` says."""
    if field.kernel_shape == (1, 1):
        return scene.copy()
    height, width = scene.shape[1:]
    top, left = (0, 0) if boundary == "periodic" else (side // 2 for side in field.kernel_shape)
    grid = (
        (height, width) if boundary == "periodic" else fast_grid(height + 2 * top, width + 2 * left)
    )
    padding = (0, 0), (top, grid[0] - height - top), (left, grid[1] - width - left)
    rows, columns = range(-top, grid[0] - top), range(-left, grid[1] - left)
    blur = blur_operator(
        field, (relative_positions(rows, height), relative_positions(columns, width)), grid
    )
    return blur(np.pad(scene, padding, "symmetric"))[:, top : top + height, left : left + width]
