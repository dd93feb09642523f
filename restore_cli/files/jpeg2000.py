"""JPEG 2000, as a JP2 file or a raw codestream. It is always written losslessly."""

import math
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np

from restore_cli.errors import InputError
from restore_cli.files import exif, samples, xmp
from restore_cli.files.boxes import Box, join_boxes, parse_boxes
from restore_cli.files.picture import Colour, Picture
from restore_cli.imaging import Array

SIGNATURE_BOXES = (Box(b"jP  ", b"\r\n\x87\n"), Box(b"ftyp", b"jp2 \0\0\0\0jp2 "))
STRUCTURAL_BOXES = {b"jP  ", b"ftyp", b"jp2h", b"jp2c", b"rreq"}
CODESTREAM = b"\xff\x4f\xff\x51"
COLOUR_SPACES = {"cmyk": 12, "rgb": 16, "grey": 17, "channels": 17}
"""The standard's enumerated colour spaces."""
ENUMERATED, PROFILED = b"\1\0\0", b"\2\0\0"
"""The start of a `colr` box that holds an enumerated colour space, or an ICC profile."""
ALPHA, PREMULTIPLIED, UNSPECIFIED = 1, 2, 65535
"""Channel types in the channel definition box, `cdef`."""
UUIDS = {"xmp": bytes.fromhex("be7acfcb97a942e89c71999491e3afac"), "exif": b"JpgTiffExif->JP2"}
METRES_PER_INCH = 0.0254


def _split(data: bytes) -> tuple[bytes, list[Box]]:
    """Return the first codestream, and the file's boxes if it has any."""
    if data.startswith(CODESTREAM):
        return data, []
    boxes = list(parse_boxes(data))
    if not (codestreams := [box.content for box in boxes if box.kind == b"jp2c"]):
        raise InputError("the file is truncated")
    return codestreams[0], boxes


def measure(path: Path) -> tuple[int, int]:
    right, bottom, left, top, count = struct.unpack_from(">8x4I16xH", _split(path.read_bytes())[0])
    return (right - left) * (bottom - top), count


def _ends_in_alpha(pixels: Array, bits: int) -> bool:
    """Guess whether an unlabelled last sample is alpha, which is constant or somewhere opaque."""
    last = pixels[..., -1]
    return pixels.shape[-1] in (2, 4) and last.max() in (2**bits - 1, last.min())


def _interpret_samples(pixels: Array, header: dict[bytes, bytes], bits: int) -> Picture:
    count, roles = pixels.shape[-1], header.get(b"cdef", b"")
    kinds = [kind for _, kind, _ in struct.iter_unpack(">3H", roles[2:])]
    cmyk = header.get(b"colr") == ENUMERATED + struct.pack(">I", COLOUR_SPACES["cmyk"])
    stated = ALPHA in kinds or PREMULTIPLIED in kinds
    extras = int(stated if roles or cmyk else _ends_in_alpha(pixels, bits))
    colours: dict[int, Colour] = {1: "grey", 3: "rgb", 4: "cmyk" if cmyk else "channels"}
    if PREMULTIPLIED in kinds:
        pixels = samples.unpremultiply(pixels, count - extras)
    return Picture(pixels, colours.get(count - extras, "channels"), extras)


def _read_resolution(content: bytes) -> tuple[float, float] | None:
    """Return the capture or display resolution in pixels per inch, horizontal first.

    The file states it per metre, vertical first.
    """
    for box in parse_boxes(content):
        down, down_per, across, across_per, *powers = struct.unpack(">4H2b", box.content)
        if down and down_per and across and across_per:
            return (
                across / across_per * 10.0 ** powers[1] * METRES_PER_INCH,
                down / down_per * 10.0 ** powers[0] * METRES_PER_INCH,
            )
    return None


def _is_lossy(codestream: bytes) -> bool:
    """Tell whether the coding style marker (COD) selects the irreversible 9/7 wavelet."""
    style = codestream.find(b"\xff\x52", 4 + int.from_bytes(codestream[4:6]))
    return codestream[style + 13 : style + 14] == b"\0"


