"""Pose a sky as stars and diffuse light above a background."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from msgspec import structs

from restore_cli.imaging import Array, tiles
from restore_cli.imaging.filters import mean_fwhm
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.model import Field
from restore_cli.imaging.operators.blur import Blur, fast_grid
from restore_cli.imaging.operators.components import DIFFUSE_TOLERANCE, TOLERANCE, ComponentBlur
from restore_cli.imaging.operators.varying import relative_positions
from restore_cli.imaging.tiles import AxisRule, Tile
from restore_cli.imaging.units import round_conserving_flux
from restore_cli.imaging.unobserved import extend_periodically
from restore_cli.inspection import PixelClass
from restore_cli.inspection.classes import count_classes
from restore_cli.inspection.scene import Scene
from restore_cli.inspection.sky import SkyInspection, inspect_sky
from restore_cli.inspection.stars import saturation
from restore_cli.inspection.stars.exposure import SkyChannel, luminance_of
from restore_cli.inspection.stars.recognition import SkyEvidence
from restore_cli.inspection.stars.saturation import Core
from restore_cli.inspection.stars.widths import median_fwhm
from restore_cli.methods import Problem
from restore_cli.methods.loop import Solution
from restore_cli.methods.starlight import points
from restore_cli.methods.starlight.problem import Channel, SkyProblem
from restore_cli.pipeline import check, layout
from restore_cli.pipeline.problems.base import Formulation, Output, Posed, Tally
from restore_cli.pipeline.settings import Restoration
from restore_cli.records import PlaneRecord, StarsRecord

TILE = 768
"""A tile's own side, at most. Larger ones leave the cache, and the PSF varies more within them."""
MARGIN = 8
"""The unobserved pixels that a tile's grid has beyond the PSF's radius."""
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
    "stars too bright for the output's type were kept wider, to hold their flux; "
    "--dtype float32 avoids that"
)


@dataclass(kw_only=True)
class _TileProblem(SkyProblem):
    images: list[Array]
    """Each channel before its saturated stars were reconstructed."""
    unfitted: Array
    """The saturated pixels of any channel that no star explains."""


def _measurable_stars(look: SkyEvidence, width: float) -> Array | None:
    """Return the positions of the stars whose widths go into the record."""
    if not (stars := look.stars_matching(width)):
        return None
    count = np.clip(np.count_nonzero(stars.snr > CLEAR), 3, MEASURED)
    return np.asarray((stars.places + stars.profiles.centres)[:count])


def _warnings(scene: Scene, inspection: SkyInspection) -> list[str]:
    assumptions = scene.assumptions
    idle = {
        "--boundary periodic": assumptions.periodic,
        "--noise jpeg": assumptions.was_compressed,
        "this --noise": assumptions.has_noise_level and not inspection.stated,
    }
    found = [f"{name} has no effect on a sky" for name, given in idle.items() if given]
    return [*found, STRETCHED] if scene.stars.is_stretched and not assumptions.linear else found


