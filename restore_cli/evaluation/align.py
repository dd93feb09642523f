"""The shift that best lays a capture over its reference."""

from itertools import product
from typing import Any

import numpy as np

from restore_cli.imaging import Array

SEARCH_SIDE = 1024
"""Only the middle of a larger image is searched."""
FINALISTS = 4
"""Whole shifts that are measured directly, free of the transforms' rounding."""


def shifted(image: Array, shift: tuple[float, float], crop: int) -> Array:
    """The image without `crop` pixels on each side, sampled `shift` further on, bilinearly."""
    for axis, distance in zip((1, 2), shift, strict=True):
        whole, part = int(distance // 1), float(distance % 1)
        kept = np.arange(crop, image.shape[axis] - crop) + whole
        near = image.take(kept, axis)
        image = near * (1 - part) + image.take(kept + 1, axis) * part if part else near
    return image


def _whole_shifts(
    candidate: Array, target: Array, reach: int, crop: int
) -> list[tuple[float, float]]:
    """The few that may be best. All are tried at once, as Σ(a − b)² = Σa² − 2Σab + Σb²."""
    from scipy import fft

    rows, columns = (slice(crop - reach, side - crop + reach) for side in candidate.shape[1:])
    grid = [fft.next_fast_len(part.stop - part.start, real=True) for part in (rows, columns)]
    squares, counts = 0j, 0j
    for a, b in zip(candidate[:, rows, columns], target, strict=True):
        level = b[np.isfinite(b)].mean() if np.isfinite(b).any() else 0  # or it drowns the detail
        (a0, a1, a2), (b0, b1, b2) = (
            fft.rfft2([known, values := np.where(known, each - level, 0), values**2], grid)
            for each, known in ((a, np.isfinite(a)), (b, np.isfinite(b)))
        )
        squares += a2 * b0.conj() - 2 * a1 * b1.conj() + a0 * b2.conj()
        counts += a0 * b0.conj()
    total, count = fft.irfft2([squares, counts], grid)[:, : 2 * reach + 1, : 2 * reach + 1]
    errors = np.where(count > 0.5, total / count.clip(0.5), np.inf).ravel()
    shifts = np.indices(total.shape).reshape(2, -1).T - reach
    rounding = 1e-12 * np.abs(errors[np.isfinite(errors)]).max(initial=0)
    order = np.lexsort((np.abs(shifts).sum(axis=1), np.maximum(errors, errors.min() + rounding)))
    return [(0, 0), *((row, column) for row, column in shifts[order[:FINALISTS]].tolist())]


def best_shift(candidate: Array, reference: Array, reach: int, crop: int) -> tuple[float, float]:
    """Up to `reach` pixels in quarter steps, by the least squared error. `crop` >= `reach`."""
    spare = [max(0, side - 2 * crop - SEARCH_SIDE) // 2 for side in reference.shape[1:]]
    middle: Any = (
        ...,
        *(slice(n, side - n) for n, side in zip(spare, reference.shape[1:], strict=True)),
    )
    candidate = candidate[middle].astype(float)
    target = shifted(reference[middle].astype(float), (0, 0), crop)

    def error(shift: tuple[float, float]) -> tuple[float, float]:
        squares = (shifted(candidate, shift, crop) - target) ** 2
        known = np.count_nonzero(~np.isnan(squares))
        return float(np.nansum(squares) / known) if known else np.inf, abs(shift[0]) + abs(shift[1])

    rough = min(_whole_shifts(candidate, target, reach, crop), key=error)
    near = ([n + q / 4 for q in range(-4, 5) if abs(n + q / 4) <= reach] for n in rough)
    return min(product(*near), key=error)  # type: ignore[arg-type, return-value]
