"""Find where the noise departs from a model that depends on brightness alone, as after
flat-fielding or stitching.

Each block gives two bounds on its noise. The upper one is its power at the frequencies that the PSF
passes least. The lower one discounts what the scene may leak there, judged by the power in the next
band. The model changes only where it lies outside these bounds, so texture is not taken for noise.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.fft
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.noise_model import NoiseModel, VarianceMap
from restore_cli.imaging.units import Scale

BLOCK = 16
"""The side of a block, in pixels."""
MOST_BLOCKS = 16_000
"""Over all layers. A large image is sampled."""
NEIGHBOURHOOD = 5
"""The side of the square of blocks over which medians are taken."""
LEAKAGE = 3.0
"""A margin on the scene's leakage, because textures have flatter spectra than 1/f²."""
TOLERANCE = 1.6
"""The ratio of variances within which the model is left as it is."""
CLIPPED = 0.02
"""A block with less than this fraction of the expected variance is clipped, and tells nothing."""


def _bands(psf: Array) -> tuple[Array, Array, float]:
    """Return the quietest DCT coefficients, the next band, and the scene's leakage between them."""
    frequencies = np.pi * np.arange(BLOCK) / BLOCK
    down, across = (np.exp(1j * np.outer(frequencies, np.arange(n))) for n in psf.shape)
    passed = sum(np.abs(down @ psf @ each.T) ** 2 for each in (across, across.conj())) / 2
    # A block's edges spread each frequency over its neighbours.
    scene = ndimage.uniform_filter(passed, 3) + 1e-3
    scene /= np.add.outer(frequencies**2, frequencies**2) + 1e-3
    scene[0], scene[:, 0] = np.inf, np.inf  # Bad lines and banding lie on the axes.
    quiet, louder = np.split(np.argsort(scene, axis=None, kind="stable")[:160], [64])
    ratio = float(scene.take(quiet).mean() / scene.take(louder).mean())
    return quiet, louder, min(ratio / (1 - ratio + 1e-6), 1.0)


def with_spatial_map(
    noise: NoiseModel, layers: list[Array], scale: Scale, psf: Array, least_sigma: float
) -> NoiseModel:
    """Add the noise's dependence on position, if it has any. `layers` are in the file's units."""
    shape = layers[0].shape
    if noise.correlated or noise.spatial or min(shape) < 3 * BLOCK:
        return noise
    step = max(BLOCK // 2, math.ceil(math.sqrt(len(layers) * math.prod(shape) / MOST_BLOCKS)))
    starts = [
        (np.arange(-(-n // step)) * step + (step - BLOCK) // 2).clip(0, n - BLOCK) for n in shape
    ]
    (quiet, louder, leakage), ratios = _bands(psf), []
    with np.errstate(all="ignore"):
        for layer in layers:
            windows = np.lib.stride_tricks.sliding_window_view(layer, (BLOCK, BLOCK))
            blocks = scale.inward(windows[np.ix_(*starts)])
            spectra = scipy.fft.dctn(blocks, axes=(2, 3), norm="ortho")
            power = spectra.reshape(*blocks.shape[:2], -1) ** 2
            expected = noise.variance(blocks.mean(axis=(2, 3)))
            ratios.append([power[..., band].mean(axis=2) / expected for band in (quiet, louder)])
    powers = np.mean(ratios, axis=0)
    powers[:, ~(np.isfinite(powers).all(axis=0) & (powers[0] > CLIPPED))] = 1
    upper, next_band = ndimage.median_filter(
        powers, (1, NEIGHBOURHOOD, NEIGHBOURHOOD), mode="nearest"
    )
    lower = upper - LEAKAGE * leakage * np.maximum(next_band - upper, 0)
    departure = np.log(np.clip(1, lower, upper).clip(min(1, (least_sigma / noise.sigma) ** 2)))
    departure *= np.clip(np.abs(departure) / math.log(TOLERANCE) - 1, 0, 1)
    if not departure.any():
        return noise
    factors = np.exp(ndimage.gaussian_filter(departure, 1, mode="nearest"))
    return replace(noise, spatial=VarianceMap(factors.astype(np.float32), step))
