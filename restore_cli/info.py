"""What the tool sees in a file, for `restore-cli info`."""

from dataclasses import asdict

import numpy as np
from msgspec import Struct, structs

from restore_cli.config import Settings
from restore_cli.files.frames import planes_of
from restore_cli.files.picture import Picture
from restore_cli.imaging.acquisition import Optics
from restore_cli.inspection import inspect
from restore_cli.psf import sources
from restore_cli.psf.estimate.options import Auto
from restore_cli.records import NoiseRecord, PixelCounts

MOST_CHANNELS = 16
"""Of a spectral cube, only the first are inspected."""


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
    """For each group of channels that is restored as one, in its middle plane."""
    pixels: PixelCounts
    """In those same planes."""


class FileInfo(Struct):
    input: str
    format: str
    images: list[ImageInfo]
    warnings: list[str]


def _image(picture: Picture, settings: Settings) -> ImageInfo:
    picture = settings.options.sized(picture)
    planes = planes_of(picture, settings.foreign, transparent=True)
    acquisition = picture.acquisition
    model = None
    if not isinstance(settings.psf, Auto):
        model = sources.blur_model(settings.psf, settings.options.cleaning, picture)
        model = None if model.volumetric else model
    records = []
    for channel in sorted({plane.first_channel for plane in planes})[:MOST_CHANNELS]:
        stack = [plane for plane in planes if plane.first_channel == channel]
        plane = stack[len(stack) // 2]
        for each in inspect(plane, model, settings.assumptions):
            records.append(each.record(each.counts(), plane.pixels[each.place[0]].size))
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
    """A line for each fact that is known."""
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
        ]
        lines += [f"image {number}"] * (len(file.images) > 1)
        lines += [f"  {name:<14} {text}" for name, text in facts if text]
    return "\n".join(lines)
