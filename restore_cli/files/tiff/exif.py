"""EXIF in TIFF files. tifffile cannot write EXIF or GPS directories, so they are appended later."""

import struct
from contextlib import suppress
from typing import Any, BinaryIO

import tifffile
from PIL import Image, TiffImagePlugin

from restore_cli.files.exif import ORIENTATION, PREFIX, parse_tags
from restore_cli.files.tiff.tags import DESCRIPTION, IN_EXIF, INTERPRETED, LAYOUT

DIRECTORIES = (34665, 34853)
"""The tags that point to the EXIF and GPS directories.

Until `attach` runs, a tag whose code is one less holds the place of each.
"""
INTEROPERABILITY = 40965


def extract(file: Any, page: Any) -> bytes | None:
    """Return a page's EXIF as a separate block, the way other formats store it."""
    if not any(code in page.tags for code in (*DIRECTORIES, *IN_EXIF)):
        return None
    exif = Image.Exif()
    with suppress(Exception), open(file.filehandle.path, "rb") as stream:  # noqa: PTH123
        source = Image.Exif()
        source.bigtiff, source.endian = file.is_bigtiff, file.byteorder
        source.load_from_fp(stream, page.offset)
        for code in (*IN_EXIF, ORIENTATION, *DIRECTORIES):
            if code in source:
                exif[code] = source.get_ifd(code) if code in DIRECTORIES else source[code]
        exif.get(DIRECTORIES[0], {}).pop(INTEROPERABILITY, None)
        return exif.tobytes().removeprefix(PREFIX)
    return None


def first_page_tags(exif: bytes, present: set[int]) -> list[tuple[Any, ...]]:
    """Return the EXIF tags that belong in the first page's directory, such as texts and ratings."""
    tags, found = parse_tags(exif), list[tuple[Any, ...]]()
    for code in sorted(tags.keys() - present - LAYOUT - (INTERPRETED - {DESCRIPTION})):
        if isinstance(value := tags[code], str):
            found.append((code, "s", 0, value.encode("latin-1", "replace"), True))
        elif isinstance(value, bytes) and value:
            found.append((code, "B", 0, value, True))
        elif isinstance(value, int) and value in range(2**16):
            found.append((code, "H", 1, value, True))
    return found + [(code - 1, "I", 1, 0, True) for code in DIRECTORIES if code in tags]


def attach(stream: BinaryIO, exif: bytes) -> None:
    """Append the directories to a finished file, and point its first page to them."""
    tags = parse_tags(exif)
    stream.seek(0)
    header = stream.read(16)
    stream.seek(0)
    with tifffile.TiffFile(stream, name="output.tif") as file:
        order, big, held = file.byteorder, file.is_bigtiff, file.pages.first.tags
        places = {code: held[code - 1].offset for code in DIRECTORIES if code - 1 in held}
    for code, place in places.items():
        directory = TiffImagePlugin.ImageFileDirectory_v2(header[: 16 if big else 8], group=code)
        directory._bigtiff = big
        for key, value in tags.get_ifd(code).items():
            if key != INTEROPERABILITY:
                directory[key] = value
        stream.write(b"\0" * (stream.seek(0, 2) % 2))
        start = stream.tell()
        stream.write(directory.tobytes(start))
        stream.seek(place)
        stream.write(
            struct.pack(order + ("HHQQ" if big else "HHII"), code, 16 if big else 4, 1, start)
        )
