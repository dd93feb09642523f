"""What `--psf` may name, and the blur model that it gives for a picture."""

import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar, cast

import numpy as np

from restore_cli.errors import UsageError
from restore_cli.estimation.options import Auto
from restore_cli.files import psf as psf_files
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array, psf
from restore_cli.imaging.acquisition import Acquisition
from restore_cli.imaging.measured import Cleaning, prepared_field
from restore_cli.imaging.model import BlurModel, Field
from restore_cli.specs import Spec, format_kind, parse_kind

CHANNEL = "{channel}"


class FieldFile(Spec, frozen=True):
    """A PSF that varies: a file that holds an array (rows, columns, height, width)."""

    path: str


KINDS: dict[str, type[psf.Shape | Auto | FieldFile]] = {
    **psf.KINDS,
    "field": FieldFile,
    "auto": Auto,
}

Stated = psf.Shape | FieldFile | Path | Array
Source = Stated | tuple[Stated, ...] | Auto
"""A tuple holds a PSF for each channel."""
S = TypeVar("S", bound=Source)


def is_path(text: str) -> bool:
    """`disk:radius=4` and `none` are not; anything with a suffix or a folder is."""
    head, colon, _ = text.partition(":")
    if (name := head.strip().lower()) in KINDS and (colon or name != "field"):
        return False
    wordy = re.fullmatch(r"[\w -]{2,}" if colon else r"[\w =,-]*", head)
    return not wordy or os.path.isfile(text)  # noqa: PTH113  (pathlib raises for too long a name)


def parse(spec: object) -> Stated | Auto:
    """A string, a mapping, a path, or rows of numbers."""
    if isinstance(spec, psf.Shape | Auto | FieldFile | Path | np.ndarray):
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
    return Path(os.path.expanduser(text))  # noqa: PTH111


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


def _fields(
    source: Stated, image: Acquisition, cleaning: Cleaning
) -> tuple[list[Field], list[str]]:
    """The field for all channels, then those for each where a file has them; and any warnings."""
    if isinstance(source, psf.Shape):
        return [Field.uniform(source.render())], []
    if isinstance(source, FieldFile):
        return psf_files.read_field(user_path(source.path), image, cleaning)
    if isinstance(source, Path):
        return psf_files.read(source, image, cleaning)
    try:
        field, notes = prepared_field(source if source.ndim == 4 else source[None, None], cleaning)
    except UsageError as error:
        raise UsageError(f"PSF: {error}") from error
    return [field], notes


def blur_model(
    source: Stated | tuple[Stated, ...], cleaning: Cleaning, picture: Picture | None = None
) -> BlurModel:
    """The kernels for this picture's channels and pixels; without one, for a plain grey image."""
    count, image = (picture.all_channels, picture.acquisition) if picture else (1, Acquisition())
    if isinstance(source, tuple):
        each = list(source)
        if picture and len(each) not in (1, count):
            raise UsageError(f"psfs holds {len(each)} PSFs, but the image has {count} channels")
    elif any(CHANNEL in str(path) and not path.exists() for path in paths(source)):
        each = [_for_channel(source, channel) for channel in range(count)]
    else:
        each = [source]
    found = [_fields(one, image, cleaning) for one in each]
    warnings = tuple(dict.fromkeys(note for _, notes in found for note in notes))
    colour = picture is not None and (picture.colour == "rgb" or "C" in picture.axes)
    if len(each) == 1 and colour and len(found[0][0]) == 1 + count:
        return BlurModel(tuple(found[0][0][1:]), describe(source), warnings)
    return BlurModel(tuple(fields[0] for fields, _ in found), describe(source), warnings)
