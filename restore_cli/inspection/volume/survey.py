"""One pass over a volume: its noise and classes from samples, and all of it in lateral bins."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from restore_cli.imaging import Array, boxes
from restore_cli.imaging.operators.volume import Box
from restore_cli.imaging.units import Scale
from restore_cli.imaging.volume import Volume, spread
from restore_cli.inspection import Assumptions
from restore_cli.inspection.noise import volume as noise
from restore_cli.inspection.noise.volume import NoiseModel
from restore_cli.inspection.volume.classes import RARE, Camera, fill_value, sharpness_of

SAMPLE = (16, 64, 64)
SAMPLES = (2, 3, 3)
"""The size of the boxes that are sampled, and their number along each axis."""
PIECE = (16, 512, 512)
"""What the pass reads at once."""
FINEST = 1e-4
"""The least noise, as a part of the samples' range."""
PILE = 3
"""Cells that must reach the greatest value, and outnumber those just below, for saturation."""


class Survey(NamedTuple):
    camera: Camera
    bin: int
    """The side of a cell, in pixels. A cell is one plane thick."""
    means: Array
    """Of each cell, on the camera's scale; NaN if under half of it is observed."""
    saturated: Array
    """The cells whose mean is a lower bound."""
    constant: bool
    """Whether its data has only one value, or there is none."""


def noise_of(volume: Volume, camera: Camera, boxes: list[Box], stated: Assumptions) -> NoiseModel:
    unit = 255 / camera.scale.span
    least = max((255 * FINEST) ** 2, unit**2 / 12 * (volume.voxels.dtype.kind != "f"))
    found = noise.measured([camera.classified(volume, box).only_data() for box in boxes], least)
    return noise.as_stated(found, stated.noise, unit, least)


def _from_samples(volume: Volume, kernel: Array, stated: Assumptions) -> Camera:
    boxes = spread(volume.shape, SAMPLE, SAMPLES)
    samples = [np.where(foreign, np.nan, voxels) for voxels, foreign in map(volume.read, boxes)]
    fill = fill_value(samples) if stated.detect else None
    values = np.concatenate([each[np.isfinite(each) & (each != fill)] for each in samples])
    # Not the extremes, which may be markers of missing data.
    low, high = np.quantile(values.astype(float), [0.01, 0.999]) if values.size else (0, 0)
    camera = Camera(Scale(float(low), float(high - low or abs(high) or 1)), fill)
    found = noise_of(volume, camera, boxes, stated)
    return replace(camera, noise=found, sharpness=sharpness_of(kernel) if stated.detect else None)


def _binned(values: Array, side: int, operation: np.ufunc, dtype: type = np.float32) -> Array:
    for axis in (1, 2):
        values = operation.reduceat(values, range(0, values.shape[axis], side), axis, dtype)
    return values


def _saturation(volume: Volume, scale: Scale, peaks: Array) -> float:
    """The stated level, the type's end, or a greatest value at which the cells' peaks pile up."""
    dtype, top = volume.voxels.dtype, float(peaks.max())
    whole = dtype.kind != "f"
    near = max(0.02 * top, 1.5 * whole * 255 / scale.span)
    piled = np.count_nonzero(peaks == top) > max(PILE, np.count_nonzero(peaks > top - near) / 2)
    level = scale.black + top * scale.span / 255
    found = (round(level) if whole else level - 1e-5 * abs(level)) if piled else np.inf
    return float(min(volume.saturation or np.inf, np.iinfo(dtype).max if whole else np.inf, found))


def _is_darkness(peaks: Array, blank: Array) -> bool:
    """Whether much of the other planes is as dark, as under a raised black level."""
    return bool(np.mean(peaks[~blank] == peaks[blank].max()) > RARE)


def survey(volume: Volume, kernel: Array, side: int, stated: Assumptions) -> Survey:
    """In cells of `side` by `side` pixels."""
    camera = _from_samples(volume, kernel, stated)
    shape = volume.shape[0], *(-(-length // side) for length in volume.shape[1:])
    means, peaks = np.empty(shape, np.float32), np.empty(shape, np.float32)
    for box in boxes.grid(volume.shape, (PIECE[0], *(max(side, n) for n in PIECE[1:]))):
        piece = camera.classified(volume, box)
        cells = box[0], *(slice(span.start // side, -(-span.stop // side)) for span in box[1:])
        observed = piece.observed
        known, full = (_binned(part, side, np.add) for part in (observed, observed[:1] | True))
        total = _binned(piece.image * observed, side, np.add)
        means[cells] = np.where(2 * known >= full, total / np.maximum(known, 1), np.nan)
        peaks[cells] = _binned(np.where(observed, piece.image, -np.inf), side, np.maximum)
    lowest = np.fmin.reduce(means, axis=(1, 2))
    blank = peaks.max(axis=(1, 2)) - lowest <= 1e-6 * np.abs(lowest)  # dropped, or padding
    if stated.detect and 0 < blank.mean() < 0.5 and not _is_darkness(peaks, blank):
        camera = replace(camera, blank_planes=tuple(np.flatnonzero(blank).tolist()))
        means[blank], peaks[blank] = np.nan, -np.inf
    constant = not np.fmin.reduce(means, axis=None) < peaks.max()
    if not constant:
        camera = replace(camera, saturation=_saturation(volume, camera.scale, peaks))
    saturated = peaks >= camera.scale.inward(np.array([camera.saturation]))
    return Survey(camera, side, means, saturated, constant)
