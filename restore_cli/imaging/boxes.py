"""Boxes: rectangular parts of an array with any number of dimensions."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from restore_cli.imaging import Array

Box = tuple[slice, ...]
"""A start and a stop along every axis."""


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in box)


def window_around(centre: int, side: int, length: int) -> slice:
    """Return the span of this length that is nearest to being centred, within an axis of `side`."""
    start = max(0, min(centre - length // 2, side - length))
    return slice(start, min(start + length, side))


def grid(shape: Sequence[int], cell: Sequence[int]) -> list[Box]:
    """Cover `shape` with boxes of the shape `cell`. The last along each axis may be smaller."""
    spans = (
        [slice(start, min(start + step, side)) for start in range(0, side, step)]
        for side, step in zip(shape, cell, strict=True)
    )
    return list(product(*spans))


def evenly_spaced(shape: Sequence[int], size: Sequence[int], counts: Sequence[int]) -> list[Box]:
    """Return boxes of this size from end to end of `shape`, at most `counts` along each axis."""

    def spans(side: int, length: int, most: int) -> list[slice]:
        starts = np.linspace(0, max(0, side - length), min(most, -(-side // length))).astype(int)
        return [slice(start, min(start + length, side)) for start in starts.tolist()]

    return list(product(*map(spans, shape, size, counts)))


def paste(out: Array, box: Box, piece: Array, corner: Sequence[int]) -> None:
    """Copy the part of `piece`, which starts at `corner`, that falls in `out`, which is `box`."""
    into, part = [], []
    for span, start, side in zip(box, corner, piece.shape, strict=True):
        first = max(span.start, start)
        last = max(first, min(span.stop, start + side))
        into.append(slice(first - span.start, last - span.start))
        part.append(slice(first - start, last - start))
    out[tuple(into)] = piece[tuple(part)]
