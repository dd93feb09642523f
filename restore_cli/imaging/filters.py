"""Small operations on a single channel: widths, smoothing, peak finding and cutouts (stamps)."""

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array

FWHM_PER_SIGMA = 2.3548
"""A Gaussian's full width at half maximum in standard deviations, which is 2√(2 ln 2)."""
SIGMA_PER_MAD = 1.4826
"""A Gaussian's standard deviation in median absolute deviations, which is 1 / Φ⁻¹(3/4)."""

PixelIndices = tuple[Array, Array]
"""The row indices and the column indices of some pixels."""


def fwhm_axes(kernel: Array) -> tuple[float, float]:
    """Return the kernel's minor and major FWHM in pixels, from its half-maximum contour."""
    zoom = max(1, min(8, 256 // max(kernel.shape)))
    fine = ndimage.zoom(np.pad(kernel, 2), zoom, order=3, grid_mode=True, mode="grid-constant")
    outline = np.cov(np.nonzero(fine >= fine.max() / 2), bias=True) + np.eye(2) / 12
    short, long = 4 * np.sqrt(np.linalg.eigvalsh(outline)) / zoom
    return float(short), float(long)


def mean_fwhm(kernel: Array) -> float:
    """Return the geometric mean of the kernel's minor and major FWHM, in pixels."""
    return float(np.sqrt(np.prod(fwhm_axes(kernel))))


def ramp(values: Array | float, ends: tuple[float, float]) -> Array:
    """Rise linearly from 0 at the first end to 1 at the second. It is a continuous threshold."""
    return np.asarray(np.clip((values - ends[0]) / (ends[1] - ends[0]), 0, 1))


def smooth_by_variance(image: Array, variance: float) -> Array:
    """Smooth by a Gaussian of exactly this variance in px², even if it is narrower than a pixel."""
    if variance > 1 / 3:
        return np.asarray(ndimage.gaussian_filter(image, variance**0.5, mode="nearest"))
    edge, centre = float(variance / 2), float(1 - variance)
    image = np.pad(image, 1, "edge")
    image = edge * (image[2:] + image[:-2]) + centre * image[1:-1]
    return np.asarray(edge * (image[:, 2:] + image[:, :-2]) + centre * image[:, 1:-1])


def erosion(image: Array, side: int) -> Array:
    """Return the minimum in a square of this odd side. Doubling the window is faster than SciPy."""
    image, done = np.pad(image, side // 2, "edge"), 1
    while done < side:
        shift = min(done, side - done)
        image = np.minimum(image[shift:], image[:-shift])
        image, done = np.minimum(image[:, shift:], image[:, :-shift]), done + shift
    return image


def opening(image: Array, side: int) -> Array:
    """Return the morphological opening by a square of this odd side."""
    return np.asarray(-erosion(-erosion(image, side), side))


def difference_of_gaussians(image: Array, width: float) -> Array:
    """Band-pass the image at the scale of a star whose FWHM is `width` pixels."""
    near = smooth_by_variance(image, (0.7 * width / FWHM_PER_SIGMA) ** 2)
    return np.asarray(near - smooth_by_variance(near, (1.2 * width / FWHM_PER_SIGMA) ** 2))


def normalised_dog(image: Array, width: float) -> Array:
    """Return `difference_of_gaussians`, scaled so that white noise keeps its standard deviation."""
    point = np.pad(np.ones((1, 1), np.float32), int(2 * width) + 2)
    return np.asarray(
        difference_of_gaussians(image, width)
        / np.linalg.norm(difference_of_gaussians(point, width))
    )


def split_into_cells(image: Array, side: int) -> Array:
    """Return the pixels of each complete square of this side, as (cells, side²)."""
    rows, columns = (n // side for n in image.shape)
    cells = image[: rows * side, : columns * side].reshape(rows, side, columns, side)
    return cells.swapaxes(1, 2).reshape(-1, side * side)


def find_peaks(image: Array, above: Array, radius: int) -> PixelIndices:
    """Return the local maxima within `radius` at which `above` is true. The first of a tie wins."""
    rows, columns = np.nonzero(above)
    for reach in sorted({1, radius}):
        around = cut_stamps(image, (rows, columns), reach, -np.inf).reshape(
            -1, (2 * reach + 1) ** 2
        )
        highest = around.argmax(axis=1) == around.shape[1] // 2
        rows, columns = rows[highest], columns[highest]
    return rows, columns


def cut_stamps(image: Array, positions: PixelIndices, radius: int, beyond: float = 0) -> Array:
    """Return the square around each position as (positions, side, side), padded with `beyond`."""
    padded = np.pad(image, radius, constant_values=beyond)
    return np.lib.stride_tricks.sliding_window_view(padded, (2 * radius + 1,) * 2)[positions]


def add_stamps(image: Array, positions: PixelIndices, values: Array) -> None:
    """Add each stamp to the image in place. This is the adjoint of `cut_stamps`."""
    offsets = np.arange(values.shape[1]) - values.shape[1] // 2
    rows, columns = np.broadcast_arrays(
        positions[0][:, None, None] + offsets[:, None], positions[1][:, None, None] + offsets
    )
    inside = (rows >= 0) & (rows < len(image)) & (columns >= 0) & (columns < image.shape[1])
    np.add.at(image, (rows[inside], columns[inside]), values[inside].astype(image.dtype))
