"""Suppress the ringing that an inexact PSF leaves in a restored photograph.

Ringing lies at frequencies that the PSF almost removes, so it vanishes when the result is blurred
again, whereas true detail keeps a predictable fraction of its power. Each octave is attenuated
where much less than that fraction survives. The constants are empirical.
"""

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.operators.blur import Blur, fft, ifft

OCTAVES = (1, 2, 4, 8, 16)
"""The bands' scales in pixels. Each band is a difference of Gaussians of σ/√2 and σ·√2."""
MAX_PASSED_POWER = 0.5
"""An octave cannot ring if the PSF passes more than this fraction of its power."""
MIN_SURVIVING_POWER = 0.6
"""Detail is kept in full if at least this fraction of its predicted power survives reblurring."""
MAX_RING_AMPLITUDE = 6.0
"""Within one octave, structure above this amplitude (of 255) is taken for an edge and kept."""


def suppress_ringing(scene: Array, blur: Blur) -> Array:
    """Suppress ringing in a (channels, height, width) scene on the blur's grid, on a
    scale of 255."""
    grid = blur.grid
    squared = np.add.outer(np.fft.fftfreq(grid[0]) ** 2, np.fft.rfftfreq(grid[1]) ** 2).astype("f4")

    def gaussian(sigma: float) -> Array:
        return np.asarray(np.exp(-2 * (np.pi * sigma) ** 2 * squared))

    spectrum, result = fft(scene), scene.copy()
    sharp, reblurred = spectrum.mean(axis=0), fft(blur(scene.mean(axis=0, keepdims=True))[0])
    for sigma in OCTAVES:
        band, window = gaussian(sigma / 2**0.5) - gaussian(sigma * 2**0.5), gaussian(2 * sigma + 2)
        passed = float(np.average(blur.power, weights=band**2 / (squared + 1e-6)))
        if passed > MAX_PASSED_POWER:
            break
        power, surviving = (
            fft(ifft(each * band, grid) ** 2) * window for each in (sharp, reblurred)
        )
        predicted = passed * ifft(power * blur.transfer, grid)
        kept = (
            ifft(surviving, grid).clip(1e-4) / (MIN_SURVIVING_POWER * predicted.clip(1e-4))
        ).clip(max=1)
        excess = 1 - blur.filter(kept, blur.transfer.conj()) ** 2
        excess /= 1 + (ifft(power, grid) / MAX_RING_AMPLITUDE**2) ** 2
        result -= excess * ifft(spectrum * band, grid)
    return result
