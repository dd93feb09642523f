"""Build the OME-XML of an output. If the input has its own, that is kept and updated."""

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
"""A document with this attribute holds nothing beyond the pictures' `Acquisition`."""
EMPTY = (
    f'<OME xmlns="{SCHEMA}" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" '
    f'xsi:schemaLocation="{SCHEMA} {SCHEMA}/ome.xsd" {CREATOR}/>'
)
TYPES = {name: name for name in ("uint8", "uint16", "uint32", "int8", "int16", "int32")}
TYPES |= {"float32": "float", "float64": "double"}
ACQUISITION_MODES = {
    "widefield": "WideField",
    "confocal": "LaserScanningConfocalMicroscopy",
    "lightsheet": "SPIM",
    "multiphoton": "MultiPhotonMicroscopy",
    "sted": "STED",
    "sim": "StructuredIllumination",
    "ism": "Other",
    "brightfield": "BrightField",
}
LATER_SIBLINGS = {
    "Instrument": ("Image", "StructuredAnnotations", "ROI"),
    "Image": ("StructuredAnnotations", "ROI"),
    "StructuredAnnotations": ("ROI",),
    "TiffData": ("Plane", "AnnotationRef"),
    "MetadataOnly": ("Plane", "AnnotationRef"),
}
"""The elements that must come after each of these, because the schema fixes their order."""


def _printable(value: object) -> str:
    """Replace the characters that XML does not allow."""
    return re.sub("[\x00-\x1f\ud800-\udfff\ufffe\uffff]", " ", str(value))


def _add(parent: Element, tag: str, **values: object) -> Element:
    """Insert a child where the schema puts it, with the attributes that are not None."""
    element = Element(tag, {k: _printable(v) for k, v in values.items() if v is not None})
    followers = LATER_SIBLINGS.get(tag.rpartition("}")[2], ())
    later = (n for n, each in enumerate(parent) if each.tag.rpartition("}")[2] in followers)
    parent.insert(next(later, len(parent)), element)
    return element


def _packed_colour(display: Channel) -> int | None:
    """Return the channel's colour as OME states it, in RGBA packed into a signed 32-bit integer."""
    return int.from_bytes(bytes([*display.colour, 255]), signed=True) if display.colour else None


