"""A wrapper for the authors' `bm3d` package, which avoids the inputs on which that fails."""

import numpy as np

from restore_cli.errors import InputError, import_extra
from restore_cli.imaging import Array

MIN_SIDE = 16
"""Images are padded to this many pixels a side. Version 4.0.3 crashes the process on
an 8×8 image."""


def denoise(image: Array, sigma: float) -> Array:
    """Denoise with the reference BM3D. A scalar σ avoids its coloured-noise code, which needs NumPy
    1."""
    bm3d = import_extra("bm3d", "bm3d")
    channels, height, width = image.shape
    short = ((0, 0), (0, max(0, MIN_SIDE - height)), (0, max(0, MIN_SIDE - width)))
    planes = np.pad(image, short, "symmetric") / 255
    if channels == 3:
        # The colour routine divides by the range of each colour difference, which may be zero.
        red, green, blue = planes
        differences = red + green + blue, red - blue, red - 2 * green + blue
        if min(np.ptp(difference) for difference in differences) < 1e-5:
            return np.concatenate([denoise(plane[None], sigma) for plane in image])
        result = bm3d.bm3d_rgb(planes.transpose(1, 2, 0), sigma / 255).transpose(2, 0, 1)
    else:
        result = bm3d.bm3d(planes[0], sigma / 255)[None]
    if not np.isfinite(result).all():
        raise InputError("the bm3d package returned NaN; use denoiser=bm3d")
    return np.asarray(255 * result[:, :height, :width], np.float32)
