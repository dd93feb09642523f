"""What OME-XML says of its images."""

from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from restore_cli.files.microscopy import units
from restore_cli.imaging.acquisition import Acquisition, Channel, Optics, Position, Spacing

PROVENANCE = "restore-cli/provenance"
OPTICS = "restore-cli/optics"
"""The namespaces of our annotations. The second holds what OME has no field for."""
AIRY = "PinholeAiryUnits"


def parse(text: str | bytes) -> Element:
    """OME's own namespace moves from the tags to the root's `xmlns`, where it is written back."""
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
    """An empty element stands for one that is missing."""
    found = parent.find(path)
    return Element("") if found is None else found


def _measure(element: Element, key: str, usual_unit: str) -> tuple[str | None, str]:
    return element.get(key), element.get(f"{key}Unit", usual_unit)


def spacing_of(pixels: Element) -> Spacing:
    return Spacing(*(units.step(*_measure(pixels, f"PhysicalSize{a}", "µm")) for a in "ZYX"))


def _lens(root: Element, image: Element) -> Element:
    """The objective that the image names, or the only one."""
    lenses, chosen = root.findall("Instrument/Objective"), child(image, "ObjectiveSettings")
    used = [lens for lens in lenses if lens.get("ID") == chosen.get("ID")]
    return (used or lenses)[0] if used or len(lenses) == 1 else Element("")


def _noted(root: Element, channel: Element, key: str) -> str | None:
    references = {each.get("ID") for each in channel.findall("AnnotationRef")}
    notes = root.iterfind(f"StructuredAnnotations/MapAnnotation[@Namespace='{OPTICS}']")
    found = (
        note.findtext(f"Value/M[@K='{key}']") for note in notes if note.get("ID") in references
    )
    return next(found, None) if references else None


def _optics(root: Element, image: Element, channel: Element) -> Optics:
    lens, settings = _lens(root, image), child(image, "ObjectiveSettings")
    na, mode = units.stated(lens.get("LensNA")), channel.get("AcquisitionMode")
    emission = units.nanometres(*_measure(channel, "EmissionWavelength", "nm"))
    pinhole = units.stated(_noted(root, channel, AIRY))
    if mode == "SpinningDiskConfocal":  # a scanner's pinhole lies behind optics that OME omits
        diameter = units.step(*_measure(channel, "PinholeSize", "µm"))
        magnification = units.stated(lens.get("NominalMagnification"))
        pinhole = pinhole or units.airy_units(diameter, magnification, na, emission)
    return Optics(
        units.modality_in(mode, channel.get("IlluminationType")),
        na,
        units.stated(settings.get("RefractiveIndex"))
        or units.index_of(lens.get("Immersion"))
        or units.index_of(settings.get("Medium")),
        emission,
        units.nanometres(*_measure(channel, "ExcitationWavelength", "nm")),
        pinhole,
    )


def _channel(channel: Element) -> Channel:
    rgba = units.signed(channel.get("Color"))
    colour = None if rgba is None else tuple((int(rgba) % 2**32).to_bytes(4)[:3])
    return Channel(channel.get("Name"), colour)


def acquisition_of(root: Element, image: Element) -> Acquisition:
    pixels, label = child(image, "Pixels"), child(image, "StageLabel")
    channels, plane = pixels.findall("Channel"), child(pixels, "Plane")
    return Acquisition(
        spacing_of(pixels),
        optics=tuple(_optics(root, image, each) for each in channels or [Element("")]),
        name=image.get("Name"),
        channels=tuple(_channel(each) for each in channels),
        interval=units.seconds(*_measure(pixels, "TimeIncrement", "s")),
        position=Position(
            *(
                units.microns(
                    *_measure(*((label, a) if a in label.attrib else (plane, f"Position{a}")), "")
                )
                for a in "ZYX"
            )
        ),
    )


def provenance_of(root: Element) -> tuple[str, ...]:
    notes = root.findall(f"{{*}}StructuredAnnotations/*[@Namespace='{PROVENANCE}']")
    return tuple(note.findtext("{*}Value", "") for note in notes)


def remove(parent: Element, *tags: str) -> None:
    parent[:] = [each for each in parent if each.tag.rpartition("}")[2] not in tags]


def keep_images(root: Element, images: list[Element]) -> None:
    """Drop the others, and what points to them."""
    known = {image.get("ID") for image in images}
    root[:] = [each for each in root if each.tag != "Image" or each in images]
    for parent in root.iter():
        parent[:] = [e for e in parent if not e.tag.endswith("ImageRef") or e.get("ID") in known]
