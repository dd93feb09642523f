"""The part of a plane that an estimator studies."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from restore_cli.imaging import Array, psf, tiles
from restore_cli.imaging.blur import Blur, fast_grid
from restore_cli.imaging.noise import Gaussian
from restore_cli.imaging.plane import Plane
from restore_cli.imaging.unobserved import Unobserved, extended
from restore_cli.inspection import Assumptions, PixelClass, inspect_as_one

FILLING_BLUR = psf.Gaussian(2)
FILLING_RATIO = 0.1
FILLING_STEPS = 12
"""Foreign areas are filled as softly as under this blur, so that they add no edge of their own."""


class Region(NamedTuple):
    """Grey, on the scale of 255, with defects mended and foreign areas filled."""

    image: Array
    saturated: Array
    foreign: Array


def _filled(image: Array, holes: Array) -> Array:
    (height, width), kernel = image.shape, FILLING_BLUR.render()
    grid = fast_grid(height + len(kernel), width + len(kernel))
    mask = np.pad(holes, ((0, grid[0] - height), (0, grid[1] - width)), constant_values=True)
    whole = extended(image[None], grid)
    Unobserved(mask[None]).complete(whole, Blur(kernel, grid), FILLING_RATIO, FILLING_STEPS)
    return whole[0, :height, :width]


def busiest_region(plane: Plane, side: int, assumptions: Assumptions) -> Region:
    """A square of at most this side, less any foreign rows and columns along its edges."""
    rows, columns = tiles.busiest(plane.pixels, side)
    part = plane.part(slice(None), rows.source, columns.source)
    inspection = inspect_as_one(part, replace(assumptions, noise=(Gaussian(0.0),)))
    image, classes = inspection.classified(tiles.whole(inspection.marks.shape[1:]))
    saturated, foreign = (
        (classes == kind).any(axis=0) for kind in (PixelClass.LOWER_BOUND, PixelClass.FOREIGN)
    )
    grey = image.mean(axis=0)
    return Region(_filled(grey, foreign) if foreign.any() else grey, saturated, foreign)
