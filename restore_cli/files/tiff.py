"""TIFF. Pages keep their order and descriptions, so ImageJ and OME metadata stay true."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from restore_cli.errors import InputError
from restore_cli.files import tiff_exif
from restore_cli.files.chatter import overheard
from restore_cli.files.picture import ORIENTATION, Colour, Picture, from_array, turned
from restore_cli.imaging import Array
from restore_cli.imaging.acquisition import Acquisition

CARRIED = {269, 271, 272, 285, 286, 287, 306, 315, 316, 700, 33432, 42112}
CARRIED |= {33550, 33922, 34264, 34735, 34736, 34737}
"""Names, dates, positions, XMP and GeoTIFF."""
GDAL_NODATA = 42113
LOSSY = {6, 7, 34892}
OME_TYPES = {"float32": "float", "float64": "double"}


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """tifffile only logs a broken chain of pages, which would shorten a stack in silence."""
    with overheard() as complaints, tifffile.TiffFile(path, is_ome=False) as file:
        yield file
    if any(re.search("invalid page offset|corrupted|invalid offset", line) for line in complaints):
        raise InputError("the TIFF is truncated or damaged")


def measure(path: Path) -> tuple[int, int]:
    with _opened(path) as file:
        samples = file.pages.first.samplesperpixel
        size = file.series[0].size if len(file.pages) == 1 else sum(p.size for p in file.pages)
    return size // samples, samples


def _runs(file: Any) -> list[list[Any]]:
    """Consecutive pages that form one stack. Thumbnails are left out."""

    def kind(page: Any) -> tuple[object, ...]:
        palette = page.colormap.tobytes() if page.colormap is not None else None
        layout = page.shape, page.dtype, page.photometric, page.bitspersample, palette
        return *layout, page.tags.valueof(ORIENTATION), page.iccprofile

    runs: list[list[Any]] = []
    for page in file.pages:
        first = runs[-1][0] if runs else None
        if first and page.is_reduced:
            continue
        if first and kind(page) == kind(first) and page.description in ("", first.description):
            runs[-1].append(page)
        else:
            runs.append([page])
    return runs


def _decoded(file: Any, run: list[Any]) -> Array:
    """(..., height, width, samples)."""
    page = run[0]
    ends = (o + n for p in run for o, n in zip(p.dataoffsets, p.databytecounts, strict=False))
    if max(ends, default=0) > file.filehandle.size and page.compression != 1:
        raise InputError("the TIFF is truncated")
    if len(file.pages) == 1 and (file.is_imagej or file.is_shaped or file.is_stk):
        data = file.series[0].asarray(maxworkers=1)  # large stacks may list only their first page
    else:
        data = np.empty((len(run), *page.shape), page.dtype)
        for each, target in zip(run, data, strict=True):
            each.asarray(out=target, maxworkers=1)
    planar, _, height, width, chunky = page.shaped
    data = np.moveaxis(data.reshape(-1, planar, page.imagedepth, height, width, chunky), 1, -1)
    data = data.reshape(-1, height, width, planar * chunky)
    return np.asarray(data[0] if len(data) == 1 else data)


def _as_shown(data: Array, page: Any, keep_palette: bool) -> tuple[Array, Colour, int]:
    """Resolve palettes, inversion and low depths: the pixels, their colour, and the extras."""
    kind, bits, samples = page.photometric, page.bitspersample, data.shape[-1]
    if kind == PHOTOMETRIC.PALETTE and not keep_palette:
        table = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
        colours = table.astype(np.uint8)[data[..., 0].astype(np.uint16)]
        return (
            np.concatenate([colours, data[..., 1:].astype(np.uint8)], axis=-1),
            "rgb",
            samples - 1,
        )
    if isinstance(bits, int) and bits < 8:
        data, bits = np.rint(data * np.float32(255 / (2**bits - 1))).astype(np.uint8), 8
    if kind == PHOTOMETRIC.MINISWHITE:
        first = data[..., 0]
        first[:] = {"u": 2**bits - 1, "i": -1, "f": 1}[data.dtype.kind] - first
    if kind == PHOTOMETRIC.RGB or (kind == PHOTOMETRIC.YCBCR and page.compression in LOSSY):
        return data, "rgb", samples - 3
    if kind == PHOTOMETRIC.SEPARATED and samples >= 4:
        return data, "cmyk", samples - 4
    if kind not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE):
        raise InputError(f"TIFF colour space {getattr(kind, 'name', kind)} is not supported")
    alpha = int(bool(page.extrasamples) and page.extrasamples[-1] in (1, 2))
    return data, "grey" if samples - alpha == 1 else "channels", alpha


def _nodata(page: Any) -> float | None:
    try:
        return float(page.tags.valueof(GDAL_NODATA).replace(",", "."))
    except (AttributeError, ValueError):
        return None


def _white(page: Any, dtype: np.dtype[Any]) -> int | None:
    bits = page.bitspersample
    packed = dtype.kind == "u" and isinstance(bits, int) and 8 < bits < 8 * dtype.itemsize
    return 2**bits - 1 if packed else None


def _picture(file: Any, run: list[Any]) -> Picture:
    page, tags = run[0], run[0].tags
    # ImageJ's palettes only colour the display of measured values.
    data, colour, extras = _as_shown(_decoded(file, run), page, keep_palette=file.is_imagej)
    data = from_array(data, samples_last=False).pixels[..., 0]
    orientation = int(tags.valueof(ORIENTATION, 1))
    expanded = page.photometric == PHOTOMETRIC.PALETTE and colour == "rgb"
    native = {
        "description": "" if expanded and page.shaped_description else page.description,
        "planar": page.planarconfig == 2 and not expanded,
        "extrasamples": tuple(kind if kind in (1, 2) else 0 for kind in page.extrasamples),
        "colormap": None if expanded else page.colormap,
        "deflate": page.compression != 1 and not file.is_imagej,
        "big": file.is_bigtiff,
        "unit": page.resolutionunit,
        "tags": [(*tag.astuple()[:4], True) for tag in tags if tag.code in CARRIED],
        "byteorder": file.byteorder,
    }
    if 50839 in tags and 50838 in tags:  # ImageJ's labels, ranges and overlays
        native["tags"] += [(*tags[code].astuple()[:4], True) for code in (50838, 50839)]
    described = {"ImageJ metadata": file.is_imagej, "OME metadata": page.is_ome}
    picture = Picture(
        turned(data, orientation),
        colour,
        extras,
        white=_white(page, data.dtype),
        lossy=page.compression in LOSSY,
        orientation=orientation,
        icc=page.iccprofile,
        exif=tiff_exif.extract(file, page),
        acquisition=Acquisition(nodata=_nodata(page)),
        native=native,
        native_names=tuple(name for name, present in described.items() if present),
    )
    if 282 in tags and 283 in tags and all(n > 0 for n in page.resolution):
        picture.physical = page.resolutionunit != 1
        per_inch = page.get_resolution("inch") if picture.physical else page.resolution
        picture.resolution = per_inch if picture.physical or per_inch != (1, 1) else None
    return picture


def read(path: Path) -> list[Picture]:
    with _opened(path) as file:
        pictures = [_picture(file, run) for run in _runs(file)]
        series = file.series[0] if file.is_imagej or file.is_shaped else None
    first = pictures[0].pixels
    stack = series.shape[: -2 - (first.shape[-1] > 1)] if series else ()
    if series and first.ndim == 4 and math.prod(stack) == len(first):
        axes = re.sub("[^TCZ]", "Q", series.axes[: len(stack)])
        pixels = first.reshape(*stack, *first.shape[1:])
        pictures[0] = replace(pictures[0], pixels=pixels, axes=axes)
    return pictures


def _described(description: str, dtype: np.dtype[Any]) -> bytes | None:
    """The description, with OME's statement of the pixel type brought up to date."""
    name = OME_TYPES.get(dtype.name, dtype.name)
    pixels = r'(<(?:\w+:)?Pixels\b[^>]*?\s(?:Pixel)?Type=")(\w+)'
    if any(found[1] != name for found in re.findall(pixels, description)):
        description = re.sub(
            r'\sSignificantBits="\d+"', "", re.sub(pixels, rf"\g<1>{name}", description)
        )
    return description.encode() or None


