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
from restore_cli.files.frames import Place, frames_at, places_in
from restore_cli.files.picture import Picture
from restore_cli.imaging.boxes import Box, shape_of
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.model import BlurModel
from restore_cli.imaging.tiles import Tile
from restore_cli.inspection.scene import Scene
from restore_cli.operations import Choice
from restore_cli.pipeline import parts
from restore_cli.pipeline.layout import volume_tiles
from restore_cli.pipeline.plan import Plan, make_plan
from restore_cli.pipeline.problems.base import Tally
from restore_cli.pipeline.run import formulate
from restore_cli.pipeline.settings import Restoration
from restore_cli.pipeline.sharing import Shared


@dataclass(frozen=True)
class Work:
    """What all steps of a file share."""

    source: Path
    settings: Settings
    choice: Choice
    spool: Spool
    rng: np.random.Generator
    """The source of noise for `degrade`, whose steps must therefore run in order."""
    pictures: list[Picture] | None
    """None on another machine, where each step opens the file."""

    @contextmanager
    def picture(self, number: int) -> Iterator[Picture]:
        with (
            nullcontext(self.pictures) if self.pictures else files.open_lazily(self.source) as found
        ):
            if not found:
                raise InputError("the file has changed during the run")
            picture = self.settings.options.with_voxel_size(found[number])
            yield with_depth(picture) if self.choice.models[number].volumetric else picture


class Step(NamedTuple):
    do: Callable[..., object]
    """It is given the `Work`, and then what each of its needs has returned."""
    needs: tuple[int, ...] = ()
    """Earlier steps, by their places in the same list."""


def _for_part(work: Work, number: int, picture: Picture, box: Box) -> Choice:
    """Return the choice for a box of one picture, in which the channels count from 0 again."""
    choice = work.choice._replace(models=[parts.of_model(work.choice.models[number], picture, box)])
    if not choice.shared:
        return choice
    method, channels = choice.shared[number]
    channels = channels[parts.channels_of(picture, box)] if len(channels) > 1 else channels
    return choice._replace(shared=(Shared(method, channels),))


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
            choice = _for_part(work, number, picture, box)
            part = [parts.of_picture(picture, box)]
        if settings.restoration:
            [result], record = operations.restored(part, settings, choice=choice)
        else:
            [result], record = operations.degraded(part, settings, choice=choice, rng=work.rng)
        work.spool.save_note(self.whole, "record", record.planes)
        work.spool.save_pixels(self.whole, result.pixels)

    def steps(self, spool: Spool) -> list[Step]:
        """Return the steps that remain."""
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
    def _opened(self, work: Work) -> Iterator[Frame]:
        with work.picture(self.picture) as picture:
            [volume] = frames_at(picture, [self.place], work.settings.foreign, transparent=True)
            if self.in_one_block or isinstance(volume.pixels, np.ndarray):
                yield replace(volume, pixels=np.asarray(volume.pixels))
            else:
                yield replace(
                    volume, pixels=work.spool.uncompressed_copy(self.whole, volume.pixels)
                )

    def plan(self, work: Work) -> Plan:
        with self._opened(work) as volume:
            scene = Scene(volume, work.choice.models[self.picture], self.restoration.assumptions)
            [formulation] = formulate(scene, self.restoration)
            return make_plan(volume, formulation)[0]

    def restore(self, block: Tile, work: Work, plan: Plan) -> None:
        if work.spool.has(piece := self.piece(block.target), "pixels"):
            return  # Dask repeats the steps of a lost worker, finished or not.
        with self._opened(work) as volume:
            dtype = work.settings.options.output_dtype or volume.pixels.dtype
            done = plan.restore(volume, block, dtype)
            done.write(volume, values := np.empty(done.values.shape, dtype))
        work.spool.save_note(piece, "tally", done.tally)
        work.spool.save_pixels(piece, values)

    def record(self, work: Work, plan: Plan, *restored: None) -> None:
        tallies = [work.spool.note(self.piece(tile.target), "tally", Tally) for tile in plan.tiles]
        work.spool.save_note(self.whole, "record", [plan.record(tallies, self.shape)])
        work.spool.path(self.whole, "input").unlink(missing_ok=True)


class Blocks(NamedTuple):
    """One volume: a step for its plan, one for each block, and one for its record."""

    volume: _Stored
    blocks: list[Tile]

    @property
    def whole(self) -> Piece:
        return self.volume.whole

    @property
    def pieces(self) -> list[Piece]:
        return [self.volume.piece(block.target) for block in self.blocks]

    def steps(self, spool: Spool) -> list[Step]:
        """Return the steps that remain. The plan is made again, and is the same each time."""
        volume = self.volume
        left = [b for b in self.blocks if not spool.has(volume.piece(b.target), "pixels")]
        if not left and spool.has(self.whole, "record"):
            return []
        steps = [Step(volume.plan), *(Step(partial(volume.restore, block), (0,)) for block in left)]
        return [*steps, Step(volume.record, tuple(range(len(steps))))]


Unit = Planes | Blocks
"""A plane or volume of the picture. The spool holds its record, and the pixels of its pieces."""


def units(
    number: int, picture: Picture, model: BlurModel, restoration: Restoration | None
) -> list[Unit]:
    """Return the planes or volumes, in the order of the picture's records."""
    if not model.volumetric:
        return [Planes(Piece(number, box)) for box in parts.cut(picture)]
    picture, places = with_depth(picture), places_in(picture, volumetric=True)
    if not restoration or restoration.assumptions.linear or picture.extras:
        boxes = parts.cut(picture, picture.stack_axes.index("Z"))
        return [Planes(Piece(number, box)) for box in boxes]
    shape, channels = volume_shape(picture), {place.channel for place in places}
    cuts = {c: volume_tiles(shape, model.volume_kernel(c), restoration) for c in channels}
    return [
        Blocks(_Stored(number, place, shape, restoration, len(blocks) == 1), blocks)
        for place in places
        for blocks in [cuts[place.channel]]
    ]
