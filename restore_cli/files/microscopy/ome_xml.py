"""Read the voxel size, optics and other acquisition metadata from OME-XML."""

from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from restore_cli.files.microscopy import units
from restore_cli.imaging.acquisition import Acquisition, Channel, Optics, Position, Spacing

PROVENANCE = "restore-cli/provenance"
OPTICS = "restore-cli/optics"
"""The namespaces of our annotations. The second is for optics that OME has no field for."""
AIRY, AIRY_WAVELENGTH, MODALITY = "PinholeAiryUnits", "PinholeWavelength", "Modality"
"""The keys of our annotation for the optics."""


def parse(text: str | bytes) -> Element:
    """Parse a document, moving OME's namespace from the tags to the root's `xmlns` attribute."""
    root = ElementTree.fromstring(text)
    if root.tag.startswith("{"):
        namespace = root.tag[1 : root.tag.index("}")]
        for element in root.iter():
            element.tag = element.tag.removeprefix(f"{{{namespace}}}")
        root.set("xmlns", namespace)
    return root


def as_text(root: Element) -> str:
    return '<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "unicode")


def child(parent: Element, path: str) -> Element:
    """Return the first element at `path`, or an empty element if there is none."""
    found = parent.find(path)
    return Element("") if found is None else found


def _value_and_unit(element: Element, key: str, default_unit: str) -> tuple[str | None, str]:
    return element.get(key), element.get(f"{key}Unit", default_unit)


def read_spacing(pixels: Element) -> Spacing:
    return Spacing(
        *(units.to_spacing(*_value_and_unit(pixels, f"PhysicalSize{a}", "µm")) for a in "ZYX")
    )


def _find_objective(root: Element, image: Element) -> Element:
    """Return the objective that the image refers to, or the only one that is listed."""
    lenses, chosen = root.findall("Instrument/Objective"), child(image, "ObjectiveSettings")
    used = [lens for lens in lenses if lens.get("ID") == chosen.get("ID")]
    return (used or lenses)[0] if used or len(lenses) == 1 else Element("")


def _annotated_value(root: Element, channel: Element, key: str) -> str | None:
    """Return a value from our own map annotation of a channel."""
    references = {each.get("ID") for each in channel.findall("AnnotationRef")}
    annotations = root.iterfind(f"StructuredAnnotations/MapAnnotation[@Namespace='{OPTICS}']")
    found = (
        annotation.findtext(f"Value/M[@K='{key}']")
        for annotation in annotations
        if annotation.get("ID") in references
    )
    return next(found, None) if references else None


def _read_optics(root: Element, image: Element, channel: Element) -> Optics:
    lens, settings = _find_objective(root, image), child(image, "ObjectiveSettings")
    na, mode = units.parse_positive(lens.get("LensNA")), channel.get("AcquisitionMode")
    emission = units.to_nanometres(*_value_and_unit(channel, "EmissionWavelength", "nm"))
    pinhole = units.parse_positive(_annotated_value(root, channel, AIRY))
    words = mode, channel.get("IlluminationType"), channel.get("ContrastMethod")
    # A laser scanner's pinhole lies behind further magnification, which OME does not record.
    if mode == "SpinningDiskConfocal":
        diameter = units.to_spacing(*_value_and_unit(channel, "PinholeSize", "µm"))
        magnification = units.parse_positive(lens.get("NominalMagnification"))
        pinhole = pinhole or units.airy_units(diameter, magnification, na, emission)
    return Optics(
        units.parse_modality(*words, _annotated_value(root, channel, MODALITY)),
        na,
        units.parse_positive(settings.get("RefractiveIndex"))
        or units.refractive_index(lens.get("Immersion"))
        or units.refractive_index(settings.get("Medium")),
        emission,
        units.to_nanometres(*_value_and_unit(channel, "ExcitationWavelength", "nm")),
        pinhole,
        units.parse_positive(_annotated_value(root, channel, AIRY_WAVELENGTH)),
    )


def _read_channel(channel: Element) -> Channel:
    rgba = units.parse_number(channel.get("Color"))
    colour = None if rgba is None else tuple((int(rgba) % 2**32).to_bytes(4)[:3])
    return Channel(channel.get("Name"), colour)


def read_acquisition(root: Element, image: Element) -> Acquisition:
    pixels, label = child(image, "Pixels"), child(image, "StageLabel")
    channels, plane = pixels.findall("Channel"), child(pixels, "Plane")
    return Acquisition(
        read_spacing(pixels),
        optics=tuple(_read_optics(root, image, each) for each in channels or [Element("")]),
        name=image.get("Name"),
        channels=tuple(_read_channel(each) for each in channels),
        interval=units.to_seconds(*_value_and_unit(pixels, "TimeIncrement", "s")),
        position=Position(
            *(
                units.to_microns(
                    *_value_and_unit(
                        *((label, a) if a in label.attrib else (plane, f"Position{a}")), ""
                    )
                )
                for a in "ZYX"
            )
        ),
    )


def read_provenance(root: Element) -> tuple[str, ...]:
    annotations = root.findall(f"{{*}}StructuredAnnotations/*[@Namespace='{PROVENANCE}']")
    return tuple(annotation.findtext("{*}Value", "") for annotation in annotations)


def remove(parent: Element, *tags: str) -> None:
    """Remove the children with these tags, in any namespace."""
    parent[:] = [each for each in parent if each.tag.rpartition("}")[2] not in tags]


def keep_images(root: Element, images: list[Element]) -> None:
    """Remove all other images from the document, and the references to them."""
    known = {image.get("ID") for image in images}
    root[:] = [each for each in root if each.tag != "Image" or each in images]
    for parent in root.iter():
        parent[:] = [e for e in parent if not e.tag.endswith("ImageRef") or e.get("ID") in known]
