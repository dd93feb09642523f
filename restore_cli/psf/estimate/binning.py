"""Bin a large photograph so that a long shake fits the search, and scale the PSF back up."""

import math
from dataclasses import replace

import numpy as np

from restore_cli.imaging.frame import Frame
from restore_cli.imaging.model import Field
from restore_cli.imaging.resampling import bin_image, resample_kernel
from restore_cli.psf import shapes

MIN_BINNED_SIDE = 1600
"""The smallest size of a binned photograph in pixels, as the geometric mean of its sides."""

ParametricShape = shapes.Gaussian | shapes.Disk | shapes.Motion
"""The parametric PSFs that blind estimation fits."""


def binning_factor(plane: Frame) -> int:
    """Return the factor to bin by, which is 2 from 10 megapixels and 3 from 23 megapixels."""
    if not plane.photographic or plane.nodata:
        return 1
    return max(1, math.isqrt(plane.pixels[0].size) // MIN_BINNED_SIDE)


def bin_frame(plane: Frame, factor: int) -> Frame:
    """Average blocks of `factor` by `factor` pixels. A block is masked if any of its pixels is."""
    pixels = [np.rint(bin_image(each, factor)).astype(each.dtype) for each in plane.pixels]
    masks = tuple(np.stack([bin_image(each, factor) > 0 for each in mask]) for mask in plane.masks)
    return replace(plane, pixels=np.stack(pixels), masks=masks, variance=None)


def upsample_field(field: Field, factor: int) -> Field:
    """Resample kernels that were estimated on a binned image to the original pixels."""
    if factor == 1:
        return field
    rows = [[resample_kernel(kernel, (1 / factor,) * 2) for kernel in row] for row in field.kernels]
    kernels = np.array(rows).clip(0)
    return Field(kernels / kernels.sum(axis=(2, 3), keepdims=True))


def scale_shape(shape: ParametricShape, factor: float) -> ParametricShape:
    """Return the same parametric PSF with its lengths multiplied by `factor`."""
    if isinstance(shape, shapes.Disk):
        return shapes.Disk(round(shape.radius * factor, 2))
    if isinstance(shape, shapes.Motion):
        return shapes.Motion(round(shape.length * factor, 1), shape.angle)
    return shapes.Gaussian(round(shape.sigma * factor, 2))
