"""The floor: the smooth light that stars stand on, be it sky, nebula or a galaxy's disc."""

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.filters import binned, enlarged

OPENING = 5.0
"""In stars' widths. What is narrower than this stands on the floor, and is no part of it."""
SKY_OPENING = 20.0
"""The same for the sky itself, beneath galaxies and clouds."""
SMOOTHNESS = 1.2
"""The σ of the floor's finest detail, in stars' widths."""
LEAST_WEIGHT = 0.03
"""Where less than this part of the pixels around show the floor, those further off fill in."""
HIDING = 2.0
"""In σ of the noise. Under a source of this height, the floor counts half."""
RELIEF = 2.0
"""In stars' widths: the scale on which the diffuse light's usual height is taken."""
BLANK = 0.3
"""In σ: the height that noise alone gives."""


def _filled(sums: Array, weights: Array, sigma: float) -> Array:
    """The weighted mean around each pixel, drawn from further off where weights are small."""
    near, weight = (
        ndimage.gaussian_filter(each, sigma, mode="nearest") for each in (sums, weights)
    )
    if min(sums.shape) < 4:
        return np.asarray(near / np.maximum(weight, 1e-30))
    even = [(0, n % 2) for n in sums.shape]
    sums, weights = (binned(np.pad(each, even, "edge"), 2) for each in (sums, weights))
    far = enlarged(_filled(sums, weights, min(sigma, 1.0)), 2, near.shape)
    doubt = LEAST_WEIGHT * weights.mean() + 1e-30
    return np.asarray((near + doubt * far) / (weight + doubt))


def _smoothed(image: Array, weights: Array, width: float) -> Array:
    side = max(1, min(int(width), *image.shape))
    whole = [(0, -n % side) for n in image.shape]
    sums, weights = (binned(np.pad(e, whole, "edge"), side) for e in (image * weights, weights))
    return enlarged(_filled(sums, weights, SMOOTHNESS * width / side), side, image.shape)


def refitted(rest: Array, hidden: Array, known: Array, width: float) -> Array:
    """The floor under `rest`, which is the image without its sources.

    `hidden` is the sources' height in σ. Under a bright one, an error of the PSF would pass for a
    hill or a moat, so there the floor is carried over from around it.
    """
    weights = known / (1 + np.minimum(hidden / HIDING, 1e4) ** 2) ** 2
    floor = _smoothed(rest, weights, width)
    return np.asarray(floor + _smoothed(rest - floor, weights, width))  # gives back its curvature


def floor_of(image: Array, sigma: Array, known: Array, width: float) -> Array:
    """A first floor, from the image alone: its lower envelope, freed of the noise's bias."""
    smooth = ndimage.uniform_filter(image, int(width) | 1, mode="nearest")
    envelope = ndimage.grey_opening(smooth, int(OPENING * width) | 1, mode="nearest")
    above = np.maximum(smooth - envelope - sigma / 2, 0)
    return refitted(image - above, 2 * above / sigma, known, width)


def lowered(floor: Array, image: Array, sigma: Array, known: Array, width: float) -> Array:
    """By the usual height of the diffuse light around each place, so that dark lanes can deepen.

    `image` is without its stars. No lane is darker than the sky around its galaxy.
    """
    height = np.maximum(ndimage.uniform_filter(image - floor, int(width) | 1), 0) / sigma
    usual = np.expm1(_smoothed(np.log1p(height), known * np.float32(1), RELIEF * width))
    sky = ndimage.grey_opening(floor, int(SKY_OPENING * width) | 1, mode="nearest")
    return np.asarray(np.maximum(floor - np.maximum(usual - BLANK, 0) * sigma, sky))
