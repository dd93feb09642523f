"""Convolution with one 2-D kernel on a periodic grid, by FFT."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.fft

from restore_cli import threads
from restore_cli.imaging import Array

Grid = tuple[int, int]


def _workers(array: Array) -> int:
    """Return the number of FFT threads. Threads do not pay on small arrays."""
    return threads.available() if array.size > 200_000 else 1


def fft(image: Array) -> Array:
    """Return the real FFT over the last two axes."""
    return np.asarray(scipy.fft.rfft2(image, workers=_workers(image)))


def ifft(spectrum: Array, grid: Grid, *, reuse: bool = False) -> Array:
    """Invert `fft`. With `reuse`, `spectrum` may be overwritten."""
    workers = _workers(spectrum)
    columns = scipy.fft.ifft(spectrum, axis=-2, overwrite_x=reuse, workers=workers)
    return np.asarray(scipy.fft.irfft(columns, grid[1], workers=workers))


def transfer_function(kernel: Array, grid: Grid) -> Array:
    """Return a kernel's transfer function on a periodic grid. A kernel larger than the grid wraps
    around."""
    rows, columns = (
        (np.arange(n) - n // 2) % side for n, side in zip(kernel.shape, grid, strict=True)
    )
    wrapped = np.zeros(grid, np.float32)
    np.add.at(wrapped, np.ix_(rows, columns), kernel)
    return fft(wrapped)


def gradient_spectrum(grid: Grid) -> Array:
    """Return |∇|² at each frequency: the response of the negated five-point Laplacian, from
    0 to 8."""
    down = 2 - 2 * np.cos(2 * np.pi * np.fft.fftfreq(grid[0]))
    across = 2 - 2 * np.cos(2 * np.pi * np.fft.rfftfreq(grid[1]))
    return np.asarray(down.astype(np.float32)[:, None] + across.astype(np.float32))


def dot(a: Array, b: Array) -> float:
    """Return the inner product of two real arrays. The result does not depend on the number of
    threads."""
    return float(np.einsum("...i,...i->...", a, b).sum(dtype=np.float64))


def spectral_dot(a: Array, b: Array, grid: Grid) -> float:
    """Return the inner product of two images from their real FFTs, by Parseval's theorem."""
    product = (a.real * b.real + a.imag * b.imag).sum(axis=tuple(range(a.ndim - 1)), dtype=float)
    unpaired = product[0] + (product[-1] if grid[1] % 2 == 0 else 0)
    return float(2 * product.sum() - unpaired) / (grid[0] * grid[1])


class Blur:
    """The periodic convolution H with one kernel. Calling it applies H."""

    def __init__(self, psf: Array, grid: Grid) -> None:
        self.psf = psf
        self.grid = grid
        self.transfer = transfer_function(psf, grid)

    @cached_property
    def power(self) -> Array:
        """The squared magnitude |H|² of the transfer function."""
        return np.asarray(self.transfer.real**2 + self.transfer.imag**2)

    def filter(self, image: Array, response: Array) -> Array:
        """Apply any frequency response on this grid."""
        spectrum = fft(image)
        spectrum *= response
        return ifft(spectrum, self.grid, reuse=True)

    def locally(self, work: Callable[["Blur", Array], Array], image: Array) -> Array:
        """Apply `work(blur, image)` with the blur that holds at each position, which here is
        uniform."""
        return work(self, image)

    def __call__(self, image: Array) -> Array:
        return self.filter(image, self.transfer)

    def adjoint(self, image: Array) -> Array:
        """Apply Hᵀ, which is correlation with the PSF."""
        return self.filter(image, self.transfer.conj())

    def back_projector(self, whitening: float) -> Array:
        """Return the response Hᵀ / (|H| + whitening), with a gain of 1 at zero frequency.

        It is narrower than Hᵀ, so Richardson-Lucy's iteration converges in fewer steps with it
        (Guo and others, Nature Biotechnology 38, 2020). A small `whitening` makes it narrowest.
        """
        gain = (1 + whitening) / (np.abs(self.transfer) + whitening)
        return np.asarray(self.transfer.conj() * gain)


def fast_grid(height: int, width: int) -> Grid:
    """Return the smallest grid of at least this size whose sides are even and fast FFT lengths."""
    rows, columns = (2 * scipy.fft.next_fast_len((n + 1) // 2, real=True) for n in (height, width))
    return rows, columns
