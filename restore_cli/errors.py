"""The errors that users are meant to see. Each message is one line that names its cause."""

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
"""For notes and warnings about a whole run. Those about one image are in its record."""


class RestoreError(ValueError):
    """Something that the user can put right."""


class UsageError(RestoreError):
    """A wrong flag, config or PSF: no input can succeed. Exit code 2."""


class InputError(RestoreError):
    """One image cannot be read, restored or written; others may succeed. Exit code 3."""


def is_set(variable: str) -> bool:
    """Return whether an environment variable holds anything but 0."""
    return os.environ.get(variable, "") not in ("", "0")


def warn(*messages: str) -> None:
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
    """Any exception as one line."""
    if isinstance(error, MemoryError):
        return "out of memory (try a smaller --memory or fewer --jobs)"
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    return " ".join(text.split()) or type(error).__name__


def unexpected(error: BaseException) -> str:
    """The line for a fault of the program or its installation. On request, prints the traceback."""
    line = f"{type(error).__name__}: {cause_of(error)}"
    if not is_set(TRACEBACK):
        return f"{line} (unexpected; {TRACEBACK}=1 shows where)"
    import traceback

    traceback.print_exception(error)
    return line
