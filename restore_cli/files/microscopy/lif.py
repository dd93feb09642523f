"""Leica LIF. Each image of the project, and each tile of a tile scan, is a picture."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from restore_cli.errors import InputError, import_extra
from restore_cli.files.microscopy import units
from restore_cli.files.microscopy.lazy import from_frames, lazy
from restore_cli.files.microscopy.scenes import split_scenes
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array
from restore_cli.imaging.acquisition import Acquisition, Channel, Optics, Position, Spacing

SPECTRAL = ("λ", "Λ")
"""The axes of emission and excitation scans. They become the channels if there are no others."""
PINHOLE_WAVELENGTH = "EmissionWavelengthForPinholeAiryCalculation"
COLOURS = {"Red": "ff0000", "Green": "00ff00", "Blue": "0000ff", "Gray": "ffffff"}
COLOURS |= {"Cyan": "00ffff", "Magenta": "ff00ff", "Yellow": "ffff00"}


def _lazy_pixels(image: Any) -> Array:
    frames = image.frames
    outer = image.dims[: image.ndim - len(frames.frame_dims)]
    if {"S", "C0"} & set(image.dims) or "C" in frames.frame_dims:
        # liffile's access by frame supports neither padded rows nor interleaved channels.
        whole = cache(image.asarray)
        return lazy(image.shape, image.dtype, lambda box: whole()[box])
    return from_frames(
        image.shape[: len(outer)],
        frames.frame_shape,
        image.dtype,
        lambda index: image.frame(**dict(zip(outer, index, strict=True))),
    )


def _axis_step(image: Any, axis: str) -> float | None:
    """Return the mean step along an axis, in metres or seconds."""
    places = image.coords.get(axis, ())
    return float(places[-1] - places[0]) / (len(places) - 1) if len(places) > 1 else None


def _read_detectors(hardware: Element) -> list[tuple[str | None, Optics]]:
    """Return each channel's name and optics, in the order of acquisition.

    A confocal states each detector's spectral band, which is not the dye's emission wavelength. The
    band therefore goes into the name only.
    """
    found: list[tuple[str | None, Optics]] = []
    for channel in hardware.findall("ATLCameraSettingDefinition//WideFieldChannelInfo"):
        contrast = channel.get("ContrastingMethodName", "")
        optics = Optics(
            "brightfield" if contrast.startswith("TL") else "widefield",
            emission=units.parse_positive(channel.get("EmissionWavelength")),
        )
        found.append((channel.get("UserDefName") or channel.get("FluoCubeName"), optics))
    sequence = hardware.findall(".//LDM_Block_Sequential_List/ATLConfocalSettingDefinition")
    for setting in sequence or hardware.findall("ATLConfocalSettingDefinition"):
        for detector in setting.findall("DetectorList/Detector[@IsActive='1']"):
            band = setting.find(f"Spectro/MultiBand[@Channel='{detector.get('Channel')}']")
            if band is None:
                name = detector.get("ChannelName", "")
                found.append((name, Optics("brightfield" if "Transmission" in name else None)))
            else:
                low, high = (
                    units.parse_positive(band.get(f"{end}World")) or 0 for end in ("Left", "Right")
                )
                dye = band.get("DyeName", "").removeprefix("Leica/")
                found.append((f"{dye} {low:.0f}-{high:.0f} nm".strip(), Optics()))
    return found


def _read_objective(hardware: Element) -> Optics:
    setting = next(iter(hardware.findall("*[@NumericalAperture]")), Element(""))
    return Optics(
        units.parse_modality(setting.tag, "sted" if setting.get("IsSTEDActive") == "1" else ""),
        units.parse_positive(setting.get("NumericalAperture")),
        units.parse_positive(setting.get("RefractionIndex"))
        or units.refractive_index(setting.get("Immersion")),
        pinhole=units.parse_positive(setting.get("PinholeAiry")),
        pinhole_wavelength=units.parse_positive(setting.get(PINHOLE_WAVELENGTH)),
    )


def _read_acquisition(image: Any, spectral: str | None) -> Acquisition:
    element = image.xml_element.find("Data/Image")
    hardware = next(iter(element.findall("Attachment[@Name='HardwareSetting']")), Element(""))
    objective, count = _read_objective(hardware), image.sizes.get(spectral or "C", 1)
    detectors, tables = _read_detectors(hardware), element.findall(".//ChannelDescription")
    if spectral in image.coords:
        detectors = [(f"{metres * 1e9:.0f} nm", Optics()) for metres in image.coords[spectral]]
    if len(detectors) != count:
        detectors = [(None, Optics())] * count
    colours = [units.parse_colour(COLOURS.get(table.get("LUTName"))) for table in tables]
    colours = colours if len(colours) == count else [None] * count
    stage = next(iter(hardware.findall("*[@StagePosX]")), Element(""))
    return Acquisition(
        Spacing(*(units.to_spacing(_axis_step(image, axis), "m") for axis in "ZYX")),
        optics=tuple(
            replace(objective, modality=own.modality or objective.modality, emission=own.emission)
            for _, own in detectors
        ),
        channels=tuple(Channel(name, c) for (name, _), c in zip(detectors, colours, strict=True)),
        interval=units.to_seconds(_axis_step(image, "T")),
        position=Position(None, *(units.to_microns(stage.get(f"StagePos{a}"), "m") for a in "YX")),
    )


def _to_pictures(image: Any) -> list[Picture]:
    sweeps = [axis for axis in image.dims if axis in SPECTRAL and "C" not in image.dims]
    spectral = sweeps[0] if sweeps else None
    acquisition = _read_acquisition(image, spectral)

    def describe(place: dict[str, int]) -> Acquisition:
        parts = (f"{'tile' if axis == 'M' else axis} {n + 1}" for axis, n in place.items())
        position = acquisition.position
        if "M" in place and place["M"] < len(image.tilescan or ()):
            tile = image.tilescan[place["M"]]
            position = Position(*(units.to_microns(tile[f"pos_{axis}"], "m") for axis in "zyx"))
        return replace(acquisition, name=", ".join([image.path, *parts]), position=position)

    names = {spectral: "C", "Q": "slice"}
    return split_scenes(
        _lazy_pixels(image), [names.get(axis, axis) for axis in image.dims], describe
    )


@contextmanager
def open_lazily(path: Path) -> Iterator[list[Picture]]:
    with import_extra("liffile", "microscopy").LifFile(path) as file:
        images = [
            image for image in file.images if not image.is_flim
        ]  # FLIM data are photon lists.
        if not images:
            raise InputError("the LIF holds no images")
        pictures = [picture for image in images for picture in _to_pictures(image)]
        if len(images) < len(file.images):
            pictures[0].left_out += ("FLIM data",)
        yield pictures
