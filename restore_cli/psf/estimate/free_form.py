"""Estimate free-form (nonparametric) kernels by coarse-to-fine search.

A search that allows too large a kernel mistakes repeated structure in the scene for blur, and one
that allows too small a kernel collapses to a delta. Several searches therefore run with different
size limits, and `choice` picks among their results. The multiscale scheme is that of Cho and Lee,
"Fast motion deblurring", SIGGRAPH Asia 2009.
"""

from collections.abc import Iterator
from functools import partial, reduce
from itertools import cycle, product
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli import threads
from restore_cli.imaging import Array
from restore_cli.imaging.lights import ToneCurve
from restore_cli.imaging.operators.blur import fast_grid, ifft, transfer_function
from restore_cli.imaging.resampling import zoom_kernel
from restore_cli.psf import shapes
from restore_cli.psf.estimate.alternation import Schedule, refine_kernel
from restore_cli.psf.estimate.options import Tick
from restore_cli.psf.estimate.pyramid import SCALE_STEP, Pyramid
from restore_cli.psf.estimate.scoring import CurveScorer
from restore_cli.psf.estimate.window import Window
from restore_cli.psf.measured import centre_of_mass, recentre, trim_kernel

STRONG_EDGES = Schedule(sparsity=(400, 100), ridge=(0.5, 0.08), bounded=False)
"""Uses only the strongest edges. It finds long shakes and is robust to noise."""
FINE_EDGES = Schedule(sparsity=(180, 45), ridge=(0.15, 0.04), bounded=True)
"""For text and dense texture, where `STRONG_EDGES` would keep no edge."""
WHITENED = STRONG_EDGES._replace(whitened=True)
"""For periodic scenes, such as lines of text, which the other schedules mistake
for double images."""
FINAL = Schedule(
    (80, 40),
    (0.08, 0.06),
    bounded=False,
    l1_weight=0,
    threshold=0.015,
    rounds=6,
    coupling=1,
    whitened=True,
)
"""The last refinement, which keeps the kernel's faint detail."""
CLEANUP = FINAL._replace(sparsity=(200, 40), l1_weight=0.02, threshold=0.03)
"""Removes the streaks that the scene's own lines leave in a kernel. On a JPEG it collapses to a
delta."""
MAX_CLEANUPS = 3
"""The largest number of `CLEANUP` passes."""
LONG_PATH = 60
"""A path longer than this many pixels is refined no finer than level 1, or noise would
break it up."""
MIN_REFINED_SIMILARITY = 0.8
"""A refinement that is less similar than this to its start has fitted JPEG blocks or noise."""
SEARCH_GAMMA = 1.5
"""The gamma that is assumed before the tone curve is known: between linear (1) and sRGB (2.2)."""
BOUND_RATIO = 1.45
"""The ratio between the size limits of successive searches."""
FIRST_SEARCHES = {STRONG_EDGES: 72, FINE_EDGES: 45}
"""Of the searches with each of these schedules, the one with the nearest size limit, in pixels,
runs before all others."""
SMALLEST_BOUND = 15
"""The smallest size limit, in pixels."""
COARSEST_SPAN = 4.5
"""The number of pixels that a search's size limit spans at its coarsest level."""
SEARCH_SIDE = 256
"""The side, in pixels, of the window that a search uses, unless the kernel needs a larger one."""
REFINEMENT_SIDE = 720
"""The side, in pixels, of the window for the final refinement, unless the kernel needs a larger
one."""
FLATTENING_POWER = 0.7
"""A kernel is raised to this power between levels, which preserves the faint parts of a path."""
GROWTH = 1.2
"""The factor by which a kernel's support may grow from one level to the next, beyond the
upsampling."""
SUPPORT_MARGIN = 8
"""The number of pixels that is then added to the side of the support."""
ARC_SPANS, ARC_COMPARISON_LEVEL = (7.0, 10.0), 3
"""The values of `COARSEST_SPAN` for the searches that start from arcs, and the pyramid level at
which those searches are compared."""
ARC_DEPTH = 0.45
"""The depth of a starting arc, as a fraction of half its length."""
GAP_THRESHOLD = 0.06
"""Values below this fraction of the peak count as gaps between a kernel's components."""
MERGING_SIMILARITY = 0.99
"""Two searches whose kernels are more similar than this are merged into one."""


def similarity(first: Array, second: Array) -> float:
    """Return the peak normalised cross-correlation of two kernels, each smoothed by σ = 1 px."""
    first, second = (ndimage.gaussian_filter(np.pad(each, 4), 1) for each in (first, second))
    grid = fast_grid(*np.add(first.shape, second.shape))
    overlap = ifft(
        transfer_function(first, grid) * transfer_function(second, grid).conj(), grid
    ).max()
    return float(overlap / (np.linalg.norm(first) * np.linalg.norm(second)))


