"""Messages and progress, on standard error."""

import codecs
import io
import logging
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from restore_cli.errors import logger

STANDARD_ERROR = 2


def _escape(error: Any) -> tuple[str | bytes, int]:
    """Write a file name's undecodable bytes as they were, and other characters as escapes."""
    try:
        return codecs.lookup_error("surrogateescape")(error)
    except UnicodeError:
        return codecs.backslashreplace_errors(error)


def prepare_streams() -> None:
    """Make printing safe where a standard stream is closed or has a legacy encoding.

    A closed descriptor gets the null device. Otherwise the next file to be opened would take its
    number, and receive whatever a library prints.
    """
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= STANDARD_ERROR:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    if sys.stderr is None:
        sys.stderr = os.fdopen(STANDARD_ERROR, "w", errors="backslashreplace", closefd=False)
    if isinstance(sys.stdout, io.TextIOWrapper):
        codecs.register_error("restore-cli", _escape)
        sys.stdout.reconfigure(errors="restore-cli")


def say(kind: str, message: str) -> None:
    """One line, whatever a file's name holds. If nobody is there to read it, the work goes on."""
    line = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in message)
    if sys.stderr:
        clear = "\r\x1b[K" if sys.stderr.isatty() else ""  # a progress bar may be on this line
        with suppress(OSError):
            sys.stderr.write(f"{clear}{kind}: {line}\n" if kind else f"{clear}{line}\n")
            sys.stderr.flush()


class _Notes(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self.said:
            self.said.add(message)
            say("warning" if record.levelno >= logging.WARNING else "note", message)


def show_notes(quiet: bool) -> None:
    """Print what the library logs, each line once."""
    logger.handlers, logger.propagate = [_Notes()], False
    logger.setLevel(logging.ERROR if quiet else logging.INFO)


@contextmanager
def progress_bar(total: int | None, unit: str, quiet: bool) -> Iterator[Any]:
    """Drawn only on a terminal."""
    from tqdm import tqdm

    tqdm.monitor_interval = 0  # no thread, as workers are forked
    tqdm.set_lock(threading.RLock())
    with tqdm(total=total, unit=unit, leave=False, disable=quiet or None) as bar:
        yield bar
