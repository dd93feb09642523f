"""The Numba settings and the disk cache that all compiled kernels share."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache

from restore_cli.errors import cause_of, logger

F = TypeVar("F", bound=Callable[..., Any])


class _CompilationNotice(event.Listener):
    """Tells the user once that a kernel is being compiled, which explains the pause."""

    announced = False

    def on_start(self, started: Any) -> None:
        if not self.announced and started.data["dispatcher"].__module__.startswith("restore_cli"):
            self.announced = True
            logger.info("compiling for this CPU; later runs skip this")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompilationNotice())


_NumbaCache: Any = FunctionCache  # Numba's class has no type annotations.


class _FailSafeCache(_NumbaCache):  # type: ignore[misc]
    """A cache that falls back to compiling if it is full, read-only or damaged."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # Unpickling may raise any exception.
            self._clear()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception as error:
            self._clear()  # Otherwise the index may point to an older version's code.
            _report_uncached(cause_of(error))

    def _clear(self) -> None:
        with suppress(OSError):
            self.flush()


@cache
def _report_uncached(cause: str) -> None:
    logger.info(
        "Numba's cache cannot be written (%s), so each run compiles; NUMBA_CACHE_DIR moves it",
        cause,
    )


def kernel(function: F) -> F:
    """Decorate a function so that it is compiled on first use, cached on disk, and run without the
    GIL."""
    options: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
    compiled = numba.njit(**options)(function)
    try:
        compiled._cache = _FailSafeCache(function)  # This is where `cache=True` puts its cache.
    except (RuntimeError, OSError):
        _report_uncached("no folder is writable")
    return cast(F, compiled)
