"""An astronomer's stretch, for looking at linear data."""

from typing import NamedTuple

import numpy as np

from restore_cli.imaging import Array

SAMPLES = 250_000
DARK = 0.06
"""Linear data is too dark to look at if nine tenths of it lie under this part of its range."""
BLACK = 2.5
"""In standard deviations below the sky."""
SOFTENING = 4.0
"""In standard deviations. The stretch is linear below this, and logarithmic above."""


class Stretch(NamedTuple):
    """The inverse hyperbolic sine (Lupton et al., 2004), in the image's own units."""

    black: float
    softening: float
    white: float

    def __call__(self, image: Array) -> Array:
        """From 0 to 1. NaN is black."""
        height = np.nan_to_num((image - self.black) / self.softening)
        top = np.arcsinh((self.white - self.black) / self.softening)
        return np.asarray((np.arcsinh(height) / top).clip(0, 1))


def stretch_for(image: Array) -> Stretch | None:
    """None for a picture that can be seen as it is. One stretch should serve before and after."""
    values = image.ravel()[:: 1 + image.size // SAMPLES].astype(float)
    values = values[np.isfinite(values)]
    if image.dtype == np.uint8 or not values.size:
        return None
    low, sky, most, white = np.quantile(values, [0.16, 0.5, 0.9, 0.9999])
    sigma = sky - low
    if not sigma or most - low > DARK * (values.max() - low):
        return None
    return Stretch(sky - BLACK * sigma, SOFTENING * sigma, max(white, sky + 20 * sigma))
