"""Run jobs, or the pieces of one, on an existing Dask cluster whose workers see the same files."""

import logging
import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from msgspec import structs

from restore_cli import threads
from restore_cli.batch import streaming
from restore_cli.batch.job import Job, run
from restore_cli.batch.pieces import Step, Work
from restore_cli.errors import InputError, RestoreError, UsageError, cause_of, import_extra, logger
from restore_cli.pipeline.settings import Progress
from restore_cli.records import Record

CONNECT_SECONDS = 10
CHECK_SECONDS = 2
"""After so long without a result, the scheduler is asked whether it is still there."""
SILENCE_SECONDS = 30
"""A scheduler that takes longer than this to answer is lost, and not just busy."""


def _absolute(job: Job) -> Job:
    """Workers have their own working folders."""
    return job._replace(
        source=job.source.absolute(),
        target=job.target.absolute(),
        reference=job.reference and job.reference.absolute(),
        residual=job.residual and (job.residual[0].absolute(), job.residual[1]),
        settings=job.settings.with_paths(Path.absolute),
    )


class _Task:
    """Opaque to Dask, which would otherwise search the job's tuples for other tasks."""

    def __init__(self, step: Callable[..., object], thread_count: int) -> None:
        self.step, self.thread_count = step, thread_count

    def __call__(self, *needs: object) -> object:
        with threads.limited(self.thread_count):
            return self.step(*needs)


def answers(client: Any) -> bool:
    """A scheduler whose machine has frozen or left the network never closes its connection."""
    try:
        client.sync(client.scheduler.identity, callback_timeout=SILENCE_SECONDS)
    except Exception:  # what Dask raises depends on how far its own reconnection has come
        return False
    return bool(client.status == "running")


def as_they_end(client: Any, futures: list[Any]) -> Iterator[Any]:
    """Raises ConnectionError once the scheduler is lost."""
    ended: SimpleQueue[Any] = SimpleQueue()
    for future in futures:
        future.add_done_callback(ended.put)
    for _ in futures:
        while True:
            try:
                yield ended.get(timeout=CHECK_SECONDS)
                break
            except Empty:
                if not answers(client):
                    raise ConnectionError from None


def _fetched(client: Any, future: Any) -> Any:
    """A result that was lost with its worker is made again, however long another takes to come."""
    while True:
        try:
            return future.result(SILENCE_SECONDS)
        except TimeoutError:
            if future.status == "error" or not answers(client):
                raise


def _result(client: Any, future: Any) -> Any:
    try:
        return _fetched(client, future)
    except import_extra("distributed", "cluster").KilledWorker as error:
        raise InputError("it crashed every worker that tried it") from error
    except RestoreError:
        raise
    except Exception as error:
        if future.cancelled() or not answers(client):
            raise ConnectionError from error
        raise InputError(f"on the cluster: {cause_of(error)}") from error
    finally:
        future.release()


def _steps_on(client: Any, work: Work, lists: list[list[Step]]) -> Iterator[None]:
    """A `streaming.Runner`. Earlier steps come first, so that few volumes are open at once."""
    futures, thread_count = list[Any](), work.settings.options.jobs or 1

    def submit(do: Callable[..., object], *needs: Any) -> Any:
        return client.submit(_Task(do, thread_count), *needs, pure=False, priority=-len(futures))

    afar = replace(work, pictures=None)
    shared = submit(lambda: afar)  # as a task, so that it is sent once and outlives any worker
    try:
        for steps in lists:
            first = len(futures)
            for do, needs in steps:
                futures.append(submit(do, shared, *(futures[first + n] for n in needs)))
        for future in as_they_end(client, futures):
            if future.status != "finished":
                _result(client, future)
            future.release()  # a plan stays only while its blocks need it
            yield
    finally:
        for future in (shared, *futures):
            future.release()


def _is_spread(job: Job, jobs: int, slots: int) -> bool:
    """Whether its pieces go to the workers. Where there are files enough for all, none do."""
    if not job.settings.restoration or jobs >= max(2, slots):
        return False
    opened = streaming.opened(job.source, job.format, job.settings)
    with suppress(RestoreError, OSError), opened as pictures:  # its job will tell
        return pictures is not None and (jobs == 1 or streaming.is_large(pictures, job.settings))
    return False


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """A client of the scheduler at `address`."""
    distributed = import_extra("distributed", "cluster")
    for library in ("distributed", "tornado", "asyncio"):
        logging.getLogger(library).setLevel(logging.CRITICAL + 1)
    warnings.filterwarnings("ignore", "Sending large graph")  # a 3-D PSF
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UsageError(f"cannot reach the scheduler at {address}: {cause_of(error)}") from error
    try:
        yield client
    finally:
        with suppress(Exception):  # a lost scheduler takes no leave
            client.close(timeout=CHECK_SECONDS)


def _records(
    client: Any, jobs: list[Job], progress: Progress | None
) -> Iterator[tuple[Job, Record]]:
    slots, pending, spread = sum(client.nthreads().values()), dict[Any, Job](), list[Job]()
    if not slots:
        logger.info("the cluster has no workers yet; waiting")
    for job in jobs:
        if _is_spread(job, len(jobs), slots):
            spread.append(job)
        else:
            cores = job.settings.options.jobs or 1
            task = _Task(partial(run, _absolute(job), cores), cores)
            pending[client.submit(task, pure=False)] = job
    for job in spread:
        record = run(_absolute(job), threads.available(), progress, partial(_steps_on, client))
        if record.error and not answers(client):
            raise ConnectionError
        yield job, record
    for future in as_they_end(client, list(pending)):
        try:
            record = _result(client, future)
        except InputError as error:
            record = pending[future].record("failed", error=str(error))
        yield pending[future], record


def run_all(jobs: list[Job], address: str, progress: Progress | None = None) -> Generator[Record]:
    """Records, as the jobs end. Dask gives a lost worker's jobs, or pieces, to the others."""
    left = len(jobs)
    with connected(address) as client:
        try:
            for job, record in _records(client, jobs, progress):
                yield structs.replace(record, input=str(job.source), output=str(job.target))
                left -= 1
        except Exception as error:
            if not isinstance(error, ConnectionError) and answers(client):
                raise
            raise InputError(
                f"lost the scheduler at {address}, with {left} of {len(jobs)} images to do; "
                "--skip-existing resumes"
            ) from error
