"""Estimate the smooth background under the stars, which may be sky, nebula or a galaxy's disc."""

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.resampling import bin_image, enlarge_image

OPENING = 5.0
"""The side of the morphological opening, in FWHMs. Narrower features are not part of the
background."""
SKY_OPENING = 20.0
"""The side of the opening that finds the sky under galaxies and nebulae, in FWHMs."""
SMOOTHNESS = 1.2
"""The σ of the Gaussian that smooths the background, in FWHMs."""
MIN_WEIGHT = 0.03
"""Where the local weight is below this fraction of the mean, a coarser scale fills in."""
SOURCE_MASKING = 2.0
"""The source height, in σ, at which a pixel's weight in the background fit falls to a quarter."""
DIFFUSE_SCALE = 2.0
"""The scale over which the typical height of the diffuse light is averaged, in FWHMs."""
NOISE_HEIGHT = 0.3
"""The typical height, in σ, that pure noise gives in `lower_background`."""


def _normalised_convolution(sums: Array, weights: Array, sigma: float) -> Array:
    """Return the local weighted mean, blending in coarser scales where the weights are small.

    See Knutsson and Westin, "Normalized and differential convolution", CVPR 1993.
    """
    near, weight = (
        ndimage.gaussian_filter(each, sigma, mode="nearest") for each in (sums, weights)
    )
    if min(sums.shape) < 4:
        return np.asarray(near / np.maximum(weight, 1e-30))
    even = [(0, n % 2) for n in sums.shape]
    sums, weights = (bin_image(np.pad(each, even, "edge"), 2) for each in (sums, weights))
    far = enlarge_image(_normalised_convolution(sums, weights, min(sigma, 1.0)), 2, near.shape)
    far_weight = MIN_WEIGHT * weights.mean() + 1e-30
    return np.asarray((near + far_weight * far) / (weight + far_weight))


def _weighted_smooth(image: Array, weights: Array, width: float) -> Array:
    """Smooth an image with these weights on the background's scale. It is binned
    first, for speed."""
    side = max(1, min(int(width), *image.shape))
    whole = [(0, -n % side) for n in image.shape]
    sums, weights = (bin_image(np.pad(e, whole, "edge"), side) for e in (image * weights, weights))
    return enlarge_image(
        _normalised_convolution(sums, weights, SMOOTHNESS * width / side), side, image.shape
    )


def refit_background(rest: Array, hidden: Array, known: Array, width: float) -> Array:
    """Fit the background to `rest`, which is the image with its sources subtracted.

    `hidden` is the sources' height in σ. Under a bright source, an error in the PSF would bias the
    background, so it is interpolated there from the surroundings.
    """
    weights = known / (1 + np.minimum(hidden / SOURCE_MASKING, 1e4) ** 2) ** 2
    background = _weighted_smooth(rest, weights, width)
    # A second pass on the residual restores the curvature that smoothing removed.
    return np.asarray(background + _weighted_smooth(rest - background, weights, width))


def estimate_background(image: Array, sigma: Array, known: Array, width: float) -> Array:
    """Estimate the background from the image alone, as its lower envelope corrected
    for noise bias."""
    smooth = ndimage.uniform_filter(image, int(width) | 1, mode="nearest")
    envelope = ndimage.grey_opening(smooth, int(OPENING * width) | 1, mode="nearest")
    above = np.maximum(smooth - envelope - sigma / 2, 0)
    return refit_background(image - above, 2 * above / sigma, known, width)


def lower_background(
    background: Array, image: Array, sigma: Array, known: Array, width: float
) -> Array:
    """Lower the background by the typical local height of the diffuse light, so that dust lanes can
    deepen.

    `image` has its stars subtracted. The result never falls below the sky around a galaxy.
    """
    height = np.maximum(ndimage.uniform_filter(image - background, int(width) | 1), 0) / sigma
    typical = np.expm1(
        _weighted_smooth(np.log1p(height), known * np.float32(1), DIFFUSE_SCALE * width)
    )
    sky = ndimage.grey_opening(background, int(SKY_OPENING * width) | 1, mode="nearest")
    return np.asarray(np.maximum(background - np.maximum(typical - NOISE_HEIGHT, 0) * sigma, sky))
