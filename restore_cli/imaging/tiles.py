"""Overlapping tiles, in any number of dimensions.

A tile covers the last axes of an array: two for a plane, whose channels all go together, and three
for a volume. It is read with a halo, and may cross-fade into the tiles before it.
"""

import math
from collections.abc import Sequence
from itertools import pairwise, product
from types import EllipsisType
from typing import NamedTuple, Self

import numpy as np
from scipy.fft import next_fast_len

from restore_cli.imaging import Array
from restore_cli.imaging.boxes import Box
from restore_cli.imaging.units import cast

FADE = 16
"""Half the width of the cross-fade between the tiles of a plane, in pixels."""
SMALLEST = 4 * FADE
"""The least side of a plane's tile without its halo, in pixels."""

Key = tuple[EllipsisType | slice, ...]
"""An index into the last axes of an array."""


class Span(NamedTuple):
    """The extent of a tile along one axis."""

    read: range
    """It extends past the ends of the image only if the boundary is periodic."""
    write: range
    overlap: int = 0
    """How many of the first pixels of `write` the previous tile has written too."""

    @property
    def source(self) -> slice:
        return slice(self.read.start, self.read.stop)

    @property
    def target(self) -> slice:
        return slice(self.write.start, self.write.stop)

    @property
    def inner(self) -> slice:
        """Where the part to write lies within the part that was read."""
        return slice(self.write.start - self.read.start, self.write.stop - self.read.start)

    def narrowed(self, wanted: range, rule: "AxisRule") -> "Span":
        """Keep only what is needed to write `wanted`. The result may write nothing."""
        start = max(self.write.start, wanted.start)
        write = range(start, min(self.write.stop, wanted.stop))
        first = (write.start - rule.halo) // rule.alignment * rule.alignment
        read = range(max(self.read.start, first), min(self.read.stop, write.stop + rule.halo))
        return Span(read, write, max(0, min(self.write.start + self.overlap - start, len(write))))


class Tile(tuple[Span, ...]):
    """A span for each of the last axes of an array."""

    __slots__ = ()

    @classmethod
    def of_box(cls, box: Box) -> Self:
        """Return the tile that reads and writes exactly this box."""
        return cls(Span(range(s.start, s.stop), range(s.start, s.stop)) for s in box)

    @property
    def source(self) -> Box:
        return tuple(span.source for span in self)

    @property
    def target(self) -> Box:
        return tuple(span.target for span in self)

    @property
    def destination(self) -> Key:
        """Where the part to write lies in the whole image."""
        return (..., *self.target)

    @property
    def inner(self) -> Key:
        """Where the part to write lies within the part that was read."""
        return (..., *(span.inner for span in self))

    @property
    def unshared(self) -> Key:
        """The part of `inner` that no earlier tile writes, so that each pixel is counted once."""
        return (..., *(slice(s.inner.start + s.overlap, s.inner.stop) for s in self))

    def read(self, pixels: Array) -> Array:
        """Return the tile with its halo, which wraps around the ends of a periodic image."""
        sides = list(zip(self, pixels.shape[-len(self) :], strict=True))
        if all(span.read.start >= 0 and span.read.stop <= side for span, side in sides):
            return np.asarray(pixels[(slice(None),) * (pixels.ndim - len(self)) + self.source])
        return pixels[(..., *np.ix_(*(np.array(span.read) % side for span, side in sides)))]

    def blend(self, values: Array, target: Array) -> None:
        """Write `values`, which are overwritten, into the tile's `target` view of the output.

        Tiles that overlap must be written in the order that `split` gives.
        """
        for axis, span in enumerate(self, -len(self)):
            if span.overlap:
                new, old = (a.swapaxes(axis, -1)[..., : span.overlap] for a in (values, target))
                ramp = (np.arange(span.overlap, dtype=np.float32) + 0.5) / span.overlap
                new[:] = old + (new - old) * ramp
        target[:] = cast(values, target.dtype)

    def write(self, values: Array, out: Array) -> None:
        """Blend `values` into the whole output."""
        self.blend(values, out[self.destination])


