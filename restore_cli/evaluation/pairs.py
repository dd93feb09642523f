"""Pair candidates with their references by name, and score the pairs."""

import math
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from restore_cli import container, files, threads
from restore_cli.errors import InputError, RestoreError, UsageError, cause_of, warn
from restore_cli.evaluation.score import Scoring, score
from restore_cli.files import find, formats
from restore_cli.files.picture import Picture

BYTES_PER_SAMPLE = 40
"""The peak memory of scoring, in bytes for each sample of the reference."""
OUT_OF_MEMORY = "out of memory (try fewer --jobs)"
"""The only error that is not the fault of the files, so that it fails no baseline."""


class Pair(NamedTuple):
    """The files that are scored together under one name."""

    name: str
    paths: dict[str, Path | None]
    """The paths by role (candidate, reference, degraded). A missing file is None."""


@dataclass
class Result:
    """One image's row in every report."""

    name: str
    scores: dict[str, Any] = field(default_factory=dict)
    error: str | None = None
    """The reason why the image could not be scored."""
    failures: list[str] = field(default_factory=list)
    """One message for each gate that the image failed."""
    warnings: list[str] = field(default_factory=list)
    unmeasured: dict[str, str] = field(default_factory=dict)
    """Why each score that is None could not be measured."""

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
    """Group names by `stem_of`, for `counterpart`."""
    stems: dict[str, list[str]] = {}
    for name in names:
        stems.setdefault(stem_of(name), []).append(name)
    return stems


def _list_images(path: Path, recursive: bool) -> dict[str, Path]:
    """List a folder's images by their relative names, or a single file by its name."""
    if not path.exists():
        raise UsageError(f"{path}: no such file or folder")
    if not find.is_folder(path):
        return {path.name: path}
    found = find.search(path, recursive=recursive)
    warn(*replace(found, unsupported=[]).warnings())
    unsearched = [each for each in found.subfolders if find.holds_images(each)]
    if unsearched:
        warn(f"without -r, the images in {find.list_briefly(unsearched)} are not scored")
    return {each.relative_to(path).as_posix(): each for each in found.images + found.unsupported}


def pair_up(candidate: Path, others: dict[str, Path], *, recursive: bool) -> list[Pair]:
    """Pair each candidate with a file of each role in `others`: the reference and the degraded.

    A single file is paired with every candidate. An image in an unsupported format is paired too,
    so that it is reported as a failure.
    """
    candidates = _list_images(candidate, recursive)
    pairs = [Pair(name, {"candidate": path}) for name, path in candidates.items()]
    for role, path in others.items():
        listing = _list_images(path, recursive)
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


def read_intact(path: Path, max_pixels: int | None) -> list[Picture]:
    """Read a file, and refuse one that is damaged."""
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


def read_pair(
    pair: Pair, max_pixels: int | None = None
) -> tuple[list[Picture], list[Picture] | None, list[Picture] | None]:
    """Read the candidate, and the reference and the degraded image if the pair has them."""
    pictures: dict[str, list[Picture]] = {}
    for role, path in pair.paths.items():
        if path is None:
            raise InputError(f"the {role} image is missing")
        pictures[role] = read_intact(path, max_pixels)
    return pictures["candidate"], pictures.get("reference"), pictures.get("degraded")


def _max_concurrent_pairs(pairs: list[Pair], max_pixels: int | None) -> int:
    """Return how many pairs of the largest size fit in half of the memory."""
    largest, paths = 1, {pair.paths.get("reference", pair.paths["candidate"]) for pair in pairs}
    for path in paths if threads.available() > 1 else ():
        with suppress(RestoreError):  # scoring the pair will report this error
            largest = max(largest, math.prod(files.measure(path, max_pixels)) if path else 0)
    return max(1, container.memory() // 2 // (BYTES_PER_SAMPLE * largest))


def score_all(
    pairs: list[Pair], scoring: Scoring, wanted: Collection[str], max_pixels: int | None = None
) -> Iterator[Result]:
    """Score the pairs in order. An unexpected error is raised, and not blamed on an image."""

    def score_pair(pair: Pair) -> Result:
        try:
            scored = score(*read_pair(pair, max_pixels), scoring, wanted)
            return Result(pair.name, **vars(scored))
        except InputError as error:
            return Result(pair.name, error=cause_of(error))
        except MemoryError:
            return Result(pair.name, error=OUT_OF_MEMORY)

    return threads.each(score_pair, pairs, _max_concurrent_pairs(pairs, max_pixels))
