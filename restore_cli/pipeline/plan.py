"""Decide everything once for a frame. Its tiles can then be restored in any process."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from msgspec import structs

from restore_cli.imaging import Array
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.tiles import Tile
from restore_cli.inspection import Inspection, PixelClass
from restore_cli.inspection.classes import count_classes
from restore_cli.methods import Method, Stop
from restore_cli.methods.loop import Solution, Watcher, solve
from restore_cli.methods.volume import VolumeMethod
from restore_cli.pipeline.foreign import put_back
from restore_cli.pipeline.problems.base import Formulation, Posed, Tally
from restore_cli.pipeline.settings import Observer
from restore_cli.records import PlaneRecord

NO_DATA = "none of its pixels is data that this PSF can have made, so it stays as it is"


class Restored(NamedTuple):
    """One tile's result. The arrays cover the part that the tile writes."""

    tile: Tile
    values: Array
    classes: Array
    tally: Tally
    residual: Array | None = None

    def write(self, frame: Frame, target: Array) -> None:
        """Blend the values into the tile's view of the output, and put back its foreign pixels."""
        self.tile.blend(self.values, target)
        put_back(frame, self.tile, self.classes, target)


@dataclass(frozen=True)
class Plan:
    """All decisions for one volume, or for one group of a plane's channels. It can be pickled."""

    formulation: Formulation[Any, Any]
    tiles: list[Tile]
    method: Method | VolumeMethod
    """With every parameter filled in."""
    stop: Stop
    trial: Solution | None = None
    """The trial on the pilot, without its estimate, if it fixed the number of iterations."""

    @property
    def inspection(self) -> Inspection:
        inspection: Inspection = self.formulation.inspection
        return inspection

    def watcher(self, observer: Observer, tile: Tile) -> Watcher:
        """Return what reports the iterations on one tile to the observer."""
        progress = observer.progress if len(self.tiles) == 1 else None
        return replace(observer, progress=progress).watcher(tile, self.formulation.to_file_units)

    def restore(
        self,
        frame: Frame,
        tile: Tile,
        dtype: np.dtype[Any],
        observer: Observer | None = None,
        posed: Posed[Any] | None = None,
    ) -> Restored:
        """Restore one tile, which may have been `posed` already."""
        formulation, observer = self.formulation, observer or Observer()
        if formulation.is_trivial:
            return self._copy(frame, tile, observer)
        posed = posed or formulation.pose(frame, tile)
        if (posed.classes == PixelClass.FOREIGN).all():
            return self._copy(frame, tile, observer)
        watch = self.watcher(observer, tile) if len(self.tiles) == 1 else None
        method = self.method.fixed(self.trial.quantities) if self.trial else self.method
        solution = solve(method, posed.problem, self.stop, watch)
        wanted = observer.residual is not None
        residual = formulation.residual(frame, posed, solution) if wanted else None
        values, light, overflow, by_channel = formulation.output(frame, posed, solution, dtype)
        counts = count_classes(posed.classes[tile.unshared]).tolist()
        tally = Tally(counts, solution.iterations, solution.stopped_by, light, overflow, by_channel)
        return Restored(tile, values, posed.classes[tile.inner], tally, residual)

    def _copy(self, frame: Frame, tile: Tile, observer: Observer) -> Restored:
        """Return a tile that has nothing to restore as it came."""
        classified = self.inspection.classify(frame, tile)
        values = Tile.of_box(tile.target).read(frame.pixels)
        if any(span.overlap for span in tile):  # A cross-fade needs floats that it may overwrite.
            values = values.astype(np.result_type(values, np.float32))
        residual = None if observer.residual is None else np.zeros(values.shape, np.float32)
        tally = Tally(classified.counts(tile).tolist())
        return Restored(tile, values, classified.classes[tile.inner], tally, residual)

    def record(self, tallies: Sequence[Tally], frame_shape: tuple[int, ...]) -> PlaneRecord:
        """Build the record from the tallies of all tiles."""
        counts = np.sum([tally.counts for tally in tallies], axis=0)
        last = self.trial or max(tallies, key=lambda tally: tally.iterations)
        record = self.inspection.record(counts, frame_shape)
        record.iterations, record.stopped_by = last.iterations, last.stopped_by
        if self.formulation.is_trivial:
            record.warnings = (
                [] if counts[PixelClass.DATA] + counts[PixelClass.LOWER_BOUND] else [NO_DATA]
            )
            return record
        settings = self.formulation.settings
        record.solver, record.tiles = settings.method.solver or settings.name, len(self.tiles)
        record.params = structs.asdict(settings.method) | structs.asdict(self.method)
        record.warnings += [*settings.warnings, *_idle_warnings(settings.method)]
        return self.formulation.describe(record, tallies)


def _idle_warnings(method: Method) -> list[str]:
    """Warn of each parameter that a solver does not use, if it was changed from its default."""
    defaults = {field.name: field.default for field in structs.fields(method)}
    idle = method.idle_parameters() if method.solver else {}
    changed = (name for name in idle if getattr(method, name) != defaults[name])
    return [f"{name} has no effect {idle[name]}" for name in changed]


def make_plan(
    frame: Frame, formulation: Formulation[Any, Any], observer: Observer | None = None
) -> tuple[Plan, Posed[Any] | None]:
    """Settle the method on a pilot, and run a trial there if the tiles must share its outcome.

    If the pilot is the only tile and is still unsolved, its problem is returned for reuse.
    """
    observer, method, stop = observer or Observer(), formulation.method, formulation.settings.stop
    plan = Plan(formulation, tiles := formulation.split(), method, stop)
    if formulation.is_trivial:
        return plan, None
    may_differ = not method.ends_itself or stop != Stop() or observer.history is not None
    fixes_stop = may_differ and len(tiles) > 1
    calibrates = formulation.wants_calibration(len(tiles) > 1 or observer.window is not None)
    if type(method).settle is Method.settle and not (fixes_stop or calibrates):
        return plan, None
    tile = formulation.pilot(frame, tiles)
    masked = formulation.pose_pilot(frame, tile)
    pilot = masked or formulation.pose(frame, tile)
    plan = replace(plan, method=method.settle(pilot.problem))
    if not (fixes_stop or calibrates):
        return plan, pilot if [tile] == tiles and not masked else None
    watch = plan.watcher(observer, pilot.tile) if fixes_stop else None
    trial = solve(plan.method, pilot.problem, stop, watch)
    if calibrates:
        plan = replace(plan, formulation=formulation.calibrated(pilot, trial))
    if fixes_stop:
        stop = Stop(trial.iterations, tolerance=0)
        plan = replace(plan, stop=stop, trial=trial._replace(estimate=np.empty(0), padded=None))
    return plan, None
