"""The PSF from a scene's edges and spectrum: try each kind, and choose by the evidence."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product

import numpy as np
from msgspec import structs
from scipy import ndimage

from restore_cli import threads
from restore_cli.imaging import Array
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.lights import Tones
from restore_cli.imaging.model import Field
from restore_cli.inspection import Assumptions
from restore_cli.inspection.noise import spectral as noise
from restore_cli.psf import shapes
from restore_cli.psf.estimate import binning, focus, free_form, local, spectral
from restore_cli.psf.estimate.binning import Formula
from restore_cli.psf.estimate.choice import (
    CLEAR_GAIN,
    COMPACT,
    CONFIRMED,
    CRISP,
    SOFT,
    Candidate,
    Signs,
    best_of,
)
from restore_cli.psf.estimate.judge import Judge
from restore_cli.psf.estimate.options import Auto
from restore_cli.psf.estimate.pyramid import Pyramid, informative
from restore_cli.psf.estimate.region import Region, busiest_region, is_photograph, region_of
from restore_cli.psf.estimate.result import Estimate, left_alone, no_blur
from restore_cli.psf.estimate.tones import likeliest
from restore_cli.psf.measured import shrunk
from restore_cli.specs import format_kind

Fit = Callable[[spectral.Spectrum, int], tuple[float, shapes.Shape]]

REGION = 1200
JUDGED, JUDGED_COARSELY = 512, 384
"""The sides of the part of a large image that is studied, and of the parts that are judged."""
LARGEST = 151
LARGEST_ROUND = 33
"""The largest PSF that is looked for unasked, and the largest disk at any one scale. A wider disk's
zeros drown in noise, and it would fit any soft picture."""
SMALLEST_IMAGE, SMALLEST_COPY = 48, 100
"""Pixels a side. A smaller reduced copy has too rough a spectrum."""
COARSE_FITS: dict[int, dict[str, Fit]] = {
    2: {"disk": spectral.disk, "motion": spectral.motion},
    4: {"disk": partial(spectral.disk, least=3.5)},
}
"""What is also fitted to a copy that is reduced by each factor. The coarsest keeps to wide disks,
whose later zeros a narrower disk would claim as its first."""
LEAST_REACH = 9
"""Pixels of such a copy that a PSF must be allowed, for a fit to be worth it."""
FITS: dict[str, Fit] = {
    "gaussian": spectral.gaussian,
    "disk": spectral.disk,
    "motion": spectral.motion,
}
HANDICAP = {"shake": 4.5, "gaussian": 1.0, "disk": 0.0, "motion": 0.0}
"""Nats added to the cost of the kinds that can also absorb the scene's own spectrum."""
TWIN = 0.93
"""The likeness at which two kernels are much the same."""
SURE, SETBACK = 1.0, 0.5
"""Log-odds under which a PSF is doubtful, and that finishing it may lose."""
UNLIKE = 1.5
"""The ratio of two disks' radii at which one of them must be wrong."""
DOUBTFUL = "the PSF is doubtful, so the image is restored more gently"


