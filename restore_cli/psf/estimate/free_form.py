"""Free-form kernels, from coarse to fine.

A search that allows too large a kernel takes the scene's own repeats for blur, and one that allows
too small a kernel collapses to a point. So several run side by side, each with its own bound on the
size, and `judge` chooses among what they find.
"""

from functools import partial, reduce
from itertools import cycle, product
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli import threads
from restore_cli.imaging import Array
from restore_cli.imaging.lights import Tones
from restore_cli.imaging.operators.blur import fast_grid, ifft, transfer_of
from restore_cli.psf import shapes
from restore_cli.psf.estimate.alternation import Recipe, refined
from restore_cli.psf.estimate.judge import Trial
from restore_cli.psf.estimate.pyramid import RATIO, Pyramid
from restore_cli.psf.estimate.window import Window
from restore_cli.psf.measured import centre_of_mass, recentred, trimmed

BOLD = Recipe(sparsity=(400, 100), ridge=(0.5, 0.08), grounded=False)
"""By the strongest edges alone. It finds long shakes, and withstands noise."""
FINE = Recipe(sparsity=(180, 45), ridge=(0.15, 0.04), grounded=True)
"""For print and dense texture, of which `BOLD` would leave no edge."""
WHITENED = BOLD._replace(whitened=True)
"""For rows of print or of windows, which the others take for echoes."""
FINISH = Recipe(
    (80, 40), (0.08, 0.06), grounded=False, haze=0, cut=0.015, rounds=6, coupling=1, whitened=True
)
CLEARING = FINISH._replace(sparsity=(200, 40), haze=0.02, cut=0.03)
"""Sheds the arms that a scene's own lines leave in a kernel. Under JPEG it ends in a point."""
MOST_CLEARINGS = 3
LONG = 60
"""A path of more pixels is left at level 1. At the finest, noise would break it into dots."""
ASTRAY = 0.8
"""Finishing that leaves less likeness than this has followed JPEG's blocks or the noise."""
SEARCH_GAMMA = 1.5
"""Between a linear file's and a camera JPEG's, as the search does not yet know which it has."""
BOUND_RATIO = 1.45
SMALLEST_BOUND = 15
COARSEST = 4.5
"""Pixels that a search's bound spans at its first level."""
SIDE = 256
FINISH_SIDE = 720
"""Of the windows that are worked on, unless the kernel needs more."""
EVENNESS = 0.7
"""The power to which a kernel is raised between levels. It saves the faint parts of a path."""
GROWTH = 1.2
ROOM = 8
"""From level to level a kernel may grow by that factor, and then by this many pixels."""
SCOUT_SPANS, SCOUTED_LEVEL = (7.0, 10.0), 3
"""What `COARSEST` is to the scouts, and the level at which they are judged."""
BEND = 0.45
"""A scout's first arc is this deep, over half its length."""
FAINT = 0.06
"""Under this share of its peak, a kernel has a gap."""
SAME = 0.99
"""Searches whose kernels are this alike have met, and go on as one."""


def likeness(first: Array, second: Array) -> float:
    """The correlation of two kernels at their best offset, smoothed by a pixel: 1 if the same."""
    first, second = (ndimage.gaussian_filter(np.pad(each, 4), 1) for each in (first, second))
    grid = fast_grid(*np.add(first.shape, second.shape))
    overlap = ifft(transfer_of(first, grid) * transfer_of(second, grid).conj(), grid).max()
    return float(overlap / (np.linalg.norm(first) * np.linalg.norm(second)))


def centred(kernel: Array) -> Array:
    """With its centre of mass at the origin, and no empty border."""
    kernel = trimmed(recentred(kernel.astype(float), centre_of_mass(kernel)))
    return np.asarray(kernel / kernel.sum())


