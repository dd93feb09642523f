"""Simulated skies in which every source is known. Values are in electrons."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from restore_cli.imaging import Array

READ_NOISE = 6.0
STAR_RADIUS = 24
"""The radius, in pixels, to which a star is rendered."""


class Seeing(NamedTuple):
    """An elliptical Moffat profile."""

    fwhm: float
    beta: float = 3.0
    elongation: float = 1.0
    angle: float = 0.0

    def star(self, shift: Array | tuple[float, float] = (0, 0)) -> Array:
        """Render a star of unit flux, integrated over each pixel."""
        side, parts = 2 * STAR_RADIUS + 1, 4
        line = (np.arange(side * parts) + 0.5) / parts - side / 2
        place = (line - shift[1] + 1j * (line - shift[0])[:, None]) * np.exp(-1j * self.angle)
        squared = (place.real / self.elongation) ** 2 + place.imag**2
        fine = (1 + squared * (2 ** (1 / self.beta) - 1) / (self.fwhm / 2) ** 2) ** -self.beta
        return fine.reshape(side, parts, side, parts).sum(axis=(1, 3)) / fine.sum()


@dataclass
class Sky:
    stars: Array
    """The stars' rows and columns, as (count, 2)."""
    fluxes: Array
    starlight: Array
    diffuse: Array
    """The sky background with any galaxy or nebula, already blurred by the seeing."""

    def expose(self, rng: np.random.Generator) -> Array:
        light = self.starlight + self.diffuse
        return np.float32(rng.poisson(light) + rng.normal(0, READ_NOISE, light.shape))


def starlight(side: int, stars: Array, fluxes: Array, seeing: Callable[[Array], Seeing]) -> Array:
    image = np.zeros((side + 2 * STAR_RADIUS + 1,) * 2)
    for star, flux in zip(stars, fluxes, strict=True):
        top, left = nearest = np.rint(star).astype(int)
        stamp = flux * seeing(star).star(star - nearest)
        image[top : top + len(stamp), left : left + len(stamp)] += stamp
    return image[STAR_RADIUS : STAR_RADIUS + side, STAR_RADIUS : STAR_RADIUS + side]


def jittered_grid(rng: np.random.Generator, side: int, step: int) -> Array:
    """Return shuffled positions that are about `step` apart, and half a step from the edges."""
    line = np.arange(step * 0.7, side - step * 0.6, step)
    grid = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    return rng.permutation(grid + rng.uniform(-0.1, 0.1, grid.shape) * step)


def galaxy(side: int, centre: Array, radius: float, height: float, angle: float = 0.5) -> Array:
    """Render an inclined exponential disc with two spiral arms and a bulge."""
    rows, columns = np.indices((side, side)) - np.reshape(centre, (2, 1, 1))
    place = (columns + 1j * rows) * np.exp(-1j * angle)
    place = (place.real + 1.5j * place.imag) / radius
    far = np.abs(place) + 1e-3
    arms = np.cos(np.angle(place) - 2.2 * np.log(far)) ** 6 * np.tanh(far) ** 2
    return height * (np.exp(-far) * (0.5 + 2 * arms) + 2 * np.exp(-far / 0.12))


def nebula(rng: np.random.Generator, side: int, height: float) -> Array:
    """Render log-normal clouds with a power-law spectrum."""
    frequency = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)) + 2 / side
    clouds = np.fft.irfft2(np.fft.rfft2(rng.normal(size=(side, side))) / frequency**1.8)
    return height * np.exp(ndimage.gaussian_filter(clouds / clouds.std(), 0.7) - 1)


def apply_seeing(scene: Array, seeing: Seeing) -> Array:
    """Blur a scene by the seeing, with mirrored borders."""
    return signal.fftconvolve(np.pad(scene, STAR_RADIUS, "reflect"), seeing.star(), "valid").clip(0)
