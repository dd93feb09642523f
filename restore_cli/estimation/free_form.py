"""Free-form kernels, from coarse to fine.

A search that allows too large a kernel takes the scene's own repeats for blur, and one that allows
too small a kernel collapses to a point. So several run side by side, each with its own bound on the
size, and `judge` chooses among what they find.
"""

from functools import partial
from itertools import cycle
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli import threads
from restore_cli.estimation.alternation import Recipe, refined
from restore_cli.estimation.pyramid import RATIO, Pyramid
from restore_cli.estimation.window import Window
from restore_cli.imaging import Array
from restore_cli.imaging.blur import fast_grid, ifft, transfer_of
from restore_cli.imaging.measured import centre_of_mass, recentred, trimmed

BOLD = Recipe(sparsity=(400, 100), ridge=(0.5, 0.08), grounded=False)
"""By the strongest edges alone. It finds long shakes, and withstands noise."""
FINE = Recipe(sparsity=(180, 45), ridge=(0.15, 0.04), grounded=True)
"""For print and dense texture, of which `BOLD` would leave no edge."""
FINISH = Recipe(
    (80, 40), (0.08, 0.06), grounded=False, haze=0, cut=0.015, rounds=6, coupling=1, whitened=True
)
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


def _cropped(kernel: Array) -> Array:
    return np.asarray(kernel[ndimage.find_objects((kernel > 0).astype(int))[0]])


class _Search(NamedTuple):
    most: int
    """The bound on the kernel's size, in the picture's own pixels."""
    recipe: Recipe
    kernel: Array | None = None

    @property
    def first_level(self) -> int:
        return max(0, round(np.log(self.most / COARSEST) / np.log(RATIO)))

    def at(self, pyramid: Pyramid, level: int) -> "_Search":
        if level > self.first_level:
            return self
        bound = (int(self.most / RATIO**level + 2) if level else self.most - 1) | 1
        if self.kernel is None:
            start = resized(np.outer([1.0, 2.6, 1.0], [1.0, 2.6, 1.0]), 1, (bound, bound))
        else:
            sides = (int(side * RATIO * GROWTH + ROOM) | 1 for side in self.kernel.shape)
            start = resized(self.kernel**EVENNESS, RATIO, tuple(min(n, bound) for n in sides))
        window = Window(pyramid.part(level, SIDE, max(start.shape)), start.shape, SEARCH_GAMMA)
        return self._replace(kernel=_cropped(refined(window, start, self.recipe)))

    def has_met(self, other: "_Search") -> bool:
        if self.kernel is None or other.kernel is None or self.recipe != other.recipe:
            return False
        grown = max(self.kernel.shape) > 2 * COARSEST  # all blobs are alike
        return grown and likeness(self.kernel, other.kernel) > SAME


def candidates(pyramid: Pyramid, most: int) -> list[Array]:
    """Kernels of up to `most` pixels."""
    count = max(1, 1 + int(np.log(most / SMALLEST_BOUND) / np.log(BOUND_RATIO)))
    bounds = [most, *(round(most / BOUND_RATIO**n) for n in range(count))]
    searches = [_Search(*each) for each in zip(bounds, cycle((FINE, BOLD)))]
    for level in range(searches[0].first_level, -1, -1):
        pyramid.level(level)
        moved = list(threads.each(partial(_Search.at, pyramid=pyramid, level=level), searches))
        searches = [each for n, each in enumerate(moved) if not any(map(each.has_met, moved[:n]))]
    return [centred(search.kernel) for search in searches if search.kernel is not None]


def finished(pyramid: Pyramid, kernel: Array, gamma: float, most: int) -> Array:
    """Refined on much more of the picture, in the tones in which the blur took place."""
    kernel = _cropped(kernel)
    start = resized(kernel, 1, tuple(min(side + ROOM, most - 1) | 1 for side in kernel.shape))
    window = Window(pyramid.part(0, FINISH_SIDE, max(start.shape)), start.shape, gamma)
    return centred(refined(window, start, FINISH))


def spread(kernel: Array) -> float:
    """The root-mean-square distance of its light from its centre of mass, in pixels."""
    offsets = np.indices(kernel.shape).T - np.array(kernel.shape) // 2 - centre_of_mass(kernel)
    return float((np.square(offsets).sum(axis=-1).T * kernel).sum() ** 0.5)
