"""One job: read a file, compute, write the result."""

import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from msgspec import structs

from restore_cli import files, operations, threads, unused
from restore_cli.batch import spool, streaming
from restore_cli.batch.streaming import Runner, Way
from restore_cli.config import Settings
from restore_cli.errors import InputError, RestoreError, cause_of, unexpected
from restore_cli.files import exposure, find, formats, provenance
from restore_cli.files.frames import blank_like
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array
from restore_cli.operations import Outcome
from restore_cli.pipeline.settings import Observer, Progress
from restore_cli.records import Record

FLOAT = np.dtype(np.float32)


class Job(NamedTuple):
    source: Path
    target: Path
    settings: Settings
    format: str | None = None
    """None keeps the input's."""
    reference: Path | None = None
    skip: bool = False
    residual: tuple[Path, str | None] | None = None
    """The output's path, and its format if one was chosen."""
    batch_size: int = 1
    """The number of jobs that share the page of `--html`."""

    def written_format(self) -> str | None:
        """Return the output's format, as far as it is known before the input is read."""
        name = self.format or find.format_of(self.source)
        return name and formats.output_for(name)

    def record(self, status: str, record: Record | None = None, **more: Any) -> Record:
        """Return the record of the work, if any was done, with this job's paths and status
        added."""
        record = record or Record(iterations=0 if self.settings.restoration else None)
        paths = {"input": str(self.source), "output": str(self.target)}
        return structs.replace(record, status=status, **paths, **{"seconds": 0.0} | more)


def _references(job: Job, pictures: list[Picture]) -> list[Array] | None:
    if job.reference is None:
        return None
    try:
        truths = files.read(job.reference, job.settings.options.max_pixels)
    except InputError as error:
        raise InputError(f"reference {job.reference}: {error}") from error
    planes = [plane for truth in truths for plane in truth.planes()]
    if [p.shape for p in planes] != [p.shape for picture in pictures for p in picture.planes()]:
        raise InputError(f"reference {job.reference} has another shape")
    return planes


def _whole(job: Job, pictures: list[Picture], name: str, progress: Progress | None) -> Outcome:
    settings, options = job.settings, job.settings.options
    if not settings.restoration:
        return operations.degraded(pictures, settings, job.source.name)
    residuals, residual_format = [], (job.residual and job.residual[1]) or name
    if job.residual:
        residuals = [blank_like(picture, FLOAT) for picture in pictures]
        files.check_can_hold(pictures, residual_format, FLOAT)
    observer = Observer([] if options.history or options.plot else None, progress=progress)
    outcome = operations.restored(
        pictures, settings, observer, _references(job, pictures), residuals=residuals
    )
    if job.residual:
        files.write(job.residual[0], residuals, residual_format, None)
    return outcome


def _work(job: Job, way: Way) -> Record:
    """Read, compute, write. A file that is `streamed` is read and written as the work goes."""
    settings, options = job.settings, job.settings.options
    with ExitStack() as held:
        streamed = held.enter_context(streaming.opened(job.source, job.format, settings))
        pictures = streamed or files.read(job.source, options.max_pixels)
        name = job.format or formats.output_for(pictures[0].format)
        files.check_can_hold(pictures, name, options.output_dtype)
        results, record = (
            held.enter_context(streaming.outcome(job.source, job.target, pictures, settings, way))
            if streamed
            else _whole(job, pictures, name, way.progress)
        )
        if settings.restoration and options.html:
            from restore_cli.batch import review

            review.add_to_record(record, pictures, results, settings, job.batch_size)
        if settings.restoration and exposure.gets_tone_curve(results[0], name):
            stops = options.exposure
            record.exposure = exposure.automatic_stops(pictures[0]) if stops is None else stops
            results = [exposure.apply_exposure(each, record.exposure) for each in results]
        record.warnings += unused.of_run(settings, pictures, record)
        del pictures
        done = provenance.of(record) if options.provenance else None
        record.warnings += files.write(job.target, results, name, options.quality, done)
    spool.discard(job.target)
    return job.record(
        "done", record, format=formats.family(name), dtype=results[0].pixels.dtype.name
    )


def run(
    job: Job,
    thread_count: int = 1,
    progress: Progress | None = None,
    runner: Runner = streaming.here,
) -> Record:
    """Do the job; `runner` does its pieces, if it has any. Whatever goes wrong is in the record."""
    started = time.perf_counter()
    try:
        with threads.limited(thread_count):
            record = _work(job, Way(runner, progress))
    except Exception as error:
        expected = isinstance(error, RestoreError | MemoryError | OSError)
        record = job.record("failed", error=cause_of(error) if expected else unexpected(error))
    return structs.replace(record, seconds=round(time.perf_counter() - started, 4))
