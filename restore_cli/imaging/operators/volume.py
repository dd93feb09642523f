"""Convolution with one 3-D kernel on a periodic grid, computed in chunks that fit
the CPU's cache."""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from restore_cli.imaging import Array
from restore_cli.threads import in_pieces

Shape = tuple[int, ...]
Box = tuple[slice, ...]


def crop_kernel(kernel: Array, reach: Sequence[int]) -> Array:
    """Crop a kernel to within `reach` voxels of its origin along each axis."""
    middles = (side // 2 for side in kernel.shape)
    spans = (slice(max(0, n - most), n + most + 1) for n, most in zip(middles, reach, strict=True))
    return kernel[tuple(spans)]


def wrap_to_grid(kernel: Array, grid: Shape) -> Array:
    """Place a kernel on the grid with its origin at the first voxel. A larger
    kernel wraps around."""
    for axis, side in enumerate(grid):
        layers = np.moveaxis(kernel, axis, 0)
        total = np.zeros((side, *layers.shape[1:]), np.float32)
        for place, layer in enumerate(layers, -(len(layers) // 2)):
            total[place % side] += layer
        kernel = np.moveaxis(total, 0, axis)
    return kernel


def fwhm_per_axis(kernel: Array, peak: Shape | None = None) -> Array:
    """Return the FWHM in voxels along each axis, measured through the peak."""
    peak = peak or tuple(map(int, np.unravel_index(kernel.argmax(), kernel.shape)))
    z, y, x = peak
    lines = kernel[:, y, x], kernel[z, :, x], kernel[z, y]
    # A linear ramp around the half maximum gives sub-voxel precision.
    return np.array([np.clip(2 * line / line.max() - 0.5, 0, 1).sum() for line in lines])


def gradient_spectra(grid: Shape, aspect: float) -> tuple[Array, Array]:
    """Return the axial and lateral parts of |∇|² at each frequency. Z differences are scaled by
    `aspect`."""
    z, y, x = (2 - 2 * np.cos(2 * np.pi * np.fft.fftfreq(side)) for side in grid)
    lateral = y[:, None] + x[: grid[2] // 2 + 1]
    return (aspect**2 * z).astype(np.float32)[:, None, None], lateral.astype(np.float32)


def fft_along_z(spectrum: Array, *, inverse: bool = False) -> None:
    """Apply the FFT or its inverse along the first axis, in place."""
    transform = scipy.fft.ifft if inverse else scipy.fft.fft
    result = transform(spectrum, axis=0, overwrite_x=True)
    if not np.may_share_memory(result, spectrum):
        spectrum[:] = result


def ifft_planes(spectra: Array, grid: Shape) -> Array:
    """Invert `fft_planes`. It overwrites `spectra`."""
    columns = scipy.fft.ifft(spectra, axis=1, overwrite_x=True)
    return np.asarray(scipy.fft.irfft(columns, grid[2]))


def fft_planes(volume: Array) -> Array:
    """Return the real 2-D FFT of each plane."""
    return np.asarray(scipy.fft.rfft2(volume))


class VolumeBlur:
    """The periodic convolution H on a grid of (planes, rows, columns). Calling it applies H."""

    def __init__(self, kernel: Array, grid: Shape) -> None:
        self.grid = grid
        self.transfer = self.spectrum(wrap_to_grid(kernel, grid))

    @property
    def power(self) -> Array:
        """The squared magnitude |H|² of the transfer function."""
        return np.asarray(self.transfer.real**2 + self.transfer.imag**2)

    def plane_spectra(self, volume: Array) -> Array:
        """Return the real 2-D FFT of each plane, computed in parallel."""
        spectra = np.empty((*self.grid[:2], self.grid[2] // 2 + 1), np.complex64)
        in_pieces(lambda z: np.copyto(spectra[z], fft_planes(volume[z])), len(volume), volume.size)
        return spectra

    def spectrum(self, volume: Array) -> Array:
        """Return the real 3-D FFT of a volume."""
        spectra = self.plane_spectra(volume)
        in_pieces(lambda rows: fft_along_z(spectra[:, rows]), self.grid[1], volume.size)
        return spectra

    def filter_to_plane_spectra(
        self, volume: Array, response: Array, *, conjugate: bool = False
    ) -> Array:
        """Filter a volume, and return the result as the 2-D FFT of each plane."""
        spectra = self.plane_spectra(volume)

        def multiply(rows: slice) -> None:
            fft_along_z(part := spectra[:, rows])
            part *= response[:, rows].conj() if conjugate else response[:, rows]
            fft_along_z(part, inverse=True)

        in_pieces(multiply, self.grid[1], volume.size)
        return spectra

    def filter(self, volume: Array, response: Array, *, conjugate: bool = False) -> Array:
        """Apply any frequency response on this grid."""
        spectra = self.filter_to_plane_spectra(volume, response, conjugate=conjugate)
        result = np.empty(self.grid, np.float32)

        def back(planes: slice) -> None:
            result[planes] = ifft_planes(spectra[planes], self.grid)

        in_pieces(back, self.grid[0], volume.size)
        return result

    def __call__(self, volume: Array) -> Array:
        return self.filter(volume, self.transfer)

    def adjoint(self, volume: Array) -> Array:
        """Apply Hᵀ, which is correlation with the PSF."""
        return self.filter(volume, self.transfer, conjugate=True)
