"""XY and XZ views of a volume. They are sections, as a projection would fill a hollow bead."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from restore_cli.files.picture import Picture
from restore_cli.imaging import Array
from restore_cli.imaging.acquisition import Spacing

GAP = 4
"""Pixels between the views of a sheet."""
MOST_CHANNELS = 4
FOOT = 0.5
"""The part of its greatest contrast at which an object is taken to end."""
CAPTION = "XY above XZ"
ENDS = (0.001, 0.999)
"""The quantiles that are matched between channels."""


class Cut(NamedTuple):
    """Where a (depth, height, width) volume is looked at."""

    plane: int
    row: int
    column: int

    def views(self, volume: Array) -> tuple[Array, Array]:
        """XY and XZ."""
        return volume[self.plane], volume[:, self.row]


def _middle_of_peak(profile: Array) -> int:
    """Not the peak itself: a ring is busiest where a row only grazes it."""
    peak = int(profile.argmax())
    low = np.flatnonzero(profile < profile.min() + FOOT * np.ptp(profile))
    return int(low[low < peak].max(initial=-1) + low[low > peak].min(initial=len(profile))) // 2


def busiest(volume: Array) -> Cut:
    """Through the middle of the object with the most contrast."""

    def spread(values: Array, axis: int | None = None) -> Array:
        return np.asarray(np.nan_to_num(values.astype(np.float32), posinf=0, neginf=0).std(axis))

    plane = _middle_of_peak(np.array([spread(each) for each in volume]))
    return Cut(plane, *(_middle_of_peak(spread(volume[plane], axis)) for axis in (1, 0)))


def _around(centre: int, side: int, most: int) -> slice:
    start = max(0, min(centre - most // 2, side - most))
    return slice(start, start + most)


def _column(volume: Array, cut: Cut, spacing: Spacing, size: tuple[int, int]) -> Array:
    """XY above XZ, within `size`. Planes repeat, so that depth has the scale of width."""
    (xy, xz), (depth, height, width) = cut.views(volume), volume.shape
    stretch = spacing.z / spacing.x if spacing.z and spacing.x else 1.0
    rows = int(np.clip(round(depth * stretch), 1, size[0] // 3))
    xz = xz[((np.arange(rows) + 0.5) * depth / rows).astype(int)]
    xy = xy[_around(cut.row, height, size[0] - rows - GAP)]
    both = np.vstack([xy, np.full((GAP, width), np.nan, np.float32), xz])
    both = both[:, _around(cut.column, width, size[1] - GAP)]
    return np.pad(both, ((0, 0), (0, GAP)), constant_values=np.nan)


def _matched(channels: list[Array]) -> list[Array]:
    """All in the first one's range, as one dye may be far dimmer than another."""
    known = (each[np.isfinite(each)] for each in channels)
    ends = [np.quantile(each, ENDS) if each.size else np.zeros(2) for each in known]
    lows, spans = [low for low, _ in ends], [high - low or 1 for low, high in ends]
    return [
        (each - low) * (spans[0] / span) + lows[0]
        for each, low, span in zip(channels, lows, spans, strict=True)
    ]


def sheets(images: Sequence[Array], like: Picture, side: int) -> list[Array] | None:
    """For each image, a (1, height, width) sheet within `side`. None if `like` is no volume.

    The images are (planes, height, width), and start with the planes of `like`. A sheet shows the
    first time point, with the channels side by side, all cut where the first image is busiest.
    The first channel keeps its units.
    """
    stack, axes = like.pixels.shape[:-3], like.stack_axes
    count = math.prod(stack) * like.channels
    if "Z" not in axes or len(images[0]) < count:
        return None
    order = np.arange(count).reshape(*stack, like.channels)
    order = np.moveaxis(order, axes.index("Z"), -1)
    first = tuple(slice(None) if axis == "C" else 0 for axis in axes.replace("Z", ""))
    channels = order[first].reshape(-1, order.shape[-1])[:MOST_CHANNELS]
    cuts, size = [busiest(images[0][each]) for each in channels], (side, side // len(channels))
    columns = [
        np.stack([_column(image[planes], cut, like.acquisition.spacing, size) for image in images])
        for planes, cut in zip(channels, cuts, strict=True)
    ]
    return list(np.concatenate(_matched(columns), axis=2)[:, None, :, :-GAP])
