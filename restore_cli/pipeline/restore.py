"""Restore one plane of an image."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from msgspec.structs import asdict

from restore_cli import threads
from restore_cli.errors import InputError
from restore_cli.imaging import Array
from restore_cli.imaging.noise import Noise
from restore_cli.methods import Method, Problem, Stop
from restore_cli.methods.loop import Row, Solution, Watcher, solve
from restore_cli.pipeline import tiles
from restore_cli.pipeline.bars import inside_bars
from restore_cli.pipeline.problem import pose
from restore_cli.pipeline.survey import Survey, survey
from restore_cli.pipeline.units import cast, extremes

DEFAULT_MEMORY = 2 * 2**30
RUNTIME = 330 * 2**20
"""What Python and the libraries take."""
MODEST = 2**28
LARGEST_TILE = 2_200_000
"""In pixels. Larger tiles are slower, as they leave the cache."""
PILOT = 384

Progress = Callable[[int, int | None], None]
"""Told how much is done, and of what total."""


@dataclass(frozen=True)
class Restoration:
    """How to restore."""

    method: Method
    noise: tuple[Noise, ...] = ()
    periodic: bool = False
    stop: Stop = field(default_factory=Stop)
    data_range: float | None = None
    linear: bool = False
    memory: int | None = None
    doubt: float = 1.0
    """A factor on the noise level, for a PSF that is not to be trusted."""


@dataclass
class Observer:
    """Follows a restoration. The history is that of the pilot, where an image is tiled."""

    history: list[Row] | None = None
    reference: Array | None = None
    """(channels, height, width), to add `mse` to the history."""
    progress: Progress | None = None

    def watcher(self, tile: tiles.Tile, facts: Survey, channels: slice, alone: bool) -> Watcher:
        def watch(row: Row, estimate: Array, limit: int | None) -> None:
            if self.progress and alone:
                self.progress(int(row["iteration"]), limit)
            if self.history is None:
                return
            if self.reference is not None:
                inner = (..., tile.rows.inner, tile.columns.inner)
                values = facts.scale.outward(estimate[inner], np.dtype(float))
                error = values - tile.read(self.reference[channels])[inner]
                row["mse"] = float(np.nanmean(error**2))
            self.history.append(row)

        return watch


def _layout(pixels: Array, psf: Array, how: Restoration, held: int) -> list[tiles.Tile]:
    """One tile, or tiles of which two fit the budget, beside the `held` bytes of whole images."""
    per_pixel = how.method.bytes_per_sample * len(pixels) + how.method.bytes_per_pixel
    budget, shape, reach = how.memory or DEFAULT_MEMORY, pixels.shape[1:], max(psf.shape)
    # The image itself must be in memory, whatever the budget; tiles then get a modest share.
    most = max(budget - RUNTIME - held, min(budget // 4, MODEST)) // per_pixel
    grid, halo = [side + reach + 8 for side in shape], tiles.halo_for(reach)
    if math.prod(grid) <= (most if how.memory else min(most, LARGEST_TILE)):
        return tiles.layout(shape, reach, most)
    least = math.prod(min(4 * halo + reach + 72, side) for side in grid)
    if 2 * least > max(most, MODEST // per_pixel):
        need = RUNTIME + held + 2 * least * per_pixel
        raise InputError(f"a {reach} px PSF needs at least --memory {need // 2**20 + 1}M")
    size = max(least, min(most // 2, max(LARGEST_TILE, 40 * halo**2)))
    return tiles.layout(shape, reach, size, periodic=how.periodic)


def _restore_channels(
    pixels: Array,
    out: Array,
    psf: Array,
    how: Restoration,
    facts: Survey,
    observer: Observer,
    channels: slice,
    held: int,
) -> dict[str, Any]:
    """Restore one channel, or three together."""
    layout = _layout(pixels, psf, how, held)
    alone = len(layout) == 1

    def posed(tile: tiles.Tile) -> Problem:
        periodic, mask = how.periodic and alone, how.method.masks_impulses
        return pose(tile.read(pixels), psf, facts, periodic=periodic, mask_impulses=mask)

    def finish(tile: tiles.Tile, estimate: Array) -> Array:
        inner = (..., tile.rows.inner, tile.columns.inner)
        values, original = facts.scale.outward(estimate[inner], out.dtype), tile.read(pixels)[inner]
        return np.where(np.isfinite(original), values, 0) if pixels.dtype.kind == "f" else values

    # A part of the image decides the parameters, and the number of iterations, for all of it.
    pilot = layout[0] if alone else tiles.busiest(pixels, max(PILOT, 3 * max(psf.shape)))
    problem = posed(pilot)
    problem.whole = alone
    method = how.method.settle(problem)
    stop, solution = how.stop, None
    if alone or observer.history is not None or stop != Stop() or not method.ends_itself:
        solution = solve(method, problem, stop, observer.watcher(pilot, facts, channels, alone))
        stop = Stop(solution.iterations, tolerance=0)
    del problem
    if alone and solution:
        pilot.write(finish(pilot, solution.estimate), out)
    else:
        method = method.fixed(solution.quantities) if solution else method

        def restored(tile: tiles.Tile) -> Solution:
            own = solve(method, posed(tile), stop)
            return own._replace(estimate=finish(tile, own.estimate))

        results = threads.each(restored, layout, at_once=2)
        for done, (tile, own) in enumerate(zip(layout, results, strict=True), 1):
            solution = solution or own
            tile.write(own.estimate, out)
            if observer.progress:
                observer.progress(done, len(layout))
    if pixels.dtype.kind == "f":
        np.copyto(out, pixels, "unsafe", where=~np.isfinite(pixels))
    assert solution is not None
    outcome = {"iterations": solution.iterations, "stopped_by": solution.stopped_by}
    return facts.record() | outcome | {"params": asdict(method), "tiles": len(layout)}


def restore_plane(
    pixels: Array,
    out: Array,
    psf: Array,
    how: Restoration,
    *,
    rgb: bool = False,
    compressed: bool = False,
    observer: Observer | None = None,
    held: int | None = None,
) -> dict[str, Any]:
    """Restore (channels, height, width) into `out`, and return what was used and estimated.

    `held` is the size in bytes of the arrays that these two are part of.
    """
    observer, held = observer or Observer(), held or pixels.nbytes + out.nbytes

    if not how.periodic and (picture := inside_bars(pixels)):
        for top in range(0, pixels.shape[1], 256):
            out[:, top : top + 256] = cast(pixels[:, top : top + 256], out.dtype)
        pixels, out = pixels[picture], out[picture]
        if observer.reference is not None:
            observer.reference = observer.reference[picture]

    def look(channels: slice) -> Survey:
        return survey(
            pixels[channels],
            psf,
            how.noise,
            data_range=how.data_range,
            linear=how.linear,
            compressed=compressed,
            non_negative=how.method.non_negative,
            doubt=how.doubt,
        )

    def run(channels: slice, facts: Survey | None = None) -> dict[str, Any]:
        part, target, facts = pixels[channels], out[channels], facts or look(channels)
        if all(low == high for low, high in (extremes(plane[None]) for plane in part)):
            target[:] = cast(part, out.dtype)
            return facts.record() | {"iterations": 0, "stopped_by": "constant"}
        return _restore_channels(part, target, psf, how, facts, observer, channels, held)

    if len(pixels) > 1 and all(np.array_equal(pixels[0], c, equal_nan=True) for c in pixels[1:]):
        record = run(slice(0, 1))
        out[1:] = out[0]
        return record
    if rgb and len(pixels) == 3:
        facts = look(slice(0, 3))
        if facts.channels_alike:
            return run(slice(0, 3), facts)
    records = [run(slice(index, index + 1)) for index in range(len(pixels))]
    return records[0] | ({"channels": records} if len(records) > 1 else {})
