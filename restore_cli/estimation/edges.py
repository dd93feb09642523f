"""The PSF from a scene's edges and spectrum: try each kind, and choose by the evidence."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli import threads
from restore_cli.estimation import focus, free_form, local, spectral
from restore_cli.estimation.estimate import Estimate, left_alone, no_blur
from restore_cli.estimation.judge import Judge, Verdict
from restore_cli.estimation.options import Auto
from restore_cli.estimation.pyramid import Pyramid, informative
from restore_cli.estimation.region import Region, busiest_region, is_photograph, region_of
from restore_cli.estimation.tones import likeliest
from restore_cli.imaging import Array, psf
from restore_cli.imaging.lights import Tones
from restore_cli.imaging.model import Field
from restore_cli.imaging.plane import Plane
from restore_cli.inspection import Assumptions, noise
from restore_cli.specs import format_kind

REGION = 1200
JUDGED = 512
"""The sides of the part of a large image that is studied, and of the part that is judged."""
LARGEST = 151
LARGEST_ROUND = 33
"""The largest PSF that is looked for unasked, and the largest disk. A wider disk's zeros drown in
noise, and it would fit any soft picture; the free-form search finds such blur."""
SMALLEST_IMAGE = 48
FITS = {"gaussian": spectral.gaussian, "disk": spectral.disk, "motion": spectral.motion}
HANDICAP = {"shake": 4.5, "gaussian": 1.0, "disk": 0.0, "motion": 0.0}
"""Nats added to the cost of the kinds that can also absorb the scene's own spectrum."""
LONELINESS = 40.0
"""Nats added for being wholly unlike the other searches' kernels. Errors seldom agree."""
CONFIRMED, TWIN = 0.9, 0.93
"""The likeness at which a second search has found the same kernel, and at which a formula has."""
COMPACT = 3.2
"""Pixels of `free_form.spread`. Searches on a sharp picture end within this."""
SPRAWLING, RELATED = 25.0, 0.8
"""So wide a kernel, with no other even this much like it, is seldom more than half right."""
CLEAR_GAIN, GREAT_GAIN = 10.0, 25.0
"""Nats by which a kernel beats sharpness: enough to believe it, and to do so unconfirmed."""
CRISP, SOFT = 1.0, 1.5
"""σ in pixels of the edges of a subject that is in focus, and of one that cannot be."""
DOUBTFUL = "the PSF is doubtful, so the image is restored more gently"


class _Candidate(NamedTuple):
    kernel: Array
    verdict: Verdict
    agreement: float
    """The greatest likeness of another search's kernel; 1 where there is none to ask."""
    kind: str = "shake"
    shape: psf.Shape | None = None

    @property
    def text(self) -> str | None:
        return format_kind(self.shape, psf.KINDS) if self.shape else None

    @property
    def gain(self) -> float:
        return -self.verdict.cost

    @property
    def cost(self) -> float:
        return self.verdict.cost + HANDICAP[self.kind] + LONELINESS * (1 - self.agreement)


