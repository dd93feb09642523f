"""A field of PSFs, for a camera that rolled or a lens that is soft in its corners.

Under a shake, each cell of a grid starts from the whole picture's path, and keeps another only
where that clearly explains it better. One cell cannot tell a round blur's width from its scene's
own softness, so all cells together fit one law: the width grows with the squared distance from
the middle of the frame.
"""

import math
from functools import cache
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli import threads
from restore_cli.estimation import free_form, spectral
from restore_cli.estimation.alternation import refined
from restore_cli.estimation.binning import widened
from restore_cli.estimation.judge import Trial
from restore_cli.estimation.pyramid import RATIO, Pyramid
from restore_cli.estimation.region import Region, region_of
from restore_cli.estimation.window import Window
from restore_cli.imaging import Array, psf
from restore_cli.imaging.lights import Tones
from restore_cli.imaging.measured import centre_of_mass, trimmed
from restore_cli.imaging.model import Field
from restore_cli.imaging.plane import Plane
from restore_cli.inspection import Assumptions

Cell = tuple[int, ...]

CELL, MOST_CELLS = 230, 4
"""The least side of a cell in pixels, and the most cells along a side."""
STUDIED = 360
"""The side of the square that is studied around a cell's centre."""
ROOM = 8
"""Pixels by which a cell's kernel may outgrow the picture's, at each level."""
OWN_GAIN = 8.0
"""Nats by which a cell's own kernel must win. Fitting the cell's noise gains less."""
VARYING_GAIN = 12.0
"""The mean gain over the cells at which the blur is taken to vary, unasked."""
RECIPE = free_form.FINISH._replace(rounds=4, cut=0.025)
WIDENINGS = np.geomspace(0.25, 4, 13)
"""The factors on a round blur's width that are tried."""
MOST_SAY = 25.0
"""Nats. No cell counts for more, as one may be empty or out of focus."""
CORNER_GAIN = 3.0
"""Nats that every corner must gain, unasked: a lens is soft in all four."""
LENS_CELLS = 7
"""Along each side of a lens's field."""


class Cells(NamedTuple):
    """An even grid over a plane."""

    plane: Plane
    assumptions: Assumptions
    tones: Tones

    @property
    def shape(self) -> tuple[int, ...]:
        sides = self.plane.pixels.shape[1:]
        return tuple(min(max(side // CELL, 1), MOST_CELLS) for side in sides)

    @property
    def all(self) -> list[Cell]:
        """Row by row."""
        return list(np.ndindex(self.shape))

    @property
    def corners(self) -> list[Cell]:
        return sorted(set(product(*((0, count - 1) for count in self.shape))))

    def around(self, cell: Cell) -> Region:
        def span(index: int, count: int, side: int) -> slice:
            start = max(0, min(int((index + 0.5) * side / count - STUDIED / 2), side - STUDIED))
            return slice(start, start + STUDIED)

        rows, columns = map(span, cell, self.shape, self.plane.pixels.shape[1:])
        return region_of(self.plane, rows, columns, self.assumptions)

    def radii(self, shape: tuple[int, ...]) -> Array:
        """The squared distance of each cell of a grid from the middle: 1 in the frame's corners."""
        sides = self.plane.pixels.shape[1:]
        down, across = (
            ((np.arange(n) + 0.5) / n - 0.5) * s for n, s in zip(shape, sides, strict=True)
        )
        return np.asarray(4 * (down[:, None] ** 2 + across**2) / np.square(sides).sum())


def _has_room(region: Region, reach: int) -> bool:
    return min(region.image.shape) >= max(CELL // 2, 3 * reach) and bool(region.spoilt.mean() < 0.5)


def _reshaped(region: Region, kernel: Array, tones: Tones) -> Array:
    """The path as it ran here, by way of half the scale, where it lies near to the whole's."""
    pyramid, kernel = Pyramid(region), ndimage.gaussian_filter(np.pad(kernel, 2), 0.6)
    for level, factor in ((2, 1 / RATIO**2), (1, RATIO), (0, RATIO)):
        kernel = free_form.cropped(kernel)
        shape = tuple(int(side * factor + ROOM) | 1 for side in kernel.shape)
        window = Window(pyramid.level(level), shape, tones.gamma)
        kernel = refined(window, free_form.resized(kernel, factor, shape), RECIPE)
    return free_form.centred(kernel)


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
    """None where the one kernel will do. Unless it is `asked` for, a field must gain much."""

    @cache
    def own(cell: Cell) -> tuple[float, Array]:
        if not _has_room(region := cells.around(cell), reach := max(kernel.shape)):
            return 0.0, kernel
        trial, reshaped = Trial(region, reach, cells.tones), _reshaped(region, kernel, cells.tones)
        gain = trial(kernel).cost - trial(reshaped).cost
        return (gain, reshaped) if gain > OWN_GAIN else (0.0, kernel)

    if math.prod(cells.shape) < (2 if asked else 4):
        return None
    for tried in (cells.corners, cells.all):  # a roll shows most in the corners
        gains, kernels = zip(*threads.each(own, tried), strict=True)
        if np.mean(gains) <= VARYING_GAIN * (not asked):
            return None
    return _field(list(kernels), cells.shape)


def of_a_lens(cells: Cells, shape: psf.Gaussian | psf.Disk, *, asked: bool) -> Field | None:
    """None where `shape` will do for the whole frame."""
    own = spectral.OWN_SOFTNESS if isinstance(shape, psf.Gaussian) else 1e-3
    kernels = [
        ndimage.gaussian_filter(np.pad(widened(shape, n).render(), 2), own) for n in WIDENINGS
    ]

    def surprises(cell: Cell) -> Array:
        if not _has_room(region := cells.around(cell), 0):
            return np.zeros(len(kernels))
        found = np.array(list(map(Trial(region, 0, cells.tones).spectrum.surprise, kernels)))
        return np.asarray(np.minimum(found - found.min(), MOST_SAY))

    def costs(middle: float, corner: float) -> Array:
        factors = middle + (corner - middle) * radii
        return np.array(
            [np.interp(n, WIDENINGS, row) for n, row in zip(factors, table, strict=True)]
        )

    if min(cells.shape) < 2 or max(cells.shape) < 3:
        return None
    table, radii = list(threads.each(surprises, cells.all)), cells.radii(cells.shape).ravel()
    laws = combinations_with_replacement(WIDENINGS.tolist(), 2)
    middle, corner = min(laws, key=lambda law: costs(*law).sum())
    gains = (costs(middle, middle) - costs(middle, corner)).reshape(cells.shape)
    least = gains[np.ix_((0, -1), (0, -1))].min()
    if corner == middle or (least < CORNER_GAIN and not asked):
        return None
    grid = LENS_CELLS, LENS_CELLS
    factors = middle + (corner - middle) * cells.radii(grid).ravel()
    return _field([widened(shape, factor).render() for factor in factors.tolist()], grid)
