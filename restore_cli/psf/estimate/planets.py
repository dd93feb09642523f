"""Detect a planet or the Moon: one bright disc on a dark sky, whose limb would
mislead the search."""

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array

SIDE = 256
"""A large image is subsampled to between one and two times this many pixels a side."""
LIMB_LEVEL = 0.25
"""The disc's outline is taken at this fraction of its peak above the sky."""
MIN_AREA = 80
"""The smallest area of a disc, in subsampled pixels. A smaller one may be a star."""
MIN_AREA_FRACTION = 0.9
"""The disc must make up this fraction of all the area above `LIMB_LEVEL`."""
MIN_ELLIPSE_OVERLAP = {False: 0.88, True: 0.55}
"""The intersection over union with an ellipse that the disc needs, by whether the file is
astronomical. The lower value admits a crescent or Saturn."""
MIN_MEDIAN_LEVEL = 0.5
"""The disc's median must exceed this fraction of its peak. Stars and galaxies are more
concentrated."""
MAX_SKY_SCATTER = 0.03
"""The largest scatter of the sky along the border, as a fraction of the disc's peak."""


def _overlap_with_ellipse(disc: Array) -> float:
    """Return a mask's intersection over union with the ellipse that has the same second moments."""
    positions, grid = np.array(np.nonzero(disc)), np.indices(disc.shape).reshape(2, -1)
    offsets = grid - positions.mean(axis=1, keepdims=True)
    inverse = np.linalg.inv(np.cov(positions) + np.eye(2) / 12)
    ellipse = ((offsets * (inverse @ offsets)).sum(axis=0) <= 4).reshape(disc.shape)
    return np.count_nonzero(ellipse & disc) / np.count_nonzero(ellipse | disc)


def is_planet(pixels: Array, *, astronomical: bool) -> bool:
    """Whether a (channels, height, width) image shows a single bright disc on a dark sky."""
    stride = 1 + max(pixels.shape[1:]) // (2 * SIDE)
    image = np.nan_to_num(pixels[:, ::stride, ::stride].astype(float), posinf=0, neginf=0)
    image = ndimage.uniform_filter(image.mean(axis=0), 3)
    border = np.concatenate([image[0], image[-1], image[:, 0], image[:, -1]])
    image -= np.median(border)
    if np.ptp(np.quantile(border, [0.05, 0.95])) >= MAX_SKY_SCATTER * image.max():
        return False
    labels = ndimage.label(image > LIMB_LEVEL * image.max())[0]
    areas = np.bincount(labels.ravel())[1:]
    disc = ndimage.binary_fill_holes(labels == 1 + areas.argmax())
    return bool(
        areas.max() >= max(MIN_AREA, MIN_AREA_FRACTION * areas.sum())
        and np.median(image[disc]) > MIN_MEDIAN_LEVEL * image.max()
        and _overlap_with_ellipse(disc) > MIN_ELLIPSE_OVERLAP[astronomical]
    )
