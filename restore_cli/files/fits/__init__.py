"""FITS, read through Astropy. Rows stay in the file's order, for images and PSFs alike.

Every header-data unit (HDU) that is not a science image is copied byte for byte.
"""

import io
import math
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from restore_cli.errors import InputError
from restore_cli.files.fits import compressed, header, roles
from restore_cli.files.fits.ancillary import read_ancillary
from restore_cli.files.fits.header import Cards
from restore_cli.files.fits.roles import ImageHdu, Role
from restore_cli.files.fits.writing import BLOCK, fits, write
from restore_cli.files.formats import open_decompressed
from restore_cli.files.picture import Picture, from_array

__all__ = ["pixel_counts", "read", "write"]

STRUCTURAL = {"SIMPLE", "BITPIX", "NAXIS", "EXTEND", "COMMENT", "CHECKSUM", "DATASUM"}
"""The keywords that a primary header has even if it says nothing about the data."""


def _holds_image(hdu: Any) -> bool:
    return bool(hdu.is_image and len(hdu.shape) >= 2 and all(hdu.shape))


def _is_compressed(stream: IO[bytes]) -> bool:
    return not isinstance(stream, io.BufferedReader)


def pixel_counts(path: Path) -> Iterator[int]:
    """Yield the size of each HDU. Tables count too, because they are also held in memory."""
    with open_decompressed(path) as stream:
        if _is_compressed(stream):
            yield from compressed.pixel_counts(stream)
            return
        with fits.open(stream) as hdus:
            for hdu in hdus:
                as_table = hdu.size // compressed.BYTES_PER_PIXEL
                yield math.prod(hdu.shape) if _holds_image(hdu) else as_table


def _stored_bytes(hdu: Any, place: dict[str, int], stream: IO[bytes]) -> bytes:
    """Return an HDU as it is stored. Some programs leave the last block short, so it is padded."""
    length = place["datLoc"] + place["datSpan"] - place["hdrLoc"]
    stream.seek(place["hdrLoc"])
    stored = stream.read(length)
    if len(stored) <= length - BLOCK:
        raise InputError("the FITS file is truncated")
    return stored.ljust(length, b" " if isinstance(hdu, fits.TableHDU) else b"\0")


def _to_picture(image: ImageHdu, ancillary: list[ImageHdu]) -> Picture:
    shape, stored = image.hdu.shape, image.cards.headers[0]
    rgb = header.is_rgb(image.cards, shape)
    invalid, variance, warnings = read_ancillary(image, ancillary)
    picture = from_array(image.hdu.data, samples_last=False)
    picture.variance = None if variance is None else variance[..., None]
    picture.invalid, picture.warnings = invalid, warnings
    picture.acquisition = header.read_acquisition(image.cards, shape)
    picture.format = "fits.fz" if isinstance(image.hdu, fits.CompImageHDU) else ""
    picture.native = {
        "header": image.hdu.header.copy(),
        "summed": "CHECKSUM" in stored or "DATASUM" in stored,
        "may_be_rgb": header.may_be_rgb(image.cards, shape),
        "after": [],
    }
    return picture.as_rgb() if rgb else picture


def _has_placeholder_primary(hdus: list[Any]) -> bool:
    """Tell whether the primary HDU is only what tile compression leaves in place of the image."""
    moved = len(hdus) > 1 and isinstance(hdus[1], fits.CompImageHDU) and "SIMPLE" in hdus[1].header
    return moved and set(hdus[0].header) <= STRUCTURAL


def _list_names(hdus: list[Any], chosen: list[Any]) -> str:
    names = list(dict.fromkeys(hdu.name or f"number {hdus.index(hdu)}" for hdu in chosen))
    return f"{'HDUs' if len(names) > 1 else 'HDU'} {', '.join(names)}"


def _read_pictures(hdus: list[Any], stream: IO[bytes]) -> list[Picture]:
    """Return the science images. Each keeps the other HDUs that follow it, for the writer."""
    places = [hdu.fileinfo() for hdu in hdus]
    common = [] if _holds_image(hdus[0]) else [hdus[0].header]
    images = [ImageHdu(hdu, Cards(hdu.header.copy(), *common)) for hdu in hdus if _holds_image(hdu)]
    if not images:
        raise InputError("the FITS file holds no image")
    placeholder = _has_placeholder_primary(hdus)
    roles.assign_roles(images)
    found = {
        id(image.hdu): _to_picture(image, own)
        for image, own in roles.match_ancillary(images).items()
    }
    first = next(iter(found.values()))
    copies = first.native["before"] = []
    for hdu, place in zip(hdus, places, strict=True):
        if id(hdu) in found:
            copies = found[id(hdu)].native["after"]
        elif not (placeholder and hdu is hdus[0] and id(hdus[1]) in found):
            copies.append(_stored_bytes(hdu, place, stream))

    others = [hdu for hdu in hdus if id(hdu) not in found and hdu.size]
    first.native_names = ("FITS header", *([_list_names(hdus, others)] if others else []))
    if unknown := [image.hdu for image in images if image.role == Role.UNKNOWN]:
        first.warnings += (
            f"not recognised as a science image, and not restored: {_list_names(hdus, unknown)}",
        )
    if guessed := [image.hdu for image in images if image.guessed]:
        first.warnings += (
            f"treated as a science image because of its values: {_list_names(hdus, guessed)}",
        )
    stream.seek(places[-1]["datLoc"] + places[-1]["datSpan"])
    if stream.read(BLOCK).strip(b"\0 \r\n"):
        first.left_out = ("data after the last whole HDU",)
    return list(found.values())


def read(path: Path) -> list[Picture]:
    with open_decompressed(path) as file:
        # Astropy seeks backwards, and a compressed stream would start over each time.
        stream = compressed.decompress(file) if _is_compressed(file) else file
        with fits.open(stream, memmap=False) as hdus, np.errstate(all="ignore"):
            return _read_pictures(list(hdus), stream)
