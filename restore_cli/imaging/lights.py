"""A photograph's blur, which took place in linear light and before its lights were clipped.

A method expects y = Hx, but a camera gives y = T(H T⁻¹x), where the tone curve T clips at white
and a lamp in x is many times brighter than that. So a first scene x₀ is found under the camera's
model, and the method is given H·clip(x₀) + w·(y − T(H T⁻¹x₀)): the picture that blurring the
finished tones would have made. The weight w drops where the misfit is a lamp's and not detail.
"""

from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.colour import linear_to_srgb, srgb_to_linear
from restore_cli.imaging.operators.blur import Blur

NEARLY_WHITE = 250
"""Of 255. JPEG scatters a blown area's values down to this."""
ITERATIONS = 24
PEDESTAL = 0.003
"""Of white. It is added to the light, or noise in black areas would steer the ratios."""
SMOOTHING = 0.008
"""The weight of total variation, which is taken of the root of the light."""
FLAT = 0.01
"""A step in that root which is as good as none."""
PSF_ERROR = 0.3
"""The share of a light that an estimated PSF may put in the wrong place."""
LAMP_WEIGHT = 30.0
"""On light above white, of which the first iterations find only a part."""
NEARBY = 0.6
"""Of the PSF's size: the window in which the darkest light is sought."""
GLARE = 0.3
"""Where lamps add this share to a pixel's light, its misfit counts half."""
SHADOW = 0.02
"""Of white. No pixel counts as darker, for that purpose."""
OUTLIER = 3.0
"""Where the misfit's local mean square is this many variances of the noise, it counts half."""


class Tones(Enum):
    """How a file's values, on the scale of 255, stand for light, of which white is 1."""

    LINEAR = "linear"
    SRGB = "sRGB"

    @property
    def gamma(self) -> float:
        """Of the power law that is nearest."""
        return 2.2 if self is Tones.SRGB else 1.0

    def light(self, values: Array) -> Array:
        return srgb_to_linear(values / 255) if self is Tones.SRGB else values / 255

    def values(self, light: Array) -> Array:
        light = light.clip(0, 1)
        return 255 * (linear_to_srgb(light) if self is Tones.SRGB else light)


def _curvature(light: Array) -> Array:
    """The descent direction of total variation, with edges shared by the channels."""
    root = np.sqrt(np.minimum(light, 1.5))
    down, across = (np.roll(root, -1, axis) - root for axis in (1, 2))
    scale = 1 / np.sqrt((down * down + across * across).mean(axis=0) + FLAT**2)
    down *= scale
    across *= scale
    return np.asarray(down - np.roll(down, 1, 1) + across - np.roll(across, 1, 2))


def _floor(light: Array, blur: Blur, lamps: Array | float = 0.0) -> Array:
    """Beside a lamp, a small error of the PSF outweighs the scene, and would leave black holes.

    So the scene may not fall below that error, or the darkest light nearby if that is less.
    """
    smooth = ndimage.uniform_filter(light, (1, 3, 3))
    sides = (max(3, int(NEARBY * side)) for side in blur.psf.shape)
    darkest = ndimage.minimum_filter(smooth, (1, *sides), mode="wrap")
    error = PSF_ERROR * (blur.adjoint(light + LAMP_WEIGHT * lamps) - 2 * darkest)
    return np.asarray(np.minimum(darkest, error).clip(1e-5))


class Exposure(NamedTuple):
    """(channels, height, width) on a blur's grid."""

    values: Array
    seen: Array
    """True where a value is data or is blown."""
    tones: Tones

    def scene(self, blur: Blur, *, floored: bool = False) -> Array:
        """In linear light, by Richardson-Lucy with momentum. Blown pixels only push upward."""
        light = self.tones.light(self.values.clip(0)) + PEDESTAL
        least = np.where(self.values >= NEARLY_WHITE, np.float32(0), np.float32(-1))
        scene, ahead, floor = light, light, _floor(light, blur) if floored else 1e-5
        for count in range(ITERATIONS):
            if floored and count == ITERATIONS // 3:  # by now the lamps have shown themselves
                floor = _floor(light, blur, blur(np.maximum(scene - 1, 0)))
            excess = np.maximum(light / np.maximum(blur(ahead), 1e-5) - 1, least)
            excess *= self.seen
            factor = 1 + blur.adjoint(excess) + SMOOTHING * _curvature(ahead)
            previous, scene = scene, np.maximum(ahead * np.maximum(factor, 0.2), floor)
            ahead = scene * (1 + count / (count + 3) * ((scene / previous).clip(0.5, 2) - 1))
        return np.asarray(scene - PEDESTAL)

    def misfit(self, expected: Array) -> Array:
        """In the file's values. `expected` is the blurred scene."""
        misfit = self.values - self.tones.values(expected)
        return np.where(self.values >= NEARLY_WHITE, misfit.clip(0), misfit) * self.seen

    def as_blurred_values(self, blur: Blur, sigma: float) -> Array:
        scene = self.scene(blur, floored=True)
        expected, lamps = blur(scene), blur(np.maximum(scene - 1, 0))
        misfit = self.misfit(expected)
        glare = lamps / (GLARE * (np.maximum(expected - lamps, 0) + SHADOW))
        outlier = ndimage.uniform_filter(np.square(misfit).mean(axis=0), 7) / (OUTLIER * sigma**2)
        return np.asarray(blur(self.tones.values(scene)) + misfit / (1 + glare**2) / (1 + outlier))
