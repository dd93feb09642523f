"""`--psf auto`: which evidence the PSF is taken from."""

from restore_cli.imaging.frame import Frame
from restore_cli.inspection import Assumptions
from restore_cli.psf.estimate import edges, stars
from restore_cli.psf.estimate.options import Auto
from restore_cli.psf.estimate.result import Estimate


def estimate_psf(planes: list[Frame], search: Auto, assumptions: Assumptions) -> Estimate:
    """One PSF for all of a picture's planes, from the middle one."""
    plane = planes[len(planes) // 2]
    if search.kind == "points":
        return stars.estimate(plane, search, assumptions)
    sky = stars.of_a_sky(plane, search, assumptions) if search.kind == "any" else None
    return sky or edges.estimate(plane, search, assumptions)
