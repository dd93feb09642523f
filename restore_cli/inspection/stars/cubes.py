"""Decide whether the three unlabelled planes of a FITS cube are the colours of one sky."""

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.filters import SIGMA_PER_MAD, find_peaks, normalised_dog

SIDE = 768
"""The side of the central square that is examined, in pixels."""
WIDTH = 5.0
"""The FWHM of the band-pass, in pixels. It is wide, so that a change of seeing matters little."""
MIN_SNR = 15.0
MIN_STARS, MAX_STARS = 5, 50
"""The stars' least signal-to-noise ratio, and the range of their number."""
MAX_OFFSET = 1.0
"""The largest median distance between a star's centroids in two planes, in pixels."""
MIN_COLOUR = 0.1
"""The smallest median |log| of the ratio of a star's fluxes, beyond what the seeing explains."""
APERTURE = 5
"""The radius of the square in which a star's flux and centroid are measured, in pixels."""


def shows_colours(planes: Array) -> bool:
    """Tell whether the planes show the same stars at the same places, but with different fluxes.

    In the frames of a time series the stars keep their fluxes, or they move.
    """
    rows, columns = (slice(max(0, n - SIDE) // 2, (n + SIDE) // 2) for n in planes.shape[1:])
    planes = np.array(planes[:, rows, columns], float)
    if min(planes.shape[1:]) < 4 * APERTURE or not (finite := np.isfinite(planes)).any():
        return False
    planes[~finite] = np.median(planes[finite])
    detail = normalised_dog(planes.mean(axis=0), WIDTH)
    inside = np.pad(np.ones(np.subtract(detail.shape, 2 * APERTURE), bool), APERTURE)
    bright = detail > MIN_SNR * SIGMA_PER_MAD * np.median(np.abs(detail))
    peaks = np.array(find_peaks(detail, bright & inside, APERTURE))
    if peaks.shape[1] < MIN_STARS:
        return False
    peaks = peaks[:, np.argsort(-detail[*peaks])[:MAX_STARS]]
    offsets = np.mgrid[-APERTURE : APERTURE + 1, -APERTURE : APERTURE + 1].reshape(2, -1)
    stamps = planes[:, *(peaks[..., None] + offsets[:, None])]
    rim = np.abs(offsets).max(axis=0) == APERTURE
    stamps -= np.median(stamps[..., rim], axis=2, keepdims=True)
    fluxes = stamps.sum(axis=2)
    if (shared := (fluxes > 0).all(axis=0)).mean() < 0.8:
        return False
    centroids = stamps[:, shared] @ offsets.T / fluxes[:, shared, None]
    offset = np.median(np.linalg.norm(centroids - centroids[1], axis=2), axis=1).max()
    colour = np.median(np.abs(np.log(fluxes[:, shared] / fluxes[1, shared])), axis=1).max()
    return bool(offset < MAX_OFFSET and colour > MIN_COLOUR)
