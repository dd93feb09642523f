"""Choose the estimator for `--psf auto`: point sources, or the edges of a general scene."""

from restore_cli.imaging.frame import Frame
from restore_cli.inspection import Assumptions
from restore_cli.psf.estimate import edges, stars
from restore_cli.psf.estimate.options import Auto
from restore_cli.psf.estimate.result import Estimate


def estimate_psf(planes: list[Frame], search: Auto, assumptions: Assumptions) -> Estimate:
    """Estimate one PSF for all of an image's planes, from the middle plane."""
    plane = planes[len(planes) // 2]
    if search.kind == "points":
        return stars.estimate_from_points(plane, search, assumptions)
    sky = stars.estimate_if_sky(plane, search, assumptions) if search.kind == "any" else None
    return sky or edges.estimate_from_edges(plane, search, assumptions)
