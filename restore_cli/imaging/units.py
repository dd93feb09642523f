"""Convert between a file's own units and the scale of 255 on which the methods work."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple, TypeVar

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.colour import linear_to_srgb, srgb_to_linear

T = TypeVar("T")

PATCH = 256
"""The side, in pixels, of the patches that are sampled from a large image."""
PATCHES = 4
"""The number of patches that are sampled along each axis."""
PLASTIC = 1.324717957244746
"""The plastic number, the real root of x³ = x + 1, which generates the R2 sequence."""
POOL = 31
"""The side, in pixels, of the window in which the total is conserved after clipping."""
STRIP = 2**19
"""The number of pixels that are processed at once in a pass over a whole image."""


class Scale(NamedTuple):
    """The affine map that takes `black` to 0 and `black + span` to 255."""

    black: float
    span: float
    linear: bool = False
    """Whether sRGB is decoded after the affine map."""

    def inward(self, pixels: Array) -> Array:
        """Convert from the file's units to float32 on the scale of 255."""
        exact = np.result_type(pixels.dtype, np.float32)
        with np.errstate(over="ignore", invalid="ignore"):
            image = np.subtract(pixels, self.black, dtype=exact, order="C")
            image /= self.span / 255
            image = 255 * srgb_to_linear(image / 255) if self.linear else image
            return np.asarray(image, np.float32)

    def outward(self, image: Array, dtype: np.dtype[Any]) -> Array:
        """Convert back to the file's units, as floats that are precise enough for `dtype`."""
        image = 255 * linear_to_srgb(image / 255) if self.linear else image
        result = np.multiply(image, self.span / 255, dtype=np.result_type(dtype, np.float32))
        result += self.black
        return np.asarray(result)


def cast(values: Array, dtype: np.dtype[Any], blank: float = 0.0) -> Array:
    """Convert to `dtype`. For an integer type, round and clip, and replace NaN by `blank`."""
    if dtype.kind == "f" or values.dtype == dtype:
        with np.errstate(over="ignore"):
            return values.astype(dtype, copy=False)
    limits = np.iinfo(dtype)
    top = limits.max if dtype.itemsize < 8 else np.nextafter(float(limits.max), 0)
    values = np.rint(values, dtype=np.result_type(values.dtype, dtype, np.float32))
    np.copyto(values, blank, "unsafe", where=np.isnan(values))
    return np.asarray(values.clip(limits.min, top, out=values), dtype)


def copy_into(out: Array, pixels: Array, blank: float) -> None:
    """Cast a (channels, height, width) image into `out` strip by strip, to save memory."""
    for rows in strips(pixels):
        out[:, rows] = cast(pixels[:, rows], out.dtype, blank)


def round_conserving_flux(values: Array, dtype: np.dtype[Any]) -> Array:
    """Round to integers, conserving the local flux that plain rounding and clipping would change.

    The rounding is dithered by the R2 low-discrepancy sequence (Roberts, "The unreasonable
    effectiveness of quasirandom sequences", 2018). The number of pixels that are rounded up is
    chosen to conserve each plane's total.
    """
    from scipy import ndimage

    if (values < (least := np.iinfo(dtype).min)).any():
        signed, clipped = values - least, np.maximum(values - least, 0)
        wanted, kept = (ndimage.uniform_filter(v, (1, POOL, POOL)) for v in (signed, clipped))
        values = least + clipped * np.clip(wanted / np.maximum(kept, 1e-9), 0, 1)
    rows, columns = np.ogrid[: values.shape[1], : values.shape[2]]
    thresholds, whole = 1 - (rows / PLASTIC**2 + columns / PLASTIC) % 1, np.floor(values)
    for plane, fractions in zip(whole, np.nan_to_num(values - whole), strict=True):
        if rounded_up := round(float(fractions.sum(dtype=float))):
            plane.flat[
                np.argpartition(fractions / thresholds, -rounded_up, axis=None)[-rounded_up:]
            ] += 1
    return np.asarray(whole)


def sample_patches(pixels: Array) -> Array:
    """Return (channels, patches, height, width): a small image whole, or evenly spaced patches."""
    height, width = pixels.shape[1:]
    if height * width <= (PATCH * PATCHES) ** 2:
        return pixels[:, None]
    rows, columns = (
        np.linspace(0, max(0, side - PATCH), min(PATCHES, -(-side // PATCH))).astype(int) // 8 * 8
        for side in (height, width)
    )
    return np.stack([pixels[:, r : r + PATCH, c : c + PATCH] for r in rows for c in columns], 1)


def evenly_spaced(items: Sequence[T], most: int) -> list[T]:
    """Return up to `most` of the items, from the middles of equal parts of the sequence."""
    count = min(most, len(items))
    return [items[(2 * n + 1) * len(items) // (2 * count)] for n in range(count)]


def strips(pixels: Array) -> list[slice]:
    """Split the rows of a (channels, height, width) image into strips of about `STRIP` pixels."""
    height, rows = pixels.shape[1], max(1, STRIP // pixels.shape[2])
    return [slice(top, min(top + rows, height)) for top in range(0, height, rows)]


def finite_range(pixels: Array, skipped: Array | None = None) -> tuple[float, float]:
    """Return the minimum and maximum finite value where `skipped` is 0, or zeros if
    there is none."""
    low, high = np.inf, -np.inf
    for channel, rows in product(range(len(pixels)), strips(pixels)):
        values = pixels[channel, rows]
        if skipped is not None and skipped[channel, rows].any():
            values = values[skipped[channel, rows] == 0]
        finite = values[np.isfinite(values)] if values.dtype.kind == "f" else values
        if finite.size:
            low, high = min(low, float(finite.min())), max(high, float(finite.max()))
    return (low, high) if low <= high else (0.0, 0.0)


def full_scale(dtype: np.dtype[Any], data_range: float | None) -> float | None:
    """Return the white level if it is stated or the type is 8-bit. Wider types
    are seldom filled."""
    return data_range or (255.0 if dtype == np.uint8 else None)
