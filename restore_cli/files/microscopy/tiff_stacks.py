"""The descriptions that make a TIFF's pages into stacks: OME's and ImageJ's."""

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
"""TIFF's ResolutionUnit."""


def _with_description(picture: Picture, description: str) -> Picture:
    return replace(picture, native=picture.native | {"description": description})


def pictures(
    file: Any, picture_of: Callable[[Any], Picture], plain: Callable[[], list[Picture]]
) -> list[Picture]:
    """Their pixels are read on demand. `plain` reads a file that has no such description."""
    pages = Pages(file, picture_of)
    if file.pages.first.is_ome:
        if found := ome_tiff.pictures(pages):
            return found
        unfit = "OME metadata, which does not describe its pages"
        return [replace(_with_description(p, ""), left_out=(*p.left_out, unfit)) for p in plain()]
    if file.is_imagej:
        found, has_order = imagej.pictures(pages), imagej.is_hyperstack(file)
    elif vendor_tiff.is_vendor_stack(file):
        found, has_order = vendor_tiff.pictures(pages), True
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
    """The voxel size goes in TIFF's own tags too, for programs that do not read OME."""
    made, description = list[Picture](), ome_document.document(pictures, in_pages=True)
    for picture in pictures:
        _, y, x = picture.acquisition.spacing
        if x and y:
            resolution = MICRONS_PER_INCH / x, MICRONS_PER_INCH / y
            native = picture.native | {"unit": CENTIMETRE}
            picture = replace(picture, resolution=resolution, physical=True, native=native)
        made.append(_with_description(picture, "" if made else description))
    return made


def lost_calibration(before: Picture, after: Picture) -> list[str]:
    """Return a warning if `described` had to drop ImageJ's calibration of the values."""
    if imagej.is_calibrated(before) and not imagej.is_calibrated(after):
        return [f"not carried over: the input's {imagej.CALIBRATION}"]
    return []


def described(pictures: list[Picture]) -> list[Picture]:
    """An input stays of its kind. Any other microscope's becomes ImageJ's, if that holds it."""
    first = pictures[0]
    acquisition, description = first.acquisition, first.native.get("description", "")
    says_more = first.ome and (description or ome_document.CREATOR not in first.ome)
    if first.format == "ome-tiff" or says_more:
        return _as_ome(pictures)
    if description.startswith(imagej.SIGNATURE):
        return [imagej.described(first), *pictures[1:]]
    if not (any(acquisition.spacing) or acquisition.optics or acquisition.channels):
        return pictures
    if len(pictures) == 1 and imagej.can_hold(first):
        return [imagej.described(first)]
    return _as_ome(pictures)