def _without_profile(box: Box) -> Box:
    """Hide the ICC profile from imagecodecs, which would convert the pixels to sRGB."""
    if box.kind != b"jp2h":
        return box
    unknown = Box(b"colr", ENUMERATED + bytes(4))
    parts = parse_boxes(box.content)
    profiled = ((part, part.kind == b"colr" and part.content[0] != 1) for part in parts)
    return Box(box.kind, join_boxes(*(unknown if swap else part for part, swap in profiled)))


def read(path: Path) -> list[Picture]:
    codestream, boxes = _split(path.read_bytes())
    header = dict(reversed(list(parse_boxes(dict(boxes).get(b"jp2h", b"")))))
    data = join_boxes(*map(_without_profile, boxes)) or codestream
    pixels = np.atleast_3d(imagecodecs.jpeg2k_decode(data, planar=False, numthreads=1))
    bits = (header[b"pclr"][3] if b"pclr" in header else codestream[42]) % 128 + 1
    if bits < 8 and pixels.dtype.kind == "u":
        pixels, bits = samples.expand_bit_depth(pixels, bits), 8
    picture = _interpret_samples(pixels, header, bits)
    if 8 < bits < 8 * pixels.itemsize and pixels.dtype.kind == "u":
        picture.white = 2**bits - 1
    if (colour := header.get(b"colr", ENUMERATED))[0] != 1:
        picture.icc = colour[3:]
    picture.lossy, picture.resolution = (
        _is_lossy(codestream),
        _read_resolution(header.get(b"res ", b"")),
    )
    others = []
    for box in (box for box in boxes if box.kind not in STRUCTURAL_BOXES):
        if box.kind == b"uuid" and box.content.startswith(UUIDS["xmp"]):
            picture.xmp = xmp.reset_orientation(box.content[16:])
        elif box.kind == b"uuid" and box.content.startswith(UUIDS["exif"]):
            picture.exif = exif.reset_orientation(box.content[16:].removeprefix(exif.PREFIX))
        else:
            others.append(box)  # This may be a map's georeference, for example.
    picture.native, picture.native_names = {"boxes": others}, tuple(box.name for box in others)
    if sum(box.kind == b"jp2c" for box in boxes) > 1:
        picture.left_out = ("further images",)
    return [picture]


def _to_fraction(value: float) -> tuple[int, int, int]:
    """Express a value as a 16-bit numerator, a 16-bit denominator and a power of ten."""
    power = max(0, math.ceil(math.log10(value / 65535)))
    denominator = int(min(65535, 65535 * 10**power / value))
    return round(value / 10**power * denominator), denominator, power


def _header_boxes(picture: Picture, bits: int) -> Iterator[Box]:
    height, width, count = picture.pixels.shape
    depth = bits - 1 + 128 * (picture.pixels.dtype.kind == "i")
    yield Box(b"ihdr", struct.pack(">IIHBB2x", height, width, count, depth, 7))
    space = ENUMERATED + struct.pack(">I", COLOUR_SPACES[picture.colour])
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
        down, across = (_to_fraction(n / METRES_PER_INCH) for n in picture.resolution[::-1])
        numbers = struct.pack(">4H2b", *down[:2], *across[:2], down[2], across[2])
        yield Box(b"res ", Box(b"resc", numbers).to_bytes())


def write(stream: BinaryIO, pictures: list[Picture], quality: int | None) -> None:
    [picture] = pictures
    pixels, bits = picture.pixels, 8 * picture.pixels.itemsize
    if picture.native and picture.white and pixels.dtype == np.uint16:
        pixels, bits = np.minimum(pixels, int(picture.white)), int(picture.white).bit_length()
    codestream = imagecodecs.jpeg2k_encode(
        samples.for_encoder(pixels),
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
    metadata = [Box(b"uuid", uuid + content) for uuid, content in stated if content]
    header, others = (
        Box(b"jp2h", join_boxes(*_header_boxes(picture, bits))),
        picture.native.get("boxes", []),
    )
    stream.write(
        join_boxes(*SIGNATURE_BOXES, header, *metadata, *others, Box(b"jp2c", bytes(codestream)))
    )
