"""Blur one plane of an image and add noise to it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.blur import blurred
from restore_cli.imaging.colour import linear_to_srgb, srgb_to_linear
from restore_cli.imaging.noise import Gaussian, Noise
from restore_cli.imaging.unobserved import interpolated
from restore_cli.pipeline.units import cast, extremes, full_scale


def degrade_plane(
    pixels: Array,
    out: Array,
    psf: Array,
    noise: Sequence[Noise],
    rng: np.random.Generator,
    *,
    periodic: bool = False,
    data_range: float | None = None,
    linear: bool = False,
) -> dict[str, Any]:
    """Degrade (channels, height, width) into `out`. Sources of noise apply in order."""
    if psf.size == 1 and not noise:
        out[:] = cast(pixels, out.dtype)
        return {"sigma": 0.0}
    white = full_scale(pixels, data_range)
    limits = (0.0, white) if white else extremes(pixels)
    finite = np.isfinite(pixels)
    image = interpolated(pixels.astype(np.result_type(pixels, out, np.float32)), finite)
    peak = white or (np.iinfo(pixels.dtype).max if pixels.dtype.kind in "iu" else 1.0)
    image = srgb_to_linear(image / peak) if linear else image
    for plane in image:
        # Without its mean, a large offset does not round the detail away.
        mean = float(plane.mean(dtype=float))
        plane[:] = blurred(plane - mean, psf, "periodic" if periodic else "reflect") + mean
    image = linear_to_srgb(image) * peak if linear else image
    variance = 0.0
    for source in noise:
        if isinstance(source, Gaussian):
            variance += source.level(float(image.var(dtype=float)), noisy=False) ** 2
        image = source.add(image, limits, rng)
    out[:] = cast(np.where(finite, image, pixels), out.dtype)
    return {"sigma": variance**0.5}
