"""JPEG 2000, as a JP2 file or a bare codestream. It is written without loss."""

import math
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np

from restore_cli.errors import InputError
from restore_cli.files import exif, samples, xmp
from restore_cli.files.boxes import Box, boxes_in, joined
from restore_cli.files.picture import Colour, Picture
from restore_cli.imaging import Array

OPENING = (Box(b"jP  ", b"\r\n\x87\n"), Box(b"ftyp", b"jp2 \0\0\0\0jp2 "))
OF_CODING = {b"jP  ", b"ftyp", b"jp2h", b"jp2c", b"rreq"}
CODESTREAM = b"\xff\x4f\xff\x51"
SPACES = {"cmyk": 12, "rgb": 16, "grey": 17, "channels": 17}
ENUMERATED, PROFILED = b"\1\0\0", b"\2\0\0"
"""How a `colr` box starts."""
ALPHA, PREMULTIPLIED, UNSPECIFIED = 1, 2, 65535
UUIDS = {"xmp": bytes.fromhex("be7acfcb97a942e89c71999491e3afac"), "exif": b"JpgTiffExif->JP2"}
INCH = 0.0254
"""In metres."""


def _parts(data: bytes) -> tuple[bytes, list[Box]]:
    """The first codestream, and the boxes if it has any."""
    if data.startswith(CODESTREAM):
        return data, []
    boxes = list(boxes_in(data))
    if not (codestreams := [box.content for box in boxes if box.kind == b"jp2c"]):
        raise InputError("the file is truncated")
    return codestreams[0], boxes


def measure(path: Path) -> tuple[int, int]:
    right, bottom, left, top, count = struct.unpack_from(">8x4I16xH", _parts(path.read_bytes())[0])
    return (right - left) * (bottom - top), count


def _ends_in_alpha(pixels: Array, bits: int) -> bool:
    """Of samples that nothing is said of. Unlike a band of light, alpha is even or opaque."""
    last = pixels[..., -1]
    return pixels.shape[-1] in (2, 4) and last.max() in (2**bits - 1, last.min())


def _picture(pixels: Array, header: dict[bytes, bytes], bits: int) -> Picture:
    count, roles = pixels.shape[-1], header.get(b"cdef", b"")
    kinds = [kind for _, kind, _ in struct.iter_unpack(">3H", roles[2:])]
    cmyk = header.get(b"colr") == ENUMERATED + struct.pack(">I", SPACES["cmyk"])
    stated = ALPHA in kinds or PREMULTIPLIED in kinds
    extras = int(stated if roles or cmyk else _ends_in_alpha(pixels, bits))
    colours: dict[int, Colour] = {1: "grey", 3: "rgb", 4: "cmyk" if cmyk else "channels"}
    if PREMULTIPLIED in kinds:
        pixels = samples.unpremultiplied(pixels, count - extras)
    return Picture(pixels, colours.get(count - extras, "channels"), extras)


def _resolution(content: bytes) -> tuple[float, float] | None:
    """That of capture, or else of display; stored per metre, down and then across."""
    for box in boxes_in(content):
        down, down_per, across, across_per, *powers = struct.unpack(">4H2b", box.content)
        if down and down_per and across and across_per:
            return (
                across / across_per * 10.0 ** powers[1] * INCH,
                down / down_per * 10.0 ** powers[0] * INCH,
            )
    return None


def _is_lossy(codestream: bytes) -> bool:
    """Whether its coding style names the irreversible wavelet."""
    style = codestream.find(b"\xff\x52", 4 + int.from_bytes(codestream[4:6]))
    return codestream[style + 13 : style + 14] == b"\0"


def _without_profile(box: Box) -> Box:
    """imagecodecs would convert the pixels to sRGB."""
    if box.kind != b"jp2h":
        return box
    unknown = Box(b"colr", ENUMERATED + bytes(4))
    parts = boxes_in(box.content)
    profiled = ((part, part.kind == b"colr" and part.content[0] != 1) for part in parts)
    return Box(box.kind, joined(*(unknown if swap else part for part, swap in profiled)))


