"""Checkpoints: the finished pieces of a result stay on disk, so that a run can resume."""

import hashlib
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import msgspec
import numpy as np

from restore_cli.errors import InputError, cause_of
from restore_cli.files import atomic, locks
from restore_cli.files.find import real_path
from restore_cli.files.microscopy.lazy import from_raw, lazy
from restore_cli.imaging import Array
from restore_cli.imaging.boxes import Box, paste, shape_of

SUFFIX = ".restore-work"
SLAB_BYTES = 2**26
"""The number of bytes that are read at once to copy a volume, but at least one plane."""
T = TypeVar("T")


class Piece(NamedTuple):
    """A box in one of a file's pictures, which is computed and saved as a unit."""

    picture: int
    box: Box

    @property
    def name(self) -> str:
        return "_".join([str(self.picture), *(f"{span.start}-{span.stop}" for span in self.box)])


def _to_builtin(value: Any) -> Any:
    """Convert a value that MessagePack cannot encode, such as a NumPy array."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


class Spool(NamedTuple):
    """A folder of finished pieces.

    Each file is written atomically, so any number of processes may write, and any may be killed. A
    piece has at most one file of each kind: `pixels`, `input`, or the kind of a note.
    """

    folder: Path

    def path(self, piece: Piece, kind: str) -> Path:
        return self.folder / f"{piece.name}.{kind}"

    def has(self, piece: Piece, kind: str) -> bool:
        return self.path(piece, kind).is_file()

    def save_note(self, piece: Piece, kind: str, note: object) -> None:
        """Save a small value that belongs to a piece, such as its record, as MessagePack."""
        with atomic.writing(self.path(piece, kind)) as stream:
            stream.write(msgspec.msgpack.encode(note, enc_hook=_to_builtin))

    def note(self, piece: Piece, kind: str, of_type: type[T]) -> T:
        """Load a value that `save_note` saved."""
        return msgspec.msgpack.decode(self.path(piece, kind).read_bytes(), type=of_type)

    def save_pixels(self, piece: Piece, values: Array) -> None:
        with atomic.writing(self.path(piece, "pixels")) as stream:
            np.save(stream, values.reshape(shape_of(piece.box)))

    def pixels(self, pieces: Sequence[Piece], shape: Sequence[int], dtype: np.dtype[Any]) -> Array:
        """Return the picture that these pieces make up, as a lazy array."""
        spans = np.array([[(span.start, span.stop) for span in piece.box] for piece in pieces])

        def fetch(box: Box) -> Array:
            out, wanted = np.empty(shape_of(box), dtype), np.array([(s.start, s.stop) for s in box])
            overlaps = (spans[..., 0] < wanted[:, 1]) & (spans[..., 1] > wanted[:, 0])
            for number in np.flatnonzero(overlaps.all(axis=1)).tolist():
                values = np.load(self.path(pieces[number], "pixels"), mmap_mode="r")
                paste(out, box, values, spans[number, :, 0].tolist())
            return out

        return lazy(shape, dtype, fetch)

    def uncompressed_copy(self, piece: Piece, volume: Array) -> Array:
        """Return an uncompressed copy of a volume, so that a block need not decode whole planes."""
        path, depth = self.path(piece, "input"), volume.shape[0]
        if not path.is_file():
            step = max(1, SLAB_BYTES * depth // volume.nbytes)
            with atomic.writing(path) as stream:
                for start in range(0, depth, step):
                    stream.write(np.ascontiguousarray(volume[start : start + step]).data)
        return from_raw(path, 0, [depth], volume.shape[1:], volume.dtype)


def content_hash(path: Path) -> str:
    """Hash the content of an input: a file, a store, or an Olympus file with its folder.

    Sizes and dates would not do, because files from one archive often share both.
    """
    folders = path, path.with_name(f"{path.name}.files")
    digest = hashlib.sha256()
    for folder in folders:
        inside = (Path(at, name) for at, _, names in os.walk(folder) for name in names)
        for file in filter(Path.is_file, [folder, *sorted(inside)]):
            with file.open("rb") as stream:
                digest.update(os.fsencode(file.relative_to(folder)) + b"\0")
                digest.update(hashlib.file_digest(stream, "sha256").digest())
    return digest.hexdigest()


def _folder_for(target: Path) -> Path:
    destination = real_path(target)
    return destination.with_name(atomic.prefix(destination) + SUFFIX)


def check_room(target: Path, size: int) -> None:
    """Refuse at once if the disk cannot hold `size` bytes of pieces, less those it holds now."""
    outer = _folder_for(target)
    used = 0
    for path in outer.glob("*/*"):
        with suppress(FileNotFoundError):  # Another run may be at work there.
            used += path.stat().st_size
    existing = next(folder for folder in outer.parents if folder.exists())
    if size - used > (free := shutil.disk_usage(existing).free):
        raise InputError(
            f"its pieces need {size / 2**30:,.1f} GiB beside the output, "
            f"where {free / 2**30:,.1f} GiB are free"
        )


def discard(target: Path) -> None:
    """Remove the pieces that a killed run left for an output that now exists."""
    if (outer := _folder_for(target)).is_dir():
        with locks.hold(outer.with_suffix(locks.SUFFIX)) as lock:
            if lock is locks.Lock.ACQUIRED:
                shutil.rmtree(outer, ignore_errors=True)


def _prepare(spool: Spool) -> None:
    """Create the folder, and remove the pieces of other fingerprints and any unfinished files."""
    try:
        spool.folder.mkdir(parents=True, exist_ok=True)
        for other in spool.folder.parent.iterdir():
            if other.is_dir() and other != spool.folder:
                shutil.rmtree(other)
    except OSError as error:
        raise InputError(f"cannot write {spool.folder.parent}: {cause_of(error)}") from error
    atomic.clear_all_leftovers(spool.folder)


@contextmanager
def open_for(target: Path, fingerprint: str | None) -> Iterator[Spool]:
    """Yield a spool in a hidden folder beside `target`, which no other run may use meanwhile.

    After an error the finished pieces are kept for a later run with the same fingerprint.
    """
    outer = _folder_for(target)
    spool, finished = Spool(outer / (fingerprint or secrets.token_hex(8))), False

    def resumable() -> bool:
        return bool(fingerprint) and any(spool.folder.glob("*.pixels"))

    with locks.hold(outer.with_suffix(locks.SUFFIX)) as lock:
        if lock is locks.Lock.BUSY:
            raise InputError("another run is writing the same output")
        _prepare(spool)
        try:
            yield spool
            finished = True
        except InputError as error:
            if not resumable():
                raise
            raise InputError(f"{error}; finished pieces wait in {outer} for a new run") from error
        finally:
            if finished or not resumable():
                shutil.rmtree(outer, ignore_errors=True)
