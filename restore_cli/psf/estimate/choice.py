"""Choose among candidate kernels, by their log-odds against leaving the image unchanged.

The log-odds are a weighted sum of `Terms`. `training/choice.py` fits the weights on simulated
shots, and writes them to `choice.json`.
"""

import json
import math
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from restore_cli.imaging import Array
from restore_cli.psf import shapes
from restore_cli.psf.estimate import free_form
from restore_cli.psf.estimate.binning import ParametricShape
from restore_cli.psf.estimate.scoring import Score
from restore_cli.specs import format_kind

LINEAR_EVIDENCE = 15.0
"""Evidence above this many nats is compressed logarithmically, because its error grows with it."""
COMPACT_RADIUS = 3.2
"""Searches on a sharp image end with kernels whose RMS radius is below this many pixels."""
COARSE_RADIUS, WIDE_RADIUS = 4.0, 7.0
"""Two RMS radii, in pixels. Above the first, a kernel is scored mainly at the coarse scales. Above
the second, it cannot be a search that collapsed to the delta solution."""
STRONG_LOG_ODDS = 3.0
"""The log-odds that correspond to 20 to 1."""
EDGE_WIDTH_RANGE = 0.5, 3.0
"""The measured edge width is clipped to this range, in pixels, outside which
it is uninformative."""
CONFIRMING_SIMILARITY = 0.9
"""Two searches have found the same kernel if their `free_form.similarity` exceeds this."""
SHARP_EDGE_WIDTH, SOFT_EDGE_WIDTH = 1.0, 1.35
"""Gaussian σ of edges, in pixels. Below the first a subject is in focus, and above the second it
cannot be."""
CLEAR_EVIDENCE = 10.0
"""The difference in cost, in nats, from which one kernel fits better than another."""


def _compress_evidence(nats: float) -> float:
    """Return the evidence in tens of nats, compressed above `LINEAR_EVIDENCE`."""
    return LINEAR_EVIDENCE * math.asinh(nats / LINEAR_EVIDENCE) / 10


class Features(NamedTuple):
    """The measurements from which a candidate's log-odds are computed."""

    score: Score
    """The kernel's score at full scale."""
    coarse: tuple[float, ...]
    """The spectrum's negative log-likelihood at half scale and at quarter scale."""
    agreement: float
    """The greatest similarity to another search's kernel, or 1 if there is no other."""
    edge_width: float
    """The Gaussian σ of the image's sharpest edges, in pixels."""
    excess: float = 0.0
    """The nats by which `cost` exceeds the lowest among the candidates."""
    consensus: float = 0.0
    """The highest `agreement` among the free-form candidates."""

    @property
    def cost(self) -> float:
        """The total cost over all scales, in nats."""
        return self.score.cost + sum(self.coarse) / len(self.coarse)


class Terms(NamedTuple):
    """The regressors of a candidate's log-odds, or their weights.

    Costs are compressed, and relative to no blur. A kernel is narrow or wide by degrees, as its
    radius goes from 0 to `COARSE_RADIUS`.
    """

    intercept: float
    radius: float
    """The kernel's RMS radius, as a fraction of `WIDE_RADIUS`, up to 1."""
    extent: float
    """The logarithm of that fraction, where it is above 1."""
    softness: float
    """The logarithm of the image's edge width."""
    disagreement: float
    log_disagreement: float
    """Wrong kernels seldom resemble another search's. The logarithm rewards a very close match."""
    parametric_disagreement: float
    contradiction: float
    """The disagreement of a parametric kernel with the free-form ones; and five times that, as far
    as those confirm each other."""
    excess: float
    """The cost above the best candidate's. Compression hides it where both costs are large."""
    narrow_spectrum: float
    narrow_sparsity: float
    wide_spectrum: float
    wide_sparsity: float
    """These four are the costs at full scale."""
    half_scale: float
    quarter_scale: float
    """The spectrum's costs for a wide kernel, where noise and JPEG blocks have averaged out."""
    motion: float
    """1 for linear motion, which a scene's own lines can mimic."""
    free_form: float
    components: float
    area: float
    """For a free-form kernel: 1, the logarithm of its number of parts, and a tenth of the square
    root of its area. Shake draws one thin path, whereas a periodic scene gives separate blobs."""
    ringing: float
    """The sparsity cost of a free-form kernel, if it is positive."""
    compact_path: float
    """1 for a compact free-form kernel under narrow edges, which may only fit the lens."""
    compact_softness: float
    compact_gain: float
    """For a compact kernel: the softness, and the cost at full scale if it is negative. Small
    kernels resemble the trivial delta solution, so the other terms underrate them."""
    round_softness: float
    """The softness for a compact disk or Gaussian, which barely shows in the spectrum."""


