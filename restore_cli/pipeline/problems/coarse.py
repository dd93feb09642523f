"""Solve the whole volume in lateral bins, on a grid with room for all of the PSF.

It gives every block a first estimate, and the haze that the block's own small grid cannot: the
light from other blocks, and from far beyond the faces. Haze is smooth, so bins hold it well.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.fft import next_fast_len

from restore_cli.imaging import Array
from restore_cli.imaging.operators.volume import Box, Shape, VolumeBlur, crop_kernel
from restore_cli.imaging.resampling import bin_kernel
from restore_cli.methods.adaptive.prior import Prior
from restore_cli.methods.volume import VolumeProblem
from restore_cli.pipeline.problems.highlights import Highlights, find_highlights
from restore_cli.threads import in_pieces

LEAST_MARGIN = 8
"""The least padding of the grid, in planes or bins."""
PRIOR = 0.06, 0.6
"""The weight and the exponent of the prior."""
COUPLING = 0.03
"""Greater than the solver's own, because x ≥ 0 matters more here than detail."""
ROUNDS = (15, 20, 20)
"""The iterations of each round. After each, the bright level and the PSF's error are updated."""
LEVEL_ERROR = 0.01
CURVATURE_ERROR = 0.3
"""The error that binning causes, as fractions of the nearby light and of a bin's excess over it."""
USUAL_MISFIT = 1.3
"""The misfit's variance, in units of the noise, up to which an exact PSF goes."""
PSF_ERRORS = (np.linspace(0, 0.3, 31) ** 2).round(4)
"""The PSF errors that are tried, as fractions of the nearby light."""
MOST_ERROR = 0.02
"""The greatest PSF error that is allowed for. More smoothing would cost more than the error
does."""
COHERENCE = 4.0
"""An error that neighbouring voxels share does the harm of white noise so many times as large."""


