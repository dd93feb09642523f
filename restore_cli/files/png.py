"""PNG. libpng decodes the pixels, at any depth; the other chunks are carried over as they are."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np

from restore_cli.errors import InputError
from restore_cli.files.picture import Picture, orientation_in, turned

CARRIED = {b"gAMA", b"cHRM", b"sRGB", b"cICP", b"tEXt", b"zTXt", b"iTXt", b"oFFs", b"sCAL"}
HEADER = 33
"""The signature and IHDR."""
INCHES_PER_METRE = 1 / 0.0254


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """All but the pixels."""
    at = 8
    while at + 12 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, at)
        if kind == b"IEND":
            return
        if kind != b"IDAT":
            yield kind, data[at + 8 : at + 8 + length]
        at += length + 12
    raise InputError("the PNG is truncated")


def measure(path: Path) -> tuple[int, int]:
    with path.open("rb") as stream:
        header = stream.read(HEADER)
    if len(header) < HEADER:
        raise InputError("the PNG is truncated")
    width, height, _, colour = struct.unpack_from(">IIBB", header, 16)
    return width * height, 3 if colour & 2 else 1


def read(path: Path) -> list[Picture]:
    data = path.read_bytes()
    chunks = list(_chunks(data))
    named = dict(chunks)
    if b"acTL" in named:
        raise InputError("animated PNG is not supported; save the frames as a TIFF stack")
    pixels = np.atleast_3d(imagecodecs.png_decode(data))
    samples, exif = pixels.shape[2], named.get(b"eXIf")
    orientation = orientation_in(exif)
    picture = Picture(
        turned(pixels, orientation),
        "rgb" if samples > 2 else "grey",
        extras=1 - samples % 2,
        orientation=orientation,
        exif=exif,
        native={"chunks": [chunk for chunk in chunks if chunk[0] in CARRIED]},
    )
    if b"iCCP" in named:
        packed = named[b"iCCP"].partition(b"\0")[2][1:]
        picture.icc = zlib.decompressobj().decompress(packed, 2**26)
    if b"pHYs" in named:
        across, down, picture.physical = struct.unpack(">II?", named[b"pHYs"])
        unit = INCHES_PER_METRE if picture.physical else 1
        picture.resolution = across / unit, down / unit
    return [picture]


def write(stream: BinaryIO, pictures: list[Picture], quality: int | None) -> None:
    [picture] = pictures
    chunks = list(picture.native.get("chunks", []))
    if picture.icc:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc)))
    if picture.exif:
        chunks.append((b"eXIf", picture.exif))
    if picture.resolution:
        whole = all(float(n).is_integer() for n in picture.resolution)
        unit = (
            INCHES_PER_METRE if picture.physical else 1 if whole else 1e6 / max(picture.resolution)
        )
        across, down = (min(round(n * unit), 2**31 - 1) for n in picture.resolution)
        chunks.append((b"pHYs", struct.pack(">II?", across, down, picture.physical)))
    pixels = picture.stored()
    pixels = pixels.ravel().reshape(pixels.shape)  # libpng checks the strides of unit axes too
    # Restored pictures hold too much fine texture for a harder search to pay.
    encoded = imagecodecs.png_encode(
        pixels, level=1, strategy=imagecodecs.PNG.STRATEGY.RLE, filter=imagecodecs.PNG.FILTER.PAETH
    )
    stream.write(encoded[:HEADER])
    for kind, body in chunks:
        checksum = struct.pack(">I", zlib.crc32(kind + body))
        stream.write(struct.pack(">I", len(body)) + kind + body + checksum)
    stream.write(memoryview(encoded)[HEADER:])
