"""Run jobs on an existing Dask cluster whose workers see the same files."""

import logging
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from msgspec import structs

from restore_cli.batch.job import Job, run
from restore_cli.errors import InputError, UsageError, cause_of, import_extra, logger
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

    def __init__(self, job: Job) -> None:
        self.job = _absolute(job)

    def __call__(self) -> Record:
        return run(self.job, self.job.settings.options.jobs or 1)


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


def _record(client: Any, future: Any, job: Job) -> Record:
    try:
        record: Record = future.result(SILENCE_SECONDS)
    except import_extra("distributed", "cluster").KilledWorker:
        return job.record("failed", error="it crashed every worker that tried it")
    except Exception as error:
        if future.cancelled() or not answers(client):
            raise ConnectionError from error
        return job.record("failed", error=f"on the cluster: {cause_of(error)}")
    future.release()
    return structs.replace(record, input=str(job.source), output=str(job.target))


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """A client of the scheduler at `address`."""
    distributed = import_extra("distributed", "cluster")
    for library in ("distributed", "tornado", "asyncio"):
        logging.getLogger(library).setLevel(logging.CRITICAL + 1)
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UsageError(f"cannot reach the scheduler at {address}: {cause_of(error)}") from error
    try:
        yield client
    finally:
        with suppress(Exception):  # a lost scheduler takes no leave
            client.close(timeout=CHECK_SECONDS)


def run_all(jobs: list[Job], address: str) -> Generator[Record]:
    """Records, as the jobs end. Dask gives a lost worker's jobs to the others."""
    left = len(jobs)
    with connected(address) as client:
        try:
            if not client.nthreads():
                logger.info("the cluster has no workers yet; waiting")
            pending = {client.submit(_Task(job), pure=False): job for job in jobs}
            for future in as_they_end(client, list(pending)):
                yield _record(client, future, pending[future])
                left -= 1
        except Exception as error:
            if not isinstance(error, ConnectionError) and answers(client):
                raise
            raise InputError(
                f"lost the scheduler at {address}, with {left} of {len(jobs)} images to do; "
                "--skip-existing resumes"
            ) from error
