"""Files paired by name, and their scores."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from restore_cli import container, files, threads
from restore_cli.errors import InputError, RestoreError, UsageError, cause_of, warn
from restore_cli.evaluation.score import Compared, Scoring, prepare, score
from restore_cli.evaluation.seen import BACKDROPS
from restore_cli.files import find, formats
from restore_cli.files.picture import Picture

BYTES_PER_SAMPLE = 40
"""What scoring takes at most, for each sample of the reference."""
OUT_OF_MEMORY = "out of memory (try fewer --jobs)"
"""The one error of a row that says nothing of its files."""


class Pair(NamedTuple):
    name: str
    paths: dict[str, Path | None]
    """By role: candidate, reference and perhaps degraded. None where the file is missing."""


@dataclass
class Result:
    """One image's row in every report."""

    name: str
    scores: dict[str, Any] = field(default_factory=dict)
    error: str | None = None
    """Why it could not be scored."""
    failures: list[str] = field(default_factory=list)
    """The gates that it failed."""
    warnings: list[str] = field(default_factory=list)

    @property
    def problems(self) -> list[str]:
        return self.failures + ([self.error] if self.error else [])


def stem_of(name: str) -> str:
    """Return a name without its suffix, in one Unicode form."""
    return find.normalized(formats.with_suffix(Path(name), "").as_posix())


def counterpart(name: str, names: dict[str, Any], stems: dict[str, list[str]]) -> str | None:
    """Find the same name in any Unicode form, or else the only one with another suffix."""
    if name in names:
        return name
    similar = stems.get(stem_of(name), [])
    similar = [
        each for each in similar if find.normalized(each) == find.normalized(name)
    ] or similar
    return similar[0] if len(similar) == 1 else None


def by_stem(names: dict[str, Any]) -> dict[str, list[str]]:
    stems: dict[str, list[str]] = {}
    for name in names:
        stems.setdefault(stem_of(name), []).append(name)
    return stems


def _listing(path: Path, recursive: bool) -> dict[str, Path]:
    if not path.exists():
        raise UsageError(f"{path}: no such file or folder")
    if not find.is_folder(path):
        return {path.name: path}
    found = find.search(path, recursive=recursive)
    warn(*replace(found, unread=[]).warnings())
    unseen = [each for each in found.subfolders if find.holds_images(each)]
    if unseen:
        warn(f"without -r, the images in {find.some_of(unseen)} are not scored")
    return {each.relative_to(path).as_posix(): each for each in found.images + found.unread}


def pair_up(candidate: Path, others: dict[str, Path], *, recursive: bool) -> list[Pair]:
    """`others` has the reference and perhaps the degraded. A single file serves every candidate.

    An image in a format that is not read is paired too, so that it fails.
    """
    candidates = _listing(candidate, recursive)
    pairs = [Pair(name, {"candidate": path}) for name, path in candidates.items()]
    for role, path in others.items():
        listing = _listing(path, recursive)
        stems, used, folder = by_stem(listing), set(), find.is_folder(path)
        for pair in pairs:
            name = counterpart(pair.name, listing, stems) if folder else path.name
            pair.paths[role] = listing[name] if name else None
            used.add(name)
        if role == "reference" and folder and find.is_folder(candidate):
            pairs += [Pair(name, {"candidate": None}) for name in listing if name not in used]
    if not pairs:
        raise UsageError(f"{candidate}: no images in this folder")
    return sorted(pairs, key=lambda pair: pair.name)


def _read(path: Path, max_pixels: int | None) -> list[Picture]:
    if cause := find.why_unread(path):
        raise InputError(f"{path}: {cause}")
    try:
        pictures = files.read(path, max_pixels)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    for picture in pictures:
        if picture.damaged:
            raise InputError(f"{path}: {'; '.join(picture.warnings)}")
    return pictures


def load(
    pair: Pair, how: Scoring, max_pixels: int | None = None, backdrops: Sequence[float] = BACKDROPS
) -> Compared:
    """Read a pair, ready for scoring or for showing."""
    pictures: dict[str, list[Picture]] = {}
    for role, path in pair.paths.items():
        if path is None:
            raise InputError(f"the {role} image is missing")
        pictures[role] = _read(path, max_pixels)
    degraded = pictures.get("degraded")
    return prepare(pictures["candidate"], pictures["reference"], degraded, how, backdrops)


def _at_once(pairs: list[Pair], max_pixels: int | None) -> int:
    """How many of the largest pair fit in half of the memory."""
    largest = 1
    for path in {pair.paths.get("reference") for pair in pairs} if threads.available() > 1 else ():
        with suppress(RestoreError):  # its row will say why
            largest = max(largest, math.prod(files.measure(path, max_pixels)) if path else 0)
    return max(1, container.memory() // 2 // (BYTES_PER_SAMPLE * largest))


def score_all(pairs: list[Pair], how: Scoring, max_pixels: int | None = None) -> Iterator[Result]:
    """In order. An unexpected error is raised, as it is no verdict on an image."""

    def scored(pair: Pair) -> Result:
        try:
            images = load(pair, how, max_pixels)
            return Result(pair.name, score(images), warnings=images.warnings)
        except InputError as error:
            return Result(pair.name, error=cause_of(error))
        except MemoryError:
            return Result(pair.name, error=OUT_OF_MEMORY)

    return threads.each(scored, pairs, _at_once(pairs, max_pixels))
