"""A measured PSF, made fit for use: checked, cleaned, resampled, trimmed and normalised."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from restore_cli.errors import UsageError
from restore_cli.imaging import Array
from restore_cli.imaging.model import Field
from restore_cli.psf.shapes import MAX_SIZE


class Cleaning(NamedTuple):
    """What is done to a measured PSF on request."""

    background: bool = False
    center: bool = False


def _rim(kernel: Array, depth: int = 0) -> Array:
    """The ring of pixels that lies `depth` inside the border."""
    inner = kernel[depth : kernel.shape[0] - depth, depth : kernel.shape[1] - depth]
    return np.concatenate([inner[0], inner[1:, -1], inner[-1, -2::-1], inner[-2:0:-1, 0]])


def centre_of_mass(kernel: Array) -> Array:
    """Its offset from the origin, as (rows, columns)."""
    sums = kernel.sum(axis=1), kernel.sum(axis=0)
    return np.array([s @ (np.arange(len(s)) - len(s) // 2) / s.sum() for s in sums])


def recentred(kernel: Array, offset: Array) -> Array:
    """Padded, so that the pixel nearest to `offset` becomes the origin."""
    padding = []
    for side, shift in zip(kernel.shape, np.rint(offset).astype(int), strict=True):
        before = side // 2 + shift
        half = max(before, side - 1 - before)
        padding.append((half - before, half - (side - 1 - before)))
    return np.pad(kernel, padding)


def trimmed(kernel: Array, loss: float = 1e-9) -> Array:
    """Without equal borders that hold under `loss` of the total, so the origin stays."""
    for _ in range(kernel.ndim):
        mass = np.abs(kernel).sum(axis=tuple(range(1, kernel.ndim)), dtype=float)
        outside = np.cumsum(mass + mass[::-1])[: (len(mass) - 1) // 2]
        cut = int(np.count_nonzero(outside <= loss * mass.sum()))
        kernel = np.moveaxis(kernel[cut : len(mass) - cut], 0, -1)
    return kernel


def _without_noise(kernel: Array, noise: float) -> Array:
    """Zero outside a generous box around what stands clear of the noise."""
    from scipy import ndimage

    smooth = ndimage.uniform_filter(kernel, 3, mode="constant")
    labels, count = ndimage.label(smooth > 1.5 * noise + max(float(_rim(kernel).mean()), 0))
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


def _spread(kernel: Array) -> float:
    """The mean squared distance of the kernel's bright part from its origin."""
    bright = np.maximum(kernel - np.median(kernel) - 0.1 * np.ptp(kernel), 0)
    offsets = np.indices(kernel.shape).T - np.array(kernel.shape) // 2
    return float((np.square(offsets).sum(axis=-1).T * bright).sum() / (bright.sum() or 1))


def is_in_fft_order(kernel: Array) -> bool:
    """Whether the origin is the first pixel, so that the PSF is one piece only when wrapped."""
    if min(kernel.shape) < 5 or kernel.flat[0] <= np.median(kernel):
        return False
    # Two far dots are a double image, however they are wrapped.
    return (
        int(np.count_nonzero(kernel)) > 2 and _spread(np.fft.fftshift(kernel)) < _spread(kernel) / 4
    )


