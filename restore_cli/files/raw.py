"""Cameras' raw files and DNG, developed by LibRaw into linear light.

They get the camera's white balance and sRGB's primaries, but no curve, brightening or denoising.
Blur is a convolution only there.
"""

import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from PIL import Image

from restore_cli.errors import InputError, import_extra
from restore_cli.files import exif, xmp
from restore_cli.files.chatter import printed
from restore_cli.files.picture import Picture, of_samples
from restore_cli.files.tiff import exif as tiff_exif
from restore_cli.files.tiff import tags

rawpy = import_extra("rawpy", "raw")

D65 = (0.3127, 0.3290, 1.0)
SRGB_PRIMARIES = (0.64, 0.33, 1.0, 0.30, 0.60, 1.0, 0.15, 0.06, 1.0)
"""Both as x, y and Y."""
PROFILE_DATE = slice(24, 36)
FIXED_DATE = bytes([7, 208, 0, 1, 0, 1, 0, 0, 0, 0, 0, 0])
"""1 January 2000, in place of the time at which the profile is made."""
COMPLAINTS = rb"data corrupted|Unexpected end"
EXIF_DIRECTORY, MAKER_NOTE = 34665, 37500


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with rawpy.RawPy() as raw, path.open("rb") as stream:
            raw.open_buffer(stream)
            yield raw
    except rawpy.LibRawError as error:
        cause = error.args[0].decode() if isinstance(error.args[0], bytes) else error.args[0]
        raise InputError(f"LibRaw cannot develop this raw file: {cause}") from error


def measure(path: Path) -> tuple[int, int]:
    with printed(COMPLAINTS), _opened(path) as raw:
        return raw.sizes.width * raw.sizes.height, 3


def _linear_profile(*, grey: bool) -> bytes:
    primaries = None if grey else SRGB_PRIMARIES
    made = imagecodecs.cms_profile(
        "gray" if grey else "rgb", whitepoint=D65, primaries=primaries, gamma=1.0
    )
    profile = bytearray(made)
    profile[PROFILE_DATE] = FIXED_DATE
    return bytes(profile)


def _metadata(path: Path, raw: Any) -> tuple[bytes | None, bytes | None]:
    """EXIF and XMP: the file's own if it is a TIFF, or else those of its preview."""
    with suppress(Exception), tifffile.TiffFile(path) as file:
        return tiff_exif.extract(file, file.pages.first), tags.raw(file.pages.first, tags.XMP)
    with suppress(Exception), Image.open(io.BytesIO(raw.extract_thumb().data)) as preview:
        return preview.info.get("exif"), preview.info.get("xmp")
    return None, None


def _without_maker_note(block: bytes | None) -> bytes | None:
    """It points into the raw file, and is often too long for a JPEG."""
    with suppress(Exception):
        found = exif.tags_in(block)
        found.get_ifd(EXIF_DIRECTORY).pop(MAKER_NOTE, None)
        return exif.upright(found.tobytes().removeprefix(exif.PREFIX)) if len(found) else None
    return None


def read(path: Path) -> list[Picture]:
    with printed(COMPLAINTS) as complaints, _opened(path) as raw:
        pixels = raw.postprocess(
            use_camera_wb=True,
            gamma=(1, 1),
            no_auto_bright=True,
            adjust_maximum_thr=0,
            output_bps=16,
        )
        block, packet = _metadata(path, raw)
    picture = of_samples(np.atleast_3d(pixels))
    picture.linear, picture.icc = True, _linear_profile(grey=picture.colour == "grey")
    picture.exif, picture.xmp = _without_maker_note(block), xmp.upright(packet)
    picture.left_out = ("previews and maker's notes", *["EXIF"] * (picture.exif is None))
    if complaints:
        picture.damaged, picture.warnings = True, ("the raw file's data is damaged",)
    return [picture]
