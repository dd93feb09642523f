"""Give the luminance's stars and restored detail to each colour channel.

A star has the luminance's position and shape, and only its flux differs between the channels. The
diffuse light is pansharpened: each channel gets the luminance's detail times its local regression
slope on the luminance, as in the guided filter (He, Sun and Tang, 2010). Both are linear in the
channel and the same for all channels, so they change no colour.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.filters import FWHM_PER_SIGMA, smooth_by_variance
from restore_cli.inspection.stars.background import BackgroundFit
from restore_cli.methods.starlight.points import Stars
from restore_cli.methods.starlight.problem import Channel

MIN_CONTRAST = 0.7
"""Where the luminance's local contrast is below this, in σ, its detail is taken to be grey."""
CHROMA_WIDTH = 2.0
"""The FWHM of the filter that smooths colour noise, in FWHMs of the PSF."""
CHROMA_THRESHOLD = 2.0
"""Finer colour detail is kept where its local power exceeds this multiple of the noise's."""


def stars_by_channel(stars: Stars, luminance: Channel, channels: Sequence[Channel]) -> list[Stars]:
    """Scale each star of the luminance by a first estimate of its colour."""
    model = luminance.model(stars.image(luminance.image.shape))
    background = BackgroundFit(model / luminance.noise, luminance.known, luminance.seeing.width)
    weights = luminance.known / (model + luminance.noise)

    def fluxes(channel: Channel) -> Array:
        """Return the fluxes after one Richardson-Lucy step, which deblends neighbours."""
        light = channel.image - background(channel.image)
        return np.maximum(stars.scaled(channel.blur.adjoint(light * weights)).fluxes, 1e-30)

    total = np.maximum(fluxes(luminance), stars.fluxes / 4)
    return [stars.with_fluxes(stars.fluxes * fluxes(each) / total) for each in channels]


class Colours(NamedTuple):
    """Each channel as `slopes` times the luminance, plus `offsets`."""

    slopes: Array
    offsets: Array
    """They are denoised."""
    noise: Array
    """What denoising took from the offsets."""

    def apply(self, luminance: Array) -> Array:
        return np.asarray(self.slopes * luminance + self.offsets)


def _denoise_chroma(chroma: Array, noise: Array, width: float) -> Array:
    """Smooth widely, and keep the detail at the PSF's scale only where it exceeds the noise."""
    variance = (width / FWHM_PER_SIGMA) ** 2
    fine = np.stack([smooth_by_variance(each, variance / 4) for each in chroma])
    coarse = np.stack([smooth_by_variance(each, CHROMA_WIDTH**2 * variance) for each in fine])
    detail = fine - coarse
    # One gain serves all channels, so that it changes no hue.
    power = smooth_by_variance(np.square(detail / noise).mean(axis=0), variance)
    noise_power = 1 / (np.pi * variance + 1)  # The variance of white noise after the fine filter.
    gain = np.maximum(1 - CHROMA_THRESHOLD * noise_power / (power + 1e-30), 0)
    return np.asarray(coarse + gain * detail)


def fit_colours(
    starless: Array, weights: Array, luminance: Channel, channels: Sequence[Channel]
) -> Colours:
    """Regress each starless channel on their weighted mean."""
    width, grey = luminance.seeing.width, np.tensordot(weights, starless, 1)
    variance, noise = (width / FWHM_PER_SIGMA) ** 2, np.stack([each.noise for each in channels])
    height = smooth_by_variance(grey - luminance.background, variance / 4) / luminance.noise
    fit = BackgroundFit(np.abs(height), luminance.known, width)
    backgrounds = np.stack([fit(each) for each in starless])
    lights, level = starless - backgrounds, np.tensordot(weights, backgrounds, 1)
    smooth = np.stack([smooth_by_variance(each, variance / 4) for each in lights])
    guide, ridge = np.tensordot(weights, smooth, 1), (MIN_CONTRAST * luminance.noise) ** 2
    products = np.stack([smooth_by_variance(each * guide, variance) for each in smooth]) + ridge
    slopes = products / np.tensordot(weights, products, 1)
    chroma = lights - slopes * (grey - level)
    denoised = _denoise_chroma(chroma, noise, width)
    return Colours(slopes, backgrounds - slopes * level + denoised, chroma - denoised)
