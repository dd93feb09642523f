"""A field of PSFs as its mean and a few principal components.

It is the operator of `imaging.varying`, to within a tolerance. That one takes four convolutions at
each pixel, and this takes one where the PSF changes little, as it does within a large frame's tile.
"""

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.model import Field, shares
from restore_cli.imaging.operators.blur import Blur, Grid, fft, ifft, transfer_of
from restore_cli.imaging.operators.varying import Places

TOLERANCE = 0.04
"""The worst error of a kernel, as a part of its norm. That is 4% of a star's width."""
ROUGH = 0.12
"""The same for diffuse light, which is restored too gently to show it."""
MOST_COMPONENTS = 6
PROBES = 7
"""Along each side: the places at which the field is sampled."""


class ComponentBlur(Blur):
    """H = H̄ + Σₖ WₖBₖ, for one channel on a grid with the frame at its top left."""

    def __init__(
        self, field: Field, places: Places, grid: Grid, tolerance: float = TOLERANCE
    ) -> None:
        kernels = field.kernels.reshape(*field.kernels.shape[:2], -1)
        down, across = (
            shares(_around(line, side), cells)
            for line, side, cells in zip(places, grid, kernels.shape[:2], strict=True)
        )
        probes = (np.linspace(0, len(line) - 1, PROBES).astype(int) for line in places)
        rows, columns = (s[:, at] for s, at in zip((down, across), probes, strict=True))
        samples = np.einsum("rp,cq,rcn->pqn", rows, columns, kernels, optimize=True)
        mean = (samples := samples.reshape(PROBES**2, -1)).mean(axis=0)
        super().__init__(mean.reshape(field.kernel_shape), grid)
        rest, self.components = samples - mean, []
        for axis in np.linalg.svd(rest, full_matrices=False)[2][:MOST_COMPONENTS]:
            if np.linalg.norm(rest, axis=1).max() <= tolerance * np.linalg.norm(mean):
                break
            rest -= np.outer(rest @ axis, axis)
            weights = np.float32(down.T @ ((kernels - mean) @ axis) @ across)
            self.components.append((weights, transfer_of(axis.reshape(self.psf.shape), grid)))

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


def _around(places: Array, side: int) -> Array:
    """The margin follows the frame, and its second half lies before it."""
    before = (side - len(places)) // 2
    return np.roll(np.pad(places, (before, side - len(places) - before), "edge"), -before)
