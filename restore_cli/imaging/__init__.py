"""The model `observed = psf * scene + noise`: PSFs, the blur operator, noise, unobserved pixels."""

from typing import Any

import numpy.typing as npt

Array = npt.NDArray[Any]
"""Below `pipeline`, an image is float32 with shape (channels, height, width)."""
