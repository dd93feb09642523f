"""A field of PSFs, for a camera that rolled or a lens that is soft in its corners.

One cell of the frame says too little, so all cells together fit one law with few parameters. Under
a roll, the path is stretched across the radius, by more the further out it lies. In a lens, a round
blur's width, which the edges show, grows with the squared distance from the middle.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli import threads
from restore_cli.imaging import Array
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.lights import Tones
from restore_cli.imaging.model import Field
from restore_cli.inspection import Assumptions
from restore_cli.psf import shapes
from restore_cli.psf.estimate import focus, spectral
from restore_cli.psf.estimate.judge import Trial
from restore_cli.psf.estimate.pyramid import Pyramid
from restore_cli.psf.estimate.region import Region, region_of
from restore_cli.psf.measured import centre_of_mass, shrunk, trimmed

CELL, MOST_CELLS = 230, 3
"""The least side of a cell in pixels, and the most cells along a side."""
STUDIED = 360
"""The side of the square that is studied around a cell's centre."""
STRETCHES = (0.2, 0.5)
"""The shares by which a roll is first supposed to stretch a path, in the frame's corners."""
MOST_STRETCH = 0.9
ROLL_GAIN = 4.0
"""Nats that a roll must gain in the mean cell, unasked."""
ROLL_TRIALS = 50
OWN_WIDTH = 0.85
"""σ in pixels of a typical cell's edges, where it is in focus."""
LEAST_BLUR = 0.5
"""σ in pixels. No cell is taken to have less."""
SOFTER, SOFTEST = 1.35, 4.5
"""A lens's corners over its middle: at least, unasked, in all four; and at most, or they are a
background that is out of focus."""
CAUTION = 0.8
"""On the widths that the edges show. Too wide a PSF rings; too narrow a one only restores less."""
LAWFUL = 0.35
"""The share by which the median cell may miss a lens's law, unasked."""
FIELD_CELLS = 5, 5
"""The grid of the field that is given back, and on which a lens's edges are measured."""


