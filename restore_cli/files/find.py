"""Find the images in a folder, and the files that look like images but cannot be read."""

import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from restore_cli.errors import UsageError, cause_of
from restore_cli.files import formats

OTHER_NAME = re.compile(
    r".*\.(ai|apng|avci|bpg|cin|cur|dcm|dds|dicom|dm[34]|dpx|emf|eps|exr|flif|hdp|icns|ico|ids"
    r"|ims|jng|jpf|jx[rs]|kra|lof|mng|ndpi|nii|nrrd|oi[br]|ora|pam|pcx|pict|ps[bd]|qoi|ras|rgb|ser"
    r"|dib|raw|sgi|svgz?|svs|tga|vsi|wbmp|wdp|wmf|x3f|x[bp]m|xcf|xisf|zvi)(\.gz)?",
    re.IGNORECASE | re.DOTALL,
)
OTHER_MAGIC = re.compile(
    rb"8BPS|v/1\x01|#\?RADIANCE|gimp xcf|qoif|DDS \x7c|XISF0100|LUCAM-RECORDER|BPG\xfb|II\xbc\x01"
    rb"|P7\n|NRRD000|.{128}DICM",
    re.DOTALL,
)
"""The names and signatures of other image formats. Those that `formats` knows are still read."""
ARCHIVE_SUFFIXES = (".gz", ".bz2", ".xz", ".z", ".zst", ".zip")
MAX_NAMED = 10
"""The number of files that a warning names. It only counts the rest."""


def real_path(path: Path) -> Path:
    """Resolve symbolic links. Unlike `Path.resolve` before Python 3.13, a loop raises no error."""
    return Path(os.path.realpath(path))


def normalized(name: str) -> str:
    """Return a name in Unicode's composed form (NFC). macOS may store accents decomposed."""
    return unicodedata.normalize("NFC", name)


def with_name_filled(pattern: Path, placeholder: str, name: str) -> Path:
    """Put `name` in place of `placeholder`, in the Unicode form under which the file exists."""
    forms = name, normalized(name), unicodedata.normalize("NFD", name)
    paths = [Path(str(pattern).replace(placeholder, form)) for form in dict.fromkeys(forms)]
    return next(filter(os.path.exists, paths), paths[0]) if len(paths) > 1 else paths[0]


def list_briefly(paths: Sequence[object]) -> str:
    """List the first few paths for a message, and count the rest."""
    rest = len(paths) - MAX_NAMED
    named = ", ".join(map(str, paths[:MAX_NAMED]))
    return f"{named} and {rest} more" if rest > 0 else named


@dataclass
class Listing:
    """The result of a search. Each list is sorted."""

    images: list[Path] = field(default_factory=list)
    """The images. A file with only the suffix of one is included, so that it fails visibly."""
    unsupported: list[Path] = field(default_factory=list)
    """Files that look like images, in formats that are not supported."""
    duplicates: list[Path] = field(default_factory=list)
    """Files that are skipped in favour of an image with the same name in another format."""
    loops: list[Path] = field(default_factory=list)
    """Links to folders that are not followed, because they lead back to a searched folder."""
    subfolders: list[Path] = field(default_factory=list)
    """The subfolders that were not searched, because the search is not recursive."""

    def warnings(self) -> list[str]:
        """Return a warning for each kind of skipped file. Subfolders get none."""
        causes = {
            "the same name is there in another format, which is used": self.duplicates,
            "the link leads back to a folder that is searched anyway": self.loops,
        }
        for path in self.unsupported:
            causes.setdefault(str(why_unread(path)), []).append(path)
        return [
            f"{len(paths)} passed over ({list_briefly(paths)}): {cause}"
            for cause, paths in causes.items()
            if paths
        ]


def is_folder(path: Path) -> bool:
    """Return whether this is a folder of images, and not a store or an empty `x.zarr`."""
    if not path.is_dir() or format_of(path):
        return False
    name = formats.by_name(path)
    return not (name and formats.FORMATS[name].markers) or any(path.iterdir())


