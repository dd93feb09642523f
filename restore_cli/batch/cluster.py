"""Run jobs on an existing Dask cluster whose workers see the same files."""

import logging
from collections.abc import Generator
from pathlib import Path

from restore_cli.batch.job import Job, run
from restore_cli.errors import UsageError, cause_of, import_extra
from restore_cli.records import Record

CONNECT_SECONDS = 10


def _absolute(job: Job) -> Job:
    """Workers have their own working folders."""
    return job._replace(
        source=job.source.absolute(),
        target=job.target.absolute(),
        reference=job.reference and job.reference.absolute(),
        settings=job.settings.with_paths(Path.absolute),
    )


class _Task:
    """Opaque to Dask, which would otherwise search the job's tuples for other tasks."""

    def __init__(self, job: Job) -> None:
        self.job = _absolute(job)

    def __call__(self) -> Record:
        return run(self.job, self.job.settings.options.jobs or 1)


def run_all(jobs: list[Job], address: str) -> Generator[Record]:
    """Records, as the jobs end. Dask gives a lost worker's jobs to the others."""
    distributed = import_extra("distributed", "cluster")
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UsageError(f"cannot reach the scheduler at {address}: {cause_of(error)}") from error
    with client:
        if not client.nthreads():
            logging.getLogger("restore_cli").info("the cluster has no workers yet; waiting")
        pending = {client.submit(_Task(job), pure=False): job for job in jobs}
        for future in distributed.as_completed(list(pending), loop=client.loop):
            job = pending.pop(future)
            try:
                record = future.result()
                record.input, record.output = str(job.source), str(job.target)
            except distributed.KilledWorker:
                record = job.record("failed", error="it crashed every worker that tried it")
            except Exception as error:
                record = job.record("failed", error=f"on the cluster: {cause_of(error)}")
            future.release()
            yield record
