"""Fit the width of a round PSF to the frequency at which an image's spectrum meets its noise.

    P(f) = scene(f) · H(f)² + noise(f)

`spectral.py` assumes a photograph's scene. A specimen is often smooth, so here the scene's power
law has a Gaussian roll-off, which is fitted too. The evidence for the width then lies in the last
frequencies above the noise, and averaging over rings measures those precisely.
"""

from typing import NamedTuple

import numpy as np

from restore_cli.imaging import Array

SEGMENT = 128
"""The side of the segments whose periodograms are averaged, in pixels."""
FIRST_RING, LAST_FREQUENCY = 3, 0.68
"""The lowest ring that is clear of the window's leakage, and the highest frequency whose ring has
enough samples, in cycles per pixel."""
VISIBLE_POWER = 1.5
"""The band ends at the last ring with this many times the noise's power."""
LOWEST_FRACTION = 0.2
"""Frequencies below this fraction of the band's end are left out, as haze dominates them."""
SCENE_SCATTER, NOISE_SCATTER = 0.2, 0.01
"""The scatter of the scene's and the noise's log power about their models."""
PRIOR_MEAN = np.array([0, -2.3, 0, 0, 0])
PRIOR_STD = np.array([1e3, 0.7, 0.6, 1e3, 0.05])
"""The Gaussian prior on the scene's log level, exponent and roll-off, and on the noise's log level
and slope. These and the scatters were chosen on simulated micrographs."""
RISE_STD = 0.2
"""The prior's standard deviation for a roll-off of the wrong sign."""
STEPS = 25
"""The number of Gauss-Newton steps."""


class RingSpectrum(NamedTuple):
    """A power spectrum that is averaged over rings, in units of the noise's power."""

    frequencies: Array
    """In cycles per pixel."""
    power: Array
    samples: Array
    """The number of independent samples in each ring."""
    band_end: float


def ring_spectrum(image: Array) -> RingSpectrum | None:
    """Measure a greyscale image by Welch's method. Return None if it shows only noise, or none."""
    side = min(SEGMENT, *image.shape)
    views = np.lib.stride_tricks.sliding_window_view(image, (side, side))
    starts = (np.linspace(0, n - side, -(-2 * n // side) - 1).astype(int) for n in image.shape)
    segments = views[np.ix_(*starts)].reshape(-1, side, side).astype(float)
    segments -= segments.mean(axis=(1, 2), keepdims=True)
    window, steps = np.hanning(side + 2)[1:-1], np.fft.fftfreq(side, 1 / side)
    periodogram = np.square(np.abs(np.fft.fft2(segments * np.outer(window, window)))).mean(axis=0)
    ring = np.rint(np.hypot(steps[:, None], steps)).astype(int).ravel()
    rings = np.arange(FIRST_RING, int(LAST_FREQUENCY * side))
    counts, frequencies = np.bincount(ring)[rings], rings / side
    power = np.bincount(ring, periodogram.ravel())[rings] / counts
    if not power.min() > 0:
        return None
    power /= np.median(power[frequencies > 0.5])
    if len(visible := frequencies[power > VISIBLE_POWER]) < FIRST_RING:
        return None
    used = frequencies > LOWEST_FRACTION * visible[-1]
    # The spectrum is symmetric, and the window correlates neighbouring frequencies.
    samples = counts * image.size / side**2 / 4
    return RingSpectrum(frequencies[used], power[used], samples[used], float(visible[-1]))


def posterior(spectrum: RingSpectrum, transfers: Array) -> Array:
    """Return the probability of each candidate. `transfers` is (candidates, frequencies)."""
    frequencies, power, samples, band_end = spectrum
    one, relative, response = np.ones_like(power), frequencies / band_end, np.square(transfers)
    terms = np.array([one, np.log(relative), relative**2, one, 4 * frequencies**2 - 1])
    weights = 1 / (1 / samples + (SCENE_SCATTER * (1 - 1 / power).clip(0)) ** 2 + NOISE_SCATTER**2)
    values = np.tile(PRIOR_MEAN, (len(transfers), 1))
    values[:, 0] = (np.log(power / (response + 1e-9)) - PRIOR_MEAN @ terms)[:, :3].mean(axis=1)
    for _ in range(STEPS):
        scene = np.exp(values[:, :3] @ terms[:3]) * response
        expected = scene + np.exp(values[:, 3:] @ terms[3:])
        residual, share = np.log(power / expected), (scene / expected)[:, None]
        slopes = np.concatenate([terms[:3] * share, terms[3:] * (1 - share)], axis=1)
        precision, deviation = np.tile(PRIOR_STD**-2, (len(values), 1)), values - PRIOR_MEAN
        precision[values[:, 2] > 0, 2] = RISE_STD**-2
        cost = (residual**2 @ weights + (precision * deviation**2).sum(axis=1)) / 2
        curvature = (slopes * weights) @ slopes.swapaxes(1, 2) + np.eye(len(terms)) * (
            precision + 0.1
        )[:, None]
        descent = (slopes * weights) @ residual[..., None] - (precision * deviation)[..., None]
        step = np.linalg.solve(curvature, descent)[..., 0]
        values += step / np.abs(step).max(axis=1, keepdims=True).clip(1)
    likelihood = np.exp(cost.min() - cost)
    return np.asarray(likelihood / likelihood.sum())


def radial_transfer(kernel: Array, frequencies: Array) -> Array:
    """Return a round kernel's transfer function, which is the transform of its projection."""
    offsets = np.arange(kernel.shape[1]) - kernel.shape[1] // 2
    return np.asarray(np.cos(2 * np.pi * np.outer(frequencies, offsets)) @ kernel.sum(axis=0))


def airy_transfer(radii: Array, frequencies: Array) -> Array:
    """Return the transfer function of each Airy pattern, as recorded by square pixels."""
    fraction = np.minimum(np.outer(radii, frequencies) / 1.22, 1)
    pupil_overlap = np.arccos(fraction) - fraction * np.sqrt(1 - fraction**2)
    return np.asarray(2 / np.pi * pupil_overlap * np.sinc(frequencies))
