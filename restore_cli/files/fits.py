"""FITS, through Astropy. Rows stay in the file's order, for images and PSFs alike."""

import math
import re
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from restore_cli.errors import InputError, import_extra
from restore_cli.files.picture import Picture, from_array
from restore_cli.imaging.acquisition import Acquisition

STALE = ("BSCALE", "BZERO", "CHECKSUM", "DATASUM", "BLANK", "DATAMIN", "DATAMAX")


def _holds_image(unit: Any) -> bool:
    return bool(unit.is_image and len(unit.shape) >= 2 and all(unit.shape))


def measure(path: Path) -> tuple[int, int]:
    with import_extra("astropy.io.fits", "fits").open(path) as units:
        return sum(math.prod(unit.shape) for unit in units if _holds_image(unit)), 1


def _is_ancillary(unit: Any) -> bool:
    """Masks, weights and errors describe the image, and must not be restored like one."""
    names = {"DQ", "ERR", "ERROR", "MASK", "WHT", "WEIGHT", "CTX", "CON", "UNCERT", "IVAR", "FLAGS"}
    return bool(unit.name in names or unit.name.startswith("VAR"))


def _number(header: Any, *keys: str) -> float | None:
    """The first of these cards that holds a number other than zero."""
    values = (header.get(key) for key in keys)
    return next((float(v) for v in values if isinstance(v, int | float) and v), None)


def _pixel_scale(header: Any) -> float | None:
    """In arcseconds: as stated, or from the celestial coordinates, which are in degrees."""
    if stated := _number(header, "PIXELSCL", "PIXSCALE"):
        return abs(stated)
    if not re.match("RA-|.LON", str(header.get("CTYPE1", ""))):
        return None

    def column(name: str) -> float:
        return math.hypot(*(_number(header, f"{name}{row}_1") or 0 for row in (1, 2)))

    return (
        3600 * (column("CD") or abs(_number(header, "CDELT1") or 0) * (column("PC") or 1)) or None
    )


def _acquisition(header: Any) -> Acquisition:
    """From the header as stored: Astropy drops the cards that scale the data when it reads that."""
    blank, nodata = header.get("BLANK"), None
    if isinstance(blank, int) and header["BITPIX"] > 0:
        nodata = blank * header.get("BSCALE", 1) + header.get("BZERO", 0)
    sampling = _number(header, "PSF_SAMP")
    return Acquisition(
        pixel_scale=_pixel_scale(header),
        oversampling=_number(header, "OVERSAMP") or (sampling and 1 / sampling),
        nodata=nodata,
    )


def read(path: Path) -> list[Picture]:
    pictures: list[Picture] = []
    others: list[Any] = []
    with import_extra("astropy.io.fits", "fits").open(path, memmap=False) as units:
        for unit in units:
            if not _holds_image(unit) or (pictures and _is_ancillary(unit)):
                (pictures[-1].native["after"] if pictures else others).append(unit.copy())
                continue
            acquisition = _acquisition(unit.header)
            picture = from_array(unit.data, samples_last=False)
            picture.acquisition = acquisition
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
        for key in STALE:
            header.remove(key, ignore_missing=True)
        unit = (fits.ImageHDU if units else fits.PrimaryHDU)(data, header)
        if picture.acquisition.nodata is not None and data.dtype.kind != "f":
            unit.header["BLANK"] = round(picture.acquisition.nodata - unit.header.get("BZERO", 0))
        units.append(unit)
        units += picture.native.get("after", [])
    fits.HDUList(units).writeto(stream, output_verify="silentfix+ignore")
