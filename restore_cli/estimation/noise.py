"""The noise level of a blurred image, from the frequencies that its PSF leaves empty.

Real noise is seldom white: demosaicing, resampling and JPEG empty the finest scales, and an
inexact PSF acts as noise too. So the finest scale is checked against the middle ones, and where
those hold more, the level is that of white noise which would do the same harm.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.blur import Blur, fft, ifft, roughness

BLOCK = 16
REAL_FLOOR = 1.0
"""No real capture restores best with less σ than this, of 255."""


class NoiseLevel(NamedTuple):
    """The variance at brightness v is sigma² + gain · (v − mean)."""

    sigma: float
    correlated: bool = False
    gain: float = 0.0
    mean: float = 0.0

    def map(self, image: Array) -> Array | None:
        """σ at each pixel, (1, height, width); None where it is the same everywhere."""
        if not self.gain:
            return None
        level = ndimage.uniform_filter(image.mean(axis=0, keepdims=True), (1, 5, 5))
        variance = self.sigma**2 + self.gain * (level - self.mean)
        return np.asarray(np.sqrt(np.maximum(variance, 0.02 * self.sigma**2)))


def _blocks(patches: Array, size: int) -> Array:
    """(patches, height, width) as (blocks, size, size), half overlapping where they are few."""
    step = size if patches.size > 400_000 else size // 2
    windows = np.lib.stride_tricks.sliding_window_view(patches, (size, size), (1, 2))
    return windows[:, ::step, ::step].reshape(-1, size, size)


def _spectra(blocks: Array) -> Array:
    """Each block's DCT power, without the mean."""
    coefficients = scipy.fft.dctn(blocks, axes=(1, 2), norm="ortho")
    return np.asarray(coefficients.reshape(len(blocks), -1)[:, 1:] ** 2)


def _blurred_scene_spectrum(psf: Array, size: int) -> Array:
    """What `_spectra` gives on average for a blurred scene whose power falls as 1/f²."""
    grid = (256, 256)
    white = np.random.default_rng(0).standard_normal((1, *grid), np.float32)
    scene = ifft(fft(white) * Blur(psf, grid).transfer / np.sqrt(roughness(grid) + 1e-3), grid)
    return np.asarray(_spectra(_blocks(scene, size)).mean(axis=0) + 1e-12)


def _unclipped(blocks: Array) -> Array:
    """Leave out blocks that hold NaN, or part of a black bar or a blown sky."""
    blocks = blocks[np.isfinite(blocks).all(axis=(1, 2))]
    ends = (extreme(blocks, axis=(1, 2), keepdims=True) for extreme in (np.min, np.max))
    heaped = np.maximum(*((blocks == end).mean(axis=(1, 2)) for end in ends))
    for limit in (0.1, 0.6, 1.0):
        if np.count_nonzero(heaped < limit) >= 8:
            return np.asarray(blocks[heaped < limit])
    return blocks


def _lowest(values: Array, fraction: float) -> Array:
    return np.argsort(values, kind="stable")[: max(4, int(fraction * len(values)))]


def _photon_line(variance: Array, brightness: Array, busy: Array) -> tuple[float, float] | None:
    """Slope and intercept of variance against brightness, if the slope matters."""
    edges = np.union1d(
        np.quantile(brightness, np.linspace(0, 1, 7)[1:-1]),
        np.linspace(brightness.min(), brightness.max(), 7)[1:-1],
    )
    bins, points = np.digitize(brightness, edges), []
    for members in (np.flatnonzero(bins == index) for index in range(len(edges) + 1)):
        if len(members) >= 3:
            flat = members[_lowest(busy[members] / (variance[members].mean() + 1e-9), 0.5)]
            points.append((brightness[flat].mean(), variance[flat].mean() + 1e-9, len(flat)))
    if len(points) < 4:
        return None
    x, y, counts = np.array(points).T
    if np.ptp(x) < 1e-3:
        return None
    weights = np.sqrt(np.minimum(counts, 30))
    slope, intercept = np.polyfit(x, y, 1, w=weights / y)
    line = slope * x + intercept
    misfit = np.average((line / y - 1) ** 2, weights=weights**2)
    flat_misfit = np.average(
        (np.average(y, weights=(weights / y) ** 2) / y - 1) ** 2, weights=weights**2
    )
    matters = line.min() > 0 and line[-1] > 1.6 * line[0] and misfit < 0.25 * flat_misfit
    return (float(slope), float(intercept)) if matters else None


