"""Whether an image is a sky, and whether it has been stretched."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.filters import FWHM, peaks_of, spread, stamps, whitened_crests
from restore_cli.inspection.stars.survey import Patch, Sources, alike, discord, locus, sources_in
from restore_cli.inspection.stars.widths import outline_width

SIGNIFICANT = 6.0
"""In σ."""
TRAILED = 0.7
"""A trail looks round at a scale that passes its length by this part of its elongation."""
ROUND = 0.3
"""The weaker curvature of a round peak, over the stronger."""
TROUGH = 0.33
"""The trough around a source is under this part of its crest. Beside an edge they are equal."""
LOOKED_AT = 80
"""The number of sources that are fitted."""
OUTLINED = 12
"""The number whose outlines are measured."""
AGREEING, ROUGHLY_AGREEING = 0.08, 0.2
"""The `discord` of stars that proves them points, and the most that real ones show."""
AS_WIDE = (0.6, 1.15)
"""The sources' width over the PSF's, for them to be points."""
NEARLY_AS_WIDE, MAGNITUDES = 1.25, 10.0
"""This much wider will do if they differ in height by this factor, as stars do."""
LIFTED = 0.25
"""The `lift` of a stretched image. In a linear one, stars outshine all diffuse light."""
BLOATED = 1.15
"""The brightest stars' width over the fainter ones', in an image that was stretched."""


class Purity(NamedTuple):
    """The part of an image's fine structure that is round, bright sources."""

    by_number: float
    by_height: float

    def reaches(self, other: "Purity") -> bool:
        return self.by_number >= other.by_number and self.by_height >= other.by_height


LIKELY = Purity(0.6, 0.75)
"""A spiral galaxy's arms and lanes bring a sky down to this."""
POSSIBLE = Purity(0.35, 0.7)
"""Enough in an astronomer's file."""
PURE = Purity(0.97, 0.99)
HOPELESS = 0.4
"""By height, among `PLENTY` of other structures."""
PLENTY = 20


def _structures(patch: Patch, widths: tuple[float, float]) -> tuple[Array, Array]:
    """The heights in σ of the sources, and those of edges, lines and dark spots."""
    width = widths[1] + TRAILED * (widths[1] - widths[0])
    image, noise, _, known, blemished, saturated = patch.exposure
    detail = whitened_crests(image, width)
    radius, reach = max(1, int(width / 2)), 2 * int(1.5 * width + 1) + 1
    clear = ndimage.minimum_filter((known | blemished) & ~saturated, reach, mode="constant")
    highest = ndimage.maximum_filter(detail, 2 * reach - 1)
    bright = peaks_of(detail, clear & (detail > SIGNIFICANT * noise), radius)
    dark = peaks_of(
        -detail, clear & (-detail > np.maximum(SIGNIFICANT * noise, TROUGH * highest)), radius
    )
    around = stamps(spread(detail, (0.3 * width / FWHM) ** 2), bright, 1)
    down, across = (np.diff(line, 2)[:, 0] for line in (around[:, :, 1], around[:, 1]))
    twist = np.diff(np.diff(around[:, ::2, ::2], axis=1), axis=2)[:, 0, 0] / 4
    mean, split = -(down + across) / 2, np.hypot((down - across) / 2, twist)
    is_round, heights = mean - split > ROUND * (mean + split), detail[bright] / noise[bright]
    return heights[is_round], np.append(heights[~is_round], -detail[dark] / noise[dark])


def _purity(patches: list[Patch], widths: tuple[float, float]) -> Purity:
    """1 where there is no structure at all."""
    found = [_structures(patch, widths) for patch in patches]
    sources, others = (np.concatenate(kind) for kind in zip(*found, strict=True))
    if not len(others):
        return Purity(1.0, 1.0)
    return Purity(
        len(sources) / (len(sources) + len(others)),
        float(sources.sum() / (sources.sum() + others.sum())),
    )


def is_plainly_no_sky(patch: Patch, widths: tuple[float, float]) -> bool:
    sources, others = _structures(patch, widths)
    return len(others) >= PLENTY and sources.sum() < HOPELESS * (sources.sum() + others.sum())


