"""The part of a plane that an estimator studies."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array, tiles
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.lights import NEARLY_WHITE, Tones
from restore_cli.imaging.noise import Gaussian
from restore_cli.imaging.operators.blur import Blur, fast_grid
from restore_cli.imaging.unobserved import Unobserved, extended
from restore_cli.inspection import Assumptions, PixelClass, inspect_as_one
from restore_cli.psf import shapes

FILLING_BLUR = shapes.Gaussian(2)
FILLING_RATIO = 0.1
FILLING_STEPS = 12
"""Foreign areas are filled as softly as under this blur, so that they add no edge of their own."""
DEEP = 2**14
"""A 16-bit picture that stays under this may be a sensor's 12 or 14 bits, of unknown white."""
BLOWN_AREA = 5
"""Pixels. A blown streak that is thinner than this is a picture of the PSF, and is kept."""


class Region(NamedTuple):
    """Grey, with defects mended and foreign areas filled."""

    image: Array
    """From 0 to about 255."""
    spoilt: Array
    """The share of each pixel that is foreign or in a blown area, whose edges show no blur."""

    def part(self, rows: slice, columns: slice) -> "Region":
        return Region(self.image[rows, columns], self.spoilt[rows, columns])


def is_photograph(plane: Frame) -> bool:
    """Whether its type says where white is, and it may have been through a tone curve."""
    pixels = plane.pixels
    if plane.astronomical or pixels.dtype not in (np.uint8, np.uint16):
        return False
    return bool(pixels.dtype == np.uint8 or (plane.rgb and pixels[:, ::4, ::4].max() >= DEEP))


def _filled(image: Array, holes: Array) -> Array:
    (height, width), kernel = image.shape, FILLING_BLUR.render()
    grid = fast_grid(height + len(kernel), width + len(kernel))
    mask = np.pad(holes, ((0, grid[0] - height), (0, grid[1] - width)), constant_values=True)
    whole = extended(image[None], grid)
    Unobserved(mask[None]).complete(whole, Blur(kernel, grid), FILLING_RATIO, FILLING_STEPS)
    return whole[0, :height, :width]


def region_of(plane: Frame, rows: slice, columns: slice, assumptions: Assumptions) -> Region:
    """In the file's own tones, less any foreign rows and columns along its edges."""
    part = plane.part(slice(None), rows, columns)
    tones = Tones.LINEAR if is_photograph(plane) or assumptions.linear else None
    assumptions = replace(assumptions, noise=(Gaussian(0.0),), linear=False, tones=tones)
    inspection = inspect_as_one(part, assumptions)
    image, classes = inspection.classified(tiles.whole(inspection.marks.shape[1:]))
    blown, foreign = (
        (classes == kind).any(axis=0) for kind in (PixelClass.LOWER_BOUND, PixelClass.FOREIGN)
    )
    if tones:
        blown |= image.max(axis=0) >= NEARLY_WHITE
    grey = image.mean(axis=0)
    return Region(
        (_filled(grey, foreign) if foreign.any() else grey).clip(0),
        (ndimage.grey_opening(blown, BLOWN_AREA) | foreign).astype(np.float32),
    )


def busiest_region(plane: Frame, side: int, assumptions: Assumptions) -> Region:
    """A square of at most this side."""
    rows, columns = tiles.busiest(plane.pixels, side)
    return region_of(plane, rows.source, columns.source, assumptions)
