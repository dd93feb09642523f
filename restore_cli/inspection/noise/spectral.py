"""The noise level of a blurred image, from the frequencies that its PSF leaves empty.

Real noise is seldom white: demosaicing, resampling and JPEG empty the finest scales, and an
inexact PSF acts as noise too. A small network weighs the spectra of flat and busy blocks and the
power at the PSF's zeros. Where it finds such noise, it gives the level of white noise that would
do the same harm.
"""

import numpy as np
import scipy.fft
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.noise_model import NoiseModel
from restore_cli.imaging.operators.blur import Blur, fft, gradient_spectrum, ifft
from restore_cli.imaging.perceptron import predict
from restore_cli.imaging.unobserved import fill_holes

WEIGHTS = "inspection/noise/weights.npz"
"""The perceptron that `training/noise.py` fits. It gives the log-odds that the noise is not white,
log σ if it is not, and log σ if it is. Each σ is relative to the one that `measure` found."""
BLOCK = 16
WINDOW = 256
RINGS = (0.12, 0.35, 0.8, 1.6, 3.0, 5.0)
"""Edges between rings of frequencies, in |∇|²."""
REAL_FLOOR = 1.0
"""No real capture restores best with less σ than this, of 255."""


def _blocks(patches: Array, size: int) -> Array:
    """Cut the patches into square blocks, which overlap by half if there are few of them."""
    step = size if patches.size > 400_000 else size // 2
    windows = np.lib.stride_tricks.sliding_window_view(patches, (size, size), (1, 2))
    return windows[:, ::step, ::step].reshape(-1, size, size)


def _spectra(blocks: Array) -> Array:
    """Return each block's DCT power spectrum, without the DC term."""
    coefficients = scipy.fft.dctn(blocks, axes=(1, 2), norm="ortho")
    return np.asarray(coefficients.reshape(len(blocks), -1)[:, 1:] ** 2)


def _blurred_scene_spectrum(psf: Array, size: int) -> Array:
    """Return the expected DCT power of a blurred scene whose power spectrum falls as 1/f²."""
    grid = (192, 192)
    white = np.random.default_rng(0).standard_normal((1, *grid), np.float32)
    scene = ifft(
        fft(white) * Blur(psf, grid).transfer / np.sqrt(gradient_spectrum(grid) + 1e-3), grid
    )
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
    """Fit variance against brightness, and return slope and intercept if the slope matters."""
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


