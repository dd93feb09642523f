"""Fold a kernel that is far wider than the frame, so that the cost depends only on the frame.

A mirrored or periodic scene repeats every two frames, so kernel offsets that far apart see the same
pixel, and their weights can be added. This is exact for those boundaries. For an unknown boundary,
it assumes that the distant scene resembles the near one, which the data cannot contradict.
"""

from dataclasses import replace

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.model import BlurModel, Field

MAX_UNFOLDED_SIDE = 31
"""A kernel of up to this many pixels a side is never folded, because it is cheap on any frame."""
MAX_FAR_LIGHT = 0.25
"""A warning is given if more than this fraction of the light comes from over a frame away."""


def _fold_axis(kernels: Array, axis: int, side: int) -> Array:
    """Fold one axis onto the offsets -side to side. The two ends are one offset, and share its
    weight."""
    profile = np.moveaxis(kernels, axis, 0)
    folded = np.zeros((2 * side + 1, *profile.shape[1:]), kernels.dtype)
    for offset, weights in enumerate(profile, -(len(profile) // 2)):
        folded[(offset + side) % (2 * side)] += weights
    folded[0] = folded[-1] = folded[0] / 2
    return np.moveaxis(folded, 0, axis)


def _near_fraction(field: Field, frame: tuple[int, ...]) -> float:
    """Return the fraction of the kernels' sum that lies within one frame of the origin."""
    rows, columns = (
        slice(max(0, length // 2 - side), length // 2 + side + 1)
        for length, side in zip(field.kernel_shape[-2:], frame, strict=True)
    )
    return float(field.kernels[..., rows, columns].sum() / field.kernels.sum())


def fold_to_frame(model: BlurModel, frame: tuple[int, ...]) -> BlurModel:
    """Return the blur model with its kernels folded for images of this height and width."""
    fields, light = [], 1.0
    for field in model.fields:
        kernels = field.kernels
        for axis, side in zip((-2, -1), frame, strict=True):
            if kernels.shape[axis] > max(2 * side + 1, MAX_UNFOLDED_SIDE):
                kernels = _fold_axis(kernels, axis, side)
        if kernels is not field.kernels:
            light = min(light, _near_fraction(field, frame))
        fields.append(field._replace(kernels=kernels))
    far = 1 - light
    warning = f"the PSF is far wider than the image: {far:.0%} of its light comes from outside"
    warnings = (*model.warnings, warning) if far > MAX_FAR_LIGHT else model.warnings
    return replace(model, fields=tuple(fields), warnings=warnings)
