"""The OME-XML that we write: the input's own where it has any, brought up to date."""

import math
import re
from collections import Counter
from itertools import count
from xml.etree.ElementTree import Element, SubElement

from restore_cli.errors import InputError
from restore_cli.files.microscopy import ome_xml
from restore_cli.files.microscopy.scenes import named_axes
from restore_cli.files.picture import Picture
from restore_cli.imaging.acquisition import Acquisition, Channel, Optics

SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
CREATOR = 'Creator="restore-cli"'
"""A document with this says no more than the pictures' `Acquisition` does."""
EMPTY = (
    f'<OME xmlns="{SCHEMA}" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" '
    f'xsi:schemaLocation="{SCHEMA} {SCHEMA}/ome.xsd" {CREATOR}/>'
)
TYPES = {name: name for name in ("uint8", "uint16", "uint32", "int8", "int16", "int32")}
TYPES |= {"float32": "float", "float64": "double"}
MODES = {
    "widefield": "WideField",
    "confocal": "LaserScanningConfocalMicroscopy",
    "lightsheet": "SPIM",
    "multiphoton": "MultiPhotonMicroscopy",
    "sted": "STED",
    "sim": "StructuredIllumination",
    "brightfield": "BrightField",
}
FOLLOWERS = {
    "Instrument": ("Image", "StructuredAnnotations", "ROI"),
    "Image": ("StructuredAnnotations", "ROI"),
    "StructuredAnnotations": ("ROI",),
    "TiffData": ("Plane", "AnnotationRef"),
    "MetadataOnly": ("Plane", "AnnotationRef"),
}
"""The schema fixes the order of elements. These siblings come after each."""


def _printable(value: object) -> str:
    return re.sub("[\x00-\x1f\ud800-\udfff\ufffe\uffff]", " ", str(value))


def _add(parent: Element, tag: str, **values: object) -> Element:
    """A child in its proper place, with the values that are known."""
    element = Element(tag, {k: _printable(v) for k, v in values.items() if v is not None})
    followers = FOLLOWERS.get(tag.rpartition("}")[2], ())
    later = (n for n, each in enumerate(parent) if each.tag.rpartition("}")[2] in followers)
    parent.insert(next(later, len(parent)), element)
    return element


def _colour(look: Channel) -> int | None:
    return int.from_bytes(bytes([*look.colour, 255]), signed=True) if look.colour else None


