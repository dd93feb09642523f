"""Pose a block of a volume as a weighted problem, with the haze from the rest taken off."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import ndimage
from scipy.fft import next_fast_len

from restore_cli.errors import InputError
from restore_cli.imaging import Array, tiles
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.operators.volume import Shape, VolumeBlur, crop_kernel, fwhm_per_axis
from restore_cli.imaging.tiles import Tile
from restore_cli.imaging.units import Scale, round_conserving_flux
from restore_cli.inspection import Classified, PixelClass
from restore_cli.inspection.scene import Scene
from restore_cli.inspection.volume.survey import VolumeSurvey, busiest, inspect_volume
from restore_cli.methods.loop import Solution
from restore_cli.methods.volume import VolumeMethod, VolumeProblem
from restore_cli.pipeline import check, layout, sharpness
from restore_cli.pipeline.problems import coarse
from restore_cli.pipeline.problems.base import (
    NO_LINEAR,
    NO_VOLUMES,
    Formulation,
    Output,
    Posed,
    Tally,
)
from restore_cli.pipeline.problems.coarse import Cells, CoarseSolution
from restore_cli.pipeline.settings import Restoration
from restore_cli.records import PlaneRecord, VolumeRecord
from restore_cli.threads import in_pieces

PSF_ERROR = 0.005
"""The fraction of a voxel's light that no PSF predicts, however many photons there are."""
ELONGATION = 3.0
"""A usual PSF's length over its width. It stands in for the voxel size where that is unknown."""
ASPECTS = (0.1, 1.5)
POOR_FIT = 0.06
"""The PSF's error from which the user is told, given one of the next three signs."""
MOST_MISFIT = 50.0
"""The coarse solution's misfit. Point sources under their own PSF stay below 15."""
PROCESSED = 4.0
"""The noise's correlation from which a stack has been filtered, or deconvolved already."""
MOST_EXCESS = 10.0
"""The limit of `sharpness.excess`. Point sources under their own PSF stay below 2."""
SMALL_PLANE = 2**16
"""In pixels. Up to this size the coarse grid has bins of 4 by 4, and beyond it 8 by 8."""
MOST_BINS = 4_000_000
GAINS = (0.1, 4.0)
"""The bounds of the factor that conserves the flux. Beyond them, the light came from outside."""
FAINT = 4.0
"""In counts above the background. In a fainter volume, plain rounding would change the flux."""
TOLERATED_OVERFLOW = 0.002
"""The fraction of the flux that may be lost to the output's type without a warning."""
ABSORBING = "the specimen is darker than its background, so it is restored as absorbing light"


class FluxBalance(NamedTuple):
    """The gain and offset that give a scene the data's flux, as blur carries light across faces."""

    gain: float = 1.0
    offset: float = 0.0
    highlight: float = np.inf
    boost: float = 0.0
    """What lies above `highlight` has its own gain, which is greater by `boost`."""

    @classmethod
    def of(cls, scene: Array, light: Array, where: Array, inflow: float = 0.0) -> Self:
        have, want = (float(a.mean(dtype=float, where=where)) for a in (scene, light))
        want -= inflow
        gain = float(np.clip(want / have, *GAINS)) if have > 0 else 1.0
        return cls(gain, want - gain * have)

    def with_highlights(self, scene: Array, light: Array, where: Array, level: float) -> Self:
        """Give the rest of the flux to what is brighter than `level`."""
        have, want, excess = (
            float(a.mean(dtype=float, where=where)) for a in (scene, light, (scene - level).clip(0))
        )
        missing = want - self.gain * have - self.offset
        boost = float(np.clip(self.gain + missing / excess, *GAINS)) - self.gain if excess else 0.0
        return self._replace(highlight=level, boost=boost)

    def apply(self, scene: Array) -> Array:
        """Return the balanced scene, which may overwrite `scene`."""
        if self.boost:
            scene += np.float32(self.boost / self.gain) * (scene - self.highlight).clip(0)
        scene *= np.float32(self.gain)
        scene += np.float32(self.offset)
        return scene


def _local_mean(values: Array) -> Array:
    """Return the mean over 3×3×3 voxels, for all planes but the first and the last."""
    along_z = (values[:-2] + values[1:-1] + values[2:]) / np.float32(3)
    return np.asarray(ndimage.uniform_filter(along_z, (1, 3, 3)))