class _Document:
    """An OME-XML document that is being edited."""

    def __init__(self, text: str) -> None:
        self.root = ome_xml.parse(text)
        self.root.attrib.pop("UUID", None)  # It identifies the input file.
        self.taken = {each.get("ID") for each in self.root.iter()}
        self.numbers: dict[str, count[int]] = {}
        schema = self.root.get("xmlns", SCHEMA)
        # Before 2016, annotations had a namespace of their own.
        self.annotation_prefix = (
            "" if schema >= SCHEMA else "{" + schema.replace("/OME/", "/SA/") + "}"
        )

    def new_id(self, kind: str) -> str:
        names = (f"{kind}:{number}" for number in self.numbers.setdefault(kind, count()))
        return next(name for name in names if name not in self.taken)

    def annotate(self, kind: str, namespace: str, *owners: Element) -> Element:
        """Add an annotation that `owners` refer to, and return its empty Value element."""
        found = self.root.find(tag := f"{self.annotation_prefix}StructuredAnnotations")
        holder, name = _add(self.root, tag) if found is None else found, self.new_id("Annotation")
        for owner in owners:
            SubElement(owner, f"{self.annotation_prefix}AnnotationRef", ID=name)
        note = SubElement(holder, self.annotation_prefix + kind, ID=name, Namespace=namespace)
        return SubElement(note, f"{self.annotation_prefix}Value")

    def add_objective(self, image: Element, optics: tuple[Optics, ...]) -> None:
        """Add the first objective that a channel states, because OME has one for each image."""
        lens = next((each for each in optics if each.na or each.immersion), None)
        if lens:
            instrument = _add(self.root, "Instrument", ID=self.new_id("Instrument"))
            objective = _add(instrument, "Objective", ID=self.new_id("Objective"), LensNA=lens.na)
            _add(image, "InstrumentRef", ID=instrument.get("ID"))
            _add(image, "ObjectiveSettings", ID=objective.get("ID"), RefractiveIndex=lens.immersion)

    def add_channel(self, pixels: Element, samples: int, display: Channel, optics: Optics) -> None:
        channel = _add(
            pixels,
            "Channel",
            ID=self.new_id("Channel"),
            Name=display.name,
            SamplesPerPixel=samples,
            Color=_packed_colour(display),
            AcquisitionMode=ACQUISITION_MODES.get(optics.modality or ""),
            EmissionWavelength=optics.emission,
            ExcitationWavelength=optics.excitation,
        )
        extra = {
            ome_xml.AIRY: optics.pinhole,
            ome_xml.AIRY_WAVELENGTH: optics.pinhole_wavelength,
            ome_xml.MODALITY: channel.get("AcquisitionMode") == "Other" and optics.modality,
        }
        if any(extra.values()):
            value = self.annotate("MapAnnotation", ome_xml.OPTICS, channel)
            for key in filter(extra.get, extra):
                SubElement(value, "M", K=key).text = str(extra[key])

    def add_image(self, picture: Picture) -> Element:
        acquisition, samples = picture.acquisition, picture.pixels.shape[-1]
        image = _add(self.root, "Image", ID=self.new_id("Image"), Name=acquisition.name)
        self.add_objective(image, acquisition.optics)
        place = {a: n for a, n in zip("ZYX", acquisition.position, strict=True) if n is not None}
        if place:
            units = {f"{axis}Unit": "µm" for axis in place}
            _add(image, "StageLabel", Name=acquisition.name or "stage", **place, **units)
        pixels = _add(image, "Pixels", ID=self.new_id("Pixels"), TimeIncrement=acquisition.interval)
        displays, optics = (
            dict(enumerate(acquisition.channels)),
            dict(enumerate(acquisition.optics)),
        )
        for number in range(_sizes(picture)["C"] // samples):
            first = number * picture.channels
            self.add_channel(
                pixels, samples, displays.get(first, Channel()), optics.get(first, Optics())
            )
        return image

    def set_provenance(self, lines: tuple[str, ...]) -> None:
        """Add a comment annotation for each line that the document does not have yet."""
        images = self.root.findall("Image")
        for line in (Counter(lines) - Counter(ome_xml.read_provenance(self.root))).elements():
            self.annotate("CommentAnnotation", ome_xml.PROVENANCE, *images).text = line


def _sizes(picture: Picture) -> dict[str, int]:
    """Return the length of each axis as it is stored. OME counts a pixel's samples as channels."""
    *stack, height, width, samples = picture.pixels.shape
    sizes = dict.fromkeys("TCZ", 1) | dict(zip(named_axes(picture), stack, strict=True))
    if picture.orientation in range(5, 9):
        height, width = width, height
    return sizes | {"C": sizes["C"] * samples, "Y": height, "X": width}


def _set_spacing(pixels: Element, acquisition: Acquisition) -> None:
    for axis, new, old in zip(
        "ZYX", acquisition.spacing, ome_xml.read_spacing(pixels), strict=True
    ):
        if new and new != old:
            pixels.attrib |= {f"PhysicalSize{axis}": str(new), f"PhysicalSize{axis}Unit": "µm"}


def _add_missing(pixels: Element, picture: Picture) -> None:
    """Add what an OME-Zarr store states in its own metadata but not in its OME-XML."""
    acquisition = picture.acquisition
    stated: list[tuple[Element, str, object]] = []
    if "TimeIncrementUnit" not in pixels.attrib:
        stated.append((pixels, "TimeIncrement", acquisition.interval))
    displays = acquisition.channels[:: picture.channels]
    for channel, display in zip(pixels.findall("Channel"), displays, strict=False):
        stated += [(channel, "Name", display.name), (channel, "Color", _packed_colour(display))]
    for element, key, value in stated:
        if value is not None:
            element.attrib.setdefault(key, _printable(value))


def _set_layout(pixels: Element, picture: Picture) -> None:
    """State the pixel type, sizes and axis order, and remove references to the old pixels."""
    dtype, axes = picture.pixels.dtype.name, named_axes(picture)[::-1]
    if dtype not in TYPES:
        raise InputError(f"OME cannot hold {dtype} pixels; give --dtype float32 or float64")
    key = "PixelType" if "PixelType" in pixels.attrib else "Type"
    if pixels.get(key) != TYPES[dtype] or dtype != "uint8":
        pixels.attrib.pop("SignificantBits", None)  # Restored peaks may exceed that range.
    order = pixels.get("DimensionOrder", "XYZCT")
    if [axis for axis in order if axis in axes] != list(axes):
        order = "XY" + "".join(dict.fromkeys(axes + "ZCT"))
    pixels.attrib |= {key: TYPES[dtype], "DimensionOrder": order}
    pixels.attrib |= {f"Size{axis}": str(size) for axis, size in _sizes(picture).items()}
    ome_xml.remove(pixels, "TiffData", "BinData", "MetadataOnly")


def build_document(pictures: list[Picture], *, in_pages: bool) -> str:
    """Return the OME-XML. With `in_pages`, the planes are the consecutive pages of a TIFF.

    It names no file and no UUID, so it stays valid when the file is renamed or copied.
    """
    document, page = _Document(pictures[0].ome or EMPTY), 0
    images = document.root.findall("Image")[: len(pictures)]
    ome_xml.keep_images(document.root, images)
    images += [document.add_image(picture) for picture in pictures[len(images) :]]
    for image, picture in zip(images, pictures, strict=True):
        pixels, planes = ome_xml.child(image, "Pixels"), math.prod(picture.pixels.shape[:-3])
        _set_layout(pixels, picture)
        _set_spacing(pixels, picture.acquisition)
        _add_missing(pixels, picture)
        if in_pages:
            _add(pixels, "TiffData", IFD=page, PlaneCount=planes)
        else:
            _add(pixels, "MetadataOnly")
        page += planes
    document.set_provenance(pictures[0].provenance)
    return ome_xml.as_text(document.root)
