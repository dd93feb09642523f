"""The PSF from stars or beads, and what `auto` does with a sky that has none."""

from dataclasses import replace

from restore_cli.errors import InputError
from restore_cli.imaging import mosaic
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.model import Field
from restore_cli.inspection import Assumptions
from restore_cli.inspection.sky import SkyView
from restore_cli.inspection.stars import survey
from restore_cli.psf.estimate import planets, star_profile
from restore_cli.psf.estimate.options import Auto
from restore_cli.psf.estimate.result import Estimate, left_alone

FEWEST_SOURCES = 3
PATCHES = 5
"""Along each side of a large frame."""


def _view(plane: Frame, assumptions: Assumptions) -> SkyView:
    return SkyView(plane, assumptions, mosaic.green_parity(plane, detect=assumptions.detect))


def _measured(view: SkyView, widths: tuple[float, float], search: Auto) -> Estimate | None:
    """A PSF for each of red, green and blue, which a lens focuses differently; else one for all."""

    def field_of(channel: int | None) -> tuple[Field, int] | None:
        sources = survey.sources_in(view.patches(widths, PATCHES, channel), widths[1])
        frame = view.plane.pixels.shape[1:]
        return star_profile.field_of(sources, frame, search.field, search.size) if sources else None

    colours = range(3) if view.plane.rgb and search.field is None else ()
    found = [each for channel in colours if (each := field_of(channel)) and each[1] >= 10]
    if len(found) < 3:
        if not (grey := field_of(None)):
            return None
        found = [grey]
    count = min(count for _, count in found)
    estimate = Estimate(tuple(field for field, _ in found), "points", sources=count)
    remark = f"the PSF is doubtful: it rests on {count} of the sources"
    return replace(estimate, remark=remark, doubtful=True) if count < FEWEST_SOURCES else estimate


def estimate(plane: Frame, search: Auto, assumptions: Assumptions) -> Estimate:
    """From the compact sources of any image."""
    view = _view(plane, assumptions)
    widths = survey.first_widths(view.pieces(2)) or survey.first_widths(view.pieces(PATCHES))
    if not (found := widths and _measured(view, widths, search)):
        raise InputError("it has no isolated, unsaturated point source")
    return found


def of_a_sky(plane: Frame, search: Auto, assumptions: Assumptions) -> Estimate | None:
    """For an image whose edges would mislead: a sky, a planet or a raw mosaic. Otherwise None."""
    view, guess = _view(plane, assumptions), (survey.FIRST_WIDTH, survey.FIRST_WIDTH)
    if not plane.microscopic and planets.is_planet(plane.pixels, astronomical=plane.astronomical):
        return left_alone("shows one bright disc, such as a planet, and no stars to tell its blur")
    if view.may_be_sky(guess):
        widths = survey.first_widths(view.pieces(2))
        look = view.look(widths or guess)
        if widths and look.shows_its_psf and (found := _measured(view, widths, search)):
            return found
        if look.is_sky and plane.astronomical:
            return left_alone("shows a sky, but too few clear stars to tell its blur")
    if view.green is not None:
        return left_alone("is a raw colour mosaic, with too few stars to tell its blur")
    return None
