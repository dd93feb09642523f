"""Model the PSF of a star field as a spatially varying Moffat profile plus an empirical residual.

An analytic profile with a table of residuals is the PSF model of DAOPHOT (Stetson, PASP 99, 1987).
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.model import Field
from restore_cli.inspection.stars import moffat
from restore_cli.inspection.stars.moffat import Profiles
from restore_cli.inspection.stars.survey import Sources, on_locus, stellar_fwhm
from restore_cli.psf.measured import trim_kernel

DEGREES = (1, 2, 4)
"""The polynomial degrees that are tried. Lens aberrations are even in the radius, so
3 is skipped."""
STARS_PER_TERM = 3
"""The number of stars that a polynomial needs for each of its terms."""
WIDTH_RANGE = (0.6, 1.7)
"""Sources are used if their FWHM lies in this range, as a multiple of the typical star's."""
SHAPE_SCATTER = 0.025
"""The intrinsic scatter of star shapes at one position, as a fraction of their width."""
MAX_WIDTH_ERROR = 0.06
"""A star supports a varying model only if the relative error of its width is below this."""
MAX_ERROR_RATIO = 0.75
"""A higher degree is accepted if its leave-one-out error is below this fraction of
the lower one's."""
MIN_VARIATION = 0.08
"""A field that varies by less than this fraction of the width is replaced by one kernel."""
CELLS = 7
"""The number of kernels along each axis of a varying field."""
USUAL_WINGS = 0.28, 0.1
"""The mean and the σ of the prior on 1/β. Turbulence alone gives β = 4.8 (Trujillo et al., 2001),
and real telescopes give 2.5 to 4."""
FAINTEST_WING = 2e-6
"""The kernel is truncated where its wings fall to this fraction of the peak."""
MAX_RADIUS = 7.0
"""The largest radius of the kernel, in FWHMs."""


class ShapeModel(NamedTuple):
    """A polynomial model, over the frame, of the matrix logarithm of the profile's covariance."""

    degree: int
    coefficients: Array
    """The coefficients, of shape (terms, 3)."""
    weights: Array
    """Each star's weight in the fit. An outlier's is nearly zero."""
    error: float
    """The mean squared leave-one-out prediction error."""
    inliers: int
    """The number of precisely measured stars that the model predicts."""


def _polynomial_terms(positions: Array, degree: int) -> Array:
    """Evaluate all monomials up to `degree` at positions that range from -1 to 1."""
    powers = [(n - m, m) for n in range(degree + 1) for m in range(n + 1)]
    return np.asarray(np.prod(positions[:, None] ** np.array(powers), axis=2))


def _log_shapes(covariances: Array) -> Array:
    """Convert covariances to (stars, 3): log size and two ellipticities. A step of 0.01 is 1% of
    the width."""
    values, axes = np.linalg.eigh(covariances)
    logs = (axes * np.log(values)[:, None]) @ axes.swapaxes(1, 2) / 2
    down, across, shear = logs[:, 0, 0], logs[:, 1, 1], logs[:, 0, 1]
    return np.stack([(down + across) / 2, (down - across) / 2, shear], axis=1)


def _covariances(logs: Array) -> Array:
    """Invert `_log_shapes`."""
    size, stretch, shear = logs.T
    matrices = np.stack([size + stretch, shear, shear, size - stretch], axis=1).reshape(-1, 2, 2)
    values, axes = np.linalg.eigh(matrices)
    return np.asarray((axes * np.exp(2 * values)[:, None]) @ axes.swapaxes(1, 2))


