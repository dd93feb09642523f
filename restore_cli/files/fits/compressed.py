"""FITS files that were compressed whole, with gzip or bzip2.

Such a file can expand a millionfold, and Astropy decompresses all of it before it returns the first
header. This module follows the headers through the stream instead. The size of each HDU is thus
known before its data is decompressed, and whatever follows the last HDU is never decompressed.
"""

import io
import math
from collections.abc import Iterator
from typing import IO, Any

from restore_cli.errors import InputError
from restore_cli.files.fits.writing import BLOCK, fits

CARD = 80
"""The length of a header card, in bytes."""
MAX_HEADER_BYTES = 2**25
"""The limit for all headers of a file together. A mosaic of 200 CCDs needs about a fifth of it."""
BYTES_PER_PIXEL = 8
"""A table counts against the pixel limit as the number of doubles that would fill it."""


def _has_end_card(block: bytes) -> bool:
    cards = (block[start : start + CARD] for start in range(0, BLOCK, CARD))
    return any(card[:8].rstrip(b" \0") == b"END" for card in cards)


def _headers(stream: IO[bytes]) -> Iterator[tuple[bytes, Any]]:
    """Yield each header, as stored and as parsed. The caller must then consume the HDU's data.

    If something other than a whole header follows the last HDU, its start is yielded with None.
    """
    total = 0
    while block := stream.read(BLOCK):
        if not block.startswith((b"SIMPLE", b"XTENSION")):
            yield block, None
            return
        stored = bytearray()
        while True:
            stored += block
            if (total := total + len(block)) > MAX_HEADER_BYTES:
                raise InputError(f"its headers are over the limit of {MAX_HEADER_BYTES >> 20} MiB")
            if _has_end_card(block):
                break
            if not (block := stream.read(BLOCK)):
                yield bytes(stored), None
                return
        header = fits.Header.fromstring(bytes(stored))
        if header.data_size < 0:
            raise InputError("a header states a negative size")
        yield bytes(stored), header


def _pixel_count(header: Any) -> int:
    """Count an image's pixels, or else the bytes of a table in units of `BYTES_PER_PIXEL`."""

    def product(key: str) -> int:
        return math.prod(header[f"{key}{axis + 1}"] for axis in range(header[key]))

    in_bytes: int = header.data_size // BYTES_PER_PIXEL
    if header.get("ZIMAGE"):  # A tile-compressed image is stored as a table.
        return max(product("ZNAXIS"), in_bytes)
    is_image = header.get("XTENSION", "IMAGE") == "IMAGE" and header["NAXIS"] >= 2
    return max(product("NAXIS") if is_image else 0, in_bytes)


def pixel_counts(stream: IO[bytes]) -> Iterator[int]:
    """Yield the size of each HDU before its data is decompressed."""
    for _, header in _headers(stream):
        if header is not None:
            yield _pixel_count(header)
            stream.seek(header.data_size_padded, io.SEEK_CUR)


def decompress(stream: IO[bytes]) -> io.BytesIO:
    """Return all HDUs, and the first block of anything that follows them."""
    plain = io.BytesIO()
    for stored, header in _headers(stream):
        plain.write(stored)
        if header is not None:
            plain.write(stream.read(header.data_size_padded))
    plain.seek(0)
    return plain
