"""Olympus OIB and OIF, which consist of settings files and one TIFF for each plane."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import Any

import tifffile

from restore_cli.errors import InputError, import_extra
from restore_cli.files.microscopy import units
from restore_cli.files.microscopy.lazy import from_frames
from restore_cli.files.microscopy.scenes import split_scenes
from restore_cli.files.picture import Picture
from restore_cli.imaging.acquisition import Acquisition, Channel, Optics, Spacing

PLANE_NAME = re.compile(r"s_((?:[A-Z]\d+)+)\.tif")
"""Matches names such as s_C001Z012T003.tif, but not reference images, which end in -R001."""


def _axis_step(settings: Any, code: str) -> tuple[object, object]:
    """Return the step along an axis, and its unit."""
    axes = (
        each for name, each in settings.items() if re.match(r"Axis \d+ Parameters Common", name)
    )
    axis: Any = next((each for each in axes if each.get("AxisCode") == code), {})
    span, count = axis.get("EndPosition", 0) - axis.get("StartPosition", 0), axis.get("MaxSize", 0)
    return span / (count - 1) if span and count > 1 else axis.get("Interval"), axis.get("PixUnit")


def _read_acquisition(settings: Any, plane_settings: Any, numbers: list[int]) -> Acquisition:
    """Read the voxel size, and the names and optics of the channels in `numbers`."""
    frame = settings.get("Reference Image Parameter", {})
    y, x = (
        units.to_spacing(frame.get(f"{side}ConvertValue"), frame.get(f"{side}Unit"))
        for side in ("Height", "Width")
    )
    scan = plane_settings.get("Acquisition Parameters Common", {})
    # The objective's name ends in its immersion, as in "UPLSAPO 60X O NA:1.35".
    letter = re.search(r"X\s*(O|W|S)\w{0,2}\s+NA", str(scan.get("ObjectiveLens Name")))
    medium = letter and {"O": "oil", "W": "water", "S": "silicone"}[letter[1]]
    channels = [settings.get(f"Channel {number} Parameters", {}) for number in numbers]
    return Acquisition(
        Spacing(units.to_spacing(*_axis_step(settings, "Z")), y, x),
        optics=tuple(
            Optics(
                units.parse_modality(channel.get("LightType"), scan.get("Observation Mode")),
                units.parse_positive(scan.get("ObjectiveLens NAValue")),
                units.refractive_index(medium),
                units.parse_positive(channel.get("EmissionWavelength")),
                units.parse_positive(channel.get("ExcitationWavelength")),
            )
            for channel in channels
        ),
        channels=tuple(
            Channel(
                each.get("CH Name")
                if each.get("DyeName") in (None, "", "None")
                else str(each["DyeName"])
            )
            for each in channels
        ),
        interval=units.to_seconds(*_axis_step(settings, "T")),
    )


@contextmanager
def open_lazily(path: Path) -> Iterator[list[Picture]]:
    oiffile = import_extra("oiffile", "microscopy")
    with oiffile.OifFile(path) as file:
        found = {name: PLANE_NAME.fullmatch(PurePath(name).name) for name in sorted(file.glob())}
        codes = {name: match[1] for name, match in found.items() if match}
        if not codes:
            raise InputError("the file holds no planes")
        first = next(iter(codes))
        axes = re.findall("[A-Z]", codes[first])
        names = {tuple(map(int, re.findall(r"\d+", code))): name for name, code in codes.items()}
        along = [sorted(set(places)) for places in zip(*names, strict=True)]

        def plane(index: tuple[int, ...]) -> Any:
            place = tuple(each[n] for each, n in zip(along, index, strict=True))
            if place not in names:
                missing = "".join(f"{axis}{n:03}" for axis, n in zip(axes, place, strict=True))
                raise InputError(f"its plane s_{missing}.tif is missing")
            return file.asarray(names[place])

        with tifffile.TiffFile(file.open_file(first), name=first) as header:
            sample: Any = header.pages.first
        pixels = from_frames([len(each) for each in along], sample.shape, sample.dtype, plane)
        numbers = along[axes.index("C")] if "C" in axes else [1]
        plane_settings = oiffile.SettingsFile(file.open_file(first.removesuffix("tif") + "pty"))
        acquisition = _read_acquisition(file.mainfile, plane_settings, numbers)
        if "L" in axes and len(numbers) == 1:  # The steps of a spectral scan become channels.
            axes = [{"L": "C", "C": "detector"}.get(axis, axis) for axis in axes]
        yield split_scenes(pixels, [*axes, *"YXS"[: sample.ndim]], lambda place: acquisition)
