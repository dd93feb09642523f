"""Estimate the PSF from stars or beads, and recognise skies that have none to measure."""

from contextlib import suppress
from dataclasses import replace

from restore_cli.errors import InputError
from restore_cli.imaging import mosaic
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.model import Field
from restore_cli.inspection import Assumptions
from restore_cli.inspection.scene import SkyView
from restore_cli.inspection.stars import survey
from restore_cli.psf.estimate import planets, star_profile
from restore_cli.psf.estimate.options import Auto
from restore_cli.psf.estimate.result import Estimate, unknown_blur

MIN_SOURCES = 3
"""A PSF that is measured from fewer sources is reported as doubtful."""
PATCHES = 5
"""The number of patches that are sampled along each axis of a large frame."""


def _view(plane: Frame, assumptions: Assumptions) -> SkyView:
    return SkyView(plane, assumptions, mosaic.green_parity(plane, detect=assumptions.detect))


def _measure_psf(view: SkyView, widths: tuple[float, float], search: Auto) -> Estimate | None:
    """Measure a PSF for each RGB channel if each has ten stars, and otherwise one
    for all channels."""

    def fit_channel(channel: int | None) -> tuple[Field, int] | None:
        sources = survey.find_sources(view.patches(widths, PATCHES, channel), widths[1])
        frame = view.plane.pixels.shape[1:]
        return (
            star_profile.fit_psf_field(sources, frame, search.field, search.size)
            if sources
            else None
        )

    colours = range(3) if view.plane.rgb and search.field is None else ()
    found = [each for channel in colours if (each := fit_channel(channel)) and each[1] >= 10]
    if len(found) < 3:
        if not (grey := fit_channel(None)):
            return None
        found = [grey]
    count = min(count for _, count in found)
    estimate = Estimate(tuple(field for field, _ in found), "points", sources=count)
    remark = f"the PSF is doubtful: only {count} of the sources could be measured"
    return replace(estimate, remark=remark, doubtful=True) if count < MIN_SOURCES else estimate


def estimate_from_points(plane: Frame, search: Auto, assumptions: Assumptions) -> Estimate:
    """Estimate the PSF from the compact sources in any image."""
    view = _view(plane, assumptions)
    widths = survey.initial_fwhm(view.pieces(2)) or survey.initial_fwhm(view.pieces(PATCHES))
    if not (found := widths and _measure_psf(view, widths, search)):
        raise InputError("it has no isolated, unsaturated point source")
    return found


def estimate_if_sky(plane: Frame, search: Auto, assumptions: Assumptions) -> Estimate | None:
    """Handle a sky, a planet or a raw mosaic, whose edges would mislead the blind search.

    Return None for any other image.
    """
    view, guess = _view(plane, assumptions), (survey.INITIAL_FWHM, survey.INITIAL_FWHM)
    if view.green is None and (planet := planets.estimate_if_planet(plane)):
        return planet
    if assumptions.sky:
        with suppress(InputError):  # Without any star, the image's edges may still give a PSF.
            return estimate_from_points(plane, search, assumptions)
    if view.may_be_sky(guess):
        widths = survey.initial_fwhm(view.pieces(2))
        look = view.look(widths or guess)
        if widths and look.psf_is_measurable and (found := _measure_psf(view, widths, search)):
            return found
        if look.is_sky and plane.astronomical:
            return unknown_blur("shows a sky, but too few clear stars to measure the PSF from")
    if view.green is not None:
        return unknown_blur("is a raw colour mosaic, with too few stars to measure the PSF from")
    return None
