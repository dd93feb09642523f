"""Measure what a whole plane shares: its scale, noise, saturation level and impulse values."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli import threads
from restore_cli.imaging import Array
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.noise_model import NoiseModel, stated_noise
from restore_cli.imaging.units import Scale, full_scale
from restore_cli.inspection import outliers, saturation
from restore_cli.inspection.assumptions import Assumptions
from restore_cli.inspection.noise import spectral
from restore_cli.inspection.noise.from_file import with_file_gain, with_file_variance
from restore_cli.inspection.noise.spatial import with_spatial_map

DARK_QUANTILE = 0.05
"""The PSF's error grows with the light above this quantile of the image."""
LEAST_SIGMA = 0.1
"""The least σ, on the scale of 255. Below it, the rounding of float32 and of the PSF dominates."""
MOST_ROUNDING = 3.0
"""The most quantisation noise, on the scale of 255. Coarser integers are photon counts."""
BLURRED_SPAN = 0.88
"""The fraction of its range that a blurred 8-bit picture usually fills."""
ROOM_BELOW = {False: 10, True: 40}
"""The margin below the darkest pixel on the scale of 255, without and with non-negativity."""
VARIANCE_FLOOR = 0.02
"""The least variance in the darkest parts, as a fraction of the variance at the mean level."""
BLOCK = 16
"""The side of the blocks whose brightest pixels set the scale, in pixels."""
LIT = 12.0
"""A block holds part of the scene if its peak is this many typical steps above black."""
FEWEST_LIT = 8
HIGHLIGHT = 5.0
"""A block with more than this many times the median peak counts ever less toward the scale."""
LOW_COUNTS = 4.0
"""In counts. If the mean is nearer than this to the minimum, rounding would bias it."""


class Sample(NamedTuple):
    """Patches that are sampled from a plane, in the file's units."""

    patches: Array
    """(channels, patches, height, width) floats, with NaN where there is no data."""
    low: float
    high: float
    """The extremes of all the data."""
    dtype: np.dtype[Any]

    @property
    def is_integer(self) -> bool:
        return self.dtype.kind in "iu"


@dataclass(frozen=True)
class Statistics:
    """Values are on the scale of 255."""

    scale: Scale
    noise: NoiseModel
    channels_alike: bool
    """Whether one noise level and one scale serve all channels."""
    has_white: bool
    ceiling: float
    saturation: float
    impulse_values: tuple[float, ...]
    impulse_fraction: float
    count: float
    """The size of one level of an integer file that holds low counts; otherwise 0."""