class AxisRule(NamedTuple):
    """How one axis may be split for a given PSF. Lengths are in pixels."""

    halo: int
    """Read and then discarded, at each end that has a neighbouring tile."""
    margin: int = 0
    """The unobserved scene that the solver's grid adds to what was read."""
    smallest: int = SMALLEST
    """The least length of a tile without its halo."""
    alignment: int = 4
    """Tiles start at multiples of this."""
    fade: int = FADE
    periodic: bool = False

    @classmethod
    def for_plane(cls, psf_size: int, *, periodic: bool = False) -> Self:
        """Return the rule for either axis of a plane. A wider halo gains little."""
        return cls((psf_size + 2 * FADE) // 4 * 4, psf_size + 8, periodic=periodic)

    @property
    def least_grid(self) -> int:
        """A grid length that any axis can be split to fit."""
        return 4 * self.halo + self.margin + self.smallest

    def most_tiles(self, side: int) -> int:
        return max(1, side // max(self.halo, self.smallest))

    def spans(self, side: int, count: int) -> list[Span]:
        """Split an axis into `count` spans of nearly equal length."""
        if count == 1:
            return [Span(range(side), range(side))]
        starts = (side * n // count // self.alignment * self.alignment for n in range(count))
        spans = []
        for start, stop in pairwise([*starts, side]):
            read = range(start - self.halo, stop + self.halo)
            if not self.periodic:
                read = range(max(read.start, 0), min(read.stop, side))
            write = range(max(start - self.fade, 0), min(stop + self.fade, side))
            spans.append(Span(read, write, 2 * self.fade if start else 0))
        return spans

    def grid_length(self, side: int, count: int) -> int:
        """Return the length of the largest FFT grid, if the axis is split into `count` tiles."""
        longest = max(len(span.read) for span in self.spans(side, count))
        return int(next_fast_len(longest + self.margin, real=True))


def cheapest(
    shape: Sequence[int], rules: Sequence[AxisRule], most_pixels: int, workers: int = 1
) -> tuple[int, ...]:
    """Return how many tiles along each axis take the least time, with `workers` at once.

    No tile's grid has more than `most_pixels`. If that is impossible, the grids are the smallest.
    """

    def choices(side: int, rule: AxisRule) -> list[tuple[int, int]]:
        """List each grid length with the fewest tiles that achieve it."""
        counts = range(rule.most_tiles(side), 0, -1)
        return list({rule.grid_length(side, count): count for count in counts}.items())

    def cost(choice: tuple[tuple[int, int], ...]) -> tuple[int, int]:
        pixels, count = (math.prod(each) for each in zip(*choice, strict=True))
        busy = count if count == 1 else count + -count % workers
        return max(pixels, most_pixels), busy * pixels

    return tuple(count for _, count in min(product(*map(choices, shape, rules)), key=cost))


def split(shape: Sequence[int], counts: Sequence[int], rules: Sequence[AxisRule]) -> list[Tile]:
    """Split an image into so many tiles along each axis."""
    return list(map(Tile, product(*map(AxisRule.spans, rules, shape, counts))))


def covering(cut: Sequence[Tile], window: Array, rule: AxisRule) -> list[Tile]:
    """Narrow the tiles to the rectangle in which a (height, width) mask is true."""
    ends = (np.flatnonzero(window.any(axis=axis)).tolist() for axis in (1, 0))
    rows, columns = (range(each[0], each[-1] + 1) if each else range(0) for each in ends)
    narrowed = (
        Tile((*tile[:-2], tile[-2].narrowed(rows, rule), tile[-1].narrowed(columns, rule)))
        for tile in cut
    )
    return [tile for tile in narrowed if all(span.write for span in tile)]


def whole(shape: Sequence[int]) -> Tile:
    return Tile.of_box(tuple(slice(0, side) for side in shape))


def busiest(pixels: Array, side: int, skipped: Array | None = None) -> Tile:
    """Return the square of a plane with the most contrast, counting only where `skipped` is 0."""

    def contrast(tile: Tile) -> float:
        coarse = tile.read(pixels)[:, ::8, ::8].astype(float)
        if skipped is not None:
            coarse[tile.read(skipped)[:, ::8, ::8] != 0] = np.nan
        with np.errstate(all="ignore"):
            steps = np.abs(np.concatenate([np.diff(coarse, axis=a).ravel() for a in (1, 2)]))
        return float(steps[np.isfinite(steps)].sum())

    def spans(length: int) -> list[slice]:
        size = min(side, length)
        starts = np.linspace(0, length - size, min(12, 2 * length // size - 1)).astype(int)
        return [slice(start, start + size) for start in starts.tolist()]

    return max(map(Tile.of_box, product(*map(spans, pixels.shape[1:]))), key=contrast)
