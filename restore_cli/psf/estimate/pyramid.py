"""A Gaussian pyramid of a region, and the part of each level that says most about the blur."""

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.psf.estimate.region import Region

SCALE_STEP = 2**0.5
"""The downsampling factor from one level to the next."""
INVALID_THRESHOLD = 0.2
"""A downsampled pixel is invalid if more than this fraction of its area is."""
SELECTION_SIDE = 96
"""A window is selected on a subsampled copy, in which it is about this many pixels wide."""


def downsample(image: Array, factor: float) -> Array:
    """Smooth the image against aliasing, and divide its sides by `factor`."""
    smooth = ndimage.gaussian_filter(image, 0.4 * (factor**2 - 1) ** 0.5, truncate=2.5)
    shape = [max(2, int((n - 1) / factor) + 1) for n in image.shape]
    zoom = factor * np.eye(2)
    return np.asarray(ndimage.affine_transform(smooth, zoom, output_shape=shape, order=1))


def most_informative_square(region: Region, side: int) -> Region:
    """Return the square with the most edge energy in its weakest direction.

    That is the smaller eigenvalue of the structure tensor (Shi and Tomasi, "Good features to
    track", CVPR 1994). Gradients are normalised by the local contrast, so faint edges count almost
    fully.
    """
    if max(region.image.shape) <= side:
        return region
    step, size = max(1, side // SELECTION_SIDE), [min(side, n) for n in region.image.shape]
    down, across = np.gradient(ndimage.uniform_filter(region.image, step + 1)[::step, ::step])
    contrast = ndimage.uniform_filter(down**2 + across**2, 9)
    clear = ~ndimage.maximum_filter(region.invalid[::step, ::step] > INVALID_THRESHOLD, 9)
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
    """Level n is the region downsampled by `SCALE_STEP` ** n. Levels are computed on demand."""

    def __init__(self, region: Region) -> None:
        self._levels = {0: region}
        self._parts: dict[tuple[int, int], Region] = {}

    def level(self, level: int) -> Region:
        if level not in self._levels:
            finer = max(0, level - 2)
            factor = SCALE_STEP ** (level - finer)
            self._levels[level] = Region(*(downsample(each, factor) for each in self.level(finer)))
        return self._levels[level]

    def downsampled_by(self, factor: int) -> Region:
        return self.level(round(np.log(factor) / np.log(SCALE_STEP)))

    def part(self, level: int, min_side: int, reach: int) -> Region:
        """Return a level's most informative square, of at least `min_side` pixels and wide enough
        for a kernel of `reach` pixels."""
        key = level, max(min_side, 3 * reach // 64 * 64)
        if key not in self._parts:
            self._parts[key] = most_informative_square(self.level(level), key[1])
        return self._parts[key]