def centre_kernel(kernel: Array) -> Array:
    """Move the kernel's centre of mass to its origin, trim its empty border and normalise it."""
    kernel = trim_kernel(recentre(kernel.astype(float), centre_of_mass(kernel)))
    return np.asarray(kernel / kernel.sum())


def crop_to_support(kernel: Array) -> Array:
    """Crop the kernel to the bounding box of its positive values."""
    return np.asarray(kernel[ndimage.find_objects((kernel > 0).astype(int))[0]])


def _upsample_one_level(kernel: Array, max_side: int) -> Array:
    """Upsample a kernel by one pyramid level, to fewer than `max_side` pixels a side."""
    shape = tuple(min(int(side * SCALE_STEP) + 3, max_side - 1) | 1 for side in kernel.shape)
    return zoom_kernel(kernel, SCALE_STEP, shape)


class _Search(NamedTuple):
    """The state of one coarse-to-fine search."""

    max_side: int
    """The limit on the kernel's side, in pixels at full scale."""
    schedule: Schedule
    coarsest: float = COARSEST_SPAN
    kernel: Array | None = None
    gamma: float = SEARCH_GAMMA

    @property
    def first_level(self) -> int:
        return max(0, round(np.log(self.max_side / self.coarsest) / np.log(SCALE_STEP)))

    def advance(self, pyramid: Pyramid, level: int) -> "_Search":
        """Return the search after it has been refined at this pyramid level."""
        if level > self.first_level:
            return self
        if (
            not level
            and self.kernel is not None
            and max(self.kernel.shape) * SCALE_STEP > LONG_PATH
        ):
            return self._replace(kernel=_upsample_one_level(self.kernel, self.max_side))
        bound = (int(self.max_side / SCALE_STEP**level + 2) if level else self.max_side - 1) | 1
        if self.kernel is None:
            start = zoom_kernel(np.outer([1.0, 2.6, 1.0], [1.0, 2.6, 1.0]), 1, (bound, bound))
        else:
            sides = (
                int(side * SCALE_STEP * GROWTH + SUPPORT_MARGIN) | 1 for side in self.kernel.shape
            )
            start = zoom_kernel(
                self.kernel**FLATTENING_POWER, SCALE_STEP, tuple(min(n, bound) for n in sides)
            )
        window = Window(pyramid.part(level, SEARCH_SIDE, max(start.shape)), start.shape, self.gamma)
        return self._replace(kernel=crop_to_support(refine_kernel(window, start, self.schedule)))

    def duplicates(self, other: "_Search") -> bool:
        """Tell whether both searches have converged to the same kernel."""
        if (
            self.kernel is None
            or other.kernel is None
            or self.schedule.bounded != other.schedule.bounded
        ):
            return False
        grown = max(self.kernel.shape) > 2 * COARSEST_SPAN  # All tiny kernels look alike.
        return grown and similarity(self.kernel, other.kernel) > MERGING_SIMILARITY


def search_kernels(pyramid: Pyramid, max_side: int, tick: Tick) -> Iterator[list[Array]]:
    """Yield the distinct kernels of the `FIRST_SEARCHES`, and then those of all searches.

    The kernels have up to `max_side` pixels a side.
    """
    count = max(1, 1 + int(np.log(max_side / SMALLEST_BOUND) / np.log(BOUND_RATIO)))
    bounds = [max_side, *(round(max_side / BOUND_RATIO**n) for n in range(count))]
    everything = [
        _Search(bound, schedule)
        for bound, schedule in zip(bounds, cycle((FINE_EDGES, STRONG_EDGES)))
    ]
    everything += [_Search(bound, WHITENED) for bound in bounds[1:4:2]]
    first = [
        min(everything, key=lambda each: (each.schedule != schedule, abs(each.max_side - bound)))
        for schedule, bound in FIRST_SEARCHES.items()
    ]
    known: dict[tuple[int, Schedule, int], _Search] = {}

    def advance(search: _Search, level: int) -> _Search:
        if (key := (search.max_side, search.schedule, level)) not in known:
            known[key] = search.advance(pyramid, level)
        return known[key]

    for searches in (first, everything):
        for level in range(max(each.first_level for each in searches), -1, -1):
            tick()
            pyramid.level(level)
            moved = list(threads.each(partial(advance, level=level), searches))
            searches = [
                each for n, each in enumerate(moved) if not any(map(each.duplicates, moved[:n]))
            ]
        yield [centre_kernel(search.kernel) for search in searches if search.kernel is not None]


