"""Decide whether an image is a star field, and whether it has been stretched nonlinearly."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.filters import (
    FWHM_PER_SIGMA,
    cut_stamps,
    find_peaks,
    normalised_dog,
    ramp,
    smooth_by_variance,
)
from restore_cli.inspection.stars.survey import (
    Patch,
    Sources,
    find_sources,
    on_locus,
    shape_scatter,
    stellar_fwhm,
)
from restore_cli.inspection.stars.widths import contour_fwhm

SIGNIFICANT = 6.0
"""The height, in σ, above which a peak of the band-passed image counts as structure."""
TRAIL_ALLOWANCE = 0.7
"""The band-pass scale is the major FWHM plus this fraction of its excess over the minor one, so
that trailed stars look round."""
MIN_CURVATURE_RATIO = 0.3
"""A peak is round if its smaller principal curvature exceeds this fraction of its larger one."""
MAX_TROUGH = 0.33
"""After band-passing, the trough around a star is below this fraction of its peak. At an edge they
are equal."""
FITTED_SOURCES = 80
"""The largest number of sources that are fitted."""
CONTOURED_SOURCES = 12
"""The approximate number of sources whose half-maximum contours are measured."""
POINT_SCATTER, MAX_STAR_SCATTER = 0.08, 0.2
"""Limits on `shape_scatter`. The first proves that sources are points, and real stars stay below
the second."""
NARROW_RAMP, WIDE_RAMP = (0.5, 0.65), (1.2, 1.05)
"""The sources' FWHM over the PSF's at which they begin to count as points, and count in full."""
WIDE_ALLOWANCE, HEIGHT_RAMP = 0.13, (5.0, 15.0)
"""Sources may be wider by the first value if their heights span the second, as stars' do."""
SNR_RAMP = (8.0, 20.0)
"""The signal-to-noise ratios at which a star begins to count as evidence, and counts in full."""
COUNT_RAMP = (1.5, 3.0)
"""The same ramp for the number of stars, in a file that is not astronomical."""
FIELD_COUNT_RAMP, FIELD_SCATTER_RAMP = (3.0, 6.0), (0.18, 0.14)
"""So many stars, with so little `shape_scatter`, make an astronomical image a sky whatever else
it shows."""
ROUND_ALLOWANCE, ELONGATION_RAMP = 0.1, (1.45, 1.3)
"""The scatter may be larger by the first value if the stars' median axis ratio is as low as the
second. Dust distorts the stars in a nebula, but leaves them rounder than a landscape's spots."""
STRETCHED_LIFT = 0.25
"""An image is stretched if its `lift` exceeds this. In linear data, stars far outshine diffuse
light."""
STRETCHED_WIDTH_RATIO = 1.15
"""An image is stretched if its brightest stars are this many times as wide as its faint ones."""


class Purity(NamedTuple):
    """The fraction of an image's fine structure that consists of round, bright sources."""

    by_number: float
    by_height: float

    def weight(self, needed: "Purity") -> float:
        """Return 1 from the needed purity on, and fade to 0 at `PURITY_MARGIN` below it."""
        return float(ramp(np.subtract(self, needed).min(), (-PURITY_MARGIN, 0)))

    def reaches(self, other: "Purity") -> bool:
        return self.by_number >= other.by_number and self.by_height >= other.by_height


SKY_PURITY = Purity(0.6, 0.75)
"""The purity that a sky needs. A spiral galaxy's arms and dust lanes can lower it to this."""
ASTRONOMICAL_PURITY = Purity(0.35, 0.7)
"""The purity that suffices if the file is astronomical."""
PURITY_MARGIN = 0.1
"""An image whose purity falls short by less than this counts in part as a sky."""
STRICT_PURITY = Purity(0.97, 0.99)
"""The purity at which many sources are taken for stars even if their shapes scatter."""
REJECTION_PURITY = 0.4
"""A patch with `MANY` other structures is rejected at once if its purity by height
is below this."""
MANY = 20
"""The number of sources or structures that gives reliable statistics."""


