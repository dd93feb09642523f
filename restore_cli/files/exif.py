"""EXIF as bytes. It is changed only in place, as makers' notes hold offsets that no one knows."""

import io
import struct
from contextlib import suppress
from typing import IO, Any, NamedTuple

PREFIX = b"Exif\0\0"
"""What stands before it in a JPEG."""
ORIENTATION, X_RESOLUTION, Y_RESOLUTION, RESOLUTION_UNIT = 274, 282, 283, 296
UNITS_PER_INCH = {2: 1.0, 3: 2.54}
SHORT = 3
"""TIFF's number for the type."""


class Entry(NamedTuple):
    kind: int
    length: int
    """In values."""
    place: int
    """Of the four bytes that hold the value, or else its offset."""
    offset: int
    """Those bytes, as an offset."""


def byte_order(structure: bytes) -> str:
    return "<" if structure.startswith(b"II") else ">"


def first_directory(stream: IO[bytes]) -> dict[int, Entry]:
    """The entries of a classic TIFF structure by their tags, as far as they can be read."""
    entries, header = {}, stream.read(8)
    order = byte_order(header)
    with suppress(struct.error):
        stream.seek(struct.unpack_from(order + "I", header, 4)[0])
        for _ in range(struct.unpack(order + "H", stream.read(2))[0]):
            tag, kind, length, offset = struct.unpack(order + "HHII", stream.read(12))
            entries[tag] = Entry(kind, length, stream.tell() - 4, offset)
    return entries


def tags_in(exif: bytes | None) -> Any:
    """As Pillow's `Exif`. Damaged EXIF counts as empty, as it does in viewers."""
    from PIL import Image

    with suppress(Exception):
        (tags := Image.Exif()).load(exif or b"")
        dict(tags)
        return tags
    return Image.Exif()


def made_of(values: dict[int, Any]) -> bytes:
    (tags := tags_in(None)).update(values)
    return bytes(tags.tobytes().removeprefix(PREFIX))


def orientation_in(exif: bytes | None) -> int:
    value = tags_in(exif).get(ORIENTATION) if exif else None
    return value if isinstance(value, int) else 1


def resolution_in(exif: bytes | None) -> tuple[float, float] | None:
    """Pixels per inch, across and down."""
    if not exif:
        return None
    tags = tags_in(exif)
    with suppress(KeyError, TypeError, ValueError, ZeroDivisionError):
        unit = UNITS_PER_INCH[tags.get(RESOLUTION_UNIT, 2)]
        across, down = (float(tags[tag]) * unit for tag in (X_RESOLUTION, Y_RESOLUTION))
        return (across, down) if across > 0 and down > 0 else None
    return None


def upright(exif: bytes | None) -> bytes | None:
    """For pixels that have been turned already."""
    entry = first_directory(io.BytesIO(exif or b"")).get(ORIENTATION)
    if not exif or not entry:
        return exif
    one = struct.pack(byte_order(exif) + "HIH2x", SHORT, 1, 1)
    return exif[: entry.place - 6] + one + exif[entry.place + 4 :]
