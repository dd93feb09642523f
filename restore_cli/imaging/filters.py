"""Small tools on one channel: widths, smoothing, peaks and stamps."""

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array

FWHM = 2.3548
"""A Gaussian's full width at half maximum, in standard deviations."""
MAD = 1.4826
"""A Gaussian's standard deviation, in median absolute deviations."""

Places = tuple[Array, Array]
"""Rows and columns."""


def axes_of(kernel: Array) -> tuple[float, float]:
    """The shorter and the longer full width of its outline at half maximum."""
    zoom = max(1, min(8, 256 // max(kernel.shape)))
    fine = ndimage.zoom(np.pad(kernel, 2), zoom, order=3, grid_mode=True, mode="grid-constant")
    outline = np.cov(np.nonzero(fine >= fine.max() / 2), bias=True) + np.eye(2) / 12
    short, long = 4 * np.sqrt(np.linalg.eigvalsh(outline)) / zoom
    return float(short), float(long)


def width_of(kernel: Array) -> float:
    """The full width at half maximum: the geometric mean of the two."""
    return float(np.sqrt(np.prod(axes_of(kernel))))


def spread(image: Array, variance: float) -> Array:
    """Gaussian smoothing that adds just this variance, also where that is under a pixel's."""
    if variance > 1 / 3:
        return np.asarray(ndimage.gaussian_filter(image, variance**0.5, mode="nearest"))
    for axis in (0, 1):
        taps = [variance / 2, 1 - variance, variance / 2]
        image = ndimage.correlate1d(image, taps, axis, mode="nearest")
    return image


def crests(image: Array, width: float) -> Array:
    """The detail that is about as fine as a star of this width."""
    near = spread(image, (0.7 * width / FWHM) ** 2)
    return np.asarray(near - spread(near, (1.2 * width / FWHM) ** 2))


def whitened_crests(image: Array, width: float) -> Array:
    """`crests`, in which white noise keeps its σ."""
    point = np.pad(np.ones((1, 1), np.float32), int(2 * width) + 2)
    return np.asarray(crests(image, width) / np.linalg.norm(crests(point, width)))


def cells_of(image: Array, side: int) -> Array:
    """(cells, side²): the pixels of each whole square."""
    rows, columns = (n // side for n in image.shape)
    cells = image[: rows * side, : columns * side].reshape(rows, side, columns, side)
    return cells.swapaxes(1, 2).reshape(-1, side * side)


def binned(image: Array, side: int) -> Array:
    """The means of squares. Rows and columns that are left over are dropped."""
    rows, columns = (n // side * side for n in image.shape)
    bands = sum(image[start:rows:side, :columns] for start in range(side))
    return np.asarray(sum(np.asarray(bands)[:, start::side] for start in range(side)) / side**2)


def enlarged(coarse: Array, side: float, shape: tuple[int, ...]) -> Array:
    """Bilinear interpolation between the centres of squares of this side."""
    for axis in (1, 0):
        last = coarse.shape[axis] - 1
        places = ((np.arange(shape[axis], dtype=np.float32) + 0.5) / side - 0.5).clip(0, last)
        before = places.astype(int)
        share = np.expand_dims(places % 1, 1 - axis)
        low = coarse.take(before, axis)
        coarse = low + share * (coarse.take(np.minimum(before + 1, last), axis) - low)
    return coarse


def peaks_of(image: Array, above: Array, radius: int) -> Places:
    """The pixels where `above` holds that are the highest within `radius`. Of equals, the first."""
    rows, columns = np.nonzero(above)
    for reach in sorted({1, radius}):
        around = stamps(image, (rows, columns), reach, -np.inf).reshape(-1, (2 * reach + 1) ** 2)
        highest = around.argmax(axis=1) == around.shape[1] // 2
        rows, columns = rows[highest], columns[highest]
    return rows, columns


def stamps(image: Array, places: Places, radius: int, beyond: float = 0) -> Array:
    """(places, side, side): the square around each place."""
    padded = np.pad(image, radius, constant_values=beyond)
    return np.lib.stride_tricks.sliding_window_view(padded, (2 * radius + 1,) * 2)[places]


def add_stamps(image: Array, places: Places, values: Array) -> None:
    """The adjoint of `stamps`, in place."""
    offsets = np.arange(values.shape[1]) - values.shape[1] // 2
    rows, columns = np.broadcast_arrays(
        places[0][:, None, None] + offsets[:, None], places[1][:, None, None] + offsets
    )
    inside = (rows >= 0) & (rows < len(image)) & (columns >= 0) & (columns < image.shape[1])
    np.add.at(image, (rows[inside], columns[inside]), values[inside].astype(image.dtype))
