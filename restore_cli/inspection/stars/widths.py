"""Choose the FWHM that stars are restored to, and measure the FWHM that they have."""

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.unobserved import fill_holes

STEPS = 8
"""The number of interpolated samples across a third of a star's FWHM."""
MIN_TARGET = 1.2
"""The smallest target FWHM, in pixels. Once sampled, such a Gaussian measures about 1.5 px."""
MIN_COLOUR_TARGET = 1.8
"""The same for a colour picture, which is made to be looked at. Narrower stars look square."""
UNDERSAMPLED = 0.8
"""Stars that are already near the smallest target are restored to this fraction of their FWHM."""
NARROWING = (0.35, 0.6)
"""The range of the target FWHM, as a fraction of the PSF's."""


def target_width(width: float, signal: float, *, colour: bool = False) -> float:
    """Return the narrowest FWHM that the stars' signal-to-noise ratio `signal` supports.

    Under a Gaussian PSF, a source's spectrum stays above the noise up to a frequency that grows as
    the square root of the logarithm of that ratio.
    """
    part = np.clip(np.sqrt(np.log(2) / np.log(max(signal, 2))), *NARROWING)
    least = MIN_COLOUR_TARGET if colour else MIN_TARGET
    return round(float(max(part * width, min(least, UNDERSAMPLED * width))), 2)


def contour_fwhm(image: Array, centre: Array, width: float) -> float:
    """Return the diameter of the disc with the area of one star's half-maximum contour.

    `width` is an approximate FWHM, which may be too large.
    """
    radius = int(2 * width) + 3
    corner = np.maximum(np.rint(centre).astype(int) - radius, 0)
    stamp = image[tuple(slice(n, n + 2 * radius + 1) for n in corner)].astype(float)
    [stamp] = fill_holes(stamp[None], np.isfinite(stamp[None]))
    rim = np.concatenate([stamp[0], stamp[-1], stamp[:, 0], stamp[:, -1]])
    step = width / (3 * STEPS)
    grid = np.mgrid[-4 * STEPS : 4 * STEPS + 1, -4 * STEPS : 4 * STEPS + 1] * step
    fine = ndimage.map_coordinates(
        stamp - np.median(rim), grid + (centre - corner)[:, None, None], mode="nearest"
    )
    labels = ndimage.label(fine >= fine[np.hypot(*grid) < width / 2].max() / 2)[0]
    area = np.count_nonzero(labels == labels[4 * STEPS, 4 * STEPS])
    return float(2 * step * np.sqrt(area / np.pi)) if labels[4 * STEPS, 4 * STEPS] else np.nan


def median_fwhm(image: Array, centres: Array, width: float) -> float | None:
    """Return the median `contour_fwhm` of the stars at these centres, or None if none can be
    measured."""
    found = np.array([contour_fwhm(image, centre, width) for centre in centres])
    return round(float(np.nanmedian(found)), 2) if np.isfinite(found).any() else None