@dataclass(frozen=True)
class _Study:
    plane: Plane
    region: Region
    search: Auto
    assumptions: Assumptions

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

    def _shakes(self) -> list[_Candidate]:
        def judged(kernels: list[Array]) -> list[_Candidate]:
            return list(threads.each(lambda kernel: self._judged(kernel, kernels), kernels))

        kernels = free_form.candidates(self.pyramid, self.most)
        best = self._best(found := judged(kernels))
        settled = best.agreement > CONFIRMED if self.shows_blur(best) else self.edge_width < CRISP
        if settled or self.most < 1.5 * free_form.LONG:
            return found
        tones = self.judge.best_fit(best.kernel).tones
        return judged(kernels + free_form.scouted(self.pyramid, self.most, tones))

    def _judged(self, kernel: Array, shakes: list[Array]) -> _Candidate:
        others = (free_form.likeness(kernel, other) for other in shakes if other is not kernel)
        return _Candidate(kernel, self.judge(kernel), max(others, default=1.0))

    def _best(self, candidates: list[_Candidate]) -> _Candidate:
        """Searches that collapse agree with each other, which is no reason to prefer them."""

        def collapsed(each: _Candidate) -> bool:
            return free_form.spread(each.kernel) < COMPACT and not self.shows_blur(each)

        return min(candidates, key=lambda each: (collapsed(each), each.cost))

    def _fitted(self, kind: str, tones: Tones) -> tuple[float, str, psf.Shape]:
        trial, unasked = self.judge.trials[tones], self.search == Auto(field=self.search.field)
        most = min(self.most, LARGEST_ROUND) if unasked and kind != "motion" else self.most
        surprise, shape = FITS[kind](trial.spectrum, most)
        return surprise - trial.sharp.surprise, kind, shape

    def candidates(self) -> tuple[list[_Candidate], dict[str, float]]:
        """And the evidence for each kind. Only the spectrum can tell a disk from a Gaussian."""
        found = self._shakes() if self.search.kind in ("any", "shake") else []
        tones, surprises = list(self.judge.trials), {"none": 0.0}
        if found:
            best = self._best(found)
            tones = [(trial := self.judge.best_fit(best.kernel)).tones]
            surprises["shake"] = trial.surprise(best.kernel)
        wanted = [(k, t) for k in FITS if self.search.kind in ("any", k) for t in tones]
        if fits := list(threads.each(lambda each: self._fitted(*each), wanted)):
            fits.sort(key=lambda fit: -fit[0] - HANDICAP[fit[1]])
            surprises |= {kind: surprise for surprise, kind, _ in fits}
            _, kind, shape = fits[-1]
            formula = self._judged(shape.render(), [each.kernel for each in found])
            found.append(formula._replace(kind=kind, shape=shape))
        return found, {kind: round(n + self.judge.misfit, 2) for kind, n in surprises.items()}

    def chosen(self, candidates: list[_Candidate]) -> _Candidate:
        """Between a formula and a free-form kernel that is much the same, the spectrum decides."""

        def surprise(each: _Candidate) -> float:
            return self.judge.best_fit(each.kernel).surprise(each.kernel) + HANDICAP[each.kind]

        best = self._best(candidates)
        formulas = (each for each in candidates if each.text)
        twins = (each for each in formulas if free_form.likeness(each.kernel, best.kernel) > TWIN)
        return min((best, *twins), key=surprise)

    @cached_property
    def subject(self) -> Region:
        """The part that is most likely in focus."""
        return region_of(self.plane, *focus.finest_detail(self.plane.pixels), self.assumptions)

    @cached_property
    def edge_width(self) -> float:
        parts = (part for part in (self.subject, self.region) if _is_large_enough(part))
        return float(min(map(focus.edge_width, parts)))

    def shows_blur(self, best: _Candidate) -> bool:
        if (spread := free_form.spread(best.kernel)) < COMPACT:
            return best.gain > (GREAT_GAIN if self.edge_width < CRISP else CLEAR_GAIN)
        if best.agreement > CONFIRMED and not best.text:  # lights may mislead the spectrum
            return best.gain > 0 or -best.verdict.clutter > CLEAR_GAIN
        alone = spread > SPRAWLING and best.agreement < RELATED
        return best.gain > (2 * GREAT_GAIN if alone else CLEAR_GAIN)

    def would_harm_subject(self, kernel: Array) -> bool:
        """As where the background alone is out of focus, or streaked by panning."""
        if not _is_large_enough(self.subject) or focus.edge_width(self.subject) > CRISP:
            return False
        verdict = Judge(self.subject, 0, self.judge.trials)(kernel)
        return verdict.surprise > 0 and verdict.clutter > 0

    def field(self, kernel: Array, shape: psf.Shape | None, tones: Tones) -> Field | None:
        """Where the blur varies across the frame, and may."""
        if self.search.field is False:
            return None
        cells, asked = local.Cells(self.plane, self.assumptions, tones), bool(self.search.field)
        if isinstance(shape, psf.Gaussian | psf.Disk):
            return local.of_a_lens(cells, shape, asked=asked)
        return local.of_a_shake(cells, kernel, asked=asked)


def _is_large_enough(region: Region) -> bool:
    return bool(min(region.image.shape) >= SMALLEST_IMAGE)


def _is_featureless(image: Array) -> bool:
    sigma = noise.measure(image[None], psf.Gaussian(1).render())[0].sigma
    edges = np.hypot(*np.gradient(ndimage.gaussian_filter(image[::2, ::2], 1.5)))
    return bool(edges.max() < 0.5 * max(sigma, 0.5))


def _by_evidence(study: _Study) -> Estimate:
    candidates, evidence = study.candidates()
    best = study.chosen(candidates)
    if not study.shows_blur(best):
        if study.edge_width < SOFT:
            return no_blur("looks sharp", evidence)
        return left_alone("looks soft, but no PSF was found that explains it", evidence)
    if study.would_harm_subject(best.kernel):
        return left_alone("is sharp in one part and blurred in another", evidence)
    kernel, tones = best.kernel, likeliest(study.plane, study.judge, best.kernel)
    if best.kind == "shake":
        kernel = free_form.finished(study.pyramid, kernel, tones.gamma, study.most)
    doubtful = best.gain < (CLEAR_GAIN if best.agreement > CONFIRMED else GREAT_GAIN)
    field = study.field(kernel, best.shape, tones)
    return Estimate(
        (field or Field.uniform(kernel),),
        best.kind,
        None if field else best.text,
        DOUBTFUL * doubtful,
        doubtful,
        evidence,
        tones=tones if is_photograph(study.plane) else None,
    )


def estimate(plane: Plane, search: Auto, assumptions: Assumptions) -> Estimate:
    region = busiest_region(plane, REGION, assumptions)
    if not _is_large_enough(region):
        return no_blur("is too small to tell")
    if _is_featureless(region.image):
        return no_blur("has too little detail")
    return _by_evidence(_Study(plane, region, search, assumptions))
