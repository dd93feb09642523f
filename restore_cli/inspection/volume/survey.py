"""Inspect a volume in one pass: its noise from samples, and all of it in lateral bins."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array, boxes, tiles
from restore_cli.imaging.boxes import Box
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.noise_model import NoiseModel, stated_noise
from restore_cli.imaging.tiles import Tile
from restore_cli.imaging.units import Scale
from restore_cli.inspection import outliers, saturation
from restore_cli.inspection.assumptions import Assumptions
from restore_cli.inspection.noise.from_file import with_file_gain, with_file_variance
from restore_cli.inspection.noise.spatial import with_spatial_map
from restore_cli.inspection.noise.volume import anchored, measured
from restore_cli.inspection.volume import flicker
from restore_cli.inspection.volume.classes import VolumeInspection
from restore_cli.inspection.volume.fill import RARE, fill_value
from restore_cli.inspection.volume.sensor import focal_plane, sampled_planes, sensor_faults

SAMPLE = (16, 64, 64)
SAMPLES = (2, 3, 3)
"""The shape of the boxes that are sampled, and their number along each axis."""
MAPPED_PLANES = 3
"""The number of planes from which the noise's dependence on position is found."""
READ_AT_ONCE = (16, 512, 512)
PILOT = (40, 88, 88)
"""The shape of the part of a volume from which the noise and the method's parameters are set."""
LEAST_NOISE = 1e-5
"""The least σ, as a fraction of the samples' range."""
DARKEST, DARK = 0.005, 0.3
"""The quantiles of the binned volume from which the background is estimated."""
DETAIL_BINS, MIN_SKEWNESS = 9, 0.5
"""Detail is measured against the mean of a square of so many bins. This is the least size of its
negative skewness in an absorbing specimen."""
SIGNIFICANCE = 4.0
"""A skewness counts from this many of its standard errors under Gaussian noise."""
HAZE = 3.5
"""Out-of-focus light on the dark bins is taken to be this many times their spread."""


@dataclass(frozen=True, kw_only=True)
class VolumeSurvey(VolumeInspection):
    """A volume's inspection, with what the pass over all of it adds, on the working scale."""

    bin: int
    """The side of a bin, in pixels. A bin is one plane thick."""
    means: Array
    """The mean of each bin, or NaN if less than half of it is observed."""
    saturated_bins: Array
    """The mask of the bins whose mean is a lower bound."""
    exposures: Array
    """The relative exposure of each plane, which flicker makes differ from 1."""
    offset: float = 0.0
    """The level that flicker does not scale: about the camera's offset."""
    background: float = 0.0
    polarity: int = 1
    """1 for a specimen that adds light to the background, and -1 for one that absorbs it."""

    def contrast(self, image: Array) -> Array:
        """Return the light that the specimen adds to the background, or takes from it."""
        return np.asarray(self.polarity * (image - np.float32(self.background)))

    def level(self, contrast: Array) -> Array:
        """Undo `contrast`."""
        return np.asarray(self.polarity * contrast + np.float32(self.background))

    def without_flicker(self, image: Array, planes: slice = slice(None)) -> Array:
        """Return the contrast, with the planes' exposures evened out."""
        light = image - np.float32(self.offset)
        light /= self.exposures[planes, None, None]
        light += np.float32(self.offset - self.background)
        light *= self.polarity
        return np.asarray(light)


