"""Orthogonal XY and XZ sections of a volume. A projection would make a hollow object look solid."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from restore_cli.files.picture import Picture
from restore_cli.imaging import Array
from restore_cli.imaging.acquisition import Spacing
from restore_cli.imaging.boxes import window_around

GAP = 4
"""The space between the views of a montage, in pixels."""
MAX_CHANNELS = 4
EDGE_LEVEL = 0.5
"""An object ends where its contrast falls to this fraction of its maximum."""
CAPTION = "XY above XZ"
DISPLAY_QUANTILES = (0.001, 0.999)
"""The quantiles that are matched between the channels."""


class SectionPoint(NamedTuple):
    """The voxel of a (depth, height, width) volume that the sections pass through."""

    plane: int
    row: int
    column: int

    def views(self, volume: Array) -> tuple[Array, Array]:
        """Return the XY and the XZ section."""
        return volume[self.plane], volume[:, self.row]


def _middle_of_peak(profile: Array) -> int:
    """Return the midpoint of the peak's extent. A ring's profile is highest at its rim."""
    peak = int(profile.argmax())
    low = np.flatnonzero(profile < profile.min() + EDGE_LEVEL * np.ptp(profile))
    return int(low[low < peak].max(initial=-1) + low[low > peak].min(initial=len(profile))) // 2


def find_salient_point(volume: Array) -> SectionPoint:
    """Return the centre of the object with the highest contrast."""

    def spread(values: Array, axis: int | None = None) -> Array:
        return np.asarray(np.nan_to_num(values.astype(np.float32), posinf=0, neginf=0).std(axis))

    plane = _middle_of_peak(np.array([spread(each) for each in volume]))
    return SectionPoint(plane, *(_middle_of_peak(spread(volume[plane], axis)) for axis in (1, 0)))


def _orthogonal_views(
    volume: Array, point: SectionPoint, spacing: Spacing, size: tuple[int, int]
) -> Array:
    """Return XY above XZ, cropped to `size`. Planes are repeated to give Z the scale of X."""
    (xy, xz), (depth, height, width) = point.views(volume), volume.shape
    stretch = spacing.z / spacing.x if spacing.z and spacing.x else 1.0
    rows = int(np.clip(round(depth * stretch), 1, size[0] // 3))
    xz = xz[((np.arange(rows) + 0.5) * depth / rows).astype(int)]
    xy = xy[window_around(point.row, height, size[0] - rows - GAP)]
    both = np.vstack([xy, np.full((GAP, width), np.nan, np.float32), xz])
    both = both[:, window_around(point.column, width, size[1] - GAP)]
    return np.pad(both, ((0, 0), (0, GAP)), constant_values=np.nan)


def _match_ranges(channels: list[Array]) -> list[Array]:
    """Rescale all channels to the first one's range, because one dye may be far dimmer."""
    known = (each[np.isfinite(each)] for each in channels)
    ends = [np.quantile(each, DISPLAY_QUANTILES) if each.size else np.zeros(2) for each in known]
    lows, spans = [low for low, _ in ends], [high - low or 1 for low, high in ends]
    return [
        (each - low) * (spans[0] / span) + lows[0]
        for each, low, span in zip(channels, lows, spans, strict=True)
    ]


def make_montages(images: Sequence[Array], template: Picture, side: int) -> list[Array] | None:
    """Return a (1, height, width) montage of each image, or None if `template` is no volume.

    The images have the shape (planes, height, width), and start with the planes of `template`. A
    montage is at most `side` pixels wide and high. It shows the first time point with the channels
    side by side, cut at the first image's salient points. The first channel keeps its units.
    """
    stack, axes = template.pixels.shape[:-3], template.stack_axes
    count = math.prod(stack) * template.channels
    if "Z" not in axes or len(images[0]) < count:
        return None
    order = np.arange(count).reshape(*stack, template.channels)
    order = np.moveaxis(order, axes.index("Z"), -1)
    first = tuple(slice(None) if axis == "C" else 0 for axis in axes.replace("Z", ""))
    channels = order[first].reshape(-1, order.shape[-1])[:MAX_CHANNELS]
    points, size = (
        [find_salient_point(images[0][each]) for each in channels],
        (side, side // len(channels)),
    )
    columns = [
        np.stack(
            [
                _orthogonal_views(image[planes], point, template.acquisition.spacing, size)
                for image in images
            ]
        )
        for planes, point in zip(channels, points, strict=True)
    ]
    return list(np.concatenate(_match_ranges(columns), axis=2)[:, None, :, :-GAP])
