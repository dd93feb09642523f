"""Find pixels that no blurred scene explains: hot ones, and salt and pepper."""

from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.unobserved import fill_holes

LEAST_IMPULSE = 25
"""An impulse differs this much more from its neighbours than noise would, on the scale of 255."""
HEAVY_NOISE = 15
"""On the scale of 255. A higher first estimate of σ is caused by the impulses themselves."""
FEWEST_IMPULSES = 8
RAREST_IMPULSES = 3e-4
"""The least fraction of the pixels that are impulses. Rarer ones are left to `spikes`."""
CHANCE = 1e-7
"""The probability, for each pixel, that a crowd of impulses is taken for part of the scene."""
SKIRT = 0.1
"""The fraction of its height at which the area of a bright patch is measured."""
LARGEST_CLUSTER = 16
CLUSTER_REACH = 5
"""In pixels: the area of the largest cluster of hot pixels, and how far around it is examined."""
CROWDED = 0.01
"""If more than this fraction of the pixels may be clusters, the image is sharper than its PSF."""
_AROUND = np.array([(r, c) for r in (-1, 0, 1) for c in (-1, 0, 1) if r or c]).T


def _mirrored(index: Array, side: int) -> Array:
    return np.asarray(np.abs(side - 1 - np.abs(side - 1 - np.abs(index))))


def _neighbours(image: Array, where: tuple[Array, ...]) -> Array:
    """Return the sorted neighbours of each pixel as (pixels, 8). The edges are mirrored."""
    rows, columns = (
        _mirrored(index[:, None] + offset, side)
        for index, offset, side in zip(where[1:], _AROUND, image.shape[1:], strict=True)
    )
    return np.sort(image[where[0][:, None], rows, columns], axis=1)


def _sharpness(psf: Array) -> float:
    """Return how far a point source may stand above its neighbours, in units of their spread."""
    padded = np.pad(psf, 1)[None]
    around = _neighbours(padded, np.unravel_index([padded.argmax()], padded.shape))[0]
    return float((psf.max() - around[-2]) / max(around[-2], 1e-9))


def clusters(image: Array, where: tuple[Array, ...], sigma: Array | float, psf: Array) -> Array:
    """Return the mask of small bright patches, around the pixels `where`, that no PSF could give.

    The image of any source covers at least the PSF's own area above a tenth of its height. A patch
    with a third of that area is a defect, even if the true PSF is much narrower than the given one.
    """
    found = np.zeros(image.shape, bool)
    most = min(int(np.sum(psf > SKIRT * psf.max())) // 3, LARGEST_CLUSTER)
    crowded = len(where[0]) > CROWDED * image.size + 100
    if most < 2 or min(image.shape[1:]) <= CLUSTER_REACH or crowded or not len(where[0]):
        return found
    offsets = np.arange(-CLUSTER_REACH, CLUSTER_REACH + 1)
    rows, columns = (
        _mirrored(n[:, None] + offsets, side)
        for n, side in zip(where[1:], image.shape[1:], strict=True)
    )
    index = np.broadcast_arrays(where[0][:, None, None], rows[:, :, None], columns[:, None, :])
    stamps = image[tuple(index)]
    stamps = stamps - np.median(stamps, axis=(1, 2), keepdims=True)
    heights = stamps[:, CLUSTER_REACH, CLUSTER_REACH]
    patches = stamps > SKIRT * heights[:, None, None]
    clear = SKIRT * heights > 3 * np.broadcast_to(sigma, image.shape)[where]
    patches &= (clear & (patches.sum(axis=(1, 2)) <= most))[:, None, None]
    found[tuple(each[patches] for each in index)] = True
    return found


def spikes(image: Array, sigma: Array | float, psf: Array) -> Array:
    """Return the mask of lone pixels and small clusters that are sharper than the PSF allows."""
    allowance = 1 + 3 * _sharpness(psf)
    if min(image.shape[1:]) < 3 or allowance > 100:
        return np.zeros(image.shape, bool)
    # Only the pixels that stand out from those to their left and right are examined.
    padded = np.pad(image, ((0, 0), (0, 0), (1, 1)), "reflect")
    where = np.nonzero(np.abs(2 * image - padded[..., 2:] - padded[..., :-2]) > 8 * sigma)
    around, value = _neighbours(image, where), image[where]
    low, high, noise = around[:, 1], around[:, -2], np.broadcast_to(sigma, image.shape)[where]
    # At the corner of a cluster, most neighbours are far darker.
    corners = value - around[:, 4] > 20 * noise
    found = clusters(image, tuple(each[corners] for each in where), sigma, psf)
    found[where] |= np.maximum(value - high, low - value) > 6 * noise + allowance * (high - low)
    return found


def _most_by_chance(exact: Array) -> int:
    """Return how many of a 5×5 square's pixels may be impulses of one value by chance.

    Impulses are independent of their neighbours, so they are as frequent among the pixels that
    have no such neighbour as among all.
    """
    from scipy.special import bdtrc

    alone = ndimage.uniform_filter(exact.astype(np.float32), (1, 3, 3)) * 9 - exact < 0.5
    fraction = np.count_nonzero(exact & alone) / (np.count_nonzero(alone) or 1)
    likely = np.count_nonzero(bdtrc(np.arange(25), 25, fraction) > CHANCE)
    return int(np.clip(likely, 2, 15))


def impulses(image: Array, values: Iterable[float]) -> Array:
    """Return the mask of the pixels with these values, except where too many lie together.

    Those are part of the scene, such as a black sky or the strokes of a letter.
    """
    found = np.zeros(image.shape, bool)
    for value in values:
        exact = image == value
        counts = ndimage.uniform_filter(exact.astype(np.float32), (1, 5, 5), mode="constant") * 25
        crowded = counts > _most_by_chance(exact) + 0.5
        found |= exact & ~ndimage.maximum_filter(crowded, (1, 5, 5))
    return found


def is_impulse_value(image: Array, value: float, sigma: float, count: float) -> bool:
    """Tell whether `value` is scattered over the image, mostly far from the values around it.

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
    """Return a copy with the median of its neighbours in place of each bad pixel."""
    where, copy = np.nonzero(bad), image.copy()
    if min(image.shape[1:]) >= 2 and len(where[0]):
        image = fill_holes(image, ~bad)  # In a cluster, most neighbours are bad too.
        copy[where] = _neighbours(image, where)[:, 3:5].mean(axis=1)
    return copy
