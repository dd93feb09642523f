"""Damp the rings that an inexact PSF leaves in a restored photograph.

Rings lie at the frequencies that the PSF all but stops, so blurring the result again wipes them
out, whereas true detail keeps a share of its power that the PSF predicts. Each octave is turned
down where much less than that share is left.
"""

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.operators.blur import Blur, fft, ifft

OCTAVES = (1, 2, 4, 8, 16)
"""Each is the difference of two Gaussians, whose σ in pixels lie a factor of √2 either side."""
PASSED = 0.5
"""An octave of which the PSF passes this share of the power has no zeros to ring at."""
TRUE_DETAIL = 0.6
"""Detail is kept whole where it leaves this much of the predicted share."""
STRONGEST = 6.0
"""Of 255. In one octave, rings seldom have a greater amplitude; what has is an edge."""


def without_rings(scene: Array, blur: Blur) -> Array:
    """(channels, height, width) on the blur's grid, on the scale of 255."""
    grid = blur.grid
    squared = np.add.outer(np.fft.fftfreq(grid[0]) ** 2, np.fft.rfftfreq(grid[1]) ** 2).astype("f4")

    def gaussian(sigma: float) -> Array:
        return np.asarray(np.exp(-2 * (np.pi * sigma) ** 2 * squared))

    spectrum, calm = fft(scene), scene.copy()
    sharp, reblurred = spectrum.mean(axis=0), fft(blur(scene.mean(axis=0, keepdims=True))[0])
    for sigma in OCTAVES:
        band, nearby = gaussian(sigma / 2**0.5) - gaussian(sigma * 2**0.5), gaussian(2 * sigma + 2)
        share = float(np.average(blur.power, weights=band**2 / (squared + 1e-6)))
        if share > PASSED:
            break
        power, left = (fft(ifft(each * band, grid) ** 2) * nearby for each in (sharp, reblurred))
        predicted = share * ifft(power * blur.transfer, grid)
        kept = (ifft(left, grid).clip(1e-4) / (TRUE_DETAIL * predicted.clip(1e-4))).clip(max=1)
        excess = 1 - blur.filter(kept, blur.transfer.conj()) ** 2
        excess /= 1 + (ifft(power, grid) / STRONGEST**2) ** 2
        calm -= excess * ifft(spectrum * band, grid)
    return calm