def busiest(values: Array, side: int, shape: tuple[int, ...]) -> Box:
    """Return the box of the pilot's shape with the greatest sum of `values`, which are binned."""
    steps = 1, side, side
    size = [min(length, most) for length, most in zip(shape, PILOT, strict=True)]
    window = [max(1, length // step) for length, step in zip(size, steps, strict=True)]
    totals = ndimage.uniform_filter(values, window, mode="constant")
    centre = np.multiply(np.unravel_index(totals.argmax(), totals.shape), steps)
    starts = np.clip(centre - np.array(size) // 2, 0, np.subtract(shape, size)).tolist()
    return tuple(slice(start, start + length) for start, length in zip(starts, size, strict=True))


def _noise(
    volume: Frame, found: VolumeInspection, sampled: list[Box], assumptions: Assumptions
) -> NoiseModel:
    is_integer = volume.pixels.dtype.kind != "f"
    least = max((255 * LEAST_NOISE) ** 2, is_integer / found.unit**2 / 12)
    samples = [found.classify(volume, Tile.of_box(box)).only_data() for box in sampled]
    noise, values = measured(samples, least), np.concatenate([each.ravel() for each in samples])
    if stated := stated_noise(assumptions.noise, values, found.scale):
        return anchored(stated, noise, least)
    return with_file_variance(
        with_file_gain(noise, volume, found.scale, values), volume, found.scale
    )


def _inspect_samples(volume: Frame, kernel: Array, assumptions: Assumptions) -> VolumeInspection:
    sampled, detect = boxes.evenly_spaced(volume.shape, SAMPLE, SAMPLES), assumptions.detect
    parts = (volume.part(*box) for box in sampled)
    samples = [np.where(part.missing(), np.nan, part.pixels) for part in parts]
    fill = fill_value(samples) if detect else None
    values = np.concatenate([each[np.isfinite(each) & (each != fill)] for each in samples])
    ends = [values.min(), values.max()] if assumptions.has_impulses and values.size else []
    inner = values[~np.isin(values, ends)].astype(float)
    # The extremes may be markers of missing data.
    low, high = np.quantile(inner, [0.01, 0.999]) if inner.size else (0, 0)
    scale = Scale(float(low), float(high - low or abs(high) or 1))
    marks, overlay, banding = sensor_faults(volume, kernel if detect else None)
    found = VolumeInspection(
        region=tiles.whole(volume.shape).source,
        scale=scale,
        noise=NoiseModel(0.0),
        marks=marks,
        has_overlay=overlay is not None or fill is not None,
        banding=banding,
        impulse_values=tuple(scale.inward(np.array(ends, volume.pixels.dtype)).tolist()),
        impulse_fraction=float(np.mean([outliers.impulses(each, ends).mean() for each in samples])),
        fill=fill,
        overlay=overlay,
    )
    noise = _noise(volume, found, sampled, assumptions)
    return replace(found, noise=noise, focal_plane=focal_plane(kernel) if detect else None)


def _binned(values: Array, side: int, operation: np.ufunc) -> Array:
    for axis in (1, 2):
        values = operation.reduceat(values, range(0, values.shape[axis], side), axis, np.float32)
    return values


def _means_and_peaks(volume: Frame, found: VolumeInspection, side: int) -> tuple[Array, Array]:
    shape = volume.shape[0], *(-(-length // side) for length in volume.shape[1:])
    means, peaks = np.empty(shape, np.float32), np.empty(shape, np.float32)
    at_once = READ_AT_ONCE[0], *(max(side, n) for n in READ_AT_ONCE[1:])
    for box in boxes.grid(volume.shape, at_once):
        piece = found.classify(volume, Tile.of_box(box))
        bins = box[0], *(slice(span.start // side, -(-span.stop // side)) for span in box[1:])
        observed = piece.observed
        known, full = (_binned(part, side, np.add) for part in (observed, observed[:1] | True))
        total = _binned(piece.image * observed, side, np.add)
        means[bins] = np.where(2 * known >= full, total / np.maximum(known, 1), np.nan)
        peaks[bins] = _binned(np.where(observed, piece.image, -np.inf), side, np.maximum)
    return means, peaks


def _blank_planes(means: Array, peaks: Array) -> list[int]:
    """Find dropped or padded planes, unless much of the rest is as dark as they are."""
    lowest = np.fmin.reduce(means, axis=(1, 2))
    blank = peaks.max(axis=(1, 2)) - lowest <= 1e-6 * np.abs(lowest)
    if not 0 < blank.mean() < 0.5 or np.mean(peaks[~blank] == peaks[blank].max()) > RARE:
        return []
    return list(np.flatnonzero(blank).tolist())


def _saturation(volume: Frame, found: VolumeInspection, peaks: Array) -> float:
    top, step = float(peaks.max()), (volume.pixels.dtype.kind != "f") / found.unit
    level = saturation.stated_level(volume, found.scale, typical=0.0)
    if saturation.piles_up(peaks, top, max(0.02 * top, 1.5 * step), by_chance=3):
        level = min(level, top)
    return level * (1 - 1e-5)  # This allows for rounding in float32.


def _has_dark_tail(values: Array, noise_variance: float, min_skewness: float) -> bool:
    """Tell whether the values without their noise are skewed toward dark, beyond chance."""
    values = values[np.isfinite(values)].astype(float)
    values -= values.mean()
    variance, third_moment = np.mean(values**2), np.mean(values**3)
    by_chance = SIGNIFICANCE * math.sqrt(6 / values.size) * variance**1.5
    return bool(
        -third_moment > max(by_chance, min_skewness * max(variance - noise_variance, 0) ** 1.5)
    )


def _absorbs(means: Array, noise: NoiseModel, side: int) -> bool:
    """Tell whether the specimen is dark on a bright field, as under transmitted light.

    Both the levels and the detail must have a long dark tail. Vignetting gives only the levels one,
    and the holes in a fluorescent body only the detail.
    """
    known = np.isfinite(means)
    total, weight = (
        ndimage.uniform_filter(each, (1, DETAIL_BINS, DETAIL_BINS))
        for each in (np.nan_to_num(means), known.astype(np.float32))
    )
    detail = means - total / weight.clip(1e-3)
    variance = float(noise.variance(float(np.nanmean(means)))) / side**2
    return _has_dark_tail(means, variance, 0) and _has_dark_tail(detail, variance, MIN_SKEWNESS)


def _bright_field(means: Array, noise: NoiseModel, side: int) -> float:
    """Estimate the level of the empty parts under transmitted light. It errs high."""
    mirrored = NoiseModel(math.sqrt(noise.variance(float(np.nanquantile(means, 1 - DARK)))))
    return -_background(-means, mirrored, side, -np.inf)


def _background(means: Array, noise: NoiseModel, side: int, zero: float) -> float:
    """Estimate the level of the empty parts: the camera's offset plus any uniform glow.

    Too high a level would cut into the specimen, so the estimate errs low. It is never below the
    level of no photons, nor below the file's `zero` if the data stays above that.
    """
    from scipy.special import ndtri

    darkest, dark = np.nanquantile(means, [DARKEST, DARK]).tolist()
    sigma = math.sqrt(noise.variance(dark)) / side
    darkest, dark = darkest - ndtri(DARKEST) * sigma, dark - ndtri(DARK) * sigma
    level = dark - HAZE * max(0.0, dark - darkest)
    return float(min(max(level, noise.offset, zero if zero <= dark else -np.inf), darkest))


def _with_levels(
    volume: Frame, found: VolumeSurvey, kernel: Array, stated: Assumptions
) -> VolumeSurvey:
    """Add the noise, now that the brightest part is known, and the flicker and the background."""
    means, side = found.means, found.bin
    brightest = busiest(np.nan_to_num(means - np.nanmin(means)) ** 2, side, volume.shape)
    sampled = [brightest, *boxes.evenly_spaced(volume.shape, SAMPLE, (1, *SAMPLES[1:]))]
    noise = _noise(volume, found, sampled, stated)
    if not (stated.has_noise_level or found.impulse_values or found.fill is not None):
        planes = (volume.pixels[z : z + 1] for z in sampled_planes(volume.shape[0], MAPPED_PLANES))
        layers, least = [np.asarray(plane)[0] for plane in planes], noise.floor**0.5 / 2
        noise = with_spatial_map(noise, layers, found.scale, focal_plane(kernel), least)
    zero = float(found.scale.inward(np.zeros(1))[0])
    offset = min(max(noise.offset, zero), _background(means, noise, side, zero))
    exposures = flicker.exposures(np.where(found.saturated_bins, np.nan, means - offset), kernel)
    evened = offset + (means - offset) / exposures[:, None, None]
    if _absorbs(evened, noise, side):
        # Saturation clips the empty field here, so it says that the specimen is absent.
        unsaturated = np.zeros_like(found.saturated_bins)
        found = replace(found, polarity=-1, saturation=np.inf, saturated_bins=unsaturated)
        background = _bright_field(evened, noise, side)
    else:
        background = _background(evened, noise, side, zero)
    return replace(
        found, noise=noise.at(background), exposures=exposures, offset=offset, background=background
    )


def inspect_volume(volume: Frame, kernel: Array, side: int, stated: Assumptions) -> VolumeSurvey:
    """Read the volume once, in bins of `side` by `side` pixels."""
    found = _inspect_samples(volume, kernel, stated)
    means, peaks = _means_and_peaks(volume, found, side)
    blank = _blank_planes(means, peaks) if stated.detect else []
    means[blank], peaks[blank] = np.nan, -np.inf
    constant = not np.fmin.reduce(means, axis=None) < peaks.max()
    level = np.inf if constant else _saturation(volume, found, peaks)
    found = replace(found, blank_planes=tuple(blank), constant=constant, saturation=level)
    exposures = np.ones(len(means), np.float32)
    survey = VolumeSurvey(
        **vars(found), bin=side, means=means, saturated_bins=peaks >= level, exposures=exposures
    )
    return survey if constant else _with_levels(volume, survey, kernel, stated)
