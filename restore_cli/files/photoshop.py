"""Photoshop's image resources, which are where a JPEG keeps its IPTC record."""

import struct
from collections.abc import Iterator

SIGNATURE = b"8BIM"
IPTC = 0x0404
DRAWINGS = range(2000, 2999)
"""The resources that hold saved paths. The rest are the editor's own settings."""


def _resources(block: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while block.startswith(SIGNATURE, at) and at + 12 <= len(block):
        number, name_length = struct.unpack_from(">HB", block, at + 4)
        at += 8 + name_length // 2 * 2
        length = int.from_bytes(block[at : at + 4])
        yield number, block[at + 4 : at + 4 + length]
        at += 4 + length + length % 2


def iptc_in(block: bytes) -> bytes | None:
    return dict(_resources(block)).get(IPTC) or None


def names_in(block: bytes) -> list[str]:
    """Of what a user would miss, besides the IPTC record."""
    return ["Photoshop paths"] * any(number in DRAWINGS for number, _ in _resources(block))


def holding(iptc: bytes) -> bytes:
    return SIGNATURE + struct.pack(">HHI", IPTC, 0, len(iptc)) + iptc + b"\0" * (len(iptc) % 2)
