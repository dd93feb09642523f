"""A measured PSF: the mean of isolated, unsaturated beads or stars, aligned below a pixel."""

import numpy as np
from scipy import ndimage, spatial

from restore_cli.errors import InputError
from restore_cli.imaging import Array
from restore_cli.imaging.measured import trimmed

MOST_SOURCES = 300
DETECTION = 8
"""In standard deviations of the smoothed background."""


def _without_background(image: Array) -> Array:
    """Less the medians of large cells, so that a gradient in the sky does not matter."""
    cells = [
        np.array_split(band, -(-band.shape[1] // 96), 1)
        for band in np.array_split(image, -(-len(image) // 96))
    ]
    medians = np.array([[np.median(cell[::2, ::2]) for cell in band] for band in cells])
    zoom = np.divide(image.shape, medians.shape)
    return np.asarray(image - ndimage.zoom(medians, zoom, order=1, mode="nearest", grid_mode=True))


def _width(stamp: Array) -> float:
    """The diameter of the area above half of the middle pixel."""
    middle = tuple(n // 2 for n in stamp.shape)
    labels = ndimage.label(stamp > stamp[middle] / 2)[0]
    return float(2 * np.sqrt(np.count_nonzero(labels == labels[middle]) / np.pi))


def _centred(stamp: Array, width: float) -> Array:
    """Shifted in the Fourier domain, which unlike interpolation does not widen it."""
    axis, centre = np.arange(len(stamp)) - len(stamp) // 2, np.zeros(2)
    for _ in range(8):
        down, across = (np.exp(-(((axis - c) / width) ** 2)) for c in centre)
        weighted = stamp * np.outer(down, across)
        moments = np.array([weighted.sum(axis=1) @ axis, weighted.sum(axis=0) @ axis])
        centre = (moments / max(weighted.sum(), 1e-12)).clip(-width, width)
    return np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(stamp), -centre)).real


def estimate(image: Array, size: int | None = None) -> tuple[Array, int]:
    """The PSF, and how many sources went into it. Saturated pixels are NaN."""
    unknown = np.isnan(image)
    image = _without_background(np.nan_to_num(image, nan=float(np.nanmax(image))))
    smooth = ndimage.gaussian_filter(image, 1)
    noise = max(1.4826 * float(np.median(np.abs(smooth[::2, ::2]))), 1e-4 * float(smooth.max()))
    peaks = np.argwhere(
        (smooth == ndimage.maximum_filter(smooth, 5)) & (smooth > DETECTION * noise)
    )
    peaks = peaks[np.argsort(-smooth[tuple(peaks.T)])][: 20 * MOST_SOURCES]
    heights = smooth[tuple(peaks.T)]

    def cut(array: Array, peak: Array, radius: int) -> Array:
        rows, columns = (slice(max(0, n - radius), n + radius + 1) for n in peak)
        return array[rows, columns]

    # A hot pixel keeps under a fifth of its height when smoothed.
    usable = [
        index
        for index, peak in enumerate(peaks)
        if not cut(unknown, peak, 2).any() and heights[index] > 0.19 * image[tuple(peak)]
    ]
    padded = np.pad(image, 24)
    widths = [_width(cut(padded, peaks[index] + 24, 24)) for index in usable[:40]]
    width = float(np.median(widths)) if widths else 3.0
    radius, tree, stamps = (
        size // 2 if size else int(np.ceil(3 * width)) + 1,
        spatial.KDTree(peaks),
        [],
    )
    for index in usable:
        near = [n for n in tree.query_ball_point(peaks[index], 1.2 * radius) if n != index]
        far = np.hypot(*(peaks[near] - peaks[index]).T) > 0.8 * width
        stamp = cut(image, peaks[index], radius).astype(float)
        whole = (
            stamp.shape == (2 * radius + 1,) * 2 and not cut(unknown, peaks[index], radius).any()
        )
        if whole and not (far & (heights[near] > 0.1 * heights[index])).any():
            stamps.append(_centred(stamp, width))
        if len(stamps) == MOST_SOURCES:
            break
    if not stamps:
        raise InputError("it has no isolated, unsaturated point source")

    # Bright sources weigh most; those unlike the median, such as galaxies and pairs, not at all.
    core = np.hypot(*np.indices(stamps[0].shape) - radius) <= width
    fluxes = np.array([stamp[core].sum() for stamp in stamps]).clip(1e-12)
    shapes = np.array(stamps) / fluxes[:, None, None]
    misfits = np.sqrt(((shapes - np.median(shapes[:30], axis=0)) ** 2).sum(axis=(1, 2)))
    alike = misfits <= 2.5 * np.median(misfits[:30])
    weights = np.minimum(fluxes, np.quantile(fluxes, 0.8))[alike] ** 2
    mean = np.average(shapes[alike], axis=0, weights=weights)
    corners = np.hypot(*np.indices(mean.shape) - radius) > radius + 0.5
    mean = (mean - (np.median(mean[corners]) if corners.any() else 0)) * ~corners
    if mean.sum() <= 0:
        raise InputError("its bright spots are not point sources")
    return trimmed(mean / mean.sum()), int(alike.sum())
