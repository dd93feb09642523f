"""AVIF. libavif codes the pixels at any bit depth, but does not crop, rotate or mirror them."""

import struct
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np

from restore_cli.errors import InputError
from restore_cli.files import heif, samples
from restore_cli.files.picture import Picture, from_samples
from restore_cli.imaging import Array

MAX_BITS = 12
"""The greatest bit depth of AV1."""
SPEED = 9
"""The encoder's speed, from 0 to 10. Slower settings save a few per cent at many times the cost."""
IDENTITY_MATRIX = 0
"""The H.273 matrix coefficients that leave RGB unconverted. Only lossless coding uses them."""


def _parse_still_image(data: bytes) -> heif.Container:
    container = heif.parse(data)
    if container.brands.content.startswith(b"avis"):
        raise InputError("animated AVIF is not supported; save the frames as a TIFF stack")
    return container


def measure(path: Path) -> tuple[int, int]:
    container = _parse_still_image(path.read_bytes())
    width, height = struct.unpack(
        ">4xII", container.items[container.primary].properties_of(b"ispe")[0]
    )
    return width * height, 3


def _bit_depth(container: heif.Container) -> int:
    """Read the bit depth from the AV1 configuration. In a grid image, only the tiles have one."""
    main = container.items[container.primary]
    coded = container.items[next(iter(main.targets(b"dimg")), container.primary)]
    flags = coded.properties_of(b"av1C")[0][2]
    return 12 if flags & 0x20 else 10 if flags & 0x40 else 8


def _crop(pixels: Array, aperture: bytes) -> Array:
    """Crop to a clean aperture (`clap`): a size and the centre's offset, all as fractions."""
    numbers = struct.unpack(">IIIIiIiI", aperture)
    width, height, across, down = (a / b for a, b in zip(numbers[::2], numbers[1::2], strict=True))
    top = max(0, round((pixels.shape[0] - height) / 2 + down))
    left = max(0, round((pixels.shape[1] - width) / 2 + across))
    return pixels[top : top + round(height), left : left + round(width)]


def _apply_transforms(pixels: Array, item: heif.Item) -> Array:
    """Crop, rotate and mirror the pixels as a viewer does, in the order that the item states."""
    for (kind, content), _ in item.properties:
        if kind == b"clap":
            pixels = _crop(pixels, content)
        elif kind == b"irot":
            pixels = np.rot90(pixels, content[0] & 3)
        elif kind == b"imir":
            pixels = np.flip(pixels, content[0] & 1)
    return pixels


def read(path: Path) -> list[Picture]:
    container = _parse_still_image(data := path.read_bytes())
    main, bits = container.items[container.primary], _bit_depth(container)
    pixels = np.atleast_3d(imagecodecs.avif_decode(data, numthreads=1))
    picture = from_samples(_apply_transforms(samples.expand_bit_depth(pixels, bits), main))
    matrices = [
        int.from_bytes(c[8:10]) for c in main.properties_of(b"colr") if c.startswith(b"nclx")
    ]
    picture.lossy, picture.bits = matrices != [IDENTITY_MATRIX], bits if bits > 8 else None
    return [heif.with_metadata(picture, container)]


def write(stream: BinaryIO, pictures: list[Picture], quality: int | None) -> list[str]:
    [picture] = pictures
    pixels, bits = picture.pixels, 8
    if pixels.dtype == np.uint16:
        bits = 10 if picture.bits == 10 else MAX_BITS
        pixels = samples.reduce_bit_depth(pixels, bits)
    coded = imagecodecs.avif_encode(
        samples.for_encoder(pixels), quality or 100, speed=SPEED, bitspersample=bits, numthreads=1
    )
    container = heif.parse(bytes(coded))
    heif.add_metadata(container, picture)
    stream.write(heif.serialize(container))
    if bits == MAX_BITS and (picture.bits or 16) > MAX_BITS:
        return [f"AVIF holds only the highest {MAX_BITS} bits"]
    return []
