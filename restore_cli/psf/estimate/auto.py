"""Choose the estimator for `--psf auto`: point sources, diffraction, or a scene's edges."""

from collections.abc import Iterable

from restore_cli.imaging.frame import Frame
from restore_cli.inspection import Assumptions
from restore_cli.psf.estimate import edges, micrographs, stars
from restore_cli.psf.estimate.options import Auto, Tick
from restore_cli.psf.estimate.result import Estimate


def estimate_psf(
    planes: list[Frame],
    channels: Iterable[Frame],
    search: Auto,
    assumptions: Assumptions,
    tick: Tick = lambda: None,
) -> Estimate:
    """Estimate one PSF for all of an image's planes, from the middle plane.

    `channels` yields a plane of each channel, and is read only if this may be a micrograph.
    """
    plane = planes[len(planes) // 2]
    if search.kind == "points":
        return stars.estimate_from_points(plane, search, assumptions)
    found = stars.estimate_if_sky(plane, search, assumptions) if search.kind == "any" else None
    if not found and micrographs.applies(plane, search):
        found = micrographs.estimate_if_micrograph(channels, search, assumptions)
    return found or edges.estimate_from_edges(plane, search, assumptions, tick)
