"""What `--psf` may name, and the blur model that it gives for a picture."""

import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple, TypeVar, cast

import numpy as np

from restore_cli.errors import InputError, UsageError
from restore_cli.files.axes import parse_voxel_size, volume_shape, with_depth
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array
from restore_cli.imaging.acquisition import Acquisition, Optics, Spacing
from restore_cli.imaging.model import BlurModel, Field
from restore_cli.psf import optics as optical
from restore_cli.psf import shapes, storage
from restore_cli.psf.estimate.options import Auto
from restore_cli.psf.measured import Cleaning, prepared_field
from restore_cli.psf.measured_volume import prepared_volume
from restore_cli.psf.optics import Widefield
from restore_cli.specs import Spec, format_kind, parse_kind

CHANNEL = "{channel}"
MAX_DRAWN = 2**25
"""Pixels, over a list of formulas: a few lines could stand for hours of drawing."""
RENDERED = (33, 97, 97)
"""An optical PSF that is written to a file reaches across an image of this size."""


class FieldFile(Spec, frozen=True):
    """A PSF that varies: a file that holds an array (rows, columns, height, width)."""

    path: str


KINDS: dict[str, type[shapes.Shape | Widefield | Auto | FieldFile]] = {
    **shapes.KINDS,
    **optical.KINDS,
    "field": FieldFile,
    "auto": Auto,
}

Stated = shapes.Shape | Widefield | FieldFile | Path | Array
Source = Stated | tuple[Stated, ...] | Auto
"""A tuple holds a PSF for each channel."""
S = TypeVar("S", bound=Source)


def is_path(text: str) -> bool:
    """`disk:radius=4` and `none` are not; anything with a suffix or a folder is."""
    head, colon, _ = text.partition(":")
    name = head.strip().lower()
    if name in KINDS and (colon or name != "field"):
        return name in optical.KINDS and not colon and Path(text).is_file()
    wordy = re.fullmatch(r"[\w -]{2,}" if colon else r"[\w =,-]*", head)
    return not wordy or os.path.isfile(text)  # noqa: PTH113  (pathlib raises for too long a name)


def parse(spec: object) -> Stated | Auto:
    """A string, a mapping, a path, or rows of numbers."""
    if isinstance(spec, shapes.Shape | Widefield | Auto | FieldFile | Path | np.ndarray):
        return spec
    if isinstance(spec, list | tuple):
        try:
            return np.array(spec, float)
        except (ValueError, TypeError) as error:
            raise UsageError("psf: a list must hold equally long rows of numbers") from error
    if isinstance(spec, Mapping):
        return parse_kind(spec, KINDS, "PSF")
    if found := re.fullmatch(r"\s*field\s*:\s*path\s*=(.+)", str(spec), re.IGNORECASE):
        return FieldFile(found[1].strip())  # a path may hold commas
    return user_path(str(spec)) if is_path(str(spec)) else parse_kind(str(spec), KINDS, "PSF")


def user_path(text: str) -> Path:
    """With `~` expanded. An unknown user's stays, and is reported as the missing file it is."""
    if re.search("[\0\ud800-\udc7f\udd00-\udfff]", text):  # the other surrogates stand for bytes
        raise UsageError(f"{text!a} holds a character that no path can")
    return Path(os.path.expanduser(text))  # noqa: PTH111


def split(text: str) -> list[str]:
    """The parts of `A | B`, which `describe` gives for a PSF in each channel; or else none."""
    return text.split(" | ") if " | " in text and not os.path.isfile(text) else []  # noqa: PTH113


def parse_each(specs: object) -> tuple[Stated, ...]:
    """The list under `psfs`."""
    if not isinstance(specs, list | tuple) or not specs:
        raise UsageError("psfs must be a list, with a PSF for each channel")
    stated = tuple(source for source in map(parse, specs) if not isinstance(source, Auto))
    if len(stated) < len(specs):
        raise UsageError("psfs cannot hold auto; give psf: auto")
    return stated


def describe(source: Source) -> str:
    """The string that `parse` takes."""
    if isinstance(source, tuple):
        return " | ".join(map(describe, source))
    if isinstance(source, np.ndarray):
        return "array"
    return str(source) if isinstance(source, Path) else format_kind(source, KINDS)


def with_paths(source: S, change: Callable[[Path], Path]) -> S:
    """The same source, with each file's path changed."""
    if isinstance(source, tuple):
        return cast(S, tuple(with_paths(each, change) for each in source))
    if isinstance(source, FieldFile):
        return cast(S, FieldFile(str(change(user_path(source.path)))))
    return cast(S, change(source)) if isinstance(source, Path) else source


def _for_channel(source: Stated, channel: int) -> Stated:
    return with_paths(source, lambda path: Path(str(path).replace(CHANNEL, str(channel))))


def paths(source: Source) -> list[Path]:
    """The files that it names."""
    if isinstance(source, tuple):
        return [path for each in source for path in paths(each)]
    if isinstance(source, FieldFile):
        return [user_path(source.path)]
    return [source] if isinstance(source, Path) else []


class _Found(NamedTuple):
    fields: list[Field]
    """The one for all channels, then those for each where a file has them."""
    warnings: list[str]


