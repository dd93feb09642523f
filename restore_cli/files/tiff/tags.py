"""Which tags go along with the pixels. Any that is not known to be unfit does."""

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
"""They tell how the input's pixels were stored, or what range they had."""
MODELLED = {DESCRIPTION, 274, 282, 283, 296, COLOUR_MAP, XMP, IPTC, 34665, 34675, 34853, 40965}
MODELLED |= {HISTORY, GDAL_NODATA}
"""A picture has its own place for these."""
IN_EXIF = (271, 272, 306, 315, 33432)
"""Make, model, date, artist and copyright."""
NOT_MISSED = {269, 285, 286, 287, SOFTWARE, 316, 318, 319, PHOTOSHOP, 50838, 50839, *IN_EXIF}
"""Names of documents and programs, and the like; or tags whose loss is named otherwise."""
GEOTIFF = {33550, 33922, 34264, 34735, 34736, 34737}
UNFIT = {
    37724: "Photoshop layers",
    52545: "content credentials",
    34412: "Zeiss LSM metadata",
    34361: "FluoView metadata",
    **dict.fromkeys((33471, 33560), "Olympus SIS metadata"),
    **dict.fromkeys(range(33628, 33632), "MetaMorph metadata"),
    **dict.fromkeys((65420, 65426, 65432), "NDPI metadata"),
}
"""They hold the input's own pixels, a signature of its bytes, or offsets into it."""
DIRECTORY_TYPES = (13, 18)
LONGEST_NAME = 80
"""Of a program. Some microscopes put all of their settings in the Software tag instead."""


def raw(page: Any, code: int) -> bytes | None:
    """A tag's bytes as they are stored."""
    if (tag := page.tags.get(code)) is None:
        return None
    handle = page.parent.filehandle
    handle.seek(tag.valueoffset)
    return bytes(handle.read(tag.valuebytecount)) or None


def _unfit(tag: Any) -> str | None:
    if tag.code in LAYOUT or tag.code in MODELLED:
        return None
    return UNFIT.get(tag.code, f"TIFF tag {tag.code}" if tag.dtype in DIRECTORY_TYPES else None)


def carried(page: Any) -> list[tuple[Any, ...]]:
    """As tifffile's `extratags`."""
    found: list[tuple[Any, ...]] = []
    for code, tag in {tag.code: tag for tag in page.tags}.items():
        if code in LAYOUT or code in MODELLED or _unfit(tag) or not (value := raw(page, code)):
            continue
        if code == GDAL_METADATA:
            value = re.sub(rb'\s*<Item name="STATISTICS_[^<]*</Item>', b"", value)
        if tag.dtype in (5, 10):  # tifffile miscounts fractions that come as bytes
            found.append((code, tag.dtype, tag.count, tuple(map(int, tag.value)), True))
        else:
            found.append((code, tag.dtype, tag.count, value, True))
    return found


def left_out(page: Any) -> list[str]:
    return list(dict.fromkeys(filter(None, map(_unfit, page.tags))))


def names(page: Any, tags: list[tuple[Any, ...]]) -> list[str]:
    """What a user would miss of the `carried` tags, in another format."""
    codes = {tag[0] for tag in tags} - NOT_MISSED
    listed = [page.tags[code].name for code in sorted(codes - GEOTIFF)]
    found = ["GeoTIFF position"] * bool(codes & GEOTIFF)
    return found + [f"TIFF tag{'s' * (len(listed) > 1)} {' '.join(listed)}"] * bool(listed)


def history(page: Any) -> tuple[list[str], tuple[str, ...]]:
    """Other programs' lines, and this one's."""
    lines = (raw(page, HISTORY) or b"").rstrip(b"\0").decode("latin-1").splitlines()
    own = tuple(line for line in lines if line.startswith(PROGRAM) and line.isascii())
    return [line for line in lines if line not in own], own
