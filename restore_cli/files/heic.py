"""HEIC, through libheif, which also turns and crops it. No free encoder comes without the GPL."""

from pathlib import Path
from typing import Any

import numpy as np

from restore_cli.files import heif, samples
from restore_cli.files.formats import FORMATS
from restore_cli.files.picture import Picture, of_samples


def _opened(source: Path | bytes) -> Any:
    return (
        FORMATS["heic"].library().open_heif(source, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    )


def measure(path: Path) -> tuple[int, int]:
    return sum(width * height for width, height in (image.size for image in _opened(path))), 3


def _picture(image: Any) -> Picture:
    bits = int(image.info["bit_depth"])
    pixels = samples.stretched(np.atleast_3d(np.array(image))[:, : image.size[0]], bits)
    picture = of_samples(pixels)
    if image.premultiplied_alpha:
        picture.pixels = samples.unpremultiplied(pixels, picture.channels)
    picture.lossy, picture.bits = True, bits if bits > 8 else None
    picture.icc = image.info.get("icc_profile") or None
    return picture


def read(path: Path) -> list[Picture]:
    """The primary image first; then the others of a burst or a stereo pair."""
    file = _opened(data := path.read_bytes())
    pictures = [_picture(image) for image in file]
    first = heif.with_metadata(pictures.pop(file.primary_index), container := heif.parse(data))
    first.left_out += ("image sequence",) * (b"msf1" in container.brands.content)
    return [first, *pictures]
