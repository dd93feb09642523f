"""The shift that best lays a capture over its reference."""

from itertools import product
from typing import Any

import numpy as np

from restore_cli.imaging import Array

SEARCH_SIDE = 1024
"""Only the middle of a larger image is searched."""


def shifted(image: Array, shift: tuple[float, float], crop: int) -> Array:
    """The image without `crop` pixels on each side, sampled `shift` further on, bilinearly."""
    for axis, distance in zip((1, 2), shift, strict=True):
        whole, part = int(distance // 1), float(distance % 1)
        kept = np.arange(crop, image.shape[axis] - crop) + whole
        near = image.take(kept, axis)
        image = near * (1 - part) + image.take(kept + 1, axis) * part if part else near
    return image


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
        mse = float(np.nanmean((shifted(candidate, shift, crop) - target) ** 2))
        return mse, abs(shift[0]) + abs(shift[1])

    rough = min(product(range(-reach, reach + 1), repeat=2), key=error)  # type: ignore[arg-type]
    near = ([q / 4 for q in range(4 * n - 4, 4 * n + 5) if abs(q) <= 4 * reach] for n in rough)
    return min(product(*near), key=error)  # type: ignore[arg-type, return-value]
