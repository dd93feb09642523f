"""The images in a folder."""

import os
from pathlib import Path

from restore_cli.errors import UsageError, cause_of
from restore_cli.files import formats


def _is_image(path: Path) -> bool:
    """By content. A file that only claims to be one counts too, so that its failure is reported."""
    if path.name.startswith(".") or not (path.is_file() or path.is_symlink()):
        return False
    try:
        return bool(formats.by_suffix(path.suffix) or formats.by_content(path))
    except OSError:
        return False


def images_in(folder: Path, *, recursive: bool, skip: Path | None = None) -> list[Path]:
    """Sorted. Hidden files and folders are passed over, and so is the folder `skip`."""

    def refuse(error: OSError) -> None:
        raise UsageError(f"{error.filename}: {cause_of(error)}")

    found, skipped = [], skip and skip.resolve()
    for parent, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = [
            name
            for name in folders
            if recursive and not name.startswith(".") and Path(parent, name).resolve() != skipped
        ]
        found += [path for name in names if _is_image(path := Path(parent, name))]
    return sorted(found)
