"""How to restore, and who is watching."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from restore_cli import container
from restore_cli.imaging import Array
from restore_cli.imaging.tiles import Tile
from restore_cli.inspection import Assumptions
from restore_cli.methods import Method, Stop
from restore_cli.methods.loop import Row, Watcher

DEFAULT_MEMORY = min(2 * 2**30, container.memory() * 3 // 4)
"""Bytes for an image: less in a small container."""
RUNTIME = 330 * 2**20
"""Bytes that Python and the libraries take."""

Progress = Callable[[int, int | None], None]
"""Told how much is done, and of what total."""


@dataclass(frozen=True)
class Observer:
    """Follows a restoration. The history is that of the pilot, where an image is tiled."""

    history: list[Row] | None = None
    reference: Array | None = None
    """The true plane, to add `mse` to the history."""
    progress: Progress | None = None
    residual: Array | None = None
    """Floats in the plane's shape, to be filled with what the result leaves unexplained."""
    window: Array | None = None
    """(height, width): true in the only rectangle that is wanted. Nothing else has to be solved."""

    def of(self, place: tuple[slice, ...]) -> Self:
        """Return the observer for a part of the plane."""
        reference, residual = (
            a if a is None else a[place] for a in (self.reference, self.residual)
        )
        window = None if self.window is None else self.window[place[-2:]]
        return replace(self, reference=reference, residual=residual, window=window)

    def watcher(
        self, tile: Tile, to_file_units: Callable[[Array, np.dtype[Any]], Array]
    ) -> Watcher:
        """Return what reports each iteration on this tile."""

        def watch(row: Row, estimate: Array, limit: int | None) -> None:
            if self.progress:  # The limit of a method for volumes is far above what it takes.
                self.progress(int(row["iteration"]), limit if len(tile) == 2 else None)
            if self.history is None:
                return
            if self.reference is not None:
                truth = tile.read(self.reference)[tile.inner]
                error = to_file_units(estimate[tile.inner], np.dtype(float)) - truth
                row["mse"] = float(np.nanmean(error**2))
            self.history.append(row)

        return watch


@dataclass(frozen=True)
class Restoration:
    method: Method
    assumptions: Assumptions = field(default_factory=Assumptions)
    stop: Stop = field(default_factory=Stop)
    memory: int | None = None
    """The budget in bytes, if one is stated."""
    resident_bytes: int = 0
    """The part of the budget that whole images take."""
    name: str = ""
    """The name under which the method was asked for."""
    warnings: tuple[str, ...] = ()
    """Why these settings may not suit the frame at hand."""
