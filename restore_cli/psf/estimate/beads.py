"""A PSF in three dimensions, from a stack of beads: found, aligned below a voxel, and averaged."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, spatial

from restore_cli.imaging import Array
from restore_cli.imaging.operators.volume import widths
from restore_cli.psf.measured import trimmed
from restore_cli.psf.measured_volume import LOSS, without_noise

DETECTION = 8
"""In standard deviations of the smoothed background."""
FAINTEST = 0.1
"""Of the bright beads' height. Fainter peaks are rings and dust."""
HOT = 0.08
"""A peak whose four neighbours have less than this part of its height is a hot pixel."""
MOST_BEADS = 40
CORE = 1.5
APART = 3.0
RADII = (3, 16)
"""In widths at half maximum: a bead's core, the least distance to another, and the PSF's reach."""
MOST_REACH = 64
"""Voxels."""
UNLIKE = 2.5
"""Times the median misfit. Such a bead is a clump."""
DAMPING = 0.01
"""The correction for a bead's size amplifies no detail by more than 1 / (2√DAMPING)."""


class Beads(NamedTuple):
    kernel: Array
    used: int
    """How many beads it rests on."""


def _stamp(light: Array, centre: Array, reach: Array) -> Array:
    """Around a place between voxels. It is NaN where the stack is, and beyond it."""
    whole = np.rint(centre).astype(int)
    spans = [np.arange(n - most - 2, n + most + 3) for n, most in zip(whole, reach, strict=True)]
    inside = [span.clip(0, side - 1) for span, side in zip(spans, light.shape, strict=True)]
    part = light[np.ix_(*inside)]
    z, y, x = (a != b for a, b in zip(np.ix_(*spans), np.ix_(*inside), strict=True))
    shifted = ndimage.shift(np.nan_to_num(part), whole - centre, order=3, mode="nearest")
    return np.where(np.isnan(part) | z | y | x, np.nan, shifted)[2:-2, 2:-2, 2:-2]


def _centre(light: Array, peak: Array, width: Array) -> Array:
    """Where a Gaussian of the bead's width gathers the most light."""
    reach = np.ceil(CORE * width).astype(int)
    stamp, centre = np.nan_to_num(_stamp(light, peak, reach)), np.zeros(3)
    offsets = np.moveaxis(np.indices(stamp.shape), 0, -1) - reach
    for _ in range(12):
        weighted = stamp * np.exp(-2 * np.square((offsets - centre) / width).sum(axis=-1))
        centre = (np.tensordot(weighted, offsets, 3) / max(weighted.sum(), 1e-30)).clip(-2, 2)
    return np.asarray(peak + centre)


