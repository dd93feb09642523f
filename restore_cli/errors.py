"""The errors that users see. Each message is one line that names the cause."""

import importlib
import logging
import os
import shlex
import sys
from types import ModuleType

TRACEBACK = "RESTORE_CLI_TRACEBACK"
"""The environment variable that prints the traceback of an unexpected error."""
NO_JIT = "RESTORE_CLI_NO_JIT"
"""The environment variable that runs the networks in plain NumPy, not in the compiled layers."""

logger = logging.getLogger("restore_cli")
"""The logger for notes and warnings about a whole run. An image's own go in its record."""


class RestoreError(ValueError):
    """An error that the user can correct."""


class UsageError(RestoreError):
    """An invalid option, config or PSF, with which no input can succeed. The exit code is 2."""


class InputError(RestoreError):
    """One image cannot be read, restored or written, but others may be. The exit code is 3."""


def is_set(variable: str) -> bool:
    """Return whether an environment variable holds anything but 0."""
    return os.environ.get(variable, "") not in ("", "0")


def warn(*messages: str) -> None:
    """Log warnings that concern the whole run."""
    for message in messages:
        logger.warning("%s", message)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        words = sys.executable, "-m", "pip", "install", f"restore-cli[{extra}]"
        if sys.platform == "win32":  # where cmd.exe knows no single quotes
            command = " ".join(f'"{word}"' if " " in word else word for word in words)
        else:
            command = shlex.join(words)
        raise UsageError(f"this needs the '{extra}' extra; install it with: {command}") from error


def cause_of(error: BaseException) -> str:
    """Describe any exception in one line."""
    if isinstance(error, MemoryError):
        return "out of memory (try a smaller --memory or fewer --jobs)"
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    return " ".join(text.split()) or type(error).__name__


def unexpected(error: BaseException) -> str:
    """Describe a bug or a broken installation in one line, and print the traceback on request."""
    line = f"{type(error).__name__}: {cause_of(error)}"
    if not is_set(TRACEBACK):
        return f"{line} (unexpected; {TRACEBACK}=1 shows where)"
    import traceback

    traceback.print_exception(error)
    return line
