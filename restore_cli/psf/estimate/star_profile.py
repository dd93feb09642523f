"""The PSF that a frame's stars share: a profile whose shape may vary, and what it leaves over."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.model import Field
from restore_cli.inspection.stars import moffat
from restore_cli.inspection.stars.moffat import Profiles
from restore_cli.inspection.stars.survey import Sources, alike, locus
from restore_cli.psf.measured import trimmed

DEGREES = (1, 2, 4)
"""Of the polynomials that are tried for the shape. A lens's errors are even in the radius."""
STARS_PER_TERM = 3
WIDTHS = (0.6, 1.7)
"""The range, about the usual width, in which a corner's stars are sought."""
SCATTER = 0.025
"""How much stars' shapes differ at one place, as a part of their width."""
CLEAR = 0.06
"""The error of a star's width under which it can vouch for a field."""
BETTER = 0.75
"""A higher degree must predict left-out stars with this part of the lower one's error."""
NOTICEABLE = 0.08
"""A field that departs from its mean by less than this part of the width is one kernel."""
CELLS = 7
FAINTEST_WING = 2e-6
"""Of the peak. The kernel ends there, or at `REACH` widths."""
REACH = 7.0


class Shape(NamedTuple):
    """The logarithm of the profile's covariance, as a polynomial over the frame."""

    degree: int
    coefficients: Array
    """(terms, 3)."""
    weights: Array
    """Of each star. One that does not fit has nearly none."""
    error: float
    """In predicting each star from the others."""
    witnesses: int
    """The stars with a clear shape that it predicts."""


def _terms(places: Array, degree: int) -> Array:
    """Places run from -1 to 1."""
    powers = [(n - m, m) for n in range(degree + 1) for m in range(n + 1)]
    return np.asarray(np.prod(places[:, None] ** np.array(powers), axis=2))


def _logs(covariances: Array) -> Array:
    """(stars, 3), in which a step of 0.01 is 1% of a width."""
    values, axes = np.linalg.eigh(covariances)
    logs = (axes * np.log(values)[:, None]) @ axes.swapaxes(1, 2) / 2
    down, across, twist = logs[:, 0, 0], logs[:, 1, 1], logs[:, 0, 1]
    return np.stack([(down + across) / 2, (down - across) / 2, twist], axis=1)


def _covariances(logs: Array) -> Array:
    size, stretch, twist = logs.T
    matrices = np.stack([size + stretch, twist, twist, size - stretch], axis=1).reshape(-1, 2, 2)
    values, axes = np.linalg.eigh(matrices)
    return np.asarray((axes * np.exp(2 * values)[:, None]) @ axes.swapaxes(1, 2))


def _shape(places: Array, logs: Array, errors: Array, trusted: Array, degree: int) -> Shape:
    """By reweighted least squares, from the `trusted` stars outward."""
    terms, variances = _terms(places, degree), errors**2 + SCATTER**2
    weights = (trusted + 0.02 * degree + 1e-9) / variances
    ridge = np.diag(np.arange(terms.shape[1]) > 0) * 2.0
    for loosening in (9, 9, 4, 4, 2, 1, 1, 1) if degree else (1, 1, 1):
        solver = np.linalg.solve(terms.T @ (terms * weights[:, None]) + ridge, terms.T * weights)
        misfits = logs - terms @ solver @ logs
        squares = np.square(misfits).sum(axis=1)
        weights = 1 / variances / (1 + squares / (6 * loosening * variances)) ** 3
    left_out = squares / np.maximum(1 - np.einsum("nt,tn->n", terms, solver), 0.05) ** 2
    error = np.average(np.minimum(left_out, 0.3**2), weights=1 / variances)
    return Shape(
        degree,
        solver @ logs,
        weights,
        float(error),
        int(np.count_nonzero((errors < CLEAR) & (left_out < 8 * variances))),
    )


