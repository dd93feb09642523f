"""Compiled convolution layers for the CPU, by Winograd's minimal filtering F(4×4, 3×3).

    each 6×6 patch d and 3×3 filter g give 4×4 outputs:  Aᵀ[(G g Gᵀ) ⊙ (Bᵀ d B)]A

That takes 36 multiplications where direct convolution takes 144. Summed over the channels, they
become 36 matrix products (Lavin and Gray, "Fast algorithms for convolutional neural networks",
CVPR 2016).

Feature maps have the shape (height + 2, width + 2, channels), with a border of zeros. The height
and width are multiples of 4, and the number of channels is a multiple of 16.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from restore_cli.imaging import Array
from restore_cli.methods.network.jit import CACHE_LINE, Code, Compiled, Floats, Index, Vector, host
from restore_cli.threads import in_pieces

TILE, PATCH = 4, 6
"""The sides of an output tile, and of the input patch that it is computed from, in pixels."""
NEAR, FAR = 2 / 3, 3 / 2
"""The interpolation points are 0, ±NEAR, ±FAR and ∞. They round less than the usual ±1 and ±2."""
BATCH = 24
"""The number of tiles transformed together. They fit the L2 cache, and share each weight load."""
UNROLLED = 4
"""The number of input channels in one iteration of the innermost loop."""
PREFETCH_DISTANCE = 16
"""How many pixels ahead a pointwise layer prefetches."""
BAND_SIZE = 2**19
"""The number of values in one thread's task: about 0.5 ms, far above the cost of the call."""


