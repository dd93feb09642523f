"""The command line. These modules parse and print, and import the rest only when they run.

This one imports no library, so that even a broken installation ends as one line and an exit code.
"""

import os
import sys
from contextlib import suppress
from typing import Any, NoReturn

from restore_cli.cli import signals
from restore_cli.cli.output import prepare_streams, say
from restore_cli.errors import InputError, UsageError, cause_of, unexpected

CLOSED_PIPE = 141
"""What a shell reports for any program whose reader has left."""


def __getattr__(name: str) -> Any:
    if name != "cli":
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    from restore_cli.cli.group import cli

    return cli


def _run(arguments: list[str] | None) -> int:
    """Python's own code for an uncaught error is 1, which here must mean a failed gate."""
    try:
        from restore_cli.cli import group

        return group.run(arguments)
    except KeyboardInterrupt:
        message, code = "interrupted", signals.INTERRUPTED
    except UsageError as error:
        message, code = str(error), 2
    except InputError as error:
        message, code = str(error), 3
    except BrokenPipeError:
        return CLOSED_PIPE
    except (OSError, MemoryError) as error:
        name = getattr(error, "filename", None)
        message, code = f"{name}: " * bool(name) + cause_of(error), 3
    except BaseException as error:
        if isinstance(error, SystemExit) and not error.code:
            return 0
        message, code = unexpected(error), 4
    say("error", message)
    return code


def _flush() -> None:
    """Drop what cannot be written. Python would try again as it ends, and change the exit code."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            with suppress(OSError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def main(arguments: list[str] | None = None) -> NoReturn:
    """The entry point. Every failure ends as one line and an exit code."""
    for pool in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(pool, "1")  # the work is shared among cores at a higher level
    prepare_streams()
    signals.install()
    code = _run(arguments)
    signals.reported.set()
    _flush()
    sys.exit(code)
