"""Capture the warnings and log messages of decoding libraries, separately for each thread."""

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

_captured: ContextVar[list[str] | None] = ContextVar("captured", default=None)
_lock, _silence, _active_threads = threading.Lock(), ExitStack(), 0
_stderr_lock = threading.Lock()


def _divert(record: logging.LogRecord) -> bool:
    """Keep a log record from the handlers if its thread is capturing."""
    if (lines := _captured.get()) is not None:
        lines.append(record.getMessage())
    return lines is None


for _name in LOGGERS:
    logging.getLogger(_name).addFilter(_divert)


@contextmanager
def capture_logs() -> Iterator[list[str]]:
    """Collect what the libraries log in this thread during the block, and ignore Python's warnings.

    Warning filters belong to the whole process. The first thread to enter therefore sets them, and
    the last to leave restores them.
    """
    global _active_threads
    with _lock:
        if not _active_threads:
            _silence.enter_context(warnings.catch_warnings(action="ignore"))
        _active_threads += 1
    lines: list[str] = []
    token = _captured.set(lines)
    try:
        yield lines
    finally:
        _captured.reset(token)
        with _lock:
            _active_threads -= 1
            if not _active_threads:
                _silence.close()


@contextmanager
def capture_stderr(pattern: bytes) -> Iterator[list[bytes]]:
    """Collect the lines matching `pattern` that a C library prints to standard error.

    The list is filled when the block ends. All other output to standard error is delayed until
    then.
    """
    caught: list[bytes] = []
    with _stderr_lock, tempfile.TemporaryFile() as spool:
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
