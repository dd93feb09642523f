"""Rough statistics of a plane, for the detectors that run before its pixels are classified."""

from typing import NamedTuple

import numpy as np

from restore_cli import threads
from restore_cli.imaging import Array
from restore_cli.imaging.units import sample_patches, strips
from restore_cli.psf import shapes as psf

UNKNOWN_PSF = psf.Gaussian(1.2)
"""The PSF that is assumed until one is estimated: the mildest blur that is worth restoring."""
BEND_OVER_SIGMA = 1.652
"""The median of |second difference| in white noise of σ = 1."""

Places = tuple[Array, Array]
"""Rows and columns."""


class Evidence(NamedTuple):
    """A plane with its PSF and rough statistics, in the file's units."""

    pixels: Array
    psf: Array
    span: float
    """The range between the 2nd and the 98th percentile."""
    sigma: float
    """A rough estimate of the noise. For integers it is at least half a count."""

    @property
    def least_step(self) -> float:
        """The smallest difference between neighbours that counts as evidence of a fault."""
        return max(6 * self.sigma, 0.03 * self.span)

    def at(self, rows: Array, columns: Array) -> Array:
        """Return each channel's values at these places, repeating the edge beyond the frame."""
        height, width = self.pixels.shape[1:]
        return np.asarray(self.pixels[:, rows.clip(0, height - 1), columns.clip(0, width - 1)])

    def kinks(self) -> Places:
        """Return the places where the second difference is far above the noise."""
        least = 1.5 * self.least_step

        def within(rows: slice) -> Array:
            first = max(rows.start - 1, 0)
            kinked: Array = np.zeros(self.pixels[0, first : rows.stop + 1].shape, bool)
            for channel in self.pixels[:, first : rows.stop + 1]:
                image = channel.astype(np.int16 if channel.itemsize == 1 else np.float32)
                kinked[1:-1] |= np.abs(np.diff(image, 2, axis=0)) > least
                kinked[:, 1:-1] |= np.abs(np.diff(image, 2, axis=1)) > least
            return np.asarray(np.flatnonzero(kinked) + first * kinked.shape[1])

        found = np.concatenate(list(threads.each(within, strips(self.pixels))))
        down, across = np.divmod(found, self.pixels.shape[2])
        return down, across


def beside(places: Places, mask: Array) -> Places:
    """Return the places that are outside the mask."""
    free = ~mask[places]
    return places[0][free], places[1][free]


def evidence_of(pixels: Array, foreign: Array, kernel: Array) -> Evidence:
    values = np.where(
        sample_patches(foreign[None])[:, :, ::3], np.nan, sample_patches(pixels)[:, :, ::3]
    )
    bends = np.abs(np.diff(values, 2, axis=3))
    busy = np.isfinite(bends) & (values[..., 2:] != values[..., :-2])  # fill has no noise
    if not busy.any():
        return Evidence(pixels, kernel, 0.0, 0.0)
    every = 1 + busy.size // 100_000
    low, high = np.quantile(values[..., 1:-1][busy][::every], [0.02, 0.98])
    # Where little is busy, that little is edges, and the plane has no noise to speak of.
    sigma = float(np.median(bends[busy][::every])) / BEND_OVER_SIGMA * (busy.mean() > 0.1)
    return Evidence(
        pixels, kernel, float(high - low), max(sigma, 0.5 * (pixels.dtype.kind in "iu"))
    )
