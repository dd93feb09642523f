"""JPEG. Pillow codes the pixels. The metadata segments and any trailing data are copied."""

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
MAX_SEGMENT_BYTES = 65533
"""The greatest length of a segment's payload."""
APP0, APP1, APP2, APP11, APP13, APP14, COMMENT = 0xE0, 0xE1, 0xE2, 0xEB, 0xED, 0xEE, 0xFE
END_OF_IMAGE = 0xD9
START_OF_FRAME, JPEG_LS = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}, 0xF7
"""The start-of-frame markers. The first byte of such a segment is the bit depth."""
MARKER = re.compile(rb"\xff[^\0\x01\xd0-\xd8\xff]")
"""A marker that ends a scan: any but a stuffed zero byte or a restart marker."""
XMP, RESOURCES, MPF = b"http://ns.adobe.com/xap/1.0/\0", b"Photoshop 3.0\0", b"MPF\0"
REWRITTEN = ((APP0, b"JF"), (APP1, exif.PREFIX), (APP1, XMP), (APP2, b"ICC_"), (APP14, b"Adobe"))
"""The segments that are written anew rather than copied."""
MP_ENTRIES = 0xB002
"""The tag of CIPA's Multi-Picture Format (MPF) that lists each image's type, size and offset."""
MULTI_FRAME = 2
"""The MPF class of the views of a panorama or a stereo pair."""
FILLER = bytes(range(1, 255))
"""Arbitrary bytes that contain no marker."""


class Segment(NamedTuple):
    marker: int
    content: bytes
    start: int = 0
    """The offset of its payload in the file."""

    def starts_with(self, marker: int, prefix: bytes) -> bool:
        return self.marker == marker and self.content.startswith(prefix)

    def to_bytes(self) -> bytes:
        return struct.pack(">BBH", 0xFF, self.marker, len(self.content) + 2) + self.content


def _segments(data: bytes | bytearray) -> Iterator[Segment]:
    """Yield the segments of the first image, up to its end marker."""
    at = 2
    while found := MARKER.search(data, at):
        if (marker := found[0][1]) == END_OF_IMAGE:
            yield Segment(END_OF_IMAGE, b"", found.end())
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
            if marker == JPEG_LS or (marker in START_OF_FRAME and content[:1] > b"\x08"):
                kind = "JPEG-LS" if marker == JPEG_LS else f"{content[0]}-bit JPEG"
                cause = f"{kind} is not supported; save it as TIFF"
        raise InputError(cause) from error


def _is_truncated(data: bytes, segments: list[Segment]) -> bool:
    """Tell whether the last scan lacks data, which libjpeg fills in without an error.

    A complete scan ignores further bytes. So the scan is short if appending some changes the image.
    """

    def decoded(content: bytes) -> bytes:
        with Image.open(io.BytesIO(content)) as image:
            if not image.info.get("progressive"):  # The blocks' DC coefficients suffice.
                image.draft(None, (1, 1))
            return image.tobytes()

    end = segments[-1].start - 2
    try:
        return segments[-1].marker == END_OF_IMAGE and (
            decoded(data) != decoded(data[:end] + FILLER + data[end:])
        )
    except OSError:
        return True


def _mpf_entries(segment: Segment) -> tuple[str, range]:
    """Return an MPF index's byte order, and the offset of each image's entry in its payload."""
    structure = segment.content[len(MPF) :]
    listed = exif.first_directory(io.BytesIO(structure)).get(MP_ENTRIES)
    first = len(MPF) + listed.offset if listed else 0
    last = min(first + listed.length, len(segment.content)) - 15 if listed else 0
    return exif.byte_order(structure), range(first, last, 16)


def _has_other_views(segments: list[Segment]) -> bool:
    for index in (segment for segment in segments if segment.starts_with(APP2, MPF)):
        order, places = _mpf_entries(index)
        kinds = (struct.unpack_from(order + "I", index.content, at)[0] for at in places[1:])
        if any(kind >> 16 & 0xFF == MULTI_FRAME for kind in kinds):
            return True
    return False


def _notable_names(kept: list[Segment], trailer: bytes) -> Iterator[str]:
    """Name what a user would miss if these segments and the trailing data were dropped."""
    for segment in kept:
        if segment.marker == COMMENT:
            yield "comment"
        elif segment.starts_with(APP13, RESOURCES):
            yield from photoshop.notable_resources(segment.content[len(RESOURCES) :])
        elif segment.marker == APP1 and b"/xmp/extension/" in segment.content[:40]:
            yield "extended XMP"
        elif not segment.starts_with(APP2, MPF) and b"21496" not in segment.content[:32]:
            yield f"metadata in APP{segment.marker - APP0}"
    if re.search(rb"hdrgm|(?i:hdr-?gain-?map)|iso:ts:21496", trailer):
        yield "HDR gain map"
    elif trailer:
        yield "further images" if trailer.startswith(b"\xff\xd8") else "data after the image"