def _fit_shape_model(
    positions: Array, logs: Array, errors: Array, trusted: Array, degree: int
) -> ShapeModel:
    """Fit by iteratively reweighted least squares, starting from the `trusted` stars."""
    terms, variances = _polynomial_terms(positions, degree), errors**2 + SHAPE_SCATTER**2
    weights = (trusted + 0.02 * degree + 1e-9) / variances
    ridge = np.diag(np.arange(terms.shape[1]) > 0) * 2.0
    for loosening in (9, 9, 4, 4, 2, 1, 1, 1) if degree else (1, 1, 1):
        solver = np.linalg.solve(terms.T @ (terms * weights[:, None]) + ridge, terms.T * weights)
        residuals = logs - terms @ solver @ logs
        squares = np.square(residuals).sum(axis=1)
        weights = 1 / variances / (1 + squares / (6 * loosening * variances)) ** 3
    left_out = squares / np.maximum(1 - np.einsum("nt,tn->n", terms, solver), 0.05) ** 2
    error = np.average(np.minimum(left_out, 0.3**2), weights=1 / variances)
    return ShapeModel(
        degree,
        solver @ logs,
        weights,
        float(error),
        int(np.count_nonzero((errors < MAX_WIDTH_ERROR) & (left_out < 8 * variances))),
    )


