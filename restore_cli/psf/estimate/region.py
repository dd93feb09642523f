"""Prepare the part of a plane from which the PSF is estimated."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array, tiles
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.lights import NEARLY_WHITE, ToneCurve
from restore_cli.imaging.noise import Gaussian
from restore_cli.imaging.operators.blur import Blur, fast_grid
from restore_cli.imaging.unobserved import Unobserved, extend_periodically
from restore_cli.inspection import Assumptions, PixelClass
from restore_cli.inspection.plane import inspect_as_one
from restore_cli.psf import shapes

FILLING_BLUR = shapes.Gaussian(2)
"""Masked areas are inpainted as if under this blur, so that they add no edges of their own."""
FILLING_RATIO = 0.1
"""The ratio of noise to typical gradient that the inpainting assumes."""
FILLING_STEPS = 12
"""The number of conjugate-gradient steps of the inpainting."""
MIN_CLIPPED_WIDTH = 5
"""A clipped streak that is thinner than this many pixels is an image of the PSF,
and stays valid."""


class Region(NamedTuple):
    """A greyscale part of a plane, with defects repaired and masked areas inpainted."""

    image: Array
    """The pixels, from 0 to about 255."""
    invalid: Array
    """The fraction of each pixel that is masked or clipped. The edges of such areas
    show no blur."""

    def part(self, rows: slice, columns: slice) -> "Region":
        return Region(self.image[rows, columns], self.invalid[rows, columns])


def _inpaint(image: Array, holes: Array) -> Array:
    """Fill the holes smoothly from their surroundings."""
    (height, width), kernel = image.shape, FILLING_BLUR.render()
    grid = fast_grid(height + len(kernel), width + len(kernel))
    mask = np.pad(holes, ((0, grid[0] - height), (0, grid[1] - width)), constant_values=True)
    whole = extend_periodically(image[None], grid)
    Unobserved(mask[None]).complete(whole, Blur(kernel, grid), FILLING_RATIO, FILLING_STEPS)
    return whole[0, :height, :width]


def extract_region(plane: Frame, rows: slice, columns: slice, assumptions: Assumptions) -> Region:
    """Extract a region in the file's own encoding, without masked rows and columns along its
    border."""
    part = plane.part(slice(None), rows, columns)
    tone_curve = ToneCurve.LINEAR if plane.photographic or assumptions.linear else None
    assumptions = replace(assumptions, noise=(Gaussian(0.0),), linear=False, tone_curve=tone_curve)
    inspection = inspect_as_one(part, assumptions)
    image, classes = inspection.classify(
        inspection.part_of(part), tiles.whole(inspection.shape[1:])
    )
    clipped, foreign = (
        (classes == kind).any(axis=0) for kind in (PixelClass.LOWER_BOUND, PixelClass.FOREIGN)
    )
    if tone_curve:
        clipped |= image.max(axis=0) >= NEARLY_WHITE
    grey = image.mean(axis=0)
    return Region(
        (_inpaint(grey, foreign) if foreign.any() else grey).clip(0),
        (ndimage.grey_opening(clipped, MIN_CLIPPED_WIDTH) | foreign).astype(np.float32),
    )


def busiest_region(plane: Frame, side: int, assumptions: Assumptions) -> Region:
    """Extract the square of at most `side` pixels that has the most detail."""
    rows, columns = tiles.busiest(plane.pixels, side)
    return extract_region(plane, rows.source, columns.source, assumptions)
