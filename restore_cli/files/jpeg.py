"""JPEG. Pillow codes the pixels; the other segments, and what follows the image, are carried."""

import io
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from PIL import Image, UnidentifiedImageError

from restore_cli.errors import InputError
from restore_cli.files import exif, photoshop, pillow, xmp
from restore_cli.files.picture import Picture

QUALITY = 95
LONGEST = 65533
"""A segment's content, in bytes."""
APP0, APP1, APP2, APP11, APP13, APP14, COMMENT = 0xE0, 0xE1, 0xE2, 0xEB, 0xED, 0xEE, 0xFE
END = 0xD9
FRAMES, JPEG_LS = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}, 0xF7
"""The markers that open a frame. Its first byte is the depth."""
MARKER = re.compile(rb"\xff[^\0\x01\xd0-\xd8\xff]")
"""One that is neither a stuffed byte nor a restart, and so ends a scan."""
XMP, RESOURCES, MPF = b"http://ns.adobe.com/xap/1.0/\0", b"Photoshop 3.0\0", b"MPF\0"
REWRITTEN = ((APP0, b"JF"), (APP1, exif.PREFIX), (APP1, XMP), (APP2, b"ICC_"), (APP14, b"Adobe"))
MP_ENTRIES = 0xB002
"""The tag, in CIPA's multi-picture format, that lists each image's kind, size and offset."""
MULTI_FRAME = 2
"""The class of a panorama's or a stereo pair's views."""
FILLER = bytes(range(1, 255))


class Segment(NamedTuple):
    marker: int
    content: bytes
    start: int = 0
    """Of its content, in the file."""

    def opens(self, marker: int, prefix: bytes) -> bool:
        return self.marker == marker and self.content.startswith(prefix)

    def encoded(self) -> bytes:
        return struct.pack(">BBH", 0xFF, self.marker, len(self.content) + 2) + self.content


def _segments(data: bytes | bytearray) -> Iterator[Segment]:
    """Of the first image, up to its end marker."""
    at = 2
    while found := MARKER.search(data, at):
        if (marker := found[0][1]) == END:
            yield Segment(END, b"", found.end())
            return
        start = found.end() + 2
        at = found.end() + int.from_bytes(data[found.end() : start])
        yield Segment(marker, bytes(data[start:at]), start)


def measure(path: Path) -> tuple[int, int]:
    try:
        return pillow.measure(path)
    except UnidentifiedImageError as error:
        cause = "the JPEG's header is damaged"
        for marker, content, _ in _segments(path.read_bytes()):
            if marker == JPEG_LS or (marker in FRAMES and content[:1] > b"\x08"):
                kind = "JPEG-LS" if marker == JPEG_LS else f"{content[0]}-bit JPEG"
                cause = f"{kind} is not supported; save it as TIFF"
        raise InputError(cause) from error


def _is_cut_short(data: bytes, segments: list[Segment]) -> bool:
    """libjpeg makes up what a scan lacks. So a scan is short if more bytes change the picture."""

    def decoded(content: bytes) -> bytes:
        with Image.open(io.BytesIO(content)) as image:
            if not image.info.get("progressive"):  # each block's mean is enough to tell
                image.draft(None, (1, 1))
            return image.tobytes()

    end = segments[-1].start - 2
    try:
        return segments[-1].marker == END and (
            decoded(data) != decoded(data[:end] + FILLER + data[end:])
        )
    except OSError:
        return True


def _entries(segment: Segment) -> tuple[str, range]:
    """The byte order of a multi-picture index, and where in its content each image's entry is."""
    structure = segment.content[len(MPF) :]
    listed = exif.first_directory(io.BytesIO(structure)).get(MP_ENTRIES)
    first = len(MPF) + listed.offset if listed else 0
    last = min(first + listed.length, len(segment.content)) - 15 if listed else 0
    return exif.byte_order(structure), range(first, last, 16)


def _has_other_views(segments: list[Segment]) -> bool:
    for index in (segment for segment in segments if segment.opens(APP2, MPF)):
        order, places = _entries(index)
        kinds = (struct.unpack_from(order + "I", index.content, at)[0] for at in places[1:])
        if any(kind >> 16 & 0xFF == MULTI_FRAME for kind in kinds):
            return True
    return False


def _names(kept: list[Segment], trailer: bytes) -> Iterator[str]:
    for segment in kept:
        if segment.marker == COMMENT:
            yield "comment"
        elif segment.opens(APP13, RESOURCES):
            yield from photoshop.names_in(segment.content[len(RESOURCES) :])
        elif segment.marker == APP1 and b"/xmp/extension/" in segment.content[:40]:
            yield "extended XMP"
        elif not segment.opens(APP2, MPF) and b"21496" not in segment.content[:32]:
            yield f"metadata in APP{segment.marker - APP0}"
    if re.search(rb"hdrgm|(?i:hdr-?gain-?map)|iso:ts:21496", trailer):
        yield "HDR gain map"
    elif trailer:
        yield "further images" if trailer.startswith(b"\xff\xd8") else "data after the image"


