"""Score how well a kernel explains an image, from its spectrum and from a trial restoration.

The power spectrum locates the zeros of the kernel's transfer function, but ignores its phase and is
biased by bright lights. The trial restoration complements it: the right kernel gives sparse
gradients, whereas a wrong one adds ringing and ghost edges.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.lights import ToneCurve
from restore_cli.imaging.operators.blur import Blur, fast_grid, gradient_spectrum
from restore_cli.imaging.unobserved import Unobserved, extend_periodically
from restore_cli.psf import shapes
from restore_cli.psf.estimate.pyramid import INVALID_THRESHOLD
from restore_cli.psf.estimate.region import Region
from restore_cli.psf.estimate.spectral import Spectrum
from restore_cli.psf.estimate.window import CONTRAST_FLOOR, RMS_GRADIENT, apply_gamma, gradients

SHARP_SIGMAS = (0.3, 0.55, 0.7, 0.85)
"""The Gaussian blurs, as σ in pixels, that are typical of sharp photographs."""
WIENER_WEIGHT = 0.03
"""The weight on |∇|² in the Wiener filter that makes the trial restoration."""
MAX_CURVE_SLOPE = 1.5
"""The greatest slope with which the tone curve is extrapolated below black."""
GRADIENT_FLOOR = 0.05
"""The offset inside the logarithm of the normalised squared gradient. Smaller gradients count as
flat."""
SPARSITY_WEIGHT = 200.0
"""Converts the mean logarithm of the squared gradients to nats."""
NEIGHBOURHOOD = 41
"""The side, in pixels, of the window in which local contrast is measured."""
BRIGHT_LEVEL = 240
"""Pixels above this grey level may be partly clipped."""
GLARE_SIDE = 21
"""The side, in pixels, of the square that is excluded around a clipped or bright pixel."""


def _weights_away_from(invalid: Array) -> Array:
    """Return weights that are 0.01 near the mask and 1 elsewhere.

    They are never zero, so that an image that is clipped everywhere can still be scored.
    """
    return np.asarray(1 - 0.99 * ndimage.maximum_filter(invalid, GLARE_SIDE), np.float32)


def local_contrast(image: Array) -> Array:
    """Return the mean squared gradient around each pixel, with a small positive floor."""
    squares = np.pad(np.square(gradients(image)).sum(axis=0)[:-1, :-1], (0, 1), "edge")
    nearby = ndimage.uniform_filter(squares, NEIGHBOURHOOD)
    return np.asarray(nearby + CONTRAST_FLOOR * nearby.mean() + 1e-6)


class Score(NamedTuple):
    """A kernel's two costs, in nats. Lower is better for both."""

    nll: float
    """The negative log-likelihood of the image's power spectrum."""
    sparsity_cost: float
    """The cost of the restored image's gradients under a sparse (logarithmic) prior."""

    @property
    def cost(self) -> float:
        return self.nll + self.sparsity_cost


