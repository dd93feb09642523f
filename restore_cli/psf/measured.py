"""Prepare a measured 2-D or 3-D PSF for use: validate, clean, resample, trim and normalise it.

A 2-D PSF's background and centre are corrected only on request, because an off-centre or faint part
may belong to a camera shake. A 3-D PSF is a microscope's, with one focus, so it is corrected
automatically. The constants are empirical.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from restore_cli.errors import UsageError
from restore_cli.imaging import Array
from restore_cli.imaging.model import Field
from restore_cli.imaging.resampling import resample_kernel
from restore_cli.psf.shapes import MAX_SIZE

SIGNIFICANT = 3.0
"""A voxel is kept without smoothing if it exceeds this many standard deviations of the noise."""
QUARTILE_PER_SIGMA = {1: 1.6, 2: 2.8}
"""The upper quartile of the absolute first and second differences of white noise with σ = 1."""
MAX_FLAT_RATIO = 1.15
"""The border is a flat background, and not the PSF's tail, if it brightens inward by less."""
MAX_BACKGROUND = 0.7
"""A border above this fraction of the peak is part of the PSF, as in a box kernel."""
NOTABLE_BACKGROUND = 0.1
"""A background is reported if it sums to more than this fraction of the PSF."""
SMOOTHING_SIGMAS = (1, 2, 4)
"""The lateral scales, in pixels, at which a 3-D PSF's faint parts are tested against the noise."""
MIN_ORIGIN_MEASURED, MIN_ORIGIN_COMPUTED = 0.8, 0.25
"""A 3-D PSF is recentred if its origin is below this fraction of its peak. A computed PSF gets more
tolerance, because an aberration can move its peak."""
PLANE_TRIM_LOSS, VOLUME_TRIM_LOSS = 1e-9, 1e-4
"""The fraction of a PSF's sum that trimming may discard along each axis."""


class Cleaning(NamedTuple):
    """The corrections that were requested for a measured PSF."""

    background: bool = False
    center: bool = False
    exact: bool = False
    """Whether the PSF is only normalised, as one that was estimated and saved must be."""


