"""Theoretical PSFs of widefield, confocal, light-sheet, two-photon and STED microscopes."""

import math
from typing import ClassVar, Self

import numpy as np
from msgspec.structs import asdict, replace

from restore_cli.errors import InputError, UsageError
from restore_cli.imaging import Array
from restore_cli.imaging.acquisition import Optics, Spacing
from restore_cli.psf import diffraction
from restore_cli.psf.diffraction import Objective
from restore_cli.psf.measured import trim_kernel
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
    "saturation": (0, 200, "a saturation factor"),
}
"""The range of each parameter. A value outside it was probably given in the wrong unit."""
PIXEL_RANGE = (1 / 100, 40)
"""The range of plausible pixel sizes, in units of λ/NA."""
Z_STEP_RANGE = (1 / 200, 100)
"""The range of plausible z steps, in depths of focus."""
STOKES_SHIFT = 0.92
"""The default excitation wavelength, as a fraction of the emission wavelength."""
MIN_TWO_PHOTON_EXCITATION = 680
"""The shortest wavelength of a titanium-sapphire laser, in nm. A file that states a shorter one
names the dye's one-photon peak."""
MAX_NYQUIST_RATIO = 1.5
"""Sampling may be this much coarser than Nyquist, as the OTF is nearly zero where it aliases."""
MAX_HALF_DEPTH = 64
MAX_HALF_WIDTH = 128
"""The most planes and pixels on each side of the centre. Light from farther away is nearly flat."""
RING_MARGIN = 12
"""The margin for diffraction rings around the geometric cone of light, in units of λ/NA."""
TRIMMED_FRACTION = 2e-3
"""The fraction of the PSF's energy that may be cropped along each axis."""

UNKNOWN_PINHOLE = (
    "the file does not state its pinhole in Airy units, so 1 is assumed; "
    "give confocal:pinhole=... if it is known"
)
UNKNOWN_LASER = (
    f"the laser's wavelength is not stated, so {2 * STOKES_SHIFT:g} times the emission is assumed; "
    "give twophoton:excitation=... if it is known"
)