def _valleys(patches: Array, psf: Array) -> list[float]:
    """Return, for each ring of frequencies, the power at and around the OTF's zeros, and their
    depth.

    Only noise and errors of the PSF can put power at a zero.
    """
    grid = min(patches.shape[1], WINDOW), min(patches.shape[2], WINDOW)
    views = np.lib.stride_tricks.sliding_window_view(patches, grid, (1, 2))
    patches = views[:, :: WINDOW * 3 // 4, :: WINDOW * 3 // 4].reshape(-1, *grid)
    window = np.outer(*(np.hanning(side + 2)[1:-1] ** 0.7 for side in grid)).astype(np.float32)
    window /= np.sqrt((window**2).sum())
    known, weights = np.isfinite(patches), window[None]
    if not known.all():  # fade out smoothly around what is unknown
        clear = ndimage.minimum_filter(known, (1, 19, 19)).astype(np.float32)
        weights = window * ndimage.gaussian_filter(clear, (0, 4, 4))
        patches = fill_holes(patches, known)
    power = (np.abs(fft((patches - patches.mean((1, 2), keepdims=True)) * weights)) ** 2).mean(0)
    power /= np.square(weights).sum(axis=(1, 2)).mean() + 1e-6
    rough = gradient_spectrum(grid) + 0.003
    # The window spreads each frequency over its neighbours.
    expected = ifft(Blur(psf, grid).power / rough, grid) * ifft(np.abs(fft(window)) ** 2, grid)
    expected = np.maximum(fft(expected).real, 1e-7)
    reach = int(np.clip(1.5 * min(grid) / max(psf.shape), 5, 31)) | 1
    usual, around = (
        ndimage.uniform_filter(spectrum * rough, reach, mode=("wrap", "mirror")) / rough
        for spectrum in (expected, power)
    )
    depth, rings, found = expected / np.maximum(usual, 1e-9), np.digitize(rough, RINGS), []
    for ring in range(1, len(RINGS) + 1):
        members = np.flatnonzero(rings == ring)
        deepest = members[_lowest(depth.take(members), 0.08)]
        found += [float(values.take(deepest).mean()) for values in (power, around, depth, expected)]
    return found


def _blockiness(patches: Array) -> list[float]:
    """Measure JPEG blocking along each axis: how fine detail varies over the 8-pixel grid."""
    found = []
    for view in (patches, patches.swapaxes(1, 2)):
        bends = np.nan_to_num(np.abs(np.diff(view, 3, axis=1))).clip(max=6).mean(axis=(0, 2))
        phases = bends[: len(bends) // 8 * 8].reshape(-1, 8).mean(axis=0) + 1e-6
        found.append(float(phases.std() / phases.mean()))
    return found


def measure(patches: Array, psf: Array) -> tuple[NoiseModel, Array | None]:
    """Estimate the noise as if it were white, and compute the classifier's features.

    The features are None if the image is too small.
    """
    size = BLOCK if min(patches.shape[1:]) >= 2 * BLOCK else BLOCK // 2
    blocks = _unclipped(_blocks(patches, size)) if min(patches.shape[1:]) >= size else np.empty(0)
    if not len(blocks):
        bends = np.concatenate([np.diff(patches, 2, axis).ravel() for axis in (1, 2)])
        bends = np.abs(bends[np.isfinite(bends)])
        return NoiseModel(float(np.median(bends)) / 1.652 if len(bends) else 0.0), None
    spectra, signal = _spectra(blocks), _blurred_scene_spectrum(psf, size)
    order = np.argsort(signal, kind="stable")
    quiet, middle = order[: len(order) // 4], order[len(order) // 4 : -len(order) // 8]
    # Flat blocks are chosen by other frequencies than are measured, or the choice would bias them.
    variance, busy = spectra[:, quiet].mean(axis=1), spectra[:, middle].mean(axis=1)
    brightness = blocks.mean(axis=(1, 2))
    level = NoiseModel(float(np.sqrt(variance[_lowest(busy, 0.4)].mean())))
    if line := _photon_line(variance, brightness, busy):
        mean = float(brightness.mean())
        level = NoiseModel((line[0] * mean + line[1]) ** 0.5, line[0], mean)
    if min(patches.shape[1:]) < 64 or level.sigma < 1e-3:
        return level, None

    rough = 2 - 2 * np.cos(np.pi * np.arange(size) / size)
    rings = np.digitize(np.add.outer(rough, rough).ravel()[1:], RINGS)
    coarse = spectra[:, rings <= 1].sum(axis=1)
    groups = [spectra[_lowest(coarse, part)].mean(axis=0) for part in (0.15, 0.6, 1)]
    evidence = [level.sigma, np.e if line else 1, min(len(blocks), 1000)]
    for ring in range(len(RINGS) + 1):
        members = order[rings[order] == ring]
        for half in np.array_split(members, 2):
            evidence += [signal[half].mean(), *(group[half].mean() for group in groups)]
    evidence += _valleys(patches, psf) + _blockiness(patches)
    return level, np.log(np.maximum(evidence, 1e-6))


def _without_clipped_areas(patches: Array) -> Array:
    """Set pure black and white areas to NaN, unless little would be left.

    No PSF explains the edges of such areas.
    """
    finite = patches[np.isfinite(patches)]
    if not finite.size:
        return patches
    clipped = ndimage.minimum_filter(np.isin(patches, [finite.min(), finite.max()]), (1, 3, 3))
    clipped = ndimage.maximum_filter(clipped, (1, 3, 3))
    return np.where(clipped, np.nan, patches) if 0 < clipped.mean() < 0.75 else patches


def estimate(patches: Array, psf: Array, *, compressed: bool = False) -> NoiseModel:
    """Estimate the noise in (patches, height, width) of one channel, on a scale of 255.

    NaN is ignored. `compressed` says that the image came from a lossy file.
    """
    patches = _without_clipped_areas(patches)
    level, evidence = measure(patches, psf)
    if evidence is None:
        return NoiseModel(max(level.sigma, REAL_FLOOR), correlated=True) if compressed else level
    odds, if_correlated, if_white = predict(WEIGHTS, evidence).clip(-3, 3)
    # The perceptron was trained on whole images, so with much unknown it has to be surer.
    if odds + 2 * compressed > 4 * np.isnan(patches).mean() and (compressed or if_correlated > 0.2):
        sigma = level.sigma * float(np.exp(max(if_correlated, 0)))
        return NoiseModel(max(sigma, REAL_FLOOR), correlated=True)
    # The measurement is the more precise, except where texture reaches the finest scales.
    texture = float(np.exp(min(if_white + 0.1, 0)))
    return level.times(texture)
