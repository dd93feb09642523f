"""Choose among candidate kernels, by their log-odds against leaving the image unchanged.

The log-odds are a weighted sum of features. The weights come from a multinomial logistic
regression, which was fitted to pick the candidate most similar to the true kernel in 77 shots of a
simulated camera and 24 sharp photographs.
"""

import math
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
FULL_SCALE_WEIGHT, FULL_SCALE_WEIGHT_IF_WIDE, HALF_SCALE_WEIGHT, QUARTER_SCALE_WEIGHT = (
    0.88,
    0.11,
    0.41,
    0.83,
)
"""Log-odds per ten nats of evidence: at full scale for a narrow and for a wide kernel, then at half
and at quarter scale, where noise and JPEG blocks have averaged out."""
DISAGREEMENT_PENALTY = 2.4
"""The log-odds lost by a kernel that resembles no other search's. Wrong kernels seldom agree."""
FREE_FORM_PENALTY, COMPONENT_PENALTY, AREA_PENALTY = 0.43, 1.14, 0.013
"""The log-odds that a free-form kernel loses: a constant, a weight on the logarithm of its number
of components, and a weight on the square root of its area. Camera shake draws one thin path,
whereas periodic structure in the scene produces separate blobs."""
INTERCEPT, RADIUS_WEIGHT, EDGE_WIDTH_WEIGHT = -3.1, 3.7, 2.9
"""The regression's intercept, its weight on the kernel's radius (as a fraction of `WIDE_RADIUS`),
and its weight on the logarithm of the image's edge width."""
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
CLEAR_EVIDENCE, STRONG_EVIDENCE = 10.0, 25.0
"""The evidence at full scale, in nats, that suffices to accept a mild blur. The second value
applies when the image has sharp edges."""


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

    @property
    def cost(self) -> float:
        """The total cost over all scales, in nats."""
        return self.score.cost + sum(self.coarse) / len(self.coarse)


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
    def log_odds(self) -> float:
        """The log-odds that this kernel is the image's blur, against there being no blur."""
        features, radius = self.features, free_form.rms_radius(self.kernel)
        wide, (half, quarter) = (
            min(1, radius / COARSE_RADIUS),
            map(_compress_evidence, features.coarse),
        )
        penalty = (
            FULL_SCALE_WEIGHT + wide * (FULL_SCALE_WEIGHT_IF_WIDE - FULL_SCALE_WEIGHT)
        ) * sum(map(_compress_evidence, features.score))
        penalty += wide * (
            HALF_SCALE_WEIGHT * half + QUARTER_SCALE_WEIGHT * quarter
        ) + DISAGREEMENT_PENALTY * (1 - features.agreement)
        if not self.shape:
            penalty += FREE_FORM_PENALTY + COMPONENT_PENALTY * math.log(
                free_form.count_components(self.kernel)
            )
            penalty += AREA_PENALTY * math.sqrt(np.count_nonzero(self.kernel))
        softness = math.log(np.clip(features.edge_width, *EDGE_WIDTH_RANGE))
        return (
            INTERCEPT
            + RADIUS_WEIGHT * min(1, radius / WIDE_RADIUS)
            + EDGE_WIDTH_WEIGHT * softness
            - penalty
        )

    @property
    def is_mild_blur(self) -> bool:
        """Whether this is a small kernel with enough evidence at full scale to be accepted.

        The classifier underrates small kernels, because they resemble the trivial delta solution.
        """
        if (
            not self.shape and self.features.edge_width < SOFT_EDGE_WIDTH
        ):  # It may only fit the lens.
            return False
        least = STRONG_EVIDENCE if self.features.edge_width < SHARP_EDGE_WIDTH else CLEAR_EVIDENCE
        return (
            free_form.rms_radius(self.kernel) < COMPACT_RADIUS and -self.features.score.cost > least
        )

    @property
    def is_slight_softness(self) -> bool:
        """Whether this is a slight isotropic blur, which widens every edge but barely shows in the
        spectrum."""
        round_ = isinstance(self.shape, shapes.Gaussian | shapes.Disk)
        slight = (
            free_form.rms_radius(self.kernel) < COMPACT_RADIUS
            and self.features.agreement > CONFIRMING_SIMILARITY
        )
        return (
            round_
            and slight
            and self.features.edge_width > SOFT_EDGE_WIDTH
            and self.features.score.cost < 0
        )

    @property
    def credible(self) -> bool:
        """Whether to accept the kernel. A free-form one whose restoration rings
        needs higher odds."""
        rings = not self.shape and self.features.score.sparsity_cost > CLEAR_EVIDENCE
        return self.log_odds > STRONG_LOG_ODDS * rings or self.is_mild_blur


def best_candidate(candidates: list[Candidate]) -> Candidate:
    """Return the candidate with the highest log-odds, preferring credible ones.

    Among near-identical free-form kernels the lowest cost decides. The shape penalties mislead
    there, because a faint stretch can split the most accurate path in two.
    """
    best = max(candidates, key=lambda each: (each.credible, each.log_odds))
    if best.shape:
        return best
    paths = (each for each in candidates if not each.shape and each.credible == best.credible)
    same = (
        each
        for each in paths
        if free_form.similarity(each.kernel, best.kernel) > CONFIRMING_SIMILARITY
    )
    return min(same, key=lambda each: each.features.cost)
