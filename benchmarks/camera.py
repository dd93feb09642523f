"""A simulated camera: blur in linear light, blown lights, sensor noise, a tone curve and JPEG."""

from typing import NamedTuple

import imagecodecs
import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.colour import linear_to_srgb, srgb_to_linear
from restore_cli.imaging.model import Field
from restore_cli.imaging.operators.varying import blurred

LENS = 0.5
"""σ in pixels of the softness that the sharp shot has too."""
SHOULDER = 0.25
"""How far the tone curve is from sRGB's, toward an S."""
LAMPS = 25


class Camera(NamedTuple):
    photons: float = 4000
    """At white. The read noise is 2 electrons."""
    quality: int = 90
    curve: bool = True
    """Without it, the file's values are in proportion to the light."""

    def light(self, picture: Array, rng: np.random.Generator, *, night: bool = False) -> Array:
        """An 8-bit RGB picture as (3, height, width), with white at 1 and lights far above."""
        light = np.moveaxis(picture / np.float32(255), 2, 0)
        light = srgb_to_linear(light) if self.curve else light
        if night:
            light = light * (1 + 8 * np.clip((light.max(axis=0) - 0.7) / 0.3, 0, 1) ** 2)
            lamps = np.zeros_like(light)
            rows, columns = (rng.integers(0, side, LAMPS) for side in light.shape[1:])
            colours = rng.uniform(0.4, 1, (3, LAMPS))
            lamps[:, rows, columns] = colours * 10 ** rng.uniform(1.3, 3, LAMPS)
            light += ndimage.gaussian_filter(lamps, (0, 1, 1))
        return ndimage.gaussian_filter(light, (0, LENS, LENS))

    def developed(self, light: Array) -> Array:
        values = light.clip(0, 1)
        if self.curve:
            values = linear_to_srgb(values)
            values += SHOULDER * (values**2 * (3 - 2 * values) - values)
        return np.ascontiguousarray(np.moveaxis(np.uint8(np.rint(255 * values)), 0, 2))

    def shot(self, light: Array, blur: Field, rng: np.random.Generator) -> bytes:
        """A JPEG file. Demosaicing spreads the noise over neighbouring pixels."""
        exposed = blurred(light, blur, "reflect").clip(0)
        grain = ndimage.gaussian_filter(rng.standard_normal(light.shape, "f4"), (0.5, 0.6, 0.6))
        noise = grain / grain.std() * np.sqrt(exposed * self.photons + 4) / self.photons
        return imagecodecs.jpeg8_encode(self.developed(exposed + noise), level=self.quality)
