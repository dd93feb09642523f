"""TIFF. Each page is an image, a transparency mask of the previous one, or a reduced copy."""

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
from restore_cli.files.diagnostics import capture_logs
from restore_cli.files.exif import ORIENTATION
from restore_cli.files.limits import MAX_PIXELS, decoded_size
from restore_cli.files.microscopy import tiff_stacks
from restore_cli.files.microscopy.pages import Pages
from restore_cli.files.picture import Picture, apply_orientation, from_array
from restore_cli.files.tiff import exif, pixels, tags
from restore_cli.files.tiff.writing import write
from restore_cli.imaging import Array
from restore_cli.imaging.acquisition import Acquisition

__all__ = ["measure", "open_lazily", "read", "write"]

REDUCED_IMAGES = "thumbnails or pyramid levels"


@dataclass
class PageGroup:
    """Consecutive pages that form one stack, and their transparency mask."""

    pages: list[Any]
    mask: Any = None


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    """Open a TIFF, and refuse it afterwards if its chain of pages turned out to be broken.

    tifffile only logs that, so a stack would be shortened without notice.
    """
    # For these variants, tifffile would load the pages as frames, which have no tags.
    plain: dict[str, Any] = {"is_ome": False, "is_scanimage": False, "is_lsm": False}
    with capture_logs() as messages, tifffile.TiffFile(path, **plain) as file:
        yield file
    if any(re.search("invalid page offset|corrupted|invalid offset", line) for line in messages):
        raise InputError("the TIFF is truncated or damaged")


def _full_resolution(page: Any) -> Any:
    """Return the page or its full-size SubIFD. TIFF/EP puts a thumbnail in the main directory."""
    below = page.pages if page.is_reduced and page.subifds else ()
    return next((each for each in below if not each.is_reduced), page)


def _lists_one_page(file: Any) -> bool:
    """Tell whether the file may be a large stack that has a directory only for its first page."""
    return len(file.pages) == 1 and bool(file.is_imagej or file.is_shaped or file.is_stk)


def _decoded_size(page: Any) -> int:
    """Return the number of samples that decoding the page puts in memory."""
    page = _full_resolution(page)
    return decoded_size(page.size, math.prod(page.chunks) if page.is_tiled else 0)


def measure(path: Path) -> tuple[int, int]:
    with _open(path) as file:
        samples = _full_resolution(file.pages.first).samplesperpixel
        if _lists_one_page(file):
            return max(file.series[0].size, _decoded_size(file.pages.first)) // samples, samples
        return sum(map(_decoded_size, file.pages)) // samples, samples


def _are_alike(page: Any, first: Any) -> bool:
    """Tell whether two pages agree in layout and metadata, so that they can share a stack."""

    def kind(page: Any) -> tuple[object, ...]:
        palette = page.colormap.tobytes() if page.colormap is not None else None
        layout = page.shape, page.dtype, page.photometric, page.bitspersample, palette
        return *layout, page.tags.valueof(ORIENTATION), page.iccprofile

    return kind(page) == kind(first) and page.description in ("", first.description)


def _is_mask_of(page: Any, group: PageGroup) -> bool:
    masks = page.is_mask or page.photometric == PHOTOMETRIC.MASK
    return masks and group.mask is None and len(page.shape) == 2


def _group_pages(file: Any) -> list[PageGroup]:
    pages = [_full_resolution(page) for page in file.pages]
    groups: list[PageGroup] = []
    for page in [page for page in pages if not page.is_reduced] or pages[:1]:
        if groups and _is_mask_of(page, groups[-1]):
            groups[-1].mask = page
        elif groups and groups[-1].mask is None and _are_alike(page, groups[-1].pages[0]):
            groups[-1].pages.append(page)
        else:
            groups.append(PageGroup([page]))
    return groups


def _nodata(page: Any) -> float | None:
    try:
        return float(page.tags.valueof(tags.GDAL_NODATA).replace(",", "."))
    except (AttributeError, ValueError):
        return None


def _white_level(page: Any, dtype: np.dtype[Any]) -> int | None:
    bits = page.bitspersample
    packed = dtype.kind == "u" and isinstance(bits, int) and 8 < bits < 8 * dtype.itemsize
    return 2**bits - 1 if packed else None


def _with_tags(picture: Picture, file: Any, page: Any) -> Picture:
    """Add the page's metadata to the picture."""
    shaped, resources = page.shaped_description, tags.raw_bytes(page, tags.PHOTOSHOP) or b""
    description = page.description1 if page.description == shaped else page.description
    carried, (history, provenance) = tags.copyable_tags(page), tags.read_history(page)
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
    notable = {
        "ImageJ metadata": file.is_imagej,
        "description": description and not (file.is_imagej or page.is_ome),
        "history": history,
        "colour map": native["colormap"] is not None
        or native["photometric"] == PHOTOMETRIC.MINISWHITE,
    }
    names = [name for name, present in notable.items() if present]
    picture = replace(
        picture,
        icc=page.iccprofile,
        exif=exif.extract(file, page),
        xmp=tags.raw_bytes(page, tags.XMP),
        iptc=tags.raw_bytes(page, tags.IPTC) or photoshop.read_iptc(resources),
        acquisition=Acquisition(nodata=_nodata(page)),
        native=native,
        native_names=(
            *names,
            *tags.notable_names(page, carried),
            *photoshop.notable_resources(resources),
        ),
        left_out=(*tags.discarded_names(page), *([REDUCED_IMAGES] if page.subifds else [])),
        provenance=provenance,
    )
    if 282 in page.tags and 283 in page.tags and all(n > 0 for n in page.resolution):
        picture.physical = page.resolutionunit != 1
        per_inch = page.get_resolution("inch") if picture.physical else page.resolution
        picture.resolution = per_inch if picture.physical or per_inch != (1, 1) else None
    return picture


