"""What libraries warn and log of a file, kept from the user and from other threads' files."""

import logging
import os
import re
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

LOGGERS = ("tifffile", "imagecodecs", "imageio")
STANDARD_ERROR = 2

_heard: ContextVar[list[str] | None] = ContextVar("heard", default=None)
_lock, _silence, _listeners = threading.Lock(), ExitStack(), 0
_printing = threading.Lock()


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


@contextmanager
def printed(pattern: bytes) -> Iterator[list[bytes]]:
    """The lines of this pattern that a C library prints meanwhile, once the block has ended.

    It takes over standard error, so whatever else is written there comes out late.
    """
    caught: list[bytes] = []
    with _printing, tempfile.TemporaryFile() as spool:
        original = os.dup(STANDARD_ERROR)
        os.dup2(spool.fileno(), STANDARD_ERROR)
        try:
            yield caught
        finally:
            os.dup2(original, STANDARD_ERROR)
            os.close(original)
            spool.seek(0)
            for line in spool:
                if re.search(pattern, line):
                    caught.append(line)
                else:
                    os.write(STANDARD_ERROR, line)