def centre_of_mass(kernel: Array) -> Array:
    """Return the offset of a 2-D kernel's centre of mass from its origin, as (rows, columns)."""
    sums = kernel.sum(axis=1), kernel.sum(axis=0)
    return np.array([s @ (np.arange(len(s)) - len(s) // 2) / s.sum() for s in sums])


def recentre(kernel: Array, offset: Array) -> Array:
    """Pad the kernel so that the pixel nearest to `offset` becomes its origin."""
    padding = []
    for side, shift in zip(kernel.shape, np.rint(offset).astype(int), strict=True):
        before = side // 2 + shift
        half = max(before, side - 1 - before)
        padding.append((half - before, half - (side - 1 - before)))
    return np.pad(kernel, padding)


def trim_kernel(kernel: Array, loss: float = PLANE_TRIM_LOSS) -> Array:
    """Remove borders that hold under `loss` of the sum, equally on both sides to
    keep the origin."""
    for _ in range(kernel.ndim):
        mass = np.abs(kernel).sum(axis=tuple(range(1, kernel.ndim)), dtype=float)
        outside = np.cumsum(mass + mass[::-1])[: (len(mass) - 1) // 2]
        cut = int(np.count_nonzero(outside <= loss * mass.sum()))
        kernel = np.moveaxis(kernel[cut : len(mass) - cut], 0, -1)
    return kernel


def _border(kernel: Array, inset: int = 0) -> Array:
    """Return each plane's ring of pixels that lies `inset` inside its edge, in clockwise order."""
    inner = kernel[..., inset : kernel.shape[-2] - inset, inset : kernel.shape[-1] - inset]
    sides = inner[..., 0, :], inner[..., 1:, -1], inner[..., -1, -2::-1], inner[..., -2:0:-1, 0]
    return np.concatenate(sides, axis=-1)


class _Background(NamedTuple):
    """The statistics of a PSF's border."""

    median: float
    mean: float
    """The mean without outliers, which is more precise than the median under noise."""
    noise: float
    flat: bool


def _measure_background(planes: Array, inset: int, order: int, clip: float) -> _Background:
    """Measure the border. The noise comes from its differences of this `order`.

    Pixels beyond `clip` standard deviations are outliers. The background is flat if the ring that
    lies `inset` further in is hardly brighter.
    """
    border = _border(planes)
    median = float(np.median(border))
    noise = float(np.quantile(np.abs(np.diff(border, order)), 0.75)) / QUARTILE_PER_SIGMA[order]
    inliers = border[np.abs(border - median) <= clip * noise]
    mean = float(inliers.mean()) if noise and inliers.size else median
    flat = float(np.median(_border(planes, inset))) < MAX_FLAT_RATIO * median
    return _Background(median, mean, noise, flat)


def _is_notable(level: float, kernel: Array) -> bool:
    return bool(level * kernel.size > NOTABLE_BACKGROUND * abs(kernel.sum()))


def _second_moment(kernel: Array) -> float:
    """Return the mean squared distance of the kernel's bright part from its origin."""
    bright = np.maximum(kernel - np.median(kernel) - 0.1 * np.ptp(kernel), 0)
    offsets = np.indices(kernel.shape).T - np.array(kernel.shape) // 2
    return float((np.square(offsets).sum(axis=-1).T * bright).sum() / (bright.sum() or 1))


def _is_in_fft_order(kernel: Array) -> bool:
    """Tell whether the origin is the first pixel, so that the PSF is split between the corners."""
    if kernel.ndim == 3:
        wrapped_neighbours = kernel[0, 0, -1], kernel[0, -1, 0]
        return bool(kernel.argmax() == 0 and min(wrapped_neighbours) > kernel.mean())
    if min(kernel.shape) < 5 or kernel.flat[0] <= np.median(kernel):
        return False
    if np.count_nonzero(kernel) <= 2:  # Two distant points are a double image in either order.
        return False
    return _second_moment(np.fft.fftshift(kernel)) < _second_moment(kernel) / 4


def _denoise_plane(kernel: Array, noise: float) -> Array:
    """Zero everything outside a generous box around the part that stands out from the noise."""
    from scipy import ndimage

    smooth = ndimage.uniform_filter(kernel, 3, mode="constant")
    labels, count = ndimage.label(smooth > 1.5 * noise + max(float(_border(kernel).mean()), 0))
    if not count:
        return kernel
    masses = np.bincount(labels.ravel(), smooth.ravel())[1:]
    box = ndimage.find_objects(np.isin(labels, 1 + np.flatnonzero(masses > 0.1 * masses.max())) * 1)
    keep = tuple(
        slice(max(0, s.start - (room := 2 + (s.stop - s.start) // 4)), s.stop + room)
        for s in box[0]
    )
    cleaned = np.zeros_like(kernel)
    cleaned[keep] = kernel[keep]
    return cleaned


def _clean_plane(kernel: Array, cleaning: Cleaning) -> tuple[Array, list[str]]:
    """Apply the requested corrections, and warn of each other one that the PSF seems to need."""
    notes, side = [], min(kernel.shape)
    if side >= 7:
        level, mean, noise, flat = _measure_background(kernel, max(1, side // 8), order=1, clip=3)
        if cleaning.background:
            kernel -= mean
        elif flat and level < MAX_BACKGROUND * kernel.max() and _is_notable(level, kernel):
            notes.append("it seems to sit on a background; --psf-background removes that")
        if noise and side > 15 and (cleaning.background or abs(level) < 2 * noise):
            kernel = _denoise_plane(kernel, noise)
    elif cleaning.background:
        kernel -= kernel.min()
    if kernel.sum() <= 1e-6 * np.abs(kernel).sum():
        raise UsageError("its values sum to zero or less")

    core = np.maximum(kernel - np.median(kernel) - 0.05 * np.ptp(kernel), 0)
    core = core if core.any() else np.abs(kernel)
    offset = centre_of_mass(core)
    extent = [np.count_nonzero(core.any(axis)) for axis in (1, 0)]
    # A shake's path is thin and lopsided, so its centre of mass may lie far from its middle.
    leeway = 0.4 if np.count_nonzero(core) < 0.45 * np.prod(extent) else 0.3
    if cleaning.center:
        kernel = recentre(kernel, offset)
    elif np.hypot(*offset) > max(1.5, leeway * max(extent)):
        notes.append(
            f"it is {np.hypot(*offset):.0f} px off centre, which shifts the image; "
            "--psf-center recentres it"
        )
    kernel = trim_kernel(kernel)
    if max(kernel.shape) > MAX_SIZE:
        raise UsageError(f"it is {max(kernel.shape)} px wide; the limit is {MAX_SIZE}")
    return kernel, notes


def _peak(kernel: Array) -> tuple[int, ...]:
    """Return the index of a 3-D PSF's maximum, after smoothing so that a hot pixel cannot win."""
    from scipy import ndimage

    smooth = ndimage.gaussian_filter(kernel, (0, 0.8, 0.8))
    return tuple(map(int, np.unravel_index(smooth.argmax(), kernel.shape)))


def _volume_background(kernel: Array) -> tuple[float, float]:
    """Return the background and its noise near the focal plane, which the light
    cone leaves dark."""
    side = min(kernel.shape[1:])
    if side < 9:
        return 0.0, 0.0
    focus = _peak(kernel)[0]
    planes = kernel[max(0, focus - 1) : focus + 2]
    median, mean, noise, flat = _measure_background(planes, side // 6, order=2, clip=4)
    # A computed PSF may ripple there too, but unlike noise its ripples are symmetric.
    first = planes[:, 1 - kernel.shape[1] % 2]
    if noise and not any(np.allclose(first, planes[:, n], rtol=1e-3, atol=0) for n in (-1, -2)):
        return mean, noise
    return (median if flat and median > 0 else 0.0), 0.0


def denoise_volume(kernel: Array, noise: float) -> Array:
    """Keep each voxel at the finest scale at which it is significant, and zero the others."""
    from scipy import ndimage

    supported = ndimage.gaussian_filter(kernel, (0.5, 1, 1)) > noise
    faint = ~(supported & (kernel > SIGNIFICANT * noise))
    cleaned = np.where(faint, 0, kernel)
    for sigma in SMOOTHING_SIGMAS:
        # Only the faint voxels are smoothed, or the core would spread into a halo.
        total, weight = (
            ndimage.gaussian_filter(part, (0.5, sigma, sigma))
            for part in (kernel * faint, faint.astype(kernel.dtype))
        )
        clear = faint & (total > SIGNIFICANT * noise / (4 * sigma) * np.sqrt(weight))
        cleaned[clear] = np.minimum(total[clear] / weight[clear], SIGNIFICANT * noise)
        faint &= ~clear
    labels = ndimage.label(cleaned > 0)[0]
    return np.where(labels == labels[_peak(cleaned)], cleaned, 0)


def _clean_volume(kernel: Array, cleaning: Cleaning) -> tuple[Array, list[str]]:
    """Remove the background and the noise, centre the peak, and report what was not requested."""
    if kernel.max() <= 0:
        raise UsageError("its values sum to zero or less")
    (level, noise), notes = _volume_background(kernel), []
    if cleaning.background and not level:
        level = float(kernel.min())
    if level < MAX_BACKGROUND * kernel.max():
        kernel -= level
        if _is_notable(level, kernel) and not cleaning.background:
            notes.append("its background has been subtracted")
    kernel = denoise_volume(kernel, noise) if noise else np.maximum(kernel, 0)
    if not kernel.any():
        raise UsageError("it has no light above its background")
    origin, peak = tuple(side // 2 for side in kernel.shape), _peak(kernel)
    offset = np.subtract(peak, origin)
    min_origin = MIN_ORIGIN_MEASURED if noise > 0 or level > 0 else MIN_ORIGIN_COMPUTED
    if cleaning.center or kernel[origin] < min_origin * kernel[peak]:
        kernel = recentre(kernel, offset)
        if not cleaning.center:
            notes.append("it has been centred, from {}, {}, {} voxels off".format(*offset))
    return kernel, notes


def prepare_kernel(
    values: Array, cleaning: Cleaning, steps: Sequence[float] | None = None
) -> tuple[Array, list[str]]:
    """Return a normalised 2-D or 3-D kernel, and the warnings about it.

    `steps` is the size of the image's pixel along each axis, in the PSF's own pixels.
    """
    kernel = np.array(values, float)
    if kernel.ndim not in (2, 3) or not kernel.size:
        raise UsageError(f"a PSF has two or three dimensions, not shape {kernel.shape}")
    if not np.isfinite(kernel).all():
        raise UsageError("it holds NaN or infinite values")
    if not kernel.any():
        raise UsageError("it is all zero")
    if cleaning.exact and kernel.sum() > 0:
        return kernel / kernel.sum(), []
    is_volume = kernel.ndim == 3
    kernel = np.asarray(kernel / np.abs(kernel).max(), np.float32 if is_volume else float)
    if _is_in_fft_order(kernel):
        kernel = np.fft.fftshift(kernel)
    kernel, notes = (_clean_volume if is_volume else _clean_plane)(kernel, cleaning)
    if steps:
        kernel = resample_kernel(kernel, steps)
    kernel = trim_kernel(kernel.clip(0), VOLUME_TRIM_LOSS) if is_volume else trim_kernel(kernel)
    return kernel / kernel.sum(dtype=float), notes


def stack_kernels(kernels: Sequence[Array], min_shape: Sequence[int] | int = 1) -> Array:
    """Normalise the kernels, and stack them with their origins aligned, padded to one shape."""
    size = np.maximum(np.max([kernel.shape for kernel in kernels], axis=0), min_shape)
    stack = np.zeros((len(kernels), *size))
    for kernel, layer in zip(kernels, stack, strict=True):
        starts = size // 2 - np.array(kernel.shape) // 2
        layer[tuple(map(slice, starts, starts + kernel.shape))] = kernel / kernel.sum()
    return stack


def prepare_field(
    values: Array, cleaning: Cleaning, steps: Sequence[float] | None = None
) -> tuple[Field, list[str]]:
    """Apply `prepare_kernel` to each kernel of a (rows, columns, height, width) array."""
    if values.ndim != 4 or not values.size:
        raise UsageError(f"a PSF has two or three dimensions, not shape {values.shape[2:]}")
    prepared = [prepare_kernel(cell, cleaning, steps) for row in values for cell in row]
    grid = stack_kernels([kernel for kernel, _ in prepared])
    notes = next((notes for _, notes in prepared if notes), [])
    return Field(grid.reshape(*values.shape[:2], *grid.shape[1:])), notes