class Widefield(Spec, frozen=True):
    """A widefield microscope. Wavelengths are in nm, and a value of None is taken from the file."""

    na: Positive | None = None
    wavelength: Positive | None = None
    immersion: Positive | None = None
    sample: Positive | None = None
    depth: NonNegative = 0.0
    """The depth of the source below the coverslip, in µm."""
    vectorial: bool = False

    max_radius: ClassVar[float] = 150
    """The radius at which the PSF is truncated, in units of λ/NA."""
    required: ClassVar[tuple[str, ...]] = ("na", "wavelength", "immersion")
    """The parameters that have no default."""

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
        """Fill in the missing parameters from the file's optics, and then from the defaults."""
        stored = {
            key: float(f"{value:.5g}")
            for key, value in self._from_file(optics).items()
            if value and getattr(self, key) is None
        }
        try:
            known = replace(self, **stored)
        except UsageError as error:
            raise InputError(f"with the file's optics, {error}; give the right value") from error
        known = replace(known, **known._unstated()) if known.wavelength else known
        if missing := [key for key in self.required if getattr(known, key) is None]:
            keys = ",".join(f"{key}=..." for key in missing)
            kind = type(self).__name__.lower()
            raise InputError(f"the optics are not all known; give {kind}:{keys}")
        return known

    def _unstated(self) -> dict[str, float]:
        return {key: value for key, value in self._defaults().items() if getattr(self, key) is None}

    def assumption_warnings(self, optics: Optics) -> list[str]:
        """Name the defaults that `completed` uses where this file's true value may differ a lot."""
        return []

    @property
    def objective(self) -> Objective:
        assert self.na and self.immersion
        sample = self.sample or self.immersion
        return Objective(self.na, self.immersion, sample, self.depth, self.vectorial)

    @property
    def emission(self) -> float:
        """The emission wavelength, in µm."""
        assert self.wavelength
        return self.wavelength / 1000

    @property
    def band_wavelength(self) -> float:
        """The wavelength in µm of a widefield microscope that needs the same sampling."""
        return self.emission

    @property
    def resolution(self) -> float:
        """The lateral length scale λ/NA, in µm."""
        return self.band_wavelength / self.objective.na

    @property
    def depth_of_focus(self) -> float:
        """The axial length scale, in µm."""
        return self.objective.depth_of_focus(self.band_wavelength)

    @property
    def narrowing(self) -> float:
        """The factor by which the PSF is laterally narrower than diffraction allows."""
        return 1.0

    def _profiles(self, z: Array, radii: Array) -> Array:
        """Return the radial intensity profile at each distance `z` from the focus."""
        return self.objective.intensity(self.emission, z + self._focus, radii)

    @property
    def _focus(self) -> float:
        return self.objective.focus(self.emission)

    def _checked_voxel_size(self, spacing: Spacing, planes: int) -> tuple[float, float, float]:
        """Return the z step (0 for one plane) and the pixel size, if they are plausible."""
        z, y, x = spacing
        advice = f"give --voxel-size {'Z,' * (planes > 1)}Y,X in µm"
        if not (y and x and (z or planes == 1)):
            lacking = "step between planes" if y and x else "voxel size"
            raise InputError(f"the {lacking} is not known; {advice}")
        z = z if z and planes > 1 else 0.0
        axial = z / self.depth_of_focus
        lateral = all(PIXEL_RANGE[0] <= side / self.resolution <= PIXEL_RANGE[1] for side in (y, x))
        if not lateral or (z and not Z_STEP_RANGE[0] <= axial <= Z_STEP_RANGE[1]):
            size = "×".join(f"{side:.4g}" for side in (z, y, x) if side)
            raise InputError(
                f"a voxel size of {size} µm is implausible at na={self.na:g}; {advice}"
            )
        return z, y, x

    def render(self, spacing: Spacing, shape: tuple[int, ...]) -> Array:
        """Return the PSF for an image of (planes, height, width). One plane gets a 2-D PSF."""
        (step, *pixel), objective = self._checked_voxel_size(spacing, shape[0]), self.objective
        deepest = Z_STEP_RANGE[1] * self.depth_of_focus
        half = min(max(shape[0] - 1, 4), MAX_HALF_DEPTH, math.ceil(deepest / step)) if step else 0
        z = step * np.arange(-half, half + 1)
        defocus = z[-1] + self.depth * abs(1 - objective.sample / objective.immersion)
        cone = defocus * math.tan(objective.half_angle) + RING_MARGIN * self.resolution
        radius = min(cone, self.max_radius * self.resolution)
        down, across = (
            min(math.ceil(radius / side), MAX_HALF_WIDTH, max(count - 1, 8))
            for side, count in zip(pixel, shape[1:], strict=True)
        )
        radius = min(radius, math.hypot((down + 1) * pixel[0], (across + 1) * pixel[1]))
        radii = np.arange(0, radius, self.resolution / self.narrowing / diffraction.RADIAL_SAMPLES)
        profiles = self._profiles(z, radii)
        kernel = diffraction.integrate_over_pixels(
            profiles, radii[1], (pixel[0], pixel[1]), (down, across)
        )
        kernel = trim_kernel(kernel if half else kernel[0], TRIMMED_FRACTION)
        return np.asarray(kernel / kernel.sum(dtype=float), np.float32)

    def sampling_warnings(self, spacing: Spacing, planes: int) -> list[str]:
        """Warn if the voxels are much larger than the Nyquist criterion allows."""
        z, y, x = self._checked_voxel_size(spacing, planes)
        nyquist = self.depth_of_focus / 2, self.resolution / self.narrowing / 4
        coarse = [
            f"{name} are {size:.3g} µm apart, and Nyquist sampling needs {needed:.2g}"
            for name, size, needed in zip(
                ("planes", "pixels"), (z, max(y, x)), nyquist, strict=True
            )
            if size > MAX_NYQUIST_RATIO * needed
        ]
        if not coarse:
            return []
        return [f"it is undersampled, which limits the result: {'; '.join(coarse)}"]


class _WithExcitation(Widefield, frozen=True):
    """A microscope whose PSF also depends on the shape of the illumination."""

    excitation: Positive | None = None

    def _from_file(self, optics: Optics) -> dict[str, float | None]:
        return super()._from_file(optics) | {"excitation": optics.excitation}

    def _defaults(self) -> dict[str, float]:
        return {"excitation": round(1000 * STOKES_SHIFT * self.emission, 1)}


class _Scanning(_WithExcitation, frozen=True):
    """A microscope that scans a focused beam, and may detect through a pinhole."""

    pinhole: Positive | None = None
    """The pinhole's diameter, in Airy units at the emission wavelength."""

    max_radius = 40

    def _from_file(self, optics: Optics) -> dict[str, float | None]:
        pinhole, reference = optics.pinhole, optics.pinhole_wavelength or optics.emission
        if pinhole and reference:  # The pinhole's size is fixed, and an Airy unit grows with λ.
            pinhole *= reference / (self.wavelength or optics.emission or reference)
        return super()._from_file(optics) | {"pinhole": pinhole}

    def _illumination(self, z: Array, radii: Array) -> Array:
        assert self.excitation
        return self.objective.intensity(self.excitation / 1000, z + self._focus, radii)

    def _detection(self, z: Array, radii: Array) -> Array:
        """Return the emission PSF convolved with the pinhole."""
        assert self.pinhole
        pinhole = 0.61 * self.emission / self.objective.na * self.pinhole
        wider = radii[1] * np.arange(len(radii) + math.ceil(pinhole / radii[1]) + 1)
        overlap = diffraction.pinhole_overlap(wider, pinhole)[:, : len(radii)]
        return np.asarray(super()._profiles(z, wider) @ overlap)


