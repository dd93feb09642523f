"""Refine a measured noise model with the gain and the variance that a file provides."""

from dataclasses import replace

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.noise_model import NoiseModel, VarianceMap
from restore_cli.imaging.resampling import bin_image
from restore_cli.imaging.units import Scale, sample_patches
from restore_cli.inspection.noise.cells import CELL, cell_sigmas

GAIN_TOLERANCE = 1.5
"""The factor by which a file's gain may differ from the measured one and still be believed."""
MAP_CELL = 8
"""The side of the cells over which a file's variance is averaged, in pixels."""


def with_file_gain(noise: NoiseModel, frame: Frame, scale: Scale, samples: Array) -> NoiseModel:
    """Use the file's gain, unless the noise contradicts it, as after stacking or rescaling."""
    if not frame.acquisition.gain or scale.linear or not np.isfinite(samples).any():
        return noise
    gain = 255 / scale.span / frame.acquisition.gain
    dark, typical = np.nanquantile(samples, [0.05, 0.5]).tolist()
    if noise.gain:
        consistent = 1 / GAIN_TOLERANCE < gain / noise.gain < GAIN_TOLERANCE
    else:  # Photons alone must not account for more noise than was measured.
        consistent = gain * (typical - dark) < noise.sigma**2
    return replace(noise.at(typical), gain=gain) if consistent else noise


def with_file_variance(noise: NoiseModel, frame: Frame, scale: Scale) -> NoiseModel:
    """Take the noise's dependence on position from the file's variance.

    A weight map is often right only up to a factor, so that factor is measured.
    """
    if frame.variance is None or scale.linear or min(frame.shape[1:]) < 2 * CELL:
        return noise
    with np.errstate(all="ignore"):
        ratios = [
            bin_image(variance, MAP_CELL) / noise.variance(scale.inward(bin_image(layer, MAP_CELL)))
            for layer, variance in zip(frame.pixels.astype(np.float32), frame.variance, strict=True)
        ]
        factors = np.mean(ratios, axis=0)
    if not (usable := np.isfinite(factors) & (factors > 0)).any():
        return noise
    typical = float(np.median(factors[usable]))
    factors = np.where(usable, factors / typical, 1).astype(np.float32)
    if not noise.correlated:  # Correlated noise is hidden at the scale that is measured here.
        noise = noise.times((typical * _calibration(frame, scale) or 1.0) ** 0.5)
    return replace(noise, spatial=VarianceMap(factors, MAP_CELL))


def _calibration(frame: Frame, scale: Scale) -> float:
    """Return the measured variance on the working scale over the file's, or 0 if unknown."""
    assert frame.variance is not None
    middle = slice(frame.shape[0] // 2, frame.shape[0] // 2 + 1)
    patches, variances = (
        sample_patches(each[middle])[0] for each in (frame.pixels, frame.variance)
    )
    ratios = []
    with np.errstate(all="ignore"):
        for patch, variance in zip(patches, variances, strict=True):
            measured = cell_sigmas(scale.inward(patch)) ** 2
            stated = bin_image(variance, CELL)[: len(measured), : measured.shape[1]]
            ratios.append((measured / stated).ravel())
    found = np.concatenate(ratios)
    found = found[np.isfinite(found) & (found > 0)]
    return float(np.median(found)) if found.size else 0.0
