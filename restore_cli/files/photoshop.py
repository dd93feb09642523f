"""Photoshop's image resource blocks, in which a JPEG keeps its IPTC record."""

import struct
from collections.abc import Iterator

SIGNATURE = b"8BIM"
IPTC = 0x0404
PATHS = range(2000, 2999)
"""The numbers of the resources that hold saved paths. Most others are the editor's settings."""


def _resources(block: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while block.startswith(SIGNATURE, at) and at + 12 <= len(block):
        number, name_length = struct.unpack_from(">HB", block, at + 4)
        at += 8 + name_length // 2 * 2
        length = int.from_bytes(block[at : at + 4])
        yield number, block[at + 4 : at + 4 + length]
        at += 4 + length + length % 2


def read_iptc(block: bytes) -> bytes | None:
    return dict(_resources(block)).get(IPTC) or None


def notable_resources(block: bytes) -> list[str]:
    """Name the resources, other than the IPTC record, that a user would miss."""
    return ["Photoshop paths"] if any(number in PATHS for number, _ in _resources(block)) else []


def wrap_iptc(iptc: bytes) -> bytes:
    """Return a resource block that holds only this IPTC record."""
    return SIGNATURE + struct.pack(">HHI", IPTC, 0, len(iptc)) + iptc + b"\0" * (len(iptc) % 2)
