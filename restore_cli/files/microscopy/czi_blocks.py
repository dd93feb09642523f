"""The subblocks that hold a CZI's pixels.

They are decoded here, because czifile cannot decode zstd on Python 3.11.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import imagecodecs
import numpy as np

from restore_cli.errors import InputError
from restore_cli.files.microscopy.lazy import from_frames, view
from restore_cli.files.microscopy.scenes import FRAME, STACK
from restore_cli.imaging import Array
from restore_cli.imaging.boxes import paste, shape_of

RAW, JPEG, LZW, JPEG_XR, ZSTD, ZSTD_WITH_HEADER = 0, 1, 2, 4, 5, 6
"""The codes of the compression modes."""
SCENE = "scene"
"""The scene axis. CZI calls it S, which in this package stands for the samples of a pixel."""


class Block(NamedTuple):
    """A subblock, whose data is read on demand."""

    spans: dict[str, range]
    """The indices that it covers along each of its axes, in their stored order."""
    dtype: np.dtype[Any]
    compression: int
    read: Callable[[], bytes]
    read_metadata: Callable[[], str]

    def span(self, axis: str) -> range:
        return self.spans.get(axis, range(1))


def _to_block(file: Any, entry: Any) -> Block:
    """Wrap a directory entry of czifile 2019, or of czifile 2026, which renamed its attributes."""
    old = hasattr(entry, "data_segment")
    names = [SCENE if name == "S" else name for name in (entry.axes if old else entry.dims)[:-1]]
    apart = {"M": entry.mosaic_index, SCENE: getattr(entry, "scene_index", None)}
    spans = {axis: range(n, n + 1) for axis, n in apart.items() if n is not None and n >= 0}
    for axis, start, size in zip([*names, "S"], entry.start, entry.stored_shape, strict=True):
        spans[axis] = range(start, start + size)

    def segment() -> Any:
        return entry.data_segment() if old else entry.read_segment_data(file)

    return Block(
        spans,
        np.dtype(entry.dtype).base,
        int(entry.compression),
        read=lambda: bytes(segment().data(raw=True)),
        read_metadata=lambda: (segment().metadata(raw=True) if old else segment().metadata()) or "",
    )


def read_blocks(file: Any) -> list[Block]:
    """Return the full-resolution subblocks, without the reduced ones of a pyramid."""
    if any(entry.file_part for entry in file.subblock_directory):
        raise InputError("a CZI that is split over several files is not supported")
    return [
        _to_block(file, entry)
        for entry in file.subblock_directory
        if all(stored >= size for stored, size in zip(entry.stored_shape, entry.shape, strict=True))
    ]


def _decompress(data: bytes, compression: int, size: int) -> bytes:
    """Decompress a subblock, to at most the `size` bytes that its directory entry implies."""
    if compression == RAW:
        return data
    if compression == LZW:
        return bytes(imagecodecs.lzw_decode(data, out=size))
    if compression == ZSTD:
        return bytes(imagecodecs.zstd_decode(data, out=size))
    if compression != ZSTD_WITH_HEADER:
        raise InputError(f"CZI compression {compression} is not supported")
    header, plain = data[: data[0]], bytes(imagecodecs.zstd_decode(data[data[0] :], out=size))
    low_bytes_first = len(header) > 2 and header[2] & 1
    return np.frombuffer(plain, np.uint8).reshape(2, -1).T.tobytes() if low_bytes_first else plain


def _decode(block: Block) -> Array:
    """Decode a subblock to the axes (T, C, Z, Y, X, S), with colours in the order RGB."""
    shape = [len(span) for span in block.spans.values()]
    size = math.prod(shape) * block.dtype.itemsize
    if block.compression in (JPEG, JPEG_XR):
        decode: Any = (
            imagecodecs.jpeg8_decode if block.compression == JPEG else imagecodecs.jpegxr_decode
        )
        # With a buffer, the decoder refuses an image that is larger than the subblock.
        pixels = decode(block.read(), out=bytearray(size)).reshape(shape)
    else:
        plain = _decompress(block.read(), block.compression, size)
        pixels = np.frombuffer(plain, block.dtype).reshape(shape)
        pixels = pixels[..., [2, 1, 0, 3][: shape[-1]]] if shape[-1] > 1 else pixels
    return view(pixels, list(block.spans), STACK + FRAME)


def extent(blocks: list[Block], axis: str) -> slice:
    """Return the range that the subblocks cover together along an axis."""
    spans = [block.span(axis) for block in blocks]
    return slice(min(span.start for span in spans), max(span.stop for span in spans))


def assemble_pixels(blocks: list[Block]) -> Array:
    """Return lazy pixels with the axes (T, C, Z, Y, X, S). Areas without a subblock are 0."""
    planes = defaultdict(list)
    for block in blocks:
        for place in product(*map(block.span, STACK)):
            planes[place].append(block)
    along = [sorted(set(places)) for places in zip(*planes, strict=True)]
    frame, dtype = tuple(extent(blocks, axis) for axis in FRAME), blocks[0].dtype

    def plane(index: tuple[int, ...]) -> Array:
        place = tuple(each[n] for each, n in zip(along, index, strict=True))
        out = np.zeros(shape_of(frame), dtype)
        for block in planes.get(place, ()):
            inside = tuple(block.span(a).index(n) for a, n in zip(STACK, place, strict=True))
            paste(out, frame, _decode(block)[inside], [block.span(axis).start for axis in FRAME])
        return out

    return from_frames([len(each) for each in along], shape_of(frame), dtype, plane)