class CurveScorer:
    """Scores kernels of up to `reach` pixels, assuming one tone curve."""

    def __init__(self, region: Region, reach: int, tone_curve: ToneCurve) -> None:
        self.region, self.reach, self.tone_curve = region, reach, tone_curve
        self.light, self.contrast = (
            apply_gamma(region.image, tone_curve.gamma),
            local_contrast(region.image),
        )
        self.weights = _weights_away_from(region.invalid > INVALID_THRESHOLD)
        self.weights[-1] = self.weights[:, -1] = 0
        self.weights /= self.weights.sum()

    @cached_property
    def spectrum(self) -> Spectrum:
        """The power spectrum of the contrast-normalised image, without its clipped highlights."""
        glare = (self.region.invalid > INVALID_THRESHOLD) | (self.region.image > BRIGHT_LEVEL)
        clear = ndimage.gaussian_filter(_weights_away_from(glare), 6)
        detail = (self.light - ndimage.gaussian_filter(self.light, 15)) * clear / clear.mean()
        even = (
            detail * RMS_GRADIENT / ndimage.gaussian_filter(local_contrast(self.light), 10) ** 0.5
        )
        return Spectrum(even, 128 if self.reach <= 55 else 256)

    def _encode(self, scene: Array) -> Array:
        """Apply the tone curve, extrapolated linearly, since clipping would hide a wrong kernel's
        ringing."""
        within, power = scene.clip(self.light.min(), 255), 1 / self.tone_curve.gamma
        slope = np.minimum(power * ((within + 3) / 255) ** (power - 1), MAX_CURVE_SLOPE)
        return np.asarray(apply_gamma(within, power) + slope * (scene - within))

    def _sparsity_cost(self, kernel: Array) -> float:
        """Restore the region with a Wiener filter, and return the sparsity cost
        of its gradients."""
        height, width = self.light.shape
        blur = Blur(kernel, fast_grid(*np.add(self.light.shape, kernel.shape) + 4))
        light = extend_periodically(self.light[None], blur.grid)
        margin = np.ones(light.shape, bool)
        margin[:, :height, :width] = False
        Unobserved(margin).complete(light, blur, WIENER_WEIGHT**0.5, 4)
        inverse = blur.transfer.conj() / (blur.power + WIENER_WEIGHT * gradient_spectrum(blur.grid))
        scene = self._encode(blur.filter(light[0], inverse)[:height, :width])
        squares = np.square(gradients(scene)).sum(axis=0) / self.contrast
        # Normalise by the mean magnitude. A few strong rings would dominate the mean square.
        squares /= float((np.sqrt(squares) * self.weights).sum()) ** 2 + 1e-9
        return SPARSITY_WEIGHT * float((np.log(squares + GRADIENT_FLOOR) * self.weights).sum())

    @cached_property
    def _sharp(self) -> tuple[float, float]:
        """The lowest negative log-likelihood among `SHARP_SIGMAS`, and the σ that reaches it."""
        return min((self.spectrum.nll(shapes.Gaussian(s).render()), s) for s in SHARP_SIGMAS)

    @property
    def sharp_nll(self) -> float:
        return self._sharp[0]

    @cached_property
    def sharp_sparsity_cost(self) -> float:
        return self._sparsity_cost(shapes.Gaussian(self._sharp[1]).render())

    def nll(self, kernel: Array) -> float:
        """Return the spectrum's negative log-likelihood, relative to that of a sharp image."""
        return self.spectrum.nll(kernel) - self.sharp_nll

    def __call__(self, kernel: Array) -> Score:
        """Score a kernel relative to no blur, so that a useful kernel has negative costs."""
        return Score(self.nll(kernel), self._sparsity_cost(kernel) - self.sharp_sparsity_cost)


class Scorer:
    """Averages a kernel's scores over the tone curves that the image may have."""

    def __init__(self, region: Region, reach: int, curves: Iterable[ToneCurve]) -> None:
        self.by_curve = {each: CurveScorer(region, reach, each) for each in curves}

    def __call__(self, kernel: Array) -> Score:
        return Score(
            *np.mean(
                [curve_scorer(kernel) for curve_scorer in self.by_curve.values()], axis=0
            ).tolist()
        )

    def nll(self, kernel: Array) -> float:
        return float(np.mean([curve_scorer.nll(kernel) for curve_scorer in self.by_curve.values()]))

    @property
    def sharp_nll(self) -> float:
        """The spectrum's negative log-likelihood under the hypothesis that the image is sharp."""
        return float(np.mean([curve_scorer.sharp_nll for curve_scorer in self.by_curve.values()]))

    def best_fit(self, kernel: Array) -> CurveScorer:
        """Return the scorer of the tone curve under which the kernel fits the spectrum best."""
        return min(self.by_curve.values(), key=lambda curve_scorer: curve_scorer.nll(kernel))
