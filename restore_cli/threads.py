"""How many threads the work at hand may use. No result depends on that number.

Each thread gets a copy of its caller's context, and so NumPy's `errstate`.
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
"""Values that stay in the cache. Pieces, and so results, never depend on the number of threads."""

_limit: ContextVar[int | None] = ContextVar("threads", default=None)


def available() -> int:
    """The limit in force, or else the cores that this process may use."""
    return _limit.get() or container.cores()


@contextmanager
def limited(threads: int) -> Iterator[None]:
    """Hold the work inside to `threads` threads."""
    token = _limit.set(max(1, threads))
    try:
        yield
    finally:
        _limit.reset(token)


@contextmanager
def ahead(work: Callable[[], object]) -> Iterator[None]:
    """Fill a cache meanwhile, if a thread is free. Whoever needs it meets any error.

    It ends with the block, or a later fork might inherit a lock that it holds.
    """
    with ThreadPoolExecutor(1) as pool:
        if available() > 1:
            pool.submit(copy_context().run, work)
        yield


def each(work: Callable[[T], R], items: Iterable[T], at_once: int | None = None) -> Iterator[R]:
    """Like `map`, in order, with the threads shared among up to `at_once` items."""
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
    """Call `work` on many small items, in any order. Each thread takes the next that is left."""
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
    """Call `work` on runs along an axis of this length, of an array of `size` values."""
    step = max(1, piece * length // size)
    for_all(work, (slice(n, min(n + step, length)) for n in range(0, length, step)))
