"""Decide everything once for a volume; then restore its blocks, in any order and anywhere."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from msgspec import structs

from restore_cli.errors import InputError
from restore_cli.imaging import Array
from restore_cli.imaging.operators.volume import Box, Shape
from restore_cli.imaging.units import cast, in_whole_counts
from restore_cli.imaging.volume import Volume
from restore_cli.inspection import PixelClass
from restore_cli.inspection.volume.classes import Camera, Classified
from restore_cli.inspection.volume.survey import survey
from restore_cli.methods import Stop
from restore_cli.methods.loop import Row, Solution, Watcher, solve
from restore_cli.methods.volume import VolumeMethod, VolumeProblem
from restore_cli.pipeline.blocks import Block, blocks_of, most_voxels
from restore_cli.pipeline.problems import coarse as overview
from restore_cli.pipeline.problems.volume import VolumeModel, busiest, modelled
from restore_cli.pipeline.settings import Observer, Restoration
from restore_cli.records import NoiseRecord, PixelCounts, PlaneRecord, VolumeRecord

SMALL_PLANE = 2**16
"""Pixels, up to which the overview has cells of 4 by 4. Beyond, 8 by 8 are as good and quicker."""
LARGEST_OVERVIEW = 4_000_000
"""Cells."""
GAINS = (0.1, 4.0)
"""Bounds of the factor that keeps the total. Beyond them, the light came from outside."""
FAINT = 4.0
"""Counts above the background, under which plain rounding would change the total."""
CLIPPED = 0.002
"""The part of the light that may be lost to the output's type without a warning."""


class Tally(NamedTuple):
    """What one block adds to the record."""

    counts: Array
    """Of the voxels in each `PixelClass`."""
    iterations: int = 0
    stopped_by: str = "constant"
    light: float = 0.0
    clipped: float = 0.0
    """The light above the background, and the part of it that the output's type cannot hold."""


class Done(NamedTuple):
    values: Array
    tally: Tally


class Balance(NamedTuple):
    """What gives a scene the data's total. Blur carries light across the faces, both ways."""

    gain: float
    lift: float

    @classmethod
    def of(cls, scene: Array, light: Array, where: Array) -> "Balance":
        have, want = (float(a.mean(dtype=float, where=where)) for a in (scene, light))
        gain = float(np.clip(want / have, *GAINS)) if have > 0 else 1.0
        return cls(gain, want - gain * have)


@dataclass(frozen=True)
class Plan:
    blocks: list[Block]
    method: VolumeMethod
    stop: Stop
    camera: Camera
    model: VolumeModel | None = None
    """None if the volume is constant, has no data, or has no blur."""
    balance: Balance = Balance(1.0, 0.0)  # noqa: RUF009
    faint: bool = False
    poor_fit: bool = False

    def _outward(self, scene: Array, balance: Balance, dtype: np.dtype[Any]) -> Array:
        assert self.model
        model = self.model
        values = np.maximum(scene, 0) * np.float32(balance.gain * model.overview.brightness)
        values += np.float32(balance.lift + model.background)
        return self.camera.scale.outward(values, dtype)

    def watcher(self, observer: Observer, box: Box) -> Watcher:
        def watch(row: Row, estimate: Array, limit: int | None) -> None:
            if observer.progress and len(self.blocks) == 1:
                observer.progress(int(row["iteration"]), None)
            if observer.history is not None:
                if observer.reference is not None:
                    values = self._outward(estimate, self.balance, np.dtype(float))
                    row["mse"] = float(np.nanmean((values - observer.reference[box]) ** 2))
                observer.history.append(row)

        return watch

    def _balance(self, solution: Solution, piece: Classified) -> Balance:
        """Exact for a volume in one block, unless saturation has taken some of its light."""
        assert self.model
        if len(self.blocks) > 1 or piece.saturated.any():
            return self.balance
        scene = np.maximum(solution.estimate, 0) * np.float32(self.model.overview.brightness)
        return Balance.of(scene, piece.image - np.float32(self.model.background), piece.observed)

    def restore(
        self, volume: Volume, block: Block, dtype: np.dtype[Any], observer: Observer | None = None
    ) -> Done:
        """The values for `block.write`. `observer` follows a volume that is one block."""
        blank, model = volume.nodata[0] if volume.nodata else 0.0, self.model
        piece = self.camera.classified(volume, block.read)
        if model is None or not piece.observed.any():
            own = Classified(*(part[block.inner] for part in piece))
            return Done(cast(own.voxels, dtype, blank), Tally(own.counts()))
        problem = model.problem(piece, block.read)
        del piece
        watch = self.watcher(observer, block.read) if observer and len(self.blocks) == 1 else None
        solution = solve(self.method, problem, self.stop, watch)
        del problem
        own = self.camera.classified(volume, block.write)
        balance = self._balance(solution, own)
        values = self._outward(solution.estimate[block.inner], balance, dtype)
        level = self.camera.scale.outward(np.array([model.background]), dtype)[0]
        light, clipped = float((values - level).sum(dtype=float)), 0.0
        if dtype.kind != "f":
            clipped = float(np.maximum(values - np.iinfo(dtype).max, 0).sum(dtype=float))
            values = in_whole_counts(values, dtype) if self.faint else values
        tally = Tally(own.counts(), solution.iterations, solution.stopped_by, light, clipped)
        return Done(own.put_back(cast(values, dtype), volume.nodata), tally)

    def _warnings(self, tallies: Sequence[Tally]) -> list[str]:
        found = []
        light, clipped = sum(t.light for t in tallies), sum(t.clipped for t in tallies)
        if clipped > CLIPPED * light > 0:
            found.append(
                "the sharpened peaks overflow the output's type, which loses "
                f"{clipped / light:.1%} of the light; give --dtype float32"
            )
        if self.poor_fit:
            found.append(
                "the PSF explains the stack only roughly, so the result is kept smoother; "
                "check the optics, the voxel size and that the stack is raw, or use beads"
            )
        return found

    def record(self, tallies: Sequence[Tally]) -> PlaneRecord:
        """`tallies` may lack the blocks that an earlier run did."""
        counts = np.sum([np.zeros(len(PixelClass), int), *(t.counts for t in tallies)], axis=0)
        last = max(tallies, key=lambda tally: tally.iterations, default=Tally(counts))
        record = PlaneRecord(
            sigma=0.0,
            pixels=PixelCounts(*counts.tolist()),
            iterations=last.iterations,
            stopped_by=last.stopped_by,
            tiles=len(self.blocks),
        )
        if (model := self.model) is None:
            return record
        unit, noise = self.camera.scale.span / 255, model.noise
        sigma = unit * math.sqrt(noise.variance(model.background))
        background = self.camera.scale.black + unit * model.background
        return structs.replace(
            record,
            sigma=sigma,
            noise=NoiseRecord(sigma, noise.correlation > 1, noise.gain * unit, 0.0, 0.0),
            params=structs.asdict(self.method),
            volume=VolumeRecord(background, float(model.exposures.std()), model.overview.psf_error),
            warnings=self._warnings(tallies),
        )


