"""PSFs from a microscope's optics: what must be known, what is absurd, and how far they reach."""

import math
from typing import ClassVar, Self

import numpy as np
from msgspec.structs import asdict, replace

from restore_cli.errors import InputError, UsageError
from restore_cli.imaging import Array
from restore_cli.imaging.acquisition import Optics, Spacing
from restore_cli.psf import diffraction
from restore_cli.psf.diffraction import Objective
from restore_cli.psf.measured import trimmed
from restore_cli.specs import NonNegative, Positive, Spec

PLAUSIBLE = {
    "na": (0.01, 1.8, "a numerical aperture"),
    "wavelength": (200, 2000, "a wavelength in nm"),
    "excitation": (200, 2000, "a wavelength in nm"),
    "immersion": (1, 2, "a refractive index"),
    "sample": (1, 2, "a refractive index"),
    "depth": (0, 500, "a depth in µm"),
    "pinhole": (0.05, 30, "a pinhole in Airy units"),
    "sheet_na": (0.001, 1, "a sheet's numerical aperture"),
}
PIXELS = (1 / 100, 40)
"""A plausible pixel, in units of λ/NA."""
STEPS = (1 / 200, 100)
"""A plausible step between planes, in depths of focus."""
STOKES_SHIFT = 0.92
"""The usual excitation, as a part of the emission's wavelength."""
UNDERSAMPLED = 1.5
"""Times the Nyquist distance. Up to here, hardly any light lies at the frequencies that alias."""
MOST_PLANES = 64
MOST_PIXELS = 128
"""To either side of the centre. Light from farther away is a level background."""
RINGS = 12
"""In units of λ/NA: the room for diffraction rings around the cone of light."""
LOSS = 2e-3
"""The part of the light that may be trimmed off along each axis."""


class Widefield(Spec, frozen=True):
    """A camera behind the objective. Wavelengths are in nm; None is to come from the file."""

    na: Positive | None = None
    wavelength: Positive | None = None
    immersion: Positive | None = None
    sample: Positive | None = None
    depth: NonNegative = 0.0
    """In µm."""
    vectorial: bool = False

    farthest: ClassVar[float] = 150
    """In units of λ/NA: the radius beyond which no light counts."""

    def __post_init__(self) -> None:
        for key, value in asdict(self).items():
            low, high, meaning = PLAUSIBLE.get(key, (0, 1, ""))
            if value is not None and not low <= value <= high:
                raise UsageError(f"{key}={value:g} is not {meaning} ({low:g} to {high:g})")
        if self.na and self.immersion and self.na > self.immersion:
            raise UsageError(f"na={self.na:g} is above the index immersion={self.immersion:g}")

    def _from_file(self, optics: Optics) -> dict[str, float | None]:
        return {"na": optics.na, "wavelength": optics.emission, "immersion": optics.immersion}

    def _defaults(self) -> dict[str, float]:
        return {}

    def completed(self, optics: Optics) -> Self:
        """With what it leaves out taken from the file. Nothing is guessed."""
        stored = {
            key: float(f"{value:.5g}")
            for key, value in self._from_file(optics).items()
            if value and getattr(self, key) is None
        }
        try:
            known = replace(self, **stored)
        except UsageError as error:
            raise InputError(f"with the file's optics, {error}; give the right value") from error
        if missing := [key for key in ("na", "wavelength", "immersion") if not getattr(known, key)]:
            keys = ",".join(f"{key}=..." for key in missing)
            kind = type(self).__name__.lower()
            raise InputError(f"the optics are not all known; give {kind}:{keys}")
        unstated = {k: v for k, v in known._defaults().items() if getattr(known, k) is None}
        return replace(known, **unstated)

    @property
    def objective(self) -> Objective:
        assert self.na and self.immersion
        sample = self.sample or self.immersion
        return Objective(self.na, self.immersion, sample, self.depth, self.vectorial)

    @property
    def emission(self) -> float:
        """In µm."""
        assert self.wavelength
        return self.wavelength / 1000

    @property
    def resolution(self) -> float:
        """λ/NA, in µm."""
        return self.emission / self.objective.na

    def _profiles(self, z: Array, radii: Array) -> Array:
        return self.objective.intensity(self.emission, z + self._focus, radii)

    @property
    def _focus(self) -> float:
        return self.objective.focus(self.emission)

    def _voxel(self, spacing: Spacing, planes: int) -> tuple[float, float, float]:
        z, y, x = spacing
        advice = f"give --voxel-size {'Z,' * (planes > 1)}Y,X in µm"
        if not (y and x and (z or planes == 1)):
            lacking = "step between planes" if y and x else "voxel size"
            raise InputError(f"the {lacking} is not known; {advice}")
        z = z if z and planes > 1 else 0.0
        axial = z / self.objective.depth_of_focus(self.emission)
        lateral = all(PIXELS[0] <= side / self.resolution <= PIXELS[1] for side in (y, x))
        if not lateral or (z and not STEPS[0] <= axial <= STEPS[1]):
            size = "×".join(f"{side:.4g}" for side in (z, y, x) if side)
            raise InputError(f"a voxel size of {size} µm is absurd at na={self.na:g}; {advice}")
        return z, y, x

    def render(self, spacing: Spacing, shape: tuple[int, ...]) -> Array:
        """For an image of (planes, height, width); the focal slice if there is one plane."""
        (step, *pixel), objective = self._voxel(spacing, shape[0]), self.objective
        deepest = STEPS[1] * objective.depth_of_focus(self.emission)
        half = min(max(shape[0] - 1, 4), MOST_PLANES, math.ceil(deepest / step)) if step else 0
        z = step * np.arange(-half, half + 1)
        defocus = z[-1] + self.depth * abs(1 - objective.sample / objective.immersion)
        cone = defocus * math.tan(objective.half_angle) + RINGS * self.resolution
        radius = min(cone, self.farthest * self.resolution)
        down, across = (
            min(math.ceil(radius / side), MOST_PIXELS, max(count - 1, 8))
            for side, count in zip(pixel, shape[1:], strict=True)
        )
        radius = min(radius, math.hypot((down + 1) * pixel[0], (across + 1) * pixel[1]))
        radii = np.arange(0, radius, self.resolution / diffraction.RADIAL_SAMPLES)
        profiles = self._profiles(z, radii)
        kernel = diffraction.on_pixels(profiles, radii[1], (pixel[0], pixel[1]), (down, across))
        kernel = trimmed(kernel if half else kernel[0], LOSS)
        return np.asarray(kernel / kernel.sum(dtype=float), np.float32)

    def sampling_warnings(self, spacing: Spacing, planes: int) -> list[str]:
        z, y, x = self._voxel(spacing, planes)
        nyquist = self.objective.depth_of_focus(self.emission) / 2, self.resolution / 4
        coarse = [
            f"{name} are {size:.3g} µm apart, where {needed:.2g} would hold all detail"
            for name, size, needed in zip(
                ("planes", "pixels"), (z, max(y, x)), nyquist, strict=True
            )
            if size > UNDERSAMPLED * needed
        ]
        return [f"it is undersampled, which limits the result: {'; '.join(coarse)}"] * bool(coarse)


