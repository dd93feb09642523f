"""A picture in pieces, and the steps that do them: runs of planes, or the blocks of a volume.

Each step reads its own piece and leaves the result in the spool. So the file need not fit in
memory, a killed run resumes, and the steps may run on any machine that sees the files.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from restore_cli import files, operations
from restore_cli.batch.spool import Piece, Spool
from restore_cli.config import Settings
from restore_cli.errors import InputError
from restore_cli.files.axes import volume_shape, with_depth
from restore_cli.files.picture import Picture
from restore_cli.imaging.boxes import Box, shape_of
from restore_cli.imaging.model import BlurModel
from restore_cli.imaging.volume import Volume
from restore_cli.operations import Choice
from restore_cli.pipeline import parts
from restore_cli.pipeline.blocks import Block, blocks_of
from restore_cli.pipeline.plan import Plan, Tally, plan_volume
from restore_cli.pipeline.settings import Restoration
from restore_cli.pipeline.stacks import Place, kernel_at, places_in, volume_at


@dataclass(frozen=True)
class Work:
    """What all steps of a file share."""

    source: Path
    settings: Settings
    choice: Choice
    spool: Spool
    rng: np.random.Generator
    """For `degrade`, whose steps run in order."""
    pictures: list[Picture] | None
    """None on another machine, where each step opens the file."""

    @contextmanager
    def picture(self, number: int) -> Iterator[Picture]:
        with nullcontext(self.pictures) if self.pictures else files.opened(self.source) as found:
            if not found:
                raise InputError("the file has changed during the run")
            picture = self.settings.options.sized(found[number])
            yield with_depth(picture) if self.choice.models[number].volumetric else picture


class Step(NamedTuple):
    do: Callable[..., object]
    """It is given the `Work`, and then what each of its needs has returned."""
    needs: tuple[int, ...] = ()
    """Earlier steps, by their places in the same list."""


class Planes(NamedTuple):
    """Whole planes, or whole volumes, that go the usual way as a picture of their own."""

    whole: Piece

    @property
    def pieces(self) -> list[Piece]:
        return [self.whole]

    def _do(self, work: Work) -> None:
        (number, box), settings = self.whole, work.settings
        files.check_limit(math.prod(shape_of(box)[:-1]), settings.options.max_pixels)
        with work.picture(number) as picture:
            model, mask = work.choice.models[number], settings.foreign.mask
            if mask is not None and not (model.volumetric and mask.shape == volume_shape(picture)):
                settings = settings._replace(mask=parts.of_mask(mask, picture, box))
            choice = work.choice._replace(models=[parts.of_model(model, picture, box)])
            part = [parts.of_picture(picture, box)]
        if settings.restoration:
            [result], record = operations.restored(part, settings, choice=choice)
        else:
            [result], record = operations.degraded(part, settings, choice=choice, rng=work.rng)
        work.spool.save_note(self.whole, "record", record.planes)
        work.spool.save_pixels(self.whole, result.pixels)

    def steps(self, spool: Spool) -> list[Step]:
        """Those that are still to do."""
        return [] if spool.has(self.whole, "pixels") else [Step(self._do)]


class _Stored(NamedTuple):
    """A volume in the file. Its steps go to other machines, so it holds no list of blocks."""

    picture: int
    place: Place
    shape: tuple[int, ...]
    restoration: Restoration
    in_one_block: bool

    def piece(self, box: Box) -> Piece:
        spans = iter(box)
        key = (slice(n, n + 1) if isinstance(n, int) else next(spans) for n in self.place.key)
        return Piece(self.picture, tuple(key))

    @property
    def whole(self) -> Piece:
        return self.piece(tuple(slice(0, side) for side in self.shape))

    @contextmanager
    def _opened(self, work: Work) -> Iterator[Volume]:
        with work.picture(self.picture) as picture:
            volume = volume_at(picture, self.place, work.settings.foreign)
            if self.in_one_block or isinstance(volume.voxels, np.ndarray):
                yield replace(volume, voxels=np.asarray(volume.voxels))
            else:
                yield replace(volume, voxels=work.spool.unpacked(self.whole, volume.voxels))

    def plan(self, work: Work) -> Plan:
        kernel = kernel_at(work.choice.models[self.picture], self.place)
        with self._opened(work) as volume:
            return plan_volume(volume, kernel, self.restoration)

    def restore(self, block: Block, work: Work, plan: Plan) -> None:
        if work.spool.has(piece := self.piece(block.write), "pixels"):
            return  # Dask repeats the steps of a lost worker, finished or not
        with self._opened(work) as volume:
            dtype = work.settings.options.output_dtype or volume.voxels.dtype
            values, tally = plan.restore(volume, block, dtype)
        work.spool.save_note(piece, "tally", tally)
        work.spool.save_pixels(piece, values)

    def record(self, work: Work, plan: Plan, *restored: None) -> None:
        notes = (work.spool.note(self.piece(block.write), "tally", list) for block in plan.blocks)
        tallies = [Tally(np.array(counts), *rest) for counts, *rest in notes]
        work.spool.save_note(self.whole, "record", [plan.record(tallies)])
        work.spool.path(self.whole, "input").unlink(missing_ok=True)


class Blocks(NamedTuple):
    """One volume: a step for its plan, one for each block, and one for its record."""

    volume: _Stored
    blocks: list[Block]

    @property
    def whole(self) -> Piece:
        return self.volume.whole

    @property
    def pieces(self) -> list[Piece]:
        return [self.volume.piece(block.write) for block in self.blocks]

    def steps(self, spool: Spool) -> list[Step]:
        """Those that are still to do. The plan is made again, and comes out the same."""
        volume = self.volume
        left = [b for b in self.blocks if not spool.has(volume.piece(b.write), "pixels")]
        if not left and spool.has(self.whole, "record"):
            return []
        steps = [Step(volume.plan), *(Step(partial(volume.restore, block), (0,)) for block in left)]
        return [*steps, Step(volume.record, tuple(range(len(steps))))]


Unit = Planes | Blocks
"""Its `whole` has a record in the spool, and each of its `pieces` has pixels."""


def units(
    number: int, picture: Picture, model: BlurModel, restoration: Restoration | None
) -> list[Unit]:
    """In the order of the picture's records."""
    if not model.volumetric:
        return [Planes(Piece(number, box)) for box in parts.cut(picture)]
    picture, places = with_depth(picture), places_in(picture)
    if not restoration or restoration.assumptions.linear or picture.extras:
        boxes = parts.cut(picture, picture.stack_axes.index("Z"))
        return [Planes(Piece(number, box)) for box in boxes]
    shape, channels = volume_shape(picture), {place.channel: place for place in places}
    cuts = {c: blocks_of(shape, kernel_at(model, p), restoration) for c, p in channels.items()}
    return [
        Blocks(_Stored(number, place, shape, restoration, len(blocks) == 1), blocks)
        for place in places
        for blocks in [cuts[place.channel]]
    ]
