"""One channel of a sky, inspected: its noise, its blemishes, its saturated stars and its floor."""

from typing import NamedTuple

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.unobserved import interpolated
from restore_cli.inspection.noise.sky import Detector, sky_noise
from restore_cli.inspection.stars import background, blemishes, saturation


class Exposure(NamedTuple):
    image: Array
    """With first guesses in place of blemishes and missing pixels."""
    noise: Array
    floor: Array
    known: Array
    blemished: Array
    saturated: Array


def inspected(
    pixels: Array, width: float, detector: Detector, shoulder: float, kernel: Array | None = None
) -> Exposure:
    """`pixels` is float32 with NaN for no data. `width` and `shoulder` are about a star's."""
    noise, present = sky_noise(pixels, width, detector), np.isfinite(pixels)
    image, blemished = blemishes.mended(
        interpolated(pixels[None], present[None])[0], noise, shoulder
    )
    known = present & ~blemished
    saturated = saturation.clipped(image, noise, kernel, detector.saturation) & known
    floor = background.floor_of(image, noise, known, width)
    return Exposure(image, noise, floor, known, blemished & present, saturated)
