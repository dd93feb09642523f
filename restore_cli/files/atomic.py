"""Files that appear whole or not at all."""

import hashlib
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from restore_cli.errors import InputError, UsageError, cause_of

SUFFIX = ".restore-partial"


def _prefix(path: Path) -> str:
    """Of fixed length, as the name itself may already be as long as names can be."""
    return "." + hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]


@contextmanager
def writing(path: Path) -> Iterator[BinaryIO]:
    """A stream that becomes `path` only when the block ends well."""
    partial = path.with_name(f"{_prefix(path)}.{secrets.token_hex(4)}{SUFFIX}")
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
        with suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    with writing(path) as stream:
        stream.write(text.encode("utf-8", "backslashreplace"))


def clear_leftovers(paths: Iterable[Path]) -> None:
    """Remove what killed writers of these paths left. Other runs' files are not touched."""
    wanted = {(path.parent, _prefix(path)) for path in paths}
    for folder in {folder for folder, _ in wanted}:
        with suppress(OSError):
            for partial in folder.glob(f".*{SUFFIX}"):
                if (folder, partial.name[:17]) in wanted:
                    partial.unlink(missing_ok=True)


def check_free(path: Path, *, overwrite: bool) -> None:
    """Refuse, before any work, a path that cannot or may not be written."""
    if path.is_dir():
        raise UsageError(f"{path} is a folder")
    if path.exists() and not overwrite:
        raise UsageError(f"{path} exists; give --overwrite to replace it")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir():
        raise UsageError(f"cannot write {path}: {folder} is not a folder")
    if not os.access(folder, os.W_OK):
        raise UsageError(f"cannot write {path}: no permission to write in {folder}")
