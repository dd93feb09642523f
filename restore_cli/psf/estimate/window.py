"""A part of a blurred image, normalised and padded for kernel estimation."""

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.operators.blur import fast_grid, gradient_spectrum
from restore_cli.imaging.unobserved import Unobserved, extend_periodically
from restore_cli.psf.estimate.pyramid import INVALID_THRESHOLD
from restore_cli.psf.estimate.region import Region

RMS_GRADIENT = 8.0
"""Every window is scaled to this root-mean-square gradient, in grey levels per pixel."""
CONTRAST_FLOOR = 0.2
"""This fraction of the mean squared gradient is added to the local contrast, to
keep it positive."""
INVALID_WEIGHT = 0.1
"""The weight near invalid pixels. It is not zero, because all of a page's white may be clipped."""


def gradients(image: Array) -> Array:
    """Return the periodic vertical and horizontal forward differences, as (2, height, width)."""
    edges = np.empty((2, *image.shape), image.dtype)
    for view, out in ((image, edges[0]), (image.T, edges[1].T)):
        np.subtract(view[1:], view[:-1], out=out[:-1])
        out[-1] = view[0] - view[-1]
    return edges


def gradients_adjoint(edges: Array) -> Array:
    """Apply the adjoint of `gradients`, which is the negative divergence."""
    image = -edges[0] - edges[1]
    for view, out in ((edges[0], image), (edges[1].T, image.T)):
        out[1:] += view[:-1]
        out[0] += view[-1]
    return np.asarray(image)


def apply_gamma(image: Array, gamma: float) -> Array:
    """Raise an image to the power `gamma`, keeping white at 255."""
    return np.asarray(255 * (image / 255) ** np.float32(gamma))


class Window:
    """A region at the top left of a periodic grid, with a margin for a kernel of `shape`."""

    def __init__(self, region: Region, shape: tuple[int, ...], gamma: float) -> None:
        image = apply_gamma(region.image, gamma)
        (height, width), self.reach = image.shape, max(shape)
        self.grid = grid = fast_grid(height + shape[0] + 2, width + shape[1] + 2)
        margin = (0, grid[0] - height), (0, grid[1] - width)
        beyond = np.pad(np.zeros_like(image, bool), margin, constant_values=True)
        self.margin = Unobserved(beyond[None])
        self.roughness = gradient_spectrum(grid)

        energy = sum(float(np.square(np.diff(image, axis=axis)).mean()) for axis in (0, 1)) / 2
        self.image = extend_periodically(image[None] * (RMS_GRADIENT / (energy + 1) ** 0.5), grid)[
            0
        ]
        self.darkest, self.edges = self.image.min(), gradients(self.image)
        self.seen = np.zeros_like(self.edges)
        self.seen[0, : height - 1, :width] = self.seen[1, :height, : width - 1] = 1

        squares = np.square(self.edges).mean(axis=0) / RMS_GRADIENT**2
        nearby = ndimage.uniform_filter(squares, 2 * self.reach + 9, mode="wrap")
        self.contrast = (nearby + CONTRAST_FLOOR) / (1 + CONTRAST_FLOOR)
        """The relative local contrast. Dividing by it keeps bright edges from dominating."""
        self.weights = self.contrast**-0.5
        if (invalid := np.pad(region.invalid > INVALID_THRESHOLD, margin)).any():
            near = ndimage.maximum_filter(invalid, [side // 2 + 7 for side in shape])
            self.weights *= 1 - (1 - INVALID_WEIGHT) * ndimage.uniform_filter(near.astype("f4"), 5)

    def bounds(self) -> tuple[Array, Array | None]:
        """Return lower and upper bounds for the sharp scene, one of which is the local background.

        Lights are brighter than their background, and ink is darker than its paper. The skewness of
        the image's detail shows which case applies.
        """
        detail = self.image - ndimage.uniform_filter(self.image, 2 * self.reach)
        sign = np.float32(1 if (detail * detail * detail * self.seen[0]).sum() >= 0 else -1)
        side = self.reach + 4
        least = ndimage.minimum_filter(ndimage.uniform_filter(sign * self.image, 3), 2 * side)
        background = sign * ndimage.uniform_filter(least, side)
        return (background, None) if sign > 0 else (self.darkest, background)
