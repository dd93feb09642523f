"""Estimate a spatially varying PSF, for camera roll or for a lens with soft corners.

A single cell of the frame has too little information, so all cells jointly fit one model with few
parameters. Under camera roll, the shake path is stretched tangentially in proportion to the radius.
For a lens, the width of an isotropic blur grows with the squared distance from the centre.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli import threads
from restore_cli.imaging import Array
from restore_cli.imaging.lights import ToneCurve
from restore_cli.imaging.model import Field
from restore_cli.imaging.resampling import shrink_kernel
from restore_cli.psf import shapes
from restore_cli.psf.estimate import focus, spectral
from restore_cli.psf.estimate.pyramid import Pyramid
from restore_cli.psf.estimate.region import Region
from restore_cli.psf.estimate.scoring import CurveScorer
from restore_cli.psf.measured import centre_of_mass, trim_kernel

MIN_CELL_SIDE, MAX_CELLS = 230, 3
"""The smallest side of a cell in pixels, and the largest number of cells along an axis."""
SAMPLE_SIDE = 360
"""The side, in pixels, of the square that is analysed around a cell's centre."""
STRETCHES = (0.2, 0.5)
"""The starting values for the relative stretch of the path in the frame's corners."""
MAX_STRETCH = 0.9
"""The largest relative stretch. Below 1, the transform of the path stays invertible."""
MIN_ROLL_EVIDENCE = 4.0
"""The mean evidence per cell, in nats, that a roll needs unless a field was requested."""
MAX_ROLL_EVALUATIONS = 50
"""The limit on cost evaluations in the Nelder-Mead fit of the roll."""
IN_FOCUS_EDGE_WIDTH = 0.85
"""The Gaussian σ, in pixels, of a typical cell's edges when it is in focus."""
MIN_BLUR = 0.5
"""The smallest Gaussian σ, in pixels, that is assigned to a cell."""
MIN_CORNER_RATIO, MAX_CORNER_RATIO = 1.35, 4.5
"""Limits on the blur in the corners, relative to the centre. Unless a field was requested, all four
corners must exceed the first. Above the second, they show a defocused background and not the lens.
"""
WIDTH_SHRINKAGE = 0.8
"""The measured widths are multiplied by this. Too wide a PSF rings, and too narrow a one only
restores less."""
MAX_MODEL_ERROR = 0.35
"""The largest median relative error of the lens model, unless a field was requested."""
FIELD_CELLS = 5, 5
"""The rows and columns of the returned field, and of the grid on which a lens's
blur is measured."""


