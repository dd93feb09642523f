"""Test whether a stack holds finer detail than its PSF can have passed.

No specimen is sharper than scattered points, whose spectrum is flat. So the stack's power, over
what the PSF passes, cannot be much greater at fine detail than at coarse.
"""

import numpy as np
from scipy import fft, ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.operators.volume import VolumeBlur, crop_kernel

BANDS = 10.0 ** np.arange(-8, 0, 0.5)
"""Frequencies are grouped by the power that the PSF passes."""
COARSE = 0.005
"""The fraction of the frequencies, those that pass best, with which the bands are compared."""
LEAKAGE = (1 / 6, 2 / 3, 1 / 6)
"""How Hann's window spreads power over neighbouring frequencies."""
FEWEST = 30
"""The least number of frequencies in a band."""
NOISE_MARGIN = 2.0
"""Only power above this multiple of the noise's counts as detail."""


def excess(image: Array, variance: Array, kernel: Array) -> float:
    """Return the specimen's greatest band power over its low-frequency power. Points give 1."""
    z, y, x = np.ix_(*(np.hanning(side + 2)[1:-1].astype(np.float32) for side in image.shape))
    window = z * y * x
    power = np.abs(fft.rfftn((image - np.average(image, weights=window)) * window)) ** 2
    noise = float(np.sum(variance * window**2, dtype=float))
    passed = VolumeBlur(crop_kernel(kernel, [(n - 1) // 2 for n in image.shape]), image.shape).power
    for axis, mode in enumerate(("wrap", "wrap", "mirror")):
        passed = ndimage.correlate1d(passed, LEAKAGE, axis, mode=mode)
    passed = np.maximum(passed / passed.max(), BANDS[0])
    bands = np.digitize(passed, BANDS[1:]).ravel()
    counts, powers, shares = (
        np.bincount(bands, weights, len(BANDS)) for weights in (None, power.ravel(), passed.ravel())
    )
    enough = counts >= FEWEST
    enough &= shares / counts.clip(1) < np.quantile(passed, 1 - COARSE)
    specimen = (powers - NOISE_MARGIN * noise * counts)[enough] / shares[enough]
    coarse = np.mean(power / passed, dtype=float, where=passed >= np.quantile(passed, 1 - COARSE))
    return float(specimen.max(initial=0) / (coarse or np.inf))
