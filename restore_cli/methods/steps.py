"""One iterate of a method, and the limits at which iterating stops."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from restore_cli.imaging import Array
from restore_cli.specs import Count, NonNegative, Positive, Spec


@dataclass
class Step:
    """One iterate. The method must not change `estimate` after yielding it."""

    estimate: Array
    quantities: Mapping[str, float] = field(default_factory=dict)
    """The method's own columns of the history."""
    settled: bool = False
    """The method's own reason to stop, which a tolerance from the user replaces."""
    iterations: int = 1
    """How many iterations this step stands for."""
    padded: Array | None = None
    """For a volume, the estimate on the whole grid. It makes the residual exact at the faces."""


class Stop(Spec, frozen=True):
    """When to stop, at the latest."""

    max_iterations: Count | None = None
    tolerance: NonNegative | None = None
    """On ‖Δx‖² / ‖x‖². 0 never stops early."""
    max_seconds: Positive | None = None
