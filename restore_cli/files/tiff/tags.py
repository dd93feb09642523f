"""Which TIFF tags are copied to the output. All are, except those known to become invalid."""

import re
from typing import Any

from restore_cli.files.provenance import PROGRAM

DESCRIPTION, SOFTWARE, COLOUR_MAP, XMP, IPTC, PHOTOSHOP = 270, 305, 320, 700, 33723, 34377
HISTORY, GDAL_METADATA, GDAL_NODATA = 37395, 42112, 42113
LAYOUT = {
    *range(254, 267),
    273,
    *range(277, 282),
    284,
    *range(288, 294),
    297,
    317,
    *range(321, 333),
}
LAYOUT |= {*range(338, 348), 400, *range(512, 533), *range(32995, 32999), 50674}
"""The tags that describe how the input's pixels were stored, or their range."""
INTERPRETED = {DESCRIPTION, 274, 282, 283, 296, COLOUR_MAP, XMP, IPTC, 34665, 34675, 34853, 40965}
INTERPRETED |= {HISTORY, GDAL_NODATA}
"""The tags that are read into fields of `Picture`, and written from there."""
IN_EXIF = (271, 272, 306, 315, 33432)
"""The tags that other formats keep in EXIF: make, model, date, artist and copyright."""
DROPPED_SILENTLY = {269, 285, 286, 287, SOFTWARE, 316, 318, 319, PHOTOSHOP, 50838, 50839, *IN_EXIF}
"""The tags whose loss gets no warning: names of documents and programs, or named otherwise."""
GEOTIFF = {33550, 33922, 34264, 34735, 34736, 34737}
UNCOPYABLE = {
    37724: "Photoshop layers",
    52545: "content credentials",
    34412: "Zeiss LSM metadata",
    34361: "FluoView metadata",
    **dict.fromkeys((33471, 33560), "Olympus SIS metadata"),
    **dict.fromkeys(range(33628, 33632), "MetaMorph metadata"),
    **dict.fromkeys((65420, 65426, 65432), "NDPI metadata"),
}
"""The tags that hold the input's own pixels, a signature of its bytes, or offsets into it."""
DIRECTORY_TYPES = (13, 18)
"""The field types IFD and IFD8, whose values are offsets into the input."""
MAX_SOFTWARE_NAME = 80
"""A longer Software tag is kept, because some microscopes put all their settings there."""


def raw_bytes(page: Any, code: int) -> bytes | None:
    """Return a tag's value as it is stored."""
    if (tag := page.tags.get(code)) is None:
        return None
    handle = page.parent.filehandle
    handle.seek(tag.valueoffset)
    return bytes(handle.read(tag.valuebytecount)) or None


def _uncopyable_name(tag: Any) -> str | None:
    if tag.code in LAYOUT or tag.code in INTERPRETED:
        return None
    return UNCOPYABLE.get(
        tag.code, f"TIFF tag {tag.code}" if tag.dtype in DIRECTORY_TYPES else None
    )


def copyable_tags(page: Any) -> list[tuple[Any, ...]]:
    """Return the tags to copy, in the form of tifffile's `extratags`."""
    found: list[tuple[Any, ...]] = []
    for code, tag in {tag.code: tag for tag in page.tags}.items():
        if (
            code in LAYOUT
            or code in INTERPRETED
            or _uncopyable_name(tag)
            or not (value := raw_bytes(page, code))
        ):
            continue
        if code == GDAL_METADATA:
            value = re.sub(rb'\s*<Item name="STATISTICS_[^<]*</Item>', b"", value)
        if tag.dtype in (5, 10):  # tifffile miscounts rationals that are given as bytes.
            found.append((code, tag.dtype, tag.count, tuple(map(int, tag.value)), True))
        else:
            found.append((code, tag.dtype, tag.count, value, True))
    return found


def discarded_names(page: Any) -> list[str]:
    """Name the page's tags that no output can carry."""
    return list(dict.fromkeys(filter(None, map(_uncopyable_name, page.tags))))


def notable_names(page: Any, tags: list[tuple[Any, ...]]) -> list[str]:
    """Name those of the copyable `tags` that a user would miss in another format."""
    codes = {tag[0] for tag in tags} - DROPPED_SILENTLY
    listed = [page.tags[code].name for code in sorted(codes - GEOTIFF)]
    found = ["GeoTIFF position"] if codes & GEOTIFF else []
    if listed:
        found.append(f"TIFF {'tags' if len(listed) > 1 else 'tag'} {' '.join(listed)}")
    return found


def read_history(page: Any) -> tuple[list[str], tuple[str, ...]]:
    """Return the lines of the ImageHistory tag: those of other programs, and our own."""
    lines = (raw_bytes(page, HISTORY) or b"").rstrip(b"\0").decode("latin-1").splitlines()
    own = tuple(line for line in lines if line.startswith(PROGRAM) and line.isascii())
    return [line for line in lines if line not in own], own