def _select_shape_model(stars: Sources, positions: Array, trusted: Array) -> ShapeModel:
    """Choose the polynomial's degree by leave-one-out cross-validation."""
    logs = _log_shapes(stars.profiles.covariances)
    best = _fit_shape_model(positions, logs, stars.errors, trusted, 0)
    for degree in DEGREES:
        if stars.number >= (needed := STARS_PER_TERM * (degree + 1) * (degree + 2) // 2 + 3):
            shape = _fit_shape_model(positions, logs, stars.errors, trusted, degree)
            best = (
                shape
                if shape.error < MAX_ERROR_RATIO * best.error
                and shape.inliers >= max(needed, best.inliers)
                else best
            )
    return best


def _fit_residual(stars: Sources, residuals: Array, terms: Array, trust: Array) -> Array:
    """Return the significant part of the stars' residuals, as (terms, side, side).

    It holds what a Moffat profile cannot: diffraction spikes and rings, coma, trailing, and the
    central hole of a defocused star.
    """
    profiles, side = stars.profiles, residuals.shape[1]
    known = np.isfinite(residuals).reshape(stars.number, -1)
    parts = np.nan_to_num(residuals) / profiles.heights[:, None, None]
    centred = [
        ndimage.shift(p, -c, mode="nearest") for p, c in zip(parts, profiles.centres, strict=True)
    ]
    values, own = np.reshape(centred, known.shape), moffat.render_profiles(profiles, side // 2)
    own = own.reshape(known.shape) / profiles.heights[:, None]
    variances = (1 / profiles.heights[:, None]) ** 2 + (0.03 * own) ** 2 + 3e-4**2
    off = values - np.median(values, axis=0)
    for _ in range(3):  # Neighbouring stars differ between stamps, so they count as outliers.
        weights = known * trust[:, None] / (variances + off**2 / 4) + 1e-9
        normal = np.einsum("np,ni,nj->pij", weights, terms, terms, optimize=True)
        inverse = np.linalg.inv(normal + 1e-6 * np.eye(terms.shape[1]))
        found = np.einsum("pij,np,nj->ip", inverse, weights * values, terms, optimize=True)
        off = values - terms @ found
    noise = np.einsum("pii->ip", inverse).reshape(-1, side, side)
    found = found.reshape(noise.shape)
    signal = ndimage.gaussian_filter(found**2 / noise, (0, 1, 1))
    inside = (side / 2 - np.hypot(*moffat.offsets(side // 2)).reshape(side, side)) / 3
    return np.asarray(found * np.maximum(1 - 3 / (signal + 1e-9), 0) * inside.clip(0, 1))


def _shrunk_median(wings: Array, weights: Array) -> float:
    """Return the weighted median, drawn toward `USUAL_WINGS` as far as the stars disagree."""
    middle = np.quantile(wings, 0.5, weights=weights, method="inverted_cdf")
    (usual, spread), count = USUAL_WINGS, weights.sum() ** 2 / np.square(weights).sum()
    # The variance of a median is π/2 times that of a mean.
    variance = np.pi / 2 * np.average((wings - middle) ** 2, weights=weights) / count
    return float(middle + (usual - middle) * variance / (variance + spread**2))


def _refit_with_common_wings(stars: Sources) -> tuple[Sources, Array]:
    """Refit all stars with the brightest ones' Moffat β, and return them with their residuals."""
    bright = stars.select(np.arange(min(stars.number, 25)))
    wings = moffat.fit_profiles(bright.stamps, bright.profiles, wings=True)[0].wings
    weights = np.minimum(bright.snr, 1000) ** 2
    common = _shrunk_median(wings, weights)
    start = stars.profiles._replace(wings=np.full(stars.number, common))
    profiles, residuals = moffat.fit_profiles(stars.stamps, start, wings=False)
    return stars._replace(profiles=profiles), residuals


def _render_kernels(logs: Array, wings: float, cell_residuals: Array, size: int | None) -> Array:
    """Render normalised kernels from shapes and residuals, with at most `size` pixels a side."""
    count, inner = len(logs), cell_residuals.shape[1] // 2
    profiles = Profiles(
        np.ones(count), np.zeros((count, 2)), _covariances(logs), np.full(count, wings)
    )
    faint = np.sqrt((FAINTEST_WING**-wings - 1) / (2**wings - 1)) / 2
    radius = max(inner, int(min(faint, MAX_RADIUS) * profiles.axes.max()))
    kernels = moffat.render_profiles(profiles, radius)
    kernels += np.pad(cell_residuals, [(0, 0), *[(radius - inner,) * 2] * 2])
    cut = max(0, radius - (size - 1) // 2) if size else 0
    kernels = np.maximum(kernels, 0)[:, cut : 2 * radius + 1 - cut, cut : 2 * radius + 1 - cut]
    return np.asarray(kernels / kernels.sum(axis=(1, 2), keepdims=True))


def fit_psf_field(
    sources: Sources, frame: tuple[int, ...], varying: bool | None, size: int | None
) -> tuple[Field, int]:
    """Return the PSF and the number of stars used. If `varying` is None, the data decide whether it
    varies."""
    width = stellar_fwhm(sources)
    ratios = sources.profiles.widths / width
    stars = sources.select((ratios > WIDTH_RANGE[0]) & (ratios < WIDTH_RANGE[1]))
    positions = 2 * (stars.places + 0.5) / frame - 1
    shape = _select_shape_model(stars, positions, on_locus(stars, width))
    trust = shape.weights * (stars.errors**2 + SHAPE_SCATTER**2)
    kept = trust >= min(0.1, trust.max())
    (stars, residuals), positions = _refit_with_common_wings(stars.select(kept)), positions[kept]
    logs = _log_shapes(stars.profiles.covariances)
    shape = _fit_shape_model(positions, logs, stars.errors, trust[kept], shape.degree)

    line = (2 * np.arange(CELLS) + 1) / CELLS - 1
    cells = np.stack(np.meshgrid(line, line, indexing="ij"), axis=-1).reshape(-1, 2)
    seen = _polynomial_terms(positions, shape.degree) @ shape.coefficients
    logs = _polynomial_terms(cells, shape.degree) @ shape.coefficients
    logs = logs.clip(seen.min(axis=0) - SHAPE_SCATTER, seen.max(axis=0) + SHAPE_SCATTER)
    differs = np.abs(logs - logs.mean(axis=0)).sum(axis=1).max() > MIN_VARIATION
    varies = shape.degree > 0 and (differs if varying is None else varying)
    degree = int(varies and stars.number >= 30)
    residual = _fit_residual(stars, residuals, _polynomial_terms(positions, degree), trust[kept])
    if not varies:
        logs, cells = logs.mean(axis=0, keepdims=True), np.zeros((1, 2))
    cell_residuals = np.tensordot(_polynomial_terms(cells, degree), residual, 1)
    kernels = _render_kernels(logs, float(stars.profiles.wings[0]), cell_residuals, size)
    if not varies:
        return Field.uniform(trim_kernel(kernels[0])), stars.number
    return Field(kernels.reshape(CELLS, CELLS, *kernels.shape[1:])), stars.number
