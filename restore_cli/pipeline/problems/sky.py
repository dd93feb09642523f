"""A sky through its own inspection and solver, channel by channel and tile by tile."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from msgspec import structs
from scipy import ndimage

from restore_cli import threads
from restore_cli.imaging import Array, tiles
from restore_cli.imaging.filters import width_of
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.model import BlurModel, Field
from restore_cli.imaging.operators.blur import Blur, fast_grid
from restore_cli.imaging.operators.components import ROUGH, TOLERANCE, ComponentBlur
from restore_cli.imaging.operators.varying import centres
from restore_cli.imaging.tiles import Tile
from restore_cli.imaging.units import copy_into, extremes, in_whole_counts
from restore_cli.imaging.unobserved import extended
from restore_cli.inspection import PixelClass
from restore_cli.inspection.banding import Banding, banding_of
from restore_cli.inspection.classes import marked
from restore_cli.inspection.sky import SkyView, detector_of, sky_under
from restore_cli.inspection.stars import blemishes, saturation
from restore_cli.inspection.stars.exposure import Exposure, inspected
from restore_cli.inspection.stars.recognition import Look
from restore_cli.inspection.stars.widths import median_width, target_width
from restore_cli.methods import Stop
from restore_cli.methods.learned import Learned
from restore_cli.methods.loop import Solution, Watcher, solve
from restore_cli.methods.starlight import points
from restore_cli.methods.starlight.solver import SkyProblem, Starlight
from restore_cli.pipeline.foreign import put_back
from restore_cli.pipeline.layout import at_once, layout
from restore_cli.pipeline.settings import Observer, Restoration
from restore_cli.records import NoiseRecord, PixelCounts, PlaneRecord, StarsRecord

TILE = 768
"""A tile's own side, at most. Larger ones leave the cache, and the PSF varies more within them."""
FEW_LEVELS = 2.0
"""With less noise than this, in an integer type's steps, plain rounding would lose faint light."""
MEASURED = 30
"""The number of stars whose widths go into the record, at most."""
CLEAR = 40.0
"""Their least signal-to-noise ratio. Noise makes a fainter star's outline smaller."""
STRETCHED = (
    "it seems to be stretched already, so its bright stars will sharpen less, and fluxes mean "
    "little; restore the linear image, and stretch afterwards"
)
OVERFLOW = (
    "stars too bright for {} were kept wider, to hold their flux; --dtype float32 avoids that"
)


class _Piece(NamedTuple):
    values: Array
    residual: Array
    """What the tile writes, in the file's units."""
    solution: Solution
    """Without its estimate."""
    counts: Array
    """Of the pixels in each `PixelClass`."""
    sigma: float
    overflowed: bool


