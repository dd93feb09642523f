"""The stars' width: the one to aim for, and the one that their outlines show."""

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.unobserved import interpolated

STEPS = 8
"""Samples across a third of a star's width."""
FINEST = 1.2
"""The Gaussian whose samples, wherever it lies among them, have an outline of about 1.5 px."""
UNDERSAMPLED = 0.8
"""Stars that are nearly that narrow already become this part of their width."""
NARROWING = (0.35, 0.6)
"""The target's width as a part of the PSF's, at least and at most."""


def target_width(width: float, signal: float) -> float:
    """As narrow as the noise allows, for a PSF's width and the stars' signal-to-noise ratio.

    A Gaussian PSF passes a source's spectrum above the noise up to a frequency that grows as the
    root of the logarithm of that ratio.
    """
    part = np.clip(np.sqrt(np.log(2) / np.log(max(signal, 2))), *NARROWING)
    return round(float(max(part * width, min(FINEST, UNDERSAMPLED * width))), 2)


def outline_width(image: Array, centre: Array, width: float) -> float:
    """The diameter of a disc as large as one star's outline. `width` is about that, or more."""
    radius = int(2 * width) + 3
    corner = np.maximum(np.rint(centre).astype(int) - radius, 0)
    stamp = image[tuple(slice(n, n + 2 * radius + 1) for n in corner)].astype(float)
    [stamp] = interpolated(stamp[None], np.isfinite(stamp[None]))
    rim = np.concatenate([stamp[0], stamp[-1], stamp[:, 0], stamp[:, -1]])
    step = width / (3 * STEPS)
    grid = np.mgrid[-4 * STEPS : 4 * STEPS + 1, -4 * STEPS : 4 * STEPS + 1] * step
    fine = ndimage.map_coordinates(
        stamp - np.median(rim), grid + (centre - corner)[:, None, None], mode="nearest"
    )
    labels = ndimage.label(fine >= fine[np.hypot(*grid) < width / 2].max() / 2)[0]
    area = np.count_nonzero(labels == labels[4 * STEPS, 4 * STEPS])
    return float(2 * step * np.sqrt(area / np.pi)) if labels[4 * STEPS, 4 * STEPS] else np.nan


def median_width(image: Array, centres: Array, width: float) -> float | None:
    found = np.array([outline_width(image, centre, width) for centre in centres])
    return round(float(np.nanmedian(found)), 2) if np.isfinite(found).any() else None