class _Document:
    def __init__(self, text: str) -> None:
        self.root = ome_xml.parse(text)
        self.root.attrib.pop("UUID", None)  # it names the input's file
        self.taken = {each.get("ID") for each in self.root.iter()}
        self.numbers: dict[str, count[int]] = {}
        schema = self.root.get("xmlns", SCHEMA)
        # Before 2016, annotations had a namespace of their own.
        self.notes = "" if schema >= SCHEMA else "{" + schema.replace("/OME/", "/SA/") + "}"

    def new_id(self, kind: str) -> str:
        names = (f"{kind}:{number}" for number in self.numbers.setdefault(kind, count()))
        return next(name for name in names if name not in self.taken)

    def annotate(self, kind: str, namespace: str, *owners: Element) -> Element:
        """A new annotation's empty value."""
        found = self.root.find(tag := f"{self.notes}StructuredAnnotations")
        holder, name = _add(self.root, tag) if found is None else found, self.new_id("Annotation")
        for owner in owners:
            SubElement(owner, f"{self.notes}AnnotationRef", ID=name)
        note = SubElement(holder, self.notes + kind, ID=name, Namespace=namespace)
        return SubElement(note, f"{self.notes}Value")

    def add_objective(self, image: Element, optics: tuple[Optics, ...]) -> None:
        """OME has one for each image."""
        lens = next((each for each in optics if each.na or each.immersion), None)
        if lens:
            instrument = _add(self.root, "Instrument", ID=self.new_id("Instrument"))
            objective = _add(instrument, "Objective", ID=self.new_id("Objective"), LensNA=lens.na)
            _add(image, "InstrumentRef", ID=instrument.get("ID"))
            _add(image, "ObjectiveSettings", ID=objective.get("ID"), RefractiveIndex=lens.immersion)

    def add_channel(self, pixels: Element, samples: int, look: Channel, optics: Optics) -> None:
        channel = _add(
            pixels,
            "Channel",
            ID=self.new_id("Channel"),
            Name=look.name,
            SamplesPerPixel=samples,
            Color=_colour(look),
            AcquisitionMode=MODES.get(optics.modality or ""),
            EmissionWavelength=optics.emission,
            ExcitationWavelength=optics.excitation,
        )
        if optics.pinhole:
            value = self.annotate("MapAnnotation", ome_xml.OPTICS, channel)
            SubElement(value, "M", K=ome_xml.AIRY).text = str(optics.pinhole)

    def add_image(self, picture: Picture) -> Element:
        acquisition, samples = picture.acquisition, picture.pixels.shape[-1]
        image = _add(self.root, "Image", ID=self.new_id("Image"), Name=acquisition.name)
        self.add_objective(image, acquisition.optics)
        place = {a: n for a, n in zip("ZYX", acquisition.position, strict=True) if n is not None}
        if place:
            units = {f"{axis}Unit": "µm" for axis in place}
            _add(image, "StageLabel", Name=acquisition.name or "stage", **place, **units)
        pixels = _add(image, "Pixels", ID=self.new_id("Pixels"), TimeIncrement=acquisition.interval)
        looks, optics = dict(enumerate(acquisition.channels)), dict(enumerate(acquisition.optics))
        for number in range(_sizes(picture)["C"] // samples):
            first = number * picture.channels
            self.add_channel(
                pixels, samples, looks.get(first, Channel()), optics.get(first, Optics())
            )
        return image

    def set_provenance(self, lines: tuple[str, ...]) -> None:
        images = self.root.findall("Image")
        for line in (Counter(lines) - Counter(ome_xml.provenance_of(self.root))).elements():
            self.annotate("CommentAnnotation", ome_xml.PROVENANCE, *images).text = line


def _sizes(picture: Picture) -> dict[str, int]:
    """OME counts a pixel's samples among the channels."""
    *stack, height, width, samples = picture.pixels.shape
    sizes = dict.fromkeys("TCZ", 1) | dict(zip(named_axes(picture), stack, strict=True))
    if picture.orientation in range(5, 9):
        height, width = width, height
    return sizes | {"C": sizes["C"] * samples, "Y": height, "X": width}


def _set_spacing(pixels: Element, acquisition: Acquisition) -> None:
    for axis, new, old in zip("ZYX", acquisition.spacing, ome_xml.spacing_of(pixels), strict=True):
        if new and new != old:
            pixels.attrib |= {f"PhysicalSize{axis}": str(new), f"PhysicalSize{axis}Unit": "µm"}


def _fill_in(pixels: Element, picture: Picture) -> None:
    """What a store's own metadata says, and its OME-XML does not."""
    acquisition = picture.acquisition
    stated: list[tuple[Element, str, object]] = []
    if "TimeIncrementUnit" not in pixels.attrib:
        stated.append((pixels, "TimeIncrement", acquisition.interval))
    looks = acquisition.channels[:: picture.channels]
    for channel, look in zip(pixels.findall("Channel"), looks, strict=False):
        stated += [(channel, "Name", look.name), (channel, "Color", _colour(look))]
    for element, key, value in stated:
        if value is not None:
            element.attrib.setdefault(key, _printable(value))


def _set_layout(pixels: Element, picture: Picture) -> None:
    dtype, axes = picture.pixels.dtype.name, named_axes(picture)[::-1]
    if dtype not in TYPES:
        raise InputError(f"OME cannot hold {dtype} pixels; give --dtype float32 or float64")
    key = "PixelType" if "PixelType" in pixels.attrib else "Type"
    if pixels.get(key) != TYPES[dtype] or dtype != "uint8":
        pixels.attrib.pop("SignificantBits", None)  # a restored peak may pass the detector's range
    order = pixels.get("DimensionOrder", "XYZCT")
    if [axis for axis in order if axis in axes] != list(axes):
        order = "XY" + "".join(dict.fromkeys(axes + "ZCT"))
    pixels.attrib |= {key: TYPES[dtype], "DimensionOrder": order}
    pixels.attrib |= {f"Size{axis}": str(size) for axis, size in _sizes(picture).items()}
    ome_xml.remove(pixels, "TiffData", "BinData", "MetadataOnly")


def document(pictures: list[Picture], *, in_pages: bool) -> str:
    """With `in_pages`, the planes follow one another in the TIFF that holds the document.

    It names no file and no UUID, so it stays true when the file is renamed or copied.
    """
    made, page = _Document(pictures[0].ome or EMPTY), 0
    images = made.root.findall("Image")[: len(pictures)]
    ome_xml.keep_images(made.root, images)
    images += [made.add_image(picture) for picture in pictures[len(images) :]]
    for image, picture in zip(images, pictures, strict=True):
        pixels, planes = ome_xml.child(image, "Pixels"), math.prod(picture.pixels.shape[:-3])
        _set_layout(pixels, picture)
        _set_spacing(pixels, picture.acquisition)
        _fill_in(pixels, picture)
        if in_pages:
            _add(pixels, "TiffData", IFD=page, PlaneCount=planes)
        else:
            _add(pixels, "MetadataOnly")
        page += planes
    made.set_provenance(pictures[0].provenance)
    return ome_xml.as_text(made.root)
