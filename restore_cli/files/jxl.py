"""JPEG XL. libjxl codes the pixels and applies the orientation. EXIF and XMP are separate boxes."""

from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np

from restore_cli.errors import InputError
from restore_cli.files import exif, jxl_header, samples, xmp
from restore_cli.files.boxes import Box, exif_payload, join_boxes, parse_boxes
from restore_cli.files.jxl_header import ALPHA, BLACK, SRGB, Header
from restore_cli.files.picture import LINEAR_SRGB, Picture, from_samples, non_srgb_cicp
from restore_cli.imaging import Array
from restore_cli.imaging.colour import linear_to_srgb
from restore_cli.imaging.units import cast

SIGNATURE_BOXES = (Box(b"JXL ", b"\r\n\x87\n"), Box(b"ftyp", b"jxl \0\0\0\0jxl "))
STRUCTURAL_BOXES = {b"JXL ", b"ftyp", b"jxll", b"jxlc", b"jxlp", b"jxli", b"jbrd"}
BOX_NAMES = {b"jhgm": "HDR gain map", b"jumb": "content credentials"}
MAX_BOX_BYTES = 2**24
"""The limit for a Brotli-compressed box after decompression."""
EFFORT = 3
"""The encoder's effort, from 1 to 10."""


def _split(data: bytes) -> tuple[bytes, list[Box]]:
    """Return the codestream, and the file's boxes if it has any."""
    if data.startswith(b"\xff\x0a"):
        return data, []
    boxes = list(parse_boxes(data))
    skipped = {b"jxlc": 0, b"jxlp": 4}  # A partial codestream starts with its index.
    return b"".join(box.content[skipped[box.kind] :] for box in boxes if box.kind in skipped), boxes


def _supported_header(codestream: bytes) -> Header:
    header = jxl_header.parse(codestream)
    if header.animated:
        raise InputError("animated JPEG XL is not supported; save the frames as a TIFF stack")
    if BLACK in header.extras:
        raise InputError("CMYK JPEG XL is not supported; save it as TIFF")
    return header


def measure(path: Path) -> tuple[int, int]:
    header = _supported_header(_split(path.read_bytes())[0])
    return header.width * header.height, 3 + len(header.extras)


def _add_box(picture: Picture, box: Box) -> None:
    """Add a box's metadata to the picture, or record that the box is dropped."""
    if box.kind == b"brob" and box.content.startswith((b"Exif", b"xml ")):
        unpacked = imagecodecs.brotli_decode(box.content[4:], out=MAX_BOX_BYTES)
        box = Box(box.content[:4], bytes(unpacked))
    if box.kind == b"Exif":
        picture.exif = exif.reset_orientation(exif_payload(box.content))
    elif box.kind == b"xml ":
        picture.xmp = xmp.reset_orientation(box.content)
    elif box.kind not in STRUCTURAL_BOXES:
        picture.left_out += (BOX_NAMES.get(box.kind, box.name),)


def _decode(data: bytes, header: Header) -> Picture:
    """Decode the pixels. Extra channels besides alpha come as planes, and only in grey images."""
    pixels: Array = np.atleast_3d(imagecodecs.jpegxl_decode(data, numthreads=1))
    if pixels.dtype.kind == "u":
        pixels = samples.expand_bit_depth(pixels, header.bits)
    if header.extras not in ([], [ALPHA]):
        return Picture(np.moveaxis(pixels, 0, -1), "channels")
    picture = from_samples(pixels)
    if header.premultiplied:
        picture.pixels = samples.unpremultiply(pixels, picture.channels)
    return picture


def read(path: Path) -> list[Picture]:
    codestream, boxes = _split(data := path.read_bytes())
    picture = _decode(data, header := _supported_header(codestream))
    picture.lossy = header.xyb or any(box.kind == b"jbrd" for box in boxes)
    picture.bits = header.bits if picture.pixels.dtype == np.uint16 else None
    picture.cicp = header.cicp and non_srgb_cicp(*header.cicp)
    if header.cicp is None:
        picture.left_out = ("colour profile",)
    if header.xyb and header.has_profile:  # In this case libjxl returns linear sRGB.
        colours, white = (
            picture.pixels[..., : picture.channels],
            samples.opaque_alpha(picture.pixels.dtype),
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
        warnings.append("--quality has no effect: JXL is written lossily only for 8-bit sRGB")
    bits = picture.bits if pixels.dtype == np.uint16 else None
    coded = imagecodecs.jpegxl_encode(
        samples.for_encoder(samples.reduce_bit_depth(pixels, bits) if bits else pixels),
        quality if lossy else None,
        lossless=not lossy,
        effort=EFFORT,
        bitspersample=bits,
        numthreads=1,
    )
    codestream, boxes = _split(bytes(coded))
    if not lossy:  # imagecodecs labels everything with more than 8 bits as linear.
        codestream = jxl_header.with_colour(codestream, cicp, grey=picture.colour == "grey")
    metadata = {b"Exif": picture.exif and bytes(4) + picture.exif, b"xml ": picture.xmp}
    level = [box for box in boxes if box.kind == b"jxll"]
    present = (Box(kind, content) for kind, content in metadata.items() if content)
    stream.write(join_boxes(*SIGNATURE_BOXES, *level, *present, Box(b"jxlc", codestream)))
    return warnings
