"""A simulated camera, with blur in linear light, clipping, sensor noise, a tone curve and JPEG."""

from typing import NamedTuple

import imagecodecs
import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.colour import linear_to_srgb, srgb_to_linear
from restore_cli.imaging.model import Field
from restore_cli.imaging.operators.varying import apply_blur

LENS_SIGMA = 0.5
"""The Gaussian σ, in pixels, of the lens softness that the sharp reference also has."""
S_CURVE = 0.25
"""The fraction by which the tone curve is blended from sRGB toward an S-curve."""
HIGHLIGHTS = 25
"""The number of point lights in a night scene."""


class Camera(NamedTuple):
    photons: float = 4000
    """The number of photons per pixel at white. The read noise is 2 electrons."""
    quality: int = 90
    curve: bool = True
    """Whether a tone curve is applied. Without one, the file's values are linear in the light."""

    def light(self, picture: Array, rng: np.random.Generator, *, night: bool = False) -> Array:
        """Decode 8-bit RGB to (3, height, width) linear light. White is 1, and highlights exceed
        it."""
        light = np.moveaxis(picture / np.float32(255), 2, 0)
        light = srgb_to_linear(light) if self.curve else light
        if night:
            light = light * (1 + 8 * np.clip((light.max(axis=0) - 0.7) / 0.3, 0, 1) ** 2)
            highlights = np.zeros_like(light)
            rows, columns = (rng.integers(0, side, HIGHLIGHTS) for side in light.shape[1:])
            colours = rng.uniform(0.4, 1, (3, HIGHLIGHTS))
            highlights[:, rows, columns] = colours * 10 ** rng.uniform(1.3, 3, HIGHLIGHTS)
            light += ndimage.gaussian_filter(highlights, (0, 1, 1))
        return ndimage.gaussian_filter(light, (0, LENS_SIGMA, LENS_SIGMA))

    def develop(self, light: Array) -> Array:
        """Clip linear light, apply the tone curve, and return 8-bit RGB."""
        values = light.clip(0, 1)
        if self.curve:
            values = linear_to_srgb(values)
            values += S_CURVE * (values**2 * (3 - 2 * values) - values)
        return np.ascontiguousarray(np.moveaxis(np.uint8(np.rint(255 * values)), 0, 2))

    def shot(self, light: Array, blur: Field, rng: np.random.Generator) -> bytes:
        """Return the bytes of a blurred, noisy JPEG. The noise is correlated,
        as after demosaicing."""
        exposed = apply_blur(light, blur, "reflect").clip(0)
        grain = ndimage.gaussian_filter(rng.standard_normal(light.shape, "f4"), (0.5, 0.6, 0.6))
        noise = grain / grain.std() * np.sqrt(exposed * self.photons + 4) / self.photons
        return imagecodecs.jpeg8_encode(self.develop(exposed + noise), level=self.quality)
