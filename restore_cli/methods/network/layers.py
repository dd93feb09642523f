"""A network's convolutions on the CPU, by Winograd's minimal filtering F(4×4, 3×3).

    each 6×6 patch d and 3×3 filter g give 4×4 outputs:  Aᵀ[(G g Gᵀ) ⊙ (Bᵀ d B)]A

That takes 36 products where the plain sum takes 144, and over the channels they become 36 matrix
products (Lavin and Gray, "Fast algorithms for convolutional neural networks", CVPR 2016).

Features are (height + 2, width + 2, channels), with a border of zeros. Height and width are
multiples of 4, and channels of 16.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from restore_cli.imaging import Array
from restore_cli.methods.network.jit import LINE, Code, Compiled, Floats, Index, Vector, host
from restore_cli.threads import in_pieces

TILE, PATCH = 4, 6
"""The sides of an output tile, and of the patch that it is made from."""
NEAR, FAR = 2 / 3, 3 / 2
"""Polynomials are evaluated at 0, ±NEAR, ±FAR and ∞, which loses fewer digits than ±1 and ±2."""
BATCH = 24
"""Tiles that are transformed together: they fit the second cache, and share the weights' loads."""
UNROLLED = 4
"""Input channels in one turn of the innermost loop."""
AHEAD = 16
"""Pixels that a pointwise layer asks of memory before it needs them."""
BAND = 2**19
"""Values that a thread takes at once: half a millisecond's work, which dwarfs the call."""