def _bin(shape: Shape, kernel: Array, most: int) -> int:
    side = 4 if shape[1] * shape[2] <= SMALL_PLANE else 8
    while side < max(shape[1:]) and math.prod(overview.grid_for(shape, kernel.shape, side)) > most:
        side *= 2
    return side


def _growth(trial: Solution, problem: VolumeProblem) -> float:
    """A solution's total over the overview's, as the sharper one draws in more of the haze."""
    observed = problem.weights != 0
    fine, coarse = (
        float(np.maximum(scene, 0).sum(dtype=float, where=observed))
        for scene in (trial.estimate, problem.start()[problem.frame])
    )
    return fine / coarse if fine and coarse else 1.0


def plan_volume(
    volume: Volume, kernel: Array, settings: Restoration, observer: Observer | None = None
) -> Plan:
    """It reads the volume once."""
    method, stated, shape = settings.method.for_volumes(), settings.assumptions, volume.shape
    if method is None:
        raise InputError(
            "this method cannot take volumes; use learned, richardson-lucy or wiener, "
            "or a 2-D PSF to restore plane by plane"
        )
    kernel, most = kernel.astype(np.float32), most_voxels(settings)
    blocks = blocks_of(shape, kernel, settings)
    found = survey(volume, kernel, _bin(shape, kernel, min(most // 2, LARGEST_OVERVIEW)), stated)
    plan = Plan(blocks, method, settings.stop, found.camera)
    if found.constant or kernel.size == 1:
        return plan
    known = np.isfinite(found.means)
    model = modelled(volume, kernel, found, stated)
    camera = replace(found.camera, noise=model.noise)
    frame = tuple(map(slice, known.shape))
    scene, light = model.overview.scene[frame], found.means - np.float32(model.background)
    light = np.where(found.saturated, np.fmax(light, model.overview.predicted[frame]), light)
    balance = Balance.of(scene, light, known)
    faint = float(np.nanmean(light)) * camera.scale.span / 255 < FAINT
    box = volume.whole if stated.periodic else busiest(scene * scene * known, found.bin, shape)
    pilot = camera.classified(volume, box)
    problem = model.problem(pilot, box)
    poor = model.fits_poorly(pilot, box)
    plan = Plan(blocks, method.settle(problem), plan.stop, camera, model, balance, faint, poor)
    observer = observer or Observer()
    if len(blocks) == 1 and not found.saturated.any():
        return plan
    watch = plan.watcher(observer, box) if len(blocks) > 1 else None
    trial = solve(plan.method, problem, plan.stop, watch)
    if watch and (not method.ends_itself or plan.stop != Stop() or observer.history is not None):
        plan = replace(plan, stop=Stop(trial.iterations, tolerance=0))
    return replace(plan, balance=Balance.of(_growth(trial, problem) * scene, light, known))
