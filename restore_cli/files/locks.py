"""Lock files, which show that a live process owns some unfinished work."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import Enum, auto
from pathlib import Path

SUFFIX = ".restore-lock"


class Lock(Enum):
    """The outcome of an attempt to take a lock."""

    ACQUIRED = auto()
    BUSY = auto()
    """Another process holds it."""
    UNAVAILABLE = auto()
    """The file system has no locks, or the lock file cannot be opened."""


@contextmanager
def hold(path: Path, *, wait: bool = False) -> Iterator[Lock]:
    """Try to hold the lock file `path` during the block, and delete the file afterwards.

    The operating system releases the lock when its process ends, even after a kill.
    """
    from filelock import FileLock, Timeout

    lock = FileLock(path, blocking=wait, fallback_to_soft=False)
    try:
        lock.acquire()
        outcome = Lock.ACQUIRED
    except Timeout:
        outcome = Lock.BUSY
    except PermissionError:  # an existing file belongs to another user, who may be at work
        outcome = Lock.BUSY if os.path.lexists(path) else Lock.UNAVAILABLE
    except (OSError, NotImplementedError):
        outcome = Lock.UNAVAILABLE
    try:
        yield outcome
    finally:
        # On POSIX the file must go before the lock, or it could be taken from its next holder.
        # Windows deletes no open file, which both protects that holder and forces the other order.
        if os.name == "nt":
            lock.release()
        if outcome is not Lock.BUSY:
            with suppress(OSError):
                path.unlink()
        lock.release()
