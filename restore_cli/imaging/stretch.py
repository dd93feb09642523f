"""An asinh display stretch, for viewing linear data with a high dynamic range."""

from typing import NamedTuple

import numpy as np

from restore_cli.imaging import Array

SAMPLES = 250_000
"""The largest number of pixels from which the stretch is computed."""
DARK = 0.06
"""An image needs a stretch if 90% of its pixels lie in this lowest fraction of its range."""
BLACK = 2.5
"""The black point, in standard deviations of the noise below the sky level."""
SOFTENING = 4.0
"""The stretch is linear below this many standard deviations, and logarithmic above."""


class Stretch(NamedTuple):
    """The asinh stretch of Lupton et al. (PASP 116, 2004), with parameters in the image's units."""

    black: float
    softening: float
    white: float

    def __call__(self, image: Array) -> Array:
        """Map an image to the range 0 to 1. NaN becomes black."""
        height = np.nan_to_num((image - self.black) / self.softening)
        top = np.arcsinh((self.white - self.black) / self.softening)
        return np.asarray((np.arcsinh(height) / top).clip(0, 1))


def choose_stretch(image: Array) -> Stretch | None:
    """Return a stretch for this image, or None if it can be viewed as it is.

    Use the same stretch for the input and the result, so that they can be compared.
    """
    values = image.ravel()[:: 1 + image.size // SAMPLES].astype(float)
    values = values[np.isfinite(values)]
    if image.dtype == np.uint8 or not values.size:
        return None
    low, sky, most, white = np.quantile(values, [0.16, 0.5, 0.9, 0.9999])
    sigma = sky - low
    if not sigma or most - low > DARK * (values.max() - low):
        return None
    return Stretch(sky - BLACK * sigma, SOFTENING * sigma, max(white, sky + 20 * sigma))
