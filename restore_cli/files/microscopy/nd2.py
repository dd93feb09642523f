"""Nikon ND2. Each stage position is a picture."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from restore_cli.errors import import_extra
from restore_cli.files.microscopy import units
from restore_cli.files.microscopy.lazy import flat_index, from_frames
from restore_cli.files.microscopy.scenes import split_scenes
from restore_cli.files.picture import Picture
from restore_cli.imaging.acquisition import Acquisition, Channel, Optics, Position, Spacing


def _read_optics(channel: Any) -> Optics:
    microscope, emission = (
        channel.microscope,
        units.parse_positive(channel.channel.emissionLambdaNm),
    )
    na, flags = (
        units.parse_positive(microscope.objectiveNumericalAperture),
        microscope.modalityFlags,
    )
    modality = units.parse_modality(*flags, "widefield" if "fluorescence" in flags else "")
    pinhole = units.parse_positive(microscope.pinholeDiameterUm) if modality == "confocal" else None
    return Optics(
        modality,
        na,
        units.parse_positive(microscope.immersionRefractiveIndex),
        emission,
        units.parse_positive(channel.channel.excitationLambdaNm),
        units.airy_units(
            pinhole, units.parse_positive(microscope.objectiveMagnification), na, emission
        ),
    )


def _read_spacing(file: Any, channels: list[Any]) -> Spacing:
    """Return the voxel size, without the 1 µm that nd2 reports for an uncalibrated axis."""
    sizes = file.voxel_size()
    known = channels[0].volume.axesCalibrated if channels else [size != 1 for size in sizes]
    x, y, z = (
        units.to_spacing(size) if ok else None for size, ok in zip(sizes, known, strict=True)
    )
    return Spacing(z, y, x)


def _read_interval(file: Any, loop: Any) -> float | None:
    """Return the set period, or the time between the first two time points if none was set."""
    if loop and loop.periodMs:
        return units.to_seconds(loop.periodMs, "ms")
    if file.sizes.get("T", 1) < 2 or file.is_legacy:
        return None
    first, second = (
        file.frame_metadata([each["T"] for each in file.loop_indices].index(number))
        .channels[0]
        .time.relativeTimeMs
        for number in (0, 1)
    )
    return units.to_seconds(round(second - first), "ms")


def _position(stage: Any) -> Position:
    return Position(*map(units.parse_number, stage.stagePositionUm[::-1]))


def _first_position(file: Any) -> Position:
    """Return the stage position of the first frame, if the file records it."""
    with suppress(AttributeError, LookupError, TypeError):
        return _position(file.frame_metadata(0).channels[0].position)
    return Position()


def _read_acquisition(file: Any, loops: dict[str, Any]) -> Acquisition:
    channels = getattr(file.metadata, "channels", None) or []
    return Acquisition(
        _read_spacing(file, channels),
        optics=tuple(_read_optics(each) for each in channels),
        channels=tuple(Channel(c.channel.name or None, c.channel.color[:3]) for c in channels),
        interval=_read_interval(file, loops.get("TimeLoop")),
        position=_first_position(file),
    )


@contextmanager
def open_lazily(path: Path) -> Iterator[list[Picture]]:
    with import_extra("nd2", "microscopy").ND2File(path) as file:
        loops = {loop.type: loop.parameters for loop in file.experiment}
        acquisition, sizes = _read_acquisition(file, loops), dict(file.sizes)
        counts = [size for axis, size in sizes.items() if axis not in "CYXS"]
        shape = file.shape[len(counts) :]

        def frame(index: tuple[int, ...]) -> Any:
            stored = file.read_frame(flat_index(index, counts)).reshape(shape)
            # A colour camera's samples are stored blue first, except in the old JPEG 2000 format.
            return stored[..., ::-1] if "S" in sizes and not file.is_legacy else stored

        pixels = from_frames(counts, shape, file.dtype, frame)

        def describe(place: dict[str, int]) -> Acquisition:
            if "P" not in place:
                return acquisition
            point = loops["XYPosLoop"].points[place["P"]]
            name = point.name or f"position {place['P'] + 1}"
            return replace(acquisition, name=name, position=_position(point))

        yield split_scenes(pixels, list(sizes), describe)
