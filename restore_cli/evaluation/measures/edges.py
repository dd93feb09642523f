"""The width of an image's sharpest edges and spots, as the σ of a Gaussian blur.

A profile is taken across each of the steepest slopes, and matched against blurred steps and
blurred lines. A spot has the profile of a line. Noise scatters the fitted widths, but unlike a
measure of slope or of fine detail it does not make them narrower.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from restore_cli.evaluation.catalogue import UnmeasurableError
from restore_cli.imaging import Array
from restore_cli.imaging.filters import split_into_cells
from restore_cli.imaging.resampling import bin_image
from restore_cli.inspection.noise.cells import CELL as NOISE_CELL
from restore_cli.inspection.noise.cells import cell_sigmas

CELL = 8
"""The side, in pixels, of the squares that each offer their steepest point."""
ORIENTATIONS = 4
"""The number of edge orientations that are measured separately, so that motion blur shows."""
MOST_POINTS = 60
"""The number of steepest points whose profiles are fitted, in each orientation."""
SHARPEST = np.linspace(0.1, 0.5, 17)
"""The quantiles of the fitted widths that are averaged. Above them are the edges that are soft in
the scene itself, and lower ones follow the noise. They were chosen on the Kodak photographs."""
STRIP_ROWS = 960
"""The rows that are searched at once, which bounds the memory. It is a multiple of every cell."""
ENOUGH_POINTS = 6
"""An orientation with fewer fitted profiles is also tried in an image of half the size."""
MIN_SLOPE = 1.1
"""The least slope per pixel, in standard deviations of the noise. The gradient filter passes 0.17
of white noise, so that noise alone reaches this slope at one pixel in 10⁹."""
POSITIONS = np.linspace(-3, 3, 13)
"""Where a profile is sampled, in units of the expected width."""
WIDTHS = np.geomspace(0.35, 2.5, 32)
"""The templates' σ, in the same units."""
SPLINE_VARIANCE = 1 / 3
"""The blur that sampling with a cubic B-spline adds at any subpixel position, in px²."""
MIN_CORRELATION = 0.99
"""A profile that correlates less with its best template is texture, or several edges."""
MIN_SPOT_WIDTH = 0.45
"""In pixels. A narrower spot is a hot pixel or a cosmic ray, which the optics did not blur."""
MIN_WIDTH = 12**-0.5
"""The σ of a pixel's own aperture. Narrower widths cannot be told apart, and would only scatter."""
MAX_WIDTH = 2.5
"""In pixels. Wider edges are measured again in an image of half the size."""
MAX_CLIPPED = 0.75
"""If more of the edges than this reach black or white, the image is a drawing or a document."""


class Points(NamedTuple):
    """Points on the edges of an image, with the steepest first."""

    places: Array
    """(2, points): the rows and columns."""
    normals: Array
    """(2, points): the unit vectors along the gradient."""
    slopes: Array

    def select(self, which: Array) -> "Points":
        return Points(*(each[..., which] for each in self))


class Width(NamedTuple):
    """The width of the edges of one orientation, measured at one scale."""

    sigma: float
    profiles: int
    """The number of profiles that a template fitted."""


