"""Pictures as FITS units, between the units that were read with them."""

import bz2
import gzip
import io
import textwrap
from contextlib import AbstractContextManager, nullcontext
from typing import IO, Any, BinaryIO

import numpy as np

from restore_cli.errors import import_extra
from restore_cli.files.picture import Picture

fits = import_extra("astropy.io.fits", "fits")

BLOCK = 2880
"""Bytes. Every header and every array fills whole blocks."""
STALE = ("BSCALE", "BZERO", "CHECKSUM", "DATASUM", "BLANK", "DATAMIN", "DATAMAX")
HISTORY_WIDTH = 72
LENIENT = "silentfix+ignore"


def _unit(picture: Picture, *, primary: bool, packed: bool) -> Any:
    data = np.moveaxis(picture.pixels, -1, -3)
    data = data[..., 0, :, :] if data.shape[-3] == 1 else data
    header = picture.native.get("header", fits.Header()).copy()
    for key in STALE:
        header.remove(key, ignore_missing=True, remove_all=True)
    if picture.colour == "rgb" and not picture.native:
        header["CTYPE3"] = "RGB"
    for entry in picture.provenance:
        for line in textwrap.wrap(entry, HISTORY_WIDTH, break_on_hyphens=False):
            header.add_history(line)
    unit = (fits.PrimaryHDU if primary else fits.ImageHDU)(data, header)
    if picture.acquisition.nodata is not None and data.dtype.kind != "f":
        unit.header["BLANK"] = round(picture.acquisition.nodata - unit.header.get("BZERO", 0))
    if not packed:
        return unit
    # Without loss: Rice coding would quantise floats.
    coding = "RICE_1" if data.dtype.kind != "f" and data.itemsize <= 4 else "GZIP_2"
    unit.verify(LENIENT)
    data = np.ascontiguousarray(data)
    return fits.CompImageHDU(data, unit.header, compression_type=coding, quantize_level=0)


def _with_checksums(encoded: io.BytesIO) -> io.BytesIO:
    """Over the bytes as they are stored, and without the time that Astropy would note."""
    encoded.seek(0)
    with fits.open(encoded, do_not_scale_image_data=True, disable_image_compression=True) as units:
        units[-1].add_datasum(when="data unit checksum")
        units[-1].add_checksum(when="HDU checksum", override_datasum=True)
        units.writeto(summed := io.BytesIO(), output_verify="ignore")
    return summed


def _encoded(picture: Picture, *, first: bool, alone: bool) -> memoryview:
    """The picture's unit. One that opens the file but is compressed brings an empty primary."""
    packed = picture.format == "fits.fz"
    unit = _unit(picture, primary=first, packed=packed)
    bare = first and not packed
    if bare and not alone:
        unit.header.set("EXTEND", True, after=f"NAXIS{unit.header['NAXIS']}")
    units = fits.HDUList([unit] if bare else [fits.PrimaryHDU(), unit])
    units.writeto(encoded := io.BytesIO(), output_verify=LENIENT)
    if picture.native.get("summed"):
        encoded = _with_checksums(encoded)
    return encoded.getbuffer()[0 if first else BLOCK :]


def _compressing(stream: BinaryIO, name: str) -> AbstractContextManager[IO[bytes] | gzip.GzipFile]:
    if name == "fits.gz":
        return gzip.GzipFile("", "wb", 1, stream, mtime=0)  # noise does not repay a harder search
    return bz2.BZ2File(stream, "wb") if name == "fits.bz2" else nullcontext(stream)


def write(stream: BinaryIO, pictures: list[Picture], quality: int | None) -> None:
    with _compressing(stream, pictures[0].format) as file:
        for picture in pictures:
            before, after = (picture.native.get(key, []) for key in ("before", "after"))
            first = picture is pictures[0] and not before
            file.writelines(before)
            file.write(_encoded(picture, first=first, alone=len(pictures) == 1 and not after))
            file.writelines(after)
