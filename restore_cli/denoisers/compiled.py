"""Numba, set up once for every kernel."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache

from restore_cli.errors import cause_of, logger

F = TypeVar("F", bound=Callable[..., Any])


class _Announcer(event.Listener):
    """Explains the pause, once, when a kernel is not in the cache."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].__module__.startswith("restore_cli"):
            self.said = True
            logger.info("compiling for this CPU; later runs skip this")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


_NumbaCache: Any = FunctionCache  # which has no annotations


class _ForgivingCache(_NumbaCache):  # type: ignore[misc]
    """A cache that is full, read-only or damaged costs the time to compile, and nothing else."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling may raise anything
            self._forget()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception as error:
            self._forget()  # or its index may point at an older version's code
            _say_uncached(cause_of(error))

    def _forget(self) -> None:
        with suppress(OSError):
            self.flush()


@cache
def _say_uncached(cause: str) -> None:
    logger.info(
        "Numba's cache cannot be written (%s), so each run compiles; NUMBA_CACHE_DIR moves it",
        cause,
    )


def kernel(function: F) -> F:
    """Compile on first use, cache on disk, and release the GIL."""
    options: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
    compiled = numba.njit(**options)(function)
    try:
        compiled._cache = _ForgivingCache(function)  # where `cache=True` puts Numba's own
    except (RuntimeError, OSError):
        _say_uncached("no folder is writable")
    return cast(F, compiled)
