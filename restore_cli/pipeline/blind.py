"""Estimate a picture's PSF: prepare a grey region, try each kind, and choose by the evidence."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli import threads
from restore_cli.estimation import free_form, noise, outliers, points, spectral
from restore_cli.estimation.options import Auto
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array, psf
from restore_cli.imaging.blur import ifft, transfer_of
from restore_cli.imaging.noise import Gaussian
from restore_cli.imaging.unobserved import interpolated
from restore_cli.pipeline import tiles
from restore_cli.pipeline.survey import survey
from restore_cli.specs import format_kind

REGION = 1000
"""The side of the part of a large image that is studied."""
STAR_REGION = 2500
LARGEST = 101
"""The largest PSF that is looked for unasked."""
SMALLEST_IMAGE = 48
SHARP = 0.85
"""A Gaussian up to this wide is the softness that sharp photographs have."""
DOUBT = 2.0
"""The factor on the noise level under a doubtful PSF."""
HANDICAP = {"shake": 4.5, "gaussian": 1.0, "disk": 0.0, "motion": 0.0}
"""Added to the surprise of the kinds that can also absorb the scene's own spectrum."""
NONE = np.ones((1, 1))

Candidate = tuple[float, psf.Shape | Array]


class Estimate(NamedTuple):
    kernel: Array
    kind: str
    text: str | None = None
    """The PSF's string, where it has one."""
    remark: str = ""
    doubtful: bool = False
    evidence: dict[str, float] | None = None
    """Each kind's negative log-probability: lower is better."""
    sources: int | None = None

    @property
    def sharp(self) -> bool:
        return self.kind == "none"

    @property
    def doubt(self) -> float:
        return DOUBT if self.doubtful else 1.0

    def notes(self) -> list[str]:
        return [self.remark] if self.remark else []

    def record(self) -> dict[str, Any]:
        size = f"{self.kernel.shape[1]}×{self.kernel.shape[0]}"
        origin = f"from {self.sources} point sources" if self.sources else "free-form"
        return {
            "kind": self.kind,
            "summary": self.text or f"{origin}, {size}",
            "shape": list(self.kernel.shape),
            "doubtful": self.doubtful,
            "evidence": self.evidence,
            "sources": self.sources,
            "kernel": None if self.text else self.kernel.round(7).tolist(),
        }


def _no_blur(reason: str, evidence: dict[str, float] | None = None) -> Estimate:
    remark = f"the image {reason}; no blur was found, so it stays as it is"
    return Estimate(NONE, "none", "none", remark, evidence=evidence)


def _grey_region(
    pictures: list[Picture], side: int, data_range: float | None
) -> tuple[Array, Array]:
    """The busiest part of the middle plane on a scale of 255, and where it is not to be trusted."""
    planes = pictures[0].planes()
    plane = planes[len(planes) // 2]
    pixels = tiles.busiest(plane, side).read(plane)
    facts = survey(pixels, NONE, (Gaussian(0.0),), data_range=data_range)
    image = facts.scale.inward(pixels)
    bad = ~np.isfinite(image)
    for value in facts.impulse_values:
        bad |= outliers.impulses(image, value)
    image = interpolated(image, ~bad)
    saturated = (image >= (facts.saturation or np.inf) - 1e-3).any(axis=0)
    return image.mean(axis=0), np.asarray(saturated)


def _likeness(first: Array, second: Array) -> float:
    """The correlation of two kernels at their best offset: 1 if they are the same."""
    grid = first.shape[0] + second.shape[0], first.shape[1] + second.shape[1]
    overlap = ifft(transfer_of(first, grid) * transfer_of(second, grid).conj(), grid).max()
    return float(overlap / (np.linalg.norm(first) * np.linalg.norm(second)))


def _by_evidence(image: Array, saturated: Array, search: Auto) -> Estimate:
    most = search.size or min(LARGEST, min(image.shape) // 5) | 1
    most = min(most, min(image.shape) // 2 | 1)
    sigma = noise.measure(image[None], psf.Gaussian(1).render())[0].sigma
    edges = np.hypot(*np.gradient(ndimage.gaussian_filter(image[::2, ::2], 1.5)))
    if edges.max() < 0.5 * max(sigma, 0.5):
        return _no_blur("has too little detail")
    spectrum = spectral.Spectrum(image, 128 if most <= 55 else 256)

    # A page's white is no highlight: where much is saturated, it is taken as it is.
    known = np.where(saturated & (saturated.mean() < 0.2), np.nan, image)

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
        return _no_blur("looks sharp", evidence)
    doubtful = gain < 8
    if isinstance(found, np.ndarray):  # a free-form kernel should have been found twice
        doubtful |= max(_likeness(found, other) for other in shakes if other is not found) < 0.5
    remark = "the PSF is doubtful, so the image is restored more gently" * doubtful
    if isinstance(found, psf.Shape):
        return Estimate(
            found.render(), kind, format_kind(found, psf.KINDS), remark, doubtful, evidence
        )
    return Estimate(found, kind, None, remark, doubtful, evidence)


def estimate_psf(
    pictures: list[Picture], search: Auto, data_range: float | None = None
) -> Estimate:
    """One PSF for all planes and channels."""
    if search.kind == "points":
        image, saturated = _grey_region(pictures, STAR_REGION, data_range)
        kernel, count = points.estimate(np.where(saturated, np.nan, image), search.size)
        remark = f"the PSF is doubtful: it rests on {count} of the sources" * (count < 3)
        return Estimate(kernel, "points", None, remark, count < 3, sources=count)
    image, saturated = _grey_region(pictures, REGION, data_range)
    if min(image.shape) < SMALLEST_IMAGE:
        return _no_blur("is too small to tell")
    return _by_evidence(image, saturated, search)
