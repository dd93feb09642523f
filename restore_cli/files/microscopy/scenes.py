"""From a file's own axes to pictures, and back."""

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
"""S runs over the samples of one pixel, such as red, green and blue."""


def scene(
    array: Array, axes: Sequence[str], acquisition: Acquisition, held: dict[str, int] | None = None
) -> Picture:
    """The stack's axes keep their order, and those of length 1 are left out."""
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
        optics=_for_each(acquisition.optics, count, min(samples, 3), Optics()),
        channels=_for_each(acquisition.channels, count, min(samples, 3), Channel()),
    )
    pixels = view(array, axes, [*stack, *FRAME], held)
    extras = int(samples == 4)
    return Picture(pixels, colour, extras, axes="".join(stack), acquisition=acquisition)


def _for_each(stated: tuple[T, ...], count: int, samples: int, blank: T) -> tuple[T, ...]:
    """One for each sample of each channel, or none if nothing is known."""
    if len(stated) != count * samples:
        padded = (*stated, *[blank] * count)[:count]
        stated = tuple(each for each in padded for _ in range(samples))
    return stated if any(each != blank for each in stated) else ()


def scenes(
    array: Array, axes: Sequence[str], describe: Callable[[dict[str, int]], Acquisition]
) -> list[Picture]:
    """A picture for each place along the other axes: positions, tiles, angles and the like."""
    others = {a: n for a, n in zip(axes, array.shape, strict=True) if a not in (*STACK, *FRAME)}
    places = (dict(zip(others, at, strict=True)) for at in np.ndindex(*others.values()))
    return [scene(array, axes, describe(place), place) for place in places]


def named_axes(picture: Picture) -> str:
    """For formats that know only T, C and Z: an unknown axis takes a name that is free."""
    free, axes = [axis for axis in "ZTC" if axis not in picture.stack_axes], ""
    if picture.stack_axes.count("Q") > len(free):
        raise InputError("this format cannot hold more axes than T, C and Z; write NPY")
    for axis in reversed(picture.stack_axes):
        axes = (free.pop(0) if axis == "Q" else axis) + axes
    return axes