def _from_array(values: Array, cleaning: Cleaning) -> _Found:
    """(height, width), (planes, height, width), or a field of either."""
    values = values[0, 0] if values.ndim == 5 and values.shape[:2] == (1, 1) else values
    try:
        if values.ndim == 3 and len(values) > 1:
            kernel, notes = prepared_volume(values, cleaning)
            return _Found([Field.uniform(kernel)], [f"PSF: {note}" for note in notes])
        grid = values[(None,) * (4 - values.ndim if values.ndim in (3, 4) else 2)]
        field, notes = prepared_field(grid, cleaning)
    except UsageError as error:
        raise UsageError(f"PSF: {error}") from error
    return _Found([field], notes)


def _found(source: Stated, picture: Picture | None, cleaning: Cleaning) -> _Found:
    image = picture.acquisition if picture else Acquisition()
    if isinstance(source, shapes.Shape):
        return _Found([Field.uniform(source.render())], [])
    if isinstance(source, Widefield):
        shape = volume_shape(picture) if picture else (1, 1, 1)
        field = Field.uniform(source.render(image.spacing, shape), image.spacing)
        return _Found([field], [])
    if isinstance(source, FieldFile):
        return _Found(*storage.read_field(user_path(source.path), image, cleaning))
    if isinstance(source, Path):
        return _Found(*storage.read(source, image, cleaning))
    return _from_array(source, cleaning)


def _is_templated(source: Source) -> bool:
    return any(CHANNEL in str(path) and not path.exists() for path in paths(source))


def _with_axes(given: list[Stated], picture: Picture, cleaning: Cleaning) -> Picture:
    """A cube's one unnamed axis runs along Z under a 3-D PSF, and over channels otherwise."""
    if any(isinstance(source, Widefield) for source in given):
        return picture if len(given) > 1 and picture.stack_axes == "Q" else with_depth(picture)
    if "Q" in picture.stack_axes and (len(given) > 1 or _is_templated(given[0])):
        first = _found(_for_channel(given[0], 0), picture, cleaning).fields[0]
        return with_depth(picture) if len(first.kernel_shape) == 3 else picture
    return picture


def _for_each_channel(given: list[Stated], picture: Picture | None) -> list[Stated]:
    """One for all, or one for each. An optical PSF gets from the file what it leaves out."""
    count, optics = (picture.all_channels, picture.acquisition.optics) if picture else (1, ())
    if picture and len(given) not in (1, count):
        raise UsageError(f"psfs holds {len(given)} PSFs, but the image has {count} channels")
    if len(given) == 1 and _is_templated(given[0]):
        return [_for_channel(given[0], channel) for channel in range(count)]
    if not any(isinstance(source, Widefield) for source in given):
        return given
    each = given * count if len(given) == 1 else list(given)
    for channel, source in enumerate(each):
        if isinstance(source, Widefield):
            try:
                stored = optics[channel] if channel < len(optics) else Optics()
                each[channel] = source.completed(stored)
            except InputError as error:
                raise InputError(f"channel {channel}: " * (count > 1) + str(error)) from error
    return each[:1] if len(set(map(describe, each))) == 1 and len(given) == 1 else each


def blur_model(
    source: Stated | tuple[Stated, ...], cleaning: Cleaning, picture: Picture | None = None
) -> BlurModel:
    """The kernels for this picture's channels and pixels; without one, for a plain grey image."""
    given = list(source) if isinstance(source, tuple) else [source]
    picture = picture and _with_axes(given, picture, cleaning)
    each = _for_each_channel(given, picture)
    found = [_found(one, picture, cleaning) for one in each]
    warnings = [note for one in found for note in one.warnings]
    lenses = [one for one in each if isinstance(one, Widefield)]
    if lenses and picture:
        finest = min(lenses, key=lambda lens: lens.resolution)
        warnings += finest.sampling_warnings(picture.acquisition.spacing, volume_shape(picture)[0])
    fields = [one.fields[0] for one in found]
    if picture and len(each) == 1 and (picture.colour == "rgb" or "C" in picture.axes):
        fields = found[0].fields[1:] if len(found[0].fields) == 1 + picture.all_channels else fields
    origin = describe(tuple(each) if lenses else source)
    return BlurModel(tuple(fields), origin, tuple(dict.fromkeys(warnings)))


def rendered(source: Stated, cleaning: Cleaning, voxel_size: str | None) -> BlurModel:
    """For no image in particular: a volume if the voxel size has a Z, and else a plane."""
    if voxel_size is None and not isinstance(source, Widefield):
        return blur_model(source, cleaning)
    spacing = parse_voxel_size(voxel_size) if voxel_size else Spacing()
    flat = bool(voxel_size) and spacing.z is None
    pixels = np.broadcast_to(np.uint8(0), (*RENDERED[flat:], 1))
    picture = Picture(pixels, axes="" if flat else "Z", acquisition=Acquisition(spacing))
    try:
        return blur_model(source, cleaning, picture)
    except InputError as error:
        raise UsageError(f"PSF: {error}") from error


def check(source: Stated | tuple[Stated, ...], cleaning: Cleaning) -> None:
    """Refuse what is wrong for any image. An optical PSF waits for the image's own optics."""
    each = source if isinstance(source, tuple) else (source,)
    distinct = {id(one) if isinstance(one, np.ndarray) else one: one for one in each}
    drawn = 0
    for one in (one for one in distinct.values() if not isinstance(one, Widefield)):
        kernels = blur_model(one, cleaning).fields[0].kernels
        drawn += kernels.size * isinstance(one, shapes.Shape)
        if drawn > MAX_DRAWN:
            raise UsageError(f"psfs holds more than the limit of {MAX_DRAWN:,} pixels in all")
