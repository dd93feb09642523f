"""Run jobs in worker processes, so that a crash fails only the file that caused it."""

import ctypes
import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import Any

from restore_cli import container, files, threads
from restore_cli.batch.job import Job, run
from restore_cli.errors import NO_JIT
from restore_cli.pipeline.settings import DEFAULT_MEMORY, RUNTIME, Progress
from restore_cli.records import Record

LARGE_IMAGE_PIXELS = 4_000_000
"""Images with this many pixels run after the smaller ones, so that each gets several cores."""
MAX_WINDOWS_WORKERS = 61
"""Windows can wait on only so many pipes at once. `concurrent.futures` has the same limit."""

Work = Callable[[Job, int, Progress | None], Record]


def _keep_freed_memory() -> None:
    """Stop glibc from returning large arrays to the system, which causes page faults later.

    Only its main arena can retain arrays of a tile's size, so all threads are made to share it.
    """
    with suppress(AttributeError, OSError, TypeError):
        library, trim_threshold, mmap_threshold, arena_max = ctypes.CDLL(None), -1, -3, -8
        library.mallopt(arena_max, 1)
        library.mallopt(trim_threshold, 2**30)
        if not library.mallopt(mmap_threshold, 2**27):
            library.mallopt(mmap_threshold, 2**25)  # the maximum in older versions


def _worker_main(pipe: Connection, work: Work, thread_count: int, reports_progress: bool) -> None:
    """Run a worker: receive jobs through the pipe, and send back progress and records."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent stops its workers itself
    _keep_freed_memory()

    def exit_with_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        known = os.getppid()
        while parent.is_alive() and os.getppid() == known:
            parent.join(0.05)
        os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            progress = (lambda *state: pipe.send(state)) if reports_progress else None
            pipe.send(work(pipe.recv(), thread_count, progress))


def _crash_message(code: int) -> str:
    """Describe a worker's death from its exit code, which is negative for a signal."""
    how = signal.strsignal(-code) if code < 0 else "exited"
    message = f"its worker crashed ({how})"
    if sys.platform != "win32" and code == -signal.SIGKILL:
        message += "; if it ran out of memory, try a smaller --memory or fewer --jobs"
    elif -code in (signal.SIGILL, signal.SIGSEGV, signal.SIGABRT):
        message += f"; if this happens with every image, try {NO_JIT}=1"
    return message


def _run_in_workers(
    jobs: list[Job], count: int, thread_count: int, progress: Progress | None, work: Work
) -> Generator[Record]:
    """Run the jobs in `count` processes, and replace any process that dies."""
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    waiting, processes, busy = deque(jobs), dict[Any, Any](), dict[Any, Job]()
    try:
        while waiting or busy:
            while waiting and len(busy) < count:
                pipe = next((pipe for pipe in processes if pipe not in busy), None)
                if pipe is None:
                    pipe, worker_end = context.Pipe()
                    arguments = worker_end, work, thread_count, progress is not None
                    processes[pipe] = context.Process(
                        target=_worker_main, args=arguments, daemon=True
                    )
                    processes[pipe].start()
                    worker_end.close()
                busy[pipe] = waiting.popleft()
                with suppress(OSError):  # a dead worker is detected below
                    pipe.send(busy[pipe])
            ready: list[Any] = wait(list(busy))
            for pipe in ready:
                try:
                    message = pipe.recv()
                except (EOFError, OSError):
                    (process := processes.pop(pipe)).join()
                    message = busy[pipe].record("failed", error=_crash_message(process.exitcode))
                if isinstance(message, Record):
                    del busy[pipe]
                    yield message
                elif progress:
                    progress(*message)
    finally:
        for process in processes.values():
            process.kill()
        for process in processes.values():
            process.join()


def _size(job: Job) -> tuple[int, int]:
    try:
        return files.measure(job.source, job.settings.options.max_pixels)
    except Exception:  # running the job will report this error
        return 0, 0


def run_all(
    jobs: list[Job], progress: Progress | None = None, work: Work = run
) -> Generator[Record]:
    """Yield each job's record as it finishes.

    The cores are shared among as many workers as the memory allows.
    """
    if not jobs:
        return
    settings = jobs[0].settings
    cores = settings.options.jobs or threads.available()
    budget = settings.restoration.memory if settings.restoration else None
    half_memory = container.memory() // 2
    sized = [(job, *(_size(job) if len(jobs) > 1 else (0, 0))) for job in jobs]
    for large in (False, True):
        group = [entry for entry in sized if (entry[1] >= LARGE_IMAGE_PIXELS) == large]
        if not group:
            continue
        samples = max(pixels * each for _, pixels, each in group)
        bytes_per_worker = min(
            RUNTIME + 160 * samples, max(budget or DEFAULT_MEMORY, RUNTIME + 8 * samples)
        )
        count = max(
            1,
            min(cores, len(group), min(budget or half_memory, 2 * half_memory) // bytes_per_worker),
        )
        if sys.platform == "win32":
            count = min(count, MAX_WINDOWS_WORKERS)
        yield from _run_in_workers(
            [entry[0] for entry in group], count, cores // count, progress, work
        )