def aligned(*shape: int) -> Array:
    """Not initialised. Vectors that straddle two cache lines are slower."""
    size = math.prod(shape)
    room = np.empty(size + LINE, np.float32)
    return room[-room.ctypes.data // 4 % LINE :][:size].reshape(shape)


def _copied(array: Array) -> Array:
    copy = aligned(*array.shape)
    copy[:] = array
    return copy


def whole_lines(channels: int) -> int:
    return -(-channels // LINE) * LINE


def blank(height: int, width: int, channels: int, within: Array | None = None) -> Array:
    """Features with their border, and nothing yet inside it. They may overwrite a flat array."""
    shape = height + 2, width + 2, whole_lines(channels)
    features = aligned(*shape) if within is None else within[: math.prod(shape)].reshape(shape)
    features[[0, -1]] = features[:, [0, -1]] = 0
    return features


def _evaluated(d: Sequence[Vector]) -> list[Vector]:
    """Bᵀd."""
    pairs = []
    for point, other in ((NEAR, FAR), (FAR, NEAR)):
        even, odd = d[4] - d[2] * other**2, d[3] - d[1] * other**2
        pairs += [even + odd * point, even - odd * point]
    both = NEAR**2 + FAR**2
    return [d[0] + d[4] - d[2] * both, *pairs, d[1] + d[5] - d[3] * both]


def _interpolated(m: Sequence[Vector]) -> list[Vector]:
    """Aᵀm."""
    sums, differences = (m[1] + m[2], m[3] + m[4]), (m[1] - m[2], m[3] - m[4])
    return [
        m[0] + sums[0] + sums[1],
        differences[0] * NEAR + differences[1] * FAR,
        sums[0] * NEAR**2 + sums[1] * FAR**2,
        m[5] + differences[0] * NEAR**3 + differences[1] * FAR**3,
    ]


def _transformed_filters(weights: Array) -> Array:
    """G g Gᵀ, as (6, 6, inputs, outputs), from (outputs, inputs, 3, 3)."""
    points = np.array([0, NEAR, -NEAR, FAR, -FAR])
    norms = (points[:, None] - points + np.eye(len(points))).prod(axis=1)
    g = np.vstack([np.vander(points, 3, increasing=True) / norms[:, None], [0, 0, 1]])
    return np.asarray(np.einsum("ay,oiyx,bx->abio", g, weights.astype(float), g, optimize=True))


class _Product(NamedTuple):
    """Some rows of a matrix times the weights, with all the sums held in registers."""

    rows: int
    inputs: int
    outputs: int
    adds: bool = False

    def trace(self, code: Code, left: Floats, weights: Floats, out: Floats) -> None:
        lanes = host().lanes
        width = min(2 * lanes, self.outputs)
        places = [(row, lane) for row in range(self.rows) for lane in range(0, width, lanes)]
        for first in code.loop(self.outputs, width):
            target = out + first
            sums = [target[r * self.outputs + c] if self.adds else code.zero() for r, c in places]
            for start in code.loop(self.inputs, UNROLLED, sums):
                values, factors = left + start, weights + first + start * self.outputs
                for k in range(UNROLLED):
                    repeated = [values.repeated(row * self.inputs + k) for row in range(self.rows)]
                    for n, (row, lane) in enumerate(places):
                        sums[n] += repeated[row] * factors[k * self.outputs + lane]
            for (row, lane), total in zip(places, sums, strict=True):
                target[row * self.outputs + lane] = total


class _Window(NamedTuple):
    """The top left corner of a patch or tile, in features with `pitch` pixels to a row."""

    corner: Floats
    pitch: Index
    channels: int

    def rows(self, count: int, channel: Index) -> list[Floats]:
        return [self.corner + channel + self.pitch * (n * self.channels) for n in range(count)]

    def prefetch(self, row: Index) -> None:
        (self.corner + self.pitch * row * self.channels).prefetch(TILE * self.channels)


def _spread(code: Code, patch: _Window, out: Floats, step: int) -> None:
    """Bᵀ d B, over 36 matrices that lie `step` apart."""
    channels = patch.channels
    for channel in code.loop(channels, host().lanes):
        rows, target = patch.rows(PATCH, channel), out + channel
        columns = [_evaluated([row[n * channels] for row in rows]) for n in range(PATCH)]
        for row, values in enumerate(zip(*columns, strict=True)):
            for column, value in enumerate(_evaluated(values)):
                target[(row * PATCH + column) * step] = value


def _gather(
    code: Code, sums: Floats, step: int, base: _Window, floor: Floats, tile: _Window
) -> None:
    """max(base + Aᵀ m A, floor), from the 36 matrices."""
    channels = tile.channels
    for channel in code.loop(channels, host().lanes):
        source, least = sums + channel, floor.repeated(0)
        columns = [
            _interpolated([source[(row * PATCH + column) * step] for row in range(PATCH)])
            for column in range(PATCH)
        ]
        rows = zip(base.rows(TILE, channel), tile.rows(TILE, channel), strict=True)
        for (old, new), values in zip(rows, zip(*columns, strict=True), strict=True):
            for column, value in enumerate(_interpolated(values)):
                new[column * channels] = (old[column * channels] + value).at_least(least)


def _spacing(inputs: int, outputs: int) -> int:
    """Between a batch's matrices. The odd line keeps them in different sets of the cache."""
    return BATCH * max(inputs, outputs) + LINE


@cache
def _winograd(inputs: int, outputs: int) -> Compiled:
    product, step = _Product(BATCH // TILE, inputs, outputs), _spacing(inputs, outputs)

    def convolve(
        code: Code,
        source: Floats,
        weights: Floats,
        base: Floats,
        floor: Floats,
        target: Floats,
        room: Floats,
        down: Index,
        across: Index,
        adds: Index,
    ) -> None:
        """`adds` is 1 where `base` is laid out as `target`, and 0 where it is one row of a tile."""
        pitch = across * TILE + 2
        sums, patches = room, room + step  # each product overwrites the matrix that was used last

        def corner(tile: Index, inset: int) -> Index:
            return (tile // across * pitch + tile % across) * TILE + (pitch + 1) * inset

        def at(features: Floats, channels: int, tile: Index, inset: int) -> _Window:
            return _Window(features + corner(tile, inset) * channels, pitch, channels)

        for first in code.loop(down * across, BATCH):
            count = (down * across - first).at_most(BATCH)
            for n in code.loop(count):
                _spread(code, at(source, inputs, first + n, 0), patches + n * inputs, step)
            for point in code.loop(PATCH**2):
                left, out = patches + point * step, sums + point * step
                factors, due = weights + point * (inputs * outputs), first + point.at_most(BATCH)
                # Meanwhile, memory sends this batch's targets and what is new to the next batch.
                soon = at(target, outputs, due, 1), at(source, inputs, due + BATCH, 2)
                for n in code.loop(count, product.rows):
                    for window in soon:
                        window.prefetch(n // product.rows)
                    product.trace(code, left + n * inputs, factors, out + n * outputs)
            for n in code.loop(count):
                tile = at(target, outputs, first + n, 1)
                old = _Window(base + corner(first + n, 1) * outputs * adds, pitch * adds, outputs)
                _gather(code, sums + n * outputs, step, old, floor, tile)

    return Compiled(convolve)


class Convolution:
    """3×3, with no bias. `weights` are (outputs, inputs, 3, 3)."""

    def __init__(self, weights: Array) -> None:
        self.outputs, self.inputs = map(whole_lines, weights.shape[:2])
        padding = (0, self.outputs - len(weights)), (0, self.inputs - weights.shape[1])
        self.weights = _copied(_transformed_filters(np.pad(weights, (*padding, (0, 0), (0, 0)))))
        self.code = _winograd(self.inputs, self.outputs)

    def __call__(
        self, source: Array, target: Array, *, adds: bool = False, floor: float = -np.inf
    ) -> None:
        """Write into `target`, or add to it. A `floor` of 0 is a ReLU."""
        height, width = source.shape[0] - 2, source.shape[1] - 2
        assert source.shape[2] == self.inputs and height % TILE == width % TILE == 0
        assert target.shape == (*source.shape[:2], self.outputs)
        least, zeros = np.array([floor], np.float32), np.zeros((TILE, self.outputs), np.float32)

        def convolve(tiles: slice) -> None:
            room = aligned(PATCH**2 + 1, _spacing(self.inputs, self.outputs))
            band, out = source[TILE * tiles.start :], target[TILE * tiles.start :]
            arrays = band, self.weights, out if adds else zeros, least, out, room
            self.code(*arrays, tiles.stop - tiles.start, width // TILE, int(adds))

        in_pieces(convolve, height // TILE, source.size, BAND)


@cache
def _pointwise(inputs: int, outputs: int) -> Compiled:
    product = _Product(TILE, inputs, outputs, adds=True)

    def add(
        code: Code,
        source: Floats,
        weights: Floats,
        target: Floats,
        height: Index,
        width: Index,
        source_pitch: Index,
        target_pitch: Index,
    ) -> None:
        for row in code.loop(height):
            for column in code.loop(width, product.rows):
                left, out = source + row * source_pitch, target + row * target_pitch
                for features, channels in ((left, inputs), (out, outputs)):
                    (features + (column + AHEAD) * channels).prefetch(TILE * channels)
                product.trace(code, left + column * inputs, weights, out + column * outputs)

    return Compiled(add)


class Pointwise:
    """1×1, with no bias. `weights` are (inputs, outputs)."""

    def __init__(self, weights: Array) -> None:
        self.weights, self.code = _copied(weights), _pointwise(*weights.shape)

    def __call__(self, source: Array, target: Array) -> None:
        """Add to `target`. Neither has a border; each row of theirs is contiguous."""
        assert source.shape[:2] == target.shape[:2] and source.shape[1] % TILE == 0
        assert (source.shape[2], target.shape[2]) == self.weights.shape
        pitches = (array.strides[0] // array.itemsize for array in (source, target))
        self.code(source, self.weights, target, *source.shape[:2], *pitches)