def grid_for(shape: Shape, kernel_shape: Shape, side: int) -> Shape:
    """Return the padded grid for a volume and a PSF of these shapes, in bins of this side."""
    sides = 1, side, side
    cells = [-(-length // step) for length, step in zip(shape, sides, strict=True)]
    margins = [
        max(LEAST_MARGIN, min(-(-reach // (2 * step)), length + LEAST_MARGIN))
        for reach, step, length in zip(kernel_shape, sides, cells, strict=True)
    ]
    return tuple(next_fast_len(a + b, real=True) for a, b in zip(cells, margins, strict=True))


def _enlarged(cells: Array, places: list[Array]) -> Array:
    """Interpolate each plane linearly and periodically, at positions that are given in bins."""
    result = np.empty((len(cells), *map(len, places)), np.float32)

    def enlarge(planes: slice) -> None:
        values = cells[planes]
        for axis, place in zip((2, 1), places[::-1], strict=True):
            below = np.floor(place).astype(int)
            part = np.expand_dims((place - below).astype(np.float32), (1,) * (axis == 1))
            low, high = (values.take(below + n, axis, mode="wrap") for n in (0, 1))
            values = low + (high - low) * part
        result[planes] = values

    in_pieces(enlarge, len(cells), result.size)
    return result


@dataclass(frozen=True)
class CoarseSolution:
    """The coarse-grid solution, on the working scale and without the background."""

    bin: int
    scene: Array
    predicted: Array
    """The scene, blurred. In both, the frame lies at the start of the grid."""
    brightness: float
    """The scene's bright level: its mean, weighted by itself."""
    nearby: Array
    """The data's mean around each cell: the light that a wrong PSF may put there, or not."""
    psf_error: float
    """The misfit as a fraction of that light. It is near 0 for an exact PSF, except around
    spots."""
    misfit: float
    """The residual's variance in the bright parts, in units of the expected variance."""
    highlights: Highlights | None = None
    """If there are any, the levels above describe only the ordinary part."""
    inflow: float = 0.0
    """The net light that blur carries from the highlights into each bin of the ordinary part."""

    @property
    def psf_deviation(self) -> Array:
        """What the PSF's error adds to the noise in each cell, as a standard deviation."""
        return np.float32(COHERENCE * min(self.psf_error, MOST_ERROR)) * self.nearby

    def _places(self, pixels: Array) -> Array:
        return (pixels + 0.5) / self.bin - 0.5

    def psf_deviation_within(self, box: Box) -> Array:
        """Return `psf_deviation` at each voxel of a box."""
        places = [
            self._places(np.arange(span.start, span.stop)).clip(0, cells - 1)
            for span, cells in zip(box[1:], self.nearby.shape[1:], strict=True)
        ]
        return _enlarged(self.psf_deviation[box[0]], places)

    def first_estimate(self, box: Box, grid: Shape) -> Array:
        """Return the start for a block. Its margin holds what lies after the box, and then before
        it."""
        z, *lateral = (
            span.start + (np.arange(side) + before) % side - before
            for span, side in zip(box, grid, strict=True)
            for before in [(side - span.stop + span.start) // 2]
        )
        return _enlarged(self.scene.take(z, 0, mode="wrap"), list(map(self._places, lateral)))

    def haze(self, box: Box, grid: Shape, kernel: Array) -> Array:
        """Return the light in the box that `kernel` does not bring there from the block's grid."""
        spans = []
        for span, side, step in zip(box, grid, (1, self.bin, self.bin), strict=True):
            first = round((span.start - (side - span.stop + span.start) // 2) / step)
            spans.append(np.arange(first, first + max(1, round(side / step))))
        window = np.ix_(*(span % n for span, n in zip(spans, self.scene.shape, strict=True)))
        scene = self.scene[window]
        own = VolumeBlur(bin_kernel(kernel, self.bin), scene.shape)(scene)
        planes = slice(box[0].start - spans[0][0], box[0].stop - spans[0][0])
        places = [
            (self._places(np.arange(span.start, span.stop)) - cells[0]).clip(0, len(cells) - 1)
            for span, cells in zip(box[1:], spans[1:], strict=True)
        ]
        return _enlarged((self.predicted[window] - own)[planes], places)


class Cells(NamedTuple):
    """The binned data, less the background."""

    means: Array
    """NaN where there is no data."""
    variance: Array
    saturated: Array
    bin: int


def _bright_level(values: Array, least: float) -> float:
    light = np.maximum(values, 0)
    return max(least, float(np.square(light, dtype=float).sum() / (light.sum(dtype=float) or 1)))


def _psf_error(misfit: Array, variance: Array, nearby: Array) -> float:
    """Return the least PSF error that explains the misfit in the bright parts."""
    every = len(misfit) // 100_000 | 1
    misfit, variance, nearby = misfit[::every], variance[::every], nearby[::every]
    for error in PSF_ERRORS.tolist():
        if np.sum(nearby**2 * (misfit**2 / (variance + (error * nearby) ** 2) - USUAL_MISFIT)) <= 0:
            break
    return float(error)


def _solve(
    cells: Cells, blur: VolumeBlur, aspect: float, highlights: Highlights | None
) -> CoarseSolution:
    from restore_cli.methods.adaptive.solver import Admm

    known, frame = np.isfinite(cells.means), tuple(map(slice, cells.means.shape))
    typical = known & highlights.ordinary if highlights else known
    light, exact = np.nan_to_num(cells.means), typical & ~cells.saturated
    nearby = ndimage.uniform_filter(light.clip(0), 3)
    least = np.nan_to_num(cells.variance, nan=1.0) + (LEVEL_ERROR * nearby) ** 2
    excess = light - ndimage.uniform_filter(light, (1, 3, 3))
    least += CURVATURE_ERROR**2 * ndimage.uniform_filter(excess**2, (1, 3, 3)).clip(0)
    nearby = np.sqrt(nearby.clip(0) * np.float32(_bright_level(light[typical], 0.0)))
    signs = np.where(cells.saturated, np.float32(-1), np.float32(1)) * known
    deviation = float(least[typical].mean(dtype=float)) ** 0.5
    scene: Array = np.full(blur.grid, max(0.0, float(light[typical].mean(dtype=float))), np.float32)
    brightness, error = 2 * _bright_level(light[typical], deviation), 0.0
    for done, iterations in enumerate(ROUNDS):
        variance = (least + (error * nearby) ** 2) / brightness**2
        problem = VolumeProblem(
            light / brightness,
            signs / variance,
            blur,
            (scene / brightness).copy,
            float(variance[typical].mean(dtype=float)),
            min(aspect * cells.bin, 1.5),
        )
        solver = Admm(problem, problem.start(), Prior(*PRIOR), COUPLING)
        scene = brightness * solver.after(iterations)
        brightness, predicted = _bright_level(scene[frame][typical], deviation), blur(scene)
        if done and exact.any():
            error = _psf_error((light - predicted[frame])[exact], least[exact], nearby[exact])
    weights = nearby**2 * exact
    misfit = np.sum(weights * (light - predicted[frame]) ** 2 / least) / (weights.sum() or 1)
    return CoarseSolution(cells.bin, scene, predicted, brightness, nearby, error, float(misfit))


def solved(cells: Cells, kernel: Array, grid: Shape, aspect: float) -> CoarseSolution:
    """Solve the binned volume. `aspect` is that of the voxels, and not of the bins."""
    reach = grid[0], *((side - 1) // 2 for side in grid[1:])
    blur = VolumeBlur(crop_kernel(bin_kernel(kernel, cells.bin), reach), grid)
    solution, frame = _solve(cells, blur, aspect, None), tuple(map(slice, cells.means.shape))
    known = np.isfinite(cells.means)
    sigma = float(np.quantile(cells.variance[known], 0.25)) ** 0.5
    highlights = find_highlights(solution.scene[frame] * known, sigma, cells.bin)
    if highlights is None:
        return solution
    solution = _solve(cells, blur, aspect, highlights)
    near = np.zeros(grid, np.float32)
    near[frame] = solution.scene[frame] * ~highlights.ordinary
    far = np.zeros(grid, np.float32)
    far[frame] = solution.scene[frame] * highlights.ordinary
    ordinary = known & highlights.ordinary
    inflow = blur(near)[frame].sum(where=ordinary) - blur(far)[frame].sum(where=known & ~ordinary)
    return replace(solution, highlights=highlights, inflow=float(inflow / ordinary.sum()))
