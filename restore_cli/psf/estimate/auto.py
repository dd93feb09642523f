"""Choose the estimator for `--psf auto`: point sources, diffraction, or a scene's edges."""

from collections.abc import Iterable

from restore_cli.imaging.frame import Frame
from restore_cli.inspection import Assumptions
from restore_cli.psf.estimate import edges, micrographs, stars
from restore_cli.psf.estimate.options import Auto, Tick
from restore_cli.psf.estimate.result import Estimate


def _is_clear_shake(found: Estimate) -> bool:
    """Tell whether a free-form PSF explains the spectrum decisively better than any formula."""
    if found.kind != "shake" or found.doubtful or not found.evidence:
        return False
    rival = min(nll for kind, nll in found.evidence.items() if kind != "shake")
    return found.evidence["shake"] < rival - micrographs.DECISIVE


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
    if not found:
        return edges.estimate_from_edges(plane, search, assumptions, tick)
    if found.kind == "airy" and not plane.microscopic:
        # Highlights on a dark ground look like fluorescence, but no microscope's PSF is a path.
        blind = edges.estimate_from_edges(plane, search, assumptions, tick)
        return blind if _is_clear_shake(blind) else found
    return found
