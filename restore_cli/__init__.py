"""Undo blur and noise in images. `degrade`, `restore` and `evaluate` work on NumPy arrays."""

from typing import TYPE_CHECKING, Any

from restore_cli.version import __version__ as __version__

if TYPE_CHECKING:
    from restore_cli.api import (
        degrade,
        estimate_psf,
        evaluate,
        restore,
        restore_series,
        restore_with_record,
    )
    from restore_cli.errors import RestoreError

__all__ = [
    "RestoreError",
    "degrade",
    "estimate_psf",
    "evaluate",
    "restore",
    "restore_series",
    "restore_with_record",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command starts without NumPy.
    if name not in __all__:
        raise AttributeError(f"module 'restore_cli' has no attribute '{name}'")
    from restore_cli import api, errors

    return getattr(errors if name == "RestoreError" else api, name)
