"""Find pixels that no blurred scene explains: hot ones, and salt and pepper."""

from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array

LEAST_IMPULSE = 25
"""Of 255: how far an impulse stands from its neighbours, beyond what the noise explains."""
HEAVY_NOISE = 15
"""Of 255. A higher first guess at σ comes from the impulses themselves."""
FEWEST_IMPULSES = 8
RAREST_IMPULSES = 3e-4
"""As a part of all pixels. Fewer are left to `spikes`."""
_AROUND = np.array([(r, c) for r in (-1, 0, 1) for c in (-1, 0, 1) if r or c]).T


def _neighbours(image: Array, where: tuple[Array, ...]) -> Array:
    """The eight neighbours of each pixel, sorted: (pixels, 8). Edges are mirrored."""
    rows, columns = (
        np.abs(side - 1 - np.abs(side - 1 - np.abs(index[:, None] + offset)))
        for index, offset, side in zip(where[1:], _AROUND, image.shape[1:], strict=True)
    )
    return np.sort(image[where[0][:, None], rows, columns], axis=1)


def _sharpness(psf: Array) -> float:
    """How far a point source may stand above its neighbours, in units of their spread."""
    padded = np.pad(psf, 1)[None]
    around = _neighbours(padded, np.unravel_index([padded.argmax()], padded.shape))[0]
    return float((psf.max() - around[-2]) / max(around[-2], 1e-9))


def spikes(image: Array, sigma: Array | float, psf: Array) -> Array:
    """Lone pixels that are sharper than the PSF allows, by well over the noise."""
    found = np.zeros(image.shape, bool)
    allowance = 1 + 3 * _sharpness(psf)
    if min(image.shape[1:]) < 3 or allowance > 100:
        return found
    # Only pixels that stand out from those to their left and right are worth sorting.
    padded = np.pad(image, ((0, 0), (0, 0), (1, 1)), "reflect")
    where = np.nonzero(np.abs(2 * image - padded[..., 2:] - padded[..., :-2]) > 8 * sigma)
    around, value = _neighbours(image, where), image[where]
    low, high = around[:, 1], around[:, -2]
    margin = 6 * np.broadcast_to(sigma, image.shape)[where] + allowance * (high - low)
    found[where] = np.maximum(value - high, low - value) > margin
    return found


def impulses(image: Array, values: Iterable[float]) -> Array:
    """Pixels of exactly these values, except where they form an area, as black skies do."""
    found = np.zeros(image.shape, bool)
    for value in values:
        exact = image == value
        crowded = ndimage.uniform_filter(exact.astype(np.float32), (1, 5, 5)) > 0.6
        found |= exact & ~ndimage.maximum_filter(crowded, (1, 5, 5))
    return found


def is_impulse_value(image: Array, value: float, sigma: float, count: float) -> bool:
    """Whether `value` is scattered over the image, mostly far from all around it.

    `count` is the size of one photon where there are few; some of those are no impulse.
    """
    where = np.nonzero(image == value)
    if min(image.shape[1:]) < 3 or len(where[0]) < FEWEST_IMPULSES:
        return False
    far = max(LEAST_IMPULSE + 4 * min(sigma, HEAVY_NOISE), 6 * count)
    distance = np.sort(np.abs(_neighbours(image, where) - value), axis=1)
    lone = np.count_nonzero(distance[:, 1] > far)
    return bool(lone >= FEWEST_IMPULSES and lone > RAREST_IMPULSES * image.size)


def mended(image: Array, bad: Array) -> Array:
    """A copy with the median of its neighbours in place of each bad pixel."""
    where, copy = np.nonzero(bad), image.copy()
    if min(image.shape[1:]) >= 2:
        copy[where] = _neighbours(image, where)[:, 3:5].mean(axis=1)
    return copy
