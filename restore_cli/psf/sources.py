"""Parse what `--psf` may name, and turn it into the blur model for an image."""

import os
import re
from collections.abc import Callable, Mapping
from itertools import cycle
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
from restore_cli.psf.measured import Cleaning, prepare_field, prepare_kernel
from restore_cli.psf.optics import Widefield
from restore_cli.specs import Spec, format_kind, parse_kind

CHANNEL = "{channel}"
"""The placeholder in a path that stands for the channel's number, counted from 0."""
MAX_RENDERED_PIXELS = 2**25
"""The limit on pixels over a list of parametric PSFs. A few lines could otherwise take hours to
render."""
DEFAULT_IMAGE_SHAPE = (33, 97, 97)
"""An optical PSF that is written to a file is rendered for a volume of this shape."""


class FieldFile(Spec, frozen=True):
    """A spatially varying PSF, in a file that holds an array (rows, columns, height, width)."""

    path: str


KINDS: dict[str, type[shapes.Shape | Widefield | Auto | FieldFile]] = {
    **shapes.KINDS,
    **optical.KINDS,
    "field": FieldFile,
    "auto": Auto,
}

ExplicitPsf = shapes.Shape | Widefield | FieldFile | Path | Array
"""A PSF that the user gave, as opposed to one that is to be estimated."""
Source = ExplicitPsf | tuple[ExplicitPsf, ...] | Auto
"""Anything that `--psf` or `psfs` may name. A tuple holds one PSF for each channel."""
S = TypeVar("S", bound=Source)


def is_path(text: str) -> bool:
    """Tell whether the text names a file. `disk:radius=4` does not, but a suffix or folder does."""
    head, colon, _ = text.partition(":")
    name = head.strip().lower()
    if name in KINDS and (colon or name != "field"):
        return name in optical.KINDS and not colon and Path(text).is_file()
    wordy = re.fullmatch(r"[\w -]{2,}" if colon else r"[\w =,-]*", head)
    return not wordy or os.path.isfile(text)  # noqa: PTH113  (pathlib raises for a long name.)


def parse(spec: object) -> ExplicitPsf | Auto:
    """Parse a PSF from a string, a mapping, a path, or rows of numbers."""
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
        return FieldFile(found[1].strip())  # A path may contain commas.
    return user_path(str(spec)) if is_path(str(spec)) else parse_kind(str(spec), KINDS, "PSF")


def user_path(text: str) -> Path:
    """Expand `~`. An unknown user's name is kept, and is later reported as a missing file."""
    if re.search("[\0\ud800-\udc7f\udd00-\udfff]", text):  # Other surrogates encode bytes.
        raise UsageError(f"{text!a} contains a character that is not allowed in a path")
    return Path(os.path.expanduser(text))  # noqa: PTH111


def split(text: str) -> list[str]:
    """Split `A | B`, which gives a PSF for each channel. Return an empty list for other text."""
    return text.split(" | ") if " | " in text and not os.path.isfile(text) else []  # noqa: PTH113


def parse_each(specs: object) -> tuple[ExplicitPsf, ...]:
    """Parse the list under the key `psfs`."""
    if not isinstance(specs, list | tuple) or not specs:
        raise UsageError("psfs must be a list, with a PSF for each channel")
    stated = tuple(source for source in map(parse, specs) if not isinstance(source, Auto))
    if len(stated) < len(specs):
        raise UsageError("psfs cannot hold auto; give psf: auto")
    return stated


def describe(source: Source) -> str:
    """Return the string from which `parse` would rebuild this source."""
    if isinstance(source, tuple):
        return " | ".join(map(describe, source))
    if isinstance(source, np.ndarray):
        return "array"
    return str(source) if isinstance(source, Path) else format_kind(source, KINDS)


def with_paths(source: S, change: Callable[[Path], Path]) -> S:
    """Return the same source with `change` applied to each of its paths."""
    if isinstance(source, tuple):
        return cast(S, tuple(with_paths(each, change) for each in source))
    if isinstance(source, FieldFile):
        return cast(S, FieldFile(str(change(user_path(source.path)))))
    return cast(S, change(source)) if isinstance(source, Path) else source


def lacks_saturation(source: Source) -> bool:
    """Tell whether it holds a STED PSF whose saturation has yet to be fitted to an image."""
    each = source if isinstance(source, tuple) else (source,)
    return any(isinstance(one, optical.Sted) and one.saturation is None for one in each)


def _for_channel(source: ExplicitPsf, channel: int) -> ExplicitPsf:
    """Replace the channel placeholder in the source's path."""
    return with_paths(source, lambda path: Path(str(path).replace(CHANNEL, str(channel))))


def paths(source: Source) -> list[Path]:
    """Return the files that a source names."""
    if isinstance(source, tuple):
        return [path for each in source for path in paths(each)]
    if isinstance(source, FieldFile):
        return [user_path(source.path)]
    return [source] if isinstance(source, Path) else []


class _Loaded(NamedTuple):
    """The kernels of one source, with the warnings from loading them."""

    fields: list[Field]
    """The field for all channels, followed by one for each channel if the file has them."""
    warnings: list[str]


