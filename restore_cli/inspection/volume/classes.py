"""Which voxels are data, and which are fill, hot pixels or saturated."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.operators.volume import Box
from restore_cli.imaging.units import Scale
from restore_cli.imaging.volume import Volume
from restore_cli.inspection import PixelClass
from restore_cli.inspection.noise.volume import NoiseModel
from restore_cli.pipeline.foreign import put_back
from restore_cli.threads import in_pieces

LEAST_FILL = 0.005
"""The part of the sampled voxels that fill must take."""
RARE = 0.25
"""Beside fill, at most this part of the voxels has its value. Beside mere darkness, most have."""
ROUGH = 0.2
"""Of noisy voxels, at least this part lies above or below both neighbours in its row."""
RAMP = 0.85
"""Two pixels from fill, the image has this part of its level at three. A clipped slope has less."""
SPIKE = 6.0
"""Standard deviations by which a hot pixel stands above its neighbours, at least."""
BEYOND = 1e12
"""On the scale of 255. Such a value is a marker of missing data, and its square would overflow."""


def _flat(voxels: Array) -> Array:
    size = 1, 3, 3
    return np.asarray(ndimage.minimum_filter(voxels, size) == ndimage.maximum_filter(voxels, size))


def _rises_from(value: float, samples: Sequence[Array], fills: Sequence[Array]) -> bool:
    """Whether the image slopes up from the value, as it does from a raised black level."""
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
    """What deskewing or stitching left where nothing was seen: one value, with noise next to it."""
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


def sharpness_of(kernel: Array) -> float:
    """How much more steeply a point falls to its neighbours than from them to the next ones."""
    z, y, x = np.add(np.unravel_index(kernel.argmax(), kernel.shape), (0, 2, 2))
    plane = np.pad(kernel[z], 2)
    near, far = (plane[[y - n, y + n, y, y], [x, x, x - n, x + n]].mean() for n in (1, 2))
    return float((plane[y, x] - near) / max(near - far, 1e-6 * plane[y, x]))


class Classified(NamedTuple):
    voxels: Array
    """As they came."""
    image: Array
    """On the scale of 255, with hot pixels mended, and 0 where there is no data."""
    classes: Array

    @property
    def observed(self) -> Array:
        return np.asarray((self.classes == PixelClass.DATA) | self.saturated)

    @property
    def saturated(self) -> Array:
        return np.asarray(self.classes == PixelClass.LOWER_BOUND)

    def only_data(self) -> Array:
        """With NaN for the rest."""
        return np.where(self.classes == PixelClass.DATA, self.image, np.float32(np.nan))

    def counts(self) -> Array:
        return np.array([np.count_nonzero(self.classes == kind.value) for kind in PixelClass])

    def put_back(self, out: Array, nodata: tuple[float, ...]) -> Array:
        """`out`, with the foreign voxels as they came."""
        put_back(Frame(self.voxels, nodata=nodata), self.classes, out)
        return out


@dataclass(frozen=True)
class Camera:
    """What has been found out about a volume's values."""

    scale: Scale
    fill: float | None = None
    saturation: float = np.inf
    """Both are in the file's units."""
    noise: NoiseModel | None = None
    sharpness: float | None = None
    """The PSF's. Without it and the noise, no pixel is taken for a hot one."""
    blank_planes: tuple[int, ...] = ()

    def _mend(self, image: Array, classes: Array) -> None:
        """Replace the pixels that are sharper than the PSF allows by their neighbours' mean."""
        assert self.noise and self.sharpness is not None
        data = np.where(classes == PixelClass.DATA, image, np.float32(np.nan))
        wide = np.pad(data, [(0, 0), (2, 2), (2, 2)], mode="reflect")
        near = wide[:, 1:-3, 2:-2] + wide[:, 3:-1, 2:-2] + wide[:, 2:-2, 1:-3] + wide[:, 2:-2, 3:-1]
        near /= 4
        sigma = np.sqrt(self.noise.variance(near)) + np.float32(self.noise.gain / 2)
        z, y, x = place = np.nonzero(image - near > SPIKE * sigma)
        far = np.min([wide[z, y + a, x + b] for a, b in ((0, 2), (4, 2), (2, 0), (2, 4))], axis=0)
        allowed = 2 * self.sharpness * (np.maximum(near[place] - far, 0) + sigma[place])
        hot = (image[place] - near[place] > SPIKE * sigma[place] + allowed) & (
            classes[place] != PixelClass.FOREIGN
        )
        place = z[hot], y[hot], x[hot]
        image[place], classes[place] = near[place], PixelClass.DEFECT

    def _mark_fill(self, voxels: Array, classes: Array) -> None:
        fill = voxels == self.fill
        if fill.any():  # its rim has been interpolated from both sides
            rim = ndimage.maximum_filter(ndimage.minimum_filter(fill, (1, 3, 3)), (1, 5, 5))
            classes[rim], classes[fill] = PixelClass.DEFECT, PixelClass.FOREIGN

    def classified(self, volume: Volume, box: Box) -> Classified:
        voxels, foreign = volume.read(box)
        image, classes = self.scale.inward(voxels), np.zeros(voxels.shape, np.uint8)
        foreign[np.isin(range(box[0].start, box[0].stop), self.blank_planes)] = True

        def classify(planes: slice) -> None:
            part, kinds = image[planes], classes[planes]
            kinds[voxels[planes] >= self.saturation] = PixelClass.LOWER_BOUND
            if self.fill is not None:
                self._mark_fill(voxels[planes], kinds)
            kinds[foreign[planes] | ~(np.abs(part) < BEYOND)] = PixelClass.FOREIGN
            part[(kinds == PixelClass.FOREIGN) | (kinds == PixelClass.DEFECT)] = 0
            if self.noise and self.sharpness is not None:
                self._mend(part, kinds)

        in_pieces(classify, len(image), image.size)
        return Classified(voxels, image, classes)
