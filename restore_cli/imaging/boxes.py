"""Boxes: rectangular parts of an array with any number of dimensions."""

from collections.abc import Sequence
from itertools import product

from restore_cli.imaging import Array

Box = tuple[slice, ...]
"""A start and a stop along every axis."""


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in box)


def grid(shape: Sequence[int], cell: Sequence[int]) -> list[Box]:
    """Boxes of the shape `cell` that cover `shape`. The last along each axis may be smaller."""
    spans = (
        [slice(start, min(start + step, side)) for start in range(0, side, step)]
        for side, step in zip(shape, cell, strict=True)
    )
    return list(product(*spans))


def paste(out: Array, box: Box, piece: Array, corner: Sequence[int]) -> None:
    """Copy the part of `piece`, which starts at `corner`, that falls in `out`, which is `box`."""
    into, part = [], []
    for span, start, side in zip(box, corner, piece.shape, strict=True):
        first = max(span.start, start)
        last = max(first, min(span.stop, start + side))
        into.append(slice(first - span.start, last - span.start))
        part.append(slice(first - start, last - start))
    out[tuple(into)] = piece[tuple(part)]