@dataclass(frozen=True)
class SkyFormulation(Formulation[SkyInspection, Problem]):
    seeing: points.Seeing
    stars: Array | None
    """The row and column of each star whose width is recorded."""
    warnings: list[str]

    @classmethod
    def inspect(cls, scene: Scene, settings: Restoration) -> list[SkyInspection]:
        return inspect_sky(scene)

    @classmethod
    def build(cls, scene: Scene, inspection: SkyInspection, settings: Restoration) -> Self:
        stars = _measurable_stars(scene.stars, mean_fwhm(scene.kernel))
        seeing = points.measure_seeing(inspection.field)
        return cls(inspection, settings, seeing, stars, _warnings(scene, inspection))

    def split(self) -> list[Tile]:
        field, shape = self.inspection.field, self.inspection.shape
        first, *more = layout.plane_tiles(shape, field, self.settings)
        side = min(TILE, *(len(span.write) for span in first)) if more else TILE
        counts = [max(1, min(round(n / side), n // tiles.SMALLEST)) for n in shape[1:]]
        reach = max(field.kernel_shape) / 2 + 4 * self.seeing.width
        return tiles.split(shape[1:], counts, [AxisRule(tiles.FADE + 4 * math.ceil(reach / 4))] * 2)

    def concurrency(self, tiles: list[Tile]) -> int:
        return layout.concurrency(
            tiles, self.inspection.shape[0], self.inspection.field, self.settings
        )

    def pilot(self, frame: Frame, cut: list[Tile]) -> Tile:
        return cut[len(cut) // 2]

    def _channel(
        self, found: SkyInspection, tile: Tile, exposure: SkyChannel, cores: list[Core]
    ) -> Channel:
        """Extend one channel to the periodic grid, and give it the operators of its PSF."""
        shape, field = exposure.image.shape, found.field
        radius = max(max(each.field.kernel_shape) for each in self.inspection.channels) // 2
        # Light that wraps around into a halo does no harm, so inner tiles need little margin.
        inner = [
            s.read.start > 0 and s.read.stop < n for s, n in zip(tile, found.shape[1:], strict=True)
        ]
        grid = fast_grid(
            *(n + MARGIN + (0 if i else radius) for n, i in zip(shape, inner, strict=True))
        )
        field = Field(points.narrow_kernels(field.kernels, self.seeing.narrowing))
        blur = diffuse_blur = Blur(field.mean, grid)
        if field.varies:
            down, across = map(relative_positions, (span.read for span in tile), found.shape[1:])
            blur, diffuse_blur = (
                ComponentBlur(field, (down, across), grid, tolerance)
                for tolerance in (TOLERANCE, DIFFUSE_TOLERANCE)
            )
        maps = np.stack([exposure.image, exposure.noise, exposure.background])
        image, noise, background = extend_periodically(maps, grid)
        return Channel(
            image=image,
            extent=shape,
            blur=blur,
            diffuse_blur=diffuse_blur,
            noise=noise,
            known=np.pad(exposure.known, [(0, n) for n in np.subtract(grid, shape)]),
            background=background,
            seeing=self.seeing,
            cores=cores,
        )

    def pose(self, frame: Frame, tile: Tile) -> Posed[Problem]:
        inspection, channels, exposures = self.inspection, [], []
        images, classes, unfitted = [], [], []
        for found, part in inspection.split_channels(frame):
            exposure, own_classes = found.exposure(part, tile)
            filled, saturated = exposure.image.copy(), exposure.saturated
            cores = saturation.reconstruct_cores(
                filled, exposure.background, saturated, found.kernel_at(tile)
            )
            images.append(exposure.image)
            classes.append(own_classes)
            unfitted.append(saturation.unexplained_pixels(saturated, cores))
            exposures.append(exposure._replace(image=filled, known=exposure.known & ~unfitted[-1]))
            channels.append(self._channel(found, tile, exposures[-1], cores))
        luminance, weights = channels[0], inspection.weights
        if len(channels) > 1:
            width = None if inspection.stated else self.seeing.width
            cores = saturation.merge_cores([core for each in channels for core in each.cores])
            grey = luminance_of(exposures, weights, width)
            luminance = self._channel(inspection, tile, grey, cores)
        problem = _TileProblem(
            np.stack([each.image for each in channels]),
            luminance.blur,
            float(np.median(luminance.noise[::4, ::4])),
            channels=channels,
            weights=weights,
            luminance=luminance,
            photon=inspection.noise.gain * float(weights @ weights) or None,
            images=images,
            unfitted=np.any(unfitted, axis=0),
        )
        return Posed(tile, problem, np.concatenate(classes))

    def output(
        self, frame: Frame, posed: Posed[Problem], solution: Solution, dtype: np.dtype[Any]
    ) -> Output:
        (tile, problem, classes), width = posed, self.seeing.width
        assert isinstance(problem, _TileProblem)
        result = solution.estimate[:, : classes.shape[1], : classes.shape[2]]
        result = saturation.blend_in_input(result, problem.images, problem.unfitted, width)
        values, overflowed = self.to_file_units(result, dtype), False
        if dtype.kind in "iu" and dtype.itemsize > 1 and not self.inspection.scale.linear:
            saturated = (classes == PixelClass.LOWER_BOUND).any(axis=0)
            overflowed = saturation.spread_overflow(values, np.iinfo(dtype.name).max, saturated)
        if dtype.kind in "iu" and problem.sigma * self.inspection.unit < FEW_LEVELS:
            values = round_conserving_flux(values, dtype)
        counts = tuple(count_classes(each).tolist() for each in classes[tile.unshared])
        return Output(values[tile.inner], overflow=float(overflowed), channel_counts=counts)

    def residual(self, frame: Frame, posed: Posed[Problem], solution: Solution) -> Array:
        assert isinstance(posed.problem, SkyProblem) and posed.problem.unexplained is not None
        return np.asarray(posed.problem.unexplained[posed.tile.inner] * self.inspection.unit)

    def describe(self, record: PlaneRecord, tallies: Sequence[Tally]) -> PlaneRecord:
        if any(tally.overflow for tally in tallies):
            record.warnings.append(OVERFLOW)
        record.warnings += self.warnings
        if len(channels := self.inspection.channels) == 1:
            return record
        # A tile that was only copied has nothing but foreign pixels, which need no count.
        counts = np.zeros((len(channels), len(PixelClass)), int)
        counts += sum(np.array(tally.channel_counts or 0) for tally in tallies)
        records = []
        for found, own_counts in zip(channels, counts, strict=True):
            own = found.record(own_counts, found.shape)
            values = {name: getattr(own, name) for name in ("sigma", "noise", "pixels")}
            records.append(structs.replace(record, warnings=[*record.warnings], **values))
        return PlaneRecord.joined(records)

    def _stars_record(self, before: Array, after: Array, width: float) -> StarsRecord | None:
        if self.stars is None:
            return None
        was, now = (median_fwhm(each, self.stars, width) for each in (before, after))
        return StarsRecord(len(self.stars), was, now) if was and now else None

    def review(self, frame: Frame, result: Array, record: PlaneRecord) -> PlaneRecord:
        records, assumptions = record.channels or [record], self.settings.assumptions
        for index, (found, part) in enumerate(self.inspection.split_channels(frame)):
            own, after = records[index], result[index : index + 1]
            own.stars = self._stars_record(part.pixels[0], after[0], found.star_width)
            if check.WRONG_PSF in check.diagnose(part, after, found, found.field, assumptions):
                own.warnings.append(check.WRONG_PSF)
        return PlaneRecord.joined(records)