def _robust_limits(sample: Sample) -> tuple[float, float]:
    """Return the darkest and brightest values, ignoring impulses and hot pixels."""
    values = sample.patches[np.isfinite(sample.patches)]
    values = values[:: max(1, values.size // 300_000) | 1].astype(float)
    inner = values[(values > sample.low) & (values < sample.high)]
    if inner.size > max(20, values.size // 20):
        bottom, top = np.quantile(inner, [0.001, 0.999])
        if top > bottom:
            return float(bottom), float(top)
    return sample.low, sample.high


def _without_highlights(sample: Sample, bottom: float, top: float) -> float:
    """Lower `top` if only a few bright sources, such as lamps or beads, reach it."""
    planes = sample.patches.reshape(-1, *sample.patches.shape[2:])
    peaks = np.nan_to_num(planes - bottom)
    for axis in (1, 2):
        peaks = np.maximum.reduceat(peaks, range(0, peaks.shape[axis], BLOCK), axis)
    lit = peaks[peaks > LIT * _typical_step(planes)].astype(float)
    if lit.size < FEWEST_LIT:
        return top
    discounted = lit * np.minimum(1, HIGHLIGHT * np.median(lit) / lit) ** 3
    return min(top, bottom + float(discounted.max()))


def _scale(
    sample: Sample, limits: tuple[float, float], assumptions: Assumptions, channel: int
) -> Scale:
    white, (bottom, top) = full_scale(sample.dtype, assumptions.data_range), limits
    if assumptions.linear or assumptions.tone_curve:
        whole = np.iinfo(sample.dtype).max if sample.is_integer else 1.0
        return Scale(0.0, white or float(whole), assumptions.linear)
    if white:
        return Scale(0.0, white)
    if fixed := assumptions.calibration(channel).scale:
        return fixed
    top = _without_highlights(sample, bottom, top)
    span = (top - bottom) / BLURRED_SPAN or abs(top) or 1.0
    pedestal = bottom - span * ROOM_BELOW[assumptions.non_negative] / 255
    return Scale(pedestal if pedestal > 0 or bottom < -2 * span else 0.0, span)


def _typical_step(planes: Array) -> float:
    """Return the median nonzero difference between neighbours, which is about σ."""
    steps = np.abs(np.diff(planes[:, ::4], axis=2))
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0


def _measured_noise(image: Array, psf: Array, lossy: bool) -> list[NoiseModel]:
    return list(threads.each(lambda c: spectral.estimate(c, psf, compressed=lossy), image))


def _common(levels: list[NoiseModel]) -> NoiseModel:
    """Merge the channels' noise into one model, of the kind that most of them show."""
    correlated = 2 * sum(level.correlated for level in levels) > len(levels)
    agreeing = [level for level in levels if level.correlated == correlated]
    sigma = float(np.sqrt(np.mean([level.sigma**2 for level in agreeing])))
    gain, level = np.mean([(each.gain, each.level) for each in agreeing], axis=0).tolist()
    return NoiseModel(sigma, gain, level, correlated=correlated)


def _are_alike(image: Array, sigmas: list[float], correlated: bool) -> bool:
    """Tell whether the channels' noise and contrast are as alike as in the network's training."""
    contrasts = np.nan_to_num(image).std(axis=(1, 2, 3))
    noise_alike = max(sigmas) < (4 if correlated else 2) * min(sigmas)
    return bool(noise_alike and contrasts.max() < 8 * contrasts.min())


def _lift(planes: Array, sigma: float, assumptions: Assumptions) -> float:
    """Return the offset that makes a scene positive, if it is more negative than its noise."""
    darkest = float(ndimage.uniform_filter(np.nan_to_num(planes), (1, 7, 7)).min())
    signed = darkest < -sigma and not assumptions.linear
    return ROOM_BELOW[assumptions.non_negative] - darkest if signed else 0.0


def _holds_low_counts(sample: Sample) -> bool:
    values = sample.patches[np.isfinite(sample.patches)]
    return bool(
        sample.is_integer and values.size and values.mean(dtype=float) < sample.low + LOW_COUNTS
    )


def measure(plane: Frame, sample: Sample, psf: Array, assumptions: Assumptions) -> Statistics:
    limits = _robust_limits(sample)
    scale = _scale(sample, limits, assumptions, plane.first_channel)
    image = scale.inward(sample.patches)
    image[~np.isfinite(image)] = np.nan
    if np.isnan(image).all():
        image[:] = 0
    planes = image.reshape(-1, *image.shape[2:])
    ends = scale.inward(np.array([sample.low, sample.high], sample.dtype)).tolist()
    level = 255 / scale.span if sample.is_integer and not scale.linear else 0.0
    rounding, count = level / 12**0.5, level * _holds_low_counts(sample)

    step, told = _typical_step(planes), assumptions.has_impulses
    values = [v for v in ends if told or outliers.is_impulse_value(planes, v, step, count)]
    impulses = outliers.impulses(planes, values)
    planes[:] = outliers.mended(planes, impulses | outliers.spikes(planes, step + 0.3, psf))

    has_white = bool(
        full_scale(sample.dtype, assumptions.data_range)
        or assumptions.linear
        or assumptions.tone_curve
    )
    stated = stated_noise(assumptions.noise, image, scale)
    if stated:
        levels = [stated.at(float(np.nanmean(image)))]
    else:
        # The edges of highlights would be taken for noise.
        ordinary = image if has_white else np.where(image < 2 * 255, image, np.nan)
        levels = _measured_noise(ordinary, psf, plane.lossy or assumptions.was_compressed)
    noise, least = _common(levels), max(LEAST_SIGMA, min(rounding, MOST_ROUNDING))
    noise = replace(noise, sigma=max(noise.sigma, least))
    noise = replace(noise, floor=VARIANCE_FLOOR * noise.sigma**2)
    if not stated:
        noise = with_file_variance(with_file_gain(noise, plane, scale, image), plane, scale)
    if not (stated or values):
        noise = with_spatial_map(noise, list(plane.pixels), scale, psf, least)
    if assumptions.extra_gain and not stated:
        dark = noise.at(float(np.nanquantile(planes, DARK_QUANTILE)))
        gain = dark.gain + assumptions.extra_gain * 255 / scale.span
        noise = replace(dark, gain=gain, floor=dark.sigma**2)
    noise = noise.times(assumptions.noise_factor)

    limit = saturation.stated_level(
        plane, scale, float(np.median(planes[np.isfinite(planes)][::7]))
    )
    if saturation.piles_up(planes, ends[1], max(1.5, 5 * rounding), by_chance=10):
        limit = min(limit, ends[1])
    lift = _lift(planes, noise.sigma, assumptions)
    white = full_scale(sample.dtype, assumptions.data_range)
    return Statistics(
        scale._replace(black=scale.black - lift * scale.span / 255),
        replace(noise, level=noise.level + lift),
        _are_alike(image, [max(each.sigma, least) for each in levels], noise.correlated),
        has_white=has_white,
        ceiling=255.0 if white and limits[1] < 1.5 * white and not lift else np.inf,
        saturation=limit + lift,
        impulse_values=tuple(value + lift for value in values),
        impulse_fraction=float(impulses.mean()),
        count=count,
    )
