"""A part of a blurred image, set up for estimating its kernel."""

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.blur import Blur, Grid, fft, ifft, roughness
from restore_cli.imaging.unobserved import Unobserved, extended, interpolated

CONTRAST = 8.0
"""Every window is scaled to this root-mean-square gradient."""


def gradients(image: Array) -> Array:
    """Periodic differences down and across: (2, height, width)."""
    return np.stack([np.roll(image, -1, axis) - image for axis in (0, 1)])


def informative(image: Array, side: int) -> Array:
    """The part of this side with the strongest edges in its weakest direction."""
    if max(image.shape) <= side:
        return image
    step = max(1, side // 96)
    small = ndimage.uniform_filter(np.nan_to_num(image, nan=255), step + 1)[::step, ::step]
    down, across = np.gradient(small)
    seen = ~ndimage.maximum_filter(np.isnan(image[::step, ::step]), 5)
    size = [min(side, n) for n in image.shape]
    a, b, c = (
        ndimage.uniform_filter(product * seen, [n // step for n in size], mode="constant")
        for product in (down * down, across * across, down * across)
    )
    weakest = a + b - np.hypot(a - b, 2 * c)
    middle = np.unravel_index(weakest.argmax(), weakest.shape)
    top, left = (
        int(np.clip(m * step - n // 2, 0, whole - n))
        for m, n, whole in zip(middle, size, image.shape, strict=True)
    )
    return image[top : top + size[0], left : left + size[1]]


class Window:
    """A grey image, in which NaN is unknown, at the top left of a grid."""

    def __init__(self, image: Array, sigma: float, grid: Grid) -> None:
        margin = [(0, whole - part) for whole, part in zip(grid, image.shape, strict=True)]
        framed = np.pad(image.astype(np.float32), margin, constant_values=np.nan)
        edges = gradients(framed)
        self.grid, self.known = grid, np.isfinite(edges)
        energy = float(np.nansum(edges**2)) / max(int(self.known.sum()), 1)
        scale = CONTRAST / (energy + 1) ** 0.5
        self.sigma, self.edges = sigma * scale, np.nan_to_num(edges) * scale
        self.image = extended(interpolated(image[None], np.isfinite(image[None])), grid) * scale
        self.unobserved = Unobserved(np.isnan(framed)[None])

    def complete(self, blur: Blur) -> None:
        """Fill the margin to suit this kernel."""
        self.unobserved.complete(self.image, blur, 1 / 3, 2)

    def inputs(self, blur: Blur) -> dict[str, Array]:
        """For the network: the image, a cautious and a bold step from it, and the noise."""
        self.complete(blur)
        gradient = fft(self.image) * blur.transfer.conj() * (1 - blur.transfer)
        penalty = (self.sigma**2 + 4) / 150 * (roughness(self.grid) + 0.02)
        steps = [ifft(gradient / (blur.power + factor * penalty), self.grid) for factor in (2, 0.3)]
        levels = np.array([4, 4, self.sigma], np.float32)[:, None, None]
        levels = np.broadcast_to(levels, (3, self.grid[0] // 2, self.grid[1] // 2)).copy()
        return {"image": self.image, "steps": np.concatenate(steps), "levels": levels}
