"""What the tool sees in a file, for `restore-cli info`."""

from dataclasses import asdict

import numpy as np
from msgspec import Struct, structs

from restore_cli.config import Settings
from restore_cli.files.frames import frames_at, places_in
from restore_cli.files.picture import Picture
from restore_cli.imaging.acquisition import Optics
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.model import BlurModel
from restore_cli.imaging.operators.folding import fold_to_frame
from restore_cli.inspection.plane import inspect_plane
from restore_cli.pipeline.run import inspect_frame
from restore_cli.psf import sources
from restore_cli.psf.estimate import optics as from_optics
from restore_cli.psf.estimate.options import Auto
from restore_cli.records import NoiseRecord, PixelCounts, PlaneRecord

MOST_CHANNELS = 16
"""The greatest number of channels that are inspected, as in a spectral cube."""


class ImageInfo(Struct):
    axes: str
    """T, C, Z and Q (unknown) before Y and X; S is the samples of one pixel."""
    shape: tuple[int, ...]
    dtype: str
    colour: str
    alpha: bool
    spacing: dict[str, float | None]
    """In µm."""
    pixel_scale: float | None
    optics: tuple[Optics, ...]
    colour_filter: str | None
    nodata: float | None
    noise: list[NoiseRecord]
    """For each group of channels that is restored as one, in its middle plane or volume."""
    pixels: PixelCounts
    """In those same planes or volumes."""
    solver: str | None
    """The solver that the default method would choose, if the PSF is known."""


class FileInfo(Struct):
    input: str
    format: str
    images: list[ImageInfo]
    warnings: list[str]


def _model(picture: Picture, settings: Settings) -> BlurModel | None:
    """Return the stated PSF, or that of the file's optics. It is not estimated from the pixels."""
    if isinstance(source := settings.psf, Auto):
        found = from_optics.estimate_psf(picture, source, settings.foreign, True).estimate
        model = found.model("auto") if found else None
    else:
        model = sources.blur_model(source, settings.options.cleaning, picture)
    return (
        fold_to_frame(model, picture.pixels.shape[-3:-1])
        if model and not model.volumetric
        else model
    )


def _inspect(frame: Frame, model: BlurModel | None, settings: Settings) -> list[PlaneRecord]:
    assert settings.restoration
    if model:
        return list(inspect_frame(frame, model, settings.restoration))
    found = inspect_plane(frame, None, settings.assumptions)
    return [each.record(each.count_classes(each.part_of(frame)), frame.shape) for each in found]


def _image(picture: Picture, settings: Settings) -> ImageInfo:
    picture = settings.options.with_voxel_size(picture)
    model, acquisition = _model(picture, settings), picture.acquisition
    places, middles = places_in(picture, volumetric=bool(model and model.volumetric)), []
    for channel in sorted({place.channel for place in places})[:MOST_CHANNELS]:
        own = [place for place in places if place.channel == channel]
        middles.append(own[len(own) // 2])
    frames = frames_at(picture, middles, settings.foreign, transparent=True)
    records = [record for frame in frames for record in _inspect(frame, model, settings)]
    counts = np.sum([structs.astuple(record.pixels) for record in records if record.pixels], axis=0)
    several = picture.pixels.shape[-1] > 1
    return ImageInfo(
        picture.stack_axes + "YX" + "S" * several,
        picture.pixels.shape if several else picture.pixels.shape[:-1],
        picture.pixels.dtype.name,
        picture.colour,
        picture.alpha is not None,
        acquisition.spacing._asdict(),
        acquisition.pixel_scale,
        acquisition.optics,
        acquisition.colour_filter,
        acquisition.nodata,
        [record.noise for record in records if record.noise],
        PixelCounts(*counts.tolist()),
        records[0].solver,
    )


def described(name: str, pictures: list[Picture], settings: Settings) -> FileInfo:
    warnings = list(dict.fromkeys(warning for picture in pictures for warning in picture.warnings))
    return FileInfo(name, pictures[0].format, [_image(p, settings) for p in pictures], warnings)


def _listed(values: dict[str, object]) -> str:
    stated = {key.replace("_", " "): value for key, value in values.items() if value}
    return ", ".join(
        f"{k} {v:.4g}" if isinstance(v, float) else f"{k} {v}" for k, v in stated.items()
    )


def as_text(file: FileInfo) -> str:
    """Return one line for each fact that is known."""
    lines = [f"{file.input}: {file.format.upper()}"]
    for number, image in enumerate(file.images, 1):
        shape = ", ".join(f"{axis} {n}" for axis, n in zip(image.axes, image.shape, strict=True))
        facts = [
            ("axes", shape),
            ("type", f"{image.dtype}, {image.colour}" + " with alpha" * image.alpha),
            ("spacing, µm", _listed(dict(image.spacing))),
            ("arcseconds", _listed({"pixel": image.pixel_scale})),
            *(("optics", _listed(asdict(optics))) for optics in image.optics),
            ("colour filter", image.colour_filter or ""),
            ("no-data value", "" if image.nodata is None else f"{image.nodata:g}"),
            *(("noise", _listed(structs.asdict(noise))) for noise in image.noise),
            ("samples", _listed(structs.asdict(image.pixels))),
            ("solver", image.solver or ""),
        ]
        lines += [f"image {number}"] * (len(file.images) > 1)
        lines += [f"  {name:<14} {text}" for name, text in facts if text]
    return "\n".join(lines)
