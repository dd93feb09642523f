"""Detect and fit the brightest compact sources in one channel, and decide which are stars."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.filters import (
    FWHM_PER_SIGMA,
    SIGMA_PER_MAD,
    cut_stamps,
    find_peaks,
    smooth_by_variance,
)
from restore_cli.inspection.noise.sky import sky_noise
from restore_cli.inspection.stars import moffat
from restore_cli.inspection.stars.exposure import SkyChannel, StarShape, inspect_channel
from restore_cli.inspection.stars.moffat import Profiles

PATCH = 400
"""The side, in pixels, of the patches that are sampled from a large frame."""
INITIAL_FWHM = 5.0
"""The initial guess at the stars' FWHM, in pixels."""
MIN_FWHM, MAX_FWHM = 1.3, 30.0
"""The range to which the estimated FWHM is clipped, in pixels."""
SINGLE_PIXEL_FWHM = 1.05
"""The fitted FWHM, in pixels, of a source that covers little more than one pixel."""
MAX_RESIDUAL = 0.55
"""The largest RMS residual of a source relative to its profile. A defocused star comes
close to it."""
MIN_SNR = 8.0
"""The signal-to-noise ratio that a source needs."""
STAMP_PIXELS = 250_000
"""The budget of pixels over all fitted stamps, which limits their number."""
MAX_SOURCES = 400
"""The largest number of sources that are fitted."""
COMPARED_SOURCES = 30
"""The number of bright sources whose shapes `shape_scatter` compares."""
DEFAULT_Q = 0.3
"""The Moffat q = 1/β that is assumed for the first fit."""
LOCUS_WIDTH = 0.07
"""The intrinsic relative scatter of the stars' FWHM."""
SNR_CEILING = 150.0
"""Above this signal-to-noise ratio, the optics' own scatter dominates the error of
a star's width."""


class Patch(NamedTuple):
    """An inspected part of a frame, and the row and column of its top-left corner."""

    corner: tuple[int, int]
    exposure: SkyChannel


class Sources(NamedTuple):
    """Fitted sources, with one row for each."""

    places: Array
    """The centre of each stamp in the frame, as (sources, 2)."""
    stamps: Array
    """The pixels above the background, in units of `noise`. NaN is missing data."""
    noise: Array
    profiles: Profiles
    scatter: Array
    """The robust scatter of each stamp about its fit, in units of `noise`, and at least 1."""

    def select(self, which: Array) -> "Sources":
        places, cut, noise, profiles, scatter = self
        return Sources(
            places[which], cut[which], noise[which], profiles.select(which), scatter[which]
        )

    @property
    def number(self) -> int:
        return len(self.places)

    @property
    def snr(self) -> Array:
        """The sources' signal-to-noise ratios."""
        return np.asarray(self.profiles.heights * self.profiles.widths * 0.75 / self.scatter)

    @property
    def errors(self) -> Array:
        """The relative standard error of each source's FWHM."""
        return np.asarray(np.hypot(2 / self.snr, 2 / SNR_CEILING))


