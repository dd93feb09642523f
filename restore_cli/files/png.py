"""PNG. libpng decodes the pixels at any bit depth. The other chunks are copied unchanged."""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np

from restore_cli.errors import InputError
from restore_cli.files.exif import read_orientation
from restore_cli.files.picture import Picture, apply_orientation, from_samples, non_srgb_cicp
from restore_cli.files.provenance import PROGRAM
from restore_cli.files.samples import for_encoder
from restore_cli.imaging import Array

REWRITTEN = {b"IHDR", b"PLTE", b"tRNS", b"iCCP", b"cICP", b"eXIf", b"pHYs"}
"""The chunks that are written anew from the picture."""
STALE = {b"tIME", b"hIST", b"iDOT"}
"""The chunks that describe the input's own time, palette and layout, and are dropped."""
STILL_VALID = {b"gAMA", b"cHRM", b"sRGB", b"sBIT", b"bKGD", b"sPLT", b"mDCV", b"cLLI"}
STILL_VALID |= {b"sCAL", b"pCAL", b"sTER"}
"""These are marked as unsafe to copy, but restoring changes nothing that they depend on."""
DEPTH_DEPENDENT = {b"sBIT", b"bKGD", b"pCAL"}
"""The chunks that become wrong when the bit depth changes."""
CHUNK_NAMES = {
    **dict.fromkeys((b"tEXt", b"zTXt", b"iTXt"), "text"),
    **dict.fromkeys((b"gAMA", b"cHRM"), "gamma or primaries"),
    b"sBIT": "significant bits",
    b"caBX": "content credentials",
}
DROPPED_SILENTLY = {b"sRGB", b"bKGD", b"sPLT"}
"""Display hints, whose loss in another format gets no warning."""
SRGB_GAMMA = struct.pack(">I", 45455)
XMP = b"XML:com.adobe.xmp\0"
HISTORY = PROGRAM.encode() + b"\0"
"""The keywords of the text chunks that hold XMP and our provenance."""
MAX_METADATA_BYTES = 2**26
"""The limit for an ICC profile or an XMP packet after decompression."""
PALETTE = 3
"""The colour type of an image with a palette."""
COMPRESSED = {b"zTXt", b"iTXt", b"iCCP"}
"""The chunks of metadata that may be compressed."""
SIGNATURE_BYTES = 8
HEADER_BYTES = 33
"""The length of the signature and the IHDR chunk."""
INCHES_PER_METRE = 1 / 0.0254


