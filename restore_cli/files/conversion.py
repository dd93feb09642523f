"""Adapt a picture to an output format.

A format that would lose pixels is refused. Metadata that it cannot hold is dropped and named.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from restore_cli.errors import InputError
from restore_cli.files import exif, samples, xmp
from restore_cli.files.formats import FORMATS, Format, family
from restore_cli.files.picture import Picture
from restore_cli.imaging.colour import linear_to_srgb

METADATA_NAMES = {
    "icc": "colour profile",
    "cicp": "colour space",
    "resolution": "pixel size",
    "exif": "EXIF",
    "xmp": "XMP",
    "iptc": "IPTC",
    "ome": "OME metadata",
}
"""The fields of `Picture` that are also words in `Format.holds`, with their names in warnings."""
MAX_JFIF_DENSITY = 65535
"""The most pixels per inch that a JPEG can state."""


def _may_reduce_to_8_bits(picture: Picture, spec: Format) -> bool:
    """Tell whether a 16-bit picture may be rescaled for a format that has only 8 bits.

    A photograph's values mean the same at any bit depth. Detector counts do not, and are never
    rescaled.
    """
    return bool(picture.linear or picture.bits) and spec.dtypes == ("uint8",)


def _adapt_channels(spec: Format, picture: Picture) -> Picture:
    """Take three unlabelled FITS planes as RGB if the format has no stacks, and drop padding."""
    undecided = picture.native.get("may_be_rgb") and picture.colour == "grey"
    if undecided and not spec.has("stack"):
        return picture.as_rgb()
    if picture.spare and not spec.has("channels"):
        return replace(picture, pixels=picture.pixels[..., : picture.channels], extras=0)
    return picture


def _check_type(picture: Picture, name: str, dtype: np.dtype[Any] | None) -> None:
    spec, wanted = FORMATS[name], (dtype or picture.pixels.dtype).name
    reducible = wanted == "uint16" and _may_reduce_to_8_bits(picture, spec)
    if spec.dtypes and wanted not in spec.dtypes and not reducible:
        raise InputError(
            f"{name.upper()} cannot hold {wanted} pixels; "
            f"write TIFF, or give --dtype {' or '.join(spec.dtypes)}"
        )


def check_can_hold(pictures: list[Picture], name: str, dtype: np.dtype[Any] | None = None) -> None:
    """Refuse the format `name` if it would lose pixels, channels or bit depth."""
    spec = FORMATS[name]
    if spec.written_as:
        raise InputError(f"{name.upper()} is only read; write {spec.written_as.upper()}")
    spec.check_installed()
    for picture in (_adapt_channels(spec, each) for each in pictures):
        if spec.max_side and (side := max(picture.pixels.shape[-3:-1])) > spec.max_side:
            raise InputError(
                f"a side of {side:,} px is over {name.upper()}'s limit of {spec.max_side:,}; "
                "write TIFF"
            )
        _check_type(picture, name, dtype)
        own = picture.format == name  # A PNM or GIF with several images can be written as it was.
        needs = {
            "series": (len(pictures) > 1 and not own, "several images"),
            "stack": (picture.pixels.ndim > 3 and not own, "a stack"),
            "alpha": (picture.extras > 0, "alpha"),
            "cmyk": (picture.colour == "cmyk", "CMYK"),
            "channels": (picture.colour == "channels" or picture.extras > 1, "these channels"),
        }
        for feature, (needed, words) in needs.items():
            if needed and not spec.has(feature):
                raise InputError(f"{name.upper()} cannot hold {words}; write TIFF")


def _reduce_to_8_bits(picture: Picture) -> Picture:
    """Rescale to 8 bits. Linear light is encoded as sRGB, or its shadows would be quantised."""
    if not picture.linear:
        return replace(picture, pixels=samples.reduce_bit_depth(picture.pixels, 8), bits=None)
    levels = linear_to_srgb(np.arange(samples.UINT16_MAX + 1) / samples.UINT16_MAX)
    pixels = np.rint(255 * levels).astype(np.uint8)[picture.pixels]
    return replace(picture, pixels=pixels, linear=False, icc=None)


def _adapt_orientation(picture: Picture, spec: Format) -> Picture:
    """Keep the stored orientation if the format has a tag for it, and else store pixels upright."""
    if picture.orientation not in range(2, 9):
        return picture
    if spec.has("orientation"):
        bare = not picture.exif and family(picture.format) != "tiff"
        stated = exif.from_tags({exif.ORIENTATION: picture.orientation}) if bare else picture.exif
        return replace(picture, exif=stated)
    sideways = picture.orientation > 4 and picture.resolution
    return replace(
        picture,
        orientation=1,
        resolution=sideways[::-1] if sideways else picture.resolution,
        exif=exif.reset_orientation(picture.exif),
        xmp=xmp.reset_orientation(picture.xmp),
    )


def _adapt_resolution(picture: Picture, spec: Format) -> Picture | None:
    """Put the resolution where the format keeps it, perhaps in EXIF. Return None if nowhere."""
    if not picture.resolution or (spec.has("ome") and picture.acquisition.spacing.x):
        return picture
    if not picture.physical:
        return picture if spec.has("aspect") else None
    if spec.has("resolution"):
        dense = picture.format == "jpeg" and max(picture.resolution) > MAX_JFIF_DENSITY
        return None if dense else picture
    if not spec.has("exif"):
        return None
    if not picture.exif:
        tags = exif.X_RESOLUTION, exif.Y_RESOLUTION, exif.RESOLUTION_UNIT
        stated = dict(zip(tags, (*picture.resolution, 2), strict=True))
        return replace(picture, exif=exif.from_tags(stated))
    pairs = zip(exif.read_resolution(picture.exif) or (0, 0), picture.resolution, strict=True)
    return picture if all(math.isclose(a, b, rel_tol=1e-3) for a, b in pairs) else None


def _lost_in_conversion(picture: Picture, spec: Format) -> list[str]:
    """Name the acquisition metadata and channels that the format has no place for."""
    acquisition, (z, y, x) = picture.acquisition, picture.acquisition.spacing
    in_plane = (x or y) and not (picture.resolution and picture.physical)
    facts = {
        "voxel size": (z or in_plane) and not spec.has("ome"),
        "optics": any(any(vars(o).values()) for o in acquisition.optics) and not spec.has("ome"),
        "no-data value": acquisition.nodata is not None and not spec.has("nodata"),
        f"white level ({picture.white})": picture.white,
        "extra channels": picture.spare and not spec.has("channels"),
    }
    return [name for name, lost in facts.items() if lost]


def convert(picture: Picture, name: str) -> tuple[Picture, list[str]]:
    """Return the picture with only the metadata that the format holds, and name the rest."""
    spec, lost = FORMATS[name], list[str]()
    changes_format = family(picture.format) != family(name)
    if changes_format:
        lost += [*picture.native_names, *_lost_in_conversion(picture, spec)]
    if not spec.has("streaming"):
        picture = replace(picture, pixels=np.asarray(picture.pixels))
    picture = replace(_adapt_channels(spec, picture), format=name)
    if changes_format:
        picture = replace(picture, native={}, xmp=xmp.without_attachments(picture.xmp))
    if picture.pixels.dtype == np.uint16 and _may_reduce_to_8_bits(picture, spec):
        lost += [f"{picture.bits}-bit depth"] if picture.bits else []
        picture = _reduce_to_8_bits(picture)
    picture = _adapt_orientation(picture, spec)
    placed = _adapt_resolution(picture, spec)
    held = {field: spec.has(field) for field in METADATA_NAMES} | {"resolution": placed is not None}
    dropped: dict[str, Any] = {
        f: None for f in METADATA_NAMES if getattr(picture, f) and not held[f]
    }
    picture = replace(placed or picture, **dropped)
    lost += [METADATA_NAMES[field] for field in dropped]
    if spec.has("xmp") and not spec.has("history"):
        picture = replace(picture, xmp=xmp.with_history(picture.xmp, picture.provenance))
    return picture, lost
