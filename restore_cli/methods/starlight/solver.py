"""The default's solver for skies: stars and diffuse light, restored to a narrower, round PSF.

    y = background + H (stars + diffuse) + r,    stars ≥ 0, diffuse ≥ 0

1. The stars are detected in the luminance, and subtracted from each channel (`stars`).
2. The rest of the luminance is deconvolved under a penalty on |∇ log diffuse|² (`diffuse`).
3. The result is background + T (stars + diffuse) + r, where T is the round PSF that is asked for.
   Each channel takes its part of it (`colour`).

Nothing can go below the background, so nothing rings. The residual r is added back, so no flux is
lost. The two kinds of light and the stop at T are from Magain, Courbin and Sohy (1998).
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from msgspec import structs

from restore_cli.imaging import Array
from restore_cli.imaging.filters import FWHM_PER_SIGMA, mean_fwhm, smooth_by_variance
from restore_cli.imaging.operators.blur import gradient_spectrum
from restore_cli.inspection.scene import Scene
from restore_cli.inspection.stars import background
from restore_cli.inspection.stars.widths import target_width
from restore_cli.methods.base import Problem, Step
from restore_cli.methods.parameters import DefaultParameters
from restore_cli.methods.starlight import colour, craters
from restore_cli.methods.starlight.diffuse import deconvolve_diffuse
from restore_cli.methods.starlight.points import render_stars
from restore_cli.methods.starlight.problem import Channel, SkyProblem
from restore_cli.methods.starlight.stars import (
    MAX_NOISE,
    MAX_UNDERSHOOT,
    Separation,
    detect_stars,
    subtract_stars,
)

RESIDUAL_SMOOTHING = 0.7
"""The σ of the Gaussian that denoises the residual, as a fraction of the PSF's."""


class _Starless(NamedTuple):
    """The starless luminance after one round."""

    restored: Array
    misfit: Array
    """The data minus the model."""


def _separate(problem: SkyProblem) -> tuple[list[Separation], Channel, Array]:
    """Return each channel's stars and rest, the luminance with its refitted background, and the
    lower bound of the luminance."""
    stars, level = detect_stars(problem.luminance)
    luminance = replace(problem.luminance, background=level)
    depth = background.absorption_depth(
        luminance.image, problem.luminance.background, luminance.noise, luminance.seeing.width
    )
    grey = subtract_stars(stars, level - depth, luminance)
    if len(problem.channels) == 1:
        return [grey], luminance, depth
    separations = []
    first_guesses = colour.stars_by_channel(stars, luminance, problem.channels)
    for channel, guess in zip(problem.channels, first_guesses, strict=True):
        ratio = channel.noise / luminance.noise
        own = channel.background + ratio * (level - problem.luminance.background)
        found = subtract_stars(guess, own - ratio * depth, replace(channel, background=own))
        separations.append(found._replace(stars=grey.stars.with_fluxes(found.stars.fluxes)))
    return separations, luminance, depth


def _residual_filter(channel: Channel) -> Array:
    """Return the response of a Gaussian, with Tukey's twicing so that it widens no faint star."""
    variance = (RESIDUAL_SMOOTHING * channel.seeing.width / FWHM_PER_SIGMA) ** 2
    gaussian = np.exp(-0.5 * variance * gradient_spectrum(channel.blur.grid))
    return np.asarray(gaussian * (2 - gaussian))


class Starlight(DefaultParameters, frozen=True):
    """Stars and diffuse light above a smooth background, restored to a narrower, round PSF."""

    solver = "starlight"
    restores_skies = True
    ends_itself = True
    takes_fields = True
    bytes_per_sample = 80
    bytes_per_pixel = 80

    def resolve(self, scene: Scene) -> Self:
        """Choose the stars' width in the result from their signal-to-noise ratio."""
        if scene.frame.volumetric:
            return self
        width, stars = mean_fwhm(scene.kernel), scene.stars
        narrowest = target_width(width, stars.signal, colour=scene.frame.rgb)
        fwhm = self.fwhm or max(narrowest, stars.intrinsic_fwhm(width))
        return structs.replace(self, fwhm=fwhm, sky=self.sky is not False)

    def idle_parameters(self) -> Mapping[str, str]:
        idle = dict.fromkeys(("views", "device", "sharpen", "sky_weight"), "on a sky")
        idle["starlight_weight"] = "on starlight; the solver blend takes it"
        if self.sky is False:
            idle["sky"] = "on starlight, which always restores a sky"
        return idle

    def _restore_starless(
        self, channel: Channel, starless: Array, depth: Array, photon: float | None
    ) -> Iterator[_Starless]:
        """Yield the result of each round. Absorption may reach `depth` below the background."""
        assert self.fwhm
        blur, sigma, width = channel.blur, channel.noise, channel.seeing.width
        level = background.lower_background(
            channel.background, starless, sigma, channel.known, width
        )
        level = np.minimum(level, channel.background - depth)
        light, undershoot, low_pass = (
            starless - level,
            MAX_UNDERSHOOT * sigma,
            _residual_filter(channel),
        )
        variance = max((self.fwhm / FWHM_PER_SIGMA) ** 2 - channel.seeing.narrowing, 0)
        discs = craters.find_discs(starless - channel.background, sigma, width)
        for diffuse, model in deconvolve_diffuse(channel, light, depth, photon, self.strength):
            misfit = (light - model) * channel.known
            # Under a source, the misfit is that source's own light, and goes back to it.
            share = misfit / (model + undershoot)
            factors = np.maximum(1 + channel.diffuse_blur.adjoint(share), 0)
            restored = smooth_by_variance(diffuse * factors, variance)
            craters.fill_craters(restored, discs)
            restored += level + blur.filter(share * undershoot, low_pass)
            yield _Starless(restored, misfit)

    def _grain(self, channel: Channel, residual: Array) -> Array:
        """Return the part of the residual that denoising removed and `grain` asks to keep."""
        noise = residual.clip(-MAX_NOISE * channel.noise, MAX_NOISE * channel.noise)
        return self.grain * channel.blur.filter(noise, 1 - _residual_filter(channel))

    def iterate(self, problem: Problem) -> Iterator[Step]:
        assert isinstance(problem, SkyProblem) and self.fwhm
        (separations, luminance, depth), grid = _separate(problem), problem.blur.grid
        stars = np.stack([render_stars(each.stars, self.fwhm, grid) for each in separations])
        starless = np.stack([each.starless for each in separations])
        # What the stars' models leave unexplained.
        beneath_stars = problem.observed - starless
        for channel, found, rest in zip(problem.channels, separations, beneath_stars, strict=True):
            rest -= channel.model(found.stars.image(grid))
        known = np.stack([channel.known for channel in problem.channels])
        grey, colours = starless[0], None
        if len(starless) > 1:
            grey = np.tensordot(problem.weights, starless, 1)
            colours = colour.fit_colours(starless, problem.weights, luminance, problem.channels)
        for restored, misfit in self._restore_starless(luminance, grey, depth, problem.photon):
            result = stars + (colours.apply(restored) if colours else restored)
            residual = colours.slopes * misfit + colours.noise if colours else misfit
            problem.unexplained = (beneath_stars + residual) * known
            if self.grain:
                result += list(map(self._grain, problem.channels, problem.unexplained))
            yield Step(result, {"misfit": float(np.square(misfit / luminance.noise).mean())})