class Cells(NamedTuple):
    """An even grid over a plane."""

    plane: Frame
    assumptions: Assumptions
    tones: Tones

    @property
    def shape(self) -> tuple[int, ...]:
        sides = self.plane.pixels.shape[1:]
        return tuple(min(max(side // CELL, 1), MOST_CELLS) for side in sides)

    def regions(self, shape: tuple[int, ...], most: int) -> list[Region]:
        """Row by row, the square of `most` pixels around each centre of a grid."""

        def span(index: int, count: int, side: int) -> slice:
            start = max(0, min(int((index + 0.5) * side / count - most / 2), side - most))
            return slice(start, start + most)

        def around(cell: tuple[int, ...]) -> Region:
            rows, columns = map(span, cell, shape, self.plane.pixels.shape[1:])
            return region_of(self.plane, rows, columns, self.assumptions)

        return list(threads.each(around, np.ndindex(shape)))

    def places(self, shape: tuple[int, ...]) -> Array:
        """(cells, 2): each centre of a grid, from the middle. The frame's corners lie at 1."""
        sides = np.array(self.plane.pixels.shape[1:])
        shares = (np.array(list(np.ndindex(shape))) + 0.5) / shape - 0.5
        return np.asarray(2 * shares * sides / np.hypot(*sides))


def _has_room(region: Region, reach: int) -> bool:
    return min(region.image.shape) >= max(CELL // 2, 3 * reach) and bool(region.spoilt.mean() < 0.5)


def _rolled(kernel: Array, place: Array, law: Array) -> Array:
    """The path at a place, if the camera's angle followed its shift d as `law[:2]` · d.

    `law[2:]` is the place at which `kernel` holds.
    """
    down, across = place - law[2:]
    stretch = np.outer((across, -down), law[:2])
    stretch /= max(1, np.linalg.norm(stretch) / MOST_STRETCH)
    forward, half = np.eye(2) + stretch, np.array(kernel.shape) // 2
    reach = np.ceil(np.abs(forward) @ half).astype(int)
    back = np.linalg.inv(forward)
    moved = ndimage.affine_transform(kernel, back, half - back @ reach, tuple(2 * reach + 1))
    return np.asarray(moved.clip(0) / (moved.clip(0).sum() + 1e-12))


def _field(kernels: list[Array], cells: tuple[int, ...]) -> Field:
    """With each centre of mass exactly at the origin, or the cells would not meet."""
    shape = np.max([kernel.shape for kernel in kernels], axis=0) + 2
    padded = (np.pad(k, np.repeat((shape - k.shape)[:, None] // 2, 2, 1)) for k in kernels)
    moved = np.stack([ndimage.shift(k, -centre_of_mass(k), order=2).clip(0) for k in padded])
    height, width = trimmed(moved.mean(axis=0), 1e-4).shape
    top, left = (shape - (height, width)) // 2
    moved = moved[:, top : top + height, left : left + width]
    return Field((moved / moved.sum(axis=(1, 2), keepdims=True)).reshape(*cells, height, width))


def of_a_shake(cells: Cells, kernel: Array, *, asked: bool) -> Field | None:
    """None where the one kernel will do. Unless it is `asked` for, a roll must gain much.

    It is judged at half the scale, where JPEG and the kernel's own errors matter less.
    """
    from scipy import optimize

    def spectrum(region: Region) -> spectral.Spectrum | None:
        if not _has_room(region, max(kernel.shape)):
            return None
        return Trial(Pyramid(region).reduced_by(2), 0, cells.tones).spectrum

    def cost(law: Array) -> float:
        found = [each.surprise(shrunk(_rolled(kernel, place, law), 2)) for place, each in seen]
        return float(np.mean(found))

    if min(cells.shape) < 2:
        return None
    regions = cells.regions(cells.shape, STUDIED)
    spectra = zip(cells.places(cells.shape), threads.each(spectrum, regions), strict=True)
    if len(seen := [(place, each) for place, each in spectra if each]) < 4:
        return None
    kernel = np.pad(kernel, 2)
    angles = np.linspace(0, 2 * np.pi, 6, endpoint=False)
    laws = [n * np.array([np.cos(a), np.sin(a), 0, 0]) for n, a in product(STRETCHES, angles)]
    still, costs = cost(np.zeros(4)), list(threads.each(cost, laws))
    least, start = 0 if asked else ROLL_GAIN, laws[np.argmin(costs)]
    if still - min(costs) < least / 3 and not asked:
        return None
    simplex = np.vstack([start, start + np.diag([0.15, 0.15, 0.3, 0.3])])
    options = {"initial_simplex": simplex, "maxfev": ROLL_TRIALS}
    best = optimize.minimize(cost, start, method="Nelder-Mead", options=options)
    if still - best.fun <= least:
        return None
    kernels = [_rolled(kernel, place, best.x) for place in cells.places(FIELD_CELLS)]
    return _field(kernels, FIELD_CELLS)


def _round_blur(region: Region) -> float:
    """σ in pixels, by the edges. NaN where there are none."""
    if min(region.image.shape) < focus.BLOCK or not focus.has_edges(region):
        return np.nan
    return float(max(focus.edge_width(region) ** 2 - OWN_WIDTH**2, LEAST_BLUR**2) ** 0.5)


def of_a_lens(cells: Cells, *, asked: bool) -> Field | None:
    """None where one kernel will do. Of Gaussians, as a disk of a slightly wrong width rings."""
    if min(cells.shape) < 2:
        return None
    side = min(STUDIED, min(cells.plane.pixels.shape[1:]) // FIELD_CELLS[0])
    blurs = np.array(list(threads.each(_round_blur, cells.regions(FIELD_CELLS, side))))
    places, known = cells.places(FIELD_CELLS), np.isfinite(blurs)
    radii = np.square(places).sum(axis=1)
    if known.mean() < 0.5:
        return None
    apart = np.subtract.outer(radii[known], radii[known])  # Theil and Sen's line
    slope = np.median(
        np.subtract.outer(blurs[known], blurs[known])[apart > 0.1] / apart[apart > 0.1]
    )
    middle = max(LEAST_BLUR, float(np.median((blurs - slope * radii)[known])))
    law = middle + slope * radii
    outer = known & (radii > 0.5 * radii.max())
    corners = [
        blurs[outer & (places * signs > 0).all(axis=1)] for signs in product((-1, 1), repeat=2)
    ]
    soft = all(each.size and np.median(each) > SOFTER * middle for each in corners)
    lawful = np.median(np.abs(blurs / law - 1)[known]) < LAWFUL
    if not middle < law.max() < SOFTEST * middle or not (asked or (soft and lawful)):
        return None
    return _field([shapes.Gaussian(CAUTION * each).render() for each in law.tolist()], FIELD_CELLS)