def _peak_heights(patch: Patch, widths: tuple[float, float]) -> tuple[Array, Array]:
    """Return the heights in σ of round sources, and those of edges, lines and dark spots."""
    width = widths[1] + TRAIL_ALLOWANCE * (widths[1] - widths[0])
    image, noise, _, known, defective, saturated = patch.exposure
    detail = normalised_dog(image, width)
    radius, reach = max(1, int(width / 2)), 2 * int(1.5 * width + 1) + 1
    clear = ndimage.minimum_filter((known | defective) & ~saturated, reach, mode="constant")
    highest = ndimage.maximum_filter(detail, 2 * reach - 1)
    bright = find_peaks(detail, clear & (detail > SIGNIFICANT * noise), radius)
    dark = find_peaks(
        -detail, clear & (-detail > np.maximum(SIGNIFICANT * noise, MAX_TROUGH * highest)), radius
    )
    around = cut_stamps(smooth_by_variance(detail, (0.3 * width / FWHM_PER_SIGMA) ** 2), bright, 1)
    down, across = (np.diff(line, 2)[:, 0] for line in (around[:, :, 1], around[:, 1]))
    twist = np.diff(np.diff(around[:, ::2, ::2], axis=1), axis=2)[:, 0, 0] / 4
    mean, split = -(down + across) / 2, np.hypot((down - across) / 2, twist)
    is_round, heights = (
        mean - split > MIN_CURVATURE_RATIO * (mean + split),
        detail[bright] / noise[bright],
    )
    return heights[is_round], np.append(heights[~is_round], -detail[dark] / noise[dark])


def _purity(patches: list[Patch], widths: tuple[float, float]) -> Purity:
    """Measure the purity over all patches. It is 1 if there is no structure at all."""
    found = [_peak_heights(patch, widths) for patch in patches]
    sources, others = (np.concatenate(kind) for kind in zip(*found, strict=True))
    if not len(others):
        return Purity(1.0, 1.0)
    return Purity(
        len(sources) / (len(sources) + len(others)),
        float(sources.sum() / (sources.sum() + others.sum())),
    )


def is_clearly_not_sky(patch: Patch, widths: tuple[float, float]) -> bool:
    """Tell whether one patch has so many edges that the image cannot be a sky."""
    sources, others = _peak_heights(patch, widths)
    return len(others) >= MANY and sources.sum() < REJECTION_PURITY * (sources.sum() + others.sum())


