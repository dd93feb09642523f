"""Translational registration of an image to its reference, by least squares."""

from itertools import product
from typing import Any

import numpy as np

from restore_cli.imaging import Array

SEARCH_SIDE = 1024
"""The side of the central window that is searched in a larger image, in pixels."""
CANDIDATES = 4
"""The number of best integer shifts that are measured again without the FFT's rounding errors."""


def crop_and_shift(image: Array, shift: tuple[float, float], crop: int) -> Array:
    """Crop `crop` pixels from each border, and sample at an offset of `shift`, bilinearly."""
    for axis, distance in zip((1, 2), shift, strict=True):
        whole, fraction = int(distance // 1), float(distance % 1)
        kept = np.arange(crop, image.shape[axis] - crop) + whole
        near = image.take(kept, axis)
        image = near * (1 - fraction) + image.take(kept + 1, axis) * fraction if fraction else near
    return image


def _integer_shift_candidates(
    candidate: Array, target: Array, max_shift: int, crop: int
) -> list[tuple[float, float]]:
    """Return the best few integer shifts, and the zero shift.

    The squared error of every shift comes from FFT cross-correlations, because Σ(a − b)² = Σa² −
    2Σab + Σb². Pixels that are not finite are left out of each sum.
    """
    from scipy import fft

    rows, columns = (
        slice(crop - max_shift, side - crop + max_shift) for side in candidate.shape[1:]
    )
    grid = [fft.next_fast_len(part.stop - part.start, real=True) for part in (rows, columns)]
    squares, counts = 0j, 0j
    for a, b in zip(candidate[:, rows, columns], target, strict=True):
        # A large offset would cancel catastrophically, so the mean is subtracted first.
        level = b[np.isfinite(b)].mean() if np.isfinite(b).any() else 0
        (a0, a1, a2), (b0, b1, b2) = (
            fft.rfft2([known, values := np.where(known, each - level, 0), values**2], grid)
            for each, known in ((a, np.isfinite(a)), (b, np.isfinite(b)))
        )
        squares += a2 * b0.conj() - 2 * a1 * b1.conj() + a0 * b2.conj()
        counts += a0 * b0.conj()
    total, count = fft.irfft2([squares, counts], grid)[:, : 2 * max_shift + 1, : 2 * max_shift + 1]
    errors = np.where(count > 0.5, total / count.clip(0.5), np.inf).ravel()
    shifts = np.indices(total.shape).reshape(2, -1).T - max_shift
    rounding = 1e-12 * np.abs(errors[np.isfinite(errors)]).max(initial=0)
    order = np.lexsort((np.abs(shifts).sum(axis=1), np.maximum(errors, errors.min() + rounding)))
    return [(0, 0), *((row, column) for row, column in shifts[order[:CANDIDATES]].tolist())]


def best_shift(
    candidate: Array, reference: Array, max_shift: int, crop: int
) -> tuple[float, float]:
    """Find the shift with the least mean squared error, in steps of a quarter pixel.

    It is at most `max_shift` pixels along each axis. `crop` must be at least `max_shift`.
    """
    margins = [max(0, side - 2 * crop - SEARCH_SIDE) // 2 for side in reference.shape[1:]]
    middle: Any = (
        ...,
        *(slice(n, side - n) for n, side in zip(margins, reference.shape[1:], strict=True)),
    )
    candidate = candidate[middle].astype(float)
    target = crop_and_shift(reference[middle].astype(float), (0, 0), crop)

    def error(shift: tuple[float, float]) -> tuple[float, float]:
        squares = (crop_and_shift(candidate, shift, crop) - target) ** 2
        known = np.count_nonzero(~np.isnan(squares))
        return float(np.nansum(squares) / known) if known else np.inf, abs(shift[0]) + abs(shift[1])

    coarse = min(_integer_shift_candidates(candidate, target, max_shift, crop), key=error)
    near = ([n + q / 4 for q in range(-4, 5) if abs(n + q / 4) <= max_shift] for n in coarse)
    return min(product(*near), key=error)  # type: ignore[arg-type, return-value]
