"""Write pictures as FITS HDUs, between the other HDUs of the file that they came from."""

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
"""The size of a FITS block, in bytes. Every header and every array fills whole blocks."""
STALE_KEYWORDS = ("BSCALE", "BZERO", "CHECKSUM", "DATASUM", "BLANK", "DATAMIN", "DATAMAX")
"""These describe the input's stored values, and are dropped or written anew."""
HISTORY_WIDTH = 72
LENIENT = "silentfix+ignore"


def _to_hdu(picture: Picture, *, primary: bool, tile_compressed: bool) -> Any:
    data = np.moveaxis(picture.pixels, -1, -3)
    data = data[..., 0, :, :] if data.shape[-3] == 1 else data
    header = picture.native.get("header", fits.Header()).copy()
    for key in STALE_KEYWORDS:
        header.remove(key, ignore_missing=True, remove_all=True)
    if picture.colour == "rgb" and not picture.native:
        header["CTYPE3"] = "RGB"
    for entry in picture.provenance:
        for line in textwrap.wrap(entry, HISTORY_WIDTH, break_on_hyphens=False):
            header.add_history(line)
    hdu = (fits.PrimaryHDU if primary else fits.ImageHDU)(data, header)
    if picture.acquisition.nodata is not None and data.dtype.kind != "f":
        hdu.header["BLANK"] = round(picture.acquisition.nodata - hdu.header.get("BZERO", 0))
    if not tile_compressed:
        return hdu
    # Rice coding would quantise floats, so those are compressed losslessly with gzip.
    coding = "RICE_1" if data.dtype.kind != "f" and data.itemsize <= 4 else "GZIP_2"
    hdu.verify(LENIENT)
    data = np.ascontiguousarray(data)
    return fits.CompImageHDU(data, hdu.header, compression_type=coding, quantize_level=0)


def _with_checksums(encoded: io.BytesIO) -> io.BytesIO:
    """Add checksums of the stored bytes, without the time stamp that Astropy would add."""
    encoded.seek(0)
    with fits.open(encoded, do_not_scale_image_data=True, disable_image_compression=True) as hdus:
        hdus[-1].add_datasum(when="data unit checksum")
        hdus[-1].add_checksum(when="HDU checksum", override_datasum=True)
        hdus.writeto(summed := io.BytesIO(), output_verify="ignore")
    return summed


def _encode(picture: Picture, *, first: bool, alone: bool) -> memoryview:
    """Encode the picture's HDU, after an empty primary if it is first and tile-compressed."""
    tile_compressed = picture.format == "fits.fz"
    hdu = _to_hdu(picture, primary=first, tile_compressed=tile_compressed)
    bare = first and not tile_compressed
    if bare and not alone:
        hdu.header.set("EXTEND", True, after=f"NAXIS{hdu.header['NAXIS']}")
    hdus = fits.HDUList([hdu] if bare else [fits.PrimaryHDU(), hdu])
    hdus.writeto(encoded := io.BytesIO(), output_verify=LENIENT)
    if picture.native.get("summed"):
        encoded = _with_checksums(encoded)
    return encoded.getbuffer()[0 if first else BLOCK :]


def _open_compressor(
    stream: BinaryIO, name: str
) -> AbstractContextManager[IO[bytes] | gzip.GzipFile]:
    if name == "fits.gz":
        return gzip.GzipFile("", "wb", 1, stream, mtime=0)  # Higher levels gain little on noise.
    return bz2.BZ2File(stream, "wb") if name == "fits.bz2" else nullcontext(stream)


def write(stream: BinaryIO, pictures: list[Picture], quality: int | None) -> None:
    with _open_compressor(stream, pictures[0].format) as file:
        for picture in pictures:
            before, after = (picture.native.get(key, []) for key in ("before", "after"))
            first = picture is pictures[0] and not before
            file.writelines(before)
            file.write(_encode(picture, first=first, alone=len(pictures) == 1 and not after))
            file.writelines(after)