def _steepest_in_strip(image: Array, top: int) -> Points:
    rows = slice(top, top + STRIP_ROWS)
    start = max(0, top - CELL)
    smooth = ndimage.gaussian_filter(image[start : rows.stop + CELL], 1, radius=3)
    down, across = (each[top - start :][:STRIP_ROWS] for each in np.gradient(smooth))
    squares = split_into_cells(np.fmax(down * down + across * across, 0), CELL)
    corners = np.divmod(np.arange(len(squares)), image.shape[1] // CELL)
    places = CELL * np.array(corners) + np.divmod(squares.argmax(axis=1), CELL)
    slopes = np.sqrt(squares.max(axis=1))
    # Demosaicing and compression empty the finest scale, so the noise is measured at the next.
    noise = 2 * np.nan_to_num(cell_sigmas(bin_image(image[rows], 2)))
    cells = np.minimum(places.T // (2 * NOISE_CELL), np.array(noise.shape) - 1).T
    real = slopes > MIN_SLOPE * noise[*cells]
    places, slopes = places[:, real], slopes[real]
    normals = np.array([down[*places], across[*places]]) / slopes
    return Points(places + np.array([[top], [0]]), normals, slopes)


def steepest_points(image: Array) -> Points:
    """Find the points of a (height, width) image with the steepest slopes that are not noise."""
    strips = (_steepest_in_strip(image, top) for top in range(0, len(image) - CELL, STRIP_ROWS))
    points = Points(*(np.concatenate(each, axis=-1) for each in zip(*strips, strict=True)))
    return points.select(np.argsort(-points.slopes, kind="stable"))


def _standardise(profiles: Array) -> Array:
    """Give each row a mean of 0 and a norm of 1, so that dot products are correlations."""
    profiles = profiles - profiles.mean(axis=-1, keepdims=True)
    return np.asarray(profiles / (np.linalg.norm(profiles, axis=-1, keepdims=True) + 1e-30))


@cache
def _templates() -> Array:
    """Return steps, bright lines and dark lines, as (kinds, widths, offsets, positions).

    Each rises most steeply near the position 0.
    """
    distances = (POSITIONS - np.linspace(-0.6, 0.6, 25)[:, None]) / WIDTHS[:, None, None]
    bright, dark = (np.exp(-((distances - side) ** 2) / 2) for side in (1, -1))
    return _standardise(np.array([special.ndtr(distances), bright, -dark])).astype(np.float32)


def _peak_positions(curves: Array) -> Array:
    """Return the position of each row's maximum, refined by a parabola through three samples."""
    peaks = curves.argmax(axis=1).clip(1, curves.shape[1] - 2)
    before, at, after = (curves[np.arange(len(curves)), peaks + step] for step in (-1, 0, 1))
    return np.asarray(peaks + (after - before) / np.maximum(2 * (2 * at - before - after), 1e-9))


def _fit_widths(image: Array, points: Points, expected: float) -> Array:
    """Return the σ at each point in pixels, or NaN where no template fits."""
    unit = np.sqrt(expected**2 + SPLINE_VARIANCE)
    normals = points.normals[..., None, None]
    tangents = np.array([-normals[1], normals[0]])
    steps = normals * POSITIONS[:, None] + tangents * np.array([-0.7, 0, 0.7])
    coordinates = points.places[..., None, None] + unit * steps
    samples = ndimage.map_coordinates(image, coordinates, prefilter=False, cval=np.nan)
    profiles, templates = np.nan_to_num(_standardise(samples.mean(axis=-1))), _templates()
    correlations = profiles @ templates.reshape(-1, len(POSITIONS)).T
    best = correlations.reshape(-1, *templates.shape[:-1]).max(axis=-1)
    kinds = best.max(axis=-1).argmax(axis=-1)
    curves = best[np.arange(len(best)), kinds]
    relative = np.interp(_peak_positions(curves), np.arange(len(WIDTHS)), WIDTHS)
    widths = np.sqrt(np.maximum((unit * relative) ** 2 - SPLINE_VARIANCE, 0))
    fits = curves.max(axis=1) > MIN_CORRELATION
    return np.where(fits & ((kinds == 0) | (widths > MIN_SPOT_WIDTH)), widths, np.nan)


def _without_clipped(image: Array, points: Points) -> Points:
    """Leave out edges against the darkest or the brightest value, which clipping has sharpened.

    They include those of saturated highlights, padding, and white scale bars.
    """
    sides = points.places[..., None] + points.normals[..., None] * np.arange(-3, 4)
    values = ndimage.map_coordinates(image, sides, order=0, mode="nearest")
    ends = np.fmin.reduce(image, axis=None), np.fmax.reduce(image, axis=None)
    clipped = np.asarray(np.isin(values, ends).any(axis=1))
    return points if clipped.mean() > MAX_CLIPPED else points.select(~clipped)


def _sharpest_width(image: Array, points: Points) -> Width | None:
    """Return the mean of the narrower widths, in which each point counts by its slope.

    The profiles are fitted twice, because their length must suit the width that they measure.
    """
    expected, width = MAX_WIDTH / 2, None
    for _ in range(2):
        widths = _fit_widths(image, points, expected)
        if not (known := np.isfinite(widths)).any():
            break
        weights = points.slopes[known].astype(float)
        narrower = np.quantile(widths[known], SHARPEST, weights=weights, method="inverted_cdf")
        width = Width(float(narrower.mean()), int(known.sum()))
        expected = max(width.sigma, MIN_SPOT_WIDTH)
    return width


def _widths_at_one_scale(image: Array, orientations: set[int]) -> dict[int, Width]:
    if not len((points := steepest_points(image)).slopes):
        return {}
    points, found = _without_clipped(image, points), {}
    angles = np.rint(np.arctan2(*points.normals) / np.pi * ORIENTATIONS) % ORIENTATIONS
    for orientation in orientations:
        members = np.flatnonzero(angles == orientation)[:MOST_POINTS]
        if len(members) and (width := _sharpest_width(image, points.select(members))):
            found[orientation] = width
    return found


def edge_width(image: Array) -> float:
    """Return σ in pixels for a (height, width) image. NaN is left out.

    It is the median over the orientations that have edges.
    """
    pending, best, factor = set(range(ORIENTATIONS)), dict[int, Width](), 1
    while pending and min(image.shape) >= 2 * CELL:
        for orientation, (sigma, count) in _widths_at_one_scale(image, pending).items():
            count = count if sigma <= MAX_WIDTH else 0
            if orientation not in best or count > best[orientation].profiles:
                binning_variance = (factor**2 - 1) / 12
                sigma = max((factor * sigma) ** 2 - binning_variance, 0) ** 0.5
                best[orientation] = Width(sigma, count)
            if count >= ENOUGH_POINTS:
                pending.remove(orientation)
        image, factor = bin_image(image, 2), 2 * factor
    # An orientation with a stray edge or two must not outvote those that have many.
    enough = min(ENOUGH_POINTS, max((width.profiles for width in best.values()), default=0))
    sigmas = [width.sigma for width in best.values() if width.profiles >= enough]
    if not sigmas:
        raise UnmeasurableError("no edge or spot stands above its noise")
    return max(float(np.median(sigmas)), float(MIN_WIDTH))
