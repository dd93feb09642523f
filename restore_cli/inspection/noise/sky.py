"""The noise of a sky, pixel by pixel.

It is measured in cells, so that it follows vignetting, a mosaic's depth and a galaxy's glow.
Stacking and demosaicing make neighbours' noise alike, which hides it at the finest scale. So the
level is that of white noise that would be as strong at the scale of a star.
"""

import warnings

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.filters import normalised_dog, opening, split_into_cells
from restore_cli.imaging.resampling import bin_image, enlarge_image
from restore_cli.inspection.noise.cells import CELL, cell_sigmas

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


def _correlation(image: Array, width: float) -> float:
    """Return the ratio of the noise at a star's scale to that at a pixel's, in quiet cells."""
    side = 2 if width < 7 else 3
    if min(image.shape) < 12 * side:
        return 1.0
    coarse, fine = cell_sigmas(bin_image(image, side), 12), cell_sigmas(image, 12 * side)
    quiet = side * np.nanquantile(coarse, QUIET) / np.nanquantile(fine, QUIET)
    return min(float(quiet), MOST_CORRELATION) if quiet > CHANCE_CORRELATION else 1.0


def _blotchiness(image: Array, sigma: Array, width: float) -> float:
    """Return the factor by which σ is too low where the noise is as coarse as the stars.

    Demosaicing causes such noise. The factor is 1 unless the quieter cells hold only noise.
    """
    cells = split_into_cells(normalised_dog(image, width) / sigma, int(5 * width) + 1)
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
    cells = cell_sigmas(image) if min(image.shape) > 3 else np.full((1, 1), np.nan)
    usual = np.nan_to_num(np.nanmedian(cells))
    cells = ndimage.median_filter(np.where(np.isnan(cells), usual, cells), 3, mode="nearest")
    return enlarge_image(cells.astype(np.float32), CELL, image.shape)


def _without_sources(variance: Array, width: float) -> Array | None:
    """Return the background's σ from a variance map with gaps and the stars' photon noise."""
    usable = np.isfinite(variance) & (variance > 0)
    if not usable.any():
        return None
    sigma = np.sqrt(np.where(usable, variance, np.median(variance[usable])), dtype=np.float32)
    return opening(sigma, int(4 * width) | 1)


def sky_noise(
    image: Array, width: float, variance: Array | None = None, *, exact: bool = False
) -> Array:
    """Return σ at each pixel, without the photon noise of the stars, whose FWHM is `width`.

    NaN marks missing data. A `variance` gives the map's shape, and if it is `exact` also its level.
    """
    given = None if variance is None else _without_sources(variance, width)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Cells may be all NaN.
        if given is not None and exact:
            sigma = given
        else:
            sigma = _measured(image)
            sigma = sigma if given is None else given * np.median((sigma / given)[::3, ::3])
            if (correlation := _correlation(image, width)) > 1:
                sigma *= correlation * _blotchiness(image, correlation * sigma, width)
        least = RANGE * np.nan_to_num(np.nanmax(np.abs(image))) or 1.0
    return np.asarray(np.maximum(sigma, least), np.float32)
