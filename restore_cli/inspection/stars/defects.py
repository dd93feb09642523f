"""Find and repair hot pixels, cold pixels, bad lines and cosmic rays, which are sharper than any
star.

The best-focused stars in a field may be half as wide as its PSF, so the test is conservative. A
peak's neighbour ratio is the mean of two opposite neighbours over the peak itself.
"""

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.filters import PixelIndices, cut_stamps

MIN_HEIGHT = 5.0
"""The smallest deviation of a defect from the local median, in σ."""
MAX_RELATIVE_RATIO = 0.24
"""A defect's neighbour ratio is below this fraction of the PSF's."""
WELL_SAMPLED, ONE_PIXEL = 0.3, 0.17
"""Neighbour ratios of the PSF. Below the first, a thin track may be a star. Below the second, even
a single bright pixel may be one."""
TRACK_HEIGHT, TRACK_RATIO = 2.5, 0.5
"""The looser limits on the height and the relative ratio, within two pixels of a defect."""
MAX_TRACK_STEPS = 100
"""The number of steps, of up to two pixels, for which a track is followed from a defect."""
ROUNDS = 2
"""The number of passes. The second finds defects that lay beside a brighter one."""


def neighbour_ratio(kernel: Array) -> float:
    """Return the neighbour ratio of the kernel's peak, along the axis on which it is lower."""
    [around] = cut_stamps(kernel, np.divmod(np.array([kernel.argmax()]), kernel.shape[1]), 1)
    return float(min(around[1, ::2].mean(), around[::2, 1].mean()) / around[1, 1])


def _find_defects(image: Array, sigma: Array, psf_ratio: float) -> tuple[Array, Array, Array]:
    """Return the defects' rows and columns, and the 5×5 median around each."""
    padded = np.pad(image, 2, "reflect")
    across = image - (padded[2:-2, 1:-3] + padded[2:-2, 3:-1]) / 2
    down = image - (padded[1:-3, 2:-2] + padded[3:-1, 2:-2]) / 2
    rows, columns = np.nonzero(np.maximum(abs(across), abs(down)) > 0.8 * MIN_HEIGHT * sigma)
    around = np.lib.stride_tricks.sliding_window_view(padded, (5, 5))[rows, columns]
    noise, level = sigma[rows, columns], np.median(around.reshape(-1, 25), axis=1)
    around = around - level[:, None, None]
    height = around[:, 2, 2]
    pairs = np.stack([around[:, 2, 1:4:2], around[:, 1:4:2, 2]]) * np.sign(height)[:, None]
    flanks = np.abs(pairs).mean(axis=2)
    flank = flanks.min(axis=0) if psf_ratio > WELL_SAMPLED else flanks.max(axis=0)
    lone = flank + noise / 2 < MAX_RELATIVE_RATIO * psf_ratio * np.abs(height)
    # On a star's flank all pixels are far from the median, so the local scatter sets the threshold.
    scatter = np.median(np.abs(around).reshape(-1, 25), axis=1)
    bad = lone & (np.abs(height) > MIN_HEIGHT * np.maximum(noise, scatter))
    bad &= (height < 0) | (psf_ratio > ONE_PIXEL)
    return rows[bad], columns[bad], level[bad]


def _follow_tracks(
    image: Array, sigma: Array, psf_ratio: float, seeds: PixelIndices
) -> tuple[Array, Array]:
    """Return the mask of the thin tracks that pass the seeds, and the background under them.

    A cosmic ray deposits its charge unevenly, so its fainter pixels are found by growing from the
    brighter ones with looser limits, as in L.A.Cosmic (van Dokkum, PASP 113, 2001).
    """
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(image, 2, "reflect"), (5, 5))
    found, levels = np.zeros(image.shape, bool), np.zeros_like(image)
    front, steps = np.array(seeds), np.mgrid[-2:3, -2:3].reshape(2, 1, 25)
    limits = TRACK_RATIO * psf_ratio ** np.array([2, 1, 2, 1])  # Diagonal neighbours lie further.
    for _ in range(MAX_TRACK_STEPS):
        near = np.ravel_multi_index(tuple(front[..., None] + steps), image.shape, mode="clip")
        at = np.unravel_index(np.unique(near[~found.flat[near]]), image.shape)
        # A track may cover nearly half of a window, which would bias its median.
        around, noise = windows[at], sigma[at]
        level = np.quantile(around, 0.25, axis=(1, 2)) + noise / 2
        inner = around[:, 1:4, 1:4].reshape(-1, 9) - level[:, None]
        height, flanks = inner[:, 4], (inner[:, :4] + inner[:, :4:-1]) / 2
        track = (height > TRACK_HEIGHT * noise) & (flanks < limits * height[:, None]).any(axis=1)
        if not track.any():
            break
        front = np.array(at)[:, track]
        found[*front], levels[*front] = True, level[track]
    return found, levels[found]


def repair_defects(image: Array, sigma: Array, psf_ratio: float) -> tuple[Array, Array]:
    """Return a copy with each defect replaced by its local median, and the mask of the defects."""
    repaired, bad = image.copy(), np.zeros(image.shape, bool)
    for _ in range(ROUNDS if min(image.shape) > 2 else 0):
        rows, columns, level = _find_defects(repaired, sigma, psf_ratio)
        if not len(rows):
            break
        repaired[rows, columns], bad[rows, columns] = level, True
        if psf_ratio > WELL_SAMPLED:
            tracks, levels = _follow_tracks(repaired, sigma, psf_ratio, (rows, columns))
            repaired[tracks], bad[tracks] = levels, True
    return repaired, bad