def _in_valleys(patches: Array, psf: Array, floor: float) -> float:
    """The variance at the PSF's zeros, weighted by how much each frequency would be amplified.

    Only noise and errors of the PSF can put power there. `floor` stands in where H has no zeros.
    """
    grid = patches.shape[1:]
    if min(grid) < 64 or psf.size < 9:
        return floor
    window = np.outer(*(np.hanning(side + 2)[1:-1] for side in grid)).astype(np.float32)
    window /= np.sqrt((window**2).sum())
    patches = np.nan_to_num(patches - np.nanmean(patches, axis=(1, 2), keepdims=True))
    power = (np.abs(fft(patches * window)) ** 2).mean(axis=0)
    blur, rough = Blur(psf, grid), roughness(grid)
    # The window spreads each frequency over its neighbours.
    expected = ifft(blur.power / (rough + 0.003), grid) * ifft(np.abs(fft(window)) ** 2, grid)
    expected = np.maximum(fft(expected).real, 1e-9)
    reach = float(np.clip(min(grid) / max(psf.shape) / 2, 2, 12))
    around, smooth = (
        ndimage.gaussian_filter(spectrum * rough, reach, mode=("wrap", "mirror"))
        for spectrum in (expected, power)
    )
    depth = expected * rough / around
    excess = power - LEAK * depth * np.maximum(smooth / (rough + 1e-9) - floor, 0)
    rings = np.digitize(rough, [0.04, 0.15, 0.4, 0.9, 1.8, 3.5])
    levels = np.full(7, floor)
    for ring in range(1, 7):
        valleys = excess[(rings == ring) & (depth < DEPTH)]
        if len(valleys) >= 15:
            doubt = 2 * valleys.std() * np.sqrt(4 / len(valleys))
            levels[ring] = max(floor, valleys.mean() - doubt)
    variance = floor
    for _ in range(3):
        gain = blur.power / (blur.power + variance / 400 * (rough + 0.02)) ** 2
        variance = float((gain * levels[rings]).sum() / gain.sum())
    return variance


LEAK, DEPTH = 1.5, 0.15


def estimate(patches: Array, psf: Array, *, compressed: bool = False) -> NoiseLevel:
    """The noise in (patches, height, width) of one channel, on a scale of 255. NaN is passed over.

    `compressed` says that the image came from a lossy file.
    """
    size = BLOCK if min(patches.shape[1:]) >= 2 * BLOCK else BLOCK // 2
    blocks = _unclipped(_blocks(patches, size)) if min(patches.shape[1:]) >= size else np.empty(0)
    if not len(blocks):
        bends = np.concatenate([np.diff(patches, 2, axis).ravel() for axis in (1, 2)])
        bends = np.abs(bends[np.isfinite(bends)])
        return NoiseLevel(float(np.median(bends)) / 1.652 if len(bends) else 0.0)
    spectra, signal = _spectra(blocks), _blurred_scene_spectrum(psf, size)
    order = np.argsort(signal, kind="stable")
    quiet, middle = order[: len(order) // 4], order[len(order) // 4 : -len(order) // 8]
    # Flat blocks are chosen by other frequencies than are measured, or the choice would bias them.
    variance, busy = spectra[:, quiet].mean(axis=1), spectra[:, middle].mean(axis=1)
    brightness = blocks.mean(axis=(1, 2))
    line = _photon_line(variance, brightness, busy)
    if line:
        shape = np.maximum(line[0] * brightness + line[1], 1e-3)
        shape /= shape.mean()
        spectra, variance, busy = spectra / shape[:, None], variance / shape, busy / shape
    white = float(variance[_lowest(busy, 0.4)].mean()) + 1e-12

    radius = np.hypot(*np.indices((size, size))).ravel()[1:] / (2 * size)
    low, band = radius < 2.3 / (2 * size), (radius > 0.1) & (radius < 0.3)
    flat = spectra[_lowest(spectra[:, low].sum(axis=1), 0.2)].mean(axis=0)
    scene = max(float(np.mean((flat - white)[low] / signal[low])), 0) * signal
    coarse = np.average((flat - scene)[band], weights=1 / (white + scene[band]) ** 2)
    valleys = _in_valleys(patches, psf, max(white, float(coarse)))
    DEBUG[:] = white**0.5, max(coarse, 0) ** 0.5, valleys**0.5, line
    if compressed or valleys > 2.2 * white:
        return NoiseLevel(max(valleys**0.5, REAL_FLOOR), correlated=True)
    if line:
        mean = float(brightness.mean())
        return NoiseLevel((line[0] * mean + line[1]) ** 0.5, gain=line[0], mean=mean)
    return NoiseLevel(white**0.5)


DEBUG = []
