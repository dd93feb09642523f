"""Kinds of noise, and how each is added. Values are in the image's own units."""

import io
from collections.abc import Mapping
from typing import Annotated, Any

import msgspec
import numpy as np

from restore_cli.errors import InputError, UsageError
from restore_cli.imaging import Array
from restore_cli.specs import NonNegative, Positive, Spec, parse_kind

Limits = tuple[float, float]
"""The values of black and white."""
MAX_SOURCES = 256
"""Each is a pass over the image, and a small config could ask for a hundred thousand."""


class Noise(Spec, frozen=True):
    """One source of noise."""

    def add(self, image: Array, limits: Limits, rng: np.random.Generator) -> Array:
        """Return a noisy copy of a (channels, height, width) image."""
        raise NotImplementedError


class Gaussian(Noise, frozen=True):
    """White noise, given by its standard deviation or by the blurred image's SNR in dB."""

    sigma: NonNegative | None = None
    bsnr: Annotated[float, msgspec.Meta(ge=-100, le=300)] | None = None

    def __post_init__(self) -> None:
        if (self.sigma is None) == (self.bsnr is None):
            raise UsageError("noise gaussian needs either sigma=... or bsnr=...")

    def level(self, variance: float, *, noisy: bool) -> float:
        """Return σ for a blurred image of this variance, which includes the noise if `noisy`."""
        if self.bsnr is None:
            return self.sigma or 0.0
        return float(np.sqrt(variance / (10 ** (self.bsnr / 10) + noisy)))

    def add(self, image: Array, limits: Limits, rng: np.random.Generator) -> Array:
        variance = 0.0 if self.bsnr is None else float(np.nanvar(image, dtype=float))
        noise = rng.standard_normal(image.shape, np.float32)
        return np.asarray(image + self.level(variance, noisy=False) * noise)


class Poisson(Noise, frozen=True):
    """Photon noise, where one photon is worth `gain` units, plus read noise of `sigma`."""

    gain: Positive = 1.0
    sigma: NonNegative = 0.0

    def add(self, image: Array, limits: Limits, rng: np.random.Generator) -> Array:
        photons = np.fmax(image, 0) / self.gain
        if photons.max() > 1e18:
            raise InputError(f"poisson gain {self.gain:g} is too small for these values")
        noise = (rng.poisson(photons) - photons) * self.gain
        return np.asarray(image + noise + rng.normal(0, self.sigma, image.shape), image.dtype)


class Impulse(Noise, frozen=True):
    """Salt and pepper: this fraction of the samples turns black or white."""

    fraction: Annotated[float, msgspec.Meta(ge=0, le=1)] = 0.05

    def add(self, image: Array, limits: Limits, rng: np.random.Generator) -> Array:
        draw, noisy = rng.random(image.shape, np.float32), image.copy()
        noisy[draw < self.fraction] = limits[1]
        noisy[draw < self.fraction / 2] = limits[0]
        return noisy


class Jpeg(Noise, frozen=True):
    """A trip through JPEG, with colour at half resolution as most cameras store it."""

    quality: Annotated[int, msgspec.Meta(ge=1, le=100)] = 85

    def add(self, image: Array, limits: Limits, rng: np.random.Generator) -> Array:
        from PIL import Image

        if len(image) not in (1, 3):
            return np.concatenate([self.add(plane[None], limits, rng) for plane in image])
        black, level = limits[0], (limits[1] - limits[0]) / 255 or 1.0
        levels = np.clip(np.rint(np.nan_to_num((image - black) / level)), 0, 255).astype("u1")
        stream = io.BytesIO()
        picture = Image.fromarray(np.dstack(list(levels)) if len(levels) == 3 else levels[0])
        picture.save(stream, "JPEG", quality=self.quality)
        decoded = np.atleast_3d(np.asarray(Image.open(stream), image.dtype))
        return np.asarray(decoded.transpose(2, 0, 1) * level + black)


KINDS: dict[str, type[Noise]] = {
    "gaussian": Gaussian,
    "poisson": Poisson,
    "impulse": Impulse,
    "jpeg": Jpeg,
}


def parse(spec: object) -> tuple[Noise, ...]:
    """Parse a number, a string, a mapping, or a list of those. `auto` is no source at all."""
    if spec is None or (isinstance(spec, str) and spec.strip().lower() == "auto"):
        return ()
    if isinstance(spec, list | tuple):
        sources = tuple(source for item in spec for source in parse(item))
        if len(sources) > MAX_SOURCES:
            raise UsageError(f"noise has {len(sources)} sources; the limit is {MAX_SOURCES}")
        return sources
    given: str | Mapping[Any, object] = spec if isinstance(spec, Mapping) else str(spec).strip()
    if isinstance(given, str) and given.lower() == "none":
        return (Gaussian(0.0),)
    if isinstance(given, str) and not given[:1].isalpha():
        given = {"kind": "gaussian", "sigma": given}
    return (parse_kind(given, KINDS, "noise"),)
