"""The blur model: the kernel for a channel at a position, and where it came from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from restore_cli.errors import InputError
from restore_cli.imaging import Array
from restore_cli.imaging.acquisition import Spacing


def shares(places: Array, count: int) -> Array:
    """Return the (count, places) bilinear weights of a grid's cells along one axis.

    Places run from 0 to 1 across the image. Beyond the outermost centres, the nearest cell has all
    the weight.
    """
    cells = np.clip(places * count - 0.5, 0, count - 1)
    return np.asarray(np.maximum(0, 1 - np.abs(cells - np.arange(count)[:, None])), np.float32)


class Field(NamedTuple):
    """One channel's PSF over the frame. Each kernel holds at the centre of its cell."""

    kernels: Array
    """(rows, columns, [depth,] height, width): an even grid of kernels that each sum to 1."""
    spacing: Spacing | None = None
    """The sampling of an optical PSF, which is stored when it is written to a file."""

    @classmethod
    def uniform(cls, kernel: Array, spacing: Spacing | None = None) -> Self:
        return cls(kernel[None, None], spacing)

    @classmethod
    def weighted_mean(cls, fields: Sequence["Field"], weights: Array) -> Self:
        """Average 2-D fields, on the finest of their grids and with the largest kernel's size."""
        rows, columns, *shape = np.max([field.kernels.shape for field in fields], axis=0)
        total = np.zeros((rows, columns, *shape))
        for field, weight in zip(fields, weights, strict=True):
            sides = zip(shape, field.kernel_shape, strict=True)
            box = [slice(n // 2 - own // 2, n // 2 - own // 2 + own) for n, own in sides]
            for row, column in np.ndindex(rows, columns):
                kernel = field.at((row + 0.5) / rows, (column + 0.5) / columns)
                total[row, column, *box] += weight * kernel
        return cls(total)

    @property
    def varies(self) -> bool:
        return self.kernels.shape[:2] != (1, 1)

    @property
    def kernel_shape(self) -> tuple[int, ...]:
        return tuple(self.kernels.shape[2:])

    @property
    def mean(self) -> Array:
        """The one kernel that best stands for them all."""
        return np.asarray(self.kernels.mean(axis=(0, 1)))

    @property
    def sharpest(self) -> Array:
        """Detail that this kernel cannot pass is out of place anywhere in the frame."""
        kernels = self.kernels.reshape(-1, *self.kernel_shape)
        return np.asarray(max(kernels, key=lambda kernel: float(np.square(kernel).sum())))

    def at(self, row: float, column: float) -> Array:
        """Return the kernel at a place whose coordinates run from 0 to 1 across the image."""
        if not self.varies:
            return self.mean
        down = shares(np.array([row]), self.kernels.shape[0])[:, 0]
        across = shares(np.array([column]), self.kernels.shape[1])[:, 0]
        return np.asarray(np.einsum("r,c,rc...->...", down, across, self.kernels))


@dataclass(frozen=True)
class BlurModel:
    fields: tuple[Field, ...]
    """One for all channels, or one for each."""
    origin: str
    """What `--psf` takes to give it again, as far as a string can."""
    warnings: tuple[str, ...] = ()

    @property
    def volumetric(self) -> bool:
        """Whether it blurs along Z too."""
        return any(len(field.kernel_shape) == 3 for field in self.fields)

    def of(self, channel: int) -> Field:
        if len(self.fields) == 1:
            return self.fields[0]
        if channel >= len(self.fields):
            raise InputError(f"it has more channels than the {len(self.fields)} PSFs")
        return self.fields[channel]

    def volume_kernel(self, channel: int) -> Array:
        """Return a channel's kernel with three axes, even if that channel's PSF has only two."""
        if (field := self.of(channel)).varies:
            raise InputError("a PSF that varies across the frame cannot be used beside a 3-D one")
        return field.mean.reshape(-1, *field.kernel_shape[-2:])

    def shared_by(self, channels: range) -> bool:
        first = self.of(channels[0]).kernels
        return all(np.array_equal(self.of(channel).kernels, first) for channel in channels[1:])
