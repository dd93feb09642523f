"""OME-TIFF. A file stands for the planes that it holds, also where it is one of a set."""

import math
from dataclasses import replace
from pathlib import PureWindowsPath
from xml.etree.ElementTree import Element, ParseError

import numpy as np
import tifffile

from restore_cli.errors import InputError
from restore_cli.files.microscopy import ome_xml
from restore_cli.files.microscopy.lazy import flat
from restore_cli.files.microscopy.pages import MISSING, Pages, stack
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array

PART_OF_SET = "it is one file of an OME-TIFF set, and only its own planes are used"
INCOMPLETE = "planes that its OME metadata lists are missing, and stay blank"
CUT_SHORT = "it holds fewer planes than its OME metadata lists"
MODULO = "its Z axis also runs over angles, phases or tiles (ModuloAlongZ), which are not separated"
MOST_PLANES = 2**24
"""Of one image. A damaged size must not take all memory."""


class MismatchError(Exception):
    """The description is not that of this file's pages."""


def _root(pages: Pages) -> tuple[Element, str | None]:
    """The document, which may be in a file beside this one, and this file's UUID."""
    root = ome_xml.parse(pages.file.pages.first.description)
    uuid, name = root.get("UUID"), ome_xml.child(root, "BinaryOnly").get("MetadataFile")
    if name:
        other = pages.path.with_name(PureWindowsPath(name).name)
        in_text = other.suffix.lower() in (".ome", ".xml")
        root = ome_xml.parse(other.read_bytes() if in_text else tifffile.tiffcomment(other) or "")
    return root, uuid


def _own_entries(root: Element, uuid: str | None, name: str) -> set[Element]:
    """The TiffData of this file: known by its UUID, else by its name, which may have changed."""
    files = {entry: ome_xml.child(entry, "UUID") for entry in root.iter("TiffData")}
    own = {entry for entry, file in files.items() if uuid and (file.text or "").strip() == uuid}
    own = own or {entry for entry, file in files.items() if file.get("FileName") == name}
    if not own and len({(file.text, file.get("FileName")) for file in files.values()}) == 1:
        return set(files)
    return own | {entry for entry, file in files.items() if not file.tag}


def _page_numbers(pixels: Element, entries: list[Element], pages: Pages) -> tuple[Array, str]:
    """Each plane's page, and the axes of that array."""
    axes, count = pixels.attrib["DimensionOrder"][:1:-1], len(pages.file.pages)
    page = pages.file.pages[int(entries[0].get("IFD", 0))]
    sizes = {axis: int(pixels.attrib[f"Size{axis}"]) for axis in "TCZYX"}
    sizes["C"] = max(1, sizes["C"] // page.samplesperpixel)
    shape = [sizes[axis] for axis in axes]
    if (sizes["Y"], sizes["X"]) != (page.imagelength, page.imagewidth):
        raise MismatchError
    if sorted(axes) != list("CTZ") or math.prod(shape) > MOST_PLANES:
        raise MismatchError
    numbers = np.full(math.prod(shape), MISSING)
    for entry in entries:
        start = flat([int(entry.get(f"First{axis}", 0)) for axis in axes], shape)
        first = int(entry.get("IFD", 0))
        length = int(entry.get("PlaneCount", entry.get("NumPlanes", 0)))
        length = length or (1 if "IFD" in entry.attrib else count)
        length = max(0, min(length, count - first, len(numbers) - start))
        numbers[start : start + length] = np.arange(first, first + length)
    return numbers.reshape(shape), axes


def _narrow(pixels: Element, numbers: Array, axes: str) -> Array:
    """Leave out each time point, channel and slice of which the file has nothing."""
    held = [np.unique(places).tolist() for places in np.nonzero(numbers != MISSING)]
    new = {
        axis: {old: n for n, old in enumerate(each)} for axis, each in zip(axes, held, strict=True)
    }
    gone = {each for n, each in enumerate(pixels.findall("Channel")) if n not in new["C"]}
    for plane in pixels.findall("Plane"):
        place = {f"The{axis}": new[axis].get(int(plane.get(f"The{axis}", 0))) for axis in axes}
        plane.attrib |= {key: str(number) for key, number in place.items()}
        if None in place.values():
            gone.add(plane)
    pixels[:] = [each for each in pixels if each not in gone]
    return np.asarray(numbers[np.ix_(*held)])


def _picture(root: Element, image: Element, numbers: Array, axes: str, pages: Pages) -> Picture:
    missing = numbers == MISSING
    like = pages.picture_of(pages.file.pages[int(numbers[~missing].min())])
    picture = stack(like, pages.numbered(numbers, like), axes, ome_xml.acquisition_of(root, image))
    if missing.any():
        invalid = np.broadcast_to(missing.squeeze()[..., None, None], picture.pixels.shape[:-1])
        picture = replace(picture, invalid=invalid, warnings=(*picture.warnings, INCOMPLETE))
    return picture


def _described(pages: Pages) -> list[Picture]:
    root, uuid = _root(pages)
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
        numbers = _narrow(pixels, listed, axes)
        picture = _picture(root, image, numbers, axes, pages)
        if numbers.size < listed.size:
            picture.warnings += (PART_OF_SET if in_set else CUT_SHORT,)
        found.append(picture)
        images.append(image)
        unlisted -= set(numbers.ravel().tolist())
    if root.find(".//{*}ModuloAlongZ") is not None and found:
        found[0].warnings += (MODULO,)
    if not found:
        raise MismatchError
    ome_xml.keep_images(root, images)
    others = (pages.file.pages[number] for number in sorted(unlisted))
    found += [pages.picture_of(page) for page in others if not page.is_reduced]
    text, provenance = ome_xml.as_text(root), ome_xml.provenance_of(root)
    return [replace(each, ome=text, provenance=provenance or each.provenance) for each in found]


def pictures(pages: Pages) -> list[Picture] | None:
    """None if the metadata is damaged, out of reach, or that of other pixels."""
    try:
        return _described(pages)
    except InputError:
        raise
    except (MismatchError, ParseError, LookupError, ValueError, OSError):
        return None
