"""Bars of one value along the frame, which were added after the blur and are no part of it."""

import numpy as np

from restore_cli.imaging import Array

EDGE = 0.1
"""A bar ends in a step of this part of the picture's own spread, or more."""


def _bar(view: Array) -> int:
    """How many first rows of (channels, rows, columns) are a bar."""
    value, rows = view[:, :1, :1], 0
    while rows < view.shape[1] and (view[:, rows : rows + 1] == value).all():
        rows += 1
    if rows < 2 or min(view.shape[1] - rows, view.shape[2]) < 16:
        return 0
    # An empty background fades into a blurred subject; only a bar ends at once, and all along.
    with np.errstate(invalid="ignore"):
        first, later = (np.abs(view[:, n].astype(float) - value[:, 0]) for n in (rows, rows + 3))
        abrupt = first > np.maximum(0.7 * later, EDGE * first.std())
    return rows if abrupt.mean() > 0.5 else 0


def inside_bars(pixels: Array) -> tuple[slice, slice, slice] | None:
    """The index of the picture, if it has bars."""
    turned = pixels.swapaxes(1, 2)
    top, bottom, left, right = map(_bar, (pixels, pixels[:, ::-1], turned, turned[:, ::-1]))
    if not top + bottom + left + right:
        return None
    return slice(None), slice(top, -bottom or None), slice(left, -right or None)