def _to_picture(file: Any, page: Any, data: Array) -> Picture:
    """Make a picture of `data`, which holds one or more pages with the layout of `page`."""
    measured = pixels.holds_measurements(file, page)
    data, colour, extras, spare, native = pixels.interpret_samples(data, page, measured=measured)
    data = from_array(data, samples_last=False).pixels[..., 0]
    orientation = int(page.tags.valueof(ORIENTATION, 1))
    expanded = page.photometric == PHOTOMETRIC.PALETTE and not measured
    native["planar"] = page.planarconfig == 2 and data.shape[-1] > 1 and not expanded
    native["colormap"] = None if expanded else page.colormap
    picture = Picture(
        apply_orientation(data, orientation),
        colour,
        extras,
        spare,
        white=_white_level(page, data.dtype),
        lossy=page.compression in pixels.LOSSY,
        orientation=orientation,
        native=native,
    )
    return _with_tags(picture, file, page)


def _decode_group(file: Any, group: PageGroup) -> Picture:
    page, whole = group.pages[0], _lists_one_page(file) and not group.pages[0].subifds
    if whole and page.compression == 1:
        data = pixels.move_samples_last(file.series[0].asarray(maxworkers=1), page)
    else:
        data = pixels.decode_pages(file, group.pages)
    picture = _to_picture(file, page, data)
    if group.mask is not None:
        picture.native["mask"] = mask = group.mask.asarray(maxworkers=1) != 0
        sides = zip(page.shaped[2:4], mask.shape, strict=True)  # The mask may be finer.
        shown = mask[np.ix_(*((2 * np.arange(n) + 1) * own // (2 * n) for n, own in sides))]
        picture.invalid = apply_orientation(~shown[..., None], picture.orientation)[..., 0]
        picture.native_names += ("transparency mask",)
    return _note_differing_tags(picture, group)


def _note_differing_tags(picture: Picture, group: PageGroup) -> Picture:
    later = (tag for each in group.pages[1:] for tag in tags.copyable_tags(each))
    if any(tag not in picture.native["tags"] for tag in later):
        picture.left_out += ("tags that differ from page to page",)
    return picture


def _decode_page(file: Any, page: Any) -> Picture:
    return _to_picture(file, page, pixels.decode_pages(file, [page]))


def _stack_layout(file: Any, count: int, sample_count: int) -> tuple[tuple[int, ...], str]:
    """Return the shape and the axes of the stack that the first `count` pages form."""
    series = file.series[0] if file.is_imagej or file.is_shaped else None
    stack = series.shape[: -2 - (sample_count > 1)] if series else ()
    if series and math.prod(stack) == count:
        return stack, re.sub("[^TCZ]", "Q", series.axes[: len(stack)])
    return (count,), ""


def _read_plain(file: Any) -> list[Picture]:
    """Read a file without a description of its stacks, with a picture for each group of pages."""
    pictures = [_decode_group(file, group) for group in _group_pages(file)]
    if (first := pictures[0].pixels).ndim == 4:
        stack, axes = _stack_layout(file, len(first), first.shape[-1])
        first = first.reshape(*stack, *first.shape[1:])
        pictures[0] = replace(pictures[0], pixels=first, axes=axes)
    return pictures


def _open_plain(file: Any) -> list[Picture]:
    """Open a single stack of grey pages for reading on demand. Return nothing for any other file.

    The meaning of palettes and extra samples can only be decided from all pages together.
    """
    group, count = _group_pages(file)[0], len(file.pages)
    page = group.pages[0]
    grey = page.photometric == PHOTOMETRIC.MINISBLACK and page.size == math.prod(page.shaped[2:4])
    if not grey or not 1 < len(group.pages) == count or any(each.is_reduced for each in file.pages):
        return []
    template, (stack, axes) = _decode_page(file, page), _stack_layout(file, count, 1)
    planes = Pages(file, partial(_decode_page, file)).numbered(
        np.arange(count).reshape(stack), template
    )
    return [_note_differing_tags(replace(template, pixels=planes, axes=axes), group)]


def _read_pictures(file: Any, plain: Callable[[Any], list[Picture]]) -> list[Picture]:
    pictures = tiff_stacks.read_stacks(file, partial(_decode_page, file), partial(plain, file))
    reduced = (page.is_reduced and (page.subifds or len(file.pages) > 1) for page in file.pages)
    if pictures and any(reduced):
        pictures[0].left_out += (REDUCED_IMAGES,)
    return pictures


@contextmanager
def open_lazily(path: Path) -> Iterator[list[Picture] | None]:
    """Open stacks whose pixels are read on demand. Only a first page is decoded immediately."""
    with _open(path) as file:
        within_limit = all(_decoded_size(page) <= MAX_PIXELS for page in file.pages)
        yield (_read_pictures(file, _open_plain) or None) if within_limit else None


def read(path: Path) -> list[Picture]:
    with _open(path) as file:
        return [
            replace(each, pixels=np.asarray(each.pixels))
            for each in _read_pictures(file, _read_plain)
        ]
