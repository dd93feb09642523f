"""HEIF, the container of AVIF and HEIC (ISO 23008-12): items, their properties and references.

The codec libraries decode the pixels. This module reads and writes the metadata.
"""

import io
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from restore_cli.errors import InputError
from restore_cli.files import exif, xmp
from restore_cli.files.boxes import Box, exif_payload, join_boxes, parse_boxes
from restore_cli.files.picture import Picture, non_srgb_cicp

VERSION_0 = bytes(4)
XMP_TYPE = b"application/rdf+xml"
ALPHA_URNS = (b"auxiliary:alpha", b"auxid:1")
"""Parts of the URNs by which AV1 and HEVC mark an auxiliary image as alpha."""


@dataclass
class Item:
    """An image, a tile or a block of metadata."""

    description: bytes
    """The rest of its `infe` box: a four-character type, a name, and perhaps a media type."""
    data: bytes = b""
    properties: list[tuple[Box, bool]] = field(default_factory=list)
    """Each property, and whether it is essential (a reader must understand it)."""
    links: list[tuple[bytes, int]] = field(default_factory=list)
    """The type of each reference, and the number of the item that it points to."""

    def properties_of(self, kind: bytes) -> list[bytes]:
        """Return the payloads of the item's properties of this type."""
        return [box.content for box, _ in self.properties if box.kind == kind]

    def targets(self, kind: bytes) -> list[int]:
        """Return the numbers of the items that references of this type point to."""
        return [number for each, number in self.links if each == kind]


@dataclass
class Container:
    """A file's `ftyp` box, the number of its primary item, and all items by number."""

    brands: Box
    primary: int
    items: dict[int, Item]

    def linked_to(self, number: int, kind: bytes) -> list[Item]:
        """Return the items that have a reference of this type to item `number`."""
        return [item for item in self.items.values() if number in item.targets(kind)]


class _FullBox(io.BytesIO):
    """A reader of the fields of a box that starts with a version and flags."""

    def __init__(self, content: bytes) -> None:
        super().__init__(content)
        self.version, self.flags = self.number(1), self.number(3)

    def number(self, size: int) -> int:
        if len(taken := self.read(size)) < size:
            raise InputError("the file's list of items is damaged")
        return int.from_bytes(taken)


def _item_data(fields: _FullBox, sources: tuple[bytes, bytes]) -> Iterator[tuple[int, bytes]]:
    """Yield each item's number and data, which `iloc` locates in the file or in the `idat` box."""
    wide, sizes = 2 if fields.version < 2 else 4, fields.number(2)
    offset_size, length_size, base_size, index_size = (sizes >> n & 15 for n in (12, 8, 4, 0))
    budget = 2 * sum(map(len, sources))  # Extents may overlap, so their total needs a bound.
    for _ in range(fields.number(wide)):
        number, source = fields.number(wide), sources[fields.version and fields.number(2) & 1]
        fields.number(2)
        base, parts = fields.number(base_size), []
        for _ in range(fields.number(2)):
            fields.number(index_size if fields.version else 0)
            start, length = base + fields.number(offset_size), fields.number(length_size)
            parts.append(source[start : start + length] if length else source[start:])
            if (budget := budget - len(parts[-1]) - 1) < 0:
                raise InputError("the file's list of items is damaged")
        yield number, b"".join(parts)


def _attach_properties(items: dict[int, Item], content: bytes) -> None:
    pool, *tables = parse_boxes(content)
    properties = list(parse_boxes(pool.content))
    for fields in (_FullBox(table.content) for table in tables if table.kind == b"ipma"):
        size = 1 + (fields.flags & 1)
        for _ in range(fields.number(4)):
            item = items.get(fields.number(4 if fields.version else 2), Item(b""))
            for _ in range(fields.number(1)):
                essential, place = divmod(fields.number(size), 2 ** (8 * size - 1))
                item.properties += [(box, bool(essential)) for box in properties[place - 1 : place]]


def _attach_links(items: dict[int, Item], fields: _FullBox) -> None:
    wide = 4 if fields.version else 2
    for kind, content in parse_boxes(fields.read()):
        link = _FullBox(VERSION_0 + content)
        item = items.get(link.number(wide), Item(b""))
        item.links += [(kind, link.number(wide)) for _ in range(link.number(2))]


def parse(data: bytes) -> Container:
    top = parse_boxes(data)
    brands, meta = next(top), next((box for box in top if box.kind == b"meta"), None)
    if meta is None:
        raise InputError("the file holds no still image")
    parts, items = dict(parse_boxes(meta.content[4:])), {}
    listed = _FullBox(parts[b"iinf"])
    listed.number(4 if listed.version else 2)
    for entry in (_FullBox(box.content) for box in parse_boxes(listed.read())):
        number = entry.number(4 if entry.version > 2 else 2)
        items[number] = Item(entry.read()[2:])
    for number, content in _item_data(_FullBox(parts[b"iloc"]), (data, parts.get(b"idat", b""))):
        items.get(number, Item(b"")).data = content
    _attach_properties(items, parts[b"iprp"])
    _attach_links(items, _FullBox(parts.get(b"iref", VERSION_0)))
    return Container(brands, int.from_bytes(parts[b"pitm"][4:]), items)


