"""FITS, through Astropy. Rows stay in the file's order, for images and PSFs alike.

Every unit that is no picture is carried over byte for byte.
"""

import io
import math
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from restore_cli.errors import InputError
from restore_cli.files.fits import compressed, header, roles
from restore_cli.files.fits.companions import findings
from restore_cli.files.fits.header import Cards
from restore_cli.files.fits.roles import Role, Unit
from restore_cli.files.fits.writing import BLOCK, fits, write
from restore_cli.files.formats import unpacked
from restore_cli.files.picture import Picture, from_array

__all__ = ["pixel_counts", "read", "write"]

STRUCTURAL = {"SIMPLE", "BITPIX", "NAXIS", "EXTEND", "COMMENT", "CHECKSUM", "DATASUM"}


def _holds_image(hdu: Any) -> bool:
    return bool(hdu.is_image and len(hdu.shape) >= 2 and all(hdu.shape))


def _is_compressed(stream: IO[bytes]) -> bool:
    return not isinstance(stream, io.BufferedReader)


def pixel_counts(path: Path) -> Iterator[int]:
    """Yield the size of each HDU. Tables count too, because they are also held in memory."""
    with unpacked(path) as stream:
        if _is_compressed(stream):
            yield from compressed.pixel_counts(stream)
            return
        with fits.open(stream) as hdus:
            for hdu in hdus:
                as_table = hdu.size // compressed.BYTES_PER_PIXEL
                yield math.prod(hdu.shape) if _holds_image(hdu) else as_table


def _copy_of(hdu: Any, place: dict[str, int], stream: IO[bytes]) -> bytes:
    """Some programs leave the last block short."""
    length = place["datLoc"] + place["datSpan"] - place["hdrLoc"]
    stream.seek(place["hdrLoc"])
    stored = stream.read(length)
    if len(stored) <= length - BLOCK:
        raise InputError("the FITS file is truncated")
    return stored.ljust(length, b" " if isinstance(hdu, fits.TableHDU) else b"\0")


def _picture(unit: Unit, companions: list[Unit]) -> Picture:
    shape, stored = unit.hdu.shape, unit.cards.headers[0]
    rgb = header.is_rgb(unit.cards, shape)
    invalid, variance, warnings = findings(unit, companions)
    picture = from_array(unit.hdu.data, samples_last=False)
    picture.variance = None if variance is None else variance[..., None]
    picture.invalid, picture.warnings = invalid, warnings
    picture.acquisition = header.acquisition(unit.cards, shape)
    picture.format = "fits.fz" if isinstance(unit.hdu, fits.CompImageHDU) else ""
    picture.native = {
        "header": unit.hdu.header.copy(),
        "summed": "CHECKSUM" in stored or "DATASUM" in stored,
        "may_be_rgb": header.may_be_rgb(unit.cards, shape),
        "after": [],
    }
    return picture.as_rgb() if rgb else picture


def _is_stub(hdus: list[Any]) -> bool:
    """Whether the primary unit only stands in for an image that was moved to be compressed."""
    moved = len(hdus) > 1 and isinstance(hdus[1], fits.CompImageHDU) and "SIMPLE" in hdus[1].header
    return moved and set(hdus[0].header) <= STRUCTURAL


def _names(hdus: list[Any], chosen: list[Any]) -> str:
    names = list(dict.fromkeys(hdu.name or f"number {hdus.index(hdu)}" for hdu in chosen))
    return f"unit{'s' * (len(names) > 1)} {', '.join(names)}"


def _pictures(hdus: list[Any], stream: IO[bytes]) -> list[Picture]:
    places = [hdu.fileinfo() for hdu in hdus]
    common = [] if _holds_image(hdus[0]) else [hdus[0].header]
    units = [Unit(hdu, Cards(hdu.header.copy(), *common)) for hdu in hdus if _holds_image(hdu)]
    if not units:
        raise InputError("the FITS file holds no image")
    stub = _is_stub(hdus)
    roles.assign(units)
    found = {id(unit.hdu): _picture(unit, own) for unit, own in roles.companions_of(units).items()}
    first = next(iter(found.values()))
    copies = first.native["before"] = []
    for hdu, place in zip(hdus, places, strict=True):
        if id(hdu) in found:
            copies = found[id(hdu)].native["after"]
        elif not (stub and hdu is hdus[0] and id(hdus[1]) in found):
            copies.append(_copy_of(hdu, place, stream))

    others = [hdu for hdu in hdus if id(hdu) not in found and hdu.size]
    first.native_names = ("FITS header", *([_names(hdus, others)] if others else []))
    if unknown := [unit.hdu for unit in units if unit.role == Role.UNKNOWN]:
        first.warnings += (f"not taken for a picture, and not restored: {_names(hdus, unknown)}",)
    if guessed := [unit.hdu for unit in units if unit.guessed]:
        first.warnings += (f"taken for a picture too, by its values: {_names(hdus, guessed)}",)
    stream.seek(places[-1]["datLoc"] + places[-1]["datSpan"])
    if stream.read(BLOCK).strip(b"\0 \r\n"):
        first.left_out = ("data after the last whole unit",)
    return list(found.values())


def read(path: Path) -> list[Picture]:
    with unpacked(path) as file:
        # Astropy seeks backwards, and a compressed stream would start over each time.
        stream = compressed.decompress(file) if _is_compressed(file) else file
        with fits.open(stream, memmap=False) as hdus, np.errstate(all="ignore"):
            return _pictures(list(hdus), stream)
