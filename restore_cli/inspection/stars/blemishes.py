"""Hot and dark pixels, bad lines and cosmic rays: what is sharper than any star.

A field's best-focused stars may be half as wide as its PSF, so the test leaves much room.
"""

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.filters import stamps

LEAST_HEIGHT = 5.0
"""In σ."""
SHOULDER = 0.24
"""A blemish's neighbours are under this part of what the PSF gives those of a star."""
WELL_SAMPLED, ONE_PIXEL = 0.3, 0.17
"""Shoulders of a PSF. Under the first a track may be a star; under the second, a lone pixel."""
ROUNDS = 2
"""The second finds what lay beside a brighter blemish."""


def shoulder_of(kernel: Array) -> float:
    """The height of the peak's two neighbours over its own, in the steeper direction."""
    [around] = stamps(kernel, np.divmod(np.array([kernel.argmax()]), kernel.shape[1]), 1)
    return float(min(around[1, ::2].mean(), around[::2, 1].mean()) / around[1, 1])


def _found(image: Array, sigma: Array, shoulder: float) -> tuple[Array, Array, Array]:
    """Rows, columns, and the median around each."""
    padded = np.pad(image, 2, "reflect")
    across = image - (padded[2:-2, 1:-3] + padded[2:-2, 3:-1]) / 2
    down = image - (padded[1:-3, 2:-2] + padded[3:-1, 2:-2]) / 2
    rows, columns = np.nonzero(np.maximum(abs(across), abs(down)) > 0.8 * LEAST_HEIGHT * sigma)
    around = np.lib.stride_tricks.sliding_window_view(padded, (5, 5))[rows, columns]
    noise, level = sigma[rows, columns], np.median(around.reshape(-1, 25), axis=1)
    around = around - level[:, None, None]
    height = around[:, 2, 2]
    pairs = np.stack([around[:, 2, 1:4:2], around[:, 1:4:2, 2]]) * np.sign(height)[:, None]
    flanks = np.abs(pairs).mean(axis=2)
    flank = flanks.min(axis=0) if shoulder > WELL_SAMPLED else flanks.max(axis=0)
    lone = flank + noise / 2 < SHOULDER * shoulder * np.abs(height)
    # On the flank of a star, the median is no background, and all pixels are far from it.
    scatter = np.median(np.abs(around).reshape(-1, 25), axis=1)
    bad = lone & (np.abs(height) > LEAST_HEIGHT * np.maximum(noise, scatter))
    bad &= (height < 0) | (shoulder > ONE_PIXEL)
    return rows[bad], columns[bad], level[bad]


def mended(image: Array, sigma: Array, shoulder: float) -> tuple[Array, Array]:
    """A copy with the median of its surroundings in place of each blemish, and their mask."""
    image, bad = image.copy(), np.zeros(image.shape, bool)
    for _ in range(ROUNDS if min(image.shape) > 2 else 0):
        rows, columns, level = _found(image, sigma, shoulder)
        image[rows, columns], bad[rows, columns] = level, True
    return image, bad