def aligned_empty(*shape: int) -> Array:
    """Allocate a float32 array on a cache line's boundary, where vector loads are fastest."""
    size = math.prod(shape)
    scratch = np.empty(size + CACHE_LINE, np.float32)
    return scratch[-scratch.ctypes.data // 4 % CACHE_LINE :][:size].reshape(shape)


def _aligned_copy(array: Array) -> Array:
    copy = aligned_empty(*array.shape)
    copy[:] = array
    return copy


def padded_channels(channels: int) -> int:
    """Round a number of channels up to whole cache lines."""
    return -(-channels // CACHE_LINE) * CACHE_LINE


def bordered(height: int, width: int, channels: int, within: Array | None = None) -> Array:
    """Return uninitialized feature maps with a zero border, in the buffer `within` if given."""
    shape = height + 2, width + 2, padded_channels(channels)
    features = (
        aligned_empty(*shape) if within is None else within[: math.prod(shape)].reshape(shape)
    )
    features[[0, -1]] = features[:, [0, -1]] = 0
    return features


def _input_transform(d: Sequence[Vector]) -> list[Vector]:
    """Compute Bᵀd along one axis."""
    pairs = []
    for point, other in ((NEAR, FAR), (FAR, NEAR)):
        even, odd = d[4] - d[2] * other**2, d[3] - d[1] * other**2
        pairs += [even + odd * point, even - odd * point]
    both = NEAR**2 + FAR**2
    return [d[0] + d[4] - d[2] * both, *pairs, d[1] + d[5] - d[3] * both]


def _output_transform(m: Sequence[Vector]) -> list[Vector]:
    """Compute Aᵀm along one axis."""
    sums, differences = (m[1] + m[2], m[3] + m[4]), (m[1] - m[2], m[3] - m[4])
    return [
        m[0] + sums[0] + sums[1],
        differences[0] * NEAR + differences[1] * FAR,
        sums[0] * NEAR**2 + sums[1] * FAR**2,
        m[5] + differences[0] * NEAR**3 + differences[1] * FAR**3,
    ]


def _filter_transform(weights: Array) -> Array:
    """Compute G g Gᵀ, from the shape (outputs, inputs, 3, 3) to (6, 6, inputs, outputs)."""
    points = np.array([0, NEAR, -NEAR, FAR, -FAR])
    norms = (points[:, None] - points + np.eye(len(points))).prod(axis=1)
    g = np.vstack([np.vander(points, 3, increasing=True) / norms[:, None], [0, 0, 1]])
    return np.asarray(np.einsum("ay,oiyx,bx->abio", g, weights.astype(float), g, optimize=True))


class _Microkernel(NamedTuple):
    """A GEMM microkernel: a few rows of a matrix times the weights, accumulated in registers."""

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
                    repeated = [values.broadcast(row * self.inputs + k) for row in range(self.rows)]
                    for n, (row, lane) in enumerate(places):
                        sums[n] += repeated[row] * factors[k * self.outputs + lane]
            for (row, lane), total in zip(places, sums, strict=True):
                target[row * self.outputs + lane] = total


class _Window(NamedTuple):
    """The top left corner of a patch or tile, in feature maps with `pitch` pixels in a row."""

    corner: Floats
    pitch: Index
    channels: int

    def rows(self, count: int, channel: Index) -> list[Floats]:
        return [self.corner + channel + self.pitch * (n * self.channels) for n in range(count)]

    def prefetch(self, row: Index) -> None:
        (self.corner + self.pitch * row * self.channels).prefetch(TILE * self.channels)


def _transform_patch(code: Code, patch: _Window, out: Floats, step: int) -> None:
    """Compute Bᵀ d B, and scatter it over 36 matrices that lie `step` values apart."""
    channels = patch.channels
    for channel in code.loop(channels, host().lanes):
        rows, target = patch.rows(PATCH, channel), out + channel
        columns = [_input_transform([row[n * channels] for row in rows]) for n in range(PATCH)]
        for row, values in enumerate(zip(*columns, strict=True)):
            for column, value in enumerate(_input_transform(values)):
                target[(row * PATCH + column) * step] = value


def _transform_tile(
    code: Code, sums: Floats, step: int, base: _Window, minimum: Floats, tile: _Window
) -> None:
    """Gather m from the 36 matrices, and store max(base + Aᵀ m A, minimum) in the tile."""
    channels = tile.channels
    for channel in code.loop(channels, host().lanes):
        source, least = sums + channel, minimum.broadcast(0)
        columns = [
            _output_transform([source[(row * PATCH + column) * step] for row in range(PATCH)])
            for column in range(PATCH)
        ]
        rows = zip(base.rows(TILE, channel), tile.rows(TILE, channel), strict=True)
        for (old, new), values in zip(rows, zip(*columns, strict=True), strict=True):
            for column, value in enumerate(_output_transform(values)):
                new[column * channels] = (old[column * channels] + value).maximum(least)


def _matrix_stride(inputs: int, outputs: int) -> int:
    """Return the stride between a batch's matrices. The extra line avoids cache set conflicts."""
    return BATCH * max(inputs, outputs) + CACHE_LINE


@cache
def _winograd(inputs: int, outputs: int) -> Compiled:
    product, step = _Microkernel(BATCH // TILE, inputs, outputs), _matrix_stride(inputs, outputs)

    def convolve(
        code: Code,
        source: Floats,
        weights: Floats,
        base: Floats,
        minimum: Floats,
        target: Floats,
        scratch: Floats,
        down: Index,
        across: Index,
        adds: Index,
    ) -> None:
        """Convolve `source` into `target`, and add `base`.

        With `adds` = 1, `base` has the layout of `target`. With 0, it is one row of a tile.
        """
        pitch = across * TILE + 2
        sums, patches = scratch, scratch + step  # each product overwrites the previous input matrix

        def corner(tile: Index, inset: int) -> Index:
            return (tile // across * pitch + tile % across) * TILE + (pitch + 1) * inset

        def at(features: Floats, channels: int, tile: Index, inset: int) -> _Window:
            return _Window(features + corner(tile, inset) * channels, pitch, channels)

        for first in code.loop(down * across, BATCH):
            count = (down * across - first).minimum(BATCH)
            for n in code.loop(count):
                _transform_patch(code, at(source, inputs, first + n, 0), patches + n * inputs, step)
            for point in code.loop(PATCH**2):
                left, out = patches + point * step, sums + point * step
                factors, due = weights + point * (inputs * outputs), first + point.minimum(BATCH)
                # Prefetch this batch's output tiles and the next batch's new input pixels.
                soon = at(target, outputs, due, 1), at(source, inputs, due + BATCH, 2)
                for n in code.loop(count, product.rows):
                    for window in soon:
                        window.prefetch(n // product.rows)
                    product.trace(code, left + n * inputs, factors, out + n * outputs)
            for n in code.loop(count):
                tile = at(target, outputs, first + n, 1)
                old = _Window(base + corner(first + n, 1) * outputs * adds, pitch * adds, outputs)
                _transform_tile(code, sums + n * outputs, step, old, minimum, tile)

    return Compiled(convolve)


class Convolution:
    """A 3×3 layer without bias. `weights` has the shape (outputs, inputs, 3, 3)."""

    def __init__(self, weights: Array) -> None:
        self.outputs, self.inputs = map(padded_channels, weights.shape[:2])
        padding = (0, self.outputs - len(weights)), (0, self.inputs - weights.shape[1])
        self.weights = _aligned_copy(_filter_transform(np.pad(weights, (*padding, (0, 0), (0, 0)))))
        self.code = _winograd(self.inputs, self.outputs)

    def __call__(
        self, source: Array, target: Array, *, adds: bool = False, minimum: float = -np.inf
    ) -> None:
        """Write the result into `target`, or add it if `adds`. A `minimum` of 0 is a ReLU."""
        height, width = source.shape[0] - 2, source.shape[1] - 2
        assert source.shape[2] == self.inputs and height % TILE == width % TILE == 0
        assert target.shape == (*source.shape[:2], self.outputs)
        least, zeros = np.array([minimum], np.float32), np.zeros((TILE, self.outputs), np.float32)

        def convolve(tiles: slice) -> None:
            scratch = aligned_empty(PATCH**2 + 1, _matrix_stride(self.inputs, self.outputs))
            band, out = source[TILE * tiles.start :], target[TILE * tiles.start :]
            arrays = band, self.weights, out if adds else zeros, least, out, scratch
            self.code(*arrays, tiles.stop - tiles.start, width // TILE, int(adds))

        in_pieces(convolve, height // TILE, source.size, BAND_SIZE)


@cache
def _pointwise(inputs: int, outputs: int) -> Compiled:
    product = _Microkernel(TILE, inputs, outputs, adds=True)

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
                    (features + (column + PREFETCH_DISTANCE) * channels).prefetch(TILE * channels)
                product.trace(code, left + column * inputs, weights, out + column * outputs)

    return Compiled(add)


class Pointwise:
    """A 1×1 layer without bias. `weights` has the shape (inputs, outputs)."""

    def __init__(self, weights: Array) -> None:
        self.weights, self.code = _aligned_copy(weights), _pointwise(*weights.shape)

    def __call__(self, source: Array, target: Array) -> None:
        """Add the result to `target`. Both arrays must have contiguous rows and no border."""
        assert source.shape[:2] == target.shape[:2] and source.shape[1] % TILE == 0
        assert (source.shape[2], target.shape[2]) == self.weights.shape
        pitches = (array.strides[0] // array.itemsize for array in (source, target))
        self.code(source, self.weights, target, *source.shape[:2], *pitches)