def _best_shape(stars: Sources, places: Array, trusted: Array) -> Shape:
    logs = _logs(stars.profiles.covariances)
    best = _shape(places, logs, stars.errors, trusted, 0)
    for degree in DEGREES:
        if stars.number >= (needed := STARS_PER_TERM * (degree + 1) * (degree + 2) // 2 + 3):
            shape = _shape(places, logs, stars.errors, trusted, degree)
            best = (
                shape
                if shape.error < BETTER * best.error
                and shape.witnesses >= max(needed, best.witnesses)
                else best
            )
    return best


def _remainder(stars: Sources, misfits: Array, terms: Array, trust: Array) -> Array:
    """(terms, side, side): what the stars show beyond their profiles, as far as it is no noise.

    That is spikes, rings, coma, a trail's even length, or the hole in a defocused star.
    """
    profiles, side = stars.profiles, misfits.shape[1]
    known = np.isfinite(misfits).reshape(stars.number, -1)
    parts = np.nan_to_num(misfits) / profiles.heights[:, None, None]
    centred = [
        ndimage.shift(p, -c, mode="nearest") for p, c in zip(parts, profiles.centres, strict=True)
    ]
    values, own = np.reshape(centred, known.shape), moffat.drawn(profiles, side // 2)
    own = own.reshape(known.shape) / profiles.heights[:, None]
    variances = (1 / profiles.heights[:, None]) ** 2 + (0.03 * own) ** 2 + 3e-4**2
    off = values - np.median(values, axis=0)
    for _ in range(3):  # neighbours lie elsewhere in each stamp, and so are outliers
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


def _with_common_wings(stars: Sources) -> tuple[Sources, Array]:
    """Fitted again with the wings of the brightest, and what is left of their stamps."""
    bright = stars.chosen(np.arange(min(stars.number, 25)))
    wings = moffat.fitted(bright.stamps, bright.profiles, wings=True)[0].wings
    weights = np.minimum(bright.signals, 1000) ** 2
    common = np.quantile(wings, 0.5, weights=weights, method="inverted_cdf")
    start = stars.profiles._replace(wings=np.full(stars.number, common))
    profiles, misfits = moffat.fitted(stars.stamps, start, wings=False)
    return stars._replace(profiles=profiles), misfits


def _kernels(logs: Array, wings: float, remainders: Array, size: int | None) -> Array:
    count, inner = len(logs), remainders.shape[1] // 2
    profiles = Profiles(
        np.ones(count), np.zeros((count, 2)), _covariances(logs), np.full(count, wings)
    )
    faint = np.sqrt((FAINTEST_WING**-wings - 1) / (2**wings - 1)) / 2
    radius = max(inner, int(min(faint, REACH) * profiles.axes.max()))
    kernels = moffat.drawn(profiles, radius)
    kernels += np.pad(remainders, [(0, 0), *[(radius - inner,) * 2] * 2])
    cut = max(0, radius - (size - 1) // 2) if size else 0
    kernels = np.maximum(kernels, 0)[:, cut : 2 * radius + 1 - cut, cut : 2 * radius + 1 - cut]
    return np.asarray(kernels / kernels.sum(axis=(1, 2), keepdims=True))


def field_of(
    sources: Sources, frame: tuple[int, ...], varying: bool | None, size: int | None
) -> tuple[Field, int]:
    """The PSF, and how many stars it rests on. `varying` is None to leave that to the stars."""
    width = locus(sources)
    ratios = sources.profiles.widths / width
    stars = sources.chosen((ratios > WIDTHS[0]) & (ratios < WIDTHS[1]))
    places = 2 * (stars.places + 0.5) / frame - 1
    shape = _best_shape(stars, places, alike(stars, width))
    trust = shape.weights * (stars.errors**2 + SCATTER**2)
    kept = trust >= min(0.1, trust.max())
    (stars, misfits), places = _with_common_wings(stars.chosen(kept)), places[kept]
    logs = _logs(stars.profiles.covariances)
    shape = _shape(places, logs, stars.errors, trust[kept], shape.degree)

    line = (2 * np.arange(CELLS) + 1) / CELLS - 1
    cells = np.stack(np.meshgrid(line, line, indexing="ij"), axis=-1).reshape(-1, 2)
    seen = _terms(places, shape.degree) @ shape.coefficients
    logs = _terms(cells, shape.degree) @ shape.coefficients
    logs = logs.clip(seen.min(axis=0) - SCATTER, seen.max(axis=0) + SCATTER)
    differs = np.abs(logs - logs.mean(axis=0)).sum(axis=1).max() > NOTICEABLE
    varies = shape.degree > 0 and (differs if varying is None else varying)
    degree = int(varies and stars.number >= 30)
    remainder = _remainder(stars, misfits, _terms(places, degree), trust[kept])
    if not varies:
        logs, cells = logs.mean(axis=0, keepdims=True), np.zeros((1, 2))
    remainders = np.tensordot(_terms(cells, degree), remainder, 1)
    kernels = _kernels(logs, float(stars.profiles.wings[0]), remainders, size)
    if not varies:
        return Field.uniform(trimmed(kernels[0])), stars.number
    return Field(kernels.reshape(CELLS, CELLS, *kernels.shape[1:])), stars.number
