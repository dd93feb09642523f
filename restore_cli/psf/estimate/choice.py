"""The odds that a kernel is a picture's blur, against leaving the picture as it is.

The signs are weighed by a multinomial logistic regression. It was fitted to the candidates for 77
shots of a simulated camera and 24 sharp photographs, to pick the one most like the true kernel.
"""

import math
from typing import NamedTuple

import numpy as np

from restore_cli.imaging import Array
from restore_cli.psf import shapes
from restore_cli.psf.estimate import free_form
from restore_cli.psf.estimate.binning import Formula
from restore_cli.psf.estimate.judge import Verdict
from restore_cli.specs import format_kind

MODEST = 15.0
"""Nats. Evidence beyond this counts as its logarithm, since its errors grow with it."""
COMPACT = 3.2
"""Pixels of `free_form.spread`. Searches on a sharp picture end within this."""
COARSE_SPREAD, FULL_SPREAD = 4.0, 7.0
"""The spread from which coarse scales alone judge a kernel, and from which it cannot be a search
that collapsed."""
FINE, FINE_IF_WIDE, HALF, QUARTER = 0.88, 0.11, 0.41, 0.83
"""Log-odds for ten nats: of the verdict at full scale, and of the spectrum at reduced ones, where
noise and JPEG's blocks have averaged out."""
LONELINESS = 2.4
"""Log-odds against being wholly unlike the searches' other kernels. Errors seldom agree."""
FREEDOM, PIECES, AREA = 0.43, 1.14, 0.013
"""Against a free-form kernel: as such, by the logarithm of its pieces, and by the root of its
area. A camera draws one thin line, whereas rows of print or of windows leave islands."""
PRIOR, WIDTH, SOFTNESS = -3.1, 3.7, 2.9
"""For any kernel; for one of `FULL_SPREAD`; and by the logarithm of the picture's edge width."""
LONG_ODDS = 3.0
"""Log-odds of 20 to 1."""
EDGE_WIDTHS = 0.5, 3.0
"""Pixels. Beyond these, a measured edge width says no more."""
CONFIRMED = 0.9
"""The likeness at which a second search has found the same kernel."""
CRISP, SOFT = 1.0, 1.35
"""σ in pixels of the edges of a subject that is in focus, and of one that cannot be."""
CLEAR_GAIN, GREAT_GAIN = 10.0, 25.0
"""Nats at full scale that are enough for a mild blur; and enough even where edges are crisp."""


def _tempered(nats: float) -> float:
    """In tens."""
    return MODEST * math.asinh(nats / MODEST) / 10


class Signs(NamedTuple):
    verdict: Verdict
    """At full scale."""
    coarse: tuple[float, ...]
    """The spectrum's surprise at half and at a quarter of the scale."""
    agreement: float
    """The greatest likeness of another search's kernel; 1 where there is none to ask."""
    edge_width: float
    """Of the picture."""

    @property
    def cost(self) -> float:
        """In nats, at all scales."""
        return self.verdict.cost + sum(self.coarse) / len(self.coarse)


class Candidate(NamedTuple):
    kernel: Array
    signs: Signs
    shape: Formula | None = None

    @property
    def kind(self) -> str:
        return self.text.partition(":")[0] if self.text else "shake"

    @property
    def text(self) -> str | None:
        return format_kind(self.shape, shapes.KINDS) if self.shape else None

    @property
    def odds(self) -> float:
        """Their logarithm."""
        signs, spread = self.signs, free_form.spread(self.kernel)
        wide, (half, quarter) = min(1, spread / COARSE_SPREAD), map(_tempered, signs.coarse)
        against = (FINE + wide * (FINE_IF_WIDE - FINE)) * sum(map(_tempered, signs.verdict))
        against += wide * (HALF * half + QUARTER * quarter) + LONELINESS * (1 - signs.agreement)
        if not self.shape:
            against += FREEDOM + PIECES * math.log(free_form.pieces(self.kernel))
            against += AREA * math.sqrt(np.count_nonzero(self.kernel))
        softness = math.log(np.clip(signs.edge_width, *EDGE_WIDTHS))
        return PRIOR + WIDTH * min(1, spread / FULL_SPREAD) + SOFTNESS * softness - against

    @property
    def is_mild_blur(self) -> bool:
        """The odds are shy of these, which a search that collapsed resembles."""
        if not self.shape and self.signs.edge_width < SOFT:  # it can fit any lens's own softness
            return False
        least = GREAT_GAIN if self.signs.edge_width < CRISP else CLEAR_GAIN
        return free_form.spread(self.kernel) < COMPACT and -self.signs.verdict.cost > least

    @property
    def is_softness(self) -> bool:
        """A slight round blur hardly shows in the spectrum, but does in the width of every edge."""
        round_ = isinstance(self.shape, shapes.Gaussian | shapes.Disk)
        slight = free_form.spread(self.kernel) < COMPACT and self.signs.agreement > CONFIRMED
        return round_ and slight and self.signs.edge_width > SOFT and self.signs.verdict.cost < 0

    @property
    def credible(self) -> bool:
        """A path whose restoration is cluttered with ghosts needs long odds."""
        cluttered = not self.shape and self.signs.verdict.clutter > CLEAR_GAIN
        return self.odds > LONG_ODDS * cluttered or self.is_mild_blur


def best_of(candidates: list[Candidate]) -> Candidate:
    """Among versions of one path, shape says little: a faint stretch breaks the truest in two."""
    best = max(candidates, key=lambda each: (each.credible, each.odds))
    if best.shape:
        return best
    paths = (each for each in candidates if not each.shape and each.credible == best.credible)
    same = (each for each in paths if free_form.likeness(each.kernel, best.kernel) > CONFIRMED)
    return min(same, key=lambda each: each.signs.cost)