def _read_jfif_density(picture: Picture, info: dict[Any, Any]) -> None:
    """Set the resolution only if JFIF states one, because Pillow invents a default."""
    unit, (across, down) = info.get("jfif_unit"), info.get("jfif_density", (0, 0))
    if across and down and unit in (1, 2):
        picture.resolution = float(info["dpi"][0]), float(info["dpi"][1])
    elif across and down and across != down:
        picture.resolution, picture.physical = (across, down), False


def read(path: Path) -> list[Picture]:
    data = path.read_bytes()
    with Image.open(io.BytesIO(data)) as image:
        picture = pillow.to_picture(image, lossy=True)
        _read_jfif_density(picture, image.info)
    segments = list(_segments(data))
    end = segments[-1].start if segments[-1].marker == END_OF_IMAGE else len(data)
    trailer = data[end:] if data[end:].strip(b"\0\xff \r\n") else b""
    metadata = [s for s in segments if APP0 <= s.marker < APP0 + 16 or s.marker == COMMENT]
    signed = any(s.starts_with(APP11, b"JP") and b"c2pa" in s.content for s in metadata)
    not_copied = (*REWRITTEN, (APP11, b"JP")) if signed else REWRITTEN
    kept = [
        segment
        for segment in metadata
        if not any(segment.starts_with(*kind) for kind in not_copied)
    ]
    resources = (s.content[len(RESOURCES) :] for s in kept if s.starts_with(APP13, RESOURCES))
    picture.iptc = photoshop.read_iptc(b"".join(resources))
    picture.native = {"segments": kept, "trailer": trailer, "end": end}
    picture.native_names = tuple(_notable_names(kept, trailer))
    if signed:
        picture.left_out = ("content credentials",)
    if _has_other_views(kept):
        picture.warnings += ("the file holds several views, and only the first is processed",)
    if _is_truncated(data, segments):
        picture.damaged = True
        picture.warnings += ("the JPEG is cut short or damaged, so the decoder filled in a part",)
    return [picture]


def _update_mpf_offsets(encoded: bytearray, old: Segment, old_end: int) -> None:
    """Correct the offsets of the appended images, which MPF counts from its own index."""
    new = next(segment for segment in _segments(encoded) if segment.starts_with(APP2, MPF))
    order, places = _mpf_entries(new)
    shift = (len(encoded) - new.start) - (old_end - old.start)
    for at in (new.start + place + 4 for place in places):
        size, offset = struct.unpack_from(order + "II", encoded, at)
        moved = (size, max(0, offset + shift)) if offset else (len(encoded), 0)
        struct.pack_into(order + "II", encoded, at, *moved)


def _metadata_segments(picture: Picture) -> tuple[list[Segment], list[str]]:
    """Return the segments to write, and the names of those that are too long to be written."""
    stated = {"EXIF": picture.exif and Segment(APP1, exif.PREFIX + picture.exif)}
    packet = picture.xmp or b""
    if len(XMP + packet) > MAX_SEGMENT_BYTES:
        packet = xmp.strip_padding(packet)
    if len(XMP + packet) > MAX_SEGMENT_BYTES and picture.provenance:
        packet = xmp.split_history(packet)[0] or b""
        stated["provenance"] = Segment(COMMENT, "\n".join(picture.provenance).encode())
    stated["XMP"] = packet and Segment(APP1, XMP + packet)
    if picture.iptc and not picture.native:
        stated["IPTC"] = Segment(APP13, RESOURCES + photoshop.wrap_iptc(picture.iptc))
    present = {name: segment for name, segment in stated.items() if isinstance(segment, Segment)}
    lost = [name for name, segment in present.items() if len(segment.content) > MAX_SEGMENT_BYTES]
    fitting = [segment for name, segment in present.items() if name not in lost]
    return fitting + picture.native.get("segments", []), lost


def write(stream: BinaryIO, pictures: list[Picture], quality: int | None) -> list[str]:
    [picture] = pictures
    segments, lost = _metadata_segments(picture)
    orientation = {exif.ORIENTATION: picture.orientation}
    if "EXIF" in lost:
        segments.insert(0, Segment(APP1, exif.PREFIX + exif.from_tags(orientation)))
    options: dict[str, Any] = {"quality": quality or QUALITY, "subsampling": 0}
    if picture.resolution and picture.physical:
        options["dpi"] = picture.resolution
    extra = b"".join(segment.to_bytes() for segment in segments)
    image, buffer = pillow.to_image(picture), io.BytesIO()
    image.save(buffer, "jpeg", icc_profile=picture.icc, extra=extra, **options)
    encoded = bytearray(buffer.getbuffer())
    if picture.resolution and not picture.physical and image.mode != "CMYK":
        # Pillow cannot write an aspect ratio without a unit. JFIF has it at offset 14.
        whole = all(float(n).is_integer() and n < 2**16 for n in picture.resolution)
        scale = 1 if whole else 10_000 / max(picture.resolution)
        struct.pack_into(">HH", encoded, 14, *(round(n * scale) for n in picture.resolution))
    if index := next((segment for segment in segments if segment.starts_with(APP2, MPF)), None):
        _update_mpf_offsets(encoded, index, picture.native["end"])
    stream.write(encoded + picture.native.get("trailer", b""))
    return [f"JPEG cannot hold the input's {name}, which is too long" for name in lost]