def _outline_width(stars: Sources) -> float:
    """Measured as a PSF's is. A fitted profile is narrower where the wings are not its own."""
    stars = stars.chosen(np.arange(0, stars.number, 1 + stars.number // OUTLINED))
    centres, width = stars.profiles.centres + stars.stamps.shape[1] // 2, locus(stars)
    found = [outline_width(*star, width) for star in zip(stars.stamps, centres, strict=True)]
    return float(np.median(np.nan_to_num(found, nan=width)))


@dataclass(frozen=True)
class Look:
    """The evidence. Without an astronomer's file to vouch for it, a sky has to show its stars."""

    purity: Purity
    sources: Sources | None
    astronomical: bool
    lift: float
    """How high the brightest hundredth of the floor reaches, from the sky to the highest."""

    @property
    def is_sky(self) -> bool:
        """As far as its structure tells. Fluorescent spots and nuclei look the same."""
        return self.purity.reaches(POSSIBLE if self.astronomical else LIKELY)

    @cached_property
    def stars(self) -> Sources | None:
        return self.sources and self.sources.chosen(alike(self.sources, locus(self.sources)))

    @cached_property
    def outline(self) -> float:
        """The stars' width, or 0 without any."""
        return _outline_width(self.stars) if self.stars else 0.0

    @property
    def signal(self) -> float:
        """The signal-to-noise ratio of the brighter sources."""
        return float(np.median(self.sources.signals[:10])) if self.sources else 0.0

    def stars_under(self, width: float) -> Sources | None:
        """The sources that are about as wide as this PSF."""
        stars = self.stars
        return stars if stars and 0.6 < np.median(stars.profiles.widths) / width < 1.3 else None

    def is_sky_under(self, width: float) -> bool:
        if self.astronomical or not self.is_sky:
            return self.is_sky
        if not (stars := self.stars) or stars.number < 3:
            return False
        heights, ratio = stars.profiles.heights, self.outline / width
        varied = heights.max() > MAGNITUDES * heights.min()
        return AS_WIDE[0] < ratio < (NEARLY_AS_WIDE if varied else AS_WIDE[1])

    def own_width(self, width: float) -> float:
        """What the sources have beyond this PSF's, if they may be spots and not stars."""
        return 0.0 if self.astronomical else float(np.sqrt(max(0.0, self.outline**2 - width**2)))

    @property
    def shows_its_psf(self) -> bool:
        if not (self.is_sky and (stars := self.stars)):
            return False
        if self.astronomical or (self.purity.reaches(PURE) and stars.number >= PLENTY):
            return discord(stars) < ROUGHLY_AGREEING
        return stars.number >= 4 and discord(stars) < AGREEING

    @property
    def is_stretched(self) -> bool:
        """A stretch lifts faint light toward white, and widens bright stars."""
        if not self.sources or self.sources.number < PLENTY // 2:
            return False
        elongations = np.divide(*self.sources.profiles.axes.T[::-1])
        stars = self.sources.chosen(elongations < 1.15 * np.quantile(elongations, 0.25))
        widths = stars.profiles.widths[np.argsort(-stars.profiles.heights * stars.noise)]
        bright, faint = widths[: max(4, len(widths) // 8)], widths[len(widths) // 2 :]
        bloated = len(widths) >= PLENTY // 2 and np.quantile(bright, 0.25) > BLOATED * np.median(
            faint
        )
        return bool(bloated or self.lift > LIFTED)


def _lift(patches: list[Patch]) -> float:
    light = np.concatenate([patch.exposure.floor[::4, ::4].ravel() for patch in patches])
    sky, bright = np.quantile(light, [0.3, 0.99])
    noise, top = np.median(patches[0].exposure.noise), max(p.exposure.image.max() for p in patches)
    return float((bright - sky - 3 * noise) / (top - sky + 30 * noise))


def look_at(
    patches: list[Patch], widths: tuple[float, float], *, astronomical: bool, forced: bool
) -> Look:
    """Sources are fitted only in what may be a sky, or is `forced` to be one."""
    look = Look(_purity(patches, widths), None, astronomical, _lift(patches))
    wanted = forced or look.is_sky
    return replace(look, sources=sources_in(patches, widths[1], LOOKED_AT)) if wanted else look
