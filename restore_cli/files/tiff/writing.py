"""Write pictures as TIFF. Pixels are requested one page at a time, so that they can be streamed."""

import json
import math
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from restore_cli.files import samples
from restore_cli.files.exif import ORIENTATION
from restore_cli.files.microscopy import tiff_stacks
from restore_cli.files.picture import Picture, undo_orientation
from restore_cli.files.provenance import PROGRAM
from restore_cli.files.tiff import exif, tags
from restore_cli.imaging import Array
from restore_cli.version import __version__

MAX_CLASSIC_BYTES = 2**32 - 2**25
"""More bytes of pixels than this need BigTIFF."""
PHOTOMETRICS = {"rgb": PHOTOMETRIC.RGB, "cmyk": PHOTOMETRIC.SEPARATED}
BYTE, UNDEFINED = 1, 7
"""TIFF's codes for these field types."""


def _pages(picture: Picture) -> Iterator[Array]:
    """Yield each page's pixels as they are to be stored."""
    white, dtype = picture.native.get("opaque"), picture.pixels.dtype
    for index in np.ndindex(picture.pixels.shape[:-3]):
        page = undo_orientation(np.asarray(picture.pixels[index]), picture.orientation)
        if white:  # Alpha was rescaled only if both the old and the new type are unsigned.
            full = samples.opaque_alpha(dtype) if dtype.kind == "u" else white
            page = samples.premultiply(page, picture.channels, full)
        yield np.moveaxis(page, -1, 0) if picture.native.get("planar") else page


def _stored_shape(picture: Picture) -> tuple[int, ...]:
    *stack, height, width, count = picture.pixels.shape
    page = (width, height) if picture.orientation in range(5, 9) else (height, width)
    if picture.native.get("planar"):
        return *stack, count, *page
    return *stack, *page, *[count] * (count > 1)


def _shape_description(picture: Picture) -> str | None:
    """Return tifffile's JSON description of the shape and axes.

    An input's own is updated. A new one is made only if a plain sequence of pages would lose an
    axis or its name.
    """
    text, shape = picture.native.get("shaped"), _stored_shape(picture)
    try:
        stated = json.loads(text or "")
    except ValueError:
        if picture.axes.strip("Q"):
            count, planar = picture.pixels.shape[-1], picture.native.get("planar")
            page = "SYX" if planar else "YXS" if count > 1 else "YX"
            return json.dumps({"shape": shape, "axes": picture.axes + page})
        return json.dumps({"shape": shape}) if picture.pixels.ndim > 4 else None
    stale = ["truncated"]
    if math.prod(stated["shape"]) != math.prod(shape):
        stated["shape"], stale = shape, [*stale, "axes"]
    return json.dumps({key: value for key, value in stated.items() if key not in stale})


def _sample_options(picture: Picture) -> dict[str, Any]:
    native, (count, dtype) = picture.native, (picture.pixels.shape[-1], picture.pixels.dtype)
    kind = native.get("photometric", PHOTOMETRICS.get(picture.colour, PHOTOMETRIC.MINISBLACK))
    table, options = native.get("colormap"), dict[str, Any]()
    if kind in (PHOTOMETRIC.PALETTE, PHOTOMETRIC.MASK):
        indexes = table is not None and dtype.kind == "u" and table.shape[1] == 256**dtype.itemsize
        kind = PHOTOMETRIC.PALETTE if indexes and count == 1 else PHOTOMETRIC.MINISBLACK
    if kind == PHOTOMETRIC.PALETTE:
        options["colormap"] = table
    if count > 1:
        unnamed = picture.channels - 1 if picture.colour == "channels" else 0
        usual = (0,) * unnamed + ((0 if picture.spare else 2,) + (0,) * count)[: picture.extras]
        options["planarconfig"] = "separate" if native.get("planar") else "contig"
        options["extrasamples"] = native.get("extrasamples", usual) or None
    return options | {"photometric": kind}


def _resolution_options(picture: Picture) -> dict[str, Any]:
    if not picture.resolution:
        return {}
    unit = 3 if picture.native.get("unit") == 3 else 2 if picture.physical else 1
    across, down = (n / (2.54 if unit == 3 else 1) for n in picture.resolution)
    return {"resolution": (across, down), "resolutionunit": unit}


def _extra_tags(picture: Picture) -> list[tuple[Any, ...]]:
    found, nodata = list(picture.native.get("tags", [])), picture.acquisition.nodata
    history = "\n".join([*picture.native.get("history", []), *picture.provenance])
    stated = {
        tags.XMP: (BYTE, picture.xmp),
        tags.IPTC: (UNDEFINED, picture.iptc),
        tags.HISTORY: ("s", history.encode("latin-1")),
        tags.GDAL_NODATA: ("s", None if nodata is None else f"{nodata:.17g}"),
    }
    found += [(code, kind, 0, value, True) for code, (kind, value) in stated.items() if value]
    if picture.provenance:
        found = [t for t in found if t[0] != tags.SOFTWARE or t[2] > tags.MAX_SOFTWARE_NAME]
        if all(tag[0] != tags.SOFTWARE for tag in found):
            found.append((tags.SOFTWARE, "s", 0, f"{PROGRAM} {__version__}", True))
    if picture.orientation in range(2, 9):
        found.append((ORIENTATION, "H", 1, picture.orientation, False))
    return found


def _write_picture(
    file: tifffile.TiffWriter, picture: Picture, *, first: bool, plain: bool
) -> None:
    options = _sample_options(picture) | _resolution_options(picture)
    extra, texts = (
        _extra_tags(picture),
        (picture.native.get("description"), plain and _shape_description(picture)),
    )
    extra += [(tags.DESCRIPTION, "s", 0, text.encode(), True) for text in texts if text]
    if (table := picture.native.get("colormap")) is not None and "colormap" not in options:
        extra.append((tags.COLOUR_MAP, "H", table.size, table.ravel().tolist(), False))
    if first and picture.exif:
        extra += exif.first_page_tags(picture.exif, {tag[0] for tag in extra})
    if picture.native.get("deflate"):
        options |= {"compression": "zlib", "compressionargs": {"level": 1}, "maxworkers": 1}
    file.write(
        _pages(picture),
        shape=_stored_shape(picture),
        dtype=picture.pixels.dtype,
        metadata=None,
        software=False,
        iccprofile=picture.icc,
        extratags=extra,
        **options,
    )
    if (mask := picture.native.get("mask")) is not None:
        file.write(mask, photometric="mask", subfiletype=4, metadata=None, software=False)


def write(stream: BinaryIO, pictures: list[Picture], quality: int | None) -> list[str]:
    described = tiff_stacks.add_descriptions(pictures)
    native = pictures[0].native
    big = (
        native.get("big") or sum(picture.pixels.nbytes for picture in pictures) > MAX_CLASSIC_BYTES
    )
    order = native.get("byteorder")
    with tifffile.TiffWriter(stream, bigtiff=big, byteorder=order, ome=False) as file:
        for picture in described:
            first = picture is described[0]
            _write_picture(file, picture, first=first, plain=described is pictures)
    if pictures[0].exif:
        exif.attach(stream, pictures[0].exif)
    whites = (picture.white for picture in pictures if picture.white and "tags" in picture.native)
    lost = [f"not carried over: the input's white level ({white})" for white in whites]
    return lost + tiff_stacks.lost_calibration(pictures[0], described[0])
