"""Blind PSF estimation for general scenes: fit each kind of blur, and choose by the evidence."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import TypeVar

import numpy as np
from msgspec import structs
from scipy import ndimage

from restore_cli import threads
from restore_cli.imaging import Array, boxes
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.lights import ToneCurve
from restore_cli.imaging.model import Field
from restore_cli.imaging.resampling import shrink_kernel
from restore_cli.inspection import Assumptions
from restore_cli.inspection.noise import spectral as noise
from restore_cli.psf import shapes
from restore_cli.psf.estimate import binning, focus, free_form, local, spectral
from restore_cli.psf.estimate.binning import ParametricShape
from restore_cli.psf.estimate.choice import (
    CLEAR_EVIDENCE,
    COMPACT_RADIUS,
    CONFIRMING_SIMILARITY,
    SHARP_EDGE_WIDTH,
    SOFT_EDGE_WIDTH,
    STRONG_LOG_ODDS,
    Candidate,
    Features,
    best_candidate,
    compared,
)
from restore_cli.psf.estimate.options import Auto, Tick
from restore_cli.psf.estimate.pyramid import Pyramid, most_informative_square
from restore_cli.psf.estimate.region import Region, busiest_region, extract_region
from restore_cli.psf.estimate.result import MAY_BE_SHAKEN, SHARP, Estimate, no_blur, unknown_blur
from restore_cli.psf.estimate.scoring import Scorer
from restore_cli.psf.estimate.tone_curve import likeliest_tone_curve
from restore_cli.specs import format_kind

T = TypeVar("T")
R = TypeVar("R")
Fit = Callable[[spectral.Spectrum, int], tuple[float, shapes.Shape]]

REGION_SIDE = 1200
"""The side, in pixels, of the part of a large image from which the PSF is estimated."""
SCORED_SIDE, COARSE_SCORED_SIDE = 512, 384
"""The sides, in pixels, of the parts on which kernels are scored at full and at reduced scale."""
MAX_KERNEL_SIDE = 151
"""The largest PSF that is searched for by default, in pixels."""
MAX_DISK_DIAMETER = 33
"""The widest disk that is fitted at any one scale, in pixels. A wider disk's spectral zeros are
lost in the noise, so it would fit any soft image."""
MIN_IMAGE_SIDE, MIN_COPY_SIDE = 48, 100
"""The smallest usable sides of the image and of a downsampled copy, in pixels. A smaller copy's
spectrum is too noisy."""
COARSE_FITS: dict[int, dict[str, Fit]] = {
    2: {"disk": spectral.fit_disk, "motion": spectral.fit_motion},
    4: {"disk": partial(spectral.fit_disk, min_radius=3.5)},
}
"""The kinds that are also fitted to a downsampled copy, by its factor. The coarsest copy is limited
to wide disks, because a narrower disk could mistake their later zeros for its first."""
MIN_COARSE_KERNEL_SIDE = 9
"""A downsampled copy is fitted only if the PSF may span this many of its pixels."""
FITS: dict[str, Fit] = {
    "gaussian": spectral.fit_gaussian,
    "disk": spectral.fit_disk,
    "motion": spectral.fit_motion,
}
FLEXIBILITY_PENALTY = {"shake": 4.5, "gaussian": 1.0, "disk": 0.0, "motion": 0.0}
"""Nats added to the cost of the kinds that are flexible enough to fit the scene's own spectrum."""
EQUIVALENT_SIMILARITY = 0.93
"""Two kernels are treated as equivalent if their `free_form.similarity` exceeds this."""
CONFIDENT_LOG_ODDS, MAX_REFINEMENT_LOSS = 1.0, 0.5
"""The log-odds below which a PSF is reported as doubtful, and the most that the final refinement
may lose."""
CONFLICTING_RADIUS_RATIO = 1.5
"""If two disks' radii differ by more than this factor, one of them must be wrong."""
SHORT_PATH, MIN_SHORTCUT_PIXELS = 45, 500**2
"""The first two searches can settle a shake only if their size limits did not cut it short, and if
the image has so many pixels that the final refinement makes up for the other searches."""
PART_SIDE, MAX_PARTS = 160, 5
"""The side, in pixels, of the parts whose sharpness is compared, and the most along each axis."""
BLURRED_EDGE_WIDTH = 1.5 * SOFT_EDGE_WIDTH
"""A part with wider edges is soft. It has few edges, so its measurement needs this margin."""
DOUBTFUL_WARNING = "the PSF is doubtful, so the image is restored more gently"