class Confocal(_Scanning, frozen=True):
    """A laser-scanning or spinning-disk confocal microscope.

    Its PSF is the excitation PSF times the emission PSF convolved with the pinhole.
    """

    def assumption_warnings(self, optics: Optics) -> list[str]:
        if optics.modality == "confocal" and not (self.pinhole or optics.pinhole):
            return [UNKNOWN_PINHOLE]
        return []

    def _defaults(self) -> dict[str, float]:
        return super()._defaults() | {"pinhole": 1.0}

    def _profiles(self, z: Array, radii: Array) -> Array:
        return np.asarray(self._illumination(z, radii) * self._detection(z, radii))


class Sted(Confocal, frozen=True):
    """A confocal microscope with a doughnut-shaped depletion beam, which narrows the PSF laterally.

    In the steady state, a fraction 1 / (1 + I / Iₛ) of the fluorescence survives. The doughnut's
    intensity I rises with the square of the distance from the axis, so the FWHM is close to the
    confocal FWHM over √(1 + saturation).
    """

    saturation: NonNegative | None = None
    """I / Iₛ at the radius where the confocal PSF has fallen to half."""

    max_radius = 10
    required = (*Confocal.required, "saturation")

    @property
    def narrowing(self) -> float:
        return math.sqrt(1 + (self.saturation or 0))

    def _profiles(self, z: Array, radii: Array) -> Array:
        from scipy.interpolate import CubicSpline

        assert self.saturation is not None
        step = self.resolution / diffraction.RADIAL_SAMPLES
        coarse = step * np.arange(max(math.ceil(radii[-1] / step), diffraction.RADIAL_SAMPLES) + 1)
        confocal = super()._profiles(z, coarse)
        focal = np.minimum.accumulate(confocal[len(z) // 2])
        half_width = np.interp(-focal[0] / 2, -focal, coarse)
        survival = 1 / (1 + self.saturation * (radii / half_width) ** 2)
        return np.asarray(CubicSpline(coarse, confocal, axis=1)(radii).clip(0) * survival)


class TwoPhoton(_Scanning, frozen=True):
    """A two-photon or second-harmonic microscope. Its PSF is the square of the excitation PSF.

    The emission wavelength matters only if a pinhole is given.
    """

    required = ("na", "excitation", "immersion")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.excitation and self.excitation <= (self.wavelength or 0):
            raise UsageError(
                f"excitation={self.excitation:g} must be longer than the emission, "
                f"wavelength={self.wavelength:g}"
            )

    def _from_file(self, optics: Optics) -> dict[str, float | None]:
        # A stored pinhole belongs to the confocal detectors, which two-photon imaging bypasses.
        stored = super()._from_file(optics) | {"pinhole": None}
        if (optics.excitation or 0) < MIN_TWO_PHOTON_EXCITATION:
            stored["excitation"] = None
        return stored

    def _defaults(self) -> dict[str, float]:
        if 1000 * self.emission >= MIN_TWO_PHOTON_EXCITATION:  # This may be the laser's wavelength.
            return {}
        return {"excitation": 2 * super()._defaults()["excitation"]}

    def completed(self, optics: Optics) -> Self:
        known = super().completed(optics)
        if known.pinhole and not known.wavelength:
            raise InputError("a pinhole needs the emission; give twophoton:wavelength=...")
        return known

    def assumption_warnings(self, optics: Optics) -> list[str]:
        if self.excitation or self._from_file(optics)["excitation"]:
            return []
        return [UNKNOWN_LASER]

    @property
    def band_wavelength(self) -> float:
        assert self.excitation
        return self.excitation / 2000

    @property
    def _focus(self) -> float:
        return self.objective.focus(2 * self.band_wavelength)

    def _profiles(self, z: Array, radii: Array) -> Array:
        excited = np.square(self._illumination(z, radii))
        return np.asarray(excited * self._detection(z, radii) if self.pinhole else excited)


class Lightsheet(_WithExcitation, frozen=True):
    """A light-sheet microscope, with the waist of a Gaussian sheet in the focal plane."""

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
    "twophoton": TwoPhoton,
    "sted": Sted,
}