def _spans(data: bytes) -> Iterator[tuple[bytes, int, int]]:
    """Yield the type, start and end of each chunk, up to and including IEND."""
    start = SIGNATURE_BYTES
    while start + 12 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, start)
        yield kind, start, start + 12 + length
        if kind == b"IEND":
            return
        start += 12 + length
    raise InputError("the PNG is truncated")


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Yield each chunk but the pixels. The last one, IEND, comes with whatever follows it."""
    for kind, start, end in _spans(data):
        if kind != b"IDAT":
            yield kind, data[start + 12 :] if kind == b"IEND" else data[start + 8 : end - 4]


def _decode(data: bytes) -> Array:
    """Decode the pixels alone. libpng would also decompress all text, which can be gigabytes."""
    spans = ((start, end) for kind, start, end in _spans(data) if kind not in COMPRESSED)
    parts = (memoryview(data)[start:end] for start, end in spans)
    return np.atleast_3d(imagecodecs.png_decode(b"".join([data[:SIGNATURE_BYTES], *parts])))


def measure(path: Path) -> tuple[int, int]:
    with path.open("rb") as stream:
        header = stream.read(HEADER_BYTES)
    if len(header) < HEADER_BYTES:
        raise InputError("the PNG is truncated")
    width, height, _, colour = struct.unpack_from(">IIBB", header, 16)
    return width * height, 3 if colour & 2 else 1


def _name(kind: bytes) -> str:
    return CHUNK_NAMES.get(kind) or f"chunk {kind.decode('latin-1')!a}"


def _decompress(packed: bytes) -> bytes:
    return zlib.decompressobj().decompress(packed, MAX_METADATA_BYTES)


def _adapt_chunk(kind: bytes, body: bytes, named: dict[bytes, bytes]) -> bytes:
    """Adapt a chunk to pixels whose palette, low bit depth or transparent colour was expanded."""
    depth, colour = named[b"IHDR"][8:10]
    if kind == b"sBIT" and b"tRNS" in named:
        return body + bytes([max(depth, 8)])
    if kind == b"bKGD" and colour == PALETTE:
        return b"".join(bytes([0, n]) for n in named[b"PLTE"][3 * int.from_bytes(body) :][:3])
    if kind == b"bKGD" and depth < 8:
        return struct.pack(">H", min(int.from_bytes(body) * 255 // (2**depth - 1), 255))
    return body


def _classify_chunks(picture: Picture, chunks: list[tuple[bytes, bytes]]) -> None:
    """Interpret, keep or drop each chunk.

    By the standard's rule, an unknown chunk is safe to copy if its last letter is lower case.
    """
    named, kept = dict(chunks), []
    for kind, body in chunks:
        if kind == b"iTXt" and body.startswith(XMP) and picture.xmp is None:
            text = body[len(XMP) + 2 :].split(b"\0", 2)[-1]
            picture.xmp = _decompress(text) if body[len(XMP) :].startswith(b"\1") else text
        elif kind == b"tEXt" and body.startswith(HISTORY) and body.isascii():
            picture.provenance += (body.removeprefix(HISTORY).decode(),)
        elif kind in REWRITTEN or kind in STALE:
            continue
        elif kind in STILL_VALID or kind[3:].islower():
            kept.append((kind, _adapt_chunk(kind, body, named)))
        else:
            picture.left_out += (_name(kind),)
    usual = b"sRGB" in named or b"iCCP" in named or named.get(b"gAMA") == SRGB_GAMMA
    unimportant = DROPPED_SILENTLY | ({b"gAMA", b"cHRM"} if usual else set())
    picture.native = {"chunks": kept, "dtype": picture.pixels.dtype.name}
    picture.native_names = tuple(_name(kind) for kind, _ in kept if kind not in unimportant)


def read(path: Path) -> list[Picture]:
    data = path.read_bytes()
    *chunks, (_, trailer) = _chunks(data)
    named = dict(chunks)
    if b"acTL" in named:
        raise InputError("animated PNG is not supported; save the frames as a TIFF stack")
    pixels = _decode(data)
    orientation = read_orientation(exif := named.get(b"eXIf"))
    picture = replace(
        from_samples(apply_orientation(pixels, orientation)),
        orientation=orientation,
        cicp=non_srgb_cicp(*named[b"cICP"][:2]) if b"cICP" in named else None,
        exif=exif,
        left_out=("data after the image",) if trailer.strip(b"\0 \r\n") else (),
    )
    _classify_chunks(picture, chunks)
    if b"iCCP" in named:
        picture.icc = _decompress(named[b"iCCP"].partition(b"\0")[2][1:])
    if b"pHYs" in named:
        across, down, physical = struct.unpack(">II?", named[b"pHYs"])
        if across and down and (physical or across != down):
            unit = INCHES_PER_METRE if physical else 1
            picture.resolution, picture.physical = (across / unit, down / unit), physical
    return [picture]


def _metadata_chunks(picture: Picture) -> Iterator[tuple[bytes, bytes]]:
    if picture.icc:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc)
    if picture.cicp:
        yield b"cICP", bytes([*picture.cicp, 0, 1])  # The pixels are full-range RGB.
    if picture.exif:
        yield b"eXIf", picture.exif
    if picture.xmp:
        yield b"iTXt", XMP + bytes(4) + picture.xmp
    if picture.resolution:
        whole = all(float(n).is_integer() for n in picture.resolution)
        unit = (
            INCHES_PER_METRE if picture.physical else 1 if whole else 1e6 / max(picture.resolution)
        )
        across, down = (min(round(n * unit), 2**31 - 1) for n in picture.resolution)
        yield b"pHYs", struct.pack(">II?", across, down, picture.physical)
    for entry in picture.provenance:
        yield b"tEXt", HISTORY + entry.encode()


def write(stream: BinaryIO, pictures: list[Picture], quality: int | None) -> list[str]:
    [picture] = pictures
    chunks = [*picture.native.get("chunks", []), *_metadata_chunks(picture)]
    invalidated = (
        set() if picture.native.get("dtype") == picture.pixels.dtype.name else DEPTH_DEPENDENT
    )
    # Restored images have so much fine texture that stronger compression gains little.
    encoded = imagecodecs.png_encode(
        for_encoder(picture.stored_pixels()),
        level=1,
        strategy=imagecodecs.PNG.STRATEGY.RLE,
        filter=imagecodecs.PNG.FILTER.PAETH,
    )
    stream.write(encoded[:HEADER_BYTES])
    for kind, body in (chunk for chunk in chunks if chunk[0] not in invalidated):
        checksum = struct.pack(">I", zlib.crc32(kind + body))
        stream.write(struct.pack(">I", len(body)) + kind + body + checksum)
    stream.write(memoryview(encoded)[HEADER_BYTES:])
    lost = (_name(kind) for kind, _ in chunks if kind in invalidated - DROPPED_SILENTLY)
    return [f"at another depth, PNG cannot hold the input's {name}" for name in lost]
