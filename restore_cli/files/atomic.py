"""Atomic writes: an output appears complete or not at all.

An output is written under a hidden temporary name beside its destination, and then renamed. The
writer holds a lock meanwhile, so that other runs can tell its work from what a killed run left.
"""

import errno
import hashlib
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from restore_cli.errors import InputError, UsageError, cause_of
from restore_cli.files import formats, locks
from restore_cli.files.find import is_folder, real_path

SUFFIX = ".restore-partial"
PREVIOUS = ".restore-previous"
"""The suffix of a store that is set aside while its replacement is renamed."""
MAX_LINKS = 40
"""The longest chain of symbolic links that Linux follows."""


def prefix(path: Path) -> str:
    """Return the start of the names of an output's hidden files.

    It is a hash, because the output's own name may already have the maximum length.
    """
    return "." + hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]


def _descriptor(path: Path) -> int | None:
    """Return the file descriptor that a path such as /dev/stdout stands for, if there is one."""
    tables = {real_path(Path(table)) for table in ("/dev/fd", "/proc/self/fd")}
    for _ in range(MAX_LINKS):
        if path.name.isdecimal() and real_path(path.parent) in tables:
            return int(path.name)
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None


def _check_no_loop(path: Path) -> None:
    try:
        path.stat()
    except OSError as error:
        if error.errno == errno.ELOOP:
            raise


def _remove(path: Path) -> None:
    with suppress(OSError):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()


def _roll_back(partial: Path, destination: Path) -> None:
    """Remove an unfinished output. A store that was set aside returns, unless it was replaced."""
    previous = partial.with_suffix(PREVIOUS)
    with suppress(OSError):
        if previous.exists() and not destination.exists():
            previous.rename(destination)
        _remove(previous)
    _remove(partial)


def _copy_permissions(old: Path, new: Path) -> None:
    """Give `new` the group, owner, mode and access control list of `old`, where that is allowed."""
    if os.name != "posix" or not old.exists():  # on Windows, both inherit their folder's
        return
    status = old.stat()
    for owner, group in (-1, status.st_gid), (status.st_uid, -1):
        with suppress(OSError):
            os.chown(new, owner, group)
    with suppress(OSError):
        shutil.copystat(old, new)
        os.utime(new)


@contextmanager
def _write_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {cause_of(error)}") from error