def write(stream: BinaryIO, pictures: list[Picture], quality: int | None) -> None:
    first = pictures[0].native
    big = first.get("big") or sum(picture.pixels.nbytes for picture in pictures) > 2**32 - 2**25
    with tifffile.TiffWriter(
        stream, bigtiff=big, byteorder=first.get("byteorder"), ome=False
    ) as file:
        for picture in pictures:
            native, data = picture.native, picture.stored()
            samples, tags = data.shape[-1], list(native.get("tags", []))
            photometric = {"rgb": "rgb", "cmyk": "separated"}.get(picture.colour, "minisblack")
            options: dict[str, Any] = {}
            if native.get("colormap") is not None and data.dtype == np.uint8:
                photometric, options["colormap"] = "palette", native["colormap"]
            if samples == 1:
                data = data[..., 0]
            else:
                options["planarconfig"] = "separate" if native.get("planar") else "contig"
                data = np.moveaxis(data, -1, -3) if native.get("planar") else data
                unnamed = picture.channels - 1 if picture.colour == "channels" else 0
                usual = (0,) * unnamed + (2,) * picture.extras
                named = native.get("extrasamples", ())
                options["extrasamples"] = (named if len(named) == len(usual) else usual) or None
            if picture.resolution:
                unit = 3 if native.get("unit") == 3 else 2 if picture.physical else 1
                across, down = (n / (2.54 if unit == 3 else 1) for n in picture.resolution)
                options |= {"resolution": (across, down), "resolutionunit": unit}
            if picture.acquisition.nodata is not None:
                tags.append((GDAL_NODATA, "s", 0, f"{picture.acquisition.nodata:.17g}", True))
            if picture.orientation in range(2, 9):
                tags.append((ORIENTATION, "H", 1, picture.orientation, False))
            if picture is pictures[0] and picture.exif:
                tags += tiff_exif.first_page_tags(picture.exif, {tag[0] for tag in tags})
            if native.get("deflate"):
                options |= {"compression": "zlib", "compressionargs": {"level": 1}, "maxworkers": 1}
            file.write(
                data,
                photometric=photometric,
                description=_described(native.get("description", ""), data.dtype),
                metadata=None if native.get("description") or picture.pixels.ndim < 5 else {},
                iccprofile=picture.icc,
                software="restore-cli",
                extratags=tags,
                **options,
            )
    if pictures[0].exif:
        tiff_exif.attach(stream, pictures[0].exif)
