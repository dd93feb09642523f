"""Whole pictures: each plane goes through the same work, and alpha passes by."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from restore_cli.files.picture import Picture
from restore_cli.imaging import Array
from restore_cli.pipeline.units import cast, extremes

Work = Callable[[Picture, Array, Array], dict[str, Any]]
"""Takes a picture, one of its planes and the output's plane, and returns a record."""


def _blank_like(picture: Picture, dtype: np.dtype[Any]) -> Picture:
    pixels = np.zeros(picture.pixels.shape, dtype)
    alpha = picture.pixels[..., picture.channels :]
    if alpha.dtype != dtype and alpha.dtype.kind == dtype.kind == "u":  # opaque stays opaque
        alpha = alpha * (np.iinfo(dtype).max / np.iinfo(alpha.dtype).max)
    pixels[..., picture.channels :] = cast(alpha, dtype)
    return replace(picture, pixels=pixels)


def dtype_warnings(pictures: list[Picture], dtype: np.dtype[Any] | None) -> list[str]:
    """Values are never rescaled, so a narrower type may ruin them."""
    if dtype is None or dtype.kind == "f":
        return []
    ends = [end for picture in pictures for plane in picture.planes() for end in extremes(plane)]
    low, high, limits = min(ends), max(ends), np.iinfo(dtype)
    slack = 0.25 * (high - low)
    clipped = low < limits.min - slack or high > limits.max + slack
    if clipped or (0 < high - low < 4 and pictures[0].pixels.dtype.kind == "f"):
        return [f"values from {low:g} to {high:g} do not suit {dtype}; they are not rescaled"]
    return []


def transformed(
    pictures: list[Picture], work: Work, dtype: np.dtype[Any] | None = None
) -> tuple[list[Picture], dict[str, Any]]:
    """The results, and the first plane's record with every plane's under `planes`."""
    results = [_blank_like(picture, dtype or picture.pixels.dtype) for picture in pictures]
    records = [
        work(picture, plane, out)
        for picture, result in zip(pictures, results, strict=True)
        for plane, out in zip(picture.planes(), result.planes(), strict=True)
    ]
    return results, records[0] | ({"planes": records} if len(records) > 1 else {})