@cache
def _weights() -> Terms:
    return Terms(**json.loads(files(__package__).joinpath("choice.json").read_text("utf-8")))


class Candidate(NamedTuple):
    """A kernel with its features. `shape` is None for a free-form kernel."""

    kernel: Array
    features: Features
    shape: ParametricShape | None = None

    @property
    def kind(self) -> str:
        return self.text.partition(":")[0] if self.text else "shake"

    @property
    def text(self) -> str | None:
        """The string that `--psf` would take, for a parametric kernel."""
        return format_kind(self.shape, shapes.KINDS) if self.shape else None

    @property
    def terms(self) -> Terms:
        features, radius = self.features, free_form.rms_radius(self.kernel)
        spectrum, sparsity, half, quarter = map(
            _compress_evidence, (*features.score, *features.coarse)
        )
        wide, path = min(1, radius / COARSE_RADIUS), float(self.shape is None)
        compact = float(np.interp(radius, (COMPACT_RADIUS, COARSE_RADIUS), (1, 0)))
        softness = math.log(np.clip(features.edge_width, *EDGE_WIDTH_RANGE))
        narrow_edges = np.interp(features.edge_width, (SHARP_EDGE_WIDTH, SOFT_EDGE_WIDTH), (1, 0))
        confirmed = float(np.interp(features.consensus, (CONFIRMING_SIMILARITY, 1), (0, 1)))
        is_round = isinstance(self.shape, shapes.Gaussian | shapes.Disk)
        return Terms(
            intercept=1.0,
            radius=min(1, radius / WIDE_RADIUS),
            extent=math.log(max(1, radius / WIDE_RADIUS)),
            softness=softness,
            disagreement=1 - features.agreement,
            log_disagreement=math.log(1.01 - features.agreement) / 2,
            parametric_disagreement=(1 - path) * (1 - features.agreement),
            contradiction=(1 - path) * (1 - features.agreement) * 5 * confirmed,
            excess=_compress_evidence(features.excess),
            narrow_spectrum=(1 - wide) * spectrum,
            narrow_sparsity=(1 - wide) * sparsity,
            wide_spectrum=wide * spectrum,
            wide_sparsity=wide * sparsity,
            half_scale=wide * half,
            quarter_scale=wide * quarter,
            motion=float(isinstance(self.shape, shapes.Motion)),
            free_form=path,
            components=path and math.log(free_form.count_components(self.kernel)),
            area=path * math.sqrt(free_form.area(self.kernel)) / 10,
            ringing=path * max(sparsity, 0),
            compact_path=compact * path * float(narrow_edges),
            compact_softness=compact * softness,
            compact_gain=compact * min(_compress_evidence(features.score.cost), 0),
            round_softness=compact * softness * is_round,
        )

    @property
    def log_odds(self) -> float:
        """The log-odds that this kernel restores the image better than no PSF does."""
        return float(np.dot(self.terms, _weights()))

    @property
    def credible(self) -> bool:
        return self.log_odds > 0


def compared(candidates: list[Candidate]) -> list[Candidate]:
    """Fill in the features that depend on the other candidates."""
    lowest = min(each.features.cost for each in candidates)
    consensus = max((each.features.agreement for each in candidates if not each.shape), default=0)

    def completed(features: Features) -> Features:
        return features._replace(excess=features.cost - lowest, consensus=consensus)

    return [each._replace(features=completed(each.features)) for each in candidates]


def best_candidate(candidates: list[Candidate]) -> Candidate:
    """Return the candidate with the highest log-odds.

    Among near-identical free-form kernels the lowest cost decides. The shape penalties mislead
    there, because a faint stretch can split the most accurate path in two.
    """
    best = max(candidates, key=lambda each: each.log_odds)
    if best.shape:
        return best
    paths = (each for each in candidates if not each.shape and each.credible == best.credible)
    same = (
        each
        for each in paths
        if free_form.similarity(each.kernel, best.kernel) > CONFIRMING_SIMILARITY
    )
    return min(same, key=lambda each: each.features.cost)
