"""Pose one channel of a sky as stars and diffuse light above a background."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import ndimage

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
from restore_cli.inspection.scene import Scene
from restore_cli.inspection.sky import SkyInspection, inspect_sky
from restore_cli.inspection.stars import saturation
from restore_cli.inspection.stars.recognition import SkyEvidence
from restore_cli.inspection.stars.widths import median_fwhm
from restore_cli.methods import Problem
from restore_cli.methods.loop import Solution
from restore_cli.methods.starlight import points
from restore_cli.methods.starlight.solver import SkyProblem
from restore_cli.pipeline import check, layout
from restore_cli.pipeline.problems.base import Formulation, Output, Posed, Tally
from restore_cli.pipeline.settings import Restoration
from restore_cli.records import PlaneRecord, StarsRecord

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
    "stars too bright for the output's type were kept wider, to hold their flux; "
    "--dtype float32 avoids that"
)


@dataclass(kw_only=True)
class _TileProblem(SkyProblem):
    image: Array
    """The tile before its saturated stars were filled in."""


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
        return layout.concurrency(tiles, 1, self.inspection.field, self.settings)

    def pilot(self, frame: Frame, cut: list[Tile]) -> Tile:
        return cut[len(cut) // 2]

    def _blurs(self, tile: Tile, grid: tuple[int, int]) -> tuple[Blur, Blur]:
        """Return the operators for stars and for diffuse light."""
        field = Field(points.narrow_kernels(self.inspection.field.kernels, self.seeing.narrowing))
        if not field.varies:
            return (blur := Blur(field.mean, grid)), blur
        down, across = map(
            relative_positions, (span.read for span in tile), self.inspection.shape[1:]
        )
        exact, rough = (
            ComponentBlur(field, (down, across), grid, t) for t in (TOLERANCE, DIFFUSE_TOLERANCE)
        )
        return exact, rough

    def pose(self, frame: Frame, tile: Tile) -> Posed[Problem]:
        (exposure, classes), kernel = (
            self.inspection.exposure(frame, tile),
            self.inspection.kernel_at(tile),
        )
        filled = exposure.image.copy()
        cores = saturation.reconstruct_cores(
            filled, exposure.background, exposure.saturated, kernel
        )
        grid = fast_grid(*(n + m // 2 + 8 for n, m in zip(filled.shape, kernel.shape, strict=True)))
        blur, rough = self._blurs(tile, grid)
        known = exposure.known & ~saturation.unexplained_pixels(exposure.saturated, cores)
        image, noise, floor = extend_periodically(
            np.stack([filled, exposure.noise, exposure.background]), grid
        )
        problem = _TileProblem(
            image[None],
            blur,
            float(np.median(exposure.noise[::4, ::4])),
            rough=rough,
            noise=noise,
            known=np.pad(known, [(0, side - n) for side, n in zip(grid, known.shape, strict=True)]),
            floor=floor,
            seeing=self.seeing,
            photon=self.inspection.noise.gain or None,
            cores=cores,
            image=exposure.image,
        )
        return Posed(tile, problem, classes)

    def output(
        self, frame: Frame, posed: Posed[Problem], solution: Solution, dtype: np.dtype[Any]
    ) -> Output:
        tile, problem, [classes] = posed
        assert isinstance(problem, _TileProblem)
        saturated, result = classes == PixelClass.LOWER_BOUND, solution.estimate[0]
        unfitted = saturation.unexplained_pixels(saturated, problem.cores)
        result = result[: len(classes), : classes.shape[1]]
        result = saturation.blend_in_input(result, problem.image, unfitted, self.seeing.width)
        values, overflowed = self.to_file_units(result, dtype), False
        if dtype.kind in "iu" and dtype.itemsize > 1 and not self.inspection.scale.linear:
            blown = ndimage.maximum_filter(saturated, 5)
            overflowed = saturation.spread_overflow(values, np.iinfo(dtype.name).max, blown)
        if dtype.kind in "iu" and problem.sigma * self.inspection.unit < FEW_LEVELS:
            [values] = round_conserving_flux(values[None], dtype)
        return Output(values[None][tile.inner], overflow=float(overflowed))

    def residual(self, frame: Frame, posed: Posed[Problem], solution: Solution) -> Array:
        assert isinstance(posed.problem, SkyProblem) and posed.problem.unexplained is not None
        return np.asarray(posed.problem.unexplained[None][posed.tile.inner] * self.inspection.unit)

    def describe(self, record: PlaneRecord, tallies: Sequence[Tally]) -> PlaneRecord:
        if any(tally.overflow for tally in tallies):
            record.warnings.append(OVERFLOW)
        record.warnings += self.warnings
        return record

    def review(self, frame: Frame, result: Array, record: PlaneRecord) -> PlaneRecord:
        found = self.inspection
        if self.stars is not None:
            widths = (
                median_fwhm(each[0], self.stars, found.star_width)
                for each in (frame.pixels, result)
            )
            before, after = widths
            record.stars = StarsRecord(len(self.stars), before, after) if before and after else None
        if check.WRONG_PSF in check.diagnose(
            frame, result, found, found.field, self.settings.assumptions
        ):
            record.warnings.append(check.WRONG_PSF)
        return record
