"""A 3-D PSF from a file, made fit for use. A measured one is cleaned and centred unasked."""

from collections.abc import Sequence

import numpy as np

from restore_cli.errors import UsageError
from restore_cli.imaging import Array
from restore_cli.psf.measured import Cleaning, checked, recentred, resampled, trimmed

SIGNIFICANT = 3.0
"""Standard deviations above which a value is kept as it is, and not smoothed further."""
SMOOTHINGS = (1, 2, 4)
"""The σ of Gaussians, in pixels."""
LEVEL = 1.15
"""A rim that is brighter by less than this factor farther in is no tail of the PSF."""
OUTSIDE_CORE = 0.25
"""An origin that is dimmer than this part of the peak cannot be meant."""
LOSS = 1e-4


def _rim(planes: Array, inset: int = 0) -> Array:
    inner = planes[:, inset : planes.shape[1] - inset, inset : planes.shape[2] - inset]
    return np.concatenate([inner[:, 0], inner[:, :, -1], inner[:, -1], inner[:, :, 0]], axis=1)


def _peak(kernel: Array) -> tuple[int, ...]:
    """Not a hot pixel."""
    from scipy import ndimage

    smooth = ndimage.gaussian_filter(kernel, (0, 0.8, 0.8))
    return tuple(map(int, np.unravel_index(smooth.argmax(), kernel.shape)))


def _floor(kernel: Array) -> tuple[float, float]:
    """The background and its noise, beside the focus, where the cone of light does not reach."""
    if min(kernel.shape[1:]) < 9:
        return 0.0, 0.0
    focus = _peak(kernel)[0]
    planes = kernel[max(0, focus - 1) : focus + 2]
    rim, inner = _rim(planes), _rim(planes, min(kernel.shape[1:]) // 6)
    level = float(np.median(rim))
    noise = float(np.quantile(np.abs(np.diff(rim, 2)), 0.75)) / 2.8
    # A computed PSF may ripple there too, but it does so alike on opposite sides.
    ends = planes[:, 1 - kernel.shape[1] % 2], planes[:, -1]
    if any(np.allclose(ends[0], end, rtol=1e-3, atol=0) for end in (ends[1], planes[:, -2])):
        noise = 0.0
    flat = 0 < float(np.median(inner)) < LEVEL * level
    return float(rim[np.abs(rim - level) <= 4 * noise].mean() if noise else level * flat), noise


def without_noise(kernel: Array, noise: float) -> Array:
    """Each voxel at the finest scale at which it stands above the noise, or else 0."""
    from scipy import ndimage

    beside = ndimage.gaussian_filter(kernel, (0.5, 1, 1)) > noise
    faint = ~(beside & (kernel > SIGNIFICANT * noise))
    cleaned = np.where(faint, 0, kernel)
    for sigma in SMOOTHINGS:  # over the faint voxels alone, or the core would spread into a halo
        total, share = (
            ndimage.gaussian_filter(part, (0.5, sigma, sigma))
            for part in (kernel * faint, faint.astype(kernel.dtype))
        )
        clear = faint & (total > SIGNIFICANT * noise / (4 * sigma) * np.sqrt(share))
        cleaned[clear] = np.minimum(total[clear] / share[clear], SIGNIFICANT * noise)
        faint &= ~clear
    labels = ndimage.label(cleaned > 0)[0]
    return np.where(labels == labels[_peak(cleaned)], cleaned, 0)


def _wraps_around(kernel: Array) -> bool:
    """Whether its origin is the first voxel, as an FFT has it."""
    return bool(kernel.argmax() == 0 and min(kernel[0, 0, -1], kernel[0, -1, 0]) > kernel.mean())


def prepared_volume(
    values: Array, cleaning: Cleaning, steps: Sequence[float] | None = None
) -> tuple[Array, list[str]]:
    """The kernel, and what was done to it unasked. `steps` is the image's voxel, in its own."""
    kernel, notes = checked(values, np.float32), []
    kernel = np.fft.fftshift(kernel) if _wraps_around(kernel) else kernel
    if kernel.max() <= 0:
        raise UsageError("its values sum to zero or less")
    level, noise = _floor(kernel)
    if cleaning.background and not level:
        level = float(kernel.min())
    if level < 0.7 * kernel.max():
        kernel -= level
        if level > 0 and level * kernel.size > 0.1 * kernel.sum() and not cleaning.background:
            notes.append("its background has been taken off")
    kernel = without_noise(kernel, noise) if noise else np.maximum(kernel, 0)
    if not kernel.any():
        raise UsageError("it has no light above its background")
    origin, peak = tuple(side // 2 for side in kernel.shape), _peak(kernel)
    offset = np.subtract(peak, origin)
    measured = noise > 0 or level > 0
    if cleaning.center or kernel[origin] < kernel[peak] * (0.8 if measured else OUTSIDE_CORE):
        kernel = recentred(kernel, offset)
        if not cleaning.center:
            notes.append("it has been centred, from {}, {}, {} voxels off".format(*offset))
    kernel = trimmed(np.maximum(resampled(kernel, steps), 0) if steps else kernel, LOSS)
    return kernel / kernel.sum(dtype=float), notes
