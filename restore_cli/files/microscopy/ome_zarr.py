"""Read OME-Zarr (NGFF 0.1 to 0.6) at full resolution: one image, a collection or a plate."""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from restore_cli.errors import InputError, import_extra
from restore_cli.files.limits import MAX_PIXELS
from restore_cli.files.microscopy import ome_xml, units
from restore_cli.files.microscopy.lazy import lazy
from restore_cli.files.microscopy.scenes import split_scenes
from restore_cli.files.picture import Picture
from restore_cli.imaging.acquisition import Acquisition, Channel, Position, Spacing

DOCUMENT = "OME/METADATA.ome.xml"
TRANSFORMATIONS = "coordinateTransformations"
COLLECTION = "bioformats2raw.layout"
ORDER = "TCZYX"
KNOWN_VERSIONS = re.compile(r"0\.[1-6](?!\d)")
"""The versions of the NGFF specification that are read, with their drafts."""
SCALE_AND_SHIFT = ("identity", "scale", "translation")
"""The coordinate transformations that a voxel size and a position can express."""


class StoreLayout(NamedTuple):
    """An image's path and layout in its store, which the output repeats."""

    zarr_format: int
    path: str
    axes: str
    levels: int
    attributes: dict[str, dict[str, Any]]
    """The attributes of its group and of the groups above it, by path."""


