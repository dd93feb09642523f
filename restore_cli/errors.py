"""The errors that users are meant to see. Each message is one line that names its cause."""

import importlib
import shlex
import sys
from types import ModuleType


class RestoreError(ValueError):
    """Something that the user can put right."""


class UsageError(RestoreError):
    """A wrong flag, config or PSF: no input can succeed. Exit code 2."""


class InputError(RestoreError):
    """One image cannot be read, restored or written; others may succeed. Exit code 3."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        command = f"{shlex.quote(sys.executable)} -m pip install 'restore-cli[{extra}]'"
        raise UsageError(f"this needs the '{extra}' extra; install it with: {command}") from error


def cause_of(error: BaseException) -> str:
    """Any exception as one line."""
    if isinstance(error, MemoryError):
        return "out of memory (try a smaller --memory or fewer --jobs)"
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    return " ".join(text.split()) or type(error).__name__
