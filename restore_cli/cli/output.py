"""Messages and progress, on standard error."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click


def say(kind: str, message: str) -> None:
    """One line, whatever a file's name holds."""
    line = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in message)
    clear = "\r\x1b[K" if sys.stderr.isatty() else ""  # a progress bar may be on this line
    click.echo(f"{clear}{kind}: {line}" if kind else f"{clear}{line}", err=True)


def show_notes(quiet: bool) -> None:
    """Print what the library logs."""
    import logging

    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            say("note", record.getMessage())

    logger = logging.getLogger("restore_cli")
    logger.handlers, logger.propagate = [Handler()], False
    logger.setLevel(logging.ERROR if quiet else logging.INFO)


@contextmanager
def progress_bar(total: int | None, unit: str, quiet: bool) -> Iterator[Any]:
    """Drawn only on a terminal."""
    from tqdm import tqdm

    tqdm.monitor_interval = 0  # no thread, as workers are forked
    tqdm.set_lock(threading.RLock())
    with tqdm(total=total, unit=unit, leave=False, disable=quiet or None) as bar:
        yield bar
