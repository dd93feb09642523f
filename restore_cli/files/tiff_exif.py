"""EXIF in TIFF files. tifffile writes no EXIF or GPS directory, so they are appended afterwards."""

import struct
from contextlib import suppress
from typing import Any, BinaryIO

import tifffile
from PIL import Image, TiffImagePlugin

from restore_cli.files.picture import ORIENTATION

DIRECTORIES = (34665, 34853)
"""The tags that point to EXIF and GPS. Until `attach`, the code before each holds its place."""
TEXTS = (271, 272, 306, 315, 33432)
"""Make, model, date, artist and copyright."""
INTEROPERABILITY = 40965


def _parsed(exif: bytes) -> Image.Exif:
    tags = Image.Exif()
    with suppress(Exception):  # what a viewer could not read either
        tags.load(exif)
    return tags


def extract(file: Any, page: Any) -> bytes | None:
    """A page's EXIF, as other formats hold it."""
    if not any(code in page.tags for code in (*DIRECTORIES, *TEXTS)):
        return None
    exif = Image.Exif()
    with suppress(Exception), open(file.filehandle.path, "rb") as stream:  # noqa: PTH123
        source = Image.Exif()
        source.bigtiff, source.endian = file.is_bigtiff, file.byteorder
        source.load_from_fp(stream, page.offset)
        for code in (*TEXTS, ORIENTATION, *DIRECTORIES):
            if code in source:
                exif[code] = source.get_ifd(code) if code in DIRECTORIES else source[code]
        exif.get(DIRECTORIES[0], {}).pop(INTEROPERABILITY, None)
        return exif.tobytes().removeprefix(b"Exif\0\0")
    return None


def first_page_tags(exif: bytes, present: set[int]) -> list[tuple[Any, ...]]:
    """The tags to write with the pixels."""
    tags = _parsed(exif)
    texts = {code: str(tags[code]).encode() for code in TEXTS if code in tags.keys() - present}
    pointers = [(code - 1, "I", 1, 0, True) for code in DIRECTORIES if code in tags]
    return [(code, "s", 0, text, True) for code, text in texts.items()] + pointers


def attach(stream: BinaryIO, exif: bytes) -> None:
    """Append the directories to a finished file, and point its first page to them."""
    tags = _parsed(exif)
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
