"""The boxes that AVIF, HEIC, JPEG XL and JPEG 2000 files are all made of."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from restore_cli.errors import InputError


class Box(NamedTuple):
    kind: bytes
    content: bytes

    def encoded(self) -> bytes:
        if len(self.content) + 8 < 2**32:
            return struct.pack(">I4s", len(self.content) + 8, self.kind) + self.content
        return struct.pack(">I4sQ", 1, self.kind, len(self.content) + 16) + self.content

    @property
    def name(self) -> str:
        return f"box {self.kind.decode('latin-1').strip()!a}"


def boxes_in(data: bytes) -> Iterator[Box]:
    """A length of 0 runs to the end, and one of 1 is followed by a longer number."""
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


def joined(*boxes: Box) -> bytes:
    return b"".join(box.encoded() for box in boxes)


def exif_in(content: bytes) -> bytes | None:
    """In HEIF and JPEG XL, it follows its own offset."""
    return content[4 + int.from_bytes(content[:4]) :].removeprefix(b"Exif\0\0") or None
