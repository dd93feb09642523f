"""`--psf auto`: which evidence the PSF is taken from."""

import numpy as np

from restore_cli.estimation import edges, points
from restore_cli.estimation.estimate import Estimate
from restore_cli.estimation.options import Auto
from restore_cli.estimation.region import busiest_region
from restore_cli.imaging.model import Field
from restore_cli.imaging.plane import Plane
from restore_cli.inspection import Assumptions

STAR_REGION = 2500
"""The side of the part of a large image in which point sources are sought."""
FEWEST_SOURCES = 3


def _from_points(plane: Plane, search: Auto, assumptions: Assumptions) -> Estimate:
    image, saturated, _ = busiest_region(plane, STAR_REGION, assumptions)
    kernel, count = points.estimate(np.where(saturated, np.nan, image), search.size)
    doubtful = count < FEWEST_SOURCES
    remark = f"the PSF is doubtful: it rests on {count} of the sources" * doubtful
    return Estimate((Field.uniform(kernel),), "points", None, remark, doubtful, sources=count)


def estimate_psf(planes: list[Plane], search: Auto, assumptions: Assumptions) -> Estimate:
    """One PSF for all of a picture's planes, from the middle one."""
    estimator = _from_points if search.kind == "points" else edges.estimate
    return estimator(planes[len(planes) // 2], search, assumptions)
