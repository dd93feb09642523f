"""Convert between a file's own axes and pictures with the axes T, C and Z."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from restore_cli.errors import InputError
from restore_cli.files.microscopy.lazy import view
from restore_cli.files.picture import Colour, Picture
from restore_cli.imaging import Array
from restore_cli.imaging.acquisition import Acquisition, Channel, Optics

T = TypeVar("T")

STACK = ("T", "C", "Z")
UNKNOWN = "Q"
FRAME = ("Y", "X", "S")
"""The axes of one plane. S runs over the samples of a pixel, such as red, green and blue."""


def make_picture(
    array: Array, axes: Sequence[str], acquisition: Acquisition, fixed: dict[str, int] | None = None
) -> Picture:
    """Make a picture of the array, with any other axes at their indices in `fixed`.

    The stack's axes keep their order, and those of length 1 are dropped.
    """
    sizes = dict(zip(axes, array.shape, strict=True))
    stack = [axis for axis in axes if axis in (*STACK, UNKNOWN) and sizes[axis] > 1]
    samples = sizes.get("S", 1)
    colour: Colour = "grey" if samples == 1 else "rgb" if samples in (3, 4) else "channels"
    if "Z" not in stack:
        acquisition = replace(acquisition, spacing=acquisition.spacing._replace(z=None))
    if "T" not in stack:
        acquisition = replace(acquisition, interval=None)
    count = sizes.get("C", 1)
    acquisition = replace(
        acquisition,
        optics=_per_sample(acquisition.optics, count, min(samples, 3), Optics()),
        channels=_per_sample(acquisition.channels, count, min(samples, 3), Channel()),
    )
    pixels = view(array, axes, [*stack, *FRAME], fixed)
    extras = int(samples == 4)
    return Picture(pixels, colour, extras, axes="".join(stack), acquisition=acquisition)


def _per_sample(stated: tuple[T, ...], count: int, samples: int, blank: T) -> tuple[T, ...]:
    """Return one value for each sample of each channel, or none if nothing is known."""
    if len(stated) != count * samples:
        padded = (*stated, *[blank] * count)[:count]
        stated = tuple(each for each in padded for _ in range(samples))
    return stated if any(each != blank for each in stated) else ()


def split_scenes(
    array: Array, axes: Sequence[str], describe: Callable[[dict[str, int]], Acquisition]
) -> list[Picture]:
    """Make a picture for each index along the other axes, such as positions, tiles or angles."""
    others = {a: n for a, n in zip(axes, array.shape, strict=True) if a not in (*STACK, *FRAME)}
    places = (dict(zip(others, at, strict=True)) for at in np.ndindex(*others.values()))
    return [make_picture(array, axes, describe(place), place) for place in places]


def named_axes(picture: Picture) -> str:
    """Name each unknown axis with an unused one of Z, T and C, for formats that have only those."""
    free, axes = [axis for axis in "ZTC" if axis not in picture.stack_axes], ""
    if picture.stack_axes.count("Q") > len(free):
        raise InputError("this format cannot hold more axes than T, C and Z; write NPY")
    for axis in reversed(picture.stack_axes):
        axes = (free.pop(0) if axis == "Q" else axis) + axes
    return axes
