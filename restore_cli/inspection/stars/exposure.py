"""Inspect one channel of a sky for its noise, defects, saturated stars and background."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.unobserved import fill_holes
from restore_cli.inspection.noise.sky import sky_noise
from restore_cli.inspection.stars import background, defects, saturation


class SkyChannel(NamedTuple):
    """One channel with its maps of noise and background, and its masks of valid, defective and
    saturated pixels."""

    image: Array
    """The pixels, with defects and missing values interpolated."""
    noise: Array
    background: Array
    known: Array
    defective: Array
    saturated: Array


class StarShape(NamedTuple):
    """What a star looks like in this part of the frame."""

    width: float
    """The FWHM, in pixels."""
    psf_ratio: float
    """The height of the peak's neighbours, as a fraction of the peak."""
    kernel: Array | None = None


def inspect_channel(
    pixels: Array, noise: Array, star: StarShape, limit: float | None = None
) -> SkyChannel:
    """Inspect float32 `pixels`, with NaN for missing data. `limit` is the saturation level."""
    (width, psf_ratio, kernel), present = star, np.isfinite(pixels)
    image, defective = defects.repair_defects(
        fill_holes(pixels[None], present[None])[0], noise, psf_ratio
    )
    known = present & ~defective
    saturated = saturation.find_saturated(image, noise, kernel, limit) & known
    smooth = background.estimate_background(image, noise, known, width)
    return SkyChannel(image, noise, smooth, known, defective & present, saturated)


def luminance_of(channels: Sequence[SkyChannel], weights: Array, width: float | None) -> SkyChannel:
    """Return the weighted mean of the channels.

    Demosaicing correlates their noise. Given the stars' FWHM `width`, its level is therefore
    measured again; otherwise the channels are taken to be independent.
    """
    images, noises, backgrounds, *masks = map(np.stack, zip(*channels, strict=True))
    known, defective, saturated = (np.asarray(each.any(axis=0)) for each in masks)
    image, level = (np.tensordot(weights, each, 1) for each in (images, backgrounds))
    variance = np.tensordot(weights**2, noises**2, 1)
    noise = sky_noise(np.where(known, image, np.nan), width, variance) if width else variance**0.5
    return SkyChannel(image, noise, level, known, defective, saturated)
