"""Find the constant value with which deskewing or stitching has padded a volume."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array

LEAST_FILL = 0.005
"""The least fraction of the sampled voxels that padding must take up."""
RARE = 0.25
"""At most this fraction of the voxels beside padding has its value. Beside darkness, most do."""
ROUGH = 0.2
"""In noisy data, at least this fraction of the voxels is a local extreme within its row."""
RAMP = 0.85
"""The least ratio of the levels at two and at three pixels from padding. A clipped slope has
less."""


def _flat(voxels: Array) -> Array:
    size = 1, 3, 3
    return np.asarray(ndimage.minimum_filter(voxels, size) == ndimage.maximum_filter(voxels, size))


def _rises_from(value: float, samples: Sequence[Array], fills: Sequence[Array]) -> bool:
    """Tell whether the image slopes up from the value, as it does from a raised black level."""
    levels = []
    for distance in (2, 3):  # the first may have been interpolated
        rings = []
        for sample, fill in zip(samples, fills, strict=True):
            near, far = (
                ndimage.maximum_filter(fill, (1, n, n))
                for n in (2 * distance + 1, 2 * distance + 3)
            )
            rings.append(sample[far & ~near & np.isfinite(sample)] - value)
        levels.append(np.concatenate(rings))
    return not all(map(len, levels)) or 0 < levels[0].mean() < RAMP * levels[1].mean()


def fill_value(samples: Sequence[Array]) -> float | None:
    """Return the value of the padding, which is constant and has noisy data beside it, or None."""
    samples = [sample[:: -(-len(sample) // 4)].astype(float) for sample in samples]
    flats = [_flat(np.nan_to_num(sample)) & np.isfinite(sample) for sample in samples]
    found = np.concatenate([sample[flat] for sample, flat in zip(samples, flats, strict=True)])
    values, counts = np.unique(found, return_counts=True)
    if not counts.size or counts.max() < LEAST_FILL * sum(sample.size for sample in samples):
        return None
    value, beside, turning = float(values[counts.argmax()]), [], []
    for sample, flat in zip(samples, flats, strict=True):
        near, far = (ndimage.maximum_filter(flat & (sample == value), (1, n, n)) for n in (3, 9))
        ring = (far & ~near & np.isfinite(sample))[..., 1:-1]
        slopes = np.sign(np.diff(np.nan_to_num(sample)))
        beside.append(sample[..., 1:-1][ring])
        turning.append((slopes[..., 1:] * slopes[..., :-1] < 0)[ring])
    ring = np.concatenate(beside)
    if not ring.size or np.mean(ring == value) > RARE or np.concatenate(turning).mean() < ROUGH:
        return None
    saturated = value > ring.max() and np.quantile(ring, 0.9) > 0.8 * value
    fills = [flat & (sample == value) for sample, flat in zip(samples, flats, strict=True)]
    return None if saturated or _rises_from(value, samples, fills) else value
