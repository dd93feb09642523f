"""The one iteration loop: stopping, history, progress and the check for divergence."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from restore_cli.errors import InputError
from restore_cli.imaging import Array
from restore_cli.imaging.operators.blur import dot
from restore_cli.methods.base import Problem, Step, Stop
from restore_cli.methods.volume import VolumeProblem
from restore_cli.threads import in_pieces

Row = dict[str, float]
Watcher = Callable[[Row, Array, int | None], None]
"""Sees each row of the history, its estimate, and the limit on iterations."""

DIVERGED = 1e6
"""An estimate with this many times the observation's energy is no picture."""


P = TypeVar("P", Problem, VolumeProblem, contravariant=True)


class Iterative(Protocol[P]):
    """A `Method`, or a `VolumeMethod`."""

    def stop(self, problem: P) -> Stop: ...

    def iterate(self, problem: P) -> Iterator[Step]: ...


class Solution(NamedTuple):
    estimate: Array
    iterations: int
    stopped_by: str
    quantities: Mapping[str, float]
    padded: Array | None = None
    """The last step's `padded`."""


def _energies(new: Array, old: Array) -> tuple[float, float]:
    """Return ‖new‖² and ‖new − old‖², without copying a whole volume."""
    sums = np.zeros((2, len(new)))

    def add(part: slice) -> None:
        with np.errstate(all="ignore"):
            difference = new[part] - old[part]
            sums[:, part.start] = dot(new[part], new[part]), dot(difference, difference)

    in_pieces(add, len(new), new.size)
    return float(sums[0].sum()), float(sums[1].sum())


def solve(method: Iterative[P], problem: P, stop: Stop, watch: Watcher | None = None) -> Solution:
    """Run a settled method until `stop`, or its own default, says to."""
    default = method.stop(problem)
    limit = stop.max_iterations or default.max_iterations
    tolerance = default.tolerance if stop.tolerance is None else stop.tolerance
    estimate, done, reason = problem.observed, 0, "finished"
    bound = DIVERGED * (dot(estimate, estimate) + estimate.size)
    quantities: Mapping[str, float] = {}
    padded, started = None, time.perf_counter()
    with np.errstate(all="ignore"):  # overflow is reported below, as divergence
        for step in method.iterate(problem):
            if done and limit and done + step.iterations > limit:
                reason = "max_iterations"
                break
            done, quantities, padded = done + step.iterations, step.quantities, step.padded
            energy, moved = _energies(step.estimate, estimate)
            if not energy <= bound:
                raise InputError(
                    f"the method diverged at iteration {done}; "
                    "check the PSF, the noise level and any --set values"
                )
            estimate, change = step.estimate, moved / (energy or 1.0)
            seconds = time.perf_counter() - started
            if watch:
                row = {"iteration": done, "seconds": seconds, "change": change}
                watch(row | dict(step.quantities), estimate, limit)
                started = time.perf_counter() - seconds  # watching is not the method's time
            reasons = {
                "tolerance": bool(tolerance and change <= tolerance),
                "settled": step.settled and stop.tolerance is None,
                "max_iterations": done + step.iterations > (limit or math.inf),
                "max_seconds": seconds >= (stop.max_seconds or math.inf),
            }
            if any(reasons.values()):
                reason = next(name for name, holds in reasons.items() if holds)
                break
    return Solution(estimate, done, reason, quantities, padded)
