"""Estimate the smooth background under the stars, which may be sky, nebula or a galaxy's disc."""

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.filters import erosion, opening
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
ABSORPTION_SIGNIFICANCE = 3.5
"""A dip below the background counts as absorption beyond this many σ of the smoothed image."""
ABSORPTION_MARGIN = 3.0
"""The factor by which a dust lane may become deeper than it is in the data."""
ABSORPTION_SMOOTHNESS = 2.5
"""The σ of the Gaussian that smooths the bound on absorption, in FWHMs."""
STAR_OPENING = 3.0
"""The side of the opening that removes the stars, in FWHMs."""
NOISE_HEIGHT = 0.3
"""The typical height, in σ, that pure noise gives in `lower_background`."""


class _NormalisedConvolution:
    """The local weighted mean of a binned image, with coarser scales where the weights are small.

    See Knutsson and Westin, "Normalized and differential convolution", CVPR 1993.
    """

    def __init__(self, weights: Array, sigma: float) -> None:
        self.sigma, self.total = sigma, ndimage.gaussian_filter(weights, sigma, mode="nearest")
        self.coarser, self.coarser_weight = None, MIN_WEIGHT * weights.mean() + 1e-30
        if min(weights.shape) >= 4:
            self.coarser = _NormalisedConvolution(_bin_whole(weights, 2), min(sigma, 1.0))

    def __call__(self, weighted: Array) -> Array:
        near = ndimage.gaussian_filter(weighted, self.sigma, mode="nearest")
        if self.coarser is None:
            return np.asarray(near / np.maximum(self.total, 1e-30))
        far = enlarge_image(self.coarser(_bin_whole(weighted, 2)), 2, near.shape)
        return np.asarray((near + self.coarser_weight * far) / (self.total + self.coarser_weight))


def _bin_whole(image: Array, side: int) -> Array:
    """Bin an image, repeating its edges to complete the last bins."""
    if any(n % side for n in image.shape):
        image = np.pad(image, [(0, -n % side) for n in image.shape], "edge")
    return bin_image(image, side)


def _bin_side(width: float, shape: tuple[int, ...]) -> int:
    """Return the side of the bins in which the background is sampled, which is about one FWHM."""
    return max(1, min(int(width + 0.5), *shape))


class BackgroundFit:
    """A linear filter that fits the background to an image whose sources have been subtracted.

    `hidden` is the sources' height in σ. Under a bright source, an error in the PSF would bias the
    background, so it is interpolated there from the surroundings.
    """

    def __init__(self, hidden: Array, known: Array, width: float) -> None:
        self.weights = known / (1 + np.minimum(hidden / SOURCE_MASKING, 1e4) ** 2) ** 2
        self.side = _bin_side(width, known.shape)
        binned = _bin_whole(self.weights, self.side)
        self.convolve = _NormalisedConvolution(binned, SMOOTHNESS * width / self.side)

    def smooth(self, image: Array) -> Array:
        """Return the local weighted mean."""
        binned = self.convolve(_bin_whole(image * self.weights, self.side))
        return enlarge_image(binned, self.side, image.shape)

    def __call__(self, image: Array) -> Array:
        background = self.smooth(image)
        # A second pass on the residual restores the curvature that smoothing removed.
        return np.asarray(background + self.smooth(image - background))


def estimate_background(image: Array, sigma: Array, known: Array, width: float) -> Array:
    """Estimate the background from the image alone, as its lower envelope corrected
    for noise bias."""
    smooth = ndimage.uniform_filter(image, int(width) | 1, mode="nearest")
    envelope = opening(smooth, int(OPENING * width) | 1)
    above = np.maximum(smooth - envelope - sigma / 2, 0)
    return BackgroundFit(2 * above / sigma, known, width)(image - above)


def lower_background(
    background: Array, image: Array, sigma: Array, known: Array, width: float
) -> Array:
    """Lower the background by the typical local height of the diffuse light, so that the gaps in
    that light can deepen.

    `image` has its stars subtracted. The result never falls below the sky around a galaxy.
    """
    height = np.maximum(ndimage.uniform_filter(image - background, int(width) | 1), 0) / sigma
    fit = BackgroundFit(np.zeros_like(height), known, DIFFUSE_SCALE * width)
    typical, side = np.expm1(fit.smooth(np.log(1 + height))), _bin_side(width, image.shape)
    size = int(SKY_OPENING * width / side) | 1
    sky = opening(_bin_whole(background, side), size)
    sky = np.minimum(enlarge_image(sky, side, image.shape), background)
    return np.asarray(np.maximum(background - np.maximum(typical - NOISE_HEIGHT, 0) * sigma, sky))


def absorption_depth(image: Array, background: Array, sigma: Array, width: float) -> Array:
    """Return a bound on how far the scene lies below the background, as in a dust lane.

    It is measured before any star is subtracted, so an error in the PSF cannot pass for dust.
    """
    side = max(2, _bin_side(width, image.shape))
    data, level, noise = (_bin_whole(each, side) for each in (image, background, sigma))
    bins_per_fwhm, threshold = width / side, ABSORPTION_SIGNIFICANCE / side * noise

    def size(fwhms: float) -> int:
        return max(3, round(fwhms * bins_per_fwhm) | 1)

    def smooth(values: Array) -> Array:
        reach = ABSORPTION_SMOOTHNESS * bins_per_fwhm
        return np.asarray(ndimage.gaussian_filter(values, reach, mode="nearest"))

    def spread(depth: Array) -> Array:
        depth = ndimage.maximum_filter(np.maximum(depth, 0), size(OPENING), mode="nearest")
        return smooth(depth)

    # The background follows a wide lane, which the black top-hat of the starless data shows.
    starless = opening(data, size(STAR_OPENING))
    lanes = -opening(-starless, size(OPENING)) - starless
    # The gap between two galaxies is such a lane too, but nothing there is darker than the sky.
    above_sky = starless + lanes - erosion(data + threshold, size(SKY_OPENING))
    depth = ABSORPTION_MARGIN * spread(level - data - threshold)
    depth += spread(np.minimum(lanes, above_sky) - threshold)
    # The bound must be smooth, so it also takes the lanes' own pattern out of the background.
    ripple = level - smooth(level)
    return enlarge_image(depth + ripple.clip(-depth / 2, depth / 2), side, image.shape)
