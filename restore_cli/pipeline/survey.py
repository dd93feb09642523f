"""What is decided once for a whole image: its scale, its noise, and which values are no data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from restore_cli import threads
from restore_cli.estimation import noise as blind
from restore_cli.estimation import outliers
from restore_cli.estimation.noise import NoiseLevel
from restore_cli.imaging import Array
from restore_cli.imaging.noise import Gaussian, Impulse, Jpeg, Noise, Poisson
from restore_cli.pipeline.units import Scale, extremes, full_scale, sample

LEAST_SIGMA = 0.1
"""Of 255. Below this, float32 and the PSF's own rounding are the noise."""
BLURRED_SPAN = 0.88
"""How much of its range a blurred 8-bit picture usually fills."""


@dataclass(frozen=True)
class Survey:
    """Values are on the scale of 255."""

    scale: Scale
    noise: NoiseLevel
    channels_alike: bool
    """Whether one noise level and one scale serve all channels."""
    ceiling: float
    saturation: float | None
    impulse_values: tuple[float, ...]
    impulse_fraction: float

    def record(self) -> dict[str, Any]:
        """For `--json`, in the file's units."""
        unit, noise = self.scale.span / 255, self.noise
        return {
            "data_range": self.scale.span,
            "black": self.scale.black,
            "sigma": noise.sigma * unit,
            "noise": {
                "sigma": noise.sigma * unit,
                "correlated": noise.correlated,
                "gain": noise.gain * unit,
                "impulse_fraction": self.impulse_fraction,
            },
        }


def _stacked(patches: Array) -> Array:
    return patches.reshape(-1, *patches.shape[2:])


def _robust_limits(patches: Array, low: float, high: float) -> tuple[float, float]:
    """Darkest and brightest, past impulses and hot pixels."""
    values = patches[np.isfinite(patches)]
    values = values[:: max(1, values.size // 300_000) | 1].astype(float)
    inner = values[(values > low) & (values < high)]
    if inner.size > max(20, values.size // 20):
        bottom, top = np.quantile(inner, [0.001, 0.999])
        if top > bottom:
            return float(bottom), float(top)
    return low, high


def _stated(sources: Sequence[Noise], image: Array, scale: Scale) -> NoiseLevel | None:
    """The noise that the user names, if that includes a level."""
    unit, mean = scale.span / 255, float(np.nanmean(image))
    variances, gain = [], 0.0
    for source in sources:
        if isinstance(source, Gaussian):
            variance = float(np.nanvar(image, dtype=float)) * unit**2
            variances.append((source.level(variance, noisy=True) / unit) ** 2)
        elif isinstance(source, Poisson):
            gain += source.gain / unit
            level = max(mean + scale.black / unit, 0)
            variances.append(source.gain / unit * level + (source.sigma / unit) ** 2)
    return NoiseLevel(sum(variances) ** 0.5, gain=gain, mean=mean) if variances else None


def _levels(image: Array, psf: Array, compressed: bool) -> tuple[NoiseLevel, tuple[float, ...]]:
    """The channels' common noise, and each one's σ."""
    levels = list(threads.each(lambda c: blind.estimate(c, psf, compressed=compressed), image))
    correlated = 2 * sum(level.correlated for level in levels) > len(levels)
    agreeing = [level for level in levels if level.correlated == correlated]
    sigma = float(np.sqrt(np.mean([level.sigma**2 for level in agreeing])))
    gain, mean = np.mean([level[2:] for level in agreeing], axis=0).tolist()
    return NoiseLevel(sigma, correlated, gain, mean), tuple(level.sigma for level in levels)


def survey(
    pixels: Array,
    psf: Array,
    sources: Sequence[Noise] = (),
    *,
    data_range: float | None = None,
    linear: bool = False,
    compressed: bool = False,
    non_negative: bool = False,
    doubt: float = 1.0,
) -> Survey:
    """Look at a (channels, height, width) image of any type."""
    patches, (low, high) = sample(pixels), extremes(pixels)
    bottom, top = _robust_limits(patches, low, high)
    white, room_below = full_scale(pixels, data_range), 40 if non_negative else 10
    if linear:
        whole = np.iinfo(pixels.dtype).max if pixels.dtype.kind in "iu" else 1.0
        scale = Scale(0.0, white or float(whole), linear=True)
    elif white:
        scale = Scale(0.0, white)
    else:
        # A pedestal is taken off, but for room below, as the scene is darker than its blur.
        span = (top - bottom) / BLURRED_SPAN or abs(top) or 1.0
        room = bottom - span * room_below / 255
        scale = Scale(room if room > 0 or bottom < -2 * span else 0.0, span)

    image = scale.inward(patches)
    image[~np.isfinite(image)] = np.nan
    if np.isnan(image).all():
        image[:] = 0
    planes = _stacked(image)
    ends = scale.inward(np.array([low, high], pixels.dtype)).tolist()
    told = any(isinstance(source, Impulse) for source in sources)
    rough = np.abs(np.diff(planes[:, ::4], axis=2)).ravel()
    # About σ. Equal neighbours are left out, as clipped areas are full of them.
    first = float(np.median(rough[rough > 0])) if (rough > 0).any() else 0.0
    step = 25 + 4 * min(first, 15)
    values = tuple(v for v in ends if told or outliers.is_impulse_value(planes, v, step))
    hit = np.zeros(planes.shape, bool)
    for value in values:
        hit |= outliers.impulses(planes, value)
    planes[:] = outliers.mended(planes, hit | outliers.spikes(planes, first + 0.3, psf))

    compressed = compressed or any(isinstance(source, Jpeg) for source in sources)
    noise = _stated(sources, image, scale)
    noise, sigmas = (noise, (noise.sigma,)) if noise else _levels(image, psf, compressed)
    rounding = 255 / scale.span / 12**0.5 if pixels.dtype.kind in "iu" and not linear else 0
    least = max(LEAST_SIGMA, min(rounding, 3))
    noise = noise._replace(sigma=max(noise.sigma, least) * doubt, gain=noise.gain * doubt**2)

    # A clipped sensor heaps values at the very top; a type's own limit needs no such evidence.
    heap = np.count_nonzero(planes == ends[1])
    under = np.count_nonzero(planes > ends[1] - max(1.5, 5 * rounding)) - heap
    at_limit = pixels.dtype.kind in "iu" and high == np.iinfo(pixels.dtype).max
    saturation = ends[1] if at_limit or heap > 10 + 2 * under else None

    contrasts = np.nan_to_num(image).std(axis=(1, 2, 3))
    shift = 0.0
    if not linear:
        darkest = float(ndimage.uniform_filter(np.nan_to_num(planes), (1, 7, 7)).min())
        if darkest < -noise.sigma:  # further below zero than noise alone would go
            shift = room_below - darkest
    return Survey(
        scale._replace(black=scale.black - shift * scale.span / 255),
        noise._replace(mean=noise.mean + shift),
        max(*sigmas, least) < (4 if noise.correlated else 2) * max(min(sigmas), least)
        and contrasts.max() < 8 * contrasts.min(),
        255.0 if white and top < 1.5 * white and not shift else np.inf,
        None if saturation is None else saturation + shift,
        tuple(value + shift for value in values),
        float(hit.mean()),
    )