def resampled(kernel: Array, steps: Sequence[float]) -> Array:
    """On a grid whose pixels are `steps` of the kernel's own, each with the light it covers."""
    from scipy.interpolate import PchipInterpolator

    for axis, step in enumerate(steps):
        side, profile = kernel.shape[axis], np.moveaxis(kernel, axis, 0)
        mass = np.maximum(profile, 0).reshape(side, -1).sum(axis=1)
        # Finely sampled PSFs of even size are often centred between their middle pixels.
        centroid = float(mass @ np.arange(side) / mass.sum())
        origin = min((side // 2, (side - 1) / 2), key=lambda place: abs(place - centroid))
        half = int(np.ceil(side / 2 / step - 0.5))
        edges = origin + 0.5 + step * (np.arange(-half, half + 2) - 0.5)
        light = np.concatenate([np.zeros_like(profile[:1]), profile.cumsum(axis=0)])
        within = PchipInterpolator(np.arange(side + 1), light)(edges.clip(0, side))
        kernel = np.moveaxis(np.diff(within, axis=0), 0, axis)
    return kernel


def shrunk(kernel: Array, factor: float) -> Array:
    """Each new pixel has the light that it covers. `resampled` is slow to import."""

    def shares(side: int) -> Array:
        half = int(np.ceil(side / 2 / factor - 0.5))
        edges = side // 2 + 0.5 + factor * (np.arange(-half, half + 2) - 0.5)
        return np.diff((edges[:, None] - np.arange(side)).clip(0, 1), axis=0)

    return np.asarray(shares(len(kernel)) @ kernel @ shares(kernel.shape[1]).T)


def checked(values: Array, dtype: type = float) -> Array:
    """A copy whose greatest magnitude is 1."""
    kernel = np.array(values, float)
    if not kernel.size:
        raise UsageError(f"a PSF has two or three dimensions, not shape {kernel.shape}")
    if not np.isfinite(kernel).all():
        raise UsageError("it holds NaN or infinite values")
    if not kernel.any():
        raise UsageError("it is all zero")
    return np.asarray(kernel / np.abs(kernel).max(), dtype)


def prepared(values: Array, cleaning: Cleaning) -> tuple[Array, list[str]]:
    """The kernel, and a warning for each option that it seems to need."""
    background, center = cleaning
    if np.ndim(values) != 2:
        raise UsageError(f"a PSF has two or three dimensions, not shape {np.shape(values)}")
    kernel, notes = checked(values), []
    if is_in_fft_order(kernel):
        kernel = np.fft.fftshift(kernel)
    if min(kernel.shape) >= 7:
        rim = _rim(kernel)
        level, noise = float(np.median(rim)), float(np.quantile(np.abs(np.diff(rim)), 0.75)) / 1.6
        flat = np.median(_rim(kernel, max(1, min(kernel.shape) // 8))) < 1.15 * level
        if background:
            kernel -= rim[np.abs(rim - level) <= 3 * noise].mean() if noise else level
        elif flat and level < 0.7 * kernel.max() and level * kernel.size > 0.1 * abs(kernel.sum()):
            notes.append("it seems to sit on a background; --psf-background removes that")
        if noise and min(kernel.shape) > 15 and (background or abs(level) < 2 * noise):
            kernel = _without_noise(kernel, noise)
    elif background:
        kernel -= kernel.min()
    if kernel.sum() <= 1e-6 * np.abs(kernel).sum():
        raise UsageError("its values sum to zero or less")

    core = np.maximum(kernel - np.median(kernel) - 0.05 * np.ptp(kernel), 0)
    core = core if core.any() else np.abs(kernel)
    offset = centre_of_mass(core)
    extent = [np.count_nonzero(core.any(axis)) for axis in (1, 0)]
    # A shake's path is thin and lopsided, so its centre of mass may lie far from its middle.
    leeway = 0.4 if np.count_nonzero(core) < 0.45 * np.prod(extent) else 0.3
    if center:
        kernel = recentred(kernel, offset)
    elif np.hypot(*offset) > max(1.5, leeway * max(extent)):
        notes.append(
            f"it is {np.hypot(*offset):.0f} px off centre, which shifts the picture; "
            "--psf-center recentres it"
        )
    kernel = trimmed(kernel)
    if max(kernel.shape) > MAX_SIZE:
        raise UsageError(f"it is {max(kernel.shape)} px wide; the limit is {MAX_SIZE}")
    return kernel / kernel.sum(), notes


def centred_together(kernels: Sequence[Array], least: Sequence[int] | int = 1) -> Array:
    """A stack of them, each summing to 1, padded to one size of at least `least`."""
    size = np.maximum(np.max([kernel.shape for kernel in kernels], axis=0), least)
    stack = np.zeros((len(kernels), *size))
    for kernel, layer in zip(kernels, stack, strict=True):
        starts = size // 2 - np.array(kernel.shape) // 2
        layer[tuple(map(slice, starts, starts + kernel.shape))] = kernel / kernel.sum()
    return stack


def prepared_field(
    values: Array, cleaning: Cleaning, steps: Sequence[float] | None = None
) -> tuple[Field, list[str]]:
    """From (rows, columns, height, width). `steps` is the image's pixel, in the PSF's own."""
    if not values.size:
        raise UsageError(f"a PSF has two or three dimensions, not shape {values.shape[2:]}")
    found = [prepared(cell, cleaning) for row in values for cell in row]
    kernels = [trimmed(resampled(k, steps)) if steps else k for k, _ in found]
    grid = centred_together(kernels)
    notes = next((notes for _, notes in found if notes), [])
    return Field(grid.reshape(*values.shape[:2], *grid.shape[1:])), notes