def patch_boxes(shape: tuple[int, ...], most: int) -> list[tuple[slice, slice]]:
    """Return all of a small frame, or up to `most` by `most` patches that span a large one."""
    if shape[0] * shape[1] <= (most * PATCH) ** 2:
        return [(slice(0, shape[0]), slice(0, shape[1]))]
    starts = (
        np.linspace(0, max(n - PATCH, 0), np.clip(n // PATCH, 1, most), dtype=int) for n in shape
    )
    return [(slice(r, r + PATCH), slice(c, c + PATCH)) for r, c in product(*starts)]


def inspect_patch(pixels: Array, corner: tuple[int, int], widths: tuple[float, float]) -> Patch:
    """Inspect one patch. `widths` are the stars' approximate minor and major FWHM."""
    star = StarShape(widths[1], psf_ratio=2 ** (-4 / max(widths[0], MIN_FWHM) ** 2))
    return Patch(corner, inspect_channel(pixels, sky_noise(pixels, star.width), star))


def _contour_moments(stamp: Array) -> tuple[Array, Array] | None:
    """Return the centre and covariance of the Gaussian with the stamp's half-maximum contour."""
    middle = len(stamp) // 2
    labels = ndimage.label(stamp > stamp[middle, middle] / 2, np.ones((3, 3)))[0]
    places = np.array(np.nonzero(labels == labels[middle, middle])) - middle
    if not labels[middle, middle] or np.abs(places).max() == middle:
        return None
    return places.mean(axis=1), (
        np.cov(places, bias=True) + np.eye(2) / 12
    ) * 16 / FWHM_PER_SIGMA**2


def _candidates(patch: Patch, width: float, radius: int, most: int) -> list[tuple[Array, ...]]:
    """Return the position, stamp, noise, height, centre and covariance of the brightest unsaturated
    peaks."""
    image, noise, background, known, _, saturated = patch.exposure
    light, variance = (image - background) / noise, (0.7 * width / FWHM_PER_SIGMA) ** 2
    smooth = smooth_by_variance(light, variance)
    clear = ~ndimage.maximum_filter(saturated, 2 * int(width) + 1) if saturated.any() else True
    above = smooth * np.sqrt(4 * np.pi * variance + 1) > MIN_SNR
    peaks = np.array(find_peaks(smooth, above & clear, max(1, int(width / 2))))
    peaks = peaks[:, np.argsort(-smooth[tuple(peaks)], kind="stable")[: 2 * most]]
    soft = cut_stamps(smooth_by_variance(light, variance / 4), (peaks[0], peaks[1]), radius)
    found: dict[tuple[int, int], tuple[Array, ...]] = {}
    for peak, stamp in zip(peaks.T, soft, strict=True):
        if len(found) < most and (outline := _contour_moments(stamp)):
            centre = peak + outline[0]
            place = np.rint(centre).astype(int)
            if min(*place, *(image.shape - place - 1)) >= width:
                height = stamp[radius, radius]
                found.setdefault(tuple(place), (place, height, centre - place, outline[1]))
    if not found:
        return []
    places, *start = map(np.array, zip(*found.values(), strict=True))
    at = places[:, 0], places[:, 1]
    cut = cut_stamps(np.where(known & ~saturated, image - background, np.nan), at, radius, np.nan)
    cut = cut / noise[at][:, None, None]
    return list(zip(places + patch.corner, cut, noise[at], *start, strict=True))


def find_sources(patches: list[Patch], width: float, most: int = MAX_SOURCES) -> Sources | None:
    """Return the sources that a Moffat profile fits, brightest first. `width` is the approximate
    major FWHM."""
    radius = int(2.5 * width) + 3
    most = int(np.clip(STAMP_PIXELS // (2 * radius + 1) ** 2, min(most, 40), most))
    each = -(-most // len(patches))
    found = [one for patch in patches for one in _candidates(patch, width, radius, each)]
    if not found:
        return None
    places, cut, noise, heights, centres, covariances = map(np.array, zip(*found, strict=True))
    start = Profiles(heights, centres, covariances, np.full(len(found), DEFAULT_Q))
    profiles, residuals = moffat.fit_profiles(cut, start, wings=False)
    scatter = SIGMA_PER_MAD * np.nanmedian(np.abs(residuals).reshape(len(found), -1), axis=1)
    sources, stars = (
        Sources(places, cut, noise, profiles, np.maximum(scatter, 1)),
        moffat.render_profiles(profiles, radius),
    )
    core = stars > 0.1 * profiles.heights[:, None, None]
    power = (np.nan_to_num(residuals**2 - 1) * core).sum(axis=(1, 2))
    good = power <= MAX_RESIDUAL**2 * (stars**2).sum(axis=(1, 2))
    good &= np.hypot(*profiles.centres.T) < 1 + profiles.widths / 2
    good &= sources.snr > MIN_SNR
    good &= profiles.axes[:, 1] < 1.3 * radius
    # If the stars are well sampled, a source as narrow as one pixel is a cosmic ray.
    sampled = good & (profiles.axes[:, 0] > SINGLE_PIXEL_FWHM)
    if (
        np.count_nonzero(sampled) > 1
        and stellar_fwhm(sources.select(sampled)) > 1.5 * SINGLE_PIXEL_FWHM
    ):
        good = sampled
    order = np.argsort(-sources.snr, kind="stable")
    return sources.select(order[good[order]]) if good.any() else None


def stellar_fwhm(sources: Sources) -> float:
    """Return the FWHM of the stellar locus: the narrowest one that many bright sources share.

    Galaxies and blends are wider by varying amounts, and any remaining defects are faint.
    """
    logs, spreads = np.log(sources.profiles.widths), np.hypot(LOCUS_WIDTH, sources.errors)
    weights = np.minimum(sources.snr, SNR_CEILING) / spreads
    near = weights * np.exp(-0.5 * ((logs[:, None] - logs) / spreads) ** 2)
    density = near.sum(axis=1)
    # A few faint stars outweigh a bright galaxy, unless they are narrow enough to be defects.
    similar = ((np.abs(logs[:, None] - logs) < 2 * LOCUS_WIDTH) & (sources.snr > 15)).sum(axis=1)
    few = (similar >= max(2, 0.2 * sources.number)) & (logs > np.log(2.2))
    centre = logs[(density >= 0.5 * density.max()) | few].min()
    for _ in range(10):
        centre = np.average(logs, weights=weights * np.exp(-0.5 * ((centre - logs) / spreads) ** 2))
    return float(np.exp(centre))


def on_locus(sources: Sources, width: float) -> Array:
    """Return the mask of the sources whose FWHM is consistent with `width`."""
    off = np.abs(np.log(sources.profiles.widths / width))
    return np.asarray(off < 2.5 * np.hypot(LOCUS_WIDTH, sources.errors))


def shape_scatter(sources: Sources) -> float:
    """Return the relative difference in shape between bright sources and their nearest neighbours.

    Neighbouring point sources agree even if the PSF varies across the frame. Nuclei and galaxies do
    not.
    """
    bright = sources.select(np.arange(min(sources.number, COMPARED_SOURCES)))
    if bright.number < 2:
        return np.inf
    apart = np.linalg.norm(bright.places[:, None] - bright.places, axis=2)
    nearest = (apart + np.diag(np.full(bright.number, np.inf))).argmin(axis=1)
    shapes, errors = bright.profiles.covariances, bright.errors
    ratios = np.linalg.eigvals(np.linalg.solve(shapes, shapes[nearest])).real
    squares = np.square(np.log(ratios) / 2).mean(axis=1) - errors**2 - errors[nearest] ** 2
    return float(np.sqrt(max(np.quantile(squares, 0.4), 0)))


def initial_fwhm(pieces: list[Array]) -> tuple[float, float] | None:
    """Estimate the stars' minor and major FWHM with no prior knowledge, or return None without
    sources."""
    width, found = INITIAL_FWHM, None
    for _ in range(3):
        patches = [inspect_patch(piece, (0, 0), (MIN_FWHM, width)) for piece in pieces]
        if sources := find_sources(patches, width, 40):
            stars = sources.select(on_locus(sources, stellar_fwhm(sources)))
            short, long = np.median(stars.profiles.axes[:20], axis=0).clip(MIN_FWHM, MAX_FWHM)
            found = float(short), max(float(long), 1.5)
        if (found and found[1] < 1.4 * width) or width >= MAX_FWHM / 2:
            break
        width = found[1] if found else 2 * width
    return found
