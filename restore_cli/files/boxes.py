"""ISO base media boxes, of which AVIF, HEIC, JPEG XL and JPEG 2000 files all consist."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from restore_cli.errors import InputError


class Box(NamedTuple):
    """A box's four-character type and its payload."""

    kind: bytes
    content: bytes

    def to_bytes(self) -> bytes:
        if len(self.content) + 8 < 2**32:
            return struct.pack(">I4s", len(self.content) + 8, self.kind) + self.content
        return struct.pack(">I4sQ", 1, self.kind, len(self.content) + 16) + self.content

    @property
    def name(self) -> str:
        """How a warning names this box."""
        return f"box {self.kind.decode('latin-1').strip()!a}"


def parse_boxes(data: bytes) -> Iterator[Box]:
    """Yield consecutive boxes. Length 0 runs to the end, and length 1 announces a 64-bit length."""
    at = 0
    while at + 8 <= len(data):
        (length, kind), header = struct.unpack_from(">I4s", data, at), 8
        if length == 1:
            length, header = int.from_bytes(data[at + 8 : at + 16]), 16
        length = length or len(data) - at
        if length < header or at + length > len(data):
            raise InputError("the file is truncated or damaged")
        yield Box(kind, data[at + header : at + length])
        at += length


def join_boxes(*boxes: Box) -> bytes:
    return b"".join(box.to_bytes() for box in boxes)


def exif_payload(content: bytes) -> bytes | None:
    """Return the TIFF structure in a HEIF or JPEG XL `Exif` box, which starts with its offset."""
    return content[4 + int.from_bytes(content[:4]) :].removeprefix(b"Exif\0\0") or None
