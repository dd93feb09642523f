"""How to restore, and who is watching."""

from collections.abc import Callable
from dataclasses import dataclass, field

from restore_cli import container
from restore_cli.imaging import Array
from restore_cli.inspection import Assumptions
from restore_cli.methods import Method, Stop
from restore_cli.methods.loop import Row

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


@dataclass(frozen=True)
class Restoration:
    method: Method
    assumptions: Assumptions = field(default_factory=Assumptions)
    stop: Stop = field(default_factory=Stop)
    memory: int | None = None
    """The budget in bytes, if one is stated."""
    residual: bool = False
    """Whether to write what the result leaves unexplained, in its place."""
    resident_bytes: int = 0
    """What whole images take of it."""
