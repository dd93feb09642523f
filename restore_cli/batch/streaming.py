"""The way through for a file that is not held in memory.

open -> choose the PSF -> for each piece: read, solve, keep on disk -> write from the pieces
"""

import hashlib
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from restore_cli import files, operations
from restore_cli.batch import pieces, spool
from restore_cli.batch.pieces import Step, Unit, Work
from restore_cli.batch.spool import Spool
from restore_cli.config import Settings
from restore_cli.files import find
from restore_cli.files.frames import blank_like
from restore_cli.files.picture import Picture
from restore_cli.operations import Choice, Outcome
from restore_cli.pipeline.settings import DEFAULT_MEMORY, Progress, Restoration
from restore_cli.records import PlaneRecord
from restore_cli.version import __version__

SHARE = 8
"""An input and its result are held whole while they take up to one such part of the budget."""
WIDEST = np.dtype(float).itemsize
"""Bytes in a sample."""

Runner = Callable[[Work, list[list[Step]]], Iterator[object]]
"""It does the steps of each list, and yields as each one ends."""


def here(work: Work, lists: list[list[Step]]) -> Iterator[object]:
    for steps in lists:
        results = list[object]()
        for step in steps:
            results.append(step.do(work, *(results[n] for n in step.needs)))
            yield None


class Way(NamedTuple):
    """Who does the steps, and who is told."""

    runner: Runner = here
    progress: Progress | None = None


def _budget(settings: Settings) -> int:
    return (settings.restoration and settings.restoration.memory) or DEFAULT_MEMORY


def _dtype(picture: Picture, settings: Settings) -> np.dtype[Any]:
    return settings.options.output_dtype or picture.pixels.dtype


def _result_bytes(pictures: list[Picture], settings: Settings) -> int:
    return sum(each.pixels.size * _dtype(each, settings).itemsize for each in pictures)


def _whole_bytes(pictures: list[Picture], settings: Settings) -> int:
    return sum(each.pixels.nbytes for each in pictures) + _result_bytes(pictures, settings)


def is_large(pictures: list[Picture], settings: Settings) -> bool:
    return _whole_bytes(pictures, settings) > _budget(settings) // SHARE


@contextmanager
def opened(source: Path, written: str | None, settings: Settings) -> Iterator[list[Picture] | None]:
    """Open a file that is to be streamed. Yield None for one that is to be read whole.

    A large file goes in pieces. So does any that is restored from or into a store.
    """
    options = settings.options
    pixels, samples = files.measure(source, options.max_pixels)
    store = bool(settings.restoration) and "ome-zarr" in (find.format_of(source), written)
    may_be_large = 2 * WIDEST * pixels * samples > _budget(settings) // SHARE
    watched = options.residual or options.reference or options.history or options.plot
    allowed = 0 < max(pixels, pixels * samples // 4) <= (options.max_pixels or math.inf)
    wanted = (store or may_be_large) and allowed and not (watched or options.region)
    with files.open_lazily(source) if wanted else nullcontext() as pictures:
        frames = [math.prod(each.pixels.shape[-3:-1]) for each in pictures or ()]
        fits = frames and max(frames) <= (options.max_pixels or files.MAX_PIXELS)
        yield pictures if pictures and fits and (store or is_large(pictures, settings)) else None


def _fingerprint(source: Path, settings: Settings, choice: Choice) -> str | None:
    """Hash all that the pixels depend on. A run with added noise or a time limit cannot resume."""
    if not settings.restoration or settings.restoration.stop.max_seconds:
        return None
    options, mask = settings.options, settings.foreign.mask
    stated = options.dtype, options.nodata, options.voxel_size, settings.restoration
    found = choice.estimate
    estimate = found and (found.doubtful, found.bias, found.tone_curve)
    facts = __version__, spool.content_hash(source), _budget(settings), stated, estimate
    digest = hashlib.sha256(ascii(facts).encode())
    kernels = [field.kernels for model in choice.models for field in model.fields]
    for array in kernels if mask is None else [mask, *kernels]:
        digest.update(str(array.shape).encode() + array.tobytes())
    return digest.hexdigest()[:16]


def _run(work: Work, units: list[Unit], way: Way) -> int:
    """Return how many pieces an earlier run had done."""
    before = sum(work.spool.has(piece, "pixels") for unit in units for piece in unit.pieces)
    lists = [unit.steps(work.spool) for unit in units]
    total = sum(map(len, lists))
    for done, _ in enumerate(way.runner(work, lists), 1):
        if way.progress:
            way.progress(done, total)
    return before


def _result(picture: Picture, units: list[Unit], kept: Spool, settings: Settings) -> Picture:
    dtype, parts = _dtype(picture, settings), [piece for unit in units for piece in unit.pieces]
    one = np.zeros((1, 1, picture.pixels.shape[-1]), picture.pixels.dtype)
    blank = blank_like(replace(settings.options.with_voxel_size(picture), pixels=one), dtype)
    return replace(blank, pixels=kept.pixels(parts, picture.pixels.shape, dtype))


@contextmanager
def outcome(
    source: Path, target: Path, pictures: list[Picture], settings: Settings, way: Way
) -> Iterator[Outcome]:
    """Yield the outcome, whose pixels are read from the pieces. These are deleted on success."""
    spool.check_room(target, _result_bytes(pictures, settings))
    if not is_large(pictures, settings):
        pictures = [replace(each, pixels=np.asarray(each.pixels)) for each in pictures]
    settings = settings._replace(mask=settings.foreign.mask)
    choice, budget = operations.choose(pictures, settings), _budget(settings)
    resident = min(_whole_bytes(pictures, settings), budget // SHARE)

    def restoration(number: int) -> Restoration | None:
        if not settings.restoration:
            return None
        return replace(
            operations.restoration_for(settings, choice, resident, number), memory=budget
        )

    with spool.open_for(target, _fingerprint(source, settings, choice)) as kept:
        each = [
            pieces.units(n, p, choice.models[n], restoration(n)) for n, p in enumerate(pictures)
        ]
        units = [unit for own in each for unit in own]
        rng = operations.noise_source(settings, source.name)
        resumed = _run(Work(source, settings, choice, kept, rng, pictures), units, way)
        planes = [p for unit in units for p in kept.note(unit.whole, "record", list[PlaneRecord])]
        record = operations.record_of(pictures, settings, choice, planes)
        record.resumed = resumed or None
        results = [_result(p, own, kept, settings) for p, own in zip(pictures, each, strict=True)]
        yield Outcome(results, record)
