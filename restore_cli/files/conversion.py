"""What a format can take of a picture. Pixels are never lost unasked; metadata is named."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from restore_cli.errors import InputError
from restore_cli.files import exif, samples, xmp
from restore_cli.files.formats import FORMATS, Format, family
from restore_cli.files.picture import Picture
from restore_cli.imaging.colour import linear_to_srgb

NAMES = {
    "icc": "colour profile",
    "cicp": "colour space",
    "resolution": "pixel size",
    "exif": "EXIF",
    "xmp": "XMP",
    "iptc": "IPTC",
    "ome": "OME metadata",
}
"""Fields of a picture that are also words in `Format.holds`, with the names that users know."""
JFIF_DENSITY = 65535
"""The most pixels per inch that a JPEG can state."""


def _is_narrowed(picture: Picture, kind: Format) -> bool:
    """A photograph's values mean the same at any depth. Counts do not, and are never rescaled."""
    return bool(picture.linear or picture.bits) and kind.dtypes == ("uint8",)


def _shaped_for(kind: Format, picture: Picture) -> Picture:
    """Three planes that a FITS file says nothing of are colours, if a stack is no option."""
    undecided = picture.native.get("may_be_rgb") and picture.colour == "grey"
    if undecided and not kind.has("stack"):
        return picture.as_rgb()
    if picture.spare and not kind.has("channels"):
        return replace(picture, pixels=picture.pixels[..., : picture.channels], extras=0)
    return picture


def _check_type(picture: Picture, name: str, dtype: np.dtype[Any] | None) -> None:
    kind, wanted = FORMATS[name], (dtype or picture.pixels.dtype).name
    narrowed = wanted == "uint16" and _is_narrowed(picture, kind)
    if kind.dtypes and wanted not in kind.dtypes and not narrowed:
        raise InputError(
            f"{name.upper()} cannot hold {wanted} pixels; "
            f"write TIFF, or give --dtype {' or '.join(kind.dtypes)}"
        )


def check_fits(pictures: list[Picture], name: str, dtype: np.dtype[Any] | None = None) -> None:
    """Refuse a format that would lose pixels."""
    kind = FORMATS[name]
    if kind.written_as:
        raise InputError(f"{name.upper()} is only read; write {kind.written_as.upper()}")
    kind.check_installed()
    for picture in (_shaped_for(kind, each) for each in pictures):
        if kind.max_side and (side := max(picture.pixels.shape[-3:-1])) > kind.max_side:
            raise InputError(
                f"a side of {side:,} px is over {name.upper()}'s limit of {kind.max_side:,}; "
                "write TIFF"
            )
        _check_type(picture, name, dtype)
        own = picture.format == name  # a PNM or GIF with several images can be one again
        needs = {
            "series": (len(pictures) > 1 and not own, "several images"),
            "stack": (picture.pixels.ndim > 3 and not own, "a stack"),
            "alpha": (picture.extras > 0, "alpha"),
            "cmyk": (picture.colour == "cmyk", "CMYK"),
            "channels": (picture.colour == "channels" or picture.extras > 1, "these channels"),
        }
        for feature, (needed, words) in needs.items():
            if needed and not kind.has(feature):
                raise InputError(f"{name.upper()} cannot hold {words}; write TIFF")


def _in_8_bits(picture: Picture) -> Picture:
    """Linear light becomes sRGB, as 8 bits are too few for its shadows."""
    if not picture.linear:
        return replace(picture, pixels=samples.narrowed(picture.pixels, 8), bits=None)
    levels = linear_to_srgb(np.arange(samples.FULL + 1) / samples.FULL)
    pixels = np.rint(255 * levels).astype(np.uint8)[picture.pixels]
    return replace(picture, pixels=pixels, linear=False, icc=None)


def _oriented(picture: Picture, kind: Format) -> Picture:
    """Pixels are stored as they were where a tag can turn them, and else as they are shown."""
    if picture.orientation not in range(2, 9):
        return picture
    if kind.has("orientation"):
        bare = not picture.exif and family(picture.format) != "tiff"
        stated = exif.made_of({exif.ORIENTATION: picture.orientation}) if bare else picture.exif
        return replace(picture, exif=stated)
    sideways = picture.orientation > 4 and picture.resolution
    return replace(
        picture,
        orientation=1,
        resolution=sideways[::-1] if sideways else picture.resolution,
        exif=exif.upright(picture.exif),
        xmp=xmp.upright(picture.xmp),
    )


def _with_resolution(picture: Picture, kind: Format) -> Picture | None:
    """None if the format has no place for it. EXIF is one."""
    if not picture.resolution or (kind.has("ome") and picture.acquisition.spacing.x):
        return picture
    if not picture.physical:
        return picture if kind.has("aspect") else None
    if kind.has("resolution"):
        dense = picture.format == "jpeg" and max(picture.resolution) > JFIF_DENSITY
        return None if dense else picture
    if not kind.has("exif"):
        return None
    if not picture.exif:
        tags = exif.X_RESOLUTION, exif.Y_RESOLUTION, exif.RESOLUTION_UNIT
        stated = dict(zip(tags, (*picture.resolution, 2), strict=True))
        return replace(picture, exif=exif.made_of(stated))
    pairs = zip(exif.resolution_in(picture.exif) or (0, 0), picture.resolution, strict=True)
    return picture if all(math.isclose(a, b, rel_tol=1e-3) for a, b in pairs) else None


def _unheld_facts(picture: Picture, kind: Format) -> list[str]:
    """Of those that only a change of format can lose."""
    acquisition, (z, y, x) = picture.acquisition, picture.acquisition.spacing
    in_plane = (x or y) and not (picture.resolution and picture.physical)
    facts = {
        "voxel size": (z or in_plane) and not kind.has("ome"),
        "optics": any(any(vars(o).values()) for o in acquisition.optics) and not kind.has("ome"),
        "no-data value": acquisition.nodata is not None and not kind.has("nodata"),
        f"white level ({picture.white})": picture.white,
        "extra channels": picture.spare and not kind.has("channels"),
    }
    return [name for name, lost in facts.items() if lost]


def converted(picture: Picture, name: str) -> tuple[Picture, list[str]]:
    """The picture with only the metadata that the format holds, and the names of the rest."""
    kind, lost = FORMATS[name], list[str]()
    foreign = family(picture.format) != family(name)
    if foreign:
        lost += [*picture.native_names, *_unheld_facts(picture, kind)]
    if not kind.has("pieces"):
        picture = replace(picture, pixels=np.asarray(picture.pixels))
    picture = replace(_shaped_for(kind, picture), format=name)
    if foreign:
        picture = replace(picture, native={}, xmp=xmp.without_attachments(picture.xmp))
    if picture.pixels.dtype == np.uint16 and _is_narrowed(picture, kind):
        lost += [f"{picture.bits}-bit depth"] if picture.bits else []
        picture = _in_8_bits(picture)
    picture = _oriented(picture, kind)
    placed = _with_resolution(picture, kind)
    held = {field: kind.has(field) for field in NAMES} | {"resolution": placed is not None}
    unheld: dict[str, Any] = {f: None for f in NAMES if getattr(picture, f) and not held[f]}
    picture = replace(placed or picture, **unheld)
    lost += [NAMES[field] for field in unheld]
    if kind.has("xmp") and not kind.has("history"):
        picture = replace(picture, xmp=xmp.with_history(picture.xmp, picture.provenance))
    return picture, lost
