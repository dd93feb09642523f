"""FITS, through Astropy. Rows stay in the file's order, for images and PSFs alike."""

import math
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from restore_cli.errors import InputError, import_extra
from restore_cli.files.picture import Picture, from_array

STALE = ("BSCALE", "BZERO", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")


def _holds_image(unit: Any) -> bool:
    return bool(unit.is_image and len(unit.shape) >= 2 and all(unit.shape))


def measure(path: Path) -> tuple[int, int]:
    with import_extra("astropy.io.fits", "fits").open(path) as units:
        return sum(math.prod(unit.shape) for unit in units if _holds_image(unit)), 1


def _is_ancillary(unit: Any) -> bool:
    """Masks, weights and errors describe the image, and must not be restored like one."""
    names = {"DQ", "ERR", "ERROR", "MASK", "WHT", "WEIGHT", "CTX", "CON", "UNCERT", "IVAR", "FLAGS"}
    return bool(unit.name in names or unit.name.startswith("VAR"))


def read(path: Path) -> list[Picture]:
    pictures: list[Picture] = []
    others: list[Any] = []
    with import_extra("astropy.io.fits", "fits").open(path, memmap=False) as units:
        for unit in units:
            if not _holds_image(unit) or (pictures and _is_ancillary(unit)):
                (pictures[-1].native["after"] if pictures else others).append(unit.copy())
                continue
            picture = from_array(unit.data, samples_last=False)
            picture.native = {"header": unit.header.copy(), "before": others, "after": []}
            picture.native_names, others = ("FITS header",), []
            pictures.append(picture)
    if not pictures:
        raise InputError("the FITS file holds no image")
    return pictures


def write(stream: BinaryIO, pictures: list[Picture], quality: int | None) -> None:
    fits = import_extra("astropy.io.fits", "fits")
    units = []
    for picture in pictures:
        units += picture.native.get("before", [])
        data = np.moveaxis(picture.pixels, -1, -3)
        data = data[..., 0, :, :] if data.shape[-3] == 1 else data
        header = picture.native.get("header", fits.Header()).copy()
        for key in STALE + (("BLANK",) if data.dtype.kind == "f" else ()):
            header.remove(key, ignore_missing=True)
        units.append((fits.ImageHDU if units else fits.PrimaryHDU)(data, header))
        units += picture.native.get("after", [])
    fits.HDUList(units).writeto(stream, output_verify="silentfix+ignore")
