"""Blur a volume and add noise to it."""

import numpy as np
from scipy.fft import next_fast_len

from restore_cli.imaging import Array
from restore_cli.imaging.noise import Gaussian
from restore_cli.imaging.operators.volume import VolumeBlur
from restore_cli.imaging.units import cast, extremes, full_scale
from restore_cli.imaging.volume import Volume
from restore_cli.inspection import Assumptions, PixelClass
from restore_cli.inspection.volume.classes import Classified
from restore_cli.records import PlaneRecord


def blurred(scene: Array, kernel: Array, *, periodic: bool) -> Array:
    """Beyond its faces the scene is mirrored, or else repeats."""
    padding = [(0, 0)] * 3
    for axis, (side, reach) in enumerate(zip(scene.shape, kernel.shape, strict=True)):
        if not periodic:  # with its mirror image it repeats, however far the kernel reaches
            more = min(next_fast_len(side + reach, real=True) - side, side)
            padding[axis] = more // 2, more - more // 2
    mean = float(scene.mean(dtype=float))  # without it, an offset does not round the detail away
    wide = np.pad((scene - mean).astype(np.float32), padding, mode="symmetric")
    frame = tuple(slice(a, a + side) for (a, _), side in zip(padding, scene.shape, strict=True))
    return np.add(VolumeBlur(kernel, wide.shape)(wide)[frame], mean, dtype=scene.dtype)


def degrade_volume(
    volume: Volume, kernel: Array, out: Array, stated: Assumptions, rng: np.random.Generator
) -> PlaneRecord:
    """Only voxels that are stated to be foreign stay as they are."""
    voxels, foreign = volume.read(volume.whole)
    white = full_scale(voxels.dtype, stated.data_range)
    limits = (0.0, white) if white else extremes(voxels, foreign)
    image = voxels.astype(np.result_type(voxels, out, np.float32))
    image[foreign] = 0
    image = blurred(image, kernel, periodic=stated.periodic)
    if foreign.any():  # each voxel is the blur's mean over the data alone
        share = blurred((~foreign).astype(np.float32), kernel, periodic=stated.periodic)
        image /= np.maximum(share, 1e-4)
    variance = 0.0
    for source in stated.noise:
        if isinstance(source, Gaussian):
            variance += source.level(float(image.var(dtype=float)), noisy=False) ** 2
        image = source.add(image, limits, rng)
    classified = Classified(voxels, image, foreign * np.uint8(PixelClass.FOREIGN))
    out[:] = classified.put_back(cast(image, out.dtype), volume.nodata)
    return PlaneRecord(sigma=variance**0.5)
