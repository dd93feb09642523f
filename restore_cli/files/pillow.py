"""WebP and BMP, and conversions between Pillow's images and pictures that other formats share."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from restore_cli.errors import InputError
from restore_cli.files import exif
from restore_cli.files.picture import Colour, Picture, apply_orientation

Image.MAX_IMAGE_PIXELS = None  # `files.read` checks its own limit.
MODES: dict[str, tuple[Colour, int]] = {
    "L": ("grey", 0),
    "LA": ("grey", 1),
    "RGB": ("rgb", 0),
    "RGBA": ("rgb", 1),
    "CMYK": ("cmyk", 0),
}
"""The colour model and the number of extra samples for each of Pillow's modes that is used."""
WEBP_CHUNKS = {b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ICCP", b"EXIF", b"XMP ", b"ANIM", b"ANMF"}
BMP_COLOUR_SPACE = slice(70, 74)
"""The field of a version 5 header that says whether a colour profile is embedded."""


def measure(path: Path) -> tuple[int, int]:
    with Image.open(path) as image:
        return image.width * image.height, len(image.getbands())


def plain_mode(image: Image.Image) -> str:
    """Return the one of `MODES` that can show the image."""
    if image.mode in MODES:
        return image.mode
    return "L" if image.mode == "1" else "RGBA" if image.has_transparency_data else "RGB"


def to_picture(image: Image.Image, *, lossy: bool) -> Picture:
    image.load()
    info, mode = image.info, plain_mode(image)
    pixels = np.atleast_3d(np.asarray(image if mode == image.mode else image.convert(mode)))
    tags = info.get("exif", b"").removeprefix(exif.PREFIX) or None
    orientation = exif.read_orientation(tags)
    return Picture(
        apply_orientation(pixels, orientation),
        *MODES[mode],
        lossy=lossy,
        orientation=orientation,
        icc=info.get("icc_profile"),
        exif=tags,
        xmp=info.get("xmp"),
    )


def to_image(picture: Picture) -> Image.Image:
    pixels = np.ascontiguousarray(picture.stored_pixels())
    mode = next(mode for mode, kind in MODES.items() if kind == (picture.colour, picture.extras))
    return Image.frombytes(mode, pixels.shape[1::-1], pixels.data)


def _webp_chunks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as stream:
        end = 8 + struct.unpack("<4xI4x", stream.read(12))[0]
        while stream.tell() < end and len(header := stream.read(8)) == 8:
            kind, length = struct.unpack("<4sI", header)
            yield kind
            stream.seek(length + length % 2, 1)


def _read_webp(image: Image.Image, path: Path) -> Picture:
    if getattr(image, "n_frames", 1) > 1:
        raise InputError("animated WebP is not supported; save the frames as a TIFF stack")
    chunks = list(_webp_chunks(path))
    picture = to_picture(image, lossy=b"VP8 " in chunks)
    others = (kind for kind in chunks if kind not in WEBP_CHUNKS)
    picture.left_out = tuple(f"chunk {kind.decode('latin-1')!a}" for kind in others)
    return picture


def _read_bmp(image: Image.Image, path: Path) -> Picture:
    picture = to_picture(image, lossy=False)
    if all(n > 0 for n in image.info.get("dpi", [0])):
        picture.resolution = image.info["dpi"]
    with path.open("rb") as stream:
        if stream.read(BMP_COLOUR_SPACE.stop)[BMP_COLOUR_SPACE] == b"DEBM":
            picture.left_out = ("colour profile",)
    return picture


def read(path: Path) -> list[Picture]:
    with Image.open(path) as image:
        return [(_read_webp if image.format == "WEBP" else _read_bmp)(image, path)]


def write(stream: BinaryIO, pictures: list[Picture], quality: int | None) -> None:
    [picture] = pictures
    options: dict[str, Any] = {"dpi": picture.resolution or (0, 0)}  # Pillow's default is 96.
    if picture.format == "webp":
        metadata = {"icc_profile": picture.icc, "exif": picture.exif, "xmp": picture.xmp}
        options = {key: value for key, value in metadata.items() if value}
        options |= {"quality": quality or 50, "lossless": quality is None, "exact": True}
    to_image(picture).save(stream, picture.format, **options)
