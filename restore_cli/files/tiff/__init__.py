"""TIFF. A page is a picture, a mask of the one before it, or a smaller copy of one."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from restore_cli.errors import InputError
from restore_cli.files import photoshop
from restore_cli.files.chatter import overheard
from restore_cli.files.exif import ORIENTATION
from restore_cli.files.limits import MAX_PIXELS, decoded_size
from restore_cli.files.microscopy import tiff_stacks
from restore_cli.files.microscopy.pages import Pages
from restore_cli.files.picture import Picture, from_array, turned
from restore_cli.files.tiff import exif, pixels, tags
from restore_cli.files.tiff.writing import write
from restore_cli.imaging import Array
from restore_cli.imaging.acquisition import Acquisition

__all__ = ["measure", "opened", "read", "write"]

SMALL_COPIES = "thumbnails or pyramid levels"


@dataclass
class Run:
    """Consecutive pages that form one stack."""

    pages: list[Any]
    mask: Any = None


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """tifffile only logs a broken chain of pages, which would shorten a stack in silence."""
    # For these variants, tifffile would load the pages as frames, which have no tags.
    plain: dict[str, Any] = {"is_ome": False, "is_scanimage": False, "is_lsm": False}
    with overheard() as complaints, tifffile.TiffFile(path, **plain) as file:
        yield file
    if any(re.search("invalid page offset|corrupted|invalid offset", line) for line in complaints):
        raise InputError("the TIFF is truncated or damaged")


def _in_full(page: Any) -> Any:
    """TIFF/EP puts a thumbnail first, and the picture below it."""
    below = page.pages if page.is_reduced and page.subifds else ()
    return next((each for each in below if not each.is_reduced), page)


def _lists_one_page(file: Any) -> bool:
    """Large stacks may list only their first."""
    return len(file.pages) == 1 and bool(file.is_imagej or file.is_shaped or file.is_stk)


def _decoded_size(page: Any) -> int:
    page = _in_full(page)
    return decoded_size(page.size, math.prod(page.chunks) if page.is_tiled else 0)


def measure(path: Path) -> tuple[int, int]:
    with _opened(path) as file:
        samples = _in_full(file.pages.first).samplesperpixel
        if _lists_one_page(file):
            return max(file.series[0].size, _decoded_size(file.pages.first)) // samples, samples
        return sum(map(_decoded_size, file.pages)) // samples, samples


def _are_alike(page: Any, first: Any) -> bool:
    def kind(page: Any) -> tuple[object, ...]:
        palette = page.colormap.tobytes() if page.colormap is not None else None
        layout = page.shape, page.dtype, page.photometric, page.bitspersample, palette
        return *layout, page.tags.valueof(ORIENTATION), page.iccprofile

    return kind(page) == kind(first) and page.description in ("", first.description)


def _is_mask_of(page: Any, run: Run) -> bool:
    masks = page.is_mask or page.photometric == PHOTOMETRIC.MASK
    return masks and run.mask is None and len(page.shape) == 2


def _runs(file: Any) -> list[Run]:
    pages = [_in_full(page) for page in file.pages]
    runs: list[Run] = []
    for page in [page for page in pages if not page.is_reduced] or pages[:1]:
        if runs and _is_mask_of(page, runs[-1]):
            runs[-1].mask = page
        elif runs and runs[-1].mask is None and _are_alike(page, runs[-1].pages[0]):
            runs[-1].pages.append(page)
        else:
            runs.append(Run([page]))
    return runs


def _nodata(page: Any) -> float | None:
    try:
        return float(page.tags.valueof(tags.GDAL_NODATA).replace(",", "."))
    except (AttributeError, ValueError):
        return None


def _white(page: Any, dtype: np.dtype[Any]) -> int | None:
    bits = page.bitspersample
    packed = dtype.kind == "u" and isinstance(bits, int) and 8 < bits < 8 * dtype.itemsize
    return 2**bits - 1 if packed else None


def _with_tags(picture: Picture, file: Any, page: Any) -> Picture:
    shaped, resources = page.shaped_description, tags.raw(page, tags.PHOTOSHOP) or b""
    description = page.description1 if page.description == shaped else page.description
    carried, (history, provenance) = tags.carried(page), tags.history(page)
    native = picture.native | {
        "description": description,
        "shaped": shaped,
        "history": history,
        "deflate": page.compression != 1 and not file.is_imagej,
        "big": file.is_bigtiff,
        "unit": page.resolutionunit,
        "tags": carried,
        "byteorder": file.byteorder,
    }
    missed = {
        "ImageJ metadata": file.is_imagej,
        "description": description and not (file.is_imagej or page.is_ome),
        "history": history,
        "colour map": native["colormap"] is not None
        or native["photometric"] == PHOTOMETRIC.MINISWHITE,
    }
    names = [name for name, present in missed.items() if present]
    picture = replace(
        picture,
        icc=page.iccprofile,
        exif=exif.extract(file, page),
        xmp=tags.raw(page, tags.XMP),
        iptc=tags.raw(page, tags.IPTC) or photoshop.iptc_in(resources),
        acquisition=Acquisition(nodata=_nodata(page)),
        native=native,
        native_names=(*names, *tags.names(page, carried), *photoshop.names_in(resources)),
        left_out=(*tags.left_out(page), *[SMALL_COPIES] * bool(page.subifds)),
        provenance=provenance,
    )
    if 282 in page.tags and 283 in page.tags and all(n > 0 for n in page.resolution):
        picture.physical = page.resolutionunit != 1
        per_inch = page.get_resolution("inch") if picture.physical else page.resolution
        picture.resolution = per_inch if picture.physical or per_inch != (1, 1) else None
    return picture


def _picture(file: Any, page: Any, data: Array) -> Picture:
    """`data` is that of any number of pages like this one."""
    measured = pixels.holds_measurements(file, page)
    data, colour, extras, spare, native = pixels.meaning(data, page, measured=measured)
    data = from_array(data, samples_last=False).pixels[..., 0]
    orientation = int(page.tags.valueof(ORIENTATION, 1))
    expanded = page.photometric == PHOTOMETRIC.PALETTE and not measured
    native["planar"] = page.planarconfig == 2 and data.shape[-1] > 1 and not expanded
    native["colormap"] = None if expanded else page.colormap
    picture = Picture(
        turned(data, orientation),
        colour,
        extras,
        spare,
        white=_white(page, data.dtype),
        lossy=page.compression in pixels.LOSSY,
        orientation=orientation,
        native=native,
    )
    return _with_tags(picture, file, page)


def _of_run(file: Any, run: Run) -> Picture:
    page, whole = run.pages[0], _lists_one_page(file) and not run.pages[0].subifds
    if whole and page.compression == 1:
        data = pixels.arranged(file.series[0].asarray(maxworkers=1), page)
    else:
        data = pixels.decoded(file, run.pages)
    picture = _picture(file, page, data)
    if run.mask is not None:
        picture.native["mask"] = mask = run.mask.asarray(maxworkers=1) != 0
        sides = zip(page.shaped[2:4], mask.shape, strict=True)  # its resolution may be finer
        shown = mask[np.ix_(*((2 * np.arange(n) + 1) * own // (2 * n) for n, own in sides))]
        picture.invalid = turned(~shown[..., None], picture.orientation)[..., 0]
        picture.native_names += ("transparency mask",)
    return _with_later_tags_named(picture, run)


def _with_later_tags_named(picture: Picture, run: Run) -> Picture:
    later = (tag for each in run.pages[1:] for tag in tags.carried(each))
    if any(tag not in picture.native["tags"] for tag in later):
        picture.left_out += ("tags that differ from page to page",)
    return picture


def _of_page(file: Any, page: Any) -> Picture:
    return _picture(file, page, pixels.decoded(file, [page]))


def _stack_of(file: Any, count: int, sample_count: int) -> tuple[tuple[int, ...], str]:
    """The shape and the axes of the first so many pages."""
    series = file.series[0] if file.is_imagej or file.is_shaped else None
    stack = series.shape[: -2 - (sample_count > 1)] if series else ()
    if series and math.prod(stack) == count:
        return stack, re.sub("[^TCZ]", "Q", series.axes[: len(stack)])
    return (count,), ""


def _plain(file: Any) -> list[Picture]:
    pictures = [_of_run(file, run) for run in _runs(file)]
    if (first := pictures[0].pixels).ndim == 4:
        stack, axes = _stack_of(file, len(first), first.shape[-1])
        first = first.reshape(*stack, *first.shape[1:])
        pictures[0] = replace(pictures[0], pixels=first, axes=axes)
    return pictures


def _plain_on_demand(file: Any) -> list[Picture]:
    """Nothing, unless the file is one stack of grey pages: what others mean rests on them all."""
    run, count = _runs(file)[0], len(file.pages)
    page = run.pages[0]
    grey = page.photometric == PHOTOMETRIC.MINISBLACK and page.size == math.prod(page.shaped[2:4])
    if not grey or not 1 < len(run.pages) == count or any(each.is_reduced for each in file.pages):
        return []
    like, (stack, axes) = _of_page(file, page), _stack_of(file, count, 1)
    planes = Pages(file, partial(_of_page, file)).numbered(np.arange(count).reshape(stack), like)
    return [_with_later_tags_named(replace(like, pixels=planes, axes=axes), run)]


def _pictures(file: Any, plain: Callable[[Any], list[Picture]]) -> list[Picture]:
    pictures = tiff_stacks.pictures(file, partial(_of_page, file), partial(plain, file))
    reduced = (page.is_reduced and (page.subifds or len(file.pages) > 1) for page in file.pages)
    if pictures and any(reduced):
        pictures[0].left_out += (SMALL_COPIES,)
    return pictures


@contextmanager
def opened(path: Path) -> Iterator[list[Picture] | None]:
    """Stacks, whose pixels are read as they are asked for. One page is decoded at once."""
    with _opened(path) as file:
        modest = all(_decoded_size(page) <= MAX_PIXELS for page in file.pages)
        yield (_pictures(file, _plain_on_demand) or None) if modest else None


def read(path: Path) -> list[Picture]:
    with _opened(path) as file:
        return [replace(each, pixels=np.asarray(each.pixels)) for each in _pictures(file, _plain)]
