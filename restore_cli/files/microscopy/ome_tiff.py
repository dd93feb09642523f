"""OME-TIFF. Of a data set that spans several files, only this file's planes are read."""

import math
from dataclasses import replace
from pathlib import PureWindowsPath
from xml.etree.ElementTree import Element, ParseError

import numpy as np
import tifffile

from restore_cli.errors import InputError
from restore_cli.files.microscopy import ome_xml
from restore_cli.files.microscopy.lazy import flat_index
from restore_cli.files.microscopy.pages import MISSING, Pages, make_stack
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array

PART_OF_SET = "it is one file of an OME-TIFF set, and only its own planes are used"
INCOMPLETE = "planes that its OME metadata lists are missing, and stay blank"
TOO_FEW_PLANES = "it holds fewer planes than its OME metadata lists"
MODULO = "its Z axis also runs over angles, phases or tiles (ModuloAlongZ), which are not separated"
MAX_PLANES = 2**24
"""The limit for one image, so that a damaged size cannot exhaust the memory."""


class MismatchError(Exception):
    """The OME-XML does not describe this file's pages."""


def _read_document(pages: Pages) -> tuple[Element, str | None]:
    """Return the OME-XML, which may be in a companion file, and this file's UUID."""
    root = ome_xml.parse(pages.file.pages.first.description)
    uuid, name = root.get("UUID"), ome_xml.child(root, "BinaryOnly").get("MetadataFile")
    if name:
        other = pages.path.with_name(PureWindowsPath(name).name)
        in_text = other.suffix.lower() in (".ome", ".xml")
        root = ome_xml.parse(other.read_bytes() if in_text else tifffile.tiffcomment(other) or "")
    return root, uuid


def _own_entries(root: Element, uuid: str | None, name: str) -> set[Element]:
    """Return the TiffData elements that refer to this file.

    They are matched by UUID if possible, because the file may have been renamed.
    """
    files = {entry: ome_xml.child(entry, "UUID") for entry in root.iter("TiffData")}
    own = {entry for entry, file in files.items() if uuid and (file.text or "").strip() == uuid}
    own = own or {entry for entry, file in files.items() if file.get("FileName") == name}
    if not own and len({(file.text, file.get("FileName")) for file in files.values()}) == 1:
        return set(files)
    return own | {entry for entry, file in files.items() if not file.tag}


def _page_numbers(pixels: Element, entries: list[Element], pages: Pages) -> tuple[Array, str]:
    """Return an array with the page number of each plane, and the names of its axes."""
    axes, count = pixels.attrib["DimensionOrder"][:1:-1], len(pages.file.pages)
    page = pages.file.pages[int(entries[0].get("IFD", 0))]
    sizes = {axis: int(pixels.attrib[f"Size{axis}"]) for axis in "TCZYX"}
    sizes["C"] = max(1, sizes["C"] // page.samplesperpixel)
    shape = [sizes[axis] for axis in axes]
    if (sizes["Y"], sizes["X"]) != (page.imagelength, page.imagewidth):
        raise MismatchError
    if sorted(axes) != list("CTZ") or math.prod(shape) > MAX_PLANES:
        raise MismatchError
    numbers = np.full(math.prod(shape), MISSING)
    for entry in entries:
        start = flat_index([int(entry.get(f"First{axis}", 0)) for axis in axes], shape)
        first = int(entry.get("IFD", 0))
        length = int(entry.get("PlaneCount", entry.get("NumPlanes", 0)))
        length = length or (1 if "IFD" in entry.attrib else count)
        length = max(0, min(length, count - first, len(numbers) - start))
        numbers[start : start + length] = np.arange(first, first + length)
    return numbers.reshape(shape), axes


def _drop_absent(pixels: Element, numbers: Array, axes: str) -> Array:
    """Remove each time point, channel and slice of which this file holds no plane."""
    present = [np.unique(places).tolist() for places in np.nonzero(numbers != MISSING)]
    new = {
        axis: {old: n for n, old in enumerate(each)}
        for axis, each in zip(axes, present, strict=True)
    }
    removed = {each for n, each in enumerate(pixels.findall("Channel")) if n not in new["C"]}
    for plane in pixels.findall("Plane"):
        place = {f"The{axis}": new[axis].get(int(plane.get(f"The{axis}", 0))) for axis in axes}
        plane.attrib |= {key: str(number) for key, number in place.items()}
        if None in place.values():
            removed.add(plane)
    pixels[:] = [each for each in pixels if each not in removed]
    return np.asarray(numbers[np.ix_(*present)])


def _to_picture(root: Element, image: Element, numbers: Array, axes: str, pages: Pages) -> Picture:
    missing = numbers == MISSING
    template = pages.decode_page(pages.file.pages[int(numbers[~missing].min())])
    picture = make_stack(
        template, pages.numbered(numbers, template), axes, ome_xml.read_acquisition(root, image)
    )
    if missing.any():
        invalid = np.broadcast_to(missing.squeeze()[..., None, None], picture.pixels.shape[:-1])
        picture = replace(picture, invalid=invalid, warnings=(*picture.warnings, INCOMPLETE))
    return picture


def _read_listed_images(pages: Pages) -> list[Picture]:
    """Return the images that the OME-XML lists, followed by any pages that it does not list."""
    root, uuid = _read_document(pages)
    own, found, images = _own_entries(root, uuid, pages.path.name), [], []
    unlisted, in_set = (
        set(range(len(pages.file.pages))),
        len(own) < len(root.findall(".//TiffData")),
    )
    for image in root.findall("Image"):
        pixels = ome_xml.child(image, "Pixels")
        entries = [entry for entry in pixels.findall("TiffData") if entry in own]
        if not entries:
            continue
        listed, axes = _page_numbers(pixels, entries, pages)
        numbers = _drop_absent(pixels, listed, axes)
        picture = _to_picture(root, image, numbers, axes, pages)
        if numbers.size < listed.size:
            picture.warnings += (PART_OF_SET if in_set else TOO_FEW_PLANES,)
        found.append(picture)
        images.append(image)
        unlisted -= set(numbers.ravel().tolist())
    if root.find(".//{*}ModuloAlongZ") is not None and found:
        found[0].warnings += (MODULO,)
    if not found:
        raise MismatchError
    ome_xml.keep_images(root, images)
    others = (pages.file.pages[number] for number in sorted(unlisted))
    found += [pages.decode_page(page) for page in others if not page.is_reduced]
    text, provenance = ome_xml.as_text(root), ome_xml.read_provenance(root)
    return [replace(each, ome=text, provenance=provenance or each.provenance) for each in found]


def read_images(pages: Pages) -> list[Picture] | None:
    """Return the images, or None if the OME-XML is damaged, missing or about other pixels."""
    try:
        return _read_listed_images(pages)
    except InputError:
        raise
    except (MismatchError, ParseError, LookupError, ValueError, OSError):
        return None
