"""Correct a photograph for its tone curve and its clipped highlights before it is restored.

A method assumes y = Hx, but a camera records y = T(H T⁻¹x). The tone curve T clips at white, and a
light source in x can be many times brighter than that. A preliminary scene x₀ is therefore
estimated under the camera's model. The method then receives H·clip(x₀) + w·(y − T(H T⁻¹x₀)), which
is the image that linear blur of the encoded scene would have produced. The weight w is small where
the residual comes from a highlight and not from detail.

The treatment of clipped pixels is related to Whyte, Sivic and Zisserman, "Deblurring shaken and
partially saturated images", IJCV 110, 2014. The constants are empirical.
"""

from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.colour import linear_to_srgb, srgb_to_linear
from restore_cli.imaging.operators.blur import Blur

NEARLY_WHITE = 250
"""Values from this level (of 255) count as clipped, because JPEG scatters white down to it."""
ITERATIONS = 24
"""The number of Richardson-Lucy iterations for the preliminary scene."""
PEDESTAL = 0.003
"""This fraction of white is added to the light, so that noise in black areas cannot dominate the
ratios."""
TV_WEIGHT = 0.008
"""The weight of the total variation of the square root of the light."""
TV_EPSILON = 0.01
"""The gradient of that square root below which total variation is smoothed to a quadratic."""
PSF_ERROR = 0.3
"""The fraction of a source's light that an estimated PSF may put in the wrong place."""
HIGHLIGHT_WEIGHT = 30.0
"""Light above white is multiplied by this, because the first iterations recover only some of it."""
MINIMUM_WINDOW = 0.6
"""The side of the window in which the local minimum is taken, as a fraction of the PSF's."""
GLARE_RATIO = 0.3
"""The residual's weight is halved where highlights add this fraction to a pixel's own light."""
GLARE_OFFSET = 0.02
"""This fraction of white is added to a pixel's own light in that ratio."""
OUTLIER_VARIANCE = 3.0
"""The residual's weight is halved where its local mean square is this many noise variances."""


class ToneCurve(Enum):
    """The transfer function between linear light (white is 1) and a file's values
    (white is 255)."""

    LINEAR = "linear"
    SRGB = "sRGB"

    @property
    def gamma(self) -> float:
        """The exponent of the nearest power law."""
        return 2.2 if self is ToneCurve.SRGB else 1.0

    def decode(self, values: Array) -> Array:
        """Decode a file's values to linear light."""
        return srgb_to_linear(values / 255) if self is ToneCurve.SRGB else values / 255

    def encode(self, light: Array) -> Array:
        """Clip linear light at black and white, and encode it as a file's values."""
        light = light.clip(0, 1)
        return 255 * (linear_to_srgb(light) if self is ToneCurve.SRGB else light)


def _tv_descent(light: Array) -> Array:
    """Return the descent direction of the total variation, with edges shared
    between the channels."""
    root = np.sqrt(np.minimum(light, 1.5))
    down, across = (np.roll(root, -1, axis) - root for axis in (1, 2))
    scale = 1 / np.sqrt((down * down + across * across).mean(axis=0) + TV_EPSILON**2)
    down *= scale
    across *= scale
    return np.asarray(down - np.roll(down, 1, 1) + across - np.roll(across, 1, 2))


def _lower_bound(light: Array, blur: Blur, highlights: Array | float = 0.0) -> Array:
    """Return a lower bound on the scene, which prevents black holes beside highlights.

    There a small error in the PSF outweighs the scene. The bound is that error, or the darkest
    light nearby if that is lower.
    """
    smooth = ndimage.uniform_filter(light, (1, 3, 3))
    sides = (max(3, int(MINIMUM_WINDOW * side)) for side in blur.psf.shape)
    darkest = ndimage.minimum_filter(smooth, (1, *sides), mode="wrap")
    error = PSF_ERROR * (blur.adjoint(light + HIGHLIGHT_WEIGHT * highlights) - 2 * darkest)
    return np.asarray(np.minimum(darkest, error).clip(1e-5))


class CameraImage(NamedTuple):
    """A photograph's values as (channels, height, width) on a blur's grid, with its tone curve."""

    values: Array
    valid: Array
    """True where a value is valid data or is clipped."""
    tone_curve: ToneCurve

    def scene(self, blur: Blur, *, bounded: bool = False) -> Array:
        """Estimate the scene in linear light. Clipped pixels act only as lower bounds.

        The solver is Richardson-Lucy with total variation (Dey et al., Microscopy Research and
        Technique 69, 2006) and Nesterov momentum. With `bounded`, the scene stays above
        `_lower_bound`.
        """
        light = self.tone_curve.decode(self.values.clip(0)) + PEDESTAL
        least = np.where(self.values >= NEARLY_WHITE, np.float32(0), np.float32(-1))
        scene, extrapolated, bound = light, light, _lower_bound(light, blur) if bounded else 1e-5
        for count in range(ITERATIONS):
            if bounded and count == ITERATIONS // 3:  # The highlights have emerged by now.
                bound = _lower_bound(light, blur, blur(np.maximum(scene - 1, 0)))
            excess = np.maximum(light / np.maximum(blur(extrapolated), 1e-5) - 1, least)
            excess *= self.valid
            factor = 1 + blur.adjoint(excess) + TV_WEIGHT * _tv_descent(extrapolated)
            previous, scene = scene, np.maximum(extrapolated * np.maximum(factor, 0.2), bound)
            extrapolated = scene * (1 + count / (count + 3) * ((scene / previous).clip(0.5, 2) - 1))
        return np.asarray(scene - PEDESTAL)

    def residual(self, expected: Array) -> Array:
        """Return the residual in the file's values. `expected` is the blurred scene in linear
        light."""
        residual = self.values - self.tone_curve.encode(expected)
        return np.where(self.values >= NEARLY_WHITE, residual.clip(0), residual) * self.valid

    def linearise(self, blur: Blur, sigma: float) -> Array:
        """Return the image that the method receives. `sigma` is the noise level on a
        scale of 255."""
        scene = self.scene(blur, bounded=True)
        expected, highlights = blur(scene), blur(np.maximum(scene - 1, 0))
        residual = self.residual(expected)
        glare = highlights / (GLARE_RATIO * (np.maximum(expected - highlights, 0) + GLARE_OFFSET))
        outlier = ndimage.uniform_filter(np.square(residual).mean(axis=0), 7) / (
            OUTLIER_VARIANCE * sigma**2
        )
        return np.asarray(
            blur(self.tone_curve.encode(scene)) + residual / (1 + glare**2) / (1 + outlier)
        )
