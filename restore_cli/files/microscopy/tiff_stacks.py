"""Choose the description that arranges a TIFF's pages into stacks: OME, ImageJ or a vendor's."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from restore_cli.files.microscopy import imagej, ome_document, ome_tiff, vendor_tiff
from restore_cli.files.microscopy.pages import Pages
from restore_cli.files.picture import Picture

UNKNOWN_ORDER = (
    "its metadata does not tell which channel, slice and time point each page holds, "
    "so the pages are taken in the order in which they are stored"
)
MICRONS_PER_INCH = 25400
CENTIMETRE = 3
"""The value of TIFF's ResolutionUnit tag for centimetres."""


def _with_description(picture: Picture, description: str) -> Picture:
    return replace(picture, native=picture.native | {"description": description})


def read_stacks(
    file: Any, decode_page: Callable[[Any], Picture], plain: Callable[[], list[Picture]]
) -> list[Picture]:
    """Return stacks that are read on demand. `plain` reads a file without a usable description."""
    pages = Pages(file, decode_page)
    if file.pages.first.is_ome:
        if found := ome_tiff.read_images(pages):
            return found
        mismatch = "OME metadata, which does not describe its pages"
        return [
            replace(_with_description(p, ""), left_out=(*p.left_out, mismatch)) for p in plain()
        ]
    if file.is_imagej:
        found, has_order = imagej.read_stack(pages), imagej.is_hyperstack(file)
    elif vendor_tiff.is_vendor_stack(file):
        found, has_order = vendor_tiff.read_stack(pages), True
    else:
        return plain()
    if found is None:
        found = plain()
        if has_order and _count_planes(found) > 1:
            found[0].warnings += (UNKNOWN_ORDER,)
    return [imagej.apply_calibration(picture) for picture in found]


def _count_planes(pictures: list[Picture]) -> int:
    return sum(math.prod(picture.pixels.shape[:-3]) for picture in pictures)


def _as_ome(pictures: list[Picture]) -> list[Picture]:
    """Add OME-XML. The pixel size also goes in TIFF's tags, for programs that do not read OME."""
    described, description = list[Picture](), ome_document.build_document(pictures, in_pages=True)
    for picture in pictures:
        _, y, x = picture.acquisition.spacing
        if x and y:
            resolution = MICRONS_PER_INCH / x, MICRONS_PER_INCH / y
            native = picture.native | {"unit": CENTIMETRE}
            picture = replace(picture, resolution=resolution, physical=True, native=native)
        described.append(_with_description(picture, "" if described else description))
    return described


def lost_calibration(before: Picture, after: Picture) -> list[str]:
    """Return a warning if `add_descriptions` had to drop ImageJ's calibration of the values."""
    if imagej.is_calibrated(before) and not imagej.is_calibrated(after):
        return [f"not carried over: the input's {imagej.CALIBRATION}"]
    return []


def add_descriptions(pictures: list[Picture]) -> list[Picture]:
    """Describe the pictures for writing. An OME or ImageJ input keeps its own kind.

    Other pictures with microscope metadata get ImageJ's description if it can hold them, and else
    OME's.
    """
    first = pictures[0]
    acquisition, description = first.acquisition, first.native.get("description", "")
    has_own_ome = first.ome and (description or ome_document.CREATOR not in first.ome)
    if first.format == "ome-tiff" or has_own_ome:
        return _as_ome(pictures)
    if description.startswith(imagej.SIGNATURE):
        return [imagej.add_description(first), *pictures[1:]]
    if not (any(acquisition.spacing) or acquisition.optics or acquisition.channels):
        return pictures
    if len(pictures) == 1 and imagej.can_hold(first):
        return [imagej.add_description(first)]
    return _as_ome(pictures)
