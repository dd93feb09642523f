"""Scores for real blurred photographs, which have no exact ground truth."""

import numpy as np
from scipy import fft, ndimage, optimize, signal

from restore_cli.imaging import Array

LUMA = np.array([0.299, 0.587, 0.114])
"""The luma weights of ITU-R BT.601."""
BORDER = 100
"""The width in pixels of the unscored border of a Köhler capture, which is also
the largest shift."""
SMOOTHINGS = (0, 0.5, 0.75, 1)
"""The Gaussian σ values that are tried, in pixels. The references are JPEGs that lack the finest
detail, so plain PSNR would favour soft results."""


def koehler_psnr(result: Array, truth: Array) -> float:
    """Return the luma's PSNR after fitting a shift (to 1/16 px), a gain and a smoothing."""
    inner = (slice(BORDER, -BORDER),) * 2
    image, target = result[..., :3] @ LUMA, (truth @ LUMA)[inner]
    spectrum = fft.rfft2(image)

    def error(shift: Array, sigma: float) -> float:
        moved = ndimage.fourier_shift(spectrum, np.rint(16 * shift) / 16, image.shape[1])
        seen = ndimage.gaussian_filter(fft.irfft2(moved, image.shape), sigma)[inner]
        return float(np.mean((seen * np.vdot(seen, target) / np.vdot(seen, seen) - target) ** 2))

    match = signal.correlate(image, target, "valid") ** 2
    match /= signal.correlate(image**2, np.ones_like(target), "valid")
    start = BORDER - np.array(np.unravel_index(match.argmax(), match.shape), float)
    options = {"initial_simplex": [start, *(start + 0.5 * np.eye(2))], "xatol": 0.04, "fatol": 1}
    shift = optimize.minimize(error, start, (0.5,), "Nelder-Mead", options=options).x
    return float(10 * np.log10(255**2 / min(error(shift, sigma) for sigma in SMOOTHINGS)))


def similarity(kernel: Array, reference: Array) -> float:
    """Return the smoothed kernels' peak normalised cross-correlation, allowing a 180° rotation."""
    a, b = (ndimage.gaussian_filter(np.pad(k.astype(float), 4), 1) for k in (kernel, reference))
    peak = max(signal.correlate(a, each).max() for each in (b, b[::-1, ::-1]))
    return float(peak / np.linalg.norm(a) / np.linalg.norm(b))
