"""HEIC, decoded by libheif through pi-heif or pillow-heif. libheif also rotates and crops it.

HEIC is not written, because the free encoders are under the GPL.
"""

from pathlib import Path
from typing import Any

import numpy as np

from restore_cli.files import heif, samples
from restore_cli.files.formats import FORMATS
from restore_cli.files.picture import Picture, from_samples


def _open(source: Path | bytes) -> Any:
    return (
        FORMATS["heic"].library().open_heif(source, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    )


def measure(path: Path) -> tuple[int, int]:
    return sum(width * height for width, height in (image.size for image in _open(path))), 3


def _to_picture(image: Any) -> Picture:
    bits = int(image.info["bit_depth"])
    pixels = samples.expand_bit_depth(np.atleast_3d(np.array(image))[:, : image.size[0]], bits)
    picture = from_samples(pixels)
    if image.premultiplied_alpha:
        picture.pixels = samples.unpremultiply(pixels, picture.channels)
    picture.lossy, picture.bits = True, bits if bits > 8 else None
    picture.icc = image.info.get("icc_profile") or None
    return picture


def read(path: Path) -> list[Picture]:
    """Return the primary image, followed by the others of a burst or a stereo pair."""
    file = _open(data := path.read_bytes())
    pictures = [_to_picture(image) for image in file]
    first = heif.with_metadata(pictures.pop(file.primary_index), container := heif.parse(data))
    if b"msf1" in container.brands.content:
        first.left_out += ("image sequence",)
    return [first, *pictures]
