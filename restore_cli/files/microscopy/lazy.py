"""Lazy arrays, whose pixels stay in their file until a part of them is indexed."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np

from restore_cli.errors import InputError, RestoreError, cause_of
from restore_cli.imaging import Array
from restore_cli.imaging.boxes import Box, shape_of


@dataclass(frozen=True)
class LazyPixels:
    """An array-like that reads a box of pixels through `fetch`.

    It can be indexed with integers, slices without a step and a leading ellipsis.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fetch: Callable[[Box], Array]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[()], dtype)

    def __getitem__(self, key: Any) -> Array:
        keys = key if isinstance(key, tuple) else (key,)
        if keys[:1] == (...,):
            keys = (slice(None),) * (self.ndim - len(keys) + 1) + keys[1:]
        keys += (slice(None),) * (self.ndim - len(keys))
        picks = [range(side)[each] for side, each in zip(self.shape, keys, strict=True)]
        assert all(isinstance(pick, int) or pick.step == 1 for pick in picks)
        box = tuple(
            slice(n, n + 1) if isinstance(n, int) else slice(n.start, n.start + len(n))
            for n in picks
        )
        try:
            values = np.asarray(self.fetch(box), self.dtype)
        except (RestoreError, MemoryError):
            raise
        except Exception as error:
            raise InputError(f"its pixels cannot be read: {cause_of(error)}") from error
        return values.reshape([len(pick) for pick in picks if isinstance(pick, range)])


def lazy(shape: Sequence[int], dtype: np.dtype[Any], fetch: Callable[[Box], Array]) -> Array:
    """Make a lazy array. It is typed as an array, so that a `Picture` can hold it."""
    if dtype.kind not in "iuf":
        raise InputError(f"pixels of type {dtype} are not supported")
    return cast(Array, LazyPixels(tuple(map(int, shape)), dtype.newbyteorder("="), fetch))


def from_frames(
    counts: Sequence[int],
    frame_shape: Sequence[int],
    dtype: np.dtype[Any],
    frame: Callable[[tuple[int, ...]], Array],
) -> Array:
    """Make a lazy array of frames that are decoded one at a time. `counts` is the stack's shape."""

    def fetch(box: Box) -> Array:
        outer, inner = box[: len(counts)], box[len(counts) :]
        out = np.empty(shape_of(box), dtype.newbyteorder("="))
        for place in np.ndindex(shape_of(outer)):
            index = tuple(span.start + n for span, n in zip(outer, place, strict=True))
            out[place] = frame(index)[inner]
        return out

    return lazy((*counts, *frame_shape), dtype, fetch)


def from_raw(
    path: Path,
    offset: int,
    counts: Sequence[int],
    frame_shape: tuple[int, ...],
    dtype: np.dtype[Any],
    *,
    bottom_up: bool = False,
) -> Array:
    """Make a lazy array of uncompressed frames that follow one another from `offset`.

    Each frame is memory-mapped only while it is read, or the whole file would stay resident. With
    `bottom_up`, the last stored row is the top one.
    """
    step = math.prod(frame_shape) * dtype.itemsize
    if offset + math.prod(counts) * step > path.stat().st_size:
        raise InputError("the file is truncated")

    def frame(index: tuple[int, ...]) -> Array:
        stored = np.memmap(path, dtype, "r", offset + step * flat_index(index, counts), frame_shape)
        return stored[::-1] if bottom_up else stored

    return from_frames(counts, frame_shape, dtype, frame)


def flat_index(index: Sequence[int], counts: Sequence[int]) -> int:
    """Return the position of `index` in row-major order."""
    return int(np.ravel_multi_index(tuple(index), tuple(counts))) if counts else 0


def view(
    array: Array, axes: Sequence[str], wanted: Sequence[str], fixed: Mapping[str, int] | None = None
) -> Array:
    """Return a lazy view of `array`, whose axes are named `axes`, with the `wanted` axes in order.

    An axis that the array lacks gets length 1. An axis that is not wanted is fixed at its index in
    `fixed`, or else at 0.
    """
    sizes, kept = dict(zip(axes, array.shape, strict=True)), [a for a in axes if a in wanted]

    def fetch(box: Box) -> Array:
        spans = dict(zip(wanted, box, strict=True))
        part = array[tuple(spans.get(axis, (fixed or {}).get(axis, 0)) for axis in axes)]
        order = [kept.index(axis) for axis in wanted if axis in kept]
        return np.asarray(part).transpose(order).reshape(shape_of(box))

    return lazy([sizes.get(axis, 1) for axis in wanted], array.dtype, fetch)
