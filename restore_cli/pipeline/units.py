"""Between a file's own units and the scale of 255 that methods work on."""

from typing import Any, NamedTuple

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.colour import linear_to_srgb, srgb_to_linear

PATCH = 256
PATCHES = 4
"""Along each side of a large image."""


class Scale(NamedTuple):
    black: float
    span: float
    linear: bool = False
    """Whether sRGB is decoded on the way."""

    def inward(self, pixels: Array) -> Array:
        """As float32, with `black` at 0 and `black + span` at 255."""
        exact = np.result_type(pixels.dtype, np.float32)
        with np.errstate(over="ignore", invalid="ignore"):
            image = np.subtract(pixels, self.black, dtype=exact, order="C")
            image /= self.span / 255
            image = 255 * srgb_to_linear(image / 255) if self.linear else image
            return np.asarray(image, np.float32)

    def outward(self, image: Array, dtype: np.dtype[Any]) -> Array:
        """The inverse, in floats that are precise enough for `dtype`."""
        image = 255 * linear_to_srgb(image / 255) if self.linear else image
        result = np.multiply(image, self.span / 255, dtype=np.result_type(dtype, np.float32))
        result += self.black
        return np.asarray(result)


def cast(values: Array, dtype: np.dtype[Any]) -> Array:
    """Round and clip for an integer type. Floats are kept as they are."""
    if dtype.kind == "f" or values.dtype == dtype:
        return values.astype(dtype, copy=False)
    limits = np.iinfo(dtype)
    top = limits.max if dtype.itemsize < 8 else np.nextafter(float(limits.max), 0)
    values = np.rint(values, dtype=np.result_type(values.dtype, dtype, np.float32))
    return np.asarray(values.clip(limits.min, top, out=values), dtype)


def sample(pixels: Array) -> Array:
    """(channels, patches, height, width): all of a small image, an even spread of a large one."""
    height, width = pixels.shape[1:]
    if height * width <= (PATCH * PATCHES) ** 2:
        return pixels[:, None]
    rows, columns = (
        np.linspace(0, max(0, side - PATCH), min(PATCHES, -(-side // PATCH))).astype(int) // 8 * 8
        for side in (height, width)
    )
    return np.stack([pixels[:, r : r + PATCH, c : c + PATCH] for r in rows for c in columns], 1)


def extremes(pixels: Array) -> tuple[float, float]:
    """The least and the greatest finite value; zeros where there is none."""
    low, high = np.inf, -np.inf
    for plane in pixels:
        for rows in np.array_split(plane, -(-plane.size // 4_000_000)):
            finite = rows[np.isfinite(rows)] if rows.dtype.kind == "f" else rows
            if finite.size:
                low, high = min(low, float(finite.min())), max(high, float(finite.max()))
    return (low, high) if low <= high else (0.0, 0.0)


def full_scale(pixels: Array, data_range: float | None) -> float | None:
    """White, where it is stated or the type implies it. Wider types are seldom filled."""
    return data_range or (255.0 if pixels.dtype == np.uint8 else None)
