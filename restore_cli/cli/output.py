"""The standard streams. Messages and progress bars go to standard error."""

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


def print_message(kind: str, message: str) -> None:
    """Print one line, with control characters escaped. A failure to print is ignored."""
    line = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in message)
    if sys.stderr:
        clear = "\r\x1b[K" if sys.stderr.isatty() else ""  # a progress bar may be on this line
        with suppress(OSError):
            sys.stderr.write(f"{clear}{kind}: {line}\n" if kind else f"{clear}{line}\n")
            sys.stderr.flush()


class _OnceHandler(logging.Handler):
    """A log handler that prints each distinct message once."""

    def __init__(self) -> None:
        super().__init__()
        self.printed: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self.printed:
            self.printed.add(message)
            print_message("warning" if record.levelno >= logging.WARNING else "note", message)


def configure_logging(quiet: bool) -> None:
    """Print the package's notes and warnings, unless `quiet` is set."""
    logger.handlers, logger.propagate = [_OnceHandler()], False
    logger.setLevel(logging.ERROR if quiet else logging.INFO)


@contextmanager
def progress_bar(total: int | None, unit: str, quiet: bool) -> Iterator[Any]:
    """Yield a tqdm progress bar, which is drawn only on a terminal."""
    from tqdm import tqdm

    tqdm.monitor_interval = 0  # a monitor thread would be unsafe, because workers are forked
    tqdm.set_lock(threading.RLock())
    with tqdm(total=total, unit=unit, leave=False, disable=quiet or None) as bar:
        yield bar
