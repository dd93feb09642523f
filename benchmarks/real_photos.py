"""How results on real blurred photographs are scored, where no exact truth exists."""

import numpy as np
from scipy import fft, ndimage, optimize, signal

from restore_cli.imaging import Array

LUMA = np.array([0.299, 0.587, 0.114])
BORDER = 100
"""Pixels of each side of a Köhler capture that are not scored, and the largest shift."""
SMOOTHINGS = (0, 0.5, 0.75, 1)
"""The truths are JPEGs that lack the finest detail, so a plain PSNR would favour soft results."""


def koehler_psnr(result: Array, truth: Array) -> float:
    """Of the luma, after the best shift (to 1/16 px), gain and smoothing."""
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


def likeness(kernel: Array, reference: Array) -> float:
    """The peak of the smoothed kernels' normalised correlation, with one also turned by 180°."""
    a, b = (ndimage.gaussian_filter(np.pad(k.astype(float), 4), 1) for k in (kernel, reference))
    peak = max(signal.correlate(a, each).max() for each in (b, b[::-1, ::-1]))
    return float(peak / np.linalg.norm(a) / np.linalg.norm(b))