def _peaks(light: Array) -> Array:
    """The brightest first."""
    known = np.nan_to_num(light)
    smooth = ndimage.gaussian_filter(known, 1)
    noise = 1.4826 * float(np.median(np.abs(smooth[:, ::2, ::2])))
    tops = (smooth == ndimage.maximum_filter(smooth, (3, 5, 5))) & (smooth > DETECTION * noise)
    z, y, x = np.nonzero(tops[:, 1:-1, 1:-1])
    around = (
        known[z, y, x + 1] + known[z, y + 2, x + 1] + known[z, y + 1, x] + known[z, y + 1, x + 2]
    )
    peaks = np.stack([z, y + 1, x + 1], axis=1)[around > 4 * HOT * known[z, y + 1, x + 1]]
    heights = smooth[tuple(peaks.T)]
    order = np.argsort(-heights)[: 50 * MOST_BEADS]
    usual = heights[order[min(2, len(order) // 4)]] if len(order) else 0
    return np.asarray(
        peaks[order[heights[order] > FAINTEST * max(usual, heights.max(initial=0) / 3)]]
    )


def _without_lobes(peaks: Array, width: Array) -> Array:
    """An aberrated bead has more peaks along its axis."""
    pairs = spatial.KDTree(peaks[:, 1:] / width[1:]).query_pairs(1.0, output_type="ndarray")
    return np.delete(peaks, pairs[:, 1], axis=0)


def _mean(stamps: list[Array], core: tuple[slice, ...]) -> tuple[Array, Array]:
    """Of those that are like the median, and how many of them reach each voxel."""
    fluxes = np.array([np.nansum(stamp[core]) for stamp in stamps]).clip(1e-30)
    shapes = np.nan_to_num([stamp[core] / flux for stamp, flux in zip(stamps, fluxes, strict=True)])
    misfits = np.sqrt(np.square(shapes - np.median(shapes, axis=0)).sum(axis=(1, 2, 3)))
    total, weight, count = (np.zeros(stamps[0].shape) for _ in range(3))
    for index in np.flatnonzero(misfits <= UNLIKE * np.median(misfits)):
        known = np.isfinite(stamps[index])
        total += np.nan_to_num(stamps[index])
        weight += known * fluxes[index]
        count += known
    return total / np.maximum(weight, 1e-30), count


def averaged(image: Array, size: int | None = None) -> Beads | None:
    """None unless it has lone spots that come into focus and leave it. Saturation is NaN."""
    light = image - np.float32(np.nanmedian(image[:, ::2, ::2]))
    if not len(peaks := _peaks(light)):
        return None
    room = np.minimum(light.shape, (MOST_REACH, 24, 24))
    lines = (np.nan_to_num(_stamp(light, peak, room)) for peak in peaks[:5])
    width = np.median([widths(stamp, tuple(room)) for stamp in lines], axis=0).clip(1)
    peaks = _without_lobes(peaks, width)
    tree = spatial.KDTree(peaks[:, 1:] / width[1:])
    apart = tree.query(tree.data, [2])[0][:, 0]
    edge = np.ceil(width * (0.75, CORE, CORE)).astype(int)
    usable = [
        index
        for index, peak in enumerate(peaks)
        if apart[index] > APART and np.isfinite(_stamp(light, peak, edge)).all()
    ][:MOST_BEADS]
    if not usable:
        return None
    radius = np.clip(0.7 * np.median(apart[usable]), *RADII) * width[1:]
    depth = np.median(np.maximum(peaks[usable, 0], len(light) - 1 - peaks[usable, 0]))
    lateral = np.minimum(radius, MOST_REACH) if size is None else [size // 2] * 2
    reach = np.ceil([min(depth, MOST_REACH), *lateral]).astype(int)
    places = np.moveaxis(np.indices(2 * reach[1:] + 1), 0, -1) - reach[1:]
    stamps = []
    for index in usable:
        stamp = _stamp(light, _centre(light, peaks[index], width), reach)
        stamp[:, tree.query((places + peaks[index, 1:]) / width[1:])[1] != index] = np.nan
        stamps.append(stamp)
    core = tuple(slice(max(0, n - m), n + m + 1) for n, m in zip(reach, edge, strict=True))
    mean, count = _mean(stamps, core)
    # Beside the focus, no light of the bead's own arrives.
    beside = (count[reach[0]] > 0) & (np.abs(places / reach[1:]).max(axis=-1) > 0.7)
    if beside.any():
        floor = mean[reach[0]][beside]
        mean = (mean - np.median(floor)) * (count > 0)
        mean = without_noise(mean, float(floor.std())) if floor.std() else mean
    mean = trimmed(mean.clip(0), LOSS)
    return Beads(mean / mean.sum(), int(count.max())) if mean.any() else None


def of_a_point(kernel: Array, diameter: Array) -> Array:
    """From the image of a solid sphere, whose diameter is given in voxels along each axis."""
    padding = np.ceil(diameter).astype(int).clip(max=MOST_REACH) + 1
    wide = np.pad(kernel, [(n, n) for n in padding], mode="edge")
    z, y, x = np.ix_(*(np.fft.fftfreq(n) * d for n, d in zip(wide.shape, diameter, strict=True)))
    phase = np.pi * np.sqrt(z**2 + y**2 + x**2) + 1e-3
    sphere = 3 * (np.sin(phase) - phase * np.cos(phase)) / phase**3
    sharp = np.fft.ifftn(np.fft.fftn(wide) * sphere / (sphere**2 + DAMPING * (1 - sphere))).real
    sharp = sharp[tuple(slice(n, -n) for n in padding)].clip(0) * (kernel > 0)
    return np.asarray(sharp / sharp.sum())
