"""Blur one plane of an image and add noise to it."""

from typing import NamedTuple

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.colour import linear_to_srgb, srgb_to_linear
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.model import BlurModel
from restore_cli.imaging.noise import Gaussian
from restore_cli.imaging.operators.varying import blurred
from restore_cli.imaging.units import cast, copy_into, extremes, full_scale
from restore_cli.imaging.unobserved import interpolated
from restore_cli.inspection import Assumptions
from restore_cli.inspection.classes import marked
from restore_cli.pipeline.foreign import put_back
from restore_cli.records import PlaneRecord


class Degradation(NamedTuple):
    model: BlurModel
    assumptions: Assumptions
    """Its sources of noise apply in order."""
    rng: np.random.Generator


def degrade_plane(plane: Frame, out: Array, settings: Degradation) -> PlaneRecord:
    """Degrade into `out`. Only pixels that are stated to be foreign stay as they are."""
    (model, assumptions, rng), pixels = settings, plane.pixels
    if not assumptions.noise and all(model.of(c).kernels.size == 1 for c in plane.channels):
        copy_into(out, pixels, plane.blank)
        return PlaneRecord(sigma=0.0)
    marks, white = (
        marked(plane, None, detect=False),
        full_scale(pixels.dtype, assumptions.data_range),
    )
    limits = (0.0, white) if white else extremes(pixels, marks)
    image = interpolated(pixels.astype(np.result_type(pixels, out, np.float32)), marks == 0)
    peak = white or (np.iinfo(pixels.dtype).max if pixels.dtype.kind in "iu" else 1.0)
    image = srgb_to_linear(image / peak) if assumptions.linear else image
    for channel, scene in zip(plane.channels, image[:, None], strict=True):
        # Without its mean, a large offset does not round the detail away.
        mean, field = float(scene.mean(dtype=float)), model.of(channel)
        scene[:] = blurred(scene - mean, field, "periodic" if assumptions.periodic else "reflect")
        scene += mean
    image = linear_to_srgb(image) * peak if assumptions.linear else image
    variance = 0.0
    for source in assumptions.noise:
        if isinstance(source, Gaussian):
            variance += source.level(float(image.var(dtype=float)), noisy=False) ** 2
        image = source.add(image, limits, rng)
    out[:] = cast(image, out.dtype)
    put_back(plane, marks, out)
    return PlaneRecord(sigma=variance**0.5)
