"""The command line. Its modules parse arguments and print, and import the rest lazily.

This module imports no third-party library, so that even a broken installation gives a one-line
error and a defined exit code.
"""

import os
import sys
from contextlib import suppress
from typing import Any, NoReturn

from restore_cli.cli import signals
from restore_cli.cli.output import prepare_streams, print_message
from restore_cli.errors import InputError, UsageError, cause_of, unexpected

CLOSED_PIPE = 141
"""The exit code that a shell reports for a program ended by SIGPIPE (128 + 13)."""


def __getattr__(name: str) -> Any:
    if name != "cli":
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    from restore_cli.cli.group import cli

    return cli


def _run(arguments: list[str] | None) -> int:
    """Run a command, and map every error to an exit code.

    No error may escape, because Python would exit with 1, which means a failed quality gate.
    """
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
        message, code = f"{name}: {cause_of(error)}" if name else cause_of(error), 3
    except BaseException as error:
        if isinstance(error, SystemExit) and not error.code:
            return 0
        message, code = unexpected(error), 4
    print_message("error", message)
    return code


def _flush() -> None:
    """Flush the standard streams, and discard any output that cannot be written.

    Python would otherwise try again at exit, fail, and change the exit code.
    """
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            with suppress(OSError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def main(arguments: list[str] | None = None) -> NoReturn:
    """Run the program. Every failure gives a one-line message and an exit code."""
    for pool in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(pool, "1")  # our own threads and workers use the cores
    prepare_streams()
    signals.install()
    code = _run(arguments)
    signals.reported.set()
    _flush()
    sys.exit(code)
