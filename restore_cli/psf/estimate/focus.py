"""Evidence of sharpness: how wide a picture's edges are, and where its finest detail lies."""

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.psf.estimate.judge import BRIGHT
from restore_cli.psf.estimate.pyramid import Pyramid
from restore_cli.psf.estimate.region import Region

SCALES = 0.8, 2.0
"""σ of the two Gaussians under which an edge's slope is compared."""
DIRECTIONS = 4
STRONGEST = 0.002
"""The share of the pixels that is measured in each direction."""
LEAST_SLOPE = 3.0
"""Of 255 a pixel, under the wider Gaussian: a step of 15 levels. Noise alone stays below."""
BLOCK = 64
SUBJECT = 3
"""A subject is sought among squares of this many blocks a side."""


def edge_width(region: Region) -> float:
    """σ in pixels of the crispest edges, in the direction in which those are softest.

    In a very soft picture the steepest slopes are the noise's, so a copy of half the size sets a
    lower bound, which is a quarter of the width that it shows.
    """
    return max(_width(region), _width(Pyramid(region).reduced_by(2)) / 2)


def _width(region: Region) -> float:
    """Under a Gaussian of s, a step that is σ wide has a slope in proportion to 1 / √(σ² + s²)."""
    fine, coarse = (np.gradient(ndimage.gaussian_filter(region.image, s)) for s in SCALES)
    steep, broad = np.hypot(*fine), ndimage.maximum_filter(np.hypot(*coarse), 3)
    blown = (region.spoilt > 0) | (region.image > BRIGHT)
    if blown.mean() < 0.5:  # or else it is a page's white
        steep *= ~ndimage.maximum_filter(blown, 7)
    direction = np.rint(np.arctan2(*coarse) / np.pi * DIRECTIONS) % DIRECTIONS
    count, ratios = max(10, int(STRONGEST * steep.size)), []
    for index in range(DIRECTIONS):
        chosen = np.argpartition(steep * (direction == index), -count, axis=None)[-count:]
        ratios.append(float(steep.take(chosen).sum() / (broad.take(chosen).sum() + 1e-9)))
    square = max(min(ratios) ** 2, 1.01)
    return float(max((SCALES[1] ** 2 - square * SCALES[0] ** 2) / (square - 1), 0) ** 0.5)


def has_edges(region: Region) -> bool:
    return bool(ndimage.gaussian_gradient_magnitude(region.image, SCALES[1]).max() > LEAST_SLOPE)


def finest_detail(pixels: Array) -> tuple[slice, slice]:
    """The square of (channels, height, width) in which a sharp subject would most likely be."""
    image = pixels[len(pixels) // 2]
    rows, columns = (max(1, side // BLOCK) for side in image.shape)
    detail = np.zeros((rows, columns))
    for row in range(rows):
        strip = image[row * BLOCK : (row + 1) * BLOCK, : columns * BLOCK].astype(np.float32)
        blocks = strip.reshape(len(strip), columns, -1)
        with np.errstate(all="ignore"):
            bends = [np.abs(np.diff(blocks, 2, axis)).mean(axis=(0, 2)) for axis in (0, 2)]
        detail[row] = np.nan_to_num(np.minimum(*bends), posinf=0)
    middle = np.unravel_index(ndimage.uniform_filter(detail, 2).argmax(), detail.shape)
    side = SUBJECT * BLOCK
    top, left = (
        max(0, min(int(index) * BLOCK - side // 2, whole - side))
        for index, whole in zip(middle, image.shape, strict=True)
    )
    return slice(top, top + side), slice(left, left + side)
