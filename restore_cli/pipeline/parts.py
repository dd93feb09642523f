"""A box of a picture's planes, as a picture of its own. The whole need not be in memory."""

import math
from dataclasses import replace

import numpy as np

from restore_cli.files.frames import broadcast_mask
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array
from restore_cli.imaging.boxes import Box, grid
from restore_cli.imaging.model import BlurModel

PART = 2**22
"""In pixels. Smaller parts need more bookkeeping, and larger ones lose more when a run is
killed."""


def cut(picture: Picture, whole_axis: int | None = None) -> list[Box]:
    """Split a stack into runs of whole planes, in order, without cutting `whole_axis`."""
    shape = picture.pixels.shape
    cell = [side if n == whole_axis else 1 for n, side in enumerate(shape[:-3])] + [*shape[-3:]]
    for axis in reversed(range(len(shape) - 3)):
        if axis != whole_axis:
            cell[axis] = max(1, min(PART // math.prod(cell[:-1]), shape[axis]))
        if cell[axis] < shape[axis]:
            break
    return grid(shape, cell)


def middle(picture: Picture) -> Box:
    """Return a picture that is in memory as it is, and the middle plane of any other."""
    stack = picture.pixels.shape[:-3]
    if isinstance(picture.pixels, np.ndarray):
        return tuple(slice(0, side) for side in stack)
    return tuple(slice(n, n + 1) for n in map(int, np.unravel_index(math.prod(stack) // 2, stack)))


def channels_of(picture: Picture, box: Box) -> slice:
    """Return which of the picture's channels the box holds."""
    axis = picture.channel_axis
    if axis is None:
        return slice(None)
    return slice(box[axis].start * picture.channels, box[axis].stop * picture.channels)


def of_mask(mask: Array | None, picture: Picture, box: Box) -> Array | None:
    """Select the planes of a picture's mask that `box` indexes. Rows and columns stay whole."""
    return None if mask is None else broadcast_mask(mask, picture)[box[: picture.pixels.ndim - 3]]


def of_picture(picture: Picture, box: Box) -> Picture:
    """Read this part of a picture, keeping all of its axes."""
    acquisition, channels = picture.acquisition, channels_of(picture, box)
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
    numbers = range(picture.all_channels)[channels_of(picture, box)]
    return replace(model, fields=tuple(map(model.of, numbers)))
