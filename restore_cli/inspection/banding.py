"""Banding: an offset of each row or column, which a sensor adds after the blur.

The mean of each row is a blurred profile of the scene, plus the offsets. Those are white, so they
show where the PSF leaves the profile's spectrum empty, and a Wiener filter takes them out.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.tiles import Tile
from restore_cli.inspection.classes import PixelClass

GROUPS = 6
"""Each row is cut into this many segments. Banding is the offset that they share."""
EDGE = 4.0
"""A step is an edge if it is this many times the median step, which is 2.7 σ for noise."""
QUIET_ROWS = 5
EVENNESS = 0.25
"""The quietest tenth of all runs of so many rows must reach this fraction of the mean level. White
offsets reach about 0.4."""
SHARED = 2.0
"""The least ratio of the shared offset to the segments' scatter. Without banding it is 0.5."""
SMALLEST = 48
"""The side of the smallest plane that is searched, in pixels."""
SAMPLES = 768
"""The greatest number of pixels that are sampled along a row."""


class Banding(NamedTuple):
    """Offsets in the file's units: (layers, height, 1) and (layers, 1, width)."""

    rows: Array
    columns: Array

    @property
    def strength(self) -> float:
        """The root mean square of the offsets."""
        return float(np.hypot(self.rows.std(), self.columns.std()))

    @property
    def is_present(self) -> bool:
        return bool(self.rows.any() or self.columns.any())

    def within(self, tile: Tile) -> Array | None:
        """Return the offset of each pixel of a tile, or None if there is no banding."""
        if not self.is_present:
            return None
        shape = *self.rows.shape[:2], self.columns.shape[2]
        rows, columns = (tile.read(np.broadcast_to(offsets, shape)) for offsets in self)
        return np.asarray(rows + columns)


def _white_level(power: Array, scene: Array) -> tuple[float, float]:
    """Fit the white noise level and the scene's amplitude to `power`, by Whittle's likelihood."""
    whites = np.median(power) * np.geomspace(1e-4, 10, 36)[:, None, None]
    amplitudes = np.median(power / scene) * np.geomspace(1e-9, 10, 46)[:, None]
    chosen = slice(None, None, 1 + len(power) // 400)
    expected = whites + amplitudes * scene[chosen]
    costs = (np.log(expected) + power[chosen] / expected).sum(axis=2)
    white, amplitude = np.unravel_index(costs.argmin(), costs.shape)
    needed = costs[0].min() - costs.min() > 10  # nats; otherwise the scene alone explains it
    return float(whites[white, 0, 0]) * needed, float(amplitudes[amplitude, 0])


def _is_shared(steps: Array, pairs: Array) -> bool:
    """Tell whether the pieces of most rows share their steps from the row before.

    Edges are left out, because the letters of a line of print share theirs too.
    """
    sizes = np.abs(steps)
    sample = sizes[:, :, ::4][pairs[:, :, ::4]]
    if not sample.any():
        return False
    flat = pairs & (sizes <= EDGE * np.median(sample[sample > 0]))
    means = np.where(flat, steps, 0).sum(axis=2) / np.maximum(flat.sum(axis=2), 1)
    fine = np.diff(means, 3, axis=0)
    shared = np.median(fine, axis=1, keepdims=True)
    if np.median(np.abs(shared)) <= SHARED * np.median(np.abs(fine - shared)) + 1e-30:
        return False
    # Banding spares only clipped rows, whereas the gaps between lines of print are quiet.
    levels = ndimage.uniform_filter1d(np.abs(shared[shared != 0]), QUIET_ROWS)
    return bool(np.quantile(levels, 0.1) > EVENNESS * levels.mean())


def _offsets(image: Array, marks: Array, spread: Array) -> Array:
    """Return the offset of each row of one channel. `spread` is the line spread function."""
    height, stride = len(image), 1 + image.shape[1] // SAMPLES
    columns = slice(0, image.shape[1] // (stride * GROUPS) * stride * GROUPS, stride)
    values, known = image[:, columns], marks[:, columns] == PixelClass.DATA
    pairs = (known[1:] & known[:-1]).reshape(height - 1, GROUPS, -1)
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.diff(values.astype(float), axis=0).reshape(pairs.shape)
    if not _is_shared(steps, pairs):
        return np.zeros(height)
    sums, counts = np.where(pairs, steps, 0).sum(axis=2), pairs.sum(axis=2)
    profile = np.cumsum([0, *(sums.sum(axis=1) / np.maximum(counts.sum(axis=1), 1))])
    spectrum, frequency = scipy.fft.dct(profile, norm="ortho")[1:], np.arange(1, height) / height
    phases = np.exp(-1j * np.pi * np.outer(frequency, np.arange(len(spread))))
    scene = (np.abs(phases @ spread) ** 2 + 1e-9) / frequency**2
    white, amplitude = _white_level(spectrum**2 + 1e-30, scene)
    # A grating in the scene is a peak over the model, and is to stay.
    total = np.maximum(white + amplitude * scene, ndimage.uniform_filter1d(spectrum**2, 5) / 3)
    return np.asarray(scipy.fft.idct(np.append(0, spectrum * white / total), norm="ortho"))


def banding_of(pixels: Array, marks: Array | None, psf: Array) -> Banding:
    """Estimate the banding from the pixels that `marks` calls data. With None, return zeros."""
    rows, columns = (np.zeros((len(pixels), side), np.float32) for side in pixels.shape[1:])
    if marks is not None and min(pixels.shape[1:]) >= SMALLEST:
        for channel, image in enumerate(pixels):
            rows[channel] = _offsets(image, marks[channel], psf.sum(axis=1))
            columns[channel] = _offsets(image.T, marks[channel].T, psf.sum(axis=0))
    return Banding(rows[:, :, None], columns[:, None, :])
