"""JPEG, WebP and BMP, through Pillow."""

import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from restore_cli.errors import InputError
from restore_cli.files.picture import Colour, Picture, orientation_in, turned

Image.MAX_IMAGE_PIXELS = None  # `files.read` has its own limit
JPEG_QUALITY = 95
MODES: dict[str, tuple[Colour, int]] = {
    "L": ("grey", 0),
    "LA": ("grey", 1),
    "RGB": ("rgb", 0),
    "RGBA": ("rgb", 1),
    "CMYK": ("cmyk", 0),
}


def measure(path: Path) -> tuple[int, int]:
    with Image.open(path) as image:
        return image.width * image.height, len(image.getbands())


def _is_lossy_webp(path: Path) -> bool:
    with path.open("rb") as stream:
        stream.seek(12)
        while len(header := stream.read(8)) == 8:
            kind, length = struct.unpack("<4sI", header)
            if kind == b"VP8 ":
                return True
            stream.seek(length + length % 2, 1)
    return False


def read(path: Path) -> list[Picture]:
    with Image.open(path) as image:
        if image.format == "WEBP" and getattr(image, "n_frames", 1) > 1:
            raise InputError("animated WebP is not supported; save the frames as a TIFF stack")
        image.load()
        info, mode = image.info, image.mode
        if mode not in MODES:
            mode = "L" if mode == "1" else "RGBA" if image.has_transparency_data else "RGB"
        pixels = np.atleast_3d(np.asarray(image if mode == image.mode else image.convert(mode)))
        lossy = image.format in ("JPEG", "MPO") or (image.format == "WEBP" and _is_lossy_webp(path))
    exif = info.get("exif", b"").removeprefix(b"Exif\0\0") or None
    orientation = orientation_in(exif)
    picture = Picture(
        turned(pixels, orientation),
        *MODES[mode],
        lossy=lossy,
        orientation=orientation,
        icc=info.get("icc_profile"),
        exif=exif,
        native={key: info[key] for key in ("xmp", "comment") if info.get(key)},
    )
    across, down = info.get("jfif_density", (1, 1))
    if info.get("jfif_unit") == 0 and across != down:
        picture.resolution, picture.physical = (across, down), False
    elif all(n > 0 for n in info.get("dpi", [0])):
        picture.resolution = float(info["dpi"][0]), float(info["dpi"][1])
    return [picture]


def write(stream: BinaryIO, pictures: list[Picture], quality: int | None) -> None:
    [picture] = pictures
    pixels = np.ascontiguousarray(picture.stored())
    mode = next(mode for mode, kind in MODES.items() if kind == (picture.colour, picture.extras))
    image = Image.frombytes(mode, pixels.shape[1::-1], pixels.data)
    options: dict[str, Any] = {k: v for k, v in picture.native.items() if k in ("xmp", "comment")}
    if picture.icc:
        options["icc_profile"] = picture.icc
    if picture.exif:
        options["exif"] = b"Exif\0\0" + picture.exif
    if picture.resolution and picture.physical:
        options["dpi"] = picture.resolution
    if picture.format == "jpeg":
        options |= {"quality": quality or JPEG_QUALITY, "subsampling": 0}
    elif picture.format == "webp":
        options |= {"quality": quality or 50, "lossless": quality is None, "exact": True}
    start = stream.tell()
    image.save(stream, picture.format, **options)
    if picture.format == "jpeg" and picture.resolution and not picture.physical and mode != "CMYK":
        # Pillow writes no bare aspect ratio; JFIF keeps it 14 bytes in.
        scale = (
            1
            if all(float(n).is_integer() and n < 2**16 for n in picture.resolution)
            else 10_000 / max(picture.resolution)
        )
        stream.seek(start + 14)
        stream.write(struct.pack(">HH", *(round(n * scale) for n in picture.resolution)))
