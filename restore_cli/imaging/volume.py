"""One channel of one time point, which need not be in memory."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.acquisition import Spacing
from restore_cli.imaging.operators.volume import Box, Shape


@dataclass(frozen=True)
class Volume:
    voxels: Array
    """(planes, height, width). It needs only `shape`, `dtype`, and to take three slices."""
    masks: tuple[Array, ...] = ()
    """The same: true where the file or the user says that a voxel is no data."""
    nodata: tuple[float, ...] = ()
    """Values that say the same."""
    spacing: Spacing = field(default_factory=Spacing)
    saturation: float | None = None
    """Where the file states it."""

    @property
    def shape(self) -> Shape:
        return tuple(self.voxels.shape)

    @property
    def whole(self) -> Box:
        return tuple(slice(0, side) for side in self.shape)

    def read(self, box: Box) -> tuple[Array, Array]:
        """The voxels as they are, and which of them are stated to be foreign."""
        voxels = np.asarray(self.voxels[box])
        foreign = ~np.isfinite(voxels) if voxels.dtype.kind == "f" else np.zeros(voxels.shape, bool)
        with np.errstate(over="ignore"):
            for value in self.nodata:
                foreign |= voxels == value
        for mask in self.masks:
            foreign |= mask[box]
        return voxels, foreign


def spread(shape: Shape, size: Sequence[int], counts: Sequence[int]) -> list[Box]:
    """Boxes of this size, up to so many along each axis, from end to end of the volume."""

    def spans(side: int, length: int, most: int) -> list[slice]:
        starts = np.linspace(0, max(0, side - length), min(most, -(-side // length))).astype(int)
        return [slice(start, min(start + length, side)) for start in starts.tolist()]

    return list(product(*map(spans, shape, size, counts)))
