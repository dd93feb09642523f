"""Measure a 3-D PSF from a stack of fluorescent beads.

Isolated beads are detected, registered to a fraction of a voxel, and averaged.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, spatial

from restore_cli.imaging import Array
from restore_cli.imaging.filters import SIGMA_PER_MAD
from restore_cli.imaging.operators.volume import fwhm_per_axis
from restore_cli.psf.measured import SIGNIFICANT, VOLUME_TRIM_LOSS, denoise_volume, trim_kernel

DETECTION_SIGMAS = 8
"""The detection threshold, in standard deviations of the smoothed background."""
MIN_RELATIVE_PEAK = 0.1
"""Peaks below this fraction of the bright beads' height are diffraction rings or dust."""
HOT_PIXEL_RATIO = 0.08
"""A peak whose four neighbours average less than this fraction of its height is a hot pixel."""
MAX_BEADS = 40
CORE_RADIUS = 1.5
"""The radius of a bead's core, in units of its full width at half maximum (FWHM)."""
MIN_SEPARATION = 3.0
"""The least lateral distance from a usable bead to any other, in FWHM."""
PSF_RADIUS_RANGE = (3, 16)
"""The bounds on the lateral radius of the PSF, in FWHM."""
MAX_HALF_SIZE = 64
"""The most voxels on each side of the PSF's centre."""
OUTLIER_FACTOR = 2.5
"""A bead whose residual is over this multiple of the median is rejected as a cluster."""
BACKGROUND_AREA, BACKGROUND_CLIP = 0.25, 4.0
"""The fraction of a plane that measures its background, and the multiple of the mean absolute
deviation beyond which a pixel is left out of that."""
UNEVENNESS_SIGMA = 4
"""The background's unevenness is measured after a Gaussian blur with this σ, in pixels."""
REGULARISATION = 0.01
"""The Tikhonov weight ε of the bead size correction, whose gain is at most about 1 / (2√ε)."""


class BeadAverage(NamedTuple):
    kernel: Array
    widths: Array
    """(beads, 3): the FWHM of each bead that was averaged, in voxels."""

    @property
    def used(self) -> int:
        return len(self.widths)


