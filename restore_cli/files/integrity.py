"""Whether an existing output is complete, so that `--skip-existing` may skip its job.

Our own outputs are renamed into place once they are complete. An incomplete one comes from an
interrupted copy, a crash of the file system, a shell's redirection or another program.
"""

import os
from enum import Enum, auto
from pathlib import Path

import numpy as np

from restore_cli import files
from restore_cli.errors import InputError, UsageError
from restore_cli.files import formats

TRAILERS = {"png": b"\0\0\0\0IEND\xaeB`\x82"}
"""A file that ends in its format's trailer is not truncated, and need not be decoded."""


class State(Enum):
    """What an existing output holds."""

    COMPLETE = auto()
    INCOMPLETE = auto()
    """It is empty, or the beginning of an image, and may be replaced."""
    UNKNOWN = auto()
    """It is no image or cannot be read, and must be left alone."""


def _ends_with(path: Path, trailer: bytes) -> bool:
    with path.open("rb") as stream:
        stream.seek(max(0, stream.seek(0, os.SEEK_END) - len(trailer)))
        return stream.read() == trailer


def _is_blank(path: Path) -> bool:
    """Return whether a file is empty, or holds only the zeros that were allocated for it."""
    with path.open("rb") as stream:
        return not any(block.strip(b"\0") for block in iter(lambda: stream.read(2**20), b""))


def _decodes(path: Path, max_pixels: int | None) -> bool:
    """Decode the last plane of a stack that can be read in parts, or else the whole file."""
    with files.open_lazily(path) as pictures:
        for picture in pictures or ():
            np.asarray(picture.pixels[tuple(n - 1 for n in picture.pixels.shape[:-3])])
    if not pictures and files.measure(path)[0] > (max_pixels or files.MAX_PIXELS):
        return True
    return not any(picture.damaged for picture in pictures or files.read(path, 2**62))


def _is_complete(path: Path, name: str, max_pixels: int | None) -> bool:
    if name in TRAILERS and _ends_with(path, TRAILERS[name]):
        return True
    if name == "ome-zarr":
        from restore_cli.files.microscopy import ome_store

        if not ome_store.has_all_chunks(path):
            return False
    return _decodes(path, max_pixels)


def state_of(path: Path, max_pixels: int | None = None) -> State:
    """Examine an existing file or store."""
    try:
        if not (path.is_file() or path.is_dir()):  # reading a pipe would block
            return State.UNKNOWN
        if (name := formats.by_content(path)) is None:
            return State.INCOMPLETE if _is_blank(path) else State.UNKNOWN
        return State.COMPLETE if _is_complete(path, name, max_pixels) else State.INCOMPLETE
    except Exception as error:  # a decoder may raise anything
        cause = error.__cause__ if isinstance(error, InputError) else error
        if isinstance(cause, UsageError | ImportError | MemoryError | PermissionError):
            return State.UNKNOWN
        return State.INCOMPLETE
