"""Zeiss CZI. Each scene, tile, view and so on is a picture. Pyramid levels are ignored."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from restore_cli.errors import InputError, import_extra
from restore_cli.files.microscopy import units
from restore_cli.files.microscopy.czi_blocks import (
    JPEG,
    SCENE,
    Block,
    assemble_pixels,
    extent,
    read_blocks,
)
from restore_cli.files.microscopy.scenes import FRAME, STACK, make_picture
from restore_cli.files.picture import Picture
from restore_cli.imaging.acquisition import Acquisition, Channel, Optics, Position, Spacing

SERIES_AXES = {SCENE: "scene", "M": "tile", "V": "view", "I": "illumination", "R": "rotation"}
SERIES_AXES |= {"H": "phase", "B": "block"}
"""The axes along which a file is split into separate pictures, with their names."""

MODALITY_KEYS = ("AcquisitionMode", "IlluminationType", "ContrastMethod", "ChannelType")


def _read_objective(information: Element) -> Optics:
    """Read the objective that the image refers to, or the only one that is listed."""
    lenses = information.findall("Instrument/Objectives/Objective")
    chosen = information.find("Image/ObjectiveSettings/ObjectiveRef")
    used = [lens for lens in lenses if chosen is not None and lens.get("Id") == chosen.get("Id")]
    lens = (used or lenses)[0] if used or len(lenses) == 1 else Element("")
    return Optics(
        na=units.parse_positive(lens.findtext("LensNA")),
        immersion=units.parse_positive(
            information.findtext("Image/ObjectiveSettings/RefractiveIndex")
        )
        or units.parse_positive(lens.findtext("ImmersionRefractiveIndex"))
        or units.refractive_index(lens.findtext("Immersion")),
    )


def _read_optics(channel: Element, objective: Optics) -> Optics:
    modality = units.parse_modality(*(channel.findtext(key) for key in MODALITY_KEYS))
    # An Airyscan's pinhole is wide open. Its resolution comes from the small detector elements.
    pinhole = None if modality == "ism" else channel.findtext("PinholeSizeAiry")
    return replace(
        objective,
        modality=modality,
        emission=units.parse_positive(channel.findtext("EmissionWavelength")),
        excitation=units.parse_positive(channel.findtext("ExcitationWavelength")),
        pinhole=units.parse_positive(pinhole),
    )


def _read_interval(information: Element) -> float | None:
    """Return the seconds between frames: the median of the recorded steps, or the set one."""
    times = information.find("Image/Dimensions/T/Positions")
    if times is None:
        return None
    offsets = [units.parse_number(word) or 0 for word in times.findtext("List/Offsets", "").split()]
    if len(offsets) > 1:
        return units.to_seconds(np.median(np.diff(offsets)))
    return units.to_seconds(times.findtext("Interval/Increment"))


def _read_acquisition(metadata: Element, numbers: list[int]) -> Acquisition:
    """Read the voxel size, and the optics and display settings of the channels in `numbers`."""
    information = next(iter(metadata.findall("Metadata/Information")), Element(""))
    listed, shown = (
        [
            dict(enumerate(metadata.findall(f"Metadata/{path}/Channel"))).get(n, Element(""))
            for n in numbers
        ]
        for path in ("Information/Image/Dimensions/Channels", "DisplaySetting/Channels")
    )
    steps = (metadata.findtext(f"Metadata/Scaling/Items/Distance[@Id='{a}']/Value") for a in "ZYX")
    return Acquisition(
        Spacing(*(units.to_spacing(value, "m") for value in steps)),
        optics=tuple(_read_optics(channel, _read_objective(information)) for channel in listed),
        channels=tuple(
            Channel(
                each.get("Name"),
                units.parse_colour(display.findtext("Color") or each.findtext("Color")),
            )
            for each, display in zip(listed, shown, strict=True)
        ),
        interval=_read_interval(information),
    )


def _stage_position(blocks: list[Block], metadata: Element) -> Position:
    """Return the position that is stated for the scene, or else that of its first subblock."""
    for stated in metadata.findall(f".//S/Scenes/Scene[@Index='{blocks[0].span(SCENE).start}']"):
        if (point := stated.find("Positions/Position")) is not None:
            return Position(*(units.parse_number(point.get(axis)) for axis in "ZYX"))
        if len(centre := stated.findtext("CenterPosition", "").split(",")) == 2:
            return Position(None, *map(units.parse_number, centre[::-1]))
    tags = dict(re.findall(r"<(\w+Position)>([^<]*)", blocks[0].read_metadata()))
    return Position(
        *(units.parse_number(tags.get(f"{a}Position")) for a in ("Focus", "StageY", "StageX"))
    )


def _to_picture(blocks: list[Block], metadata: Element, place: dict[str, int]) -> Picture:
    """Assemble one picture. `place` is its index along each axis on which the pictures differ."""
    acquisition = _read_acquisition(
        metadata, sorted({n for block in blocks for n in block.span("C")})
    )
    names = {axis: f"{SERIES_AXES[axis]} {number + 1}" for axis, number in place.items()}
    for stated in metadata.findall(f".//S/Scenes/Scene[@Index='{place.get(SCENE)}'][@Name]"):
        names[SCENE] = stated.attrib["Name"]
    _, down, across = acquisition.spacing
    if "M" in place and down and across:
        corner = down * extent(blocks, "Y").start, across * extent(blocks, "X").start
        acquisition = replace(
            acquisition, position=Position(None, *map(units.parse_number, corner))
        )
    else:
        acquisition = replace(acquisition, position=_stage_position(blocks, metadata))
    acquisition = replace(acquisition, name=", ".join(names.values()) or None)
    picture = make_picture(assemble_pixels(blocks), STACK + FRAME, acquisition)
    return replace(picture, lossy=blocks[0].compression == JPEG)


@contextmanager
def open_lazily(path: Path) -> Iterator[list[Picture]]:
    with import_extra("czifile", "microscopy").CziFile(str(path)) as file:
        header = file.header
        if max(header.directory_position, header.metadata_position) >= path.stat().st_size:
            raise InputError("the CZI is truncated")
        metadata, groups = ElementTree.fromstring(file.metadata() or "<none/>"), defaultdict(list)
        for block in read_blocks(file):
            place = tuple(block.span(axis).start for axis in SERIES_AXES)
            groups[place, block.dtype.name, len(block.span("S"))].append(block)
        varied = [
            (n, a) for n, a in enumerate(SERIES_AXES) if len({key[0][n] for key in groups}) > 1
        ]
        yield [
            _to_picture(blocks, metadata, {axis: place[n] for n, axis in varied})
            for (place, *_), blocks in sorted(groups.items())
        ]