def _arc(angle: float, length: float) -> Array:
    """Return a kernel in the shape of a parabolic arc. `angle` is in radians and `length` in
    pixels."""
    along = np.linspace(-1, 1, 60)
    path = (along + 1j * ARC_DEPTH * (along**2 - 0.5)) * np.exp(1j * angle) * length / 2
    return shapes.rasterise_path(path.real, path.imag, int(length + 3) | 1)


def search_from_arcs(pyramid: Pyramid, max_side: int, tone_curve: ToneCurve) -> list[Array]:
    """Return more kernels, for use when the first searches disagree.

    From an isotropic start, a long arc and its mirror image grow equally and neither prevails.
    These searches break the symmetry by starting from arcs, and the best two at a coarse level
    continue.
    """

    def run_levels(search: _Search, levels: range) -> _Search:
        return reduce(lambda each, level: each.advance(pyramid, level), levels, search)

    def run_and_score(search: _Search) -> tuple[float, _Search]:
        search = run_levels(search, range(search.first_level, ARC_COMPARISON_LEVEL - 1, -1))
        assert search.kernel is not None
        return curve_scorer(search.kernel).cost, search

    curve_scorer = CurveScorer(
        pyramid.part(ARC_COMPARISON_LEVEL, 2 * SEARCH_SIDE, 0), 0, tone_curve
    )
    angles = np.linspace(0, 2 * np.pi, 8, endpoint=False).tolist()
    searches = [
        _Search(max_side, STRONG_EDGES, span, _arc(angle, span / 2), tone_curve.gamma)
        for span, angle in product(ARC_SPANS, angles)
    ]
    best = [
        search for _, search in sorted(threads.each(run_and_score, searches), key=itemgetter(0))[:2]
    ]
    ended = threads.each(partial(run_levels, levels=range(ARC_COMPARISON_LEVEL - 1, -1, -1)), best)
    return [centre_kernel(search.kernel) for search in ended if search.kernel is not None]


def refinement_schedules(pixels: int, *, lossy: bool) -> list[Schedule]:
    """Return the schedules of the final refinement for an image of this many pixels.

    A small image gets more cleanup passes. It has too few edges for the scene's own structure to
    average out, and each pass is cheap.
    """
    return [CLEANUP] * (0 if lossy else min(MAX_CLEANUPS, REFINEMENT_SIDE**2 // pixels)) + [FINAL]


def refine_on_large_window(
    pyramid: Pyramid, kernel: Array, gamma: float, max_side: int, schedule: Schedule
) -> Array:
    """Refine a kernel on a much larger window, after decoding the image with this gamma.

    A long path restarts at a coarse level, because its faint stretches can be recovered only there.
    """
    better, last = crop_to_support(kernel), 0
    for level in (3, 2, 1) if max(better.shape) > LONG_PATH else (0,):
        factor, bound = SCALE_STEP ** (last - level), int(max_side / SCALE_STEP**level) - 1
        if factor < 1:
            better = ndimage.gaussian_filter(np.pad(better, 3), 0.4 / factor)
        room = 2 * SUPPORT_MARGIN if level else SUPPORT_MARGIN
        shape = tuple(min(int(side * factor) + room, bound) | 1 for side in better.shape)
        window = Window(pyramid.part(level, REFINEMENT_SIDE, max(shape)), shape, gamma)
        better, last = (
            crop_to_support(refine_kernel(window, zoom_kernel(better, factor, shape), schedule)),
            level,
        )
    better = _upsample_one_level(better, max_side) if last else better
    return centre_kernel(better) if similarity(better, kernel) > MIN_REFINED_SIMILARITY else kernel


def rms_radius(kernel: Array) -> float:
    """Return the root-mean-square distance of the kernel from its centre of mass, in pixels."""
    offsets = np.indices(kernel.shape).T - np.array(kernel.shape) // 2 - centre_of_mass(kernel)
    return float((np.square(offsets).sum(axis=-1).T * kernel).sum() ** 0.5)


def area(kernel: Array) -> int:
    """Count the kernel's pixels, without the faint ones that upsampling leaves all over it."""
    return int(np.count_nonzero(kernel > GAP_THRESHOLD * kernel.max()))


def count_components(kernel: Array) -> int:
    """Count the kernel's connected components, after smoothing by σ = 1 px."""
    smooth = ndimage.gaussian_filter(np.pad(kernel, 3), 1)
    return int(ndimage.label(smooth > GAP_THRESHOLD * smooth.max(), np.ones((3, 3)))[1])
