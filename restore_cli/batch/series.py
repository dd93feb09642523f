"""Make the decisions for `--series` and `--save-config`, before any job runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from restore_cli import files, saved_config, series, threads
from restore_cli.batch import local, streaming
from restore_cli.batch.job import Job
from restore_cli.batch.plan import check_distinct
from restore_cli.config import Settings
from restore_cli.errors import InputError, RestoreError, cause_of, unexpected
from restore_cli.files.picture import Picture
from restore_cli.imaging.units import evenly_spaced
from restore_cli.pipeline.settings import Progress
from restore_cli.records import Record
from restore_cli.series import Decisions


class _Decided(Record, kw_only=True):
    """A job's record that also carries the series' shared settings out of the worker process."""

    decisions: Decisions


@contextmanager
def _opened(job: Job) -> Iterator[list[Picture]]:
    with streaming.opened(job.source, job.format, job.settings) as streamed:
        yield streamed or files.read(job.source, job.settings.options.max_pixels)


def _decide_in_worker(sample: list[Job], _: Job, thread_count: int, __: Progress | None) -> Record:
    inputs = [series.Input(str(job.source), partial(_opened, job), job.settings) for job in sample]
    try:
        with threads.limited(thread_count):
            return _Decided(decisions=series.decide(inputs))
    except Exception as error:
        expected = isinstance(error, RestoreError | MemoryError | OSError)
        return Record(error=cause_of(error) if expected else unexpected(error))


def decide(jobs: list[Job], settings: Settings) -> Decisions:
    """Decide from the jobs of all shards, finished or not, and save the config if that is asked.

    The work is done in a worker, because this process must stay safe to fork.
    """
    sample = evenly_spaced(sorted(jobs, key=lambda job: job.target), series.SAMPLE)
    [record] = local.run_all(sample[:1], work=partial(_decide_in_worker, sample))
    if not isinstance(record, _Decided):
        raise InputError(f"cannot decide the settings: {record.error}")
    if path := settings.options.save_config:
        contents = saved_config.render(Path(path), record.decisions.applied_to(settings))
        check_distinct(
            [read for job in jobs for read in (job.source, *job.settings.paths)],
            [
                *((job.target, job.source) for job in jobs),
                *((p, "--save-config") for p in contents),
            ],
        )
        saved_config.write(contents, overwrite=settings.options.overwrite)
    return record.decisions
