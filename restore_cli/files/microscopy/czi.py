"""Zeiss CZI. Each scene, tile, view and the like is a picture; pyramid levels are left out."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import imagecodecs
import numpy as np

from restore_cli.errors import InputError, import_extra
from restore_cli.files.microscopy import units
from restore_cli.files.microscopy.lazy import of_frames, paste, view
from restore_cli.files.microscopy.scenes import FRAME, STACK, scene
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array
from restore_cli.imaging.acquisition import Acquisition, Channel, Optics, Position, Spacing

RAW, JPEG, LZW, JPEG_XR, ZSTD, ZSTD_WITH_HEADER = 0, 1, 2, 4, 5, 6
PARTS = {"S": "scene", "M": "tile", "V": "view", "I": "illumination", "R": "rotation"}
PARTS |= {"H": "phase", "B": "block"}


def _unpacked(data: bytes, compression: int) -> bytes:
    if compression == RAW:
        return data
    if compression == LZW:
        return bytes(imagecodecs.lzw_decode(data))
    if compression == ZSTD:
        return bytes(imagecodecs.zstd_decode(data))
    if compression != ZSTD_WITH_HEADER:
        raise InputError(f"CZI compression {compression} is not supported")
    header, plain = data[: data[0]], bytes(imagecodecs.zstd_decode(data[data[0] :]))
    low_bytes_first = len(header) > 2 and header[2] & 1
    return np.frombuffer(plain, np.uint8).reshape(2, -1).T.tobytes() if low_bytes_first else plain


def _decoded(block: Any) -> Array:
    """As (T, C, Z, Y, X, S). czifile's own decoding lacks zstd, which ZEN now writes by default."""
    data = block.data_segment().data(raw=True)
    if block.compression in (JPEG, JPEG_XR):
        decode: Any = (
            imagecodecs.jpeg8_decode if block.compression == JPEG else imagecodecs.jpegxr_decode
        )
        pixels = decode(data).reshape(block.stored_shape)
    else:
        pixels = np.frombuffer(_unpacked(data, block.compression), np.dtype(block.dtype).base)
        pixels = pixels.reshape(block.stored_shape)
        if pixels.shape[-1] > 1:
            pixels = pixels[..., [2, 1, 0, 3][: pixels.shape[-1]]]
    axes = [axis.lower() if axis == "S" else axis for axis in block.axes[:-1]]
    return view(pixels, [*axes, "S"], STACK + FRAME)


def _span(block: Any, axis: str) -> range:
    found = next((each for each in block.dimension_entries if each.dimension == axis), None)
    return range(found.start, found.start + found.stored_size) if found else range(1)


def _pixels(blocks: list[Any]) -> tuple[Array, list[int]]:
    """As (T, C, Z, Y, X, S), and which of the file's channels those are."""
    planes = defaultdict(list)
    for block in blocks:
        for place in product(*(_span(block, axis) for axis in STACK)):
            planes[place].append(block)
    along = [sorted(set(places)) for places in zip(*planes, strict=True)]
    frame = [
        slice(min(_span(b, axis).start for b in blocks), max(_span(b, axis).stop for b in blocks))
        for axis in "YX"
    ] + [slice(0, blocks[0].shape[-1])]
    shape, dtype = [span.stop - span.start for span in frame], np.dtype(blocks[0].dtype).base

    def plane(index: tuple[int, ...]) -> Array:
        place, out = (
            tuple(each[n] for each, n in zip(along, index, strict=True)),
            np.zeros(shape, dtype),
        )
        for block in planes.get(place, ()):
            inside = tuple(_span(block, a).index(n) for a, n in zip(STACK, place, strict=True))
            corner = _span(block, "Y").start, _span(block, "X").start, 0
            paste(out, tuple(frame), _decoded(block)[inside], corner)
        return out

    return of_frames([len(each) for each in along], shape, dtype, plane), along[1]


