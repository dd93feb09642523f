"""Resample kernels and images. A kernel's origin is at `shape // 2` before and after."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from restore_cli.imaging import Array

HALF_BAND = np.array([-1, 0, 9, 16, 9, 0, -1]) / 32
"""The half-band filter of cubic interpolation. Its variance is zero, so it widens nothing."""


def _resample_axis(
    values: Array, axis: int, positions: Array, weight: Callable[[Array], Array]
) -> Array:
    """Sample one axis at these fractional indices. `weight` maps offsets to filter weights."""
    weights = weight(positions[:, None] - np.arange(values.shape[axis]))
    weights = weights.astype(np.result_type(values.dtype, np.float32))
    return np.moveaxis(np.tensordot(weights, values, (1, axis)), 0, axis)


def _decimate(kernel: Array, factor: int, weight: Callable[[Array], Array]) -> Array:
    """Filter the last two axes, and keep every `factor`th sample from the origin outward."""
    for axis in (-2, -1):
        origin = kernel.shape[axis] // 2
        radius = math.ceil(origin / factor)
        kernel = _resample_axis(
            kernel, axis, origin + factor * np.arange(-radius, radius + 1), weight
        )
    return kernel


def _triangle(offsets: Array, width: float = 1) -> Array:
    return np.asarray(np.maximum(0, 1 - np.abs(offsets) / width))


def _covering_offsets(side: int, step: float) -> Array:
    """Return the centres of the pixels of size `step` that cover `side`, from the middle one."""
    radius = math.ceil(side / 2 / step - 0.5)
    return step * np.arange(-radius, radius + 1)


def shrink_kernel(kernel: Array, factor: float) -> Array:
    """Integrate a 2-D kernel over pixels that are `factor` times as large.

    Unlike `resample_kernel`, it treats each pixel as uniform, and needs no slow import.
    """

    def overlap(offsets: Array) -> Array:
        start, end = offsets + (1 - factor) / 2, offsets + (1 + factor) / 2
        return np.asarray(end.clip(0, 1) - start.clip(0, 1))

    kernel = np.asarray(kernel, float)
    for axis, side in enumerate(kernel.shape):
        kernel = _resample_axis(kernel, axis, side // 2 + _covering_offsets(side, factor), overlap)
    return kernel


def resample_kernel(kernel: Array, steps: Sequence[float]) -> Array:
    """Integrate a kernel over pixels whose size along each axis is `steps` of its own.

    The cumulative sum is interpolated by monotone cubics (Fritsch and Carlson, 1980), which
    conserves the flux and keeps a non-negative kernel non-negative. An even side may lose the
    outer half of its first pixel.
    """
    from scipy.interpolate import PchipInterpolator

    for axis, step in enumerate(steps):
        side, profile = kernel.shape[axis], np.moveaxis(kernel, axis, 0)
        mass = np.maximum(profile, 0).reshape(side, -1).sum(axis=1)
        # Finely sampled PSFs of even size are often centred between their middle pixels.
        centroid = float(mass @ np.arange(side) / mass.sum())
        origin = min((side // 2, (side - 1) / 2), key=lambda index: abs(index - centroid))
        centres = origin + 0.5 + _covering_offsets(side, step)
        edges = np.append(centres - step / 2, centres[-1] + step / 2)
        cumulative = np.concatenate([np.zeros_like(profile[:1]), profile.cumsum(axis=0)])
        at_edges = PchipInterpolator(np.arange(side + 1), cumulative)(edges.clip(0, side))
        kernel = np.moveaxis(np.diff(at_edges, axis=0), 0, axis)
    return kernel


def zoom_kernel(kernel: Array, factor: float, shape: tuple[int, ...]) -> Array:
    """Magnify a kernel by linear interpolation onto `shape`, centre its support,
    and normalise it."""
    zoomed = np.asarray(kernel, float)
    for axis, (side, support) in enumerate(zip(shape, np.nonzero(kernel > 0), strict=True)):
        middle = round((support.min() + support.max()) / 2)
        positions = (np.arange(side) - side // 2) / factor + middle
        zoomed = _resample_axis(zoomed, axis, positions, _triangle)
    zoomed = zoomed.astype(kernel.dtype, order="C") + 1e-12
    return np.asarray(zoomed / zoomed.sum())


def bin_kernel(kernel: Array, factor: int) -> Array:
    """Return the kernel that acts between images whose last two axes were binned by `factor`."""
    return _decimate(kernel, factor, partial(_triangle, width=factor))


def halve_kernel(kernel: Array) -> Array:
    """Return the kernel that acts on every second row and column. It is not normalised."""
    taps = np.arange(len(HALF_BAND)) - len(HALF_BAND) // 2
    return _decimate(kernel, 2, lambda offsets: np.interp(offsets, taps, HALF_BAND, 0, 0))


def bin_image(image: Array, factor: int) -> Array:
    """Average squares of `factor` pixels over the last two axes. Leftover pixels are dropped."""
    rows, columns = (side // factor * factor for side in image.shape[-2:])
    zero = np.zeros((), np.float32)  # Integers are summed as floats, which cannot overflow.
    bands = sum((image[..., start:rows:factor, :columns] for start in range(factor)), zero)
    return np.asarray(sum((bands[..., start::factor] for start in range(factor)), zero) / factor**2)


def enlarge_image(coarse: Array, factor: float, shape: tuple[int, ...]) -> Array:
    """Interpolate a binned 2-D image bilinearly back to `shape`, repeating its edges."""
    for axis in (1, 0):
        last = coarse.shape[axis] - 1
        positions = ((np.arange(shape[axis], dtype=np.float32) + 0.5) / factor - 0.5).clip(0, last)
        before = positions.astype(int)
        fraction = np.expand_dims(positions % 1, 1 - axis)
        rise = coarse.take(np.minimum(np.arange(last + 1) + 1, last), axis) - coarse
        low, coarse = coarse.take(before, axis), rise.take(before, axis) * fraction
        coarse += low
    return coarse
