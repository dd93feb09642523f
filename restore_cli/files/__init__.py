"""Reading and writing images. Files are known by their content, and written whole or not at all."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from restore_cli.errors import InputError, RestoreError, cause_of
from restore_cli.files.atomic import writing
from restore_cli.files.chatter import overheard
from restore_cli.files.formats import FORMATS, Format, by_content, family
from restore_cli.files.picture import ORIENTATION, Picture

MAX_PIXELS = 2**30
"""Over all planes of a file."""


@contextmanager
def _decoding(path: Path) -> Iterator[str]:
    """The file's format. Whatever its decoder raises becomes one line."""
    name = None
    try:
        name = by_content(path)
        if name is None:
            empty = path.is_file() and not path.stat().st_size
            raise InputError("an empty file" if empty else "not an image in a known format")
        with overheard():
            yield name
    except RestoreError:
        raise
    except Exception as error:
        as_what = f" as {name.upper()}" if name else ""
        raise InputError(f"cannot be read{as_what}: {cause_of(error)}") from error


def measure(path: Path) -> tuple[int, int]:
    """The number of pixels, and of samples in each, from the header alone."""
    with _decoding(path) as name:
        pixels, samples = FORMATS[name].codec().measure(path)
    return int(pixels), int(samples)


def read(path: Path, max_pixels: int | None = None) -> list[Picture]:
    """Decode a file. Errors do not name it; the caller does."""
    (pixels, samples), limit = measure(path), max_pixels or MAX_PIXELS
    pixels = max(pixels, pixels * samples // 4)
    if pixels > limit:
        raise InputError(f"{pixels:,} pixels are over the limit of {limit:,}; raise --max-pixels")
    if not pixels:
        raise InputError("the file holds no pixels")
    with _decoding(path) as name:
        pictures = FORMATS[name].codec().read(path)
    return [replace(picture, format=picture.format or name) for picture in pictures]


def _shaped_for(kind: Format, picture: Picture) -> Picture:
    """Three planes that a FITS file says nothing of are colours, if a stack is no option."""
    undecided = picture.native.get("may_be_rgb") and picture.colour == "grey"
    return picture.as_rgb() if undecided and "stack" not in kind.holds.split() else picture


def check_fits(pictures: list[Picture], name: str, dtype: np.dtype[Any] | None = None) -> None:
    """Refuse a format that would lose pixels."""
    kind = FORMATS[name]
    if kind.written_as:
        raise InputError(f"{name.upper()} is only read; write {kind.written_as.upper()}")
    kind.check_installed()
    for picture in (_shaped_for(kind, each) for each in pictures):
        if kind.max_side and (side := max(picture.pixels.shape[-3:-1])) > kind.max_side:
            raise InputError(
                f"a side of {side:,} px is over {name.upper()}'s limit of {kind.max_side:,}; "
                "write TIFF"
            )
        wanted = (dtype or picture.pixels.dtype).name
        if kind.dtypes and wanted not in kind.dtypes:
            raise InputError(
                f"{name.upper()} cannot hold {wanted} pixels; "
                f"write TIFF, or give --dtype {' or '.join(kind.dtypes)}"
            )
        needs = {
            "series": (len(pictures) > 1, "several images"),
            "stack": (picture.pixels.ndim > 3, "a stack"),
            "alpha": (picture.extras > 0, "alpha"),
            "cmyk": (picture.colour == "cmyk", "CMYK"),
            "channels": (picture.colour == "channels" or picture.extras > 1, "these channels"),
        }
        for feature, (needed, words) in needs.items():
            if needed and feature not in kind.holds.split():
                raise InputError(f"{name.upper()} cannot hold {words}; write TIFF")


def _converted(picture: Picture, name: str) -> tuple[Picture, list[str]]:
    """The picture with only the metadata that the format holds, and the names of the rest."""
    holds, lost = FORMATS[name].holds.split(), list[str]()
    picture = _shaped_for(FORMATS[name], picture)
    if family(picture.format) != family(name):
        lost += picture.native_names
        picture = replace(picture, native={})
    picture = replace(picture, format=name)
    if picture.icc and "icc" not in holds:
        lost.append("colour profile")
    if picture.resolution and (
        ("resolution" if picture.physical else "aspect") not in holds
        or (name == "jpeg" and picture.physical and max(picture.resolution) > 65535)
    ):
        lost.append("pixel size")
        picture = replace(picture, resolution=None)
    if "exif" not in holds:
        lost += ["EXIF"] * bool(picture.exif)
        sideways = picture.orientation > 4 and picture.resolution
        resolution = (
            picture.resolution[::-1] if sideways and picture.resolution else picture.resolution
        )
        picture = replace(picture, orientation=1, exif=None, resolution=resolution)
    elif picture.orientation != 1 and not picture.exif and family(name) != "tiff":
        from PIL import Image

        exif = Image.Exif()
        exif[ORIENTATION] = picture.orientation
        picture = replace(picture, exif=exif.tobytes().removeprefix(b"Exif\0\0"))
    return picture, lost


def _warnings(pictures: list[Picture], name: str, lost: list[str]) -> list[str]:
    found = [warning for picture in pictures for warning in picture.warnings]
    if lost:
        found.append(f"{name.upper()} cannot hold the input's {', '.join(dict.fromkeys(lost))}")
    if left_out := dict.fromkeys(part for picture in pictures for part in picture.left_out):
        found.append(f"not carried over: the input's {', '.join(left_out)}")
    return list(dict.fromkeys(found))


def write(
    path: Path,
    pictures: list[Picture],
    name: str,
    quality: int | None = None,
    provenance: str | None = None,
) -> list[str]:
    """Write the format called `name`. Return the reader's warnings, and what had to be left out."""
    check_fits(pictures, name)
    if provenance:
        pictures = [replace(each, provenance=(*each.provenance, provenance)) for each in pictures]
    converted, lost = zip(*(_converted(picture, name) for picture in pictures), strict=True)
    kind = FORMATS[name]
    with nullcontext(path) if kind.markers else writing(path) as target, overheard():
        try:
            kind.codec().write(target, list(converted), quality)
        except (RestoreError, OSError):
            raise
        except Exception as error:
            raise InputError(f"cannot write {path}: {cause_of(error)}") from error
    return _warnings(pictures, name, [part for parts in lost for part in parts])