def format_of(path: Path) -> str | None:
    """Identify a format by the content, or else by the file's name."""
    try:
        if path.is_dir():
            return formats.by_content(path)
        return (path.is_file() and formats.by_content(path)) or formats.by_name(path)
    except OSError:
        return None if path.is_dir() else formats.by_name(path)


@cache
def _missing_extra(name: str) -> str | None:
    """Return the instruction to install the extra that a format needs, if it is missing."""
    try:
        formats.FORMATS[name].check_installed()
    except UsageError as error:
        return str(error)
    return None


def _has_other_magic(path: Path) -> bool:
    try:
        with path.open("rb") as stream:
            return bool(OTHER_MAGIC.match(stream.read(formats.MAGIC_BYTES)))
    except OSError:
        return False


def _is_established(path: Path, name: str) -> bool:
    """Return whether the first release read this format. Such files win a clash of names."""
    return name in formats.ESTABLISHED or formats.by_suffix(path.suffix) in formats.ESTABLISHED


def why_unread(path: Path) -> str | None:
    """Explain why a file that looks like an image cannot be read. Return None for any other."""
    name = format_of(path)
    if path.exists() and not (path.is_file() or path.is_dir()):  # opening a pipe would block
        return name and "not a regular file"
    if name:
        return None if _is_established(path, name) else _missing_extra(name)
    if path.suffix.lower() in ARCHIVE_SUFFIXES and formats.by_name(path.with_suffix("")):
        return "it must be unpacked first"
    other = OTHER_NAME.fullmatch(path.name) or _has_other_magic(path)
    return "this format is not read" if other else None


def _classify(paths: list[Path], listing: Listing) -> None:
    """Classify the files and stores of one folder, and add them to the listing."""
    names = {path: format_of(path) for path in paths}
    established = {path for path, name in names.items() if name and _is_established(path, name)}
    taken = {formats.with_suffix(path, "") for path in established}
    finished = {formats.with_suffix(path, "") for path, name in names.items() if name == "heic"}
    for path, name in names.items():
        # A camera saves HEIC beside raw as it does JPEG, and both results would be one TIFF.
        stem = name and formats.with_suffix(path, "")
        if (path not in established and stem in taken) or (name == "raw" and stem in finished):
            listing.duplicates.append(path)
        elif why_unread(path):
            listing.unsupported.append(path)
        elif name:
            listing.images.append(path)


def _entries(folder: Path) -> Iterator[Path]:
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        raise UsageError(f"{folder}: {cause_of(error)}") from error
    return (path for path in paths if not path.name.startswith("."))


def search(folder: Path, *, recursive: bool, skip: Sequence[Path] = ()) -> Listing:
    """List the images in a folder, leaving out hidden names and the folders in `skip`.

    Links to folders are followed. Below such a link, no further link is followed to a folder that
    was already seen, because a few dozen links could otherwise expand to billions of paths.
    """
    listing, root = Listing(), folder.resolve()
    skipped = {path for path in map(real_path, skip) if not root.is_relative_to(path)}
    waiting, seen = [(folder, False)], {root}
    while waiting:
        parent, linked = waiting.pop()
        entries = {path: is_folder(path) for path in _entries(parent)}
        others = [path for path, inner in entries.items() if not inner]
        _classify([p for p in others if not (p.is_dir() and p.resolve() in skipped)], listing)
        for path in (path for path, inner in entries.items() if inner):
            real, link = path.resolve(), path.is_symlink()
            upward = root.is_relative_to(real) or parent.resolve().is_relative_to(real)
            if any(map(real.is_relative_to, skipped)):
                continue
            if path.name.lower().endswith(".oif.files") and path.with_suffix("") in entries:
                continue  # the planes of the Olympus file beside it
            if not recursive:
                listing.subfolders.append(path)
            elif link and (upward or (linked and real in seen)):
                listing.loops.append(path)
            else:
                seen.add(real)
                waiting.append((path, linked or link))
    return Listing(*(sorted(paths) for paths in vars(listing).values()))


def holds_images(folder: Path) -> bool:
    """Return whether any name directly in this folder has the suffix of an image."""
    try:
        return any(map(formats.by_name, _entries(folder)))
    except UsageError:
        return False