def _objective(information: Element) -> Optics:
    lenses = information.findall("Instrument/Objectives/Objective")
    chosen = information.find("Image/ObjectiveSettings/ObjectiveRef")
    used = [lens for lens in lenses if chosen is not None and lens.get("Id") == chosen.get("Id")]
    lens = (used or lenses)[0] if used or len(lenses) == 1 else Element("")
    return Optics(
        na=units.stated(lens.findtext("LensNA")),
        immersion=units.stated(information.findtext("Image/ObjectiveSettings/RefractiveIndex"))
        or units.stated(lens.findtext("ImmersionRefractiveIndex"))
        or units.index_of(lens.findtext("Immersion")),
    )


def _optics(channel: Element, objective: Optics) -> Optics:
    words = (channel.findtext(key) for key in ("AcquisitionMode", "IlluminationType"))
    return replace(
        objective,
        modality=units.modality_in(*words),
        emission=units.stated(channel.findtext("EmissionWavelength")),
        excitation=units.stated(channel.findtext("ExcitationWavelength")),
        pinhole=units.stated(channel.findtext("PinholeSizeAiry")),
    )


def _interval(information: Element) -> float | None:
    times = information.find("Image/Dimensions/T/Positions")
    if times is None:
        return None
    offsets = [units.signed(word) or 0 for word in times.findtext("List/Offsets", "").split()]
    if len(offsets) > 1:
        return units.seconds(np.median(np.diff(offsets)))
    return units.seconds(times.findtext("Interval/Increment"))


def _acquisition(metadata: Element, numbers: list[int]) -> Acquisition:
    """For the channels of those numbers."""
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
        Spacing(*(units.step(value, "m") for value in steps)),
        optics=tuple(_optics(channel, _objective(information)) for channel in listed),
        channels=tuple(
            Channel(
                each.get("Name"), units.colour_of(look.findtext("Color") or each.findtext("Color"))
            )
            for each, look in zip(listed, shown, strict=True)
        ),
        interval=_interval(information),
    )


def _picture(blocks: list[Any], metadata: Element, place: dict[str, int]) -> Picture:
    """`place` has the axes along which the file's pictures differ."""
    pixels, numbers = _pixels(blocks)
    acquisition = _acquisition(metadata, numbers)
    names = {axis: f"{PARTS.get(axis, axis)} {number + 1}" for axis, number in place.items()}
    for stated in metadata.findall(f".//S/Scenes/Scene[@Index='{place.get('S')}'][@Name]"):
        names["S"] = stated.attrib["Name"]
    if "M" in place:
        top, left = (
            size and units.signed(size * min(_span(block, axis).start for block in blocks))
            for axis, size in zip("YX", acquisition.spacing[1:], strict=True)
        )
        acquisition = replace(acquisition, position=Position(None, top, left))
    picture = scene(
        pixels, STACK + FRAME, replace(acquisition, name=", ".join(names.values()) or None)
    )
    return replace(picture, lossy=blocks[0].compression == JPEG)


def _is_reduced(block: Any) -> bool:
    return any(each.stored_size < each.size for each in block.dimension_entries)


@contextmanager
def opened(path: Path) -> Iterator[list[Picture]]:
    with import_extra("czifile", "microscopy").CziFile(str(path)) as file:
        header = file.header
        if max(header.directory_position, header.metadata_position) >= path.stat().st_size:
            raise InputError("the CZI is truncated")
        if any(block.file_part for block in file.subblock_directory):
            raise InputError("a CZI that is split over several files is not supported")
        metadata, groups = ElementTree.fromstring(file.metadata() or "<none/>"), defaultdict(list)
        for block in (each for each in file.subblock_directory if not _is_reduced(each)):
            groups[tuple(_span(block, axis).start for axis in PARTS), block.dtype].append(block)
        differ = [len(set(places)) > 1 for places in zip(*(at for at, _ in groups), strict=True)]
        yield [
            _picture(
                blocks, metadata, {a: n for a, n, d in zip(PARTS, at, differ, strict=True) if d}
            )
            for (at, _), blocks in sorted(groups.items())
        ]
