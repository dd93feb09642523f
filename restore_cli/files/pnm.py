"""PBM, PGM, PPM and PFM. Pillow would rescale them, and read 16-bit colour as 8-bit."""

import re
from pathlib import Path
from typing import BinaryIO

import numpy as np

from restore_cli.errors import InputError
from restore_cli.files.picture import Colour, Picture

FIELD = rb"(?:\s|#[^\r\n]*[\r\n])+([-+.\deE]+)"


def _header(data: bytes) -> tuple[str, tuple[int, int, int], float, int]:
    """The kind, the shape, the greatest value (PFM: the scale), and where the pixels begin."""
    kind = data[1:2].decode()
    found = re.match(b"P." + FIELD * (2 if kind in "14" else 3) + rb"\s", data)
    if not found:
        raise InputError("the PNM header is damaged")
    shape = int(found[2]), int(found[1]), 3 if kind in "36F" else 1
    return kind, shape, 1 if kind in "14" else float(found[3]), found.end()


def measure(path: Path) -> tuple[int, int]:
    with path.open("rb") as stream:
        height, width, samples = _header(stream.read(65536))[1]
    return height * width, samples


def read(path: Path) -> list[Picture]:
    data = path.read_bytes()
    kind, shape, top, start = _header(data)
    dtype = np.dtype(
        ("<f4" if top < 0 else ">f4") if kind in "fF" else ">u2" if top > 255 else "u1"
    )
    body, count = memoryview(data)[start:], int(np.prod(shape))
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
        pixels, top = (1 - pixels) * 255, 255
    pixels = pixels[::-1] if kind in "fF" else pixels
    white = top if kind not in "fF" and top < np.iinfo(pixels.dtype).max else None
    colour: Colour = "rgb" if shape[2] == 3 else "grey"
    return [Picture(pixels, colour, white=white, native={"top": (pixels.dtype, top)})]


def write(stream: BinaryIO, pictures: list[Picture], quality: int | None) -> None:
    [picture] = pictures
    pixels, grey = picture.pixels, picture.colour == "grey"
    dtype, top = picture.native.get("top", (None, None))
    if pixels.dtype.kind == "f":
        kind, top = "f" if grey else "F", -abs(top) if dtype == np.float32 else -1.0
        pixels = pixels[::-1].astype("<f4")
    else:
        same = dtype is not None and dtype == pixels.dtype
        kind, top = "5" if grey else "6", int(top) if same else np.iinfo(pixels.dtype).max
        pixels = np.minimum(pixels, top).astype(pixels.dtype.newbyteorder(">"))
    stream.write(f"P{kind}\n{pixels.shape[1]} {pixels.shape[0]}\n{top}\n".encode())
    stream.write(pixels.tobytes())
