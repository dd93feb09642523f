"""How well a kernel explains a picture: by its spectrum, and by the picture that it restores.

The spectrum knows where a kernel's zeros lie, but not its phase, and is misled by lights. The right
kernel also leaves few and narrow edges, where a wrong one leaves rings and ghosts.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.lights import Tones
from restore_cli.imaging.operators.blur import Blur, fast_grid, roughness
from restore_cli.imaging.unobserved import Unobserved, extended
from restore_cli.psf import shapes
from restore_cli.psf.estimate.pyramid import SPOILT
from restore_cli.psf.estimate.region import Region
from restore_cli.psf.estimate.spectral import Spectrum
from restore_cli.psf.estimate.window import CONTRAST, FAINTEST, decoded, gradients

SHARP = (0.3, 0.55, 0.7, 0.85)
"""Gaussians of these σ are the softness that sharp photographs have."""
SMOOTHING = 0.03
"""The weight on |∇|² in the trial restoration, which is a Wiener filter's."""
STEEPEST = 1.5
"""The tone curve's greatest slope below black."""
FLAT = 0.05
"""A squared gradient under this share of the mean is as good as none."""
CLUTTER_WEIGHT = 200.0
"""The surprise that one unit of clutter is worth."""
NEIGHBOURHOOD = 41
"""Pixels over which contrast is evened out."""
BRIGHT = 240
GLARE = 21
"""A pixel that is blown, or that bright, spoils a square of this side."""


def _clear_of(spoilt: Array) -> Array:
    """Weights. They are never quite zero, for a picture that is blown all over."""
    return np.asarray(1 - 0.99 * ndimage.maximum_filter(spoilt, GLARE), np.float32)


def contrast_of(image: Array) -> Array:
    """The mean squared gradient around each pixel."""
    squares = np.pad(np.square(gradients(image)).sum(axis=0)[:-1, :-1], (0, 1), "edge")
    nearby = ndimage.uniform_filter(squares, NEIGHBOURHOOD)
    return np.asarray(nearby + FAINTEST * nearby.mean() + 1e-6)


class Verdict(NamedTuple):
    """In nats. Lower is better, for each."""

    surprise: float
    clutter: float
    """From the mean logarithm of the restored picture's squared gradients, normalised."""

    @property
    def cost(self) -> float:
        return self.surprise + self.clutter


class Trial:
    """Of kernels of up to `reach` pixels, supposing that the picture has these tones."""

    def __init__(self, region: Region, reach: int, tones: Tones) -> None:
        self.region, self.reach, self.tones = region, reach, tones
        self.light, self.contrast = decoded(region.image, tones.gamma), contrast_of(region.image)
        self.weights = _clear_of(region.spoilt > SPOILT)
        self.weights[-1] = self.weights[:, -1] = 0
        self.weights /= self.weights.sum()

    @cached_property
    def spectrum(self) -> Spectrum:
        """Away from blown lights, and with the contrast evened out."""
        glare = (self.region.spoilt > SPOILT) | (self.region.image > BRIGHT)
        clear = ndimage.gaussian_filter(_clear_of(glare), 6)
        detail = (self.light - ndimage.gaussian_filter(self.light, 15)) * clear / clear.mean()
        even = detail * CONTRAST / ndimage.gaussian_filter(contrast_of(self.light), 10) ** 0.5
        return Spectrum(even, 128 if self.reach <= 55 else 256)

    def _encoded(self, scene: Array) -> Array:
        """Clipping would hide the rings of a wrong kernel, so the tone curve goes on straight."""
        within, power = scene.clip(self.light.min(), 255), 1 / self.tones.gamma
        slope = np.minimum(power * ((within + 3) / 255) ** (power - 1), STEEPEST)
        return np.asarray(decoded(within, power) + slope * (scene - within))

    def _clutter(self, kernel: Array) -> float:
        height, width = self.light.shape
        blur = Blur(kernel, fast_grid(*np.add(self.light.shape, kernel.shape) + 4))
        light = extended(self.light[None], blur.grid)
        margin = np.ones(light.shape, bool)
        margin[:, :height, :width] = False
        Unobserved(margin).complete(light, blur, SMOOTHING**0.5, 4)
        inverse = blur.transfer.conj() / (blur.power + SMOOTHING * roughness(blur.grid))
        scene = self._encoded(blur.filter(light[0], inverse)[:height, :width])
        squares = np.square(gradients(scene)).sum(axis=0) / self.contrast
        # By the mean square, a few violent rings would make all else look calm.
        squares /= float((np.sqrt(squares) * self.weights).sum()) ** 2 + 1e-9
        return CLUTTER_WEIGHT * float((np.log(squares + FLAT) * self.weights).sum())

    @cached_property
    def _sharp(self) -> tuple[float, float]:
        """The least surprise under a softness that sharp photographs have, and its σ."""
        return min((self.spectrum.surprise(shapes.Gaussian(s).render()), s) for s in SHARP)

    @property
    def sharp_surprise(self) -> float:
        return self._sharp[0]

    @cached_property
    def sharp_clutter(self) -> float:
        return self._clutter(shapes.Gaussian(self._sharp[1]).render())

    def surprise(self, kernel: Array) -> float:
        """Less that of a sharp picture."""
        return self.spectrum.surprise(kernel) - self.sharp_surprise

    def __call__(self, kernel: Array) -> Verdict:
        """Less the verdict on a sharp picture, so a kernel that explains anything is below 0."""
        return Verdict(self.surprise(kernel), self._clutter(kernel) - self.sharp_clutter)


class Judge:
    """Takes the mean of a trial in each of the tones that the picture may have."""

    def __init__(self, region: Region, reach: int, tones: Iterable[Tones]) -> None:
        self.trials = {each: Trial(region, reach, each) for each in tones}

    def __call__(self, kernel: Array) -> Verdict:
        return Verdict(*np.mean([trial(kernel) for trial in self.trials.values()], axis=0).tolist())

    def surprise(self, kernel: Array) -> float:
        return float(np.mean([trial.surprise(kernel) for trial in self.trials.values()]))

    @property
    def misfit(self) -> float:
        """The surprise of the spectrum, if the picture were sharp."""
        return float(np.mean([trial.sharp_surprise for trial in self.trials.values()]))

    def best_fit(self, kernel: Array) -> Trial:
        """The one whose spectrum the kernel explains best."""
        return min(self.trials.values(), key=lambda trial: trial.surprise(kernel))