@dataclass(frozen=True)
class _Study:
    plane: Frame
    region: Region
    search: Auto
    assumptions: Assumptions
    binning: int = 1
    """The factor by which the plane is smaller than the picture."""

    @cached_property
    def most(self) -> int:
        side = min(self.region.image.shape)
        return min(self.search.size or min(LARGEST, side // 4) | 1, side // 2 | 1)

    @cached_property
    def pyramid(self) -> Pyramid:
        return Pyramid(self.region)

    @cached_property
    def judge(self) -> Judge:
        stated = Tones.SRGB if self.assumptions.linear else self.assumptions.tones
        tones = Tones if is_photograph(self.plane) and not stated else [stated or Tones.LINEAR]
        return Judge(informative(self.region, JUDGED), self.most, tones)

    @cached_property
    def coarse_judges(self) -> dict[int, Judge]:
        """By the factor of reduction, as far as the picture's size allows."""

        def judge(factor: int) -> Judge:
            copy = informative(self.pyramid.reduced_by(factor), JUDGED_COARSELY)
            return Judge(copy, self.most // factor, self.judge.trials)

        side = min(self.region.image.shape)
        return {n: judge(n) for n in COARSE_FITS if side >= n * SMALLEST_COPY}

    def _judged(
        self, kernel: Array, shakes: list[Array], shape: Formula | None = None
    ) -> Candidate:
        others = (free_form.likeness(kernel, other) for other in shakes if other is not kernel)
        verdict = self.judge(kernel)
        surprises = {1: verdict.surprise}
        surprises |= {n: each.surprise(shrunk(kernel, n)) for n, each in self.coarse_judges.items()}
        coarse = tuple(surprises[min(n, max(surprises))] for n in COARSE_FITS)
        signs = Signs(verdict, coarse, max(others, default=1.0), self.edge_width)
        return Candidate(kernel, signs, shape)

    def _shakes(self) -> list[Candidate]:
        def judged(some: list[Array]) -> list[Candidate]:
            return list(threads.each(lambda kernel: self._judged(kernel, kernels), some))

        kernels = free_form.candidates(self.pyramid, self.most)
        best = best_of(found := judged(kernels))
        unrivalled = best.signs.cost < min(each.signs.cost for each in found) + CLEAR_GAIN
        confirmed = best.signs.agreement > CONFIRMED and unrivalled
        settled = confirmed if best.credible else self.edge_width < CRISP
        if settled or self.most < 1.5 * free_form.LONG:
            return found
        kernels += free_form.scouted(
            self.pyramid, self.most, self.judge.best_fit(best.kernel).tones
        )
        return judged(kernels)

    def _fitted(self, kind: str, tones: Tones, factor: int = 1) -> tuple[float, str, Formula]:
        trial = (self.coarse_judges[factor] if factor > 1 else self.judge).trials[tones]
        most, unasked = self.most // factor, self.search == Auto(field=self.search.field)
        most = min(most, LARGEST_ROUND) if unasked and kind != "motion" else most
        surprise, shape = COARSE_FITS.get(factor, FITS)[kind](trial.spectrum, most)
        assert isinstance(shape, Formula)
        return surprise - trial.sharp_surprise, kind, binning.widened(shape, factor)

    def candidates(self) -> tuple[list[Candidate], dict[str, float]]:
        """And the evidence for each kind. Only the spectrum can tell a disk from a Gaussian."""
        found = self._shakes() if self.search.kind in ("any", "shake") else []
        tones, surprises = list(self.judge.trials), {"none": 0.0}
        if shakes := [each.kernel for each in found]:
            best = best_of(found)
            tones = [(trial := self.judge.best_fit(best.kernel)).tones]
            surprises["shake"] = trial.surprise(best.kernel)
        kinds = [kind for kind in FITS if self.search.kind in ("any", kind)]
        if fits := list(threads.each(lambda each: self._fitted(*each), product(kinds, tones))):
            fits.sort(key=lambda fit: -fit[0] - HANDICAP[fit[1]])
            surprises |= {kind: surprise for surprise, kind, _ in fits}
            factors = [n for n in self.coarse_judges if self.most // n >= LEAST_REACH]
            wanted = [(k, tones[-1], n) for n in factors for k in COARSE_FITS[n] if k in kinds]
            fits = [fits[-1], *threads.each(lambda each: self._fitted(*each), wanted)]
            found += threads.each(lambda fit: self._judged(fit[2].render(), shakes, fit[2]), fits)
        return found, {kind: round(n + self.judge.misfit, 2) for kind, n in surprises.items()}

    def chosen(self, candidates: list[Candidate]) -> Candidate:
        """Between formulas and a free-form kernel that are much the same, the spectrum decides."""

        def surprise(each: Candidate) -> float:
            return self.judge.best_fit(each.kernel).surprise(each.kernel) + HANDICAP[each.kind]

        best, shakes = best_of(candidates), [each for each in candidates if not each.shape]
        rivals = [each for each in candidates if each.shape] + ([best_of(shakes)] if shakes else [])
        rivals = [each for each in rivals if each.credible]
        twins = (each for each in rivals if free_form.likeness(each.kernel, best.kernel) > TWIN)
        return min((best, *twins), key=surprise)

    @cached_property
    def subject(self) -> Region | None:
        """The part that is most likely in focus, unless its fine detail is mere noise."""
        part = region_of(self.plane, *focus.finest_detail(self.plane.pixels), self.assumptions)
        return part if _is_large_enough(part) and focus.has_edges(part) else None

    @cached_property
    def subject_width(self) -> float:
        return focus.edge_width(self.subject) if self.subject else np.inf

    @cached_property
    def edge_width(self) -> float:
        return min(self.subject_width, focus.edge_width(self.region))

    def finished(self, found: Candidate, tones: Tones) -> Array:
        """Unless that loses odds, as when JPEG's own edges draw a path into one point."""
        kernel = found.kernel
        for recipe in free_form.finishing(self.region.image.size, lossy=self.plane.lossy):
            kernel = free_form.finished(self.pyramid, kernel, tones.gamma, self.most, recipe)
        if not self.plane.lossy:
            return kernel
        signs = self._judged(kernel, []).signs._replace(agreement=found.signs.agreement)
        return kernel if Candidate(kernel, signs).odds > found.odds - SETBACK else found.kernel

    def would_harm_subject(self, kernel: Array) -> bool:
        """As where the background alone is out of focus, or streaked by panning."""
        if not self.subject or self.subject_width > CRISP:
            return False
        verdict = Judge(self.subject, 0, self.judge.trials)(kernel)
        return verdict.surprise > 0 and verdict.clutter > 0

    def field(self, kernel: Array, shape: Formula | None, tones: Tones) -> Field | None:
        """Where the blur varies across the frame, and may."""
        if self.search.field is False:
            return None
        cells, asked = local.Cells(self.plane, self.assumptions, tones), bool(self.search.field)
        if isinstance(shape, shapes.Gaussian | shapes.Disk):
            return local.of_a_lens(cells, asked=asked)
        return local.of_a_shake(cells, kernel, asked=asked)


def _is_large_enough(region: Region) -> bool:
    return bool(min(region.image.shape) >= SMALLEST_IMAGE)


def _is_featureless(image: Array) -> bool:
    sigma = noise.measure(image[None], shapes.Gaussian(1).render())[0].sigma
    edges = np.hypot(*np.gradient(ndimage.gaussian_filter(image[::2, ::2], 1.5)))
    return bool(edges.max() < 0.5 * max(sigma, 0.5))


def _shows_a_path(candidates: list[Candidate]) -> bool:
    """Whether two searches found the same one, believed or not."""
    paths = (each for each in candidates if not each.shape and each.signs.agreement > TWIN)
    whole = (each.kernel for each in paths if free_form.pieces(each.kernel) == 1)
    return any(free_form.spread(kernel) > 2 * COMPACT for kernel in whole)


def _is_ambiguous(best: Candidate, candidates: list[Candidate]) -> bool:
    """Whether a wide disk and a much narrower one both do about as well as the best."""
    close = (each.shape for each in candidates if each.odds > max(0, best.odds - SURE))
    radii = [shape.radius for shape in close if isinstance(shape, shapes.Disk)]
    return bool(radii) and max(radii) > max(LARGEST_ROUND / 2, UNLIKE * min(radii))


def _unexplained(
    study: _Study, candidates: list[Candidate], evidence: dict[str, float]
) -> Estimate:
    """A picture is called sharp only if its edges are, and it shows no path."""
    if _shows_a_path(candidates):
        return left_alone("may be shaken, but no PSF was found that explains it", evidence)
    if study.edge_width >= SOFT:
        return left_alone("looks soft, but no PSF was found that explains it", evidence)
    return no_blur("looks sharp", evidence)


def _restorable(study: _Study, best: Candidate, evidence: dict[str, float]) -> Estimate:
    kernel, tones = best.kernel, likeliest(study.plane, study.judge, best.kernel)
    if not best.shape:
        kernel = study.finished(best, tones)
    field, text = study.field(kernel, best.shape, tones), None
    kind = "gaussian" if field and best.kind == "disk" else best.kind
    if best.shape and not field:
        shape = binning.widened(best.shape, study.binning)
        field, text = Field.uniform(shape.render()), format_kind(shape, shapes.KINDS)
    else:
        field = binning.enlarged(field or Field.uniform(kernel), study.binning)
    doubtful = best.odds < SURE and not (best.is_mild_blur or best.is_softness)
    # Such a formula is as good as a given PSF, and damping rings would only cost detail.
    exact = text and tones is Tones.LINEAR and not study.plane.lossy
    known = tones if is_photograph(study.plane) and not exact else None
    return Estimate((field,), kind, text, DOUBTFUL * doubtful, doubtful, evidence, tones=known)


def _by_evidence(study: _Study) -> Estimate:
    if not _is_large_enough(study.region):
        return no_blur("is too small to tell")
    if _is_featureless(study.region.image):
        return no_blur("has too little detail")
    candidates, evidence = study.candidates()
    best = study.chosen(candidates)
    too_fine = study.binning > 1 and free_form.spread(best.kernel) < COMPACT
    believed = best.credible or (best.is_softness and not _shows_a_path(candidates))
    if too_fine or not believed:
        return _unexplained(study, candidates, evidence)
    if _is_ambiguous(best, candidates):
        return left_alone("is out of focus, but by how much cannot be told", evidence)
    if study.would_harm_subject(best.kernel):
        return left_alone("seems sharp in one part and blurred in another", evidence)
    return _restorable(study, best, evidence)


def estimate(plane: Frame, search: Auto, assumptions: Assumptions) -> Estimate:
    """A large photograph is studied in its own pixels only if a binned copy shows no wide blur."""

    def of(plane: Frame, search: Auto, factor: int) -> Estimate:
        region = busiest_region(plane, REGION, assumptions)
        return _by_evidence(_Study(plane, region, search, assumptions, factor))

    factor = binning.factor_for(plane)
    if factor > 1 and (search.size or LARGEST) >= LARGEST:
        within = structs.replace(search, size=search.size and search.size // factor)
        if not (coarse := of(binning.binned(plane, factor), within, factor)).sharp:
            return coarse
    return of(plane, search, 1)