def ngff_metadata(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return a group's NGFF metadata, which is under the key `ome` from version 0.5 on."""
    found: dict[str, Any] = attributes.get("ome", attributes)
    return found


def _find_images(group: Any) -> list[Any]:
    """Return the groups that hold one image each."""
    stated = ngff_metadata(dict(group.attrs))
    if "multiscales" in stated:
        return [group]
    if "plate" in stated or "well" in stated:
        listed = stated["plate"]["wells"] if "plate" in stated else stated["well"]["images"]
        names = [each["path"] for each in listed]
    else:
        names = ngff_metadata(dict(group["OME"].attrs)).get("series", []) if "OME" in group else []
        names = names or sorted(group.group_keys(), key=lambda name: (len(name), name))
    return [image for name in names for image in _find_images(group[name])]


def _normalise_axes(stated: list[Any]) -> list[dict[str, str]]:
    """Rename the axes to T, C, Z, Y and X where their type or name allows it."""
    axes = [each if isinstance(each, dict) else {"name": str(each)} for each in stated]
    letters = {"time": "T", "channel": "C"}
    names = [letters.get(each.get("type", ""), each["name"].upper()) for each in axes]
    if not {"Y", "X"} <= set(names):
        names[-2:] = "YX"
    return [each | {"name": name} for each, name in zip(axes, names, strict=True)]


def _stated_axes(multiscale: dict[str, Any]) -> list[Any] | None:
    """Return the axes. From version 0.6 on, they belong to the arrays' output coordinate system."""
    if not (systems := multiscale.get("coordinateSystems")):
        return multiscale.get("axes")
    outputs = [each.get("output") for each in multiscale["datasets"][0].get(TRANSFORMATIONS, ())]
    names = [each.get("name") if isinstance(each, dict) else each for each in outputs]
    return list(next((each for each in systems if each["name"] in names), systems[0])["axes"])


def _flatten(transformations: Iterable[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    for each in transformations:
        yield from _flatten(each["transformations"]) if each.get("type") == "sequence" else [each]


def _transformations(multiscale: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the steps from the finest array's indices to physical coordinates.

    From version 0.6 on, the image's own transformations lead further, to other coordinate systems.
    """
    owners = [multiscale["datasets"][0]]
    if "coordinateSystems" not in multiscale:
        owners.append(multiscale)
    return [step for owner in owners for step in _flatten(owner.get(TRANSFORMATIONS, ()))]


def _is_understood(step: dict[str, Any]) -> bool:
    """Tell whether a step is a scale or a shift whose numbers are in the metadata itself."""
    return step.get("type") in SCALE_AND_SHIFT and "path" not in step


def _scale_and_offset(multiscale: dict[str, Any], count: int) -> tuple[Any, Any]:
    """Return the finest level's scale and offset along each axis, or zeros if they are unknown."""
    scale, offset = np.ones(count), np.zeros(count)
    for step in _transformations(multiscale):
        if not _is_understood(step):
            return np.zeros(count), np.zeros(count)
        factor = step.get("scale", 1)
        scale, offset = scale * factor, offset * factor + step.get("translation", 0)
    return scale, offset


def _check_metadata(stated: dict[str, Any], ndim: int) -> Iterator[str]:
    """Yield a warning for each part of the metadata whose meaning is not known."""
    multiscale = stated["multiscales"][0]
    version, axes = (
        str(stated.get("version") or multiscale.get("version", "")),
        _stated_axes(multiscale),
    )
    if version and not KNOWN_VERSIONS.match(version):
        if not axes:
            raise InputError(f"OME-Zarr version {version} is not supported; versions to 0.6 are")
        yield f"OME-Zarr version {version} is unknown, so it is read by the rules of version 0.6"
    if not axes and 2 < ndim < len(ORDER):
        yield f"its metadata does not name its axes, so they are taken to be {ORDER[-ndim:]}"
    for step in _transformations(multiscale):
        if not _is_understood(step):
            yield f"its {step.get('type')} transformation is not read, so its voxel size is unknown"


def _unused_parts(group: Any, stated: dict[str, Any]) -> Iterator[str]:
    """Yield the names of the parts of an image that no output carries."""
    first, *others = stated["multiscales"]
    yield from (name for name in ("labels", "tables") if name in group)
    if others:
        yield "further multiscale images"
    if "coordinateSystems" in first and first.get(TRANSFORMATIONS):
        yield "transformations to other coordinate systems"


def _read_acquisition(
    stated: dict[str, Any], axes: list[dict[str, str]], known: Acquisition
) -> Acquisition:
    """Combine NGFF's metadata with `known`, which is from the OME-XML. NGFF's takes precedence."""
    multiscale = stated["multiscales"][0]
    scale, offset = (
        {axis["name"]: (n, axis.get("unit")) for axis, n in zip(axes, values, strict=True)}
        for values in _scale_and_offset(multiscale, len(axes))
    )
    steps = (units.to_spacing(*scale[a]) if a in scale else None for a in "ZYX")
    corner = (units.to_microns(*offset[a]) if a in offset else None for a in "ZYX")
    shown = tuple(
        Channel(each.get("label"), units.parse_colour(each.get("color")))
        for each in stated.get("omero", {}).get("channels", ())
    )
    return replace(
        known,
        spacing=Spacing(*(new or old for new, old in zip(steps, known.spacing, strict=True))),
        position=Position(*(new or old for new, old in zip(corner, known.position, strict=True))),
        interval=units.to_seconds(*scale.get("T", (None, None))) or known.interval,
        name=multiscale.get("name") or known.name,
        channels=shown or known.channels,
    )


def _chunk_size(array: Any) -> int:
    """Return the samples in one chunk. Even a store that is streamed decompresses chunks whole."""
    if (size := math.prod(array.chunks)) > MAX_PIXELS:
        raise InputError(f"its chunks of {size:,} pixels are over the limit of {MAX_PIXELS:,}")
    return int(size)


def _lazy_pixels(array: Any) -> Any:
    return lazy(array.shape, array.dtype, array.__getitem__)


def _read_image(root: Any, group: Any, known: Acquisition) -> list[Picture]:
    stated = ngff_metadata(dict(group.attrs))
    multiscale = stated["multiscales"][0]
    array = group[multiscale["datasets"][0]["path"]]
    warnings = tuple(_check_metadata(stated, array.ndim))
    axes = _normalise_axes(_stated_axes(multiscale) or list(ORDER[-array.ndim :]))
    names, acquisition = [axis["name"] for axis in axes], _read_acquisition(stated, axes, known)
    found = split_scenes(_lazy_pixels(array), names, lambda _: acquisition)
    parts = group.path.split("/")
    above = {"/".join(parts[:depth]) for depth in range(len(parts) + 1)}
    layout = StoreLayout(
        root.metadata.zarr_format,
        group.path,
        "".join(axis for axis in ORDER if axis in names),
        len(multiscale["datasets"]),
        {path: dict((root[path] if path else root).attrs) for path in above},
    )
    left_out = tuple(_unused_parts(group, stated))
    if any("scene" in ngff_metadata(each) for each in layout.attributes.values()):
        left_out += ("scene, which relates its images' coordinates",)
    native = {"chunk": _chunk_size(array)} | ({"layout": layout} if len(found) == 1 else {})
    return [
        replace(picture, native=native, left_out=left_out, warnings=warnings) for picture in found
    ]


def _read_plain_array(array: Any) -> list[Picture]:
    """Read a Zarr array without NGFF metadata. Its dimensions may have names."""
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    if array.ndim < 2:
        raise InputError(f"an array of shape {array.shape} is not an image")
    if names and all(names):
        axes = [axis["name"] for axis in _normalise_axes(list(names))]
        return split_scenes(_lazy_pixels(array), axes, lambda _: Acquisition())
    pixels = lazy((*array.shape, 1), array.dtype, lambda box: array[box[:-1]][..., None])
    return [Picture(pixels)]


@contextmanager
def open_lazily(path: Path) -> Iterator[list[Picture]]:
    zarr = import_extra("zarr", "microscopy")
    root = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
    if isinstance(root, zarr.Array):
        yield [
            replace(each, native={"chunk": _chunk_size(root)}) for each in _read_plain_array(root)
        ]
        return
    groups = _find_images(root)
    if not groups:
        raise InputError("the store holds no OME-Zarr image; give the path of an array in it")
    document = ome_xml.parse(
        (path / DOCUMENT).read_bytes() if (path / DOCUMENT).is_file() else "<OME/>"
    )
    described = [ome_xml.read_acquisition(document, image) for image in document.findall("Image")]
    matches = len(described) == len(groups)
    found = [
        picture
        for group, known in zip(
            groups, described if matches else [Acquisition()] * len(groups), strict=True
        )
        for picture in _read_image(root, group, known)
    ]
    text = ome_xml.as_text(document) if matches and len(found) == len(groups) else None
    provenance = ome_xml.read_provenance(document)
    yield [replace(picture, ome=text, provenance=provenance) for picture in found]
