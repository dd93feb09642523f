"""A first look at one channel: its brightest compact sources, and which of them are stars."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.filters import FWHM, MAD, peaks_of, spread, stamps
from restore_cli.inspection.noise.sky import Detector
from restore_cli.inspection.stars import moffat
from restore_cli.inspection.stars.exposure import Exposure, inspected
from restore_cli.inspection.stars.moffat import Profiles

PATCH = 400
"""The side of the parts that stand for a large frame."""
FIRST_WIDTH = 5.0
"""Pixels. The stars' width is first sought with this guess."""
NARROWEST, WIDEST = 1.3, 30.0
SHARP = 1.05
"""The width, in pixels, of what lights little more than one."""
WORST_FIT = 0.55
"""A source's misfit, as a part of its profile. A defocused star's comes near this."""
DETECTION = 8.0
"""The least signal-to-noise ratio of a source."""
STAMP_PIXELS = 250_000
"""Of all the stamps that are fitted, which limits their number."""
MOST_SOURCES = 400
COMPARED = 30
"""The number of sources whose shapes are compared."""
USUAL_WINGS = 0.3
LOCUS = 0.07
"""How much stars differ in width, as a part of it, before noise."""
TRUSTED = 150.0
"""The signal-to-noise ratio above which a star tells no more, as the optics' own scatter rules."""


class Patch(NamedTuple):
    corner: tuple[int, int]
    exposure: Exposure


class Sources(NamedTuple):
    places: Array
    """(sources, 2): the middle of each stamp in the frame."""
    stamps: Array
    """Above the floor, in units of `noise`. NaN is no data."""
    noise: Array
    profiles: Profiles
    clutter: Array
    """The scatter of each stamp about its fit, in the same units, and at least 1."""

    def chosen(self, which: Array) -> "Sources":
        places, cut, noise, profiles, clutter = self
        return Sources(
            places[which], cut[which], noise[which], profiles.chosen(which), clutter[which]
        )

    @property
    def number(self) -> int:
        return len(self.places)

    @property
    def signals(self) -> Array:
        """Signal-to-noise ratios."""
        return np.asarray(self.profiles.heights * self.profiles.widths * 0.75 / self.clutter)

    @property
    def errors(self) -> Array:
        """Of each one's width, as a part of it."""
        return np.asarray(np.hypot(2 / self.signals, 2 / TRUSTED))


