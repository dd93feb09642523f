"""Measure sharpness: the width of an image's edges, and the place with the finest detail."""

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.psf.estimate.pyramid import Pyramid
from restore_cli.psf.estimate.region import Region
from restore_cli.psf.estimate.scoring import BRIGHT_LEVEL

SCALES = 0.8, 2.0
"""σ, in pixels, of the two Gaussian filters under which an edge's slope is compared."""
DIRECTIONS = 4
"""The number of edge orientations that are measured separately."""
EDGE_FRACTION = 0.002
"""The fraction of pixels, those with the steepest slopes, that is measured in each orientation."""
MIN_EDGE_SLOPE = 3.0
"""The slope of an edge, in grey levels per pixel under the wider Gaussian. It corresponds to a step
of 15 levels, which noise alone does not reach."""
BLOCK_SIDE = 64
"""The side, in pixels, of the blocks in which fine detail is measured."""
SUBJECT_BLOCKS = 3
"""The side, in blocks, of the square that is taken as the subject."""


def edge_width(region: Region) -> float:
    """Return the Gaussian σ of the sharpest edges in pixels, for the most blurred orientation.

    In a very soft image the steepest slopes belong to the noise. A copy at half scale therefore
    sets a lower bound, which is a quarter of the width that the copy implies.
    """
    return max(
        _width_from_slope_ratio(region),
        _width_from_slope_ratio(Pyramid(region).downsampled_by(2)) / 2,
    )


def _width_from_slope_ratio(region: Region) -> float:
    """Estimate σ from the ratio of the edges' slopes at two scales.

    After Gaussian smoothing by s, the slope of a step of width σ is proportional to 1 / √(σ² + s²).
    """
    fine, coarse = (np.gradient(ndimage.gaussian_filter(region.image, s)) for s in SCALES)
    steep, broad = np.hypot(*fine), ndimage.maximum_filter(np.hypot(*coarse), 3)
    clipped = (region.invalid > 0) | (region.image > BRIGHT_LEVEL)
    if clipped.mean() < 0.5:  # A larger white area is paper, whose edges are valid.
        steep *= ~ndimage.maximum_filter(clipped, 7)
    direction = np.rint(np.arctan2(*coarse) / np.pi * DIRECTIONS) % DIRECTIONS
    count, ratios = max(10, int(EDGE_FRACTION * steep.size)), []
    for index in range(DIRECTIONS):
        chosen = np.argpartition(steep * (direction == index), -count, axis=None)[-count:]
        ratios.append(float(steep.take(chosen).sum() / (broad.take(chosen).sum() + 1e-9)))
    square = max(min(ratios) ** 2, 1.01)
    return float(max((SCALES[1] ** 2 - square * SCALES[0] ** 2) / (square - 1), 0) ** 0.5)


def has_edges(region: Region) -> bool:
    """Tell whether the region has an edge that noise could not produce."""
    return bool(ndimage.gaussian_gradient_magnitude(region.image, SCALES[1]).max() > MIN_EDGE_SLOPE)


def sharpest_square(pixels: Array) -> tuple[slice, slice]:
    """Return the square of a (channels, height, width) image with the most fine detail."""
    image = pixels[len(pixels) // 2]
    rows, columns = (max(1, side // BLOCK_SIDE) for side in image.shape)
    detail = np.zeros((rows, columns))
    for row in range(rows):
        strip = image[row * BLOCK_SIDE : (row + 1) * BLOCK_SIDE, : columns * BLOCK_SIDE].astype(
            np.float32
        )
        blocks = strip.reshape(len(strip), columns, -1)
        with np.errstate(all="ignore"):
            curvatures = [np.abs(np.diff(blocks, 2, axis)).mean(axis=(0, 2)) for axis in (0, 2)]
        detail[row] = np.nan_to_num(np.minimum(*curvatures), posinf=0)
    middle = np.unravel_index(ndimage.uniform_filter(detail, 2).argmax(), detail.shape)
    side = SUBJECT_BLOCKS * BLOCK_SIDE
    top, left = (
        max(0, min(int(index) * BLOCK_SIDE - side // 2, whole - side))
        for index, whole in zip(middle, image.shape, strict=True)
    )
    return slice(top, top + side), slice(left, left + side)
