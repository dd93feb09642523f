"""WebP and BMP, and what the other formats that go through Pillow share with them."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from restore_cli.errors import InputError
from restore_cli.files import exif
from restore_cli.files.picture import Colour, Picture, turned

Image.MAX_IMAGE_PIXELS = None  # `files.read` has its own limit
MODES: dict[str, tuple[Colour, int]] = {
    "L": ("grey", 0),
    "LA": ("grey", 1),
    "RGB": ("rgb", 0),
    "RGBA": ("rgb", 1),
    "CMYK": ("cmyk", 0),
}
WEBP_CHUNKS = {b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ICCP", b"EXIF", b"XMP ", b"ANIM", b"ANMF"}
BMP_SPACE = slice(70, 74)
"""Where a version 5 header says that a colour profile is embedded."""


def measure(path: Path) -> tuple[int, int]:
    with Image.open(path) as image:
        return image.width * image.height, len(image.getbands())


def plain_mode(image: Image.Image) -> str:
    """The one of `MODES` that shows the image."""
    if image.mode in MODES:
        return image.mode
    return "L" if image.mode == "1" else "RGBA" if image.has_transparency_data else "RGB"


def picture_of(image: Image.Image, *, lossy: bool) -> Picture:
    image.load()
    info, mode = image.info, plain_mode(image)
    pixels = np.atleast_3d(np.asarray(image if mode == image.mode else image.convert(mode)))
    tags = info.get("exif", b"").removeprefix(exif.PREFIX) or None
    orientation = exif.orientation_in(tags)
    return Picture(
        turned(pixels, orientation),
        *MODES[mode],
        lossy=lossy,
        orientation=orientation,
        icc=info.get("icc_profile"),
        exif=tags,
        xmp=info.get("xmp"),
    )


def image_of(picture: Picture) -> Image.Image:
    pixels = np.ascontiguousarray(picture.stored())
    mode = next(mode for mode, kind in MODES.items() if kind == (picture.colour, picture.extras))
    return Image.frombytes(mode, pixels.shape[1::-1], pixels.data)


def _webp_chunks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as stream:
        end = 8 + struct.unpack("<4xI4x", stream.read(12))[0]
        while stream.tell() < end and len(header := stream.read(8)) == 8:
            kind, length = struct.unpack("<4sI", header)
            yield kind
            stream.seek(length + length % 2, 1)


def _webp(image: Image.Image, path: Path) -> Picture:
    if getattr(image, "n_frames", 1) > 1:
        raise InputError("animated WebP is not supported; save the frames as a TIFF stack")
    chunks = list(_webp_chunks(path))
    picture = picture_of(image, lossy=b"VP8 " in chunks)
    others = (kind for kind in chunks if kind not in WEBP_CHUNKS)
    picture.left_out = tuple(f"chunk {kind.decode('latin-1')!a}" for kind in others)
    return picture


def _bmp(image: Image.Image, path: Path) -> Picture:
    picture = picture_of(image, lossy=False)
    if all(n > 0 for n in image.info.get("dpi", [0])):
        picture.resolution = image.info["dpi"]
    with path.open("rb") as stream:
        picture.left_out = ("colour profile",) * (stream.read(BMP_SPACE.stop)[BMP_SPACE] == b"DEBM")
    return picture


def read(path: Path) -> list[Picture]:
    with Image.open(path) as image:
        return [(_webp if image.format == "WEBP" else _bmp)(image, path)]


def write(stream: BinaryIO, pictures: list[Picture], quality: int | None) -> None:
    [picture] = pictures
    options: dict[str, Any] = {"dpi": picture.resolution or (0, 0)}  # Pillow would make one up
    if picture.format == "webp":
        metadata = {"icc_profile": picture.icc, "exif": picture.exif, "xmp": picture.xmp}
        options = {key: value for key, value in metadata.items() if value}
        options |= {"quality": quality or 50, "lossless": quality is None, "exact": True}
    image_of(picture).save(stream, picture.format, **options)
