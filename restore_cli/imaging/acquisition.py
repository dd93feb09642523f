"""The acquisition metadata that a file states. None always means that the file does
not state it."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple


class Spacing(NamedTuple):
    """The distance between samples, in µm."""

    z: float | None = None
    y: float | None = None
    x: float | None = None


class Position(NamedTuple):
    """The position of the stage, in µm."""

    z: float | None = None
    y: float | None = None
    x: float | None = None


class Channel(NamedTuple):
    """The name and the display colour of a channel."""

    name: str | None = None
    colour: tuple[int, ...] | None = None
    """The red, green and blue components, from 0 to 255."""


Modality = Literal[
    "widefield", "confocal", "lightsheet", "multiphoton", "sted", "sim", "ism", "brightfield"
]
"""A spinning disk counts as confocal, and all transmitted light counts as brightfield.

`ism` is image scanning microscopy, which reassigns photons: Airyscan, SoRa and re-scan confocal.
"""


@dataclass(frozen=True)
class Optics:
    """One channel's light path in a microscope."""

    modality: Modality | None = None
    na: float | None = None
    """The objective's numerical aperture."""
    immersion: float | None = None
    """The refractive index of the immersion medium."""
    emission: float | None = None
    """The emission wavelength, in nm."""
    excitation: float | None = None
    """The excitation wavelength, in nm."""
    pinhole: float | None = None
    """The pinhole's diameter, in Airy units."""
    pinhole_wavelength: float | None = None
    """The wavelength in nm to which those Airy units refer, if it is not `emission`."""


@dataclass(frozen=True)
class Acquisition:
    """The sampling, optics and detector of one image."""

    spacing: Spacing = field(default_factory=Spacing)
    pixel_scale: float | None = None
    """The angle on the sky that one pixel spans, in arcseconds."""
    oversampling: float | None = None
    """For a PSF file, the number of its samples that span one detector pixel."""
    optics: tuple[Optics, ...] = ()
    """The optics of each channel."""
    colour_filter: str | None = None
    """The Bayer pattern, as the colours of the top-left 2×2 pixels in row order, such as RGGB."""
    nodata: float | None = None
    """The pixel value that marks missing data."""
    gain: float | None = None
    """The number of electrons per unit of pixel value. The `gain` of `--noise` is its inverse."""
    read_noise: float | None = None
    """The standard deviation of the read noise, in electrons."""
    saturation: float | None = None
    """The pixel value at and above which the detector's response is no longer linear."""
    name: str | None = None
    """The name of the scene or the tile."""
    channels: tuple[Channel, ...] = ()
    interval: float | None = None
    """The time between time points, in seconds."""
    position: Position = field(default_factory=Position)
