"""A part of a blurred picture, set up for estimating its kernel."""

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.operators.blur import fast_grid, roughness
from restore_cli.imaging.unobserved import Unobserved, extended
from restore_cli.psf.estimate.pyramid import SPOILT
from restore_cli.psf.estimate.region import Region

CONTRAST = 8.0
"""Every window is scaled to this root-mean-square gradient."""
FAINTEST = 0.2
"""No place counts as having less than this share of the mean squared gradient."""
SPOILT_WEIGHT = 0.1
"""Not zero, since a page's white may be blown all over."""


def gradients(image: Array) -> Array:
    """Periodic differences down and across: (2, height, width)."""
    edges = np.empty((2, *image.shape), image.dtype)
    for view, out in ((image, edges[0]), (image.T, edges[1].T)):
        np.subtract(view[1:], view[:-1], out=out[:-1])
        out[-1] = view[0] - view[-1]
    return edges


def gradients_adjoint(edges: Array) -> Array:
    image = -edges[0] - edges[1]
    for view, out in ((edges[0], image), (edges[1].T, image.T)):
        out[1:] += view[:-1]
        out[0] += view[-1]
    return np.asarray(image)


def decoded(image: Array, gamma: float) -> Array:
    """On the scale of 255, before and after."""
    return np.asarray(255 * (image / 255) ** np.float32(gamma))


class Window:
    """A region at the top left of a grid, with a margin for a kernel of `shape`."""

    def __init__(self, region: Region, shape: tuple[int, ...], gamma: float) -> None:
        image = decoded(region.image, gamma)
        (height, width), self.reach = image.shape, max(shape)
        self.grid = grid = fast_grid(height + shape[0] + 2, width + shape[1] + 2)
        margin = (0, grid[0] - height), (0, grid[1] - width)
        beyond = np.pad(np.zeros_like(image, bool), margin, constant_values=True)
        self.margin = Unobserved(beyond[None])
        self.roughness = roughness(grid)

        energy = sum(float(np.square(np.diff(image, axis=axis)).mean()) for axis in (0, 1)) / 2
        self.image = extended(image[None] * (CONTRAST / (energy + 1) ** 0.5), grid)[0]
        self.darkest, self.edges = self.image.min(), gradients(self.image)
        self.seen = np.zeros_like(self.edges)
        self.seen[0, : height - 1, :width] = self.seen[1, :height, : width - 1] = 1

        squares = np.square(self.edges).mean(axis=0) / CONTRAST**2
        nearby = ndimage.uniform_filter(squares, 2 * self.reach + 9, mode="wrap")
        self.contrast = (nearby + FAINTEST) / (1 + FAINTEST)
        """The squared gradient around each pixel, over the window's. Lamps must not drown walls."""
        self.weights = self.contrast**-0.5
        if (spoilt := np.pad(region.spoilt > SPOILT, margin)).any():
            near = ndimage.maximum_filter(spoilt, [side // 2 + 7 for side in shape])
            self.weights *= 1 - (1 - SPOILT_WEIGHT) * ndimage.uniform_filter(near.astype("f4"), 5)

    def bounds(self) -> tuple[Array, Array | None]:
        """What the sharp scene stays between: ink is darker than its paper, lamps than the night.

        Which of the two the picture is more like, the skew of its detail tells.
        """
        detail = self.image - ndimage.uniform_filter(self.image, 2 * self.reach)
        sign = np.float32(1 if (detail * detail * detail * self.seen[0]).sum() >= 0 else -1)
        side = self.reach + 4
        least = ndimage.minimum_filter(ndimage.uniform_filter(sign * self.image, 3), 2 * side)
        ground = sign * ndimage.uniform_filter(least, side)
        return (ground, None) if sign > 0 else (self.darkest, ground)
