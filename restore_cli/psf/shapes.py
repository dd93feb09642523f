"""Parametric point spread functions. Lengths are in pixels; the origin is at `shape // 2`."""

import math
from typing import Annotated

import msgspec
import numpy as np

from restore_cli.errors import UsageError
from restore_cli.imaging import Array
from restore_cli.specs import Count, Positive, Spec

MAX_SIZE = 2047
"""The longest side that a PSF may have, in pixels."""


def _check_size(size: int) -> None:
    if size > MAX_SIZE:
        raise UsageError(f"the PSF would be {size} px wide; the limit is {MAX_SIZE}")


def _offsets(size: int) -> tuple[Array, Array]:
    """Return row and column offsets from a square's centre, which may lie between pixels."""
    _check_size(size)
    axis = np.arange(size) - (size - 1) / 2
    return axis[:, None], axis[None, :]


def _odd_side(radius: float) -> int:
    """Return the side of the smallest square that holds `radius` around its middle pixel."""
    return 2 * math.ceil(min(radius, 1e9)) + 1


def rasterise_path(rows: Array, columns: Array, size: int, weights: Array | float = 1.0) -> Array:
    """Draw a path, given as offsets from the origin, on a square with bilinear weights."""
    _check_size(size)
    positions, kernel = np.stack([rows, columns]) + (size + 1) / 2, np.zeros((size + 3, size + 3))
    first = np.floor(positions).astype(int).clip(0, size + 1)
    for corner in np.ndindex(2, 2):
        pixels = first + np.array(corner)[:, None]
        fractions = np.maximum(0, 1 - np.abs(pixels - positions)).prod(axis=0)
        np.add.at(kernel, tuple(pixels), fractions * weights)
    return kernel[1 : size + 1, 1 : size + 1]


class Shape(Spec, frozen=True):
    """A PSF given by a formula."""

    def profile(self) -> Array:
        """Return the PSF without normalising it."""
        raise NotImplementedError

    def render(self) -> Array:
        """Return the PSF, normalised to sum to 1."""
        with np.errstate(all="ignore"):
            profile = self.profile()
        if not (np.isfinite(profile).all() and profile.sum() > 0):
            raise UsageError("the PSF is too narrow to sample at this size")
        return np.asarray(profile / profile.sum())


class Identity(Shape, frozen=True):
    """No blur."""

    def profile(self) -> Array:
        return np.ones((1, 1))


class Gaussian(Shape, frozen=True):
    """A Gaussian, sampled at pixel centres. With `minor`, the second σ, it is elliptical."""

    sigma: Positive
    size: Count | None = None
    minor: Positive | None = None
    angle: float = 0.0

    def profile(self) -> Array:
        minor = self.minor or self.sigma
        y, x = _offsets(self.size or _odd_side(4 * max(self.sigma, minor)))
        cos, sin = math.cos(math.radians(self.angle)), math.sin(math.radians(self.angle))
        along, across = x * cos - y * sin, x * sin + y * cos
        return np.asarray(np.exp(-((along / self.sigma) ** 2 + (across / minor) ** 2) / 2))


class Box(Shape, frozen=True):
    """A uniform square."""

    size: Count

    def profile(self) -> Array:
        return np.ones_like(np.add(*_offsets(self.size)))


class Motion(Shape, frozen=True):
    """Uniform linear motion, at `angle` degrees anticlockwise from horizontal on the screen."""

    length: Positive
    angle: float = 0.0

    def profile(self) -> Array:
        # The path runs between the centres of the end pixels, and the ends get extra weight, so
        # that a horizontal motion of odd length n gives n equal pixels.
        half = max(self.length - 1, 0) / 2
        size = _odd_side(half)
        along = np.linspace(-half, half, 8 * min(size, MAX_SIZE) - 7)
        weights = np.full(along.size, (2 * half) / max(along.size - 1, 1))
        weights[[0, -1]] = weights[0] / 2 + 0.5
        angle = math.radians(self.angle)
        return rasterise_path(-along * math.sin(angle), along * math.cos(angle), size, weights)


class Disk(Shape, frozen=True):
    """Defocus: a uniform disk with an anti-aliased edge."""

    radius: Positive

    def profile(self) -> Array:
        distance = np.hypot(*_offsets(_odd_side(self.radius - 0.5)))
        return np.asarray(np.clip(self.radius + 0.5 - distance, 0, 1))


class Moffat(Shape, frozen=True):
    """Atmospheric seeing (Moffat, 1969): (1 + r²/α²)^-β, with α computed from the FWHM."""

    fwhm: Positive
    beta: Annotated[float, msgspec.Meta(gt=1, le=1000)] = 2.5
    size: Count | None = None
    x: float = 0.0
    y: float = 0.0
    """The displacement of the peak, rightward and downward, as by atmospheric dispersion."""

    def profile(self) -> Array:
        alpha = self.fwhm / (2 * math.sqrt(2 ** (1 / self.beta) - 1))
        y, x = _offsets(self.size or _odd_side(4 * self.fwhm + max(abs(self.x), abs(self.y))))
        radius = np.hypot(y - self.y, x - self.x)
        return np.asarray((1 + (radius / alpha) ** 2) ** -self.beta)


class Airy(Shape, frozen=True):
    """Diffraction at a circular aperture. `radius` is that of the first dark ring."""

    radius: Positive
    size: Count | None = None

    def profile(self) -> Array:
        from scipy.special import j1, jn_zeros

        radius = np.hypot(*_offsets(self.size or _odd_side(5 * self.radius)))
        phase = np.maximum(radius * jn_zeros(1, 1)[0] / self.radius, 1e-9)
        return np.asarray((2 * j1(phase) / phase) ** 2)


class Rational(Shape, frozen=True):
    """The kernel 1 / (1 + x² + y²), from scenarios 1 and 2 of Liu and Lu (2017)."""

    size: Count = 15

    def profile(self) -> Array:
        y, x = _offsets(self.size)
        return np.asarray(1 / (1 + x**2 + y**2))


class Binomial(Shape, frozen=True):
    """The outer product of a row of Pascal's triangle, from scenario 4 of Liu and Lu (2017)."""

    size: Annotated[int, msgspec.Meta(ge=1, le=255)] = 5

    def profile(self) -> Array:
        row = np.array([math.comb(self.size - 1, k) for k in range(self.size)], dtype=float)
        return np.outer(row, row)


class Shake(Shape, frozen=True):
    """A random camera path with inertia and uneven speed, centred on its centre of mass."""

    size: Annotated[int, msgspec.Meta(ge=3, le=MAX_SIZE)] = 21
    seed: Annotated[int, msgspec.Meta(ge=0)] = 0

    def profile(self) -> Array:
        rng = np.random.default_rng(self.seed)
        time = np.linspace(0, 1, 8 * self.size)
        harmonics = np.arange(1, 9)
        amplitude = rng.normal(size=(2, 8, 1)) / harmonics[:, None] ** rng.uniform(1.2, 2.2)
        phase = rng.uniform(0, 2 * np.pi, (2, 8, 1))
        path = (amplitude * np.sin(np.pi * harmonics[:, None] * time + phase)).sum(axis=1)
        path -= path.mean(axis=1, keepdims=True)
        path *= (self.size - 1) / 2 / np.abs(path).max()
        return rasterise_path(path[0], path[1], self.size)


KINDS: dict[str, type[Shape]] = {
    "none": Identity,
    "gaussian": Gaussian,
    "box": Box,
    "motion": Motion,
    "disk": Disk,
    "moffat": Moffat,
    "airy": Airy,
    "rational": Rational,
    "binomial": Binomial,
    "shake": Shake,
}