@dataclass(frozen=True)
class BlindEstimator:
    """The estimation of one plane's PSF, with the intermediate results that its steps share."""

    plane: Frame
    region: Region
    search: Auto
    assumptions: Assumptions
    tick: Tick
    binning: int = 1
    """The factor by which `plane` was binned from the original image."""

    @cached_property
    def max_side(self) -> int:
        """The largest kernel side to search for, in pixels."""
        side = min(self.region.image.shape)
        return min(self.search.size or min(MAX_KERNEL_SIDE, side // 4) | 1, side // 2 | 1)

    @cached_property
    def pyramid(self) -> Pyramid:
        return Pyramid(self.region)

    @cached_property
    def scorer(self) -> Scorer:
        stated = ToneCurve.SRGB if self.assumptions.linear else self.assumptions.tone_curve
        curves = (
            ToneCurve if self.plane.photographic and not stated else [stated or ToneCurve.LINEAR]
        )
        return Scorer(most_informative_square(self.region, SCORED_SIDE), self.max_side, curves)

    @cached_property
    def coarse_scorers(self) -> dict[int, Scorer]:
        """A scorer for each downsampling factor that the image is large enough for."""

        def scorer(factor: int) -> Scorer:
            copy = most_informative_square(self.pyramid.downsampled_by(factor), COARSE_SCORED_SIDE)
            return Scorer(copy, self.max_side // factor, self.scorer.by_curve)

        side = min(self.region.image.shape)
        return {n: scorer(n) for n in COARSE_FITS if side >= n * MIN_COPY_SIDE}

    def part(self, rows: slice, columns: slice) -> Region:
        """Return a part of the plane. It needs no inspection if the region holds all of it."""
        if self.plane.photographic and self.region.image.shape == self.plane.extent:
            return self.region.part(rows, columns)
        return extract_region(self.plane, rows, columns, self.assumptions)

    def _each(self, work: Callable[[T], R], items: Iterable[T]) -> list[R]:
        """Map `work` over the items in parallel, and report each as progress."""
        results = []
        for result in threads.each(work, items):
            results.append(result)
            self.tick()
        return results

    def _make_candidate(
        self, kernel: Array, shakes: list[Array], shape: ParametricShape | None = None
    ) -> Candidate:
        """Measure a kernel's features. `shakes` are the free-form kernels that it
        is compared with."""
        others = (free_form.similarity(kernel, other) for other in shakes if other is not kernel)
        score = self.scorer(kernel)
        nlls = {1: score.nll}
        nlls |= {n: each.nll(shrink_kernel(kernel, n)) for n, each in self.coarse_scorers.items()}
        coarse = tuple(nlls[min(n, max(nlls))] for n in COARSE_FITS)
        features = Features(score, coarse, max(others, default=1.0), self.edge_width)
        return Candidate(kernel, features, shape)

    def _rules_out_wide_blur(self, shakes: list[Array]) -> bool:
        """Tell whether the edges are narrow, and every search has ended with a compact kernel."""
        widest = max(map(free_form.rms_radius, shakes), default=np.inf)
        is_narrow = widest < COMPACT_RADIUS and self.edge_width < SOFT_EDGE_WIDTH
        return is_narrow and self.search.kind == "any"

    def _search_free_form(self) -> list[Candidate]:
        """Run two free-form searches, then all, and then more from arcs, until they are clear."""

        def make_candidates(some: list[Array]) -> list[Candidate]:
            return compared(self._each(lambda kernel: self._make_candidate(kernel, some), some))

        rounds = free_form.search_kernels(self.pyramid, self.max_side, self.tick)
        first = next(rounds)
        if self._rules_out_wide_blur(first):
            return make_candidates(first)
        short = max(max(kernel.shape) for kernel in first) <= SHORT_PATH
        if short and self.region.image.size >= MIN_SHORTCUT_PIXELS:
            best = best_candidate(found := make_candidates(first))
            agreed = best.features.agreement > EQUIVALENT_SIMILARITY
            if agreed and best.log_odds > CONFIDENT_LOG_ODDS:
                return found
        kernels = next(rounds)
        best = best_candidate(found := make_candidates(kernels))
        unrivalled = best.features.excess < CLEAR_EVIDENCE
        confirmed = best.features.agreement > CONFIRMING_SIMILARITY and unrivalled
        settled = confirmed if best.credible else self.edge_width < SHARP_EDGE_WIDTH
        if settled or self.max_side < 1.5 * free_form.LONG_PATH:
            return found
        kernels += free_form.search_from_arcs(
            self.pyramid, self.max_side, self.scorer.best_fit(best.kernel).tone_curve
        )
        return make_candidates(kernels)

    def _fit_parametric(
        self, kind: str, tone_curve: ToneCurve, factor: int = 1
    ) -> tuple[float, str, ParametricShape]:
        """Fit one kind to the spectrum, and return its relative cost, the kind and the shape."""
        scorer = self.coarse_scorers[factor] if factor > 1 else self.scorer
        curve_scorer = scorer.by_curve[tone_curve]
        max_side, by_default = self.max_side // factor, self.search == Auto(field=self.search.field)
        max_side = min(max_side, MAX_DISK_DIAMETER) if by_default and kind != "motion" else max_side
        nll, shape = COARSE_FITS.get(factor, FITS)[kind](curve_scorer.spectrum, max_side)
        assert isinstance(shape, ParametricShape)
        return nll - curve_scorer.sharp_nll, kind, binning.scale_shape(shape, factor)

    def candidates(self) -> tuple[list[Candidate], dict[str, float]]:
        """Return the candidates, and the spectrum's negative log-likelihood under each kind.

        Only the best parametric fit at full scale becomes a candidate, because nothing but the
        spectrum can tell a disk from a Gaussian.
        """
        found = self._search_free_form() if self.search.kind in ("any", "shake") else []
        curves, nlls = list(self.scorer.by_curve), {"none": 0.0}
        if shakes := [each.kernel for each in found]:
            best = best_candidate(found)
            curve_scorer = self.scorer.best_fit(best.kernel)
            curves, nlls["shake"] = [curve_scorer.tone_curve], curve_scorer.nll(best.kernel)
        kinds = [kind for kind in FITS if self.search.kind in ("any", kind)]
        fits = self._each(lambda each: self._fit_parametric(*each), product(kinds, curves))
        if fits:
            fits.sort(key=lambda fit: -fit[0] - FLEXIBILITY_PENALTY[fit[1]])
            nlls |= {kind: nll for nll, kind, _ in fits}
            coarse = [
                (kind, curves[-1], factor)
                for factor in (() if self._rules_out_wide_blur(shakes) else self.coarse_scorers)
                for kind in COARSE_FITS[factor]
                if kind in kinds and self.max_side // factor >= MIN_COARSE_KERNEL_SIDE
            ]
            fits = [fits[-1], *self._each(lambda each: self._fit_parametric(*each), coarse)]
            found += self._each(
                lambda fit: self._make_candidate(fit[2].render(), shakes, fit[2]), fits
            )
        return compared(found), {
            kind: round(n + self.scorer.sharp_nll, 2) for kind, n in nlls.items()
        }

    def choose(self, candidates: list[Candidate]) -> Candidate:
        """Return the best candidate. Among equivalent kernels, the best spectral fit wins."""

        def cost(each: Candidate) -> float:
            nll = self.scorer.best_fit(each.kernel).nll(each.kernel)
            return nll + FLEXIBILITY_PENALTY[each.kind]

        best, shakes = best_candidate(candidates), [each for each in candidates if not each.shape]
        rivals = [each for each in candidates if each.shape]
        if shakes:
            rivals.append(best_candidate(shakes))
        rivals = [each for each in rivals if each.credible]
        equivalent = (
            each
            for each in rivals
            if free_form.similarity(each.kernel, best.kernel) > EQUIVALENT_SIMILARITY
        )
        return min((best, *equivalent), key=cost)

    @cached_property
    def subject(self) -> Region | None:
        """The region that is most likely in focus, or None if its fine detail is only noise."""
        part = self.part(*focus.sharpest_square(self.plane.pixels))
        return part if _is_large_enough(part) and focus.has_edges(part) else None

    @cached_property
    def subject_width(self) -> float:
        return focus.edge_width(self.subject) if self.subject else np.inf

    @cached_property
    def edge_width(self) -> float:
        return min(self.subject_width, focus.edge_width(self.region))

    def has_soft_part(self) -> bool:
        """Tell whether any part of the frame has edges, of which even the sharpest are wide."""
        squares = boxes.evenly_spaced(self.plane.extent, (PART_SIDE,) * 2, (MAX_PARTS,) * 2)
        parts = (self.part(*square) for square in squares)
        return any(
            _is_large_enough(part)
            and focus.has_edges(part)
            and focus.edge_width(part) > BLURRED_EDGE_WIDTH
            for part in parts
        )

    def refine(self, found: Candidate, tone_curve: ToneCurve) -> Array:
        """Refine a free-form kernel on a larger part of the image.

        In a JPEG, block edges can pull the kernel toward a delta, so the refinement is discarded if
        it lowers the log-odds.
        """
        kernel = found.kernel
        for schedule in free_form.refinement_schedules(
            self.region.image.size, lossy=self.plane.lossy
        ):
            self.tick()
            kernel = free_form.refine_on_large_window(
                self.pyramid, kernel, tone_curve.gamma, self.max_side, schedule
            )
        if not self.plane.lossy:
            return kernel
        features = self._make_candidate(kernel, []).features._replace(
            agreement=found.features.agreement
        )
        return (
            kernel
            if Candidate(kernel, features).log_odds > found.log_odds - MAX_REFINEMENT_LOSS
            else found.kernel
        )

    def would_harm_subject(self, kernel: Array) -> bool:
        """Tell whether the kernel would damage a sharp subject, as in shallow focus or panning."""
        if not self.subject or self.subject_width > SHARP_EDGE_WIDTH:
            return False
        score = Scorer(self.subject, 0, self.scorer.by_curve)(kernel)
        return score.nll > 0 and score.sparsity_cost > 0

    def field(
        self, kernel: Array, shape: ParametricShape | None, tone_curve: ToneCurve
    ) -> Field | None:
        """Return a spatially varying PSF, if the options allow one and the image supports it."""
        if self.search.field is False:
            return None
        cells, requested = (
            local.CellGrid(self.plane.extent, self.part, tone_curve),
            bool(self.search.field),
        )
        if isinstance(shape, shapes.Gaussian | shapes.Disk):
            return local.estimate_lens_field(cells, requested=requested)
        return local.estimate_roll_field(cells, kernel, requested=requested)


def _is_large_enough(region: Region) -> bool:
    return bool(min(region.image.shape) >= MIN_IMAGE_SIDE)


def _is_featureless(image: Array) -> bool:
    """Tell whether no edge stands out from the noise."""
    sigma = noise.measure(image[None], shapes.Gaussian(1).render())[0].sigma
    edges = np.hypot(*np.gradient(ndimage.gaussian_filter(image[::2, ::2], 1.5)))
    return bool(edges.max() < 0.5 * max(sigma, 0.5))


def _has_confirmed_path(candidates: list[Candidate]) -> bool:
    """Tell whether two searches found the same long, connected path, even if it is not credible."""
    paths = (
        each
        for each in candidates
        if not each.shape and each.features.agreement > EQUIVALENT_SIMILARITY
    )
    whole = (each.kernel for each in paths if free_form.count_components(each.kernel) == 1)
    return any(free_form.rms_radius(kernel) > 2 * COMPACT_RADIUS for kernel in whole)


def _is_ambiguous(best: Candidate, candidates: list[Candidate]) -> bool:
    """Tell whether a wide disk and a much narrower one both score nearly as well as the best
    candidate.
    """
    close = (
        each.shape
        for each in candidates
        if each.log_odds > max(0, best.log_odds - CONFIDENT_LOG_ODDS)
    )
    radii = [shape.radius for shape in close if isinstance(shape, shapes.Disk)]
    return bool(radii) and max(radii) > max(
        MAX_DISK_DIAMETER / 2, CONFLICTING_RADIUS_RATIO * min(radii)
    )


def _without_psf(
    estimator: BlindEstimator, candidates: list[Candidate], evidence: dict[str, float]
) -> Estimate:
    """Say why no PSF was accepted. The image counts as sharp only with sharp edges and no shake
    path."""
    if _has_confirmed_path(candidates):
        return unknown_blur(MAY_BE_SHAKEN, evidence)
    if estimator.edge_width >= SOFT_EDGE_WIDTH:
        return unknown_blur("looks soft, but no PSF was found that explains it", evidence)
    if estimator.has_soft_part():
        return unknown_blur("is sharp in some parts and soft in others", evidence)
    return no_blur(SHARP, evidence)


def _with_psf(estimator: BlindEstimator, best: Candidate, evidence: dict[str, float]) -> Estimate:
    """Build the estimate from an accepted candidate, with its tone curve and spatial variation."""
    kernel, tone_curve = (
        best.kernel,
        likeliest_tone_curve(estimator.plane, estimator.scorer, best.kernel),
    )
    if not best.shape:
        kernel = estimator.refine(best, tone_curve)
    field, text = estimator.field(kernel, best.shape, tone_curve), None
    kind = "gaussian" if field and best.kind == "disk" else best.kind
    if best.shape and not field:
        shape = binning.scale_shape(best.shape, estimator.binning)
        field, text = Field.uniform(shape.render()), format_kind(shape, shapes.KINDS)
    else:
        field = binning.upsample_field(field or Field.uniform(kernel), estimator.binning)
    doubtful = best.log_odds < CONFIDENT_LOG_ODDS
    # A parametric PSF on linear, lossless data is accurate, so deringing would only remove detail.
    exact = text and tone_curve is ToneCurve.LINEAR and not estimator.plane.lossy
    known = tone_curve if estimator.plane.photographic and not exact else None
    remark = DOUBTFUL_WARNING if doubtful else ""
    bias = round(best.log_odds - STRONG_LOG_ODDS, 2)
    return Estimate((field,), kind, text, remark, doubtful, evidence, tone_curve=known, bias=bias)


def _estimate_at_one_scale(estimator: BlindEstimator) -> Estimate:
    """Find the best candidate, and accept it unless a safety check fails."""
    if not _is_large_enough(estimator.region):
        return no_blur("is too small for PSF estimation")
    if _is_featureless(estimator.region.image):
        return no_blur("has too little detail")
    candidates, evidence = estimator.candidates()
    best = estimator.choose(candidates)
    too_fine = estimator.binning > 1 and free_form.rms_radius(best.kernel) < COMPACT_RADIUS
    if too_fine or not best.credible:
        return _without_psf(estimator, candidates, evidence)
    if _is_ambiguous(best, candidates):
        return unknown_blur("is out of focus, but the amount of defocus is ambiguous", evidence)
    if estimator.would_harm_subject(best.kernel):
        return unknown_blur("seems sharp in one part and blurred in another", evidence)
    return _with_psf(estimator, best, evidence)


def estimate_from_edges(
    plane: Frame, search: Auto, assumptions: Assumptions, tick: Tick
) -> Estimate:
    """Estimate the PSF. A large photograph is tried binned first, then at full size if that shows
    no blur."""

    def at_scale(plane: Frame, search: Auto, factor: int) -> Estimate:
        region = busiest_region(plane, REGION_SIDE, assumptions)
        found = _estimate_at_one_scale(
            BlindEstimator(plane, region, search, assumptions, tick, factor)
        )
        photographic = plane.photographic and not plane.microscopic and _is_large_enough(region)
        return replace(found, photographic=photographic and not assumptions.periodic)

    factor = binning.binning_factor(plane)
    if factor > 1 and (search.size or MAX_KERNEL_SIDE) >= MAX_KERNEL_SIDE:
        within = structs.replace(search, size=search.size and search.size // factor)
        if not (coarse := at_scale(binning.bin_frame(plane, factor), within, factor)).sharp:
            return coarse
    return at_scale(plane, search, 1)
