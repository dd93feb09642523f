"""What libraries warn and log of a file, kept from the user and from other threads' files."""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

LOGGERS = ("tifffile", "imagecodecs", "imageio")

_heard: ContextVar[list[str] | None] = ContextVar("heard", default=None)
_lock, _silence, _listeners = threading.Lock(), ExitStack(), 0


def _overhear(record: logging.LogRecord) -> bool:
    if (heard := _heard.get()) is not None:
        heard.append(record.getMessage())
    return heard is None


for _name in LOGGERS:
    logging.getLogger(_name).addFilter(_overhear)


@contextmanager
def overheard() -> Iterator[list[str]]:
    """The lines that this thread's libraries log meanwhile. Python's warnings are dropped.

    Their filters are the whole process's, so the first thread in sets them and the last one out
    puts them back.
    """
    global _listeners
    with _lock:
        if not _listeners:
            _silence.enter_context(warnings.catch_warnings(action="ignore"))
        _listeners += 1
    heard: list[str] = []
    token = _heard.set(heard)
    try:
        yield heard
    finally:
        _heard.reset(token)
        with _lock:
            _listeners -= 1
            if not _listeners:
                _silence.close()
