"""The noise of a sky, pixel by pixel.

It is measured in cells, so that it follows vignetting, a mosaic's depth and a galaxy's glow.
Stacking and demosaicing make neighbours' noise alike, which hides it at the finest scale. So the
level is that of white noise that would be as strong at the scale of a star.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.filters import MAD, binned, cells_of, enlarged, whitened_crests

CELL = 24
"""Pixels a side."""
MOST_CORRELATION = 5.0
"""As a factor on σ. More than this is a crowd of faint stars, and no noise."""
CHANCE_CORRELATION = 1.1
QUIET = 0.15
"""The part of the cells that is taken to be free of sources."""
SYMMETRIC = 0.25
"""The skewness up to which crests are noise. Those of a crowd or a nebula reach higher than low."""
EVEN = 1.7
"""The same, for how much the quieter cells' scatter differs."""
LEAST_CELLS = 25
RANGE = 3e-7
"""The least σ, as a part of the brightest pixel: what float32 can tell apart."""


class Detector(NamedTuple):
    """What the file or the user says of the noise, in the image's units."""

    variance: Array | None = None
    """Of each pixel."""
    stated: bool = False
    """Whether that is the user's word. A file's is often right only up to a factor."""
    photon: float | None = None
    """The value of one electron."""
    saturation: float | None = None


def _detail(image: Array) -> Array:
    """Third differences both ways, in which white noise keeps its σ and smooth light is lost."""
    return np.asarray(np.diff(np.diff(image, 3, axis=0), 3, axis=1) / 20)


def _scatter(detail: Array, side: int) -> Array:
    """The clipped root mean square in each cell; NaN where it has too little data."""
    rows, columns = (max(1, n // side) for n in detail.shape)
    height, width = min(side, len(detail)), min(side, detail.shape[1])
    cells = detail[: rows * height, : columns * width].reshape(rows, height, columns, width)
    squares = cells.swapaxes(1, 2).reshape(rows, columns, -1) ** 2
    enough = np.isfinite(squares).mean(axis=2) > 0.3
    ordered = np.sort(squares, axis=2)  # NaN comes last
    middle = np.take_along_axis(ordered, np.isfinite(squares).sum(2, keepdims=True) // 2, 2)
    limit = np.where(middle > 0, (3.5 * MAD) ** 2 * middle, np.inf)  # few photons: a median of 0
    kept = squares <= limit
    mean = np.where(kept, squares, 0).sum(axis=2) / np.maximum(kept.sum(axis=2), 1)
    return np.where(enough & (mean > 0), np.sqrt(mean), np.nan)


def _correlation(image: Array, width: float) -> float:
    """How much stronger the noise is at a star's scale than at a pixel's, in the quieter cells."""
    side = 2 if width < 7 else 3
    if min(image.shape) < 12 * side:
        return 1.0
    coarse, fine = _scatter(_detail(binned(image, side)), 12), _scatter(_detail(image), 12 * side)
    quiet = side * np.nanquantile(coarse, QUIET) / np.nanquantile(fine, QUIET)
    return min(float(quiet), MOST_CORRELATION) if quiet > CHANCE_CORRELATION else 1.0


def _blotchiness(image: Array, sigma: Array, width: float) -> float:
    """The factor that σ still lacks where noise is as coarse as the stars, as after demosaicing.

    It is 1 unless the quieter cells hold noise alone.
    """
    cells = cells_of(whitened_crests(image, width) / sigma, int(5 * width) + 1)
    cells = cells[np.isfinite(cells).all(axis=1)]
    if len(cells) < LEAST_CELLS:
        return 1.0
    scatters = np.sqrt(np.square(cells).mean(axis=1))
    least, quiet, usual = np.quantile(scatters, [0.05, 2 * QUIET, 0.4])
    values = cells[scatters <= quiet]
    level = float(values.std())
    is_noise = abs(np.mean(values**3)) < SYMMETRIC * level**3 and usual < EVEN * least
    return max(level, 1.0) if is_noise else 1.0


def _measured(image: Array) -> Array:
    cells = _scatter(_detail(image), CELL) if min(image.shape) > 3 else np.full((1, 1), np.nan)
    usual = np.nan_to_num(np.nanmedian(cells))
    cells = ndimage.median_filter(np.where(np.isnan(cells), usual, cells), 3, mode="nearest")
    return enlarged(cells.astype(np.float32), CELL, image.shape)


def _without_sources(variance: Array, width: float) -> Array | None:
    """σ, from a variance that may hold the stars' own photons, and gaps."""
    usable = np.isfinite(variance) & (variance > 0)
    if not usable.any():
        return None
    sigma = np.sqrt(np.where(usable, variance, np.median(variance[usable])), dtype=np.float32)
    return np.asarray(ndimage.grey_opening(sigma, int(4 * width) | 1, mode="nearest"))


def sky_noise(image: Array, width: float, detector: Detector) -> Array:
    """σ at each pixel, without the stars' own. NaN is no data, and `width` is a star's."""
    given = None if detector.variance is None else _without_sources(detector.variance, width)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # cells of NaN alone
        if given is not None and detector.stated:
            sigma = given
        else:
            sigma = _measured(image)
            sigma = sigma if given is None else given * np.median((sigma / given)[::3, ::3])
            if (correlation := _correlation(image, width)) > 1:
                sigma *= correlation * _blotchiness(image, correlation * sigma, width)
        least = RANGE * np.nan_to_num(np.nanmax(np.abs(image))) or 1.0
    return np.asarray(np.maximum(sigma, least), np.float32)
