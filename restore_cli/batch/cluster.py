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
"""After this long without a result, the scheduler is checked for liveness."""
PING_TIMEOUT_SECONDS = 30
"""A scheduler that takes longer than this to answer is considered lost rather than busy."""


def _with_absolute_paths(job: Job) -> Job:
    """Make the paths absolute, because workers have their own working directories."""
    return job._replace(
        source=job.source.absolute(),
        target=job.target.absolute(),
        reference=job.reference and job.reference.absolute(),
        residual=job.residual and (job.residual[0].absolute(), job.residual[1]),
        settings=job.settings.with_paths(Path.absolute),
    )


class _Task:
    """A callable that is opaque to Dask, which would otherwise search its tuples for tasks."""

    def __init__(self, step: Callable[..., object], thread_count: int) -> None:
        self.step, self.thread_count = step, thread_count

    def __call__(self, *needs: object) -> object:
        with threads.limited(self.thread_count):
            return self.step(*needs)


def is_reachable(client: Any) -> bool:
    """Ping the scheduler. One that has frozen or left the network never closes its connection."""
    try:
        client.sync(client.scheduler.identity, callback_timeout=PING_TIMEOUT_SECONDS)
    except Exception:  # the exception's type depends on the state of Dask's reconnection
        return False
    return bool(client.status == "running")


def as_completed(client: Any, futures: list[Any]) -> Iterator[Any]:
    """Yield futures as they complete. Raise ConnectionError if the scheduler is lost."""
    ended: SimpleQueue[Any] = SimpleQueue()
    for future in futures:
        future.add_done_callback(ended.put)
    for _ in futures:
        while True:
            try:
                yield ended.get(timeout=CHECK_SECONDS)
                break
            except Empty:
                if not is_reachable(client):
                    raise ConnectionError from None


def _wait_for_result(client: Any, future: Any) -> Any:
    """Wait for a result. If its worker has died, wait until another one has recomputed it."""
    while True:
        try:
            return future.result(PING_TIMEOUT_SECONDS)
        except TimeoutError:
            if future.status == "error" or not is_reachable(client):
                raise


def _result(client: Any, future: Any) -> Any:
    """Return a future's result, and translate Dask's errors into ours."""
    try:
        return _wait_for_result(client, future)
    except import_extra("distributed", "cluster").KilledWorker as error:
        raise InputError("it crashed every worker that tried it") from error
    except RestoreError:
        raise
    except Exception as error:
        if future.cancelled() or not is_reachable(client):
            raise ConnectionError from error
        raise InputError(f"on the cluster: {cause_of(error)}") from error
    finally:
        future.release()


def _run_steps(client: Any, work: Work, lists: list[list[Step]]) -> Iterator[None]:
    """Run one file's steps on the cluster, as a `streaming.Runner`.

    Earlier steps have priority, so that few volumes are open at once.
    """
    futures, thread_count = list[Any](), work.settings.options.jobs or 1

    def submit(do: Callable[..., object], *needs: Any) -> Any:
        return client.submit(_Task(do, thread_count), *needs, pure=False, priority=-len(futures))

    remote = replace(work, pictures=None)
    shared = submit(lambda: remote)  # as a task, it is sent once and survives any worker
    try:
        for steps in lists:
            first = len(futures)
            for do, needs in steps:
                futures.append(submit(do, shared, *(futures[first + n] for n in needs)))
        for future in as_completed(client, futures):
            if future.status != "finished":
                _result(client, future)
            future.release()  # so that a plan is freed once its blocks are done
            yield
    finally:
        for future in (shared, *futures):
            future.release()


def _should_distribute(job: Job, jobs: int, slots: int) -> bool:
    """Return whether to distribute a file's pieces, which is done if files are too few for all."""
    if not job.settings.restoration or jobs >= max(2, slots):
        return False
    opened = streaming.opened(job.source, job.format, job.settings)
    with suppress(RestoreError, OSError), opened as pictures:  # the job will report errors
        return pictures is not None and (jobs == 1 or streaming.is_large(pictures, job.settings))
    return False


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """Yield a client of the scheduler at `address`."""
    distributed = import_extra("distributed", "cluster")
    for library in ("distributed", "tornado", "asyncio"):
        logging.getLogger(library).setLevel(logging.CRITICAL + 1)
    warnings.filterwarnings("ignore", "Sending large graph")  # a 3-D PSF is large
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UsageError(f"cannot reach the scheduler at {address}: {cause_of(error)}") from error
    try:
        yield client
    finally:
        with suppress(Exception):  # closing fails if the scheduler is lost
            client.close(timeout=CHECK_SECONDS)


def _run_jobs(
    client: Any, jobs: list[Job], progress: Progress | None
) -> Iterator[tuple[Job, Record]]:
    slots, pending, distributed_jobs = (
        sum(client.nthreads().values()),
        dict[Any, Job](),
        list[Job](),
    )
    if not slots:
        logger.info("the cluster has no workers yet; waiting")
    for job in jobs:
        if _should_distribute(job, len(jobs), slots):
            distributed_jobs.append(job)
        else:
            cores = job.settings.options.jobs or 1
            task = _Task(partial(run, _with_absolute_paths(job), cores), cores)
            pending[client.submit(task, pure=False)] = job
    for job in distributed_jobs:
        record = run(
            _with_absolute_paths(job), threads.available(), progress, partial(_run_steps, client)
        )
        if record.error and not is_reachable(client):
            raise ConnectionError
        yield job, record
    for future in as_completed(client, list(pending)):
        try:
            record = _result(client, future)
        except InputError as error:
            record = pending[future].record("failed", error=str(error))
        yield pending[future], record


def run_all(jobs: list[Job], address: str, progress: Progress | None = None) -> Generator[Record]:
    """Yield each job's record as it finishes. Dask reassigns the work of a lost worker."""
    left = len(jobs)
    with connect(address) as client:
        try:
            for job, record in _run_jobs(client, jobs, progress):
                yield structs.replace(record, input=str(job.source), output=str(job.target))
                left -= 1
        except Exception as error:
            if not isinstance(error, ConnectionError) and is_reachable(client):
                raise
            raise InputError(
                f"lost the scheduler at {address}, with {left} of {len(jobs)} images to do; "
                "--skip-existing resumes"
            ) from error