def _contour_fwhm(stars: Sources) -> float:
    """Return the stars' median FWHM from their contours, which is how a PSF's is measured.

    A fitted profile would be too narrow if its assumed wings are wrong.
    """
    stars = stars.select(np.arange(0, stars.number, 1 + stars.number // CONTOURED_SOURCES))
    centres, width = stars.profiles.centres + stars.stamps.shape[1] // 2, stellar_fwhm(stars)
    found = [contour_fwhm(*star, width) for star in zip(stars.stamps, centres, strict=True)]
    return float(np.median(np.nan_to_num(found, nan=width)))


@dataclass(frozen=True)
class SkyEvidence:
    """The evidence that an image is a sky. Unless its file is astronomical, it must also show
    stars."""

    purity: Purity
    sources: Sources | None
    astronomical: bool
    lift: float
    """The background's 99th percentile, on a scale from the sky level (0) to the brightest pixel
    (1)."""

    @cached_property
    def structure_weight(self) -> float:
        """How clearly the image's structure is that of a sky, from 0 to 1.

        Fluorescent spots and nuclei have that structure too. A nebula's edges lower the purity, so
        an astronomical image may show a field of like stars instead.
        """
        if not self.astronomical:
            return self.purity.weight(SKY_PURITY)
        weight = self.purity.weight(ASTRONOMICAL_PURITY)
        if weight == 1 or not self.stars:
            return weight
        elongation = float(np.median(np.divide(*self.stars.profiles.axes.T[::-1])))
        scatter = shape_scatter(self.stars) - ROUND_ALLOWANCE * ramp(elongation, ELONGATION_RAMP)
        field = ramp(self.star_count, FIELD_COUNT_RAMP) * ramp(scatter, FIELD_SCATTER_RAMP)
        return max(weight, float(field))

    @property
    def is_sky(self) -> bool:
        """Whether the image's structure is clearly that of a sky."""
        return self.structure_weight == 1

    @property
    def star_count(self) -> float:
        """The number of stars, in which those near the detection limit count in part."""
        return float(ramp(self.stars.snr, SNR_RAMP).sum()) if self.stars else 0.0

    @cached_property
    def stars(self) -> Sources | None:
        """The sources on the stellar locus."""
        return self.sources and self.sources.select(
            on_locus(self.sources, stellar_fwhm(self.sources))
        )

    @cached_property
    def outline(self) -> float:
        """The stars' FWHM from their contours, or 0 if there are no stars."""
        return _contour_fwhm(self.stars) if self.stars else 0.0

    @property
    def signal(self) -> float:
        """The signal-to-noise ratio of the brighter sources."""
        return float(np.median(self.sources.snr[:10])) if self.sources else 0.0

    def stars_matching(self, width: float) -> Sources | None:
        """Return the stars if they are about as wide as a PSF of this FWHM, and otherwise None."""
        stars = self.stars
        return stars if stars and 0.6 < np.median(stars.profiles.widths) / width < 1.3 else None

    def sky_weight(self, width: float) -> float:
        """Return how clearly the image is a sky whose sources are points under a PSF of this FWHM.

        It runs from 0 to 1, and each of its factors is continuous in the data.
        """
        weight = self.structure_weight
        if not self.astronomical:
            if not (weight and self.stars):
                return 0.0
            heights, ratio = self.stars.profiles.heights, self.outline / width
            allowance = WIDE_ALLOWANCE * ramp(heights.max() / heights.min(), HEIGHT_RAMP)
            points = ramp(ratio, NARROW_RAMP) * ramp(ratio - allowance, WIDE_RAMP)
            weight *= float(points * ramp(self.star_count, COUNT_RAMP))
        return round(weight, 2)

    def intrinsic_fwhm(self, width: float) -> float:
        """Return the sources' intrinsic FWHM beyond the PSF's. It is 0 in an astronomical file."""
        return 0.0 if self.astronomical else float(np.sqrt(max(0.0, self.outline**2 - width**2)))

    @property
    def psf_is_measurable(self) -> bool:
        """Whether the sources agree in shape well enough for the PSF to be measured from them."""
        if not (self.is_sky and (stars := self.stars)):
            return False
        if self.astronomical or (self.purity.reaches(STRICT_PURITY) and stars.number >= MANY):
            return shape_scatter(stars) < MAX_STAR_SCATTER
        return stars.number >= 4 and shape_scatter(stars) < POINT_SCATTER

    @property
    def is_stretched(self) -> bool:
        """Whether a nonlinear stretch has raised the faint light or widened the bright stars."""
        if not self.sources or self.sources.number < MANY // 2:
            return False
        elongations = np.divide(*self.sources.profiles.axes.T[::-1])
        stars = self.sources.select(elongations < 1.15 * np.quantile(elongations, 0.25))
        widths = stars.profiles.widths[np.argsort(-stars.profiles.heights * stars.noise)]
        bright, faint = widths[: max(4, len(widths) // 8)], widths[len(widths) // 2 :]
        bloated = len(widths) >= MANY // 2 and np.quantile(
            bright, 0.25
        ) > STRETCHED_WIDTH_RATIO * np.median(faint)
        return bool(bloated or self.lift > STRETCHED_LIFT)


def _lift(patches: list[Patch]) -> float:
    """Compute `SkyEvidence.lift`, with an allowance for noise."""
    light = np.concatenate([patch.exposure.background[::4, ::4].ravel() for patch in patches])
    sky, bright = np.quantile(light, [0.3, 0.99])
    noise, top = np.median(patches[0].exposure.noise), max(p.exposure.image.max() for p in patches)
    return float((bright - sky - 3 * noise) / (top - sky + 30 * noise))


def gather_evidence(
    patches: list[Patch], widths: tuple[float, float], *, astronomical: bool, forced: bool
) -> SkyEvidence:
    """Gather the evidence. Sources are fitted only if the image may be a sky, or is `forced` to be
    one."""
    evidence = SkyEvidence(_purity(patches, widths), None, astronomical, _lift(patches))
    wanted = forced or astronomical or evidence.purity.weight(SKY_PURITY)
    return (
        replace(evidence, sources=find_sources(patches, widths[1], FITTED_SOURCES))
        if wanted
        else evidence
    )
