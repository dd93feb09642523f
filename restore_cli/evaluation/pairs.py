"""Files paired by name, and their scores."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from restore_cli import files, threads
from restore_cli.errors import InputError, UsageError, cause_of
from restore_cli.evaluation.score import Compared, Scoring, prepare, score
from restore_cli.files.find import images_in
from restore_cli.files.picture import Picture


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

    @property
    def problems(self) -> list[str]:
        return self.failures + ([self.error] if self.error else [])


def stem_of(name: str) -> str:
    return Path(name).with_suffix("").as_posix()


def counterpart(name: str, names: dict[str, Any], stems: dict[str, list[str]]) -> str | None:
    """The same name, or else the only one that differs just in its suffix."""
    similar = stems.get(stem_of(name), [])
    return name if name in names else similar[0] if len(similar) == 1 else None


def by_stem(names: dict[str, Any]) -> dict[str, list[str]]:
    stems: dict[str, list[str]] = {}
    for name in names:
        stems.setdefault(stem_of(name), []).append(name)
    return stems


def _listing(path: Path, recursive: bool) -> dict[str, Path]:
    if not path.exists():
        raise UsageError(f"{path}: no such file or folder")
    if not path.is_dir():
        return {path.name: path}
    return {p.relative_to(path).as_posix(): p for p in images_in(path, recursive=recursive)}


def pair_up(candidate: Path, others: dict[str, Path], *, recursive: bool) -> list[Pair]:
    """`others` has the reference and perhaps the degraded. A single file serves every candidate."""
    candidates = _listing(candidate, recursive)
    pairs = [Pair(name, {"candidate": path}) for name, path in candidates.items()]
    for role, path in others.items():
        listing = _listing(path, recursive)
        stems, used = by_stem(listing), set()
        for pair in pairs:
            name = counterpart(pair.name, listing, stems) if path.is_dir() else path.name
            pair.paths[role] = listing[name] if name else None
            used.add(name)
        if role == "reference" and path.is_dir() and candidate.is_dir():
            pairs += [Pair(name, {"candidate": None}) for name in listing if name not in used]
    if not pairs:
        raise UsageError(f"{candidate}: no images in this folder")
    return sorted(pairs, key=lambda pair: pair.name)


def load(pair: Pair, how: Scoring, max_pixels: int | None = None) -> Compared:
    """Read a pair, ready for scoring or for showing."""
    pictures: dict[str, list[Picture]] = {}
    for role, path in pair.paths.items():
        if path is None:
            raise InputError(f"the {role} image is missing")
        try:
            pictures[role] = files.read(path, max_pixels)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
    return prepare(pictures["candidate"], pictures["reference"], pictures.get("degraded"), how)


def score_all(pairs: list[Pair], how: Scoring, max_pixels: int | None = None) -> Iterator[Result]:
    """In order."""

    def scored(pair: Pair) -> Result:
        try:
            return Result(pair.name, score(load(pair, how, max_pixels)))
        except (InputError, MemoryError) as error:
            return Result(pair.name, error=cause_of(error))

    return threads.each(scored, pairs)