def resized(kernel: Array, factor: float, shape: tuple[int, ...]) -> Array:
    """Enlarged, with the middle of its extent at the origin."""
    (extent,) = ndimage.find_objects((kernel > 0).astype(int))
    axes = (
        (np.arange(side) - side // 2) / factor + round((span.start + span.stop - 1) / 2)
        for side, span in zip(shape, extent, strict=True)
    )
    places = np.meshgrid(*axes, indexing="ij")
    larger = ndimage.map_coordinates(kernel, places, order=1, mode="grid-constant") + 1e-12
    return np.asarray(larger / larger.sum())


def cropped(kernel: Array) -> Array:
    return np.asarray(kernel[ndimage.find_objects((kernel > 0).astype(int))[0]])


def _enlarged(kernel: Array, most: int) -> Array:
    """By one level."""
    shape = tuple(min(int(side * RATIO) + 3, most - 1) | 1 for side in kernel.shape)
    return resized(kernel, RATIO, shape)


class _Search(NamedTuple):
    most: int
    """The bound on the kernel's size, in the picture's own pixels."""
    recipe: Recipe
    coarsest: float = COARSEST
    kernel: Array | None = None
    gamma: float = SEARCH_GAMMA

    @property
    def first_level(self) -> int:
        return max(0, round(np.log(self.most / self.coarsest) / np.log(RATIO)))

    def at(self, pyramid: Pyramid, level: int) -> "_Search":
        if level > self.first_level:
            return self
        if not level and self.kernel is not None and max(self.kernel.shape) * RATIO > LONG:
            return self._replace(kernel=_enlarged(self.kernel, self.most))
        bound = (int(self.most / RATIO**level + 2) if level else self.most - 1) | 1
        if self.kernel is None:
            start = resized(np.outer([1.0, 2.6, 1.0], [1.0, 2.6, 1.0]), 1, (bound, bound))
        else:
            sides = (int(side * RATIO * GROWTH + ROOM) | 1 for side in self.kernel.shape)
            start = resized(self.kernel**EVENNESS, RATIO, tuple(min(n, bound) for n in sides))
        window = Window(pyramid.part(level, SIDE, max(start.shape)), start.shape, self.gamma)
        return self._replace(kernel=cropped(refined(window, start, self.recipe)))

    def has_met(self, other: "_Search") -> bool:
        if (
            self.kernel is None
            or other.kernel is None
            or self.recipe.grounded != other.recipe.grounded
        ):
            return False
        grown = max(self.kernel.shape) > 2 * COARSEST  # all blobs are alike
        return grown and likeness(self.kernel, other.kernel) > SAME


def candidates(pyramid: Pyramid, most: int) -> list[Array]:
    """Kernels of up to `most` pixels."""
    count = max(1, 1 + int(np.log(most / SMALLEST_BOUND) / np.log(BOUND_RATIO)))
    bounds = [most, *(round(most / BOUND_RATIO**n) for n in range(count))]
    searches = [_Search(bound, recipe) for bound, recipe in zip(bounds, cycle((FINE, BOLD)))]
    searches += [_Search(bound, WHITENED) for bound in bounds[1:4:2]]
    for level in range(searches[0].first_level, -1, -1):
        pyramid.level(level)
        moved = list(threads.each(partial(_Search.at, pyramid=pyramid, level=level), searches))
        searches = [each for n, each in enumerate(moved) if not any(map(each.has_met, moved[:n]))]
    return [centred(search.kernel) for search in searches if search.kernel is not None]


def _arc(angle: float, length: float) -> Array:
    along = np.linspace(-1, 1, 60)
    path = (along + 1j * BEND * (along**2 - 0.5)) * np.exp(1j * angle) * length / 2
    return shapes.trace(path.real, path.imag, int(length + 3) | 1)


def scouted(pyramid: Pyramid, most: int, tones: Tones) -> list[Array]:
    """More kernels, for where the first disagree.

    From a round start, a long arc and its mirror image grow at once, and neither wins. So these
    searches start from arcs, and the best at a coarse level go on.
    """

    def advanced(search: _Search, levels: range) -> _Search:
        return reduce(lambda each, level: each.at(pyramid, level), levels, search)

    def tried(search: _Search) -> tuple[float, _Search]:
        search = advanced(search, range(search.first_level, SCOUTED_LEVEL - 1, -1))
        assert search.kernel is not None
        return trial(search.kernel).cost, search

    trial = Trial(pyramid.part(SCOUTED_LEVEL, 2 * SIDE, 0), 0, tones)
    angles = np.linspace(0, 2 * np.pi, 8, endpoint=False).tolist()
    scouts = [
        _Search(most, BOLD, span, _arc(angle, span / 2), tones.gamma)
        for span, angle in product(SCOUT_SPANS, angles)
    ]
    best = [search for _, search in sorted(threads.each(tried, scouts), key=itemgetter(0))[:2]]
    ended = threads.each(partial(advanced, levels=range(SCOUTED_LEVEL - 1, -1, -1)), best)
    return [centred(search.kernel) for search in ended if search.kernel is not None]


def finishing(pixels: int, *, lossy: bool) -> list[Recipe]:
    """A small picture has too few edges to average its own out, and time for more rounds."""
    return [CLEARING] * (0 if lossy else min(MOST_CLEARINGS, FINISH_SIDE**2 // pixels)) + [FINISH]


def finished(pyramid: Pyramid, kernel: Array, gamma: float, most: int, recipe: Recipe) -> Array:
    """Refined on much more of the picture, in the tones in which the blur took place.

    A long path starts again from a coarse scale, as only there do its faint stretches come back.
    """
    better, last = cropped(kernel), 0
    for level in (3, 2, 1) if max(better.shape) > LONG else (0,):
        factor, bound = RATIO ** (last - level), int(most / RATIO**level) - 1
        if factor < 1:
            better = ndimage.gaussian_filter(np.pad(better, 3), 0.4 / factor)
        room = 2 * ROOM if level else ROOM
        shape = tuple(min(int(side * factor) + room, bound) | 1 for side in better.shape)
        window = Window(pyramid.part(level, FINISH_SIDE, max(shape)), shape, gamma)
        better, last = cropped(refined(window, resized(better, factor, shape), recipe)), level
    better = _enlarged(better, most) if last else better
    return centred(better) if likeness(better, kernel) > ASTRAY else kernel


def spread(kernel: Array) -> float:
    """The root-mean-square distance of its light from its centre of mass, in pixels."""
    offsets = np.indices(kernel.shape).T - np.array(kernel.shape) // 2 - centre_of_mass(kernel)
    return float((np.square(offsets).sum(axis=-1).T * kernel).sum() ** 0.5)


def pieces(kernel: Array) -> int:
    """How many parts it has that do not touch, even when it is smoothed by a pixel."""
    smooth = ndimage.gaussian_filter(np.pad(kernel, 3), 1)
    return int(ndimage.label(smooth > FAINT * smooth.max(), np.ones((3, 3)))[1])
