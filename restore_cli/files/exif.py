"""EXIF blocks as bytes.

They are edited only in place, because maker notes contain undocumented offsets into the block.
"""

import io
import struct
from contextlib import suppress
from typing import IO, Any, NamedTuple

PREFIX = b"Exif\0\0"
"""The identifier that precedes the EXIF block in a JPEG segment."""
ORIENTATION, X_RESOLUTION, Y_RESOLUTION, RESOLUTION_UNIT = 274, 282, 283, 296
UNITS_PER_INCH = {2: 1.0, 3: 2.54}
"""For each value of the ResolutionUnit tag: 2 is the inch, and 3 the centimetre."""
SHORT = 3
"""TIFF's code for the 16-bit unsigned field type."""


class Entry(NamedTuple):
    """An entry of a TIFF image file directory (IFD)."""

    kind: int
    length: int
    """The number of values."""
    place: int
    """The position of the four bytes that hold the value, or its offset if it is longer."""
    offset: int
    """Those four bytes, read as an offset."""


def byte_order(structure: bytes) -> str:
    return "<" if structure.startswith(b"II") else ">"


def first_directory(stream: IO[bytes]) -> dict[int, Entry]:
    """Return the entries of a classic TIFF's first IFD by tag, as far as they can be read."""
    entries, header = {}, stream.read(8)
    order = byte_order(header)
    with suppress(struct.error):
        stream.seek(struct.unpack_from(order + "I", header, 4)[0])
        for _ in range(struct.unpack(order + "H", stream.read(2))[0]):
            tag, kind, length, offset = struct.unpack(order + "HHII", stream.read(12))
            entries[tag] = Entry(kind, length, stream.tell() - 4, offset)
    return entries


def parse_tags(exif: bytes | None) -> Any:
    """Parse a block into Pillow's `Exif`. A damaged one counts as empty, as it does in viewers."""
    from PIL import Image

    with suppress(Exception):
        (tags := Image.Exif()).load(exif or b"")
        dict(tags)
        return tags
    return Image.Exif()


def from_tags(values: dict[int, Any]) -> bytes:
    """Encode a new EXIF block with these tags."""
    (tags := parse_tags(None)).update(values)
    return bytes(tags.tobytes().removeprefix(PREFIX))


def read_orientation(exif: bytes | None) -> int:
    value = parse_tags(exif).get(ORIENTATION) if exif else None
    return value if isinstance(value, int) else 1


def read_resolution(exif: bytes | None) -> tuple[float, float] | None:
    """Return the horizontal and vertical resolution in pixels per inch."""
    if not exif:
        return None
    tags = parse_tags(exif)
    with suppress(KeyError, TypeError, ValueError, ZeroDivisionError):
        unit = UNITS_PER_INCH[tags.get(RESOLUTION_UNIT, 2)]
        across, down = (float(tags[tag]) * unit for tag in (X_RESOLUTION, Y_RESOLUTION))
        return (across, down) if across > 0 and down > 0 else None
    return None


def reset_orientation(exif: bytes | None) -> bytes | None:
    """Set the orientation tag to 1, for pixels that have already been rotated upright."""
    entry = first_directory(io.BytesIO(exif or b"")).get(ORIENTATION)
    if not exif or not entry:
        return exif
    one = struct.pack(byte_order(exif) + "HIH2x", SHORT, 1, 1)
    return exif[: entry.place - 6] + one + exif[entry.place + 4 :]