class _Excited(Widefield, frozen=True):
    """The excitation has a shape too."""

    excitation: Positive | None = None

    def _from_file(self, optics: Optics) -> dict[str, float | None]:
        return super()._from_file(optics) | {"excitation": optics.excitation}

    def _defaults(self) -> dict[str, float]:
        return {"excitation": round(1000 * STOKES_SHIFT * self.emission, 1)}


class Confocal(_Excited, frozen=True):
    """A focused beam, seen through a pinhole: by scanning, or on a spinning disk."""

    pinhole: Positive | None = None
    """Its diameter, in Airy units of the emission."""

    farthest = 40

    def _from_file(self, optics: Optics) -> dict[str, float | None]:
        return super()._from_file(optics) | {"pinhole": optics.pinhole}

    def _defaults(self) -> dict[str, float]:
        return super()._defaults() | {"pinhole": 1.0}

    def _profiles(self, z: Array, radii: Array) -> Array:
        assert self.pinhole and self.excitation
        pinhole = 0.61 * self.resolution * self.pinhole
        wider = radii[1] * np.arange(len(radii) + math.ceil(pinhole / radii[1]) + 1)
        passed = diffraction.through_pinhole(wider, pinhole)[:, : len(radii)]
        beam = self.objective.intensity(self.excitation / 1000, z + self._focus, radii)
        return np.asarray(beam * (super()._profiles(z, wider) @ passed))


class Lightsheet(_Excited, frozen=True):
    """A Gaussian sheet in the focal plane, at its waist."""

    sheet_na: Positive | None = None

    def _defaults(self) -> dict[str, float]:
        return super()._defaults() | {"sheet_na": 0.1}

    def _profiles(self, z: Array, radii: Array) -> Array:
        assert self.sheet_na and self.excitation
        waist = self.excitation / 1000 / (math.pi * self.sheet_na)
        return np.asarray(super()._profiles(z, radii) * np.exp(-2 * (z[:, None] / waist) ** 2))


KINDS: dict[str, type[Widefield]] = {
    "widefield": Widefield,
    "confocal": Confocal,
    "lightsheet": Lightsheet,
}
