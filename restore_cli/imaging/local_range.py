"""The data range around each pixel, for images that have no fixed white.

A lamp or a bead can be thousands of times as bright as the rest of a linear image. One range for
the whole frame would let it decide how the distant parts are restored.
"""

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.resampling import bin_image, enlarge_image

BIN = 4
"""The side of the bins in which the range is found, in pixels."""
COMPACT = 7
"""In bins. What is smaller than a square of this side sets the range only close to itself."""
NEIGHBOURHOOD = 7
"""In bins: the side of the square over which an extended structure sets the range."""
HEADROOM = 2.0
"""The range over the brightest extended structure. Restoration makes peaks higher."""
LEAST_SIGNAL_TO_NOISE = 25.0
"""The least range, in standard deviations of the noise. It holds where the image is empty."""
TOLERATED_RATIOS = (1 / 3, 2.0)
"""Within these ratios to the frame's range of 255, that range is used. The network is insensitive
there, and one noise level then serves an evenly lit picture. Measured on the training images."""


def local_range(image: Array, sigma: Array | float) -> tuple[float, Array]:
    """Return the black level of (channels, height, width), and the range above it at each pixel.

    `sigma` is the noise, as a number or as (1, height, width).
    """
    shape = image.shape[1:]
    padding = [(0, -side % BIN) for side in shape]

    def bins(values: Array) -> Array:
        return bin_image(np.pad(values, padding, "edge"), BIN)

    brightness = bins(image.max(axis=0))
    black = float(np.quantile(brightness if len(image) == 1 else bins(image.min(axis=0)), 0.002))
    noise = bins(sigma[0]) if isinstance(sigma, np.ndarray) else sigma
    light = np.log(np.maximum(brightness - black, LEAST_SIGNAL_TO_NOISE * noise / HEADROOM))
    extended = ndimage.grey_opening(light, COMPACT, mode="nearest") + np.log(HEADROOM)
    extended = ndimage.uniform_filter(ndimage.maximum_filter(extended, NEIGHBOURHOOD), COMPACT)
    compact = ndimage.maximum_filter(light, 5)
    logarithm = ndimage.uniform_filter(np.maximum(extended, compact), 3)
    low, high = np.log(TOLERATED_RATIOS)
    knots = np.log(255) + np.array([2 * low, low, high, 2 * high])
    logarithm -= np.interp(logarithm, knots, [0, low, high, 0])
    return black, np.exp(enlarge_image(logarithm.astype(np.float32), BIN, shape))
