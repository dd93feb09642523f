"""Camera raw files and DNG, developed by LibRaw into linear light.

They get the camera's white balance and sRGB's primaries, but no tone curve, brightening or
denoising, because blur is a convolution only in linear light.
"""

import io
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from PIL import Image

from restore_cli.errors import InputError, import_extra
from restore_cli.files import exif, xmp
from restore_cli.files.diagnostics import capture_stderr
from restore_cli.files.picture import Picture, from_samples
from restore_cli.files.samples import UINT16_MAX
from restore_cli.files.tiff import exif as tiff_exif
from restore_cli.files.tiff import tags
from restore_cli.imaging import Array

rawpy = import_extra("rawpy", "raw")

D65 = (0.3127, 0.3290, 1.0)
SRGB_PRIMARIES = (0.64, 0.33, 1.0, 0.30, 0.60, 1.0, 0.15, 0.06, 1.0)
"""The white point and the primaries, each as CIE x, y and Y."""
PROFILE_DATE = slice(24, 36)
FIXED_DATE = bytes([7, 208, 0, 1, 0, 1, 0, 0, 0, 0, 0, 0])
"""1 January 2000. It replaces the ICC profile's creation time, so that outputs are repeatable."""
MIN_CLIPPED = 16
"""Fewer photosites than this at the top of the histogram may be hot pixels."""
CLIPPING_BAND = 0.01
"""The spread of the saturation level between photosites, as a fraction of the stated range."""
MIN_FULL_WELL = 0.5
"""No sensor is taken to saturate below this fraction of its stated range."""
DAMAGE_MESSAGES = rb"data corrupted|Unexpected end"
"""What LibRaw prints to standard error when it fills in damaged data."""
EXIF_DIRECTORY, MAKER_NOTE = 34665, 37500


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    try:
        with rawpy.RawPy() as raw, path.open("rb") as stream:
            raw.open_buffer(stream)
            yield raw
    except rawpy.LibRawError as error:
        cause = error.args[0].decode() if isinstance(error.args[0], bytes) else error.args[0]
        raise InputError(f"LibRaw cannot develop this raw file: {cause}") from error


def measure(path: Path) -> tuple[int, int]:
    with capture_stderr(DAMAGE_MESSAGES), _open(path) as raw:
        return raw.sizes.width * raw.sizes.height, 3


def _linear_profile(*, grey: bool) -> bytes:
    primaries = None if grey else SRGB_PRIMARIES
    made = imagecodecs.cms_profile(
        "gray" if grey else "rgb", whitepoint=D65, primaries=primaries, gamma=1.0
    )
    profile = bytearray(made)
    profile[PROFILE_DATE] = FIXED_DATE
    return bytes(profile)


def _read_metadata(path: Path, raw: Any) -> tuple[bytes | None, bytes | None]:
    """Return the EXIF and XMP of the file if it is a TIFF, and else those of its preview."""
    with suppress(Exception), tifffile.TiffFile(path) as file:
        return tiff_exif.extract(file, file.pages.first), tags.raw_bytes(file.pages.first, tags.XMP)
    with suppress(Exception), Image.open(io.BytesIO(raw.extract_thumb().data)) as preview:
        return preview.info.get("exif"), preview.info.get("xmp")
    return None, None


def _without_maker_note(block: bytes | None) -> bytes | None:
    """Drop the maker note, which points into the raw file and is often too long for a JPEG."""
    with suppress(Exception):
        found = exif.parse_tags(block)
        found.get_ifd(EXIF_DIRECTORY).pop(MAKER_NOTE, None)
        return (
            exif.reset_orientation(found.tobytes().removeprefix(exif.PREFIX))
            if len(found)
            else None
        )
    return None


def _clipping_level(values: Array, black: int, white: int) -> int:
    """Return the raw value at which the sensor saturates, which may be below the stated `white`.

    Shot noise makes a histogram fall off towards its top, unless the values pile up there.
    """
    if values.size < MIN_CLIPPED:
        return white
    top = int(np.partition(values, -MIN_CLIPPED, axis=None)[-MIN_CLIPPED])
    band = CLIPPING_BAND * (white - black)
    highest = values[values > top - band]
    next_lower = np.count_nonzero(values > top - 2 * band) - highest.size
    if highest.size > 2 * next_lower and top - black > MIN_FULL_WELL * (white - black):
        return min(int(np.median(highest)), white)
    return white


def _develop(raw: Any) -> Array:
    """Demosaic the sensor's values, apply the white balance and convert to sRGB's primaries.

    The colours must be clipped where green saturates, or the white balance turns highlights pink.
    LibRaw also stretches that level to full scale. This is undone, so that the brightness of an
    image does not depend on whether any part of it is saturated.
    """
    black, white = min(raw.black_level_per_channel), raw.white_level
    level = _clipping_level(raw.raw_image_visible, black, white)
    pixels: Array = raw.postprocess(
        use_camera_wb=True,
        gamma=(1, 1),
        no_auto_bright=True,
        adjust_maximum_thr=0,
        user_sat=level - black if level < white else None,
        output_bps=16,
    )
    if level == white:
        return pixels
    table = np.rint(np.arange(UINT16_MAX + 1) * ((level - black) / (white - black))).astype(
        np.uint16
    )
    return np.asarray(table[pixels])


def read(path: Path) -> list[Picture]:
    with capture_stderr(DAMAGE_MESSAGES) as damage, _open(path) as raw:
        # LibRaw's OpenMP threads live as long as the thread that started them. A process that is
        # forked meanwhile would wait for them forever.
        with ThreadPoolExecutor(1) as own_thread:
            pixels = own_thread.submit(_develop, raw).result()
        block, packet = _read_metadata(path, raw)
    picture = from_samples(np.atleast_3d(pixels))
    picture.linear, picture.icc = True, _linear_profile(grey=picture.colour == "grey")
    picture.exif, picture.xmp = _without_maker_note(block), xmp.reset_orientation(packet)
    picture.left_out = ("previews and maker's notes",)
    if picture.exif is None:
        picture.left_out += ("EXIF",)
    if damage:
        picture.damaged, picture.warnings = True, ("the raw file's data is damaged",)
    return [picture]
