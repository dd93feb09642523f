"""Convolution with one kernel, on a periodic grid."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.fft

from restore_cli import threads
from restore_cli.imaging import Array

Grid = tuple[int, int]


def _workers(array: Array) -> int:
    return threads.available() if array.size > 200_000 else 1


def fft(image: Array) -> Array:
    """The real transform over the last two axes."""
    return np.asarray(scipy.fft.rfft2(image, workers=_workers(image)))


def ifft(spectrum: Array, grid: Grid, *, reuse: bool = False) -> Array:
    """The inverse of `fft`. With `reuse`, it may overwrite `spectrum`."""
    workers = _workers(spectrum)
    columns = scipy.fft.ifft(spectrum, axis=-2, overwrite_x=reuse, workers=workers)
    return np.asarray(scipy.fft.irfft(columns, grid[1], workers=workers))


def transfer_of(kernel: Array, grid: Grid) -> Array:
    """A kernel's frequency response on a periodic grid, around which a larger kernel wraps."""
    rows, columns = (
        (np.arange(n) - n // 2) % side for n, side in zip(kernel.shape, grid, strict=True)
    )
    wrapped = np.zeros(grid, np.float32)
    np.add.at(wrapped, np.ix_(rows, columns), kernel)
    return fft(wrapped)


def roughness(grid: Grid) -> Array:
    """|∇|² at each frequency: the response of the negated five-point Laplacian, from 0 to 8."""
    down = 2 - 2 * np.cos(2 * np.pi * np.fft.fftfreq(grid[0]))
    across = 2 - 2 * np.cos(2 * np.pi * np.fft.rfftfreq(grid[1]))
    return np.asarray(down.astype(np.float32)[:, None] + across.astype(np.float32))


def dot(a: Array, b: Array) -> float:
    """The inner product of two real arrays, the same for any number of threads."""
    return float(np.einsum("...i,...i->...", a, b).sum(dtype=np.float64))


def spectral_dot(a: Array, b: Array, grid: Grid) -> float:
    """The inner product of two images, from their transforms (Parseval)."""
    product = (a.real * b.real + a.imag * b.imag).sum(axis=tuple(range(a.ndim - 1)), dtype=float)
    unpaired = product[0] + (product[-1] if grid[1] % 2 == 0 else 0)
    return float(2 * product.sum() - unpaired) / (grid[0] * grid[1])


class Blur:
    """Periodic convolution H on a grid."""

    def __init__(self, psf: Array, grid: Grid) -> None:
        self.psf = psf
        self.grid = grid
        self.transfer = transfer_of(psf, grid)

    @cached_property
    def power(self) -> Array:
        """|H|²."""
        return np.asarray(self.transfer.real**2 + self.transfer.imag**2)

    def filter(self, image: Array, response: Array) -> Array:
        """Apply any frequency response on this grid."""
        spectrum = fft(image)
        spectrum *= response
        return ifft(spectrum, self.grid, reuse=True)

    def locally(self, work: Callable[["Blur", Array], Array], image: Array) -> Array:
        """What `work` makes of an image under the blur that holds at each place."""
        return work(self, image)

    def __call__(self, image: Array) -> Array:
        return self.filter(image, self.transfer)

    def adjoint(self, image: Array) -> Array:
        """Hᵀ: correlation with the PSF."""
        return self.filter(image, self.transfer.conj())


def fast_grid(height: int, width: int) -> Grid:
    """The smallest grid of at least this size whose sides are even and quick to transform."""
    rows, columns = (2 * scipy.fft.next_fast_len((n + 1) // 2, real=True) for n in (height, width))
    return rows, columns
