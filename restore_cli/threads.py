"""Thread pools that share one limit on the number of threads. No result depends on that limit.

Each thread gets a copy of its caller's context, which includes NumPy's `errstate`.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TypeVar

from restore_cli import container

T = TypeVar("T")
R = TypeVar("R")

PIECE = 2**17
"""The number of values in one task, which fit the CPU cache. It is independent of the threads."""

_limit: ContextVar[int | None] = ContextVar("threads", default=None)


def available() -> int:
    """Return the current thread limit, or else the number of cores that this process may use."""
    return _limit.get() or container.cores()


@contextmanager
def limited(threads: int) -> Iterator[None]:
    """Limit the work inside the block to `threads` threads."""
    token = _limit.set(max(1, threads))
    try:
        yield
    finally:
        _limit.reset(token)


@contextmanager
def in_background(work: Callable[[], object]) -> Iterator[None]:
    """Run `work` in the background during the block, if a thread is free, to fill a cache.

    Its errors are ignored, because the code that needs the cache will raise them again. The block
    waits for it at the end, since a later fork could otherwise inherit a lock that it holds.
    """
    with ThreadPoolExecutor(1) as pool:
        if available() > 1:
            pool.submit(copy_context().run, work)
        yield


def each(work: Callable[[T], R], items: Iterable[T], at_once: int | None = None) -> Iterator[R]:
    """Map `work` over the items in order, sharing the threads among up to `at_once` of them."""
    items, threads = list(items), available()
    workers = min(threads, len(items), at_once or threads)
    if workers <= 1:
        yield from map(work, items)
        return

    def share(item: T) -> R:
        with limited(threads // workers):
            return work(item)

    pool = ThreadPoolExecutor(workers)
    pending: deque[Future[R]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(copy_context().run, share, item))
            if len(pending) > workers:  # finished results must not pile up in memory
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def for_all(work: Callable[[T], object], items: Iterable[T]) -> None:
    """Call `work` on many small items in any order. Each thread takes the next free item."""
    items, threads = list(items), available()
    workers, left = min(threads, len(items)) or 1, iter(items)

    def drain() -> None:
        try:
            with limited(threads // workers):
                for item in left:
                    work(item)
        finally:
            deque(left, maxlen=0)  # after an error, the other threads find nothing left

    with ThreadPoolExecutor(workers) as pool:
        others = [pool.submit(copy_context().run, drain) for _ in range(workers - 1)]
        drain()
        for other in others:
            other.result()


def in_pieces(work: Callable[[slice], object], length: int, size: int, piece: int = PIECE) -> None:
    """Call `work` on slices of an axis of this length, in an array of `size` values.

    Each slice covers about `piece` values.
    """
    step = max(1, piece * length // size)
    for_all(work, (slice(n, min(n + step, length)) for n in range(0, length, step)))
