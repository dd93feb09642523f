"""PBM, PGM, PPM and PFM. Pillow is not used: it rescales them, and reads 16-bit colour as 8-bit."""

import math
import mmap
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from restore_cli.errors import InputError
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array

FIELD = rb"(?:\s|#[^\r\n]*[\r\n])+([-+.\deE]+)"
NEXT_IMAGE = re.compile(rb"\s*(?=P[1-6fF]\s)")


class Header(NamedTuple):
    kind: str
    shape: tuple[int, int, int]
    maxval: float
    """The greatest possible value. In PFM it is the scale, whose sign gives the byte order."""
    start: int
    """The offset of the first pixel."""
    comments: list[bytes]

    @property
    def dtype(self) -> np.dtype[Any]:
        if self.kind in "fF":
            return np.dtype("<f4" if self.maxval < 0 else ">f4")
        return np.dtype(">u2" if self.maxval > 255 else "u1")

    @property
    def end(self) -> int | None:
        """The offset after the last pixel, or None for a text variant, which runs to the end."""
        height, width, samples = self.shape
        row = -(-width // 8) if self.kind == "4" else width * samples * self.dtype.itemsize
        return None if self.kind in "123" else self.start + height * row


def _headers(data: bytes | mmap.mmap) -> Iterator[Header]:
    """Yield the header of each image. A binary file may hold several, one after another."""
    at: int | None = 0
    while at is not None and at < len(data) and (gap := NEXT_IMAGE.match(data, at)):
        kind = data[gap.end() + 1 : gap.end() + 2].decode()
        pattern = re.compile(b"P." + FIELD * (2 if kind in "14" else 3) + rb"\s")
        if not (found := pattern.match(data, gap.end())):
            raise InputError("the PNM header is damaged")
        shape = int(found[2]), int(found[1]), 3 if kind in "36F" else 1
        if min(shape) < 1:
            raise InputError("the file holds no pixels")
        maxval, comments = (
            1 if kind in "14" else float(found[3]),
            re.findall(rb"#[^\r\n]*", found[0]),
        )
        yield (header := Header(kind, shape, maxval, found.end(), comments))
        at = header.end


def measure(path: Path) -> tuple[int, int]:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        shapes = [header.shape for header in _headers(data)]
    return sum(height * width for height, width, _ in shapes), shapes[0][2]


def _decode(data: bytes, header: Header) -> Picture:
    (kind, shape, maxval, start, comments), dtype = header, header.dtype
    body, count = memoryview(data)[start : header.end], math.prod(shape)
    if kind in "123":
        words = re.findall(rb"\d" if kind == "1" else rb"\d+", re.sub(rb"#.*", b"", body))
        values = np.array(words).astype(int)
    elif kind == "4":
        bits, row = np.unpackbits(np.frombuffer(body, "u1")), -(-shape[1] // 8) * 8
        values = bits[: len(bits) // row * row].reshape(-1, row)[:, : shape[1]].ravel()
    else:
        values = np.frombuffer(body, dtype, len(body) // dtype.itemsize)
    if len(values) < count:
        raise InputError("the PNM is truncated")
    pixels = values[:count].reshape(shape).astype(dtype.newbyteorder("="))
    if kind in "14":
        pixels, maxval = (1 - pixels) * 255, 255
    return Picture(
        pixels[::-1] if kind in "fF" else pixels,
        "rgb" if shape[2] == 3 else "grey",
        white=int(maxval) if kind not in "fF" and maxval < np.iinfo(pixels.dtype).max else None,
        native={"maxval": (pixels.dtype, maxval), "comments": comments},
        native_names=("comment",) if comments else (),
        left_out=("data after the image",) if len(values) > count else (),
    )


def read(path: Path) -> list[Picture]:
    data = path.read_bytes()
    first, *others = headers = list(_headers(data))
    pictures = [_decode(data, header) for header in headers]
    if (end := headers[-1].end) and data[end:].strip(b"\0 \r\n"):
        pictures[0].left_out = ("data after the image",)
    if others and all(other[:3] == first[:3] for other in others):
        return [replace(pictures[0], pixels=np.stack([picture.pixels for picture in pictures]))]
    return pictures


def _write_image(stream: BinaryIO, pixels: Array, picture: Picture) -> None:
    grey, comments = picture.colour == "grey", picture.native.get("comments", [])
    dtype, maxval = picture.native.get("maxval", (None, None))
    if pixels.dtype.kind == "f":
        kind, maxval = "f" if grey else "F", -abs(maxval) if dtype == np.float32 else -1.0
        pixels, comments = pixels[::-1].astype("<f4"), []  # PFM has no comments.
    else:
        same = dtype is not None and dtype == pixels.dtype
        kind, maxval = "5" if grey else "6", int(maxval) if same else np.iinfo(pixels.dtype).max
        pixels = np.minimum(pixels, maxval).astype(pixels.dtype.newbyteorder(">"))
    size = f"{pixels.shape[1]} {pixels.shape[0]}\n{maxval}\n"
    stream.write(b"\n".join([f"P{kind}".encode(), *comments, size.encode()]))
    stream.write(pixels.tobytes())


def write(stream: BinaryIO, pictures: list[Picture], quality: int | None) -> None:
    for picture in pictures:
        for index in np.ndindex(picture.pixels.shape[:-3]):
            _write_image(stream, picture.pixels[index], picture)
