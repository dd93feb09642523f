"""A planet, or the Moon: one bright disc on a dark sky. Its sharp limb is no sign of shake."""

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array

SIDE = 256
"""The image is judged at about this size."""
LIMB = 0.25
"""The outline lies at this part of the disc's height."""
LEAST_AREA = 80
"""Pixels of that size. A smaller disc may be a star."""
ALONE = 0.9
"""Its part of all that is as bright."""
OVAL = {False: 0.88, True: 0.55}
"""Its overlap with an ellipse. In an astronomer's file, a crescent or Saturn will do."""
FULL = 0.5
"""Its median over its top. A star's or a galaxy's light is gathered in the middle."""
DARK = 0.03
"""The scatter of the sky, as a part of the disc's height."""


def _overlap_with_ellipse(disc: Array) -> float:
    places, grid = np.array(np.nonzero(disc)), np.indices(disc.shape).reshape(2, -1)
    away = grid - places.mean(axis=1, keepdims=True)
    inverse = np.linalg.inv(np.cov(places) + np.eye(2) / 12)
    ellipse = ((away * (inverse @ away)).sum(axis=0) <= 4).reshape(disc.shape)
    return np.count_nonzero(ellipse & disc) / np.count_nonzero(ellipse | disc)


def is_planet(pixels: Array, *, astronomical: bool) -> bool:
    """Of (channels, height, width)."""
    stride = 1 + max(pixels.shape[1:]) // (2 * SIDE)
    image = np.nan_to_num(pixels[:, ::stride, ::stride].astype(float), posinf=0, neginf=0)
    image = ndimage.uniform_filter(image.mean(axis=0), 3)
    frame = np.concatenate([image[0], image[-1], image[:, 0], image[:, -1]])
    image -= np.median(frame)
    if np.ptp(np.quantile(frame, [0.05, 0.95])) >= DARK * image.max():
        return False
    labels = ndimage.label(image > LIMB * image.max())[0]
    areas = np.bincount(labels.ravel())[1:]
    disc = ndimage.binary_fill_holes(labels == 1 + areas.argmax())
    return bool(
        areas.max() >= max(LEAST_AREA, ALONE * areas.sum())
        and np.median(image[disc]) > FULL * image.max()
        and _overlap_with_ellipse(disc) > OVAL[astronomical]
    )
