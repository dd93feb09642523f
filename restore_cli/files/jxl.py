"""JPEG XL. libjxl codes the pixels and turns them; EXIF and XMP are boxes around them."""

from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np

from restore_cli.errors import InputError
from restore_cli.files import exif, jxl_header, samples, xmp
from restore_cli.files.boxes import Box, boxes_in, exif_in, joined
from restore_cli.files.jxl_header import ALPHA, BLACK, SRGB, Header
from restore_cli.files.picture import LINEAR_SRGB, Picture, of_samples, unusual_cicp
from restore_cli.imaging import Array
from restore_cli.imaging.colour import linear_to_srgb
from restore_cli.imaging.units import cast

OPENING = (Box(b"JXL ", b"\r\n\x87\n"), Box(b"ftyp", b"jxl \0\0\0\0jxl "))
OF_CODING = {b"JXL ", b"ftyp", b"jxll", b"jxlc", b"jxlp", b"jxli", b"jbrd"}
NAMES = {b"jhgm": "HDR gain map", b"jumb": "content credentials"}
LONGEST_BOX = 2**24
"""In bytes, of a packed one once it is unpacked."""
EFFORT = 3
"""Of 10."""


def _parts(data: bytes) -> tuple[bytes, list[Box]]:
    """The codestream, and the boxes if it has any."""
    if data.startswith(b"\xff\x0a"):
        return data, []
    boxes = list(boxes_in(data))
    skipped = {b"jxlc": 0, b"jxlp": 4}  # a part opens with its number
    return b"".join(box.content[skipped[box.kind] :] for box in boxes if box.kind in skipped), boxes


def _header(codestream: bytes) -> Header:
    header = jxl_header.parse(codestream)
    if header.animated:
        raise InputError("animated JPEG XL is not supported; save the frames as a TIFF stack")
    if BLACK in header.extras:
        raise InputError("CMYK JPEG XL is not supported; save it as TIFF")
    return header


def measure(path: Path) -> tuple[int, int]:
    header = _header(_parts(path.read_bytes())[0])
    return header.width * header.height, 3 + len(header.extras)


def _add_box(picture: Picture, box: Box) -> None:
    if box.kind == b"brob" and box.content.startswith((b"Exif", b"xml ")):
        unpacked = imagecodecs.brotli_decode(box.content[4:], out=LONGEST_BOX)
        box = Box(box.content[:4], bytes(unpacked))
    if box.kind == b"Exif":
        picture.exif = exif.upright(exif_in(box.content))
    elif box.kind == b"xml ":
        picture.xmp = xmp.upright(box.content)
    elif box.kind not in OF_CODING:
        picture.left_out += (NAMES.get(box.kind, box.name),)


def _decoded(data: bytes, header: Header) -> Picture:
    """Channels besides the colours and alpha come as planes, which only grey images may have."""
    pixels: Array = np.atleast_3d(imagecodecs.jpegxl_decode(data, numthreads=1))
    if pixels.dtype.kind == "u":
        pixels = samples.stretched(pixels, header.bits)
    if header.extras not in ([], [ALPHA]):
        return Picture(np.moveaxis(pixels, 0, -1), "channels")
    picture = of_samples(pixels)
    if header.premultiplied:
        picture.pixels = samples.unpremultiplied(pixels, picture.channels)
    return picture


def read(path: Path) -> list[Picture]:
    codestream, boxes = _parts(data := path.read_bytes())
    picture = _decoded(data, header := _header(codestream))
    picture.lossy = header.xyb or any(box.kind == b"jbrd" for box in boxes)
    picture.bits = header.bits if picture.pixels.dtype == np.uint16 else None
    picture.cicp = header.cicp and unusual_cicp(*header.cicp)
    picture.left_out = ("colour profile",) * (header.cicp is None)
    if header.xyb and header.has_profile:  # libjxl then gives linear sRGB
        colours, white = (
            picture.pixels[..., : picture.channels],
            samples.opaque(picture.pixels.dtype),
        )
        colours[:] = cast(white * linear_to_srgb(colours / np.float32(white)), colours.dtype)
    for box in boxes:
        _add_box(picture, box)
    return [picture]


def write(stream: BinaryIO, pictures: list[Picture], quality: int | None) -> list[str]:
    [picture] = pictures
    pixels, warnings = picture.pixels, []
    cicp = LINEAR_SRGB if picture.linear else picture.cicp or SRGB
    if not jxl_header.can_state(cicp):
        cicp, warnings = SRGB, ["JXL cannot hold the input's colour space"]
    lossy = quality is not None and pixels.dtype == np.uint8 and cicp == SRGB
    if quality is not None and not lossy:
        warnings.append("--quality has no effect: only 8-bit sRGB is written to JXL with loss")
    bits = picture.bits if pixels.dtype == np.uint16 else None
    coded = imagecodecs.jpegxl_encode(
        samples.packed(samples.narrowed(pixels, bits) if bits else pixels),
        quality if lossy else None,
        lossless=not lossy,
        effort=EFFORT,
        bitspersample=bits,
        numthreads=1,
    )
    codestream, boxes = _parts(bytes(coded))
    if not lossy:  # imagecodecs calls all that is deeper than 8 bits linear
        codestream = jxl_header.with_colour(codestream, cicp, grey=picture.colour == "grey")
    notes = {b"Exif": picture.exif and bytes(4) + picture.exif, b"xml ": picture.xmp}
    level = [box for box in boxes if box.kind == b"jxll"]
    present = (Box(kind, content) for kind, content in notes.items() if content)
    stream.write(joined(*OPENING, *level, *present, Box(b"jxlc", codestream)))
    return warnings
