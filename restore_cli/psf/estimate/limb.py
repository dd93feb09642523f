"""Measure the seeing from the limb of a planet or the Moon.

The profile across the limb is an edge spread function. Its model is a disc whose brightness rises
as a power of the distance from its edge, which covers limb darkening, under a Moffat PSF.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.psf import shapes

SAMPLES = 81
"""The number of samples in a profile."""
FIRST_REACH = 24
"""The distance to each side of the outline in which the limb is first sought, in pixels."""
REACH = 3.0
"""The final profiles extend this many edge widths into the sky."""
MIN_RELATIVE_SLOPE = 0.6
"""Where the edge's slope is below this fraction of its steep parts', it may be a terminator."""
DEPTH, MAX_DEPTH = 1.5, 0.7
"""The fit goes this many edge widths into the disc, and at most this fraction of its radius.
Further in, the surface's markings matter more than the seeing."""
BETA_RANGE, DARKENING_RANGE = (2.0, 10.0), (0.0, 0.7)
"""The bounds on Moffat's β, and on the exponent of the limb darkening. That is 0 for the Moon, and
0.5 for a Lambertian sphere that is lit from the front."""
MODEL_FWHM = 8
"""The model is computed on a grid on which the edge is this many cells wide."""
REGISTRATION_SIGMA = 1.5
"""The Gaussian blur of the gradients by which colours are registered, in pixels."""


class Outline(NamedTuple):
    """Points near a disc's edge, in pixels."""

    points: Array
    """(2, count): rows and columns."""
    normals: Array
    """(2, count): unit vectors that point outward."""
    radius: float


class Seeing(NamedTuple):
    fwhm: float
    beta: float
    misfit: float
    """The root mean square residual of the profile, as a fraction of the limb's height."""
    height: float = 1.0
    """The mean brightness just inside the limb, above the sky."""


def _profiles(image: Array, outline: Outline, distances: Array) -> Array:
    places = outline.points[..., None] + outline.normals[..., None] * distances
    return np.asarray(ndimage.map_coordinates(image, places, float, mode="nearest"))


def _centre_on_edge(image: Array, outline: Outline, reach: float) -> tuple[Outline, Array, float]:
    """Move each point to the steepest fall nearby. Also return the slopes, and the edge's width."""
    distances, step = np.linspace(-reach, reach, SAMPLES, retstep=True)
    profiles = _profiles(image, outline, distances)
    slopes = -ndimage.gaussian_filter1d(profiles, max(1, 0.7 / step), order=1) / step
    steepest = slopes.max(axis=1, keepdims=True)
    top = (slopes - steepest / 2).clip(0)
    labels = np.cumsum(top == 0, axis=1)  # Keep only the run of samples around the maximum.
    top *= labels == np.take_along_axis(labels, slopes.argmax(axis=1)[:, None], 1)
    centres = top @ distances / top.sum(axis=1).clip(1e-30)
    width = float(np.median(np.count_nonzero(top, axis=1)) * step)
    moved = outline._replace(points=outline.points + outline.normals * centres)
    return moved, steepest[:, 0], max(width, 1.0)


def _fit_profile(distances: Array, profile: Array, width: float, radius: float) -> Seeing:
    """Fit the model. The disc's brightness, its slope and the sky's level enter linearly."""
    from scipy import optimize, signal

    cell = width / MODEL_FWHM
    half = round(2 * REACH * MODEL_FWHM)
    along, across = np.ogrid[-half : half + 1, -half * 3 // 2 : half * 3 // 2 + 1]
    # Limb darkening is steep at the edge, so each cell is sampled five times across it.
    fine = (across[..., None] + np.linspace(-0.4, 0.4, 5)) * cell
    depth = radius - np.hypot(along[..., None] * cell, radius + fine)

    def residuals(values: Array) -> Array:
        fwhm, beta, darkening, edge = values
        disc = (depth * 5 / cell + 0.5).clip(0, 1) * (depth / width).clip(0.01) ** darkening
        kernel = shapes.Moffat(fwhm / cell, beta, 2 * half + 1).render()
        blurred = (
            signal.fftconvolve(each.mean(axis=2), kernel, "same", axes=1).sum(axis=0)
            for each in (disc, disc * depth.clip(0, REACH * width) / width)
        )
        terms = [np.interp(distances - edge, across[0] * cell, each) for each in blurred]
        design = np.stack([*terms, np.ones_like(distances)], axis=1)
        return np.asarray(design @ np.linalg.lstsq(design, profile)[0] - profile)

    bounds = np.array([(width / 4, 2 * width), BETA_RANGE, DARKENING_RANGE, (-width, width)]).T
    found = optimize.least_squares(residuals, [0.8 * width, 3, 0.2, 0], bounds=bounds, max_nfev=25)
    fwhm, beta = found.x[:2].tolist()
    return Seeing(fwhm, beta, float(np.sqrt(np.mean(found.fun**2))))


def measure_seeing(image: Array, outline: Outline) -> Seeing:
    """Fit a Moffat PSF to the median profile across the steepest parts of the outline."""
    outline, slopes, _ = _centre_on_edge(image, outline, min(FIRST_REACH, outline.radius))
    steep = slopes >= MIN_RELATIVE_SLOPE * np.quantile(slopes, 0.9)
    outline = Outline(outline.points[:, steep], outline.normals[:, steep], outline.radius)
    width = _centre_on_edge(image, outline, min(FIRST_REACH, outline.radius))[2]
    outline, _, width = _centre_on_edge(image, outline, 1.5 * width)
    distances = np.linspace(-min(DEPTH * width, MAX_DEPTH * outline.radius), REACH * width, SAMPLES)
    profiles = _profiles(image, outline, distances)
    profiles -= np.median(profiles[:, -1])
    heights = profiles[:, distances < 0].mean(axis=1, keepdims=True)
    profile = np.median(profiles / heights.clip(1e-30), axis=0)
    seeing = _fit_profile(distances, profile, width, outline.radius)
    return seeing._replace(height=float(np.median(heights)))


def offset_from(reference: Array, image: Array, reach: int) -> tuple[float, float]:
    """Return the rows and columns by which an image is displaced, from correlating gradients."""
    grid = np.add(image.shape, reach + 2).tolist()

    def spectra(each: Array) -> Array:
        orders = (1, 0), (0, 1)
        gradients = [ndimage.gaussian_filter(each, REGISTRATION_SIGMA, order) for order in orders]
        return np.fft.rfft2(gradients, grid)

    correlation = np.fft.irfft2((spectra(image) * spectra(reference).conj()).sum(axis=0), grid)
    lags = np.arange(-reach - 1, reach + 2)
    near = correlation[np.ix_(lags, lags)]
    row, column = (n + 1 for n in divmod(int(near[1:-1, 1:-1].argmax()), len(lags) - 2))
    patch = near[row - 1 : row + 2, column - 1 : column + 2]
    slopes = np.array(np.gradient(patch))
    mixed = np.gradient(slopes[0], axis=1)[1, 1]
    curvature = [[np.diff(patch[:, 1], 2)[0], mixed], [mixed, np.diff(patch[1], 2)[0]]]
    step = -np.linalg.lstsq(curvature, [each[1, 1] for each in slopes])[0].clip(-1, 1)
    return float(lags[row] + step[0]), float(lags[column] + step[1])