def read(path: Path) -> list[Picture]:
    codestream, boxes = _parts(path.read_bytes())
    header = dict(reversed(list(boxes_in(dict(boxes).get(b"jp2h", b"")))))
    data = joined(*map(_without_profile, boxes)) or codestream
    pixels = np.atleast_3d(imagecodecs.jpeg2k_decode(data, planar=False, numthreads=1))
    bits = (header[b"pclr"][3] if b"pclr" in header else codestream[42]) % 128 + 1
    if bits < 8 and pixels.dtype.kind == "u":
        pixels, bits = samples.stretched(pixels, bits), 8
    picture = _picture(pixels, header, bits)
    if 8 < bits < 8 * pixels.itemsize and pixels.dtype.kind == "u":
        picture.white = 2**bits - 1
    if (colour := header.get(b"colr", ENUMERATED))[0] != 1:
        picture.icc = colour[3:]
    picture.lossy, picture.resolution = _is_lossy(codestream), _resolution(header.get(b"res ", b""))
    others = []
    for box in (box for box in boxes if box.kind not in OF_CODING):
        if box.kind == b"uuid" and box.content.startswith(UUIDS["xmp"]):
            picture.xmp = xmp.upright(box.content[16:])
        elif box.kind == b"uuid" and box.content.startswith(UUIDS["exif"]):
            picture.exif = exif.upright(box.content[16:].removeprefix(exif.PREFIX))
        else:
            others.append(box)  # such as a map's coordinates
    picture.native, picture.native_names = {"boxes": others}, tuple(box.name for box in others)
    picture.left_out = ("further images",) * (sum(box.kind == b"jp2c" for box in boxes) > 1)
    return [picture]


def _fraction(value: float) -> tuple[int, int, int]:
    """A numerator and a denominator of 16 bits, and a power of ten."""
    power = max(0, math.ceil(math.log10(value / 65535)))
    denominator = int(min(65535, 65535 * 10**power / value))
    return round(value / 10**power * denominator), denominator, power


def _header(picture: Picture, bits: int) -> Iterator[Box]:
    height, width, count = picture.pixels.shape
    depth = bits - 1 + 128 * (picture.pixels.dtype.kind == "i")
    yield Box(b"ihdr", struct.pack(">IIHBB2x", height, width, count, depth, 7))
    space = ENUMERATED + struct.pack(">I", SPACES[picture.colour])
    yield Box(b"colr", PROFILED + picture.icc if picture.icc else space)
    if count in (2, 4) or picture.extras:
        colours = 1 if picture.colour == "channels" else picture.channels
        roles = [
            (n, 0, n + 1) if n < colours else (n, UNSPECIFIED, UNSPECIFIED) for n in range(count)
        ]
        if picture.alpha is not None:
            roles[picture.channels] = picture.channels, ALPHA, 0
        yield Box(b"cdef", struct.pack(f">H{3 * count}H", count, *np.ravel(roles)))
    if picture.resolution:
        down, across = (_fraction(n / INCH) for n in picture.resolution[::-1])
        numbers = struct.pack(">4H2b", *down[:2], *across[:2], down[2], across[2])
        yield Box(b"res ", Box(b"resc", numbers).encoded())


def write(stream: BinaryIO, pictures: list[Picture], quality: int | None) -> None:
    [picture] = pictures
    pixels, bits = picture.pixels, 8 * picture.pixels.itemsize
    if picture.native and picture.white and pixels.dtype == np.uint16:
        pixels, bits = np.minimum(pixels, int(picture.white)), int(picture.white).bit_length()
    codestream = imagecodecs.jpeg2k_encode(
        samples.packed(pixels),
        codecformat="j2k",
        planar=False,
        bitspersample=bits,
        reversible=True,
        mct=picture.colour == "rgb",
        numthreads=1,
    )
    if picture.format == "j2k":
        stream.write(codestream)
        return
    stated = ((uuid, getattr(picture, field)) for field, uuid in UUIDS.items())
    notes = [Box(b"uuid", uuid + content) for uuid, content in stated if content]
    header, others = Box(b"jp2h", joined(*_header(picture, bits))), picture.native.get("boxes", [])
    stream.write(joined(*OPENING, header, *notes, *others, Box(b"jp2c", bytes(codestream))))