@dataclass(frozen=True)
class _Channel:
    view: SkyView
    index: int
    marks: Array
    field: Field
    method: Starlight
    settings: Restoration
    dtype: np.dtype[np.generic]
    """The result's."""

    @cached_property
    def seeing(self) -> points.Seeing:
        return points.seeing_of(self.field)

    @cached_property
    def banding(self) -> Banding:
        marks = self.marks if self.settings.assumptions.detect else None
        return banding_of(self.view.plane.pixels[self.index, None], marks, self.field.sharpest)

    def cut(self) -> list[Tile]:
        shape, reach = self.marks.shape[1:], max(self.field.kernel_shape)
        [first, *more] = layout((1, *shape), self.field, self.settings)
        side = min(TILE, *(len(span.write) for span in first)) if more else TILE
        down, across = (max(1, min(round(n / side), n // tiles.SMALLEST)) for n in shape)
        halo = tiles.FADE + 4 * math.ceil((reach / 2 + 4 * self.seeing.width) / 4)
        return tiles.layout((shape[0], shape[1]), (down, across), halo)

    def _problem(self, tile: Tile) -> tuple[SkyProblem, Exposure]:
        plane = self.view.plane.part(slice(self.index, self.index + 1), *(s.source for s in tile))
        bands, frame = self.banding.within(tile), self.marks.shape[1:]
        [pixels] = self.view.scale.inward(plane.pixels if bands is None else plane.pixels - bands)
        pixels[tile.read(self.marks)[0] != PixelClass.DATA] = np.nan
        down, across = (centres(span.read, side) for span, side in zip(tile, frame, strict=True))
        kernel = self.field.at(down.mean(), across.mean())
        detector = detector_of(self.view, plane)
        shoulder = blemishes.shoulder_of(self.field.sharpest)
        exposure = inspected(pixels, self.seeing.width, detector, shoulder, kernel)
        filled = exposure.image.copy()
        cores = saturation.fill(filled, exposure.floor, exposure.saturated, kernel)

        grid = fast_grid(*(n + m // 2 + 8 for n, m in zip(pixels.shape, kernel.shape, strict=True)))
        field = Field(points.narrowed(self.field.kernels, self.seeing.narrowing))
        blur: Blur
        rough: Blur
        if field.varies:
            blur, rough = (
                ComponentBlur(field, (down, across), grid, t) for t in (TOLERANCE, ROUGH)
            )
        else:
            blur = rough = Blur(field.mean, grid)
        margin = [(0, side - n) for side, n in zip(grid, pixels.shape, strict=True)]
        image, noise, floor = extended(np.stack([filled, exposure.noise, exposure.floor]), grid)
        problem = SkyProblem(
            image[None],
            blur,
            float(np.median(exposure.noise[::4, ::4])),
            rough=rough,
            noise=noise,
            known=np.pad(
                exposure.known & ~saturation.unexplained(exposure.saturated, cores), margin
            ),
            floor=floor,
            seeing=self.seeing,
            photon=detector.photon,
            cores=cores,
        )
        return problem, exposure

    def _picture(
        self, result: Array, problem: SkyProblem, exposure: Exposure
    ) -> tuple[Array, bool]:
        """In the file's units, and whether stars overflowed its type."""
        scale, image, saturated = self.view.scale, exposure.image, exposure.saturated
        rest = saturation.unexplained(saturated, problem.cores)
        result = saturation.left_as_they_came(result, image, rest, self.seeing.width)
        values, overflowed = scale.outward(result, self.dtype), False
        if self.dtype.kind in "iu" and self.dtype.itemsize > 1 and not scale.linear:
            blown = ndimage.maximum_filter(saturated, 5)
            overflowed = saturation.spill(values, np.iinfo(self.dtype.name).max, blown)
        if self.dtype.kind in "iu" and problem.sigma * scale.span / 255 < FEW_LEVELS:
            [values] = in_whole_counts(values[None], self.dtype)
        return values, overflowed

    def solved(self, tile: Tile, stop: Stop, watch: Watcher | None = None) -> _Piece:
        problem, exposure = self._problem(tile)
        solution = solve(self.method, problem, stop, watch)
        frame = np.s_[: len(tile.rows.read), : len(tile.columns.read)]
        values, overflowed = self._picture(solution.estimate[0][frame], problem, exposure)
        assert problem.unexplained is not None
        residual = problem.unexplained[None][tile.inner] * (self.view.scale.span / 255)
        classes = tile.read(self.marks)[0].copy()
        classes[exposure.blemished] = PixelClass.DEFECT
        classes[exposure.saturated] = PixelClass.LOWER_BOUND
        own = classes[tile.rows.own, tile.columns.own].ravel()
        counts, solution = np.bincount(own, minlength=4), solution._replace(estimate=np.empty(0))
        return _Piece(
            values[None][tile.inner], residual, solution, counts, problem.sigma, overflowed
        )

    def restore_into(self, out: Array, observer: Observer) -> PlaneRecord:
        """A pilot, which is all of a small image, gives the history and the number of steps."""
        cut, stop, scale = self.cut(), self.settings.stop, self.view.scale
        pieces, pilot, banding = (
            [],
            None,
            float(np.hypot(*(offsets.std() for offsets in self.banding))),
        )
        if len(cut) == 1 or observer.history is not None or stop != Stop():
            middle = cut[len(cut) // 2]
            pilot = self.solved(middle, stop, observer.watcher(middle, scale, whole=len(cut) == 1))
            stop = Stop(pilot.solution.iterations, tolerance=0)
        side_by_side = at_once(cut, 1, self.field, self.settings)
        solved = threads.each(lambda tile: self.solved(tile, stop), cut, side_by_side)
        for tile, piece in zip(cut, [pilot] if pilot and len(cut) == 1 else solved, strict=True):
            tile.write(piece.values, out)
            if observer.residual is not None:
                tile.write(piece.residual, observer.residual)
            pieces.append(piece._replace(values=np.empty(0), residual=np.empty(0)))
            if observer.progress and len(cut) > 1:
                observer.progress(len(pieces), len(cut))
        sigma = float(np.median([piece.sigma for piece in pieces])) * scale.span / 255
        solution, gain = (pilot or pieces[0]).solution, self.view.plane.acquisition.gain
        return PlaneRecord(
            sigma=sigma,
            data_range=scale.span,
            black=scale.black,
            noise=NoiseRecord(sigma, False, 1 / gain if gain else 0.0, 0.0, banding),
            pixels=PixelCounts(*np.sum([piece.counts for piece in pieces], axis=0).tolist()),
            iterations=solution.iterations,
            stopped_by=solution.stopped_by,
            tiles=len(cut),
            warnings=[OVERFLOW.format(self.dtype)] * any(piece.overflowed for piece in pieces),
        )


def _stars(look: Look, before: Array, after: Array, width: float) -> StarsRecord | None:
    if not (stars := look.stars_under(width)):
        return None
    places = (stars.places + stars.profiles.centres)[
        : np.clip(np.count_nonzero(stars.signals > CLEAR), 3, MEASURED)
    ]
    was, now = (median_width(image, places, width) for image in (before, after))
    return StarsRecord(len(places), was, now) if was and now else None


def _warnings(look: Look, asked: Learned, settings: Restoration) -> list[str]:
    unused = {"views": asked.views, "--boundary periodic": settings.assumptions.periodic}
    found = [f"{name} has no effect on a sky" for name, given in unused.items() if given]
    return found + [STRETCHED] * (look.is_stretched and not settings.assumptions.linear)


def restore_sky(
    plane: Frame, out: Array, model: BlurModel, settings: Restoration, observer: Observer
) -> PlaneRecord | None:
    """Restore into `out` if the method is the default and the plane is a sky. Otherwise None."""
    asked, view = settings.method, SkyView(plane, settings.assumptions)
    if not isinstance(asked, Learned) or asked.sky is False:
        return None
    kernel = model.of(plane.channels[len(plane.channels) // 2]).at(0.5, 0.5)
    look = sky_under(view, kernel, forced=asked.fwhm is not None)
    if look is None:
        return None
    width = width_of(kernel)
    fwhm = asked.fwhm or max(target_width(width, look.signal), look.own_width(width))
    method, marks = (
        Starlight(fwhm, asked.grain, asked.strength),
        marked(plane, None, detect=settings.assumptions.detect),
    )
    settings, records = replace(settings, method=method), []
    copy_into(out, plane.pixels, plane.blank)
    for index, channel in enumerate(plane.channels):
        own = slice(index, index + 1)
        job = _Channel(view, index, marks[own], model.of(channel), method, settings, out.dtype)
        if np.ptp(extremes(plane.pixels[own], marks[own])) == 0:
            record = PlaneRecord(sigma=0.0, iterations=0, stopped_by="constant")
        else:
            record = job.restore_into(out[own], observer.of((own,)))
        record.params = structs.asdict(structs.replace(asked, sky=True, fwhm=fwhm))
        record.stars = _stars(look, plane.pixels[index], out[index], width)
        record.warnings += _warnings(look, asked, settings)
        records.append(record)
    put_back(plane, marks, out)
    if observer.residual is not None:
        observer.residual[marks == PixelClass.FOREIGN] = np.nan
    return PlaneRecord.joined(records)
