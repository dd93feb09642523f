"""Inspect one channel of a sky for its noise, defects, saturated stars and background."""

from typing import NamedTuple

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.unobserved import interpolated
from restore_cli.inspection.noise.sky import Detector, sky_noise
from restore_cli.inspection.stars import background, blemishes, saturation


class Exposure(NamedTuple):
    """One channel with its maps of noise and background, and its masks of valid, defective and
    saturated pixels."""

    image: Array
    """The pixels, with defects and missing values interpolated."""
    noise: Array
    floor: Array
    known: Array
    blemished: Array
    saturated: Array


def inspected(
    pixels: Array, width: float, detector: Detector, psf_ratio: float, kernel: Array | None = None
) -> Exposure:
    """Inspect float32 pixels in which NaN marks missing data.

    `width` and `psf_ratio` are a star's approximate FWHM and `blemishes.neighbour_ratio`.
    """
    noise, present = sky_noise(pixels, width, detector), np.isfinite(pixels)
    image, blemished = blemishes.repair_defects(
        interpolated(pixels[None], present[None])[0], noise, psf_ratio
    )
    known = present & ~blemished
    saturated = saturation.find_saturated(image, noise, kernel, detector.saturation) & known
    floor = background.estimate_background(image, noise, known, width)
    return Exposure(image, noise, floor, known, blemished & present, saturated)
