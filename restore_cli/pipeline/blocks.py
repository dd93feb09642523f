"""How a volume is cut into blocks, to suit the memory and the PSF. Their results do not overlap."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from restore_cli.errors import InputError
from restore_cli.imaging import Array, boxes
from restore_cli.imaging.operators.volume import Box, Shape, widths
from restore_cli.pipeline.layout import MODEST
from restore_cli.pipeline.settings import DEFAULT_MEMORY, RUNTIME, Restoration

BYTES_PER_VOXEL = 72
"""Of a grid, at the peak of any method."""
LEAST_MARGIN = (8, 16, 16)
LEAST_HALO = (10, 24, 24)
MARGIN_WIDTHS = (2.5, 4, 4)
HALO_WIDTHS = (3, 6, 6)
"""For a wider PSF, in its widths at half maximum."""
LEAST_CORE = (8, 32, 32)
GRAIN = (1, 16, 16)
"""The sides of blocks are multiples of this, and so of the overview's usual cells."""


class Block(NamedTuple):
    read: Box
    write: Box

    @property
    def inner(self) -> Box:
        """Where the part to write lies in the part that was read."""
        return tuple(
            slice(own.start - read.start, own.stop - read.start)
            for read, own in zip(self.read, self.write, strict=True)
        )


class Room(NamedTuple):
    """What a PSF needs around a block, along each axis."""

    margin: Shape
    """Unobserved, and shared by the two opposite faces."""
    halo: Shape
    """Read and then thrown away, at each face that another block lies behind."""

    @classmethod
    def of(cls, kernel: Array) -> "Room":
        def sizes(least: Shape, factors: tuple[float, ...]) -> Shape:
            return tuple(np.maximum(least, np.ceil(widths(kernel) * factors)).astype(int).tolist())

        return cls(sizes(LEAST_MARGIN, MARGIN_WIDTHS), sizes(LEAST_HALO, HALO_WIDTHS))

    def grid(self, frame: Shape) -> Shape:
        depth, *lateral = (a + b for a, b in zip(frame, self.margin, strict=True))
        return next_fast_len(depth), *(next_fast_len(side, real=True) for side in lateral)

    def blocks(self, shape: Shape, core: Shape) -> list[Block]:
        def haloed(span: slice, halo: int, side: int) -> slice:
            return slice(max(0, span.start - halo), min(span.stop + halo, side))

        cores = boxes.grid(shape, core)
        return [Block(tuple(map(haloed, box, self.halo, shape)), box) for box in cores]

    def core(self, shape: Shape, most: int) -> Shape:
        """The size that costs least, among those whose grids have `most` voxels.

        If there is none, it is the smallest.
        """

        def choices(side: int, step: int, least: int, halo: int) -> list[tuple[int, int, int]]:
            """The side of a core and of the largest frame, and the number of blocks."""
            counts = range(1, max(1, side // max(least, halo)) + 1)
            cores = sorted({min(side, -(-side // (n * step)) * step) for n in counts})
            return [
                (core, min(side, core + halo * min(count - 1, 2)), count)
                for core in cores
                for count in [-(-side // core)]
            ]

        def cost(choice: tuple[tuple[int, int, int], ...]) -> tuple[int, int]:
            _, frame, counts = zip(*choice, strict=True)
            voxels = math.prod(self.grid(frame))
            return max(voxels, most), voxels * math.prod(counts)

        best = min(product(*map(choices, shape, GRAIN, LEAST_CORE, self.halo)), key=cost)
        return tuple(core for core, _, _ in best)


def most_voxels(settings: Restoration) -> int:
    """Of a grid."""
    budget = settings.memory or DEFAULT_MEMORY
    free = max(budget - RUNTIME - settings.resident_bytes, min(budget // 4, MODEST))
    return free // BYTES_PER_VOXEL


def blocks_of(shape: Shape, kernel: Array, settings: Restoration) -> list[Block]:
    """They form an even grid, and follow from these three alone."""
    room = Room.of(kernel.astype(np.float32))
    blocks = room.blocks(shape, room.core(shape, most_voxels(settings)))
    if settings.assumptions.periodic and len(blocks) > 1:
        raise InputError("a periodic volume cannot be cut into blocks; raise --memory")
    return blocks