def _from_array(values: Array, cleaning: Cleaning) -> _Loaded:
    """Prepare a 2-D kernel, a 3-D kernel, or a (rows, columns, height, width) field."""
    values = values[0, 0] if values.ndim == 5 and values.shape[:2] == (1, 1) else values
    try:
        if values.ndim == 3 and len(values) > 1:
            kernel, notes = prepare_kernel(values, cleaning)
            return _Loaded([Field.uniform(kernel)], [f"PSF: {note}" for note in notes])
        grid = values[(None,) * (4 - values.ndim if values.ndim in (3, 4) else 2)]
        field, notes = prepare_field(grid, cleaning)
    except UsageError as error:
        raise UsageError(f"PSF: {error}") from error
    return _Loaded([field], notes)


def _load(source: ExplicitPsf, picture: Picture | None, cleaning: Cleaning) -> _Loaded:
    """Render or read one source at the image's sampling."""
    image = picture.acquisition if picture else Acquisition()
    if isinstance(source, shapes.Shape):
        return _Loaded([Field.uniform(source.render())], [])
    if isinstance(source, Widefield):
        shape = volume_shape(picture) if picture else (1, 1, 1)
        field = Field.uniform(source.render(image.spacing, shape), image.spacing)
        return _Loaded([field], [])
    if isinstance(source, FieldFile):
        return _Loaded(*storage.read_field(user_path(source.path), image, cleaning))
    if isinstance(source, Path):
        return _Loaded(*storage.read(source, image, cleaning))
    return _from_array(source, cleaning)


def _is_templated(source: Source) -> bool:
    """Tell whether a path contains the channel placeholder, and is not the name of an existing
    file.
    """
    return any(CHANNEL in str(path) and not path.exists() for path in paths(source))


def _with_axes(given: list[ExplicitPsf], picture: Picture, cleaning: Cleaning) -> Picture:
    """Interpret a cube's unnamed axis as Z under a 3-D PSF, and as channels otherwise."""
    if any(isinstance(source, Widefield) for source in given):
        return picture if len(given) > 1 and picture.stack_axes == "Q" else with_depth(picture)
    if "Q" in picture.stack_axes and (len(given) > 1 or _is_templated(given[0])):
        first = _load(_for_channel(given[0], 0), picture, cleaning).fields[0]
        return with_depth(picture) if len(first.kernel_shape) == 3 else picture
    return picture


def _for_each_channel(given: list[ExplicitPsf], picture: Picture | None) -> list[ExplicitPsf]:
    """Return one source, or one for each channel. Optical PSFs are completed from the file."""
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
                prefix = f"channel {channel}: " if count > 1 else ""
                raise InputError(f"{prefix}{error}") from error
    return each[:1] if len(set(map(describe, each))) == 1 and len(given) == 1 else each


def blur_model(
    source: ExplicitPsf | tuple[ExplicitPsf, ...],
    cleaning: Cleaning,
    picture: Picture | None = None,
) -> BlurModel:
    """Build the blur model for this image. Without an image, assume a plain grey one."""
    given = list(source) if isinstance(source, tuple) else [source]
    picture = picture and _with_axes(given, picture, cleaning)
    each = _for_each_channel(given, picture)
    found = [_load(one, picture, cleaning) for one in each]
    warnings = [note for one in found for note in one.warnings]
    lenses = [one for one in each if isinstance(one, Widefield)]
    if lenses and picture:
        for one, optics in zip(cycle(given), picture.acquisition.optics or (Optics(),)):
            if isinstance(one, Widefield):
                warnings += one.assumption_warnings(optics)
        finest = min(lenses, key=lambda lens: lens.resolution)
        warnings += finest.sampling_warnings(picture.acquisition.spacing, volume_shape(picture)[0])
    fields = [one.fields[0] for one in found]
    if picture and len(each) == 1 and (picture.colour == "rgb" or "C" in picture.axes):
        fields = found[0].fields[1:] if len(found[0].fields) == 1 + picture.all_channels else fields
    origin = describe(tuple(each) if lenses else source)
    return BlurModel(tuple(fields), origin, tuple(dict.fromkeys(warnings)))


def standalone_model(source: ExplicitPsf, cleaning: Cleaning, voxel_size: str | None) -> BlurModel:
    """Build a blur model with no image. It is 3-D if the voxel size has a Z, and otherwise 2-D."""
    if voxel_size is None and not isinstance(source, Widefield):
        return blur_model(source, cleaning)
    spacing = parse_voxel_size(voxel_size) if voxel_size else Spacing()
    flat = bool(voxel_size) and spacing.z is None
    pixels = np.broadcast_to(np.uint8(0), (*DEFAULT_IMAGE_SHAPE[flat:], 1))
    picture = Picture(pixels, axes="" if flat else "Z", acquisition=Acquisition(spacing))
    try:
        return blur_model(source, cleaning, picture)
    except InputError as error:
        raise UsageError(f"PSF: {error}") from error


def check(source: ExplicitPsf | tuple[ExplicitPsf, ...], cleaning: Cleaning) -> None:
    """Raise an error if the PSF is invalid for every image. Optical PSFs are checked later."""
    each = source if isinstance(source, tuple) else (source,)
    distinct = {id(one) if isinstance(one, np.ndarray) else one: one for one in each}
    rendered_pixels = 0
    for one in (one for one in distinct.values() if not isinstance(one, Widefield)):
        kernels = blur_model(one, cleaning).fields[0].kernels
        if isinstance(one, shapes.Shape):
            rendered_pixels += kernels.size
        if rendered_pixels > MAX_RENDERED_PIXELS:
            raise UsageError(
                f"psfs holds more than the limit of {MAX_RENDERED_PIXELS:,} pixels in all"
            )
