"""A kernel far wider than the frame, folded so that the work depends on the frame alone.

A mirrored or periodic scene repeats after two frames, so offsets that far apart see the same
pixel, and their weights can be added. For those boundaries this is exact. Where the scene beyond
the frame is unknown, it says that the far scene is like the near one, which no data can refute.
"""

from dataclasses import replace

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.model import BlurModel, Field

NARROW = 31
"""Pixels. A kernel of up to this side costs little on any frame."""
FAR_LIGHT = 0.25
"""With more than this part of the light from over a frame away, the user is told."""


def _folded(kernels: Array, axis: int, side: int) -> Array:
    """To the offsets from -side to side. The two ends are one offset, and share its weight."""
    profile = np.moveaxis(kernels, axis, 0)
    folded = np.zeros((2 * side + 1, *profile.shape[1:]), kernels.dtype)
    for offset, weights in enumerate(profile, -(len(profile) // 2)):
        folded[(offset + side) % (2 * side)] += weights
    folded[0] = folded[-1] = folded[0] / 2
    return np.moveaxis(folded, 0, axis)


def _near_light(field: Field, frame: tuple[int, ...]) -> float:
    rows, columns = (
        slice(max(0, length // 2 - side), length // 2 + side + 1)
        for length, side in zip(field.kernel_shape[-2:], frame, strict=True)
    )
    return float(field.kernels[..., rows, columns].sum() / field.kernels.sum())


def within_reach(model: BlurModel, frame: tuple[int, ...]) -> BlurModel:
    """The model for images of this height and width."""
    fields, light = [], 1.0
    for field in model.fields:
        kernels = field.kernels
        for axis, side in zip((-2, -1), frame, strict=True):
            if kernels.shape[axis] > max(2 * side + 1, NARROW):
                kernels = _folded(kernels, axis, side)
        if kernels is not field.kernels:
            light = min(light, _near_light(field, frame))
        fields.append(field._replace(kernels=kernels))
    warning = f"the PSF is far wider than the image: {1 - light:.0%} of its light is from beyond"
    warnings = (*model.warnings, warning) if 1 - light > FAR_LIGHT else model.warnings
    return replace(model, fields=tuple(fields), warnings=warnings)
