"""Overlapping tiles. Each is read with a halo, and fades into the ones above and to the left."""

import math
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.operators.blur import Grid, fast_grid
from restore_cli.imaging.units import cast

FADE = 16
"""Half the width of the cross-fade."""
SMALLEST = 4 * FADE
"""A tile's own side, at least."""


class Span(NamedTuple):
    """A tile along one axis."""

    read: range
    """It runs past the image's ends only if the image is periodic."""
    write: range

    @property
    def source(self) -> slice:
        return slice(self.read.start, self.read.stop)

    @property
    def target(self) -> slice:
        return slice(self.write.start, self.write.stop)

    @property
    def inner(self) -> slice:
        """Where the part to write lies in the part that was read."""
        return slice(self.write.start - self.read.start, self.write.stop - self.read.start)

    @property
    def own(self) -> slice:
        """The same, without what the tile before it writes too."""
        return slice(self.inner.start + 2 * FADE * (self.write.start > 0), self.inner.stop)


class Tile(NamedTuple):
    rows: Span
    columns: Span

    @property
    def inner(self) -> tuple[slice, slice, slice]:
        return slice(None), self.rows.inner, self.columns.inner

    def read(self, pixels: Array) -> Array:
        if all(
            s.read.start >= 0 and s.read.stop <= n
            for s, n in zip(self, pixels.shape[1:], strict=True)
        ):
            return pixels[..., self.rows.source, self.columns.source]
        wrapped = (np.array(s.read) % n for s, n in zip(self, pixels.shape[1:], strict=True))
        return pixels[(..., *np.ix_(*wrapped))]

    def write(self, values: Array, out: Array) -> None:
        """Tiles must be written in the order that `layout` gives."""
        target = out[..., self.rows.target, self.columns.target]
        ramp = (np.arange(2 * FADE, dtype=np.float32) + 0.5) / (2 * FADE)
        for span, new, old in (
            (self.rows, values, target),
            (self.columns, values.swapaxes(1, 2), target.swapaxes(1, 2)),
        ):
            if span.write.start:
                new, old = new[:, : 2 * FADE], old[:, : 2 * FADE]
                new[:] = old + (new - old) * ramp[:, None]
        target[:] = cast(values, out.dtype)


def _spans(side: int, count: int, halo: int, periodic: bool) -> list[Span]:
    if count == 1:
        return [Span(range(side), range(side))]
    spans = []
    for start, stop in pairwise([*(side * n // count // 4 * 4 for n in range(count)), side]):
        read = range(start - halo, stop + halo)
        if not periodic:
            read = range(max(read.start, 0), min(read.stop, side))
        spans.append(Span(read, range(max(start - FADE, 0), min(stop + FADE, side))))
    return spans


def halo_for(reach: int) -> int:
    """How far a tile reads past its own part, for a PSF of this size. More gains little."""
    return (reach + 2 * FADE) // 4 * 4


def margin_for(reach: int) -> int:
    """What a tile's grid has beyond its frame."""
    return reach + 8


def least_side(reach: int) -> int:
    """Of a tile's grid: any image can be cut into squares of this side."""
    return 4 * halo_for(reach) + margin_for(reach) + SMALLEST


def cheapest(shape: Grid, reach: int, most_pixels: int, *, periodic: bool = False) -> Grid:
    """How many tiles, down and across, cost least if each one's grid has at most `most_pixels`."""
    halo, margin = halo_for(reach), margin_for(reach)

    def extent(side: int, count: int) -> float:
        return side / count + margin + halo * min(count - 1 + (periodic and count > 1), 2)

    counts = [range(1, max(1, side // max(halo, SMALLEST)) + 1) for side in shape]
    options = []
    for down in counts[0]:
        height = extent(shape[0], down)
        across = next((n for n in counts[1] if height * extent(shape[1], n) <= most_pixels), None)
        if across:
            # An even number of tiles keeps two cores busy to the end.
            total = down * across
            grid = fast_grid(int(height), int(extent(shape[1], across)))
            cost = (total + (total > 1) * (total % 2)) * math.prod(grid)
            options.append((cost, down, across))
    return min(options)[1:]


def layout(shape: Grid, counts: Grid, halo: int, *, periodic: bool = False) -> list[Tile]:
    spans = (_spans(side, n, halo, periodic) for side, n in zip(shape, counts, strict=True))
    return [Tile(*pair) for pair in product(*spans)]


def whole(shape: Grid) -> Tile:
    return layout(shape, (1, 1), 0)[0]


def busiest(pixels: Array, side: int, skipped: Array | None = None) -> Tile:
    """The square of this side with the most contrast where `skipped` is 0, of some spread out."""

    def contrast(tile: Tile) -> float:
        coarse = tile.read(pixels)[:, ::8, ::8].astype(float)
        if skipped is not None:
            coarse[tile.read(skipped)[:, ::8, ::8] != 0] = np.nan
        with np.errstate(all="ignore"):
            steps = np.abs(np.concatenate([np.diff(coarse, axis=a).ravel() for a in (1, 2)]))
        return float(steps[np.isfinite(steps)].sum())

    def spans(length: int) -> list[Span]:
        size = min(side, length)
        starts = np.linspace(0, length - size, min(12, 2 * length // size - 1)).astype(int)
        return [Span(*[range(start, start + size)] * 2) for start in starts]

    return max((Tile(*pair) for pair in product(*map(spans, pixels.shape[1:]))), key=contrast)
