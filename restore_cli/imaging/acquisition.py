"""What a file says of how its pixels were taken. None always means that it does not say."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple


class Spacing(NamedTuple):
    """The distance between samples, in µm."""

    z: float | None = None
    y: float | None = None
    x: float | None = None


class Position(NamedTuple):
    """Where the stage stood, in µm."""

    z: float | None = None
    y: float | None = None
    x: float | None = None


class Channel(NamedTuple):
    """How a viewer shows a channel."""

    name: str | None = None
    colour: tuple[int, ...] | None = None
    """Red, green and blue, from 0 to 255."""


Modality = Literal[
    "widefield", "confocal", "lightsheet", "multiphoton", "sted", "sim", "brightfield"
]
"""A spinning disk is confocal, and all transmitted light is brightfield."""


@dataclass(frozen=True)
class Optics:
    """One channel's light path in a microscope."""

    modality: Modality | None = None
    na: float | None = None
    immersion: float | None = None
    """The refractive index of the immersion medium."""
    emission: float | None = None
    excitation: float | None = None
    """Wavelengths, in nm."""
    pinhole: float | None = None
    """In Airy units."""


@dataclass(frozen=True)
class Acquisition:
    spacing: Spacing = field(default_factory=Spacing)
    pixel_scale: float | None = None
    """On the sky, in arcseconds to a pixel."""
    oversampling: float | None = None
    """Of a PSF: how many of its samples span one of the detector's pixels."""
    optics: tuple[Optics, ...] = ()
    """For each channel."""
    colour_filter: str | None = None
    """The colours of the first two pixels of the first two rows, such as RGGB."""
    nodata: float | None = None
    """The value that stands where nothing was measured."""
    gain: float | None = None
    """Electrons to one unit of the pixels' values."""
    read_noise: float | None = None
    """In electrons."""
    saturation: float | None = None
    """The value, in the pixels' units, from which the detector no longer counts truly."""
    name: str | None = None
    """Of the scene or tile."""
    channels: tuple[Channel, ...] = ()
    interval: float | None = None
    """Between time points, in seconds."""
    position: Position = field(default_factory=Position)
