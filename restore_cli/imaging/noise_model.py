"""The noise in an image, as every estimator returns it and every solver takes it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.noise import Gaussian, Noise, Poisson
from restore_cli.imaging.tiles import Tile
from restore_cli.imaging.units import Scale


class VarianceMap(NamedTuple):
    """A factor on the noise variance that depends on position, as after flat-fielding."""

    factors: Array
    """(rows, columns): the factor at the centre of each square cell."""
    cell: int
    """The side of a cell, in pixels."""

    def _at(self, rows: Array, columns: Array) -> Array:
        """Interpolate bilinearly at these distances from the frame's corner, in pixels."""
        factors = self.factors
        for axis, distances in enumerate((rows, columns)):
            last = factors.shape[axis] - 1
            places = (distances.astype(np.float32) / self.cell - 0.5).clip(0, last)
            before, fraction = places.astype(int), np.expand_dims(places % 1, 1 - axis)
            low, high = (factors.take(n, axis) for n in (before, np.minimum(before + 1, last)))
            factors = low + fraction * (high - low)
        return factors

    def within(self, tile: Tile) -> Array:
        """Return the factor at each row and column of a tile."""
        return self._at(*(np.array(span.read) + 0.5 for span in tile[-2:]))

    def in_bins(self, shape: tuple[int, ...], side: int) -> Array:
        """Return the factor at the centres of so many square bins."""
        return self._at(*((np.arange(count) + 0.5) * side for count in shape))


class NoiseBands(NamedTuple):
    """σ in bands of an orthonormal wavelet transform. For white noise, each equals a pixel's σ."""

    fine: float
    """Of the luminance, at the first level."""
    coarse: float
    """Of the luminance, at the second and third levels."""
    chroma: float
    """Of the two colour differences, at the second and third levels."""


class BandMap(NamedTuple):
    """A camera's noise in each of the `NoiseBands`, by position."""

    sigmas: Array
    """(3, rows, columns): σ at the centre of each square cell."""
    cell: int

    @property
    def typical(self) -> NoiseBands:
        return NoiseBands(*np.median(self.sigmas, axis=(1, 2)).tolist())

    def within(self, tile: Tile) -> Array:
        """Return σ of each band at every second row and column of a tile."""
        places = [np.array(span.read[::2]) + 1.0 for span in tile[-2:]]
        return np.stack([VarianceMap(band, self.cell)._at(*places) for band in self.sigmas])


@dataclass(frozen=True)
class NoiseModel:
    """Poisson-Gaussian noise (Foi, Trimeche, Katkovnik and Egiazarian, 2008).

    The variance at brightness v is `sigma² + gain · (v − level)`, but at least `floor`, times the
    `spatial` factor. Brightness is on the working scale of 0 to 255.
    """

    sigma: float
    gain: float = 0.0
    """The brightness of one photon."""
    level: float = 0.0
    floor: float = 0.0
    correlated: bool = False
    """Whether neighbouring pixels share noise. If so, this is white noise that does equal harm."""
    inflation: float = 1.0
    """The factor by which the variance was raised for that reason, where it was measured."""
    spatial: VarianceMap | None = None
    bands: BandMap | None = None
    """A photograph's noise by scale and colour, if the method asked for it."""

    def variance(self, brightness: Array | float, tile: Tile | None = None) -> Array:
        """Return the variance at this brightness. With a `tile`, it is an image of that tile."""
        variance = self.gain * brightness + (self.sigma**2 - self.gain * self.level)
        variance = np.maximum(variance, self.floor)
        return np.asarray(
            variance * self.spatial.within(tile) if self.spatial and tile else variance
        )

    @property
    def is_uniform(self) -> bool:
        return not self.gain and self.spatial is None

    @property
    def offset(self) -> float:
        """The brightness at which the variance would be zero: at most the camera's offset."""
        return self.level - self.sigma**2 / self.gain if self.gain else -np.inf

    def at(self, level: float) -> Self:
        """Return the same model, with `sigma` quoted at another brightness."""
        level = max(level, self.offset + self.floor / self.gain) if self.gain else level
        return replace(self, sigma=float(self.variance(level)) ** 0.5, level=level)

    def times(self, factor: float) -> Self:
        """Return the model with the standard deviation multiplied by `factor` everywhere."""
        gain, floor = self.gain * factor**2, self.floor * factor**2
        return replace(self, sigma=self.sigma * factor, gain=gain, floor=floor)


def stated_noise(sources: Sequence[Noise], samples: Array, scale: Scale) -> NoiseModel | None:
    """Return the model that `--noise` describes, or None if it gives no level.

    `samples` are pixels on the working scale, with NaN for missing data. A signal-to-noise ratio
    refers to their variance. Photons are counted from the file's zero.
    """
    unit, variances, gain = scale.span / 255, [], 0.0
    for source in sources:
        if isinstance(source, Gaussian):
            measure = source.bsnr is not None and np.isfinite(samples).any()
            signal = float(np.nanvar(samples, dtype=float)) * unit**2 if measure else 0.0
            variances.append((source.level(signal, noisy=True) / unit) ** 2)
        elif isinstance(source, Poisson):
            variances.append((source.sigma / unit) ** 2)
            gain += source.gain / unit
    if not variances:
        return None
    return NoiseModel(sum(variances) ** 0.5, gain, -scale.black / unit, sum(variances))
