"""A region at ever coarser scales, and the part of each that says most about the blur."""

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.psf.estimate.region import Region

RATIO = 2**0.5
SPOILT = 0.2
"""A reduced pixel is spoilt if this share of it is."""
SURVEY = 96
"""A part is chosen on a copy in which it is this many pixels wide."""


def reduced(image: Array, factor: float) -> Array:
    smooth = ndimage.gaussian_filter(image, 0.4 * (factor**2 - 1) ** 0.5, truncate=2.5)
    shape = [max(2, int((n - 1) / factor) + 1) for n in image.shape]
    zoom = factor * np.eye(2)
    return np.asarray(ndimage.affine_transform(smooth, zoom, output_shape=shape, order=1))


def informative(region: Region, side: int) -> Region:
    """The square with the most edges in its weakest direction. Faint edges count nearly in full."""
    if max(region.image.shape) <= side:
        return region
    step, size = max(1, side // SURVEY), [min(side, n) for n in region.image.shape]
    down, across = np.gradient(ndimage.uniform_filter(region.image, step + 1)[::step, ::step])
    contrast = ndimage.uniform_filter(down**2 + across**2, 9)
    clear = ~ndimage.maximum_filter(region.spoilt[::step, ::step] > SPOILT, 9)
    weights = clear / (contrast + contrast.mean() + 1e-9)
    a, b, c = (
        ndimage.uniform_filter(product * weights, [n // step for n in size], mode="constant")
        for product in (down * down, across * across, down * across)
    )
    weakest = a + b - np.hypot(a - b, 2 * c)
    middle = np.unravel_index(weakest.argmax(), weakest.shape)
    top, left = (
        int(np.clip(m * step - n // 2, 0, whole - n))
        for m, n, whole in zip(middle, size, region.image.shape, strict=True)
    )
    return region.part(slice(top, top + size[0]), slice(left, left + size[1]))


class Pyramid:
    """Level n is `RATIO` to the n times as coarse as the region."""

    def __init__(self, region: Region) -> None:
        self._levels = {0: region}
        self._parts: dict[tuple[int, int], Region] = {}

    def level(self, level: int) -> Region:
        if level not in self._levels:
            finer = max(0, level - 2)
            factor = RATIO ** (level - finer)
            self._levels[level] = Region(*(reduced(each, factor) for each in self.level(finer)))
        return self._levels[level]

    def reduced_by(self, factor: int) -> Region:
        return self.level(round(np.log(factor) / np.log(RATIO)))

    def part(self, level: int, least: int, reach: int) -> Region:
        """Of at least this side, and large enough for a kernel of `reach` pixels."""
        key = level, max(least, 3 * reach // 64 * 64)
        if key not in self._parts:
            self._parts[key] = informative(self.level(level), key[1])
        return self._parts[key]