def measure_fwhm(kernel: Array) -> Array:
    """Return the FWHM in voxels along each axis, from cubic splines through the kernel's origin."""
    from scipy.interpolate import CubicSpline

    def width(line: Array) -> float:
        if len(line) < 3:
            return 1.0
        spline, middle = CubicSpline(np.arange(len(line)), line), len(line) // 2
        half = spline(middle + np.linspace(-1, 1, 21)).max() / 2
        crossings = spline.solve(half, extrapolate=False)
        before, after = crossings[crossings < middle], crossings[crossings > middle]
        return float(after.min(initial=len(line) - 1) - before.max(initial=0))

    z, y, x = (side // 2 for side in kernel.shape)
    return np.array([width(line) for line in (kernel[:, y, x], kernel[z, :, x], kernel[z, y])])


def _level(pixels: Array) -> float:
    """Return the mean without outliers. The median of integers could not follow a slow drift."""
    if not (known := pixels[np.isfinite(pixels)]).size:
        return 0.0
    deviation = np.abs(known - np.median(known))
    return float(known[deviation <= BACKGROUND_CLIP * deviation.mean()].mean())


def _far_from(peaks: Array, shape: tuple[int, ...]) -> Array:
    """Mark the pixels of a plane that are farthest from all beads."""
    empty = np.ones(shape, bool)
    empty[peaks[:, 1], peaks[:, 2]] = False
    distance = ndimage.distance_transform_edt(empty)
    return np.asarray(distance >= np.quantile(distance, 1 - BACKGROUND_AREA))


def _less_background(image: Array, where: Array) -> Array:
    """Subtract from each plane the level that it has at these pixels."""
    levels = np.array([_level(plane[where]) for plane in image], np.float32)
    return np.asarray(image - levels[:, None, None])


def _cutout(signal: Array, centre: Array, half_size: Array) -> Array:
    """Cut out a box around a subvoxel position. It is NaN where the stack is NaN or has ended."""
    whole = np.rint(centre).astype(int)
    spans = [
        np.arange(n - half - 2, n + half + 3) for n, half in zip(whole, half_size, strict=True)
    ]
    inside = [span.clip(0, side - 1) for span, side in zip(spans, signal.shape, strict=True)]
    part = signal[np.ix_(*inside)]
    z, y, x = (a != b for a, b in zip(np.ix_(*spans), np.ix_(*inside), strict=True))
    shifted = ndimage.shift(np.nan_to_num(part), whole - centre, order=3, mode="nearest")
    return np.where(np.isnan(part) | z | y | x, np.nan, shifted)[2:-2, 2:-2, 2:-2]


def _centroid(signal: Array, peak: Array, fwhm: Array) -> Array:
    """Refine a peak's position by an iterated Gaussian-weighted centroid."""
    half_size = np.ceil(CORE_RADIUS * fwhm).astype(int)
    cutout, centre = np.nan_to_num(_cutout(signal, peak, half_size)), np.zeros(3)
    offsets = np.moveaxis(np.indices(cutout.shape), 0, -1) - half_size
    for _ in range(12):
        weighted = cutout * np.exp(-2 * np.square((offsets - centre) / fwhm).sum(axis=-1))
        centre = (np.tensordot(weighted, offsets, 3) / max(weighted.sum(), 1e-30)).clip(-2, 2)
    return np.asarray(peak + centre)


def _find_peaks(signal: Array) -> Array:
    """Return the positions of the significant local maxima, the brightest first."""
    known = np.nan_to_num(signal)
    smooth = ndimage.gaussian_filter(known, 1)
    noise = SIGMA_PER_MAD * float(np.median(np.abs(smooth[:, ::2, ::2])))
    maxima = (smooth == ndimage.maximum_filter(smooth, (3, 5, 5))) & (
        smooth > DETECTION_SIGMAS * noise
    )
    z, y, x = np.nonzero(maxima[:, 1:-1, 1:-1])
    around = (
        known[z, y, x + 1] + known[z, y + 2, x + 1] + known[z, y + 1, x] + known[z, y + 1, x + 2]
    )
    peaks = np.stack([z, y + 1, x + 1], axis=1)[
        around > 4 * HOT_PIXEL_RATIO * known[z, y + 1, x + 1]
    ]
    heights = smooth[tuple(peaks.T)]
    order = np.argsort(-heights)[: 50 * MAX_BEADS]
    typical = heights[order[min(2, len(order) // 4)]] if len(order) else 0
    return np.asarray(
        peaks[order[heights[order] > MIN_RELATIVE_PEAK * max(typical, heights.max(initial=0) / 3)]]
    )


def _drop_axial_lobes(peaks: Array, fwhm: Array) -> Array:
    """Keep only the brightest peak in each column. Spherical aberration adds axial side lobes."""
    pairs = spatial.KDTree(peaks[:, 1:] / fwhm[1:]).query_pairs(1.0, output_type="ndarray")
    return np.delete(peaks, pairs[:, 1], axis=0)


def _robust_mean(cutouts: list[Array], core: tuple[slice, ...]) -> tuple[Array, Array, Array]:
    """Return the beads' flux-weighted mean without outliers, their count at each voxel, and the
    indices of those that were used."""
    fluxes = np.array([np.nansum(cutout[core]) for cutout in cutouts]).clip(1e-30)
    shapes = np.nan_to_num(
        [cutout[core] / flux for cutout, flux in zip(cutouts, fluxes, strict=True)]
    )
    residuals = np.sqrt(np.square(shapes - np.median(shapes, axis=0)).sum(axis=(1, 2, 3)))
    total, weight, count = (np.zeros(cutouts[0].shape) for _ in range(3))
    inliers = np.flatnonzero(residuals <= OUTLIER_FACTOR * np.median(residuals))
    for index in inliers:
        known = np.isfinite(cutouts[index])
        total += np.nan_to_num(cutouts[index])
        weight += known * fluxes[index]
        count += known
    return total / np.maximum(weight, 1e-30), count, inliers


def _clean(mean: Array, known: Array, periphery: Array) -> Array:
    """Remove the background's level, its noise, and all that is fainter than its unevenness.

    `periphery` marks the pixels of the focal plane that show only the background.
    """
    focus = len(mean) // 2
    background = mean[focus][periphery]
    mean = np.asarray((mean - np.median(background)) * known)
    if not background.std():
        return mean
    smooth = ndimage.gaussian_filter(mean, (0.5, UNEVENNESS_SIGMA, UNEVENNESS_SIGMA))
    # Where the periphery lies close to the core, the core's own light must not count.
    total, weight = (
        ndimage.gaussian_filter(each * periphery, UNEVENNESS_SIGMA) for each in (mean[focus], 1.0)
    )
    unevenness = np.std(total[periphery] / weight[periphery])
    return denoise_volume(mean * (smooth > SIGNIFICANT * unevenness), float(background.std()))


def average_beads(image: Array, size: int | None = None) -> BeadAverage | None:
    """Return the mean image of the isolated beads whose focus lies within the stack, or None.

    Saturated and missing voxels must be NaN. `size` fixes the PSF's width in pixels.
    """
    if not len(peaks := _find_peaks(_less_background(image, np.ones(image.shape[1:], bool)))):
        return None
    signal = _less_background(image, _far_from(peaks, image.shape[1:]))
    window = np.minimum(signal.shape, (MAX_HALF_SIZE, 24, 24))
    brightest = (np.nan_to_num(_cutout(signal, peak, window)) for peak in peaks[:5])
    fwhm = np.median([fwhm_per_axis(cutout, tuple(window)) for cutout in brightest], axis=0).clip(1)
    peaks = _drop_axial_lobes(peaks, fwhm)
    tree = spatial.KDTree(peaks[:, 1:] / fwhm[1:])
    separation = tree.query(tree.data, [2])[0][:, 0]
    edge = np.ceil(fwhm * (0.75, CORE_RADIUS, CORE_RADIUS)).astype(int)
    usable = [
        index
        for index, peak in enumerate(peaks)
        if separation[index] > MIN_SEPARATION and np.isfinite(_cutout(signal, peak, edge)).all()
    ][:MAX_BEADS]
    if not usable:
        return None
    radius = np.clip(0.7 * np.median(separation[usable]), *PSF_RADIUS_RANGE) * fwhm[1:]
    depth = np.median(np.maximum(peaks[usable, 0], len(signal) - 1 - peaks[usable, 0]))
    lateral = np.minimum(radius, MAX_HALF_SIZE) if size is None else [size // 2] * 2
    half_size = np.ceil([min(depth, MAX_HALF_SIZE), *lateral]).astype(int)
    offsets = np.moveaxis(np.indices(2 * half_size[1:] + 1), 0, -1) - half_size[1:]
    cutouts = []
    for index in usable:
        cutout = _cutout(signal, _centroid(signal, peaks[index], fwhm), half_size)
        cutout[:, tree.query((offsets + peaks[index, 1:]) / fwhm[1:])[1] != index] = np.nan
        cutouts.append(cutout)
    core = tuple(slice(max(0, n - m), n + m + 1) for n, m in zip(half_size, edge, strict=True))
    mean, count, inliers = _robust_mean(cutouts, core)
    # In the focal plane, the periphery gets no light from the bead, so it shows the background.
    periphery = (count[half_size[0]] > 0) & (np.abs(offsets / half_size[1:]).max(axis=-1) > 0.7)
    if periphery.any():
        mean = _clean(mean, count > 0, periphery)
    mean = trim_kernel(mean.clip(0), VOLUME_TRIM_LOSS)
    widths = np.array([measure_fwhm(np.nan_to_num(cutouts[index])) for index in inliers])
    return BeadAverage(mean / mean.sum(), widths) if mean.any() else None


def correct_bead_size(kernel: Array, diameter: Array) -> Array:
    """Deconvolve a bead's image by a solid sphere, given its diameter in voxels on each axis."""
    padding = np.ceil(diameter).astype(int).clip(max=MAX_HALF_SIZE) + 1
    wide = np.pad(kernel, [(n, n) for n in padding], mode="edge")
    z, y, x = np.ix_(*(np.fft.fftfreq(n) * d for n, d in zip(wide.shape, diameter, strict=True)))
    phase = np.pi * np.sqrt(z**2 + y**2 + x**2) + 1e-3
    sphere = 3 * (np.sin(phase) - phase * np.cos(phase)) / phase**3
    sharp = np.fft.ifftn(
        np.fft.fftn(wide) * sphere / (sphere**2 + REGULARISATION * (1 - sphere))
    ).real
    sharp = sharp[tuple(slice(n, -n) for n in padding)].clip(0) * (kernel > 0)
    return np.asarray(sharp / sharp.sum())
