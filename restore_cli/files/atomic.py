"""Files that appear whole or not at all."""

import hashlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from restore_cli.errors import InputError, UsageError, cause_of
from restore_cli.files import formats
from restore_cli.files.find import is_folder

SUFFIX = ".restore-partial"


def prefix(path: Path) -> str:
    """Of fixed length, as the name itself may already be as long as names can be."""
    return "." + hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]


def _partial(path: Path) -> Path:
    return path.with_name(f"{prefix(path)}.{secrets.token_hex(4)}{SUFFIX}")


def _remove(path: Path) -> None:
    """A file, a link or a whole folder."""
    with suppress(OSError):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()


@contextmanager
def writing(path: Path) -> Iterator[BinaryIO]:
    """A stream that becomes `path` only when the block ends well."""
    partial = _partial(path)
    try:
        if path.exists() and not (path.is_file() or path.is_dir()):
            raise OSError("it is not a regular file")  # a device must never be replaced
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("w+b") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {cause_of(error)}") from error
    finally:
        _remove(partial)


@contextmanager
def writing_folder(path: Path) -> Iterator[Path]:
    """As `writing`, for a store. One that is there is set aside only once the new one is whole."""
    partial, old = _partial(path), _partial(path)
    try:
        partial.mkdir(parents=True)
        yield partial
        if is_written(path):
            path.rename(old)
        partial.rename(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {cause_of(error)}") from error
    finally:
        _remove(partial)
        _remove(old)


def is_written(path: Path) -> bool:
    """Whether a file or a store is there."""
    return bool(formats.by_content(path)) if path.is_dir() else path.exists()


def write_text(path: Path, text: str) -> None:
    with writing(path) as stream:
        stream.write(text.encode("utf-8", "backslashreplace"))


def clear_leftovers(paths: Iterable[Path]) -> None:
    """Remove what killed writers of these paths left. Other runs' files are not touched."""
    wanted = {(path.parent, prefix(path)) for path in paths}
    for folder in {folder for folder, _ in wanted}:
        with suppress(OSError):
            for partial in folder.glob(f".*{SUFFIX}"):
                if (folder, partial.name[:17]) in wanted:
                    _remove(partial)


def check_free(path: Path, *, overwrite: bool) -> None:
    """Refuse, before any work, a path that cannot or may not be written."""
    if is_folder(path):
        raise UsageError(f"{path} is a folder")
    if is_written(path) and not overwrite:
        raise UsageError(f"{path} exists; give --overwrite to replace it")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir():
        raise UsageError(f"cannot write {path}: {folder} is not a folder")
    if not os.access(folder, os.W_OK):
        raise UsageError(f"cannot write {path}: no permission to write in {folder}")
