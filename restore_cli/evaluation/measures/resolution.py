"""The period of the finest detail that stands above an image's noise, from its power spectrum."""

import numpy as np
from scipy import fft, ndimage

from restore_cli.evaluation.catalogue import UnmeasurableError
from restore_cli.imaging import Array, boxes
from restore_cli.imaging.unobserved import fill_holes

SIDE, MIN_SIDE = 256, 32
"""The side of the squares whose spectra are averaged (Welch's method), in pixels."""
MOST_SQUARES = 12
"""Along each axis."""
MIN_SNR = 1 / 3
"""The spectral signal-to-noise ratio at which detail ends. The two halves of such an exposure have
a Fourier ring correlation of 1/7, which is the usual threshold."""
MIN_RINGS = 4
"""Detail that ends at a lower ring of frequencies is only uneven illumination."""
NYQUIST = 0.5


def _power_spectrum(image: Array, side: int) -> Array:
    window = np.outer(*[np.hanning(side + 2)[1:-1].astype(np.float32)] * 2)
    corners = [length - side + 1 for length in image.shape]
    counts = [min(MOST_SQUARES, -(-2 * length // side) - 1) for length in image.shape]
    power = np.zeros((side, side // 2 + 1))
    for rows, columns in boxes.evenly_spaced(corners, (1, 1), counts):
        square = image[rows.start : rows.start + side, columns.start : columns.start + side]
        power += np.abs(fft.rfft2((square - square.mean()) * window)) ** 2
    return power


def resolution(image: Array) -> float:
    """Return the period in pixels, which is at least 2, for a (height, width) image.

    The noise is taken to be white. Its power is that in the spectrum's corners, beyond the Nyquist
    frequency of either axis.
    """
    if (side := min(SIDE, *image.shape)) < MIN_SIDE:
        raise UnmeasurableError(f"a side is under {MIN_SIDE} px")
    power = _power_spectrum(fill_holes(image[None], np.isfinite(image[None]))[0], side)
    frequencies = np.hypot(fft.fftfreq(side)[:, None], fft.rfftfreq(side))
    noise = power[frequencies > NYQUIST].mean()
    rings = np.rint(frequencies * side).astype(int).ravel()
    means = (np.bincount(rings, power.ravel()) / np.bincount(rings))[: side // 2 + 1]
    if not noise > 0:
        raise UnmeasurableError("it has no detail")
    excess = np.log(means.clip(noise / 2) / ((1 + MIN_SNR) * noise))
    excess = ndimage.gaussian_filter1d(excess, side / SIDE * 2)
    if not (below := np.flatnonzero(excess < 0)).size:
        return 1 / NYQUIST
    if below[0] < MIN_RINGS:
        raise UnmeasurableError("no detail stands above its noise")
    crossing = [below[0], below[0] - 1]
    return side / float(np.interp(0, excess[crossing], crossing))
