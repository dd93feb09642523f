"""AVIF. libavif codes the pixels, at any depth, and leaves them as they are stored."""

import struct
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np

from restore_cli.errors import InputError
from restore_cli.files import heif, samples
from restore_cli.files.picture import Picture, of_samples
from restore_cli.imaging import Array

DEEPEST = 12
"""In bits."""
SPEED = 9
"""Of 10. The slower searches gain a few per cent, at many times the cost."""
IDENTITY = 0
"""The matrix that leaves RGB as it is, which only lossless coding uses."""


def _container(data: bytes) -> heif.Container:
    container = heif.parse(data)
    if container.brands.content.startswith(b"avis"):
        raise InputError("animated AVIF is not supported; save the frames as a TIFF stack")
    return container


def measure(path: Path) -> tuple[int, int]:
    container = _container(path.read_bytes())
    width, height = struct.unpack(">4xII", container.items[container.primary].all(b"ispe")[0])
    return width * height, 3


def _depth(container: heif.Container) -> int:
    """From the flags of the AV1 configuration, which a grid leaves to its tiles."""
    main = container.items[container.primary]
    coded = container.items[next(iter(main.targets(b"dimg")), container.primary)]
    flags = coded.all(b"av1C")[0][2]
    return 12 if flags & 0x20 else 10 if flags & 0x40 else 8


def _cropped(pixels: Array, aperture: bytes) -> Array:
    """It is given by its size and by its centre's offset, as fractions."""
    numbers = struct.unpack(">IIIIiIiI", aperture)
    width, height, across, down = (a / b for a, b in zip(numbers[::2], numbers[1::2], strict=True))
    top = max(0, round((pixels.shape[0] - height) / 2 + down))
    left = max(0, round((pixels.shape[1] - width) / 2 + across))
    return pixels[top : top + round(height), left : left + round(width)]


def _as_shown(pixels: Array, item: heif.Item) -> Array:
    for (kind, content), _ in item.properties:
        if kind == b"clap":
            pixels = _cropped(pixels, content)
        elif kind == b"irot":
            pixels = np.rot90(pixels, content[0] & 3)
        elif kind == b"imir":
            pixels = np.flip(pixels, content[0] & 1)
    return pixels


def read(path: Path) -> list[Picture]:
    container = _container(data := path.read_bytes())
    main, bits = container.items[container.primary], _depth(container)
    pixels = np.atleast_3d(imagecodecs.avif_decode(data, numthreads=1))
    picture = of_samples(_as_shown(samples.stretched(pixels, bits), main))
    matrices = [int.from_bytes(c[8:10]) for c in main.all(b"colr") if c.startswith(b"nclx")]
    picture.lossy, picture.bits = matrices != [IDENTITY], bits if bits > 8 else None
    return [heif.with_metadata(picture, container)]


def write(stream: BinaryIO, pictures: list[Picture], quality: int | None) -> list[str]:
    [picture] = pictures
    pixels, bits = picture.pixels, 8
    if pixels.dtype == np.uint16:
        bits = 10 if picture.bits == 10 else DEEPEST
        pixels = samples.narrowed(pixels, bits)
    coded = imagecodecs.avif_encode(
        samples.packed(pixels), quality or 100, speed=SPEED, bitspersample=bits, numthreads=1
    )
    container = heif.parse(bytes(coded))
    heif.add_metadata(container, picture)
    stream.write(heif.encoded(container))
    shallower = bits == DEEPEST and (picture.bits or 16) > DEEPEST
    return [f"AVIF holds only the highest {DEEPEST} bits"] * shallower
