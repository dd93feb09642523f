"""One inspected group of channels through the method, whole or in tiles."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from restore_cli import threads
from restore_cli.imaging import Array, tiles
from restore_cli.imaging.model import Field
from restore_cli.imaging.operators.varying import centres, operator, refined
from restore_cli.imaging.rings import without_rings
from restore_cli.imaging.tiles import Tile
from restore_cli.imaging.units import in_whole_counts
from restore_cli.inspection import Inspection, PixelClass
from restore_cli.methods import Method, Problem, Stop
from restore_cli.methods.loop import Solution, solve
from restore_cli.pipeline.layout import at_once, layout
from restore_cli.pipeline.problems.periodic import (
    build_problem,
    grid_for,
    with_one_kernel,
    without_camera,
)
from restore_cli.pipeline.settings import Observer, Restoration

PILOT = 384
"""The side of the part of a tiled image that decides the parameters for all of it."""


class Solved(NamedTuple):
    method: Method
    """With every parameter filled in."""
    iterations: int
    stopped_by: str
    tiles: int
    counts: Array
    """Of the samples in each `PixelClass`."""


class _Piece(NamedTuple):
    tile: Tile
    solution: Solution
    counts: Array


@dataclass(frozen=True)
class Solver:
    inspection: Inspection
    field: Field
    frame: tuple[int, ...]
    """The height and width of the whole plane, over which the field is spread."""
    settings: Restoration
    observer: Observer

    @cached_property
    def _invertible(self) -> Field:
        inverts = self.field.varies and self.settings.method.takes_fields
        return refined(self.field, self.frame) if inverts else self.field

    def _problem(self, tile: Tile, *, whole: bool) -> tuple[Problem, Array]:
        """And the count of each class, among the pixels that are this tile's own."""
        method, statistics = self.settings.method, self.inspection.statistics
        classified = self.inspection.classified(tile, mend_impulses=method.masks_impulses)
        grid = classified.image.shape[1:]
        if not (whole and self.settings.assumptions.periodic):
            grid = grid_for(grid, self.field.kernel_shape)
        rows, columns = (
            centres(span.read, side) + crop.start / side
            for span, crop, side in zip(tile, self.inspection.place[1:], self.frame, strict=True)
        )
        blur, counts = operator(self._invertible, (rows, columns), grid), classified.counts(tile)
        if tones := self.settings.assumptions.tones:
            classified = without_camera(classified, blur, tones, statistics.noise.sigma)
        problem = build_problem(classified, blur, statistics)
        if self.field.varies and not method.takes_fields:
            problem = with_one_kernel(problem)
        problem.whole = whole
        problem.impulses = 0.0 if method.masks_impulses else statistics.impulse_fraction
        return problem, counts

    def _finished(self, solution: Solution, problem: Problem) -> Solution:
        """A photograph's PSF was estimated, and is never exact."""
        if not self.settings.assumptions.tones:
            return solution
        return solution._replace(estimate=without_rings(solution.estimate, problem.blur))

    def _pieces(self, pieces: list[Tile], method: Method, stop: Stop) -> Iterator[_Piece]:
        def solved(tile: Tile) -> _Piece:
            problem, counts = self._problem(tile, whole=False)
            return _Piece(tile, self._finished(solve(method, problem, stop), problem), counts)

        count = at_once(pieces, len(self.inspection.marks), self.field, self.settings)
        for done, piece in enumerate(threads.each(solved, pieces, count), 1):
            yield piece
            if self.observer.progress:
                self.observer.progress(done, len(pieces))

    def _write(self, piece: _Piece, out: Array) -> None:
        statistics = self.inspection.statistics
        values = statistics.scale.outward(piece.solution.estimate[piece.tile.inner], out.dtype)
        if statistics.count and out.dtype.kind in "iu":
            values = in_whole_counts(values, out.dtype)
        piece.tile.write(values, out)

    def solve_into(self, out: Array) -> Solved:
        """A pilot, which is all of a small image, settles the method and when it stops."""
        pixels, stop = self.inspection.plane.pixels, self.settings.stop
        cut = layout(pixels.shape, self.field, self.settings)
        whole, reach = len(cut) == 1, max(self.field.kernel_shape)
        pilot = (
            cut[0] if whole else tiles.busiest(pixels, max(PILOT, 3 * reach), self.inspection.marks)
        )
        problem, counts = self._problem(pilot, whole=whole)
        method, solution = self.settings.method.settle(problem), None
        if whole or self.observer.history is not None or stop != Stop() or not method.ends_itself:
            observer = self.observer.of(self.inspection.place)
            scale = self.inspection.statistics.scale
            solution = solve(method, problem, stop, observer.watcher(pilot, scale, whole=whole))
            solution = self._finished(solution, problem) if whole else solution
            stop = Stop(solution.iterations, tolerance=0)
        del problem
        if whole and solution:
            self._write(_Piece(pilot, solution, counts), out)
        else:
            method = method.fixed(solution.quantities) if solution else method
            counts = np.zeros(len(PixelClass), int)
            for piece in self._pieces(cut, method, stop):
                self._write(piece, out)
                counts += piece.counts
            solution = solution or piece.solution
        return Solved(method, solution.iterations, solution.stopped_by, len(cut), counts)
