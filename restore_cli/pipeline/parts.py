"""A box of a picture's planes, as a picture of its own. The whole need not be in memory."""

import math
from dataclasses import replace

import numpy as np

from restore_cli.errors import InputError
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array
from restore_cli.imaging.boxes import Box, grid
from restore_cli.imaging.model import BlurModel

PART = 2**22
"""Pixels. Smaller parts would cost more in bookkeeping, and larger ones lose more to a kill."""


def cut(picture: Picture, whole_axis: int | None = None) -> list[Box]:
    """Runs of whole planes, in order. None is cut along `whole_axis` of the stack."""
    shape = picture.pixels.shape
    cell = [side if n == whole_axis else 1 for n, side in enumerate(shape[:-3])] + [*shape[-3:]]
    for axis in reversed(range(len(shape) - 3)):
        if axis != whole_axis:
            cell[axis] = max(1, min(PART // math.prod(cell[:-1]), shape[axis]))
        if cell[axis] < shape[axis]:
            break
    return grid(shape, cell)


def middle(picture: Picture) -> Box:
    """All of a picture that is in memory; else the plane that is halfway through it."""
    stack = picture.pixels.shape[:-3]
    if isinstance(picture.pixels, np.ndarray):
        return tuple(slice(0, side) for side in stack)
    return tuple(slice(n, n + 1) for n in map(int, np.unravel_index(math.prod(stack) // 2, stack)))


def _channels(picture: Picture, box: Box) -> slice:
    axis = picture.channel_axis
    if axis is None:
        return slice(None)
    return slice(box[axis].start * picture.channels, box[axis].stop * picture.channels)


def of_mask(mask: Array | None, picture: Picture, box: Box) -> Array | None:
    """Its axes are the picture's last ones. Where it has length 1, it holds for all planes."""
    if mask is None:
        return None
    stack = picture.pixels.shape[:-3]
    axes = range(len(stack) + 2 - mask.ndim, len(stack))
    lengths = dict(zip(axes, mask.shape, strict=False))
    if any(axis < 0 or length not in (1, stack[axis]) for axis, length in lengths.items()):
        sizes = ("×".join(map(str, size[::-1])) for size in (mask.shape, picture.pixels.shape[:-1]))
        raise InputError("the mask is {}, but the image is {}".format(*sizes))
    return mask[tuple(box[axis] if n > 1 else slice(None) for axis, n in lengths.items())]


def of_picture(picture: Picture, box: Box) -> Picture:
    """It keeps all its axes. Its pixels are read."""
    acquisition, channels = picture.acquisition, _channels(picture, box)
    return replace(
        picture,
        pixels=picture.pixels[box],
        invalid=of_mask(picture.invalid, picture, box),
        acquisition=replace(
            acquisition,
            optics=acquisition.optics[channels],
            channels=acquisition.channels[channels],
        ),
    )


def of_model(model: BlurModel, picture: Picture, box: Box) -> BlurModel:
    if len(model.fields) == 1:
        return model
    numbers = range(picture.all_channels)[_channels(picture, box)]
    return replace(model, fields=tuple(map(model.of, numbers)))
