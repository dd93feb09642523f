"""Blur a plane or a volume, and add noise to it."""

from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from restore_cli.errors import InputError
from restore_cli.imaging import Array, tiles
from restore_cli.imaging.colour import linear_to_srgb, srgb_to_linear
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.model import BlurModel
from restore_cli.imaging.noise import Gaussian
from restore_cli.imaging.operators.varying import apply_blur
from restore_cli.imaging.operators.volume import VolumeBlur
from restore_cli.imaging.units import cast, copy_into, finite_range, full_scale
from restore_cli.imaging.unobserved import fill_holes
from restore_cli.inspection import Assumptions
from restore_cli.inspection.classes import marked
from restore_cli.pipeline.foreign import put_back
from restore_cli.pipeline.problems.base import NO_LINEAR
from restore_cli.records import PlaneRecord


class Degradation(NamedTuple):
    model: BlurModel
    assumptions: Assumptions
    """The sources of noise that it lists are applied in order."""
    rng: np.random.Generator


def _convolve_volume(scene: Array, kernel: Array, *, periodic: bool) -> Array:
    """Convolve a scene that is mirrored beyond its faces, or else repeats."""
    padding = [(0, 0)] * 3
    for axis, (side, reach) in enumerate(zip(scene.shape, kernel.shape, strict=True)):
        if not periodic:  # With its mirror image it repeats, however far the kernel reaches.
            more = min(next_fast_len(side + reach, real=True) - side, side)
            padding[axis] = more // 2, more - more // 2
    mean = float(scene.mean(dtype=float))
    wide = np.pad((scene - mean).astype(np.float32), padding, mode="symmetric")
    frame = tuple(slice(a, a + side) for (a, _), side in zip(padding, scene.shape, strict=True))
    return np.add(VolumeBlur(kernel, wide.shape)(wide)[frame], mean, dtype=scene.dtype)


def _blur_volume(frame: Frame, image: Array, known: Array, settings: Degradation) -> Array:
    """Use normalised convolution, because whole planes may be missing."""
    if settings.assumptions.linear:
        raise InputError(NO_LINEAR)
    kernel, periodic = (
        settings.model.volume_kernel(frame.first_channel),
        settings.assumptions.periodic,
    )
    image = _convolve_volume(np.where(known, image, 0), kernel, periodic=periodic)
    if not known.all():
        image /= np.maximum(_convolve_volume(known.astype("f4"), kernel, periodic=periodic), 1e-4)
    return image


def _blur_plane(frame: Frame, image: Array, known: Array, settings: Degradation) -> Array:
    assumptions, dtype = settings.assumptions, frame.pixels.dtype
    white = full_scale(dtype, assumptions.data_range) or (
        np.iinfo(dtype).max if dtype.kind in "iu" else 1.0
    )
    image = fill_holes(image, known)
    image = srgb_to_linear(image / white) if assumptions.linear else image
    for channel, scene in zip(frame.channels, image[:, None], strict=True):
        # With the mean taken off, a large offset does not round the detail away.
        mean, field = float(scene.mean(dtype=float)), settings.model.of(channel)
        scene[:] = apply_blur(
            scene - mean, field, "periodic" if assumptions.periodic else "reflect"
        )
        scene += mean
    return linear_to_srgb(image) * white if assumptions.linear else image


def degrade_frame(frame: Frame, out: Array, settings: Degradation) -> PlaneRecord:
    """Degrade into `out`. Only the pixels that are stated to be missing stay as they are."""
    (model, assumptions, rng), pixels = settings, frame.pixels
    if not assumptions.noise and all(model.of(c).kernels.size == 1 for c in frame.channels):
        copy_into(out, pixels, frame.blank)
        return PlaneRecord(sigma=0.0)
    marks, white = (
        marked(frame, None, detect=False),
        full_scale(pixels.dtype, assumptions.data_range),
    )
    limits = (0.0, white) if white else finite_range(pixels, marks)
    blur = _blur_volume if frame.volumetric else _blur_plane
    image = blur(
        frame, pixels.astype(np.result_type(pixels, out, np.float32)), marks == 0, settings
    )
    variance = 0.0
    for source in assumptions.noise:
        if isinstance(source, Gaussian):
            variance += source.level(float(image.var(dtype=float)), noisy=False) ** 2
        image = source.add(image, limits, rng)
    out[:] = cast(image, out.dtype)
    put_back(frame, tiles.whole(frame.extent), marks, out)
    return PlaneRecord(sigma=variance**0.5)