class CellGrid(NamedTuple):
    """A regular grid of cells over a plane."""

    extent: tuple[int, ...]
    """The plane's height and width."""
    part: Callable[[slice, slice], Region]
    """It returns the plane's region in the given rows and columns."""
    tone_curve: ToneCurve

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(min(max(side // MIN_CELL_SIDE, 1), MAX_CELLS) for side in self.extent)

    def regions(self, shape: tuple[int, ...], max_side: int) -> list[Region]:
        """Return a square of up to `max_side` pixels around each cell's centre,
        in row-major order."""

        def span(index: int, count: int, side: int) -> slice:
            start = max(0, min(int((index + 0.5) * side / count - max_side / 2), side - max_side))
            return slice(start, start + max_side)

        def around(cell: tuple[int, ...]) -> Region:
            return self.part(*map(span, cell, shape, self.extent))

        return list(threads.each(around, np.ndindex(shape)))

    def positions(self, shape: tuple[int, ...]) -> Array:
        """Return the cells' centres as (cells, 2) offsets from the frame's centre, in
        half-diagonals."""
        sides = np.array(self.extent)
        shares = (np.array(list(np.ndindex(shape))) + 0.5) / shape - 0.5
        return np.asarray(2 * shares * sides / np.hypot(*sides))


def _is_usable(region: Region, reach: int) -> bool:
    """Tell whether the region is large enough for a kernel of `reach` pixels, and mostly valid."""
    return min(region.image.shape) >= max(MIN_CELL_SIDE // 2, 3 * reach) and bool(
        region.invalid.mean() < 0.5
    )


def _kernel_under_roll(kernel: Array, position: Array, model: Array) -> Array:
    """Return the shake path at `position`, if the roll angle was `model[:2]` · d for a shift d.

    `model[2:]` is the position at which `kernel` itself applies.
    """
    down, across = position - model[2:]
    stretch = np.outer((across, -down), model[:2])
    stretch /= max(1, np.linalg.norm(stretch) / MAX_STRETCH)
    forward, half = np.eye(2) + stretch, np.array(kernel.shape) // 2
    reach = np.ceil(np.abs(forward) @ half).astype(int)
    back = np.linalg.inv(forward)
    moved = ndimage.affine_transform(kernel, back, half - back @ reach, tuple(2 * reach + 1))
    return np.asarray(moved.clip(0) / (moved.clip(0).sum() + 1e-12))


def _assemble_field(kernels: list[Array], cells: tuple[int, ...]) -> Field:
    """Build a field with every centre of mass exactly at the origin, so that the cells stay
    registered."""
    shape = np.max([kernel.shape for kernel in kernels], axis=0) + 2
    padded = (np.pad(k, np.repeat((shape - k.shape)[:, None] // 2, 2, 1)) for k in kernels)
    moved = np.stack([ndimage.shift(k, -centre_of_mass(k), order=2).clip(0) for k in padded])
    height, width = trim_kernel(moved.mean(axis=0), 1e-4).shape
    top, left = (shape - (height, width)) // 2
    moved = moved[:, top : top + height, left : left + width]
    return Field((moved / moved.sum(axis=(1, 2), keepdims=True)).reshape(*cells, height, width))


def estimate_roll_field(cells: CellGrid, kernel: Array, *, requested: bool) -> Field | None:
    """Return a field for camera roll, or None if one kernel is enough.

    Unless the field was `requested`, it needs strong evidence. It is scored at half scale, where
    JPEG artefacts and the kernel's own errors matter less.
    """
    from scipy import optimize

    def spectrum(region: Region) -> spectral.Spectrum | None:
        if not _is_usable(region, max(kernel.shape)):
            return None
        return CurveScorer(Pyramid(region).downsampled_by(2), 0, cells.tone_curve).spectrum

    def cost(model: Array) -> float:
        found = [
            each.nll(shrink_kernel(_kernel_under_roll(kernel, position, model), 2))
            for position, each in usable
        ]
        return float(np.mean(found))

    if min(cells.shape) < 2:
        return None
    regions = cells.regions(cells.shape, SAMPLE_SIDE)
    spectra = zip(cells.positions(cells.shape), threads.each(spectrum, regions), strict=True)
    if len(usable := [(position, each) for position, each in spectra if each]) < 4:
        return None
    kernel = np.pad(kernel, 2)
    angles = np.linspace(0, 2 * np.pi, 6, endpoint=False)
    models = [n * np.array([np.cos(a), np.sin(a), 0, 0]) for n, a in product(STRETCHES, angles)]
    cost_without_roll, costs = cost(np.zeros(4)), list(threads.each(cost, models))
    least, start = 0 if requested else MIN_ROLL_EVIDENCE, models[np.argmin(costs)]
    if cost_without_roll - min(costs) < least / 3 and not requested:
        return None
    simplex = np.vstack([start, start + np.diag([0.15, 0.15, 0.3, 0.3])])
    options = {"initial_simplex": simplex, "maxfev": MAX_ROLL_EVALUATIONS}
    best = optimize.minimize(cost, start, method="Nelder-Mead", options=options)
    if cost_without_roll - best.fun <= least:
        return None
    kernels = [
        _kernel_under_roll(kernel, position, best.x) for position in cells.positions(FIELD_CELLS)
    ]
    return _assemble_field(kernels, FIELD_CELLS)


def _isotropic_blur(region: Region) -> float:
    """Return the blur's Gaussian σ in pixels from the region's edges, or NaN if it has none."""
    if min(region.image.shape) < focus.BLOCK_SIDE or not focus.has_edges(region):
        return np.nan
    return float(max(focus.edge_width(region) ** 2 - IN_FOCUS_EDGE_WIDTH**2, MIN_BLUR**2) ** 0.5)


def estimate_lens_field(cells: CellGrid, *, requested: bool) -> Field | None:
    """Return a field for a lens with soft corners, or None if one kernel is enough.

    Its kernels are Gaussians, because a disk of a slightly wrong radius rings.
    """
    if min(cells.shape) < 2:
        return None
    side = min(SAMPLE_SIDE, min(cells.extent) // FIELD_CELLS[0])
    blurs = np.array(list(threads.each(_isotropic_blur, cells.regions(FIELD_CELLS, side))))
    positions, known = cells.positions(FIELD_CELLS), np.isfinite(blurs)
    radii = np.square(positions).sum(axis=1)
    if known.mean() < 0.5:
        return None
    apart = np.subtract.outer(radii[known], radii[known])  # The Theil-Sen estimator.
    slope = np.median(
        np.subtract.outer(blurs[known], blurs[known])[apart > 0.1] / apart[apart > 0.1]
    )
    middle = max(MIN_BLUR, float(np.median((blurs - slope * radii)[known])))
    model = middle + slope * radii
    outer = known & (radii > 0.5 * radii.max())
    corners = [
        blurs[outer & (positions * signs > 0).all(axis=1)] for signs in product((-1, 1), repeat=2)
    ]
    soft = all(each.size and np.median(each) > MIN_CORNER_RATIO * middle for each in corners)
    fits_model = np.median(np.abs(blurs / model - 1)[known]) < MAX_MODEL_ERROR
    if not middle < model.max() < MAX_CORNER_RATIO * middle or not (
        requested or (soft and fits_model)
    ):
        return None
    return _assemble_field(
        [shapes.Gaussian(WIDTH_SHRINKAGE * each).render() for each in model.tolist()], FIELD_CELLS
    )
