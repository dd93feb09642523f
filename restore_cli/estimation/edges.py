"""The PSF from a scene's edges and spectrum: try each kind, and choose by the evidence."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from restore_cli import threads
from restore_cli.estimation import free_form, spectral
from restore_cli.estimation.estimate import Estimate, no_blur
from restore_cli.estimation.options import Auto
from restore_cli.estimation.region import Region, busiest_region
from restore_cli.imaging import Array, psf
from restore_cli.imaging.blur import ifft, transfer_of
from restore_cli.imaging.model import Field
from restore_cli.imaging.plane import Plane
from restore_cli.inspection import Assumptions, noise
from restore_cli.specs import format_kind

REGION = 1000
"""The side of the part of a large image that is studied."""
LARGEST = 101
"""The largest PSF that is looked for unasked."""
SMALLEST_IMAGE = 48
SHARP = 0.85
"""A Gaussian up to this wide is the softness that sharp photographs have."""
HANDICAP = {"shake": 4.5, "gaussian": 1.0, "disk": 0.0, "motion": 0.0}
"""Added to the surprise of the kinds that can also absorb the scene's own spectrum."""

Candidate = tuple[float, psf.Shape | Array]


def _likeness(first: Array, second: Array) -> float:
    """The correlation of two kernels at their best offset: 1 if they are the same."""
    grid = first.shape[0] + second.shape[0], first.shape[1] + second.shape[1]
    overlap = ifft(transfer_of(first, grid) * transfer_of(second, grid).conj(), grid).max()
    return float(overlap / (np.linalg.norm(first) * np.linalg.norm(second)))


def _by_evidence(region: Region, search: Auto) -> Estimate:
    image, saturated, foreign = region
    most = search.size or min(LARGEST, min(image.shape) // 5) | 1
    most = min(most, min(image.shape) // 2 | 1)
    sigma = noise.measure(image[None], psf.Gaussian(1).render())[0].sigma
    edges = np.hypot(*np.gradient(ndimage.gaussian_filter(image[::2, ::2], 1.5)))
    if edges.max() < 0.5 * max(sigma, 0.5):
        return no_blur("has too little detail")
    spectrum = spectral.Spectrum(image, 128 if most <= 55 else 256)

    # A page's white is no highlight: where much is saturated, it is taken as it is.
    known = np.where(foreign | (saturated & (saturated.mean() < 0.2)), np.nan, image)

    shakes: list[Array] = []

    def shake(*refiners: free_form.Refine) -> Candidate:
        kernel = free_form.estimate(known, sigma, most, *refiners)
        shakes.append(kernel)
        return spectrum.surprise(kernel), kernel

    attempts: list[tuple[str, Callable[[], Candidate]]] = [
        ("shake", lambda: shake(free_form.by_both)),
        ("shake", lambda: shake(free_form.by_network, free_form.by_both)),
        ("shake", lambda: shake(free_form.by_sparsity)),
        ("gaussian", lambda: spectral.gaussian(spectrum, most)),
        ("disk", lambda: spectral.disk(spectrum, most)),
        ("motion", lambda: spectral.motion(spectrum, most)),
    ]
    attempts = [attempt for attempt in attempts if search.kind in ("any", attempt[0])]
    outcomes = threads.each(lambda attempt: (attempt[0], attempt[1]()), attempts)
    tried = dict(sorted(outcomes, key=lambda outcome: -outcome[1][0]))  # each kind's best
    softness = min(spectrum.surprise(psf.Gaussian(s).render()) for s in (0.3, 0.55, 0.7, SHARP))
    evidence = {kind: round(cost, 2) for kind, (cost, _) in tried.items()} | {
        "none": round(softness, 2)
    }
    kind = min(tried, key=lambda kind: evidence[kind] + HANDICAP[kind])
    gain, found = softness - evidence[kind], tried[kind][1]
    # The worse the model fits at best, the less a gain means. Masts and fences put zeros in a
    # spectrum too, so it takes much more to overrule edges that are plainly sharp.
    crisp = shakes and min(np.square(kernel).sum() for kernel in shakes) > 0.3
    if gain < 3 + (0.2 if crisp else 0.04) * softness:
        return no_blur("looks sharp", evidence)
    doubtful = gain < 8
    if isinstance(found, np.ndarray):  # a free-form kernel should have been found twice
        doubtful |= max(_likeness(found, other) for other in shakes if other is not found) < 0.5
    remark = "the PSF is doubtful, so the image is restored more gently" * doubtful
    text = format_kind(found, psf.KINDS) if isinstance(found, psf.Shape) else None
    kernel = found.render() if isinstance(found, psf.Shape) else found
    return Estimate((Field.uniform(kernel),), kind, text, remark, doubtful, evidence)


def estimate(plane: Plane, search: Auto, assumptions: Assumptions) -> Estimate:
    region = busiest_region(plane, REGION, assumptions)
    if min(region.image.shape) < SMALLEST_IMAGE:
        return no_blur("is too small to tell")
    return _by_evidence(region, search)
