"""A spatially varying PSF, approximated by its mean and a few principal components.

This is the operator of `varying`, to within a tolerance. That one costs four convolutions per
pixel, whereas this one costs a single convolution where the PSF changes little, as within one tile
of a large frame. See Lauer, "Deconvolution with a spatially-variant PSF", Proc. SPIE 4847, 2002.
"""

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.model import Field, shares
from restore_cli.imaging.operators.blur import Blur, Grid, fft, ifft, transfer_function
from restore_cli.imaging.operators.varying import Positions

TOLERANCE = 0.04
"""The largest error of any kernel, as a fraction of its norm. It changes a star's width by about
4%."""
DIFFUSE_TOLERANCE = 0.12
"""The tolerance for diffuse light, which is regularised too strongly to show such an error."""
MAX_COMPONENTS = 6
"""The largest number of principal components. Each costs one more FFT."""
SAMPLES_PER_AXIS = 7
"""The number of positions along each axis at which the field is sampled."""


class ComponentBlur(Blur):
    """H = H̄ + Σₖ WₖBₖ, with component kernels Bₖ and weight maps Wₖ.

    It acts on one channel, on a grid with the frame at its top left.
    """

    def __init__(
        self, field: Field, positions: Positions, grid: Grid, tolerance: float = TOLERANCE
    ) -> None:
        kernels = field.kernels.reshape(*field.kernels.shape[:2], -1)
        down, across = (
            shares(_extend_to_margin(line, side), cells)
            for line, side, cells in zip(positions, grid, kernels.shape[:2], strict=True)
        )
        probes = (np.linspace(0, len(line) - 1, SAMPLES_PER_AXIS).astype(int) for line in positions)
        rows, columns = (s[:, at] for s, at in zip((down, across), probes, strict=True))
        samples = np.einsum("rp,cq,rcn->pqn", rows, columns, kernels, optimize=True)
        mean = (samples := samples.reshape(SAMPLES_PER_AXIS**2, -1)).mean(axis=0)
        super().__init__(mean.reshape(field.kernel_shape), grid)
        rest, self.components = samples - mean, []
        for axis in np.linalg.svd(rest, full_matrices=False)[2][:MAX_COMPONENTS]:
            if np.linalg.norm(rest, axis=1).max() <= tolerance * np.linalg.norm(mean):
                break
            rest -= np.outer(rest @ axis, axis)
            weights = np.float32(down.T @ ((kernels - mean) @ axis) @ across)
            self.components.append((weights, transfer_function(axis.reshape(self.psf.shape), grid)))

    def __call__(self, image: Array) -> Array:
        spectrum = fft(image)
        total = ifft(spectrum * self.transfer, self.grid, reuse=True)
        for weights, transfer in self.components:
            total += weights * ifft(spectrum * transfer, self.grid, reuse=True)
        return total

    def adjoint(self, image: Array) -> Array:
        total = fft(image)
        total *= self.transfer.conj()
        for weights, transfer in self.components:
            total += fft(image * weights) * transfer.conj()
        return ifft(total, self.grid, reuse=True)


def _extend_to_margin(positions: Array, side: int) -> Array:
    """Extend positions over the margin. Its first half follows the frame, and its second half
    precedes it."""
    before = (side - len(positions)) // 2
    return np.roll(np.pad(positions, (before, side - len(positions) - before), "edge"), -before)
