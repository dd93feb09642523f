"""Pose a plane as a periodic problem, in which the margin and the defects are unobserved."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from restore_cli.imaging import Array, tiles
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.lights import NEARLY_WHITE, CameraImage, ToneCurve
from restore_cli.imaging.local_range import local_range
from restore_cli.imaging.model import Field
from restore_cli.imaging.noise_model import VarianceMap
from restore_cli.imaging.operators.blur import Blur, Grid, fast_grid
from restore_cli.imaging.operators.varying import (
    apply_blur,
    blur_operator,
    relative_positions,
    subdivide_field,
)
from restore_cli.imaging.rings import suppress_ringing
from restore_cli.imaging.tiles import Tile
from restore_cli.imaging.units import Scale, round_conserving_flux
from restore_cli.imaging.unobserved import (
    BandedUnobserved,
    Unobserved,
    extend_periodically,
    fill_holes,
    gradient_penalty,
)
from restore_cli.inspection import Classified, PixelClass
from restore_cli.inspection.plane import PlaneInspection, inspect_plane
from restore_cli.inspection.scene import Scene
from restore_cli.methods import Problem
from restore_cli.methods.base import Photograph
from restore_cli.methods.loop import Solution
from restore_cli.pipeline import check, layout, psf_fit, ringing
from restore_cli.pipeline.problems.base import Formulation, Output, Posed
from restore_cli.pipeline.settings import Restoration
from restore_cli.records import PlaneRecord

PILOT = 384
"""The side of the part of a tiled image from which the parameters are set, in pixels."""
COMPLETION_STEPS = 14
SEAM = 7
"""The padding beyond the PSF's reach, in which the scene's opposite edges meet, in pixels."""
MOSTLY_FITS, FITTING_WEIGHT = 0.95, 0.2
"""A warning is given if the PSF fits less than this fraction of a photograph. It fits where the
deconvolved result has this weight."""
PARTIAL_FIT = (
    "the PSF fits {:.0%} of the image, and the rest is restored without it; "
    "--region restores a part that has another blur"
)


def grid_for(frame: tuple[int, ...], kernel_shape: tuple[int, ...]) -> Grid:
    """Return a grid with room for all of the scene that contributed to the frame."""
    return fast_grid(frame[0] + kernel_shape[0] + SEAM, frame[1] + kernel_shape[1] + SEAM)


def _padded(tile: Tile, grid: Grid) -> Tile:
    """Return the tile extended to the size of its grid."""
    starts = (span.read.start for span in tile)
    return Tile.of_box(tuple(slice(n, n + side) for n, side in zip(starts, grid, strict=True)))


def _unobserved(classes: Array, problem: Problem, saturation: float) -> Unobserved | None:
    frame, blur = classes.shape[1:], problem.blur
    margin = (0, 0), (0, blur.grid[0] - frame[0]), (0, blur.grid[1] - frame[1])
    mask = np.pad(classes != PixelClass.DATA, margin, constant_values=True)
    if not mask.any():
        return None
    lower_bounds, bounded = None, classes == PixelClass.LOWER_BOUND
    if bounded.any():
        lower_bounds = np.where(np.pad(bounded, margin)[mask], saturation, -np.inf)
    plain = Unobserved(mask, lower_bounds)
    # The rim of a foreign area needs the same care as the frame's, which bands alone would get.
    if np.count_nonzero(classes == PixelClass.FOREIGN) > blur.psf.size:
        return plain
    return BandedUnobserved.if_faster(plain, frame, blur, problem.ratio())


def without_camera(tile: Classified, blur: Blur, tone_curve: ToneCurve, sigma: float) -> Classified:
    """Undo the tone curve and the clipping of highlights, so that the blur model holds."""
    (image, classes), (height, width) = tile, tile.image.shape[1:]
    if tone_curve is ToneCurve.LINEAR and image.max() < NEARLY_WHITE:
        return tile
    classes = np.where(classes == PixelClass.LOWER_BOUND, PixelClass.DATA.value, classes)
    margin = (0, 0), (0, blur.grid[0] - height), (0, blur.grid[1] - width)
    seen = np.pad(classes == PixelClass.DATA, margin)
    values = CameraImage(extend_periodically(image, blur.grid), seen, tone_curve).linearise(
        blur, sigma
    )
    return Classified(values[:, :height, :width], classes)


def _problem(tile: Tile, classified: Classified, blur: Blur, found: PlaneInspection) -> Problem:
    """Place the tile at the top left of the blur's grid, and complete what is unobserved."""
    (image, classes), noise = classified, found.noise
    bounded = classes == PixelClass.LOWER_BOUND
    if blur.psf.size == 1:  # without blur, nothing tells how bright a blown pixel was
        classes, bounded = np.where(bounded, PixelClass.DATA, classes), np.zeros(1, bool)
    image = image if image.shape[1:] == blur.grid else extend_periodically(image, blur.grid)
    problem = Problem(
        image,
        blur,
        noise.sigma,
        correlated=noise.correlated,
        noise_map=found.noise_map(image, _padded(tile, blur.grid)),
        ceiling=np.inf if bounded.any() else found.ceiling,
    )
    problem.uneven_noise = noise.spatial is not None
    if not found.has_white:
        inside = np.s_[:, : classes.shape[1], : classes.shape[2]]
        sigma = noise.sigma if problem.noise_map is None else problem.noise_map[inside]
        problem.black, span = local_range(image[inside], sigma)
        problem.local_range = np.exp(extend_periodically(np.log(span)[None], blur.grid)[0])
    problem.unobserved = _unobserved(classes, problem, found.saturation)
    if problem.unobserved:
        problem.unobserved.complete(image, blur, problem.ratio(), COMPLETION_STEPS)
    return problem


