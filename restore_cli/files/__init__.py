"""Reading and writing image files.

A file's format is recognised by its content, and an output is written atomically.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

from restore_cli.errors import InputError, RestoreError, cause_of
from restore_cli.files import exif, xmp
from restore_cli.files.atomic import writing
from restore_cli.files.conversion import check_can_hold, convert
from restore_cli.files.diagnostics import capture_logs
from restore_cli.files.formats import FORMATS, by_content
from restore_cli.files.limits import LARGE_STACK, MAX_PIXELS, SAMPLES_PER_PIXEL, check_limit
from restore_cli.files.picture import Picture

__all__ = [
    "MAX_PIXELS",
    "check_can_hold",
    "check_limit",
    "measure",
    "open_lazily",
    "open_or_read",
    "read",
    "size_in_pixels",
    "write",
]


@contextmanager
def _as_input_error(name: str | None) -> Iterator[None]:
    """Turn any exception of the decoder for format `name` into a one-line `InputError`.

    A missing module is passed on, because it is no fault of the file.
    """
    try:
        yield
    except (RestoreError, ModuleNotFoundError):
        raise
    except Exception as error:
        as_what = f" as {name.upper()}" if name else ""
        raise InputError(f"cannot be read{as_what}: {cause_of(error)}") from error


@contextmanager
def _decoding(path: Path) -> Iterator[str]:
    """Yield the file's format, and meanwhile silence its decoder and translate its errors."""
    with _as_input_error(None):
        if (name := by_content(path)) is None:
            empty = path.is_file() and not path.stat().st_size
            raise InputError("an empty file" if empty else "not an image in a known format")
    with capture_logs(), _as_input_error(name):
        yield name


def measure(path: Path, max_pixels: int | None = None) -> tuple[int, int]:
    """Return the number of pixels and of samples per pixel, from the headers alone.

    In a compressed stream, each header is reached only by decompressing all that precedes it. The
    count therefore stops as soon as it is over `max_pixels`.
    """
    with _decoding(path) as name:
        codec = FORMATS[name].codec()
        if hasattr(codec, "pixel_counts"):
            pixels, samples = 0, 1
            for count in codec.pixel_counts(path):
                if (pixels := pixels + count) > (max_pixels or MAX_PIXELS):
                    break
        else:
            pixels, samples = codec.measure(path)
    return int(pixels), int(samples)


def _with_common_metadata(picture: Picture, name: str) -> Picture:
    """Add the resolution from EXIF and the provenance from XMP, which all formats store alike."""
    packet, events = xmp.split_history(picture.xmp)
    if not picture.resolution and (stated := exif.read_resolution(picture.exif)):
        picture = replace(picture, resolution=stated, physical=True)
    return replace(
        picture, format=picture.format or name, xmp=packet, provenance=events + picture.provenance
    )


def size_in_pixels(path: Path, max_pixels: int | None = None) -> int:
    """Return the file's size as the pixel limit counts it."""
    pixels, samples = measure(path, max_pixels)
    return max(pixels, pixels * samples // SAMPLES_PER_PIXEL)


def _check_size(path: Path, max_pixels: int | None) -> None:
    check_limit(pixels := size_in_pixels(path, max_pixels), max_pixels)
    if not pixels:
        raise InputError("the file holds no pixels")


def read(path: Path, max_pixels: int | None = None) -> list[Picture]:
    """Decode a whole file. Error messages leave out its name, which the caller adds."""
    _check_size(path, max_pixels)
    with _decoding(path) as name:
        return [
            _with_common_metadata(picture, name) for picture in FORMATS[name].codec().read(path)
        ]


@contextmanager
def open_lazily(path: Path) -> Iterator[list[Picture] | None]:
    """Open a file whose pixels are read on demand, or yield None if its format does not allow that.

    The pixel limit is not checked. The caller checks it for the parts that it reads.
    """
    with ExitStack() as held:
        with _decoding(path) as name:
            opener = getattr(FORMATS[name].codec(), "open_lazily", None)
        with _as_input_error(name):
            pictures = held.enter_context(opener(path)) if opener else None
        yield pictures and [_with_common_metadata(picture, name) for picture in pictures]


@contextmanager
def open_or_read(path: Path, max_pixels: int | None = None) -> Iterator[list[Picture]]:
    """Yield a file's pictures for a command that looks only at parts of them.

    A large stack is read on demand. As in streaming, it may then exceed the default pixel limit,
    but not one that the user has set.
    """
    large = LARGE_STACK < size_in_pixels(path, max_pixels) <= (max_pixels or math.inf)
    with open_lazily(path) if large else nullcontext() as pictures:
        for picture in pictures or ():
            check_limit(math.prod(picture.pixels.shape[-3:-1]), max_pixels)
        yield pictures or read(path, max_pixels)


def _collect_warnings(pictures: list[Picture], name: str, lost: list[str]) -> list[str]:
    """Return the reader's warnings, and name the metadata that the output lacks."""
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
    """Write the pictures in the format `name`, and return warnings about the input and any loss."""
    check_can_hold(pictures, name)
    if provenance:
        pictures = [replace(each, provenance=(*each.provenance, provenance)) for each in pictures]
    spec = FORMATS[name]
    with nullcontext(path) if spec.markers else writing(path) as target, capture_logs():
        converted, dropped = zip(*(convert(picture, name) for picture in pictures), strict=True)
        try:
            notes: list[str] = spec.codec().write(target, list(converted), quality) or []
        except (RestoreError, OSError):
            raise
        except Exception as error:
            raise InputError(f"cannot write {path}: {cause_of(error)}") from error
    return _collect_warnings(pictures, name, [part for parts in dropped for part in parts]) + notes
