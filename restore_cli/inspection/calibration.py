"""What is fixed for one channel, so that all frames of a series are restored alike."""

from dataclasses import replace
from typing import Annotated, Any, Self

from msgspec import Meta

from restore_cli.imaging.noise_model import NoiseModel
from restore_cli.imaging.units import Scale
from restore_cli.specs import Count, NonNegative, Positive, Spec


class NoiseCalibration(Spec, frozen=True, omit_defaults=True):
    """A `NoiseModel` in the file's units. Its dependence on position is left to each frame."""

    sigma: NonNegative
    gain: NonNegative = 0.0
    level: float = 0.0
    floor: NonNegative = 0.0
    correlated: bool = False
    inflation: Annotated[float, Meta(ge=1)] = 1.0

    @classmethod
    def of(cls, noise: NoiseModel, scale: Scale) -> Self:
        """Convert a model from the working `scale`."""
        unit = scale.span / 255
        level = scale.black + noise.level * unit
        values = noise.sigma * unit, noise.gain * unit, level, noise.floor * unit**2
        sigma, gain, level, floor = map(float, values)
        return cls(sigma, gain, level, floor, bool(noise.correlated), float(noise.inflation))

    def in_place_of(self, measured: NoiseModel, scale: Scale) -> NoiseModel:
        """Return the `measured` model with these values, on the working `scale`."""
        unit = scale.span / 255
        return replace(
            measured,
            sigma=self.sigma / unit,
            gain=self.gain / unit,
            level=(self.level - scale.black) / unit,
            floor=self.floor / unit**2,
            correlated=self.correlated,
            inflation=self.inflation,
        )


class Calibration(Spec, frozen=True, omit_defaults=True):
    """One entry of a config's `channels`. What it leaves out is found in each frame."""

    noise: NoiseCalibration | None = None
    black: float = 0.0
    data_range: Positive | None = None
    """With `black`, the working scale to which the method's parameters refer."""
    joint: bool | None = None
    """Whether red, green and blue are restored together."""
    params: dict[str, Any] = {}  # noqa: RUF012  (msgspec copies it.)
    """Values for the method's parameters that are left to `auto`."""
    iterations: Count | None = None
    """The number of iterations, for a method that would otherwise stop by its own rule."""

    @property
    def scale(self) -> Scale | None:
        return Scale(self.black, self.data_range) if self.data_range else None