def _meta_box(container: Container, start: int) -> Box:
    """Build the `meta` box, for items whose data follow one another from the offset `start`."""
    items, count = container.items, struct.pack(">H", len(container.items))
    places, entries, links, pool, uses = b"", [], [], list[Box](), []
    for number, item in items.items():
        places += struct.pack(">HHHII", number, 0, 1, start, len(item.data))
        start += len(item.data)
        entries.append(Box(b"infe", struct.pack(">B3xH2x", 2, number) + item.description))
        links += [Box(kind, struct.pack(">HHH", number, 1, to)) for kind, to in item.links]
        marks = [128 * must + len(pool) + n for n, (_, must) in enumerate(item.properties, 1)]
        if marks:
            uses.append(struct.pack(">HB", number, len(marks)) + bytes(marks))
        pool += [box for box, _ in item.properties]
    table = Box(b"ipma", VERSION_0 + struct.pack(">I", len(uses)) + b"".join(uses))
    parts = [
        Box(b"hdlr", bytes(8) + b"pict" + bytes(13)),
        Box(b"pitm", VERSION_0 + struct.pack(">H", container.primary)),
        Box(b"iloc", VERSION_0 + b"\x44\0" + count + places),  # Offsets and lengths have 4 bytes.
        Box(b"iinf", VERSION_0 + count + join_boxes(*entries)),
        *([Box(b"iref", VERSION_0 + join_boxes(*links))] if links else []),
        Box(b"iprp", join_boxes(Box(b"ipco", join_boxes(*pool)), table)),
    ]
    return Box(b"meta", VERSION_0 + join_boxes(*parts))


def serialize(container: Container) -> bytes:
    start = len(join_boxes(container.brands, _meta_box(container, 0), Box(b"mdat", b"")))
    data = Box(b"mdat", b"".join(item.data for item in container.items.values()))
    return join_boxes(container.brands, _meta_box(container, start), data)


def auxiliary_names(container: Container) -> Iterator[str]:
    """Name the auxiliary items that are neither alpha nor a thumbnail."""
    for item in container.items.values():
        kind = b"".join(item.properties_of(b"auxC")).lower()
        if item.description.startswith(b"tmap") or b"gainmap" in kind:
            yield "HDR gain map"
        elif b"depth" in kind or b"auxid:2" in kind:
            yield "depth map"
        elif kind and not any(name in kind for name in ALPHA_URNS):
            yield "auxiliary images"
        elif item.description.startswith((b"uri ", b"mime")) and XMP_TYPE not in item.description:
            yield "maker's metadata"


def with_metadata(picture: Picture, container: Container) -> Picture:
    """Add the primary item's metadata to a picture that is upright already.

    In HEIF, the EXIF orientation is only informative, so it is reset.
    """
    main = container.items[container.primary]
    tiles = [container.items[number] for number in main.targets(b"dimg")[:1]]
    picture = replace(picture, left_out=(*picture.left_out, *auxiliary_names(container)))
    for colour in (content for item in (*tiles, main) for content in item.properties_of(b"colr")):
        if colour.startswith(b"nclx"):
            picture.cicp = non_srgb_cicp(*struct.unpack_from(">HH", colour, 4))
        else:
            picture.icc = colour[4:] or None
    for item in container.linked_to(container.primary, b"cdsc"):
        if item.description.startswith(b"Exif"):
            picture.exif = exif.reset_orientation(exif_payload(item.data))
        elif XMP_TYPE in item.description:
            picture.xmp = xmp.reset_orientation(item.data.rstrip(b"\0"))
        elif item.description.startswith(b"iptc"):
            picture.iptc = item.data
    return replace(picture, cicp=None) if picture.icc else picture


def add_metadata(container: Container, picture: Picture) -> None:
    """Store the picture's colour space, EXIF and XMP with the primary item."""
    main = container.items[container.primary]
    for place, (box, must) in enumerate(main.properties):
        if box.kind == b"colr" and not picture.icc:
            coding = struct.pack(">HH", *picture.cicp or (1, 13))
            main.properties[place] = Box(b"colr", b"nclx" + coding + box.content[8:]), must
    if picture.icc:
        main.properties.append((Box(b"colr", b"prof" + picture.icc), False))
    notes = {
        b"Exif\0": picture.exif and bytes(4) + picture.exif,
        b"mime\0" + XMP_TYPE + b"\0": picture.xmp,
    }
    for description, data in notes.items():
        if data:
            about = [(b"cdsc", container.primary)]
            container.items[max(container.items) + 1] = Item(description, data, links=about)