def with_one_kernel(problem: Problem) -> Problem:
    """Convert the data to what the tile's mean kernel would give, for a method with one PSF.

    y + (H̄ − H)x, where x is a Wiener filter's estimate. H̄ − H is small, so that will do.
    """

    def estimated(blur: Blur, image: Array) -> Array:
        penalty = gradient_penalty(blur.grid, problem.ratio())
        return blur.filter(image, blur.transfer.conj() / (blur.power + penalty))

    uniform = Blur(problem.blur.psf, problem.blur.grid)
    scene = problem.blur.locally(estimated, problem.observed)
    return replace(problem, observed=uniform(scene) + problem.misfit(scene), blur=uniform)


@dataclass(frozen=True)
class PeriodicFormulation(Formulation[PlaneInspection, Problem]):
    field: Field
    invertible: Field
    """The same PSF, on a finer grid of kernels if the method inverts a varying one."""
    frame_shape: tuple[int, ...]
    """The height and width of the uncropped plane, over which the field is spread."""
    psf_weights: VarianceMap | None = None
    """For a photograph that the PSF does not fit everywhere, where it does."""

    @classmethod
    def inspect(cls, scene: Scene, settings: Restoration) -> list[PlaneInspection]:
        return inspect_plane(scene.frame, scene.model, scene.assumptions)

    @classmethod
    def build(cls, scene: Scene, inspection: PlaneInspection, settings: Restoration) -> Self:
        field = scene.model.of(scene.frame.channels[inspection.region[0]][0])
        shape, inverts = scene.frame.extent, field.varies and settings.method.takes_fields
        invertible, weights = subdivide_field(field, shape) if inverts else field, None
        if settings.method.restores_photographs and field.mean.size > 1:
            part = inspection.part_of(scene.frame)
            weights = psf_fit.psf_weights(part, inspection, field, settings.assumptions)
        return cls(inspection, settings, field, invertible, shape, weights)

    def _photograph(self, frame: Frame, tile: Tile, image: Array) -> Photograph:
        found, weights = self.inspection, self.psf_weights
        weight = weights.within(tile) if weights else float(self.field.mean.size > 1)
        linear = frame.linear or found.scale.linear
        return Photograph(image, found.noise_bands(image, tile), linear, weight)

    @property
    def working_scale(self) -> Scale:
        return self.inspection.scale

    def split(self) -> list[Tile]:
        return layout.plane_tiles(self.inspection.shape, self.field, self.settings)

    def concurrency(self, tiles: list[Tile]) -> int:
        return layout.concurrency(tiles, self.inspection.shape[0], self.field, self.settings)

    def pilot(self, frame: Frame, cut: list[Tile]) -> Tile:
        side = max(PILOT, 3 * max(self.field.kernel_shape))
        return cut[0] if len(cut) == 1 else tiles.busiest(frame.pixels, side, self.inspection.marks)

    def pose(self, frame: Frame, tile: Tile) -> Posed[Problem]:
        found, method, assumptions = (
            self.inspection,
            self.settings.method,
            self.settings.assumptions,
        )
        classified = found.classify(frame, tile, mend_impulses=method.masks_impulses)
        recorded = classified.image
        classes, grid, whole = (
            classified.classes,
            classified.image.shape[1:],
            tile == tiles.whole(frame.extent),
        )
        if not (whole and assumptions.periodic):
            grid = grid_for(grid, self.field.kernel_shape)
        rows, columns = (
            relative_positions(span.read, side) + crop.start / side
            for span, crop, side in zip(tile, found.region[1:], self.frame_shape, strict=True)
        )
        blur = blur_operator(self.invertible, (rows, columns), grid)
        if assumptions.tone_curve:
            classified = without_camera(classified, blur, assumptions.tone_curve, found.noise.sigma)
        problem = _problem(tile, classified, blur, found)
        if self.field.varies and not method.takes_fields:
            problem = with_one_kernel(problem)
        if method.restores_photographs:
            problem.photograph = self._photograph(frame, tile, recorded)
        problem.whole = whole
        problem.impulses = 0.0 if method.masks_impulses else found.impulse_fraction
        return Posed(tile, problem, classes)

    def output(
        self, frame: Frame, posed: Posed[Problem], solution: Solution, dtype: np.dtype[Any]
    ) -> Output:
        estimate = solution.estimate
        if self.settings.assumptions.tone_curve:  # An estimated PSF is never exact.
            calmer = suppress_ringing(estimate, posed.problem.blur)
            if self.psf_weights:
                weight = self.psf_weights.within(_padded(posed.tile, posed.problem.blur.grid))
                calmer = estimate + weight * (calmer - estimate)
            estimate = calmer
        values = self.to_file_units(estimate[posed.tile.inner], dtype)
        counted = self.inspection.count and dtype.kind in "iu"
        return Output(round_conserving_flux(values, dtype) if counted else values)

    def whole_residual(self, frame: Frame, result: Array, out: Array) -> None:
        """Write the input minus the blurred result."""
        boundary: Any = "periodic" if self.settings.assumptions.periodic else "reflect"
        for index, known in enumerate(self.inspection.marks != PixelClass.FOREIGN):
            scene = fill_holes(result[index, None].astype(np.float32), known[None])
            [expected] = apply_blur(scene, self.field, boundary)
            out[index] = np.where(known, frame.pixels[index] - expected, np.nan)

    def review(self, frame: Frame, result: Array, record: PlaneRecord) -> PlaneRecord:
        found, assumptions = self.inspection, self.settings.assumptions
        fits = np.mean(self.psf_weights.factors > FITTING_WEIGHT) if self.psf_weights else 1
        if fits < MOSTLY_FITS:
            record.warnings.append(PARTIAL_FIT.format(fits))
            return record
        findings = check.diagnose(frame, result, found, self.field, assumptions)
        if found.count:  # Sparse photon counts get more detail under any method.
            findings = [each for each in findings if each != check.RINGING]
        elif not findings:
            findings = ringing.diagnose(frame.pixels, result, self.field.mean, found.scale)
        record.warnings += findings
        return record
