"""Detect the stars of a sky, and subtract them from each channel. The constants are empirical."""

from typing import NamedTuple

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.filters import FWHM_PER_SIGMA, opening, smooth_by_variance
from restore_cli.imaging.operators.blur import Blur
from restore_cli.inspection.stars.background import BackgroundFit
from restore_cli.methods.starlight import points
from restore_cli.methods.starlight.descent import Descent, log_factor
from restore_cli.methods.starlight.points import Stars
from restore_cli.methods.starlight.problem import Channel

ROUNDS = (3, 5)
"""The number of Richardson-Lucy steps in each round. The background is refitted after a round."""
WHITENING = 0.1
"""See `Blur.back_projector`."""
PEDESTAL = 40.0
THRESHOLD = 2.0
"""In σ of the image after a matched filter: the height below which stars shrink more slowly, and
that below which they fade."""
PSF_ERROR = 0.25
"""The fraction of a star's light by which it may exceed the PSF."""
SMOOTHED_ERROR = 0.04
"""The fraction of that error that survives smoothing. It is small, so that the background follows
a galaxy's slope under a star."""
NEIGHBOUR_WIDTH = 2.5
"""In FWHMs of the PSF. A narrower feature is a source beside a star, and not its background."""
CORE_CONTRAST = 20.0
"""For a star that is sharper than the PSF, the excess in its core over the deficit around that."""
MAX_UNDERSHOOT = 1.0
"""How far below the background a source that does not fit the PSF can pull its surroundings,
in σ."""
MAX_NOISE = 3.5
"""The largest residual that is taken for noise, in σ."""


class Detection(NamedTuple):
    stars: Stars
    background: Array
    """A better background than the channel's own, since it was fitted without the sources."""


class Separation(NamedTuple):
    """One channel as its stars and the rest."""

    stars: Stars
    starless: Array


def detect_stars(channel: Channel) -> Detection:
    """Shrink each star to a clump by Richardson-Lucy steps above the background, and pick it."""
    image, sigma, blur, seeing = channel.image, channel.noise, channel.blur, channel.seeing
    level, known, norm = channel.background, channel.known, float(np.linalg.norm(blur.psf))
    pedestal, threshold = PEDESTAL * norm * sigma, THRESHOLD * norm * sigma
    descent = Descent(blur.adjoint((image - level) * known) * channel.step_size - threshold, sigma)
    model, mask = channel.model(descent.light), known.astype(np.float32)
    back_projector = blur.back_projector(WHITENING)
    for steps in ROUNDS:
        light = image - level - threshold
        for _ in range(steps):
            misfit = light - model
            misfit *= mask
            model += pedestal
            misfit /= model
            change = blur.filter(misfit, back_projector)
            change *= channel.step_size
            descent.advance(log_factor(change))
            model = channel.model(descent.light)
        # Do not oversubtract the background where the PSF's wings are too strong.
        rest = np.maximum(image - model, np.minimum(image, level))
        level = BackgroundFit(model / sigma, known, seeing.width)(rest)
    saturated = points.extract_saturated(descent.light, channel.cores, seeing)
    error = sigma / norm * channel.step_size  # It grows where part of the PSF is unobserved.
    stars = points.find_candidates(descent.light, model, error, seeing)
    stars = points.reject_ridges(stars, image, sigma, seeing)
    rest = (image - level - blur(points.join_stars(saturated, stars).image(blur.grid))) * known
    stars = points.confirm_stars(stars, rest, error, blur.psf)
    return Detection(points.join_stars(saturated, stars), level)


def subtract_stars(stars: Stars, level: Array, channel: Channel) -> Separation:
    """Give the stars all of their flux, with what the PSF's errors leave beneath them.

    Under a star, the starless image is interpolated from around it, and is at least `level`.
    """
    image, sigma, known, width = channel.image, channel.noise, channel.known, channel.seeing.width
    light, undershoot = stars.image(image.shape), MAX_UNDERSHOOT * sigma
    with_wings = Blur(points.add_wings(channel.blur.psf, width), channel.blur.grid)
    model, reach = channel.model(light), np.maximum(with_wings(light), 0)
    rest, starless = image - model, channel.background
    error = PSF_ERROR * model + np.maximum(reach - model, 0)
    # A neighbour's light must not be carried under a star, or a bridge would join the two.
    smooth = smooth_by_variance(image, 1 / 3)
    envelope = opening(smooth, int(NEIGHBOUR_WIDTH * width) | 1) + 2 * sigma
    # The second pass carries a halo that the PSF lacks across its star, or it would be a ring.
    for first in (True, False):
        hidden = error / (sigma + np.maximum(starless - channel.background, 0) / 3)
        seen = np.minimum(rest if first else starless, envelope)
        trend = BackgroundFit(SMOOTHED_ERROR * hidden, known, width)(seen)
        detail = BackgroundFit(hidden, known, width / 2)(seen - trend)
        beneath = np.maximum(trend + detail, level)
        excess = rest - beneath
        # A star that is sharper than the PSF has in its core what it lacks around that.
        deficit = smooth_by_variance(np.maximum(-excess, 0), (width / FWHM_PER_SIGMA) ** 2)
        own = np.minimum(excess, error + CORE_CONTRAST * deficit + MAX_NOISE * sigma) * known
        share = own / (reach + undershoot)
        starless = beneath + share * undershoot + excess * known - own
    stars = stars.scaled(np.maximum(1 + with_wings.adjoint(share), 0))
    # A few steps, on a background that was a guess, leave a star a little out of place.
    stars = stars.refine_positions(channel.blur.adjoint(own), channel.blur.psf)
    return Separation(stars, starless)