def parts_of(shape: tuple[int, ...], most: int) -> list[tuple[slice, slice]]:
    """All of a small frame, or up to `most` by `most` patches from corner to corner."""
    if shape[0] * shape[1] <= (most * PATCH) ** 2:
        return [(slice(0, shape[0]), slice(0, shape[1]))]
    starts = (
        np.linspace(0, max(n - PATCH, 0), np.clip(n // PATCH, 1, most), dtype=int) for n in shape
    )
    return [(slice(r, r + PATCH), slice(c, c + PATCH)) for r, c in product(*starts)]


def patch_of(pixels: Array, corner: tuple[int, int], widths: tuple[float, float]) -> Patch:
    """`widths` are about the stars' shorter and longer one."""
    shoulder = 2 ** (-4 / max(widths[0], NARROWEST) ** 2)
    return Patch(corner, inspected(pixels, widths[1], Detector(), shoulder))


def _outline(stamp: Array) -> tuple[Array, Array] | None:
    """The centre and the covariance of the Gaussian that has this half-maximum outline."""
    middle = len(stamp) // 2
    labels = ndimage.label(stamp > stamp[middle, middle] / 2, np.ones((3, 3)))[0]
    places = np.array(np.nonzero(labels == labels[middle, middle])) - middle
    if not labels[middle, middle] or np.abs(places).max() == middle:
        return None
    return places.mean(axis=1), (np.cov(places, bias=True) + np.eye(2) / 12) * 16 / FWHM**2


def _candidates(patch: Patch, width: float, radius: int, most: int) -> list[tuple[Array, ...]]:
    """The brightest unsaturated peaks: place, stamp, noise, height, centre and covariance."""
    image, noise, floor, known, _, saturated = patch.exposure
    light, variance = (image - floor) / noise, (0.7 * width / FWHM) ** 2
    smooth = spread(light, variance)
    clear = ~ndimage.maximum_filter(saturated, 2 * int(width) + 1) if saturated.any() else True
    above = smooth * np.sqrt(4 * np.pi * variance + 1) > DETECTION
    peaks = np.array(peaks_of(smooth, above & clear, max(1, int(width / 2))))
    peaks = peaks[:, np.argsort(-smooth[tuple(peaks)], kind="stable")[: 2 * most]]
    soft = stamps(spread(light, variance / 4), (peaks[0], peaks[1]), radius)
    found: dict[tuple[int, int], tuple[Array, ...]] = {}
    for peak, stamp in zip(peaks.T, soft, strict=True):
        if len(found) < most and (outline := _outline(stamp)):
            centre = peak + outline[0]
            place = np.rint(centre).astype(int)
            if min(*place, *(image.shape - place - 1)) >= width:
                height = stamp[radius, radius]
                found.setdefault(tuple(place), (place, height, centre - place, outline[1]))
    if not found:
        return []
    places, *start = map(np.array, zip(*found.values(), strict=True))
    at = places[:, 0], places[:, 1]
    cut = stamps(np.where(known & ~saturated, image - floor, np.nan), at, radius, np.nan)
    cut = cut / noise[at][:, None, None]
    return list(zip(places + patch.corner, cut, noise[at], *start, strict=True))


def sources_in(patches: list[Patch], width: float, most: int = MOST_SOURCES) -> Sources | None:
    """Those that a profile fits, brightest first. `width` is about the stars' longer one."""
    radius = int(2.5 * width) + 3
    most = int(np.clip(STAMP_PIXELS // (2 * radius + 1) ** 2, min(most, 40), most))
    each = -(-most // len(patches))
    found = [one for patch in patches for one in _candidates(patch, width, radius, each)]
    if not found:
        return None
    places, cut, noise, heights, centres, covariances = map(np.array, zip(*found, strict=True))
    start = Profiles(heights, centres, covariances, np.full(len(found), USUAL_WINGS))
    profiles, misfits = moffat.fitted(cut, start, wings=False)
    clutter = MAD * np.nanmedian(np.abs(misfits).reshape(len(found), -1), axis=1)
    sources, stars = (
        Sources(places, cut, noise, profiles, np.maximum(clutter, 1)),
        moffat.drawn(profiles, radius),
    )
    core = stars > 0.1 * profiles.heights[:, None, None]
    power = (np.nan_to_num(misfits**2 - 1) * core).sum(axis=(1, 2))
    good = power <= WORST_FIT**2 * (stars**2).sum(axis=(1, 2))
    good &= np.hypot(*profiles.centres.T) < 1 + profiles.widths / 2
    good &= sources.signals > DETECTION
    good &= profiles.axes[:, 1] < 1.3 * radius
    # Beside well-sampled stars, what is as sharp as a pixel is a cosmic ray.
    sampled = good & (profiles.axes[:, 0] > SHARP)
    if np.count_nonzero(sampled) > 1 and locus(sources.chosen(sampled)) > 1.5 * SHARP:
        good = sampled
    order = np.argsort(-sources.signals, kind="stable")
    return sources.chosen(order[good[order]]) if good.any() else None


def locus(sources: Sources) -> float:
    """The stars' width: the narrowest that many of the bright sources share.

    Galaxies and blends are wider, each in its own way, and what is left of blemishes is faint.
    """
    logs, spreads = np.log(sources.profiles.widths), np.hypot(LOCUS, sources.errors)
    weights = np.minimum(sources.signals, TRUSTED) / spreads
    near = weights * np.exp(-0.5 * ((logs[:, None] - logs) / spreads) ** 2)
    density = near.sum(axis=1)
    # A few faint stars outweigh a bright galaxy, unless they are narrow enough to be blemishes.
    company = ((np.abs(logs[:, None] - logs) < 2 * LOCUS) & (sources.signals > 15)).sum(axis=1)
    few = (company >= max(2, 0.2 * sources.number)) & (logs > np.log(2.2))
    centre = logs[(density >= 0.5 * density.max()) | few].min()
    for _ in range(10):
        centre = np.average(logs, weights=weights * np.exp(-0.5 * ((centre - logs) / spreads) ** 2))
    return float(np.exp(centre))


def alike(sources: Sources, width: float) -> Array:
    """Which are as wide as that."""
    off = np.abs(np.log(sources.profiles.widths / width))
    return np.asarray(off < 2.5 * np.hypot(LOCUS, sources.errors))


def discord(sources: Sources) -> float:
    """How much bright sources differ in shape from their neighbours: about a part of the width.

    The images of points agree, even where the PSF varies. Nuclei and galaxies do not.
    """
    bright = sources.chosen(np.arange(min(sources.number, COMPARED)))
    if bright.number < 2:
        return np.inf
    apart = np.linalg.norm(bright.places[:, None] - bright.places, axis=2)
    nearest = (apart + np.diag(np.full(bright.number, np.inf))).argmin(axis=1)
    shapes, errors = bright.profiles.covariances, bright.errors
    ratios = np.linalg.eigvals(np.linalg.solve(shapes, shapes[nearest])).real
    squares = np.square(np.log(ratios) / 2).mean(axis=1) - errors**2 - errors[nearest] ** 2
    return float(np.sqrt(max(np.quantile(squares, 0.4), 0)))


def first_widths(pieces: list[Array]) -> tuple[float, float] | None:
    """About the stars' shorter and longer width, with nothing known. None if there is no source."""
    width, found = FIRST_WIDTH, None
    for _ in range(3):
        patches = [patch_of(piece, (0, 0), (NARROWEST, width)) for piece in pieces]
        if sources := sources_in(patches, width, 40):
            stars = sources.chosen(alike(sources, locus(sources)))
            short, long = np.median(stars.profiles.axes[:20], axis=0).clip(NARROWEST, WIDEST)
            found = float(short), max(float(long), 1.5)
        if (found and found[1] < 1.4 * width) or width >= WIDEST / 2:
            break
        width = found[1] if found else 2 * width
    return found