def _resolution(picture: Picture, info: dict[Any, Any]) -> None:
    """JFIF's. Where it states none, Pillow makes one up."""
    unit, (across, down) = info.get("jfif_unit"), info.get("jfif_density", (0, 0))
    if across and down and unit in (1, 2):
        picture.resolution = float(info["dpi"][0]), float(info["dpi"][1])
    elif across and down and across != down:
        picture.resolution, picture.physical = (across, down), False


def read(path: Path) -> list[Picture]:
    data = path.read_bytes()
    with Image.open(io.BytesIO(data)) as image:
        picture = pillow.picture_of(image, lossy=True)
        _resolution(picture, image.info)
    segments = list(_segments(data))
    end = segments[-1].start if segments[-1].marker == END else len(data)
    trailer = data[end:] if data[end:].strip(b"\0\xff \r\n") else b""
    notes = [s for s in segments if APP0 <= s.marker < APP0 + 16 or s.marker == COMMENT]
    signed = any(s.opens(APP11, b"JP") and b"c2pa" in s.content for s in notes)
    unfit = (*REWRITTEN, *[(APP11, b"JP")] * signed)
    kept = [segment for segment in notes if not any(segment.opens(*kind) for kind in unfit)]
    resources = (s.content[len(RESOURCES) :] for s in kept if s.opens(APP13, RESOURCES))
    picture.iptc = photoshop.iptc_in(b"".join(resources))
    picture.native = {"segments": kept, "trailer": trailer, "end": end}
    picture.native_names = tuple(_names(kept, trailer))
    picture.left_out = ("content credentials",) * signed
    if _has_other_views(kept):
        picture.warnings += ("only the first of the file's views is worked on",)
    if _is_cut_short(data, segments):
        picture.damaged = True
        picture.warnings += ("the JPEG is cut short or damaged, so a part of it is made up",)
    return [picture]


def _move_index(encoded: bytearray, old: Segment, old_end: int) -> None:
    """The images that follow the first are found by their distance from the index."""
    new = next(segment for segment in _segments(encoded) if segment.opens(APP2, MPF))
    order, places = _entries(new)
    shift = (len(encoded) - new.start) - (old_end - old.start)
    for at in (new.start + place + 4 for place in places):
        size, offset = struct.unpack_from(order + "II", encoded, at)
        moved = (size, max(0, offset + shift)) if offset else (len(encoded), 0)
        struct.pack_into(order + "II", encoded, at, *moved)


def _metadata(picture: Picture) -> tuple[list[Segment], list[str]]:
    """The segments, and the names of those that are too long."""
    stated = {"EXIF": picture.exif and Segment(APP1, exif.PREFIX + picture.exif)}
    packet = picture.xmp or b""
    if len(XMP + packet) > LONGEST:
        packet = xmp.unpadded(packet)
    if len(XMP + packet) > LONGEST and picture.provenance:
        packet = xmp.split(packet)[0] or b""
        stated["provenance"] = Segment(COMMENT, "\n".join(picture.provenance).encode())
    stated["XMP"] = packet and Segment(APP1, XMP + packet)
    if picture.iptc and not picture.native:
        stated["IPTC"] = Segment(APP13, RESOURCES + photoshop.holding(picture.iptc))
    present = {name: segment for name, segment in stated.items() if isinstance(segment, Segment)}
    lost = [name for name, segment in present.items() if len(segment.content) > LONGEST]
    fitting = [segment for name, segment in present.items() if name not in lost]
    return fitting + picture.native.get("segments", []), lost


def write(stream: BinaryIO, pictures: list[Picture], quality: int | None) -> list[str]:
    [picture] = pictures
    segments, lost = _metadata(picture)
    turning = {exif.ORIENTATION: picture.orientation}
    if "EXIF" in lost:
        segments.insert(0, Segment(APP1, exif.PREFIX + exif.made_of(turning)))
    options: dict[str, Any] = {"quality": quality or QUALITY, "subsampling": 0}
    if picture.resolution and picture.physical:
        options["dpi"] = picture.resolution
    extra = b"".join(segment.encoded() for segment in segments)
    image, buffer = pillow.image_of(picture), io.BytesIO()
    image.save(buffer, "jpeg", icc_profile=picture.icc, extra=extra, **options)
    encoded = bytearray(buffer.getbuffer())
    if picture.resolution and not picture.physical and image.mode != "CMYK":
        # Pillow writes no bare aspect ratio; JFIF keeps it 14 bytes in.
        whole = all(float(n).is_integer() and n < 2**16 for n in picture.resolution)
        scale = 1 if whole else 10_000 / max(picture.resolution)
        struct.pack_into(">HH", encoded, 14, *(round(n * scale) for n in picture.resolution))
    if index := next((segment for segment in segments if segment.opens(APP2, MPF)), None):
        _move_index(encoded, index, picture.native["end"])
    stream.write(encoded + picture.native.get("trailer", b""))
    return [f"JPEG cannot hold the input's {name}, which is too long" for name in lost]