def _aspect(volume: Frame, kernel: Array) -> float:
    """Return the pixel size over the z step."""
    (z, _, x), (axial, _, lateral) = volume.acquisition.spacing, fwhm_per_axis(kernel)
    return float(np.clip(x / z if x and z else axial / lateral / ELONGATION, *ASPECTS))


def _bin(shape: Shape, kernel: Array, most: int) -> int:
    """Return the side of the smallest bins with which the coarse grid has at most `most`."""
    side = 4 if shape[1] * shape[2] <= SMALL_PLANE else 8
    while side < max(shape[1:]) and math.prod(coarse.grid_for(shape, kernel.shape, side)) > most:
        side *= 2
    return side


def _kernel(scene: Scene) -> Array:
    return scene.model.volume_kernel(scene.frame.first_channel).astype(np.float32)


@dataclass(frozen=True)
class VolumeFormulation(Formulation[VolumeSurvey, VolumeProblem]):
    """Levels are on the working scale."""

    kernel: Array
    aspect: float = 1.0
    solved: CoarseSolution | None = None
    """None if the volume is constant or has no blur."""
    variance: float = 0.0
    """The mean variance of the noise, including the PSF's error."""
    balance: FluxBalance = FluxBalance()  # noqa: RUF009
    fits_poorly: bool = False

    @classmethod
    def inspect(cls, scene: Scene, settings: Restoration) -> list[VolumeSurvey]:
        if scene.assumptions.linear:
            raise InputError(NO_LINEAR)
        kernel, most = _kernel(scene), min(layout.most_voxels(settings) // 2, MOST_BINS)
        side = _bin(scene.frame.shape, kernel, most)
        return [inspect_volume(scene.frame, kernel, side, scene.assumptions)]

    @classmethod
    def build(cls, scene: Scene, inspection: VolumeSurvey, settings: Restoration) -> Self:
        frame, kernel, side = scene.frame, _kernel(scene), inspection.bin
        formulation = cls(inspection, settings, kernel, _aspect(frame, kernel))
        formulation.split()  # It may refuse, and should do so before the long work.
        if inspection.constant or kernel.size == 1:
            return formulation
        light, periodic = inspection.without_flicker(inspection.means), scene.assumptions.periodic
        variance = inspection.noise.variance(inspection.level(light))
        if spatial := inspection.noise.spatial:
            variance = variance * spatial.in_bins(light.shape[1:], side)
        grid = light.shape if periodic else coarse.grid_for(frame.shape, kernel.shape, side)
        cells = Cells(light, variance / side**2, inspection.saturated_bins, side)
        solved = coarse.solved(cells, kernel, grid, formulation.aspect)
        if fixed := scene.assumptions.calibration(frame.first_channel).data_range:
            solved = replace(solved, brightness=fixed / inspection.unit)
        variance = variance + (PSF_ERROR * light) ** 2 + solved.psf_deviation**2
        variance = variance[:, solved.highlights.ordinary] if solved.highlights else variance
        formulation = replace(
            formulation, solved=solved, variance=float(np.nanmean(variance, dtype=float))
        )
        return replace(
            formulation,
            balance=formulation._coarse_balance(),
            fits_poorly=formulation._fits_poorly(frame),
        )

    @property
    def method(self) -> VolumeMethod:
        if (method := self.settings.method.for_volumes()) is None:
            raise InputError(NO_VOLUMES)
        return method

    @property
    def is_trivial(self) -> bool:
        return self.solved is None

    @property
    def working_scale(self) -> Scale:
        return Scale(0.0, self._coarse.brightness * self.inspection.unit)

    @property
    def _coarse(self) -> CoarseSolution:
        assert self.solved
        return self.solved

    @property
    def _coarse_scene(self) -> Array:
        """The coarse solution within the frame."""
        return self._coarse.scene[tuple(map(slice, self.inspection.means.shape))]

    def _coarse_balance(self, growth: float = 1.0) -> FluxBalance:
        """Return the balance for a solution with `growth` times the coarse solution's flux."""
        found = self.inspection
        light = found.contrast(found.means)
        predicted = self._coarse.predicted[tuple(map(slice, light.shape))]
        light = np.where(found.saturated_bins, np.fmax(light, predicted), light)
        highlights, known = self._coarse.highlights, np.isfinite(found.means)
        ordinary = highlights.ordinary if highlights else True
        return self._balance(growth * self._coarse_scene, light, known, known & ordinary)

    def _balance(self, scene: Array, light: Array, known: Array, ordinary: Array) -> FluxBalance:
        balance = FluxBalance.of(scene, light, ordinary, self._coarse.inflow)
        if highlights := self._coarse.highlights:
            return balance.with_highlights(scene, light, known, highlights.level)
        return balance

    def _fits_poorly(self, frame: Frame) -> bool:
        """Tell whether the PSF is wrong. Spots alone raise its error on the coarse grid."""
        found, solved = self.inspection, self._coarse
        if solved.psf_error <= POOR_FIT:
            return False
        if solved.misfit > MOST_MISFIT or found.noise.inflation > PROCESSED:
            return True
        tile = self.pilot(frame, [])
        image, classes = found.classify(frame, tile)
        if np.isin(classes, (PixelClass.FOREIGN, PixelClass.LOWER_BOUND)).any():
            return False  # Gaps and plateaus have sharp edges of their own.
        light = found.without_flicker(image, tile[0].source)
        if not check.shows_points(light):
            return True
        variance = found.noise.variance(found.level(light), tile)
        return sharpness.excess(light, variance, self.kernel) > MOST_EXCESS

    def split(self) -> list[Tile]:
        return layout.volume_tiles(self.inspection.shape, self.kernel, self.settings)

    def pilot(self, frame: Frame, cut: list[Tile]) -> Tile:
        if self.settings.assumptions.periodic:
            return tiles.whole(frame.shape)
        energy = self._coarse_scene**2 * np.isfinite(self.inspection.means)
        if highlights := self._coarse.highlights:
            energy *= highlights.ordinary
        return Tile.of_box(busiest(energy, self.inspection.bin, frame.shape))

    def _weights(self, light: Array, piece: Classified, tile: Tile) -> Array:
        found, observed = self.inspection, piece.observed
        weights = self._coarse.psf_deviation_within(tile.source)
        scale, gaps = np.float32(self._coarse.brightness**2), not observed.all()
        factors = found.noise.spatial.within(tile) if found.noise.spatial else np.float32(1)

        def weigh(planes: slice) -> None:
            near = np.arange(planes.start - 1, planes.stop + 1).clip(0, len(light) - 1)
            local = _local_mean(light[near] * observed[near])
            if gaps:
                local /= np.maximum(_local_mean(observed[near].astype(np.float32)), 0.01)
            variance = found.noise.variance(found.level(local)) * factors
            variance += (PSF_ERROR * local) ** 2 + weights[planes] ** 2
            weights[planes] = scale / variance * observed[planes]

        in_pieces(weigh, len(light), light.size)
        return np.negative(weights, out=weights, where=piece.saturated)

    def _grid(self, shape: Shape) -> Shape:
        margins = (rule.margin for rule in layout.volume_rules(self.kernel))
        depth, *lateral = (side + margin for side, margin in zip(shape, margins, strict=True))
        return next_fast_len(depth), *(next_fast_len(side, real=True) for side in lateral)

    def pose(self, frame: Frame, tile: Tile) -> Posed[VolumeProblem]:
        solved, box, piece = self._coarse, tile.source, self.inspection.classify(frame, tile)
        light, brightness = self.inspection.without_flicker(piece.image, box[0]), solved.brightness
        weights, kernel, grid = self._weights(light, piece, tile), self.kernel, light.shape
        if not self.settings.assumptions.periodic:
            grid = self._grid(grid)
            kernel = crop_kernel(kernel, [(side - 1) // 2 for side in grid])
            light -= solved.haze(box, grid, kernel)
        light /= brightness
        start = partial(replace(solved, scene=solved.scene / brightness).first_estimate, box, grid)
        blur, variance = VolumeBlur(kernel, grid), self.variance / brightness**2
        problem = VolumeProblem(light, weights, blur, start, variance, self.aspect)
        return Posed(tile, problem, piece.classes)

    def pose_pilot(self, frame: Frame, tile: Tile) -> Posed[VolumeProblem] | None:
        if not (highlights := self._coarse.highlights):
            return None
        posed, ordinary = self.pose(frame, tile), highlights.ordinary_within(tile)
        posed.problem.weights *= ordinary
        return posed

    def wants_calibration(self, in_parts: bool) -> bool:
        """Tell whether the flux needs calibrating. One block without saturation keeps it."""
        return in_parts or bool(self.inspection.saturated_bins.any())

    def calibrated(self, pilot: Posed[VolumeProblem], solution: Solution) -> Self:
        """Allow for the extra haze that a sharp solution draws in, compared with the coarse one."""
        problem = pilot.problem
        fine, smooth = (
            float(np.maximum(scene, 0).sum(dtype=float, where=problem.weights != 0))
            for scene in (solution.estimate, problem.start()[problem.frame])
        )
        return replace(
            self, balance=self._coarse_balance(fine / smooth if fine and smooth else 1.0)
        )

    def to_file_units(self, estimate: Array, dtype: np.dtype[Any]) -> Array:
        values = self.balance.apply(np.maximum(estimate, 0) * np.float32(self._coarse.brightness))
        values *= self.inspection.polarity
        values += np.float32(self.inspection.background)
        return self.inspection.scale.outward(values, dtype)

    def _exactly_balanced(self, frame: Frame, tile: Tile, estimate: Array) -> Self:
        found = self.inspection
        if tile != tiles.whole(frame.shape) or found.saturated_bins.any():
            return self
        piece, scene = found.classify(frame, tile), np.maximum(estimate, 0)
        scene *= np.float32(self._coarse.brightness)
        light = np.subtract(piece.image, np.float32(found.background), out=piece.image)
        light *= found.polarity
        known, highlights = piece.observed, self._coarse.highlights
        ordinary = known & highlights.ordinary_within(tile) if highlights else known
        return replace(self, balance=self._balance(scene, light, known, ordinary))

    def output(
        self, frame: Frame, posed: Posed[VolumeProblem], solution: Solution, dtype: np.dtype[Any]
    ) -> Output:
        found, estimate = self.inspection, solution.estimate[posed.tile.inner]
        values = self._exactly_balanced(frame, posed.tile, estimate).to_file_units(estimate, dtype)
        [background] = found.scale.outward(np.array([found.background]), dtype)
        light = found.polarity * float((values - background).sum(dtype=float))
        if dtype.kind == "f":
            return Output(values, light)
        limit = np.iinfo(dtype).max if found.polarity > 0 else np.iinfo(dtype).min
        overflow = float(np.maximum(found.polarity * (values - limit), 0).sum(dtype=float))
        faint = float(np.nanmean(found.contrast(found.means))) * found.unit < FAINT
        return Output(round_conserving_flux(values, dtype) if faint else values, light, overflow)

    def residual(self, frame: Frame, posed: Posed[VolumeProblem], solution: Solution) -> Array:
        problem, scene = posed.problem, solution.padded
        if scene is None:
            scene = problem.start()
            scene[problem.frame] = solution.estimate
        residual = problem.residual(problem.blur(scene))[posed.tile.inner]
        exposures = self.inspection.exposures[posed.tile[0].target, None, None]
        unit = self.inspection.polarity * self._coarse.brightness * self.inspection.unit
        return np.asarray(residual * exposures * unit)

    def describe(self, record: PlaneRecord, tallies: Sequence[Tally]) -> PlaneRecord:
        found = self.inspection
        background = found.scale.black + found.unit * found.background
        record.volume = VolumeRecord(
            background, float(found.exposures.std()), self._coarse.psf_error
        )
        light, overflow = sum(t.light for t in tallies), sum(t.overflow for t in tallies)
        if overflow > TOLERATED_OVERFLOW * light > 0:
            record.warnings.append(
                "the sharpened peaks overflow the output's type, which loses "
                f"{overflow / light:.1%} of the light; give --dtype float32"
            )
        if found.polarity < 0:
            record.notes.append(ABSORBING)
        if self.fits_poorly:
            record.warnings.append(
                "the PSF explains the stack only roughly, so the result is kept smoother; "
                "check the optics, the voxel size and that the stack is raw, or use beads"
            )
        if self.settings.assumptions.was_compressed:
            record.warnings.append("--noise jpeg has no effect on a volume")
        return record