@contextmanager
def _temporary_name(path: Path) -> Iterator[tuple[Path, Path]]:
    """Yield a locked temporary path, and the destination to which `path` or its links lead."""
    _check_no_loop(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    destination = real_path(path)
    if destination.exists() and not (destination.is_file() or destination.is_dir()):
        raise OSError("it is not a regular file")  # a device must never be replaced
    destination.parent.stat()  # a link to a disk that is not mounted must not create its folders
    partial = destination.with_name(f"{prefix(destination)}.{secrets.token_hex(4)}{SUFFIX}")
    with locks.hold(partial.with_suffix(locks.SUFFIX), wait=True):
        try:
            yield partial, destination
        finally:
            _roll_back(partial, destination)


@contextmanager
def _writing_descriptor(descriptor: int) -> Iterator[BinaryIO]:
    """Collect the output in a seekable file, and then send it to an open descriptor."""
    with tempfile.NamedTemporaryFile() as temporary, os.fdopen(os.dup(descriptor), "wb") as target:
        stream: BinaryIO = temporary.file  # type: ignore[assignment]
        yield stream
        stream.seek(0)
        shutil.copyfileobj(stream, target)


@contextmanager
def _writing_file(path: Path) -> Iterator[BinaryIO]:
    with _temporary_name(path) as (partial, destination):
        partial.touch(0o600 if destination.exists() else 0o666, exist_ok=False)
        with partial.open("w+b") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
            if not os.path.samestat(os.fstat(stream.fileno()), partial.stat()):
                raise OSError("its temporary file was replaced by another program")
        _copy_permissions(destination, partial)
        partial.replace(destination)


@contextmanager
def writing(path: Path) -> Iterator[BinaryIO]:
    """Yield a stream whose content reaches `path` only if the block ends without an error.

    A symbolic link is followed and kept. A file that is replaced keeps its permissions.
    """
    with _write_errors(path):
        descriptor = _descriptor(path)
        writer = _writing_file(path) if descriptor is None else _writing_descriptor(descriptor)
        with writer as stream:
            yield stream


@contextmanager
def writing_folder(path: Path) -> Iterator[Path]:
    """Write a store atomically. The old store stays in place until the new one is complete."""
    with _write_errors(path), _temporary_name(path) as (partial, destination):
        partial.mkdir(0o700 if destination.exists() and os.name == "posix" else 0o777)
        yield partial
        if destination.is_dir():
            _copy_permissions(destination, partial)
        if is_written(destination):
            destination.rename(partial.with_suffix(PREVIOUS))
        elif destination.is_dir():
            destination.rmdir()  # this fails unless the folder is empty
        partial.rename(destination)


def is_written(path: Path) -> bool:
    """Return whether a file or a store exists at `path`."""
    return bool(formats.by_content(path)) if path.is_dir() else path.exists()


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with writing(path) as stream:
        stream.write(text.encode("utf-8", "backslashreplace"))


def _abandoned(folder: Path, prefixes: Iterable[str] | None = None) -> Iterator[Path]:
    """Yield the temporary paths whose writers have died, each while holding its lock."""
    wanted = None if prefixes is None else set(prefixes)
    found = set[Path]()
    with suppress(OSError):
        hidden = folder.glob(".*.*.restore-*")
        found = {path for path in hidden if path.suffix in (SUFFIX, PREVIOUS, locks.SUFFIX)}
    for partial in {path.with_suffix(SUFFIX) for path in found}:
        if wanted is None or _prefix_of(partial) in wanted:
            with locks.hold(partial.with_suffix(locks.SUFFIX)) as lock:
                if lock is locks.Lock.ACQUIRED:
                    yield partial


def _prefix_of(partial: Path) -> str:
    return partial.name.removesuffix("".join(partial.suffixes[-2:]))


def clear_leftovers(paths: Iterable[Path]) -> None:
    """Remove what killed writers of these outputs left. The work of live writers is not touched."""
    folders: dict[Path, dict[str, Path]] = {}
    for destination in map(real_path, paths):
        folders.setdefault(destination.parent, {})[prefix(destination)] = destination
    for folder, destinations in folders.items():
        for partial in _abandoned(folder, destinations):
            _roll_back(partial, destinations[_prefix_of(partial)])


def clear_all_leftovers(folder: Path) -> None:
    """Remove the abandoned temporary files in a folder that belongs to this program."""
    for partial in _abandoned(folder):
        _remove(partial)


def check_replaceable_by_report(path: Path) -> None:
    """Refuse a path for a report. It may replace an earlier report, but not an image."""
    check_free(path, overwrite=not (path.is_file() and formats.by_content(path)))


def check_free(path: Path, *, overwrite: bool) -> None:
    """Refuse a path that cannot or may not be written, before any work is done."""
    try:
        _check_no_loop(path)
    except OSError as error:
        raise UsageError(f"cannot write {path}: {cause_of(error)}") from error
    if is_folder(path):
        raise UsageError(f"{path} is a folder")
    if is_written(path) and not overwrite:
        raise UsageError(f"{path} exists; give --overwrite to replace it")
    if _descriptor(path) is not None:
        return
    folder = next((parent for parent in real_path(path).parents if parent.exists()), path.parent)
    if not folder.is_dir():
        raise UsageError(f"cannot write {path}: {folder} is not a folder")
    if not os.access(folder, os.W_OK):
        raise UsageError(f"cannot write {path}: no permission to write in {folder}")
