"""Measure an image that has no reference.

Each channel is measured in each time point, and a z-stack in its best-focused plane. The image gets
the worst of these values.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from restore_cli.evaluation.catalogue import METRICS, PHYSICAL, Scores, UnmeasurableError
from restore_cli.evaluation.measures.edges import edge_width
from restore_cli.evaluation.measures.noise import noise_level
from restore_cli.evaluation.measures.resolution import resolution
from restore_cli.evaluation.measures.slanted_edge import mtf50
from restore_cli.files import axes
from restore_cli.files.frames import Foreign, Place, frames_at, places_in
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array, mosaic
from restore_cli.imaging.acquisition import Acquisition
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.resampling import bin_image
from restore_cli.imaging.units import Scale, evenly_spaced, finite_range

MOST_FRAMES = 64
"""The number of a channel's time points that are measured in a long series."""
FOCUS_PLANES = 32
"""The number of a z-stack's planes among which the best-focused one is chosen."""
SHARPNESS: dict[str, Callable[[Array], float]] = {
    "edge_width": edge_width,
    "mtf50": mtf50,
    "resolution": resolution,
}


class Measured(NamedTuple):
    scores: Scores
    reasons: dict[str, str]
    """Why each score that is None could not be measured."""


def _in_larger_pixels(name: str, value: float, size: float) -> float:
    """Convert a length or a frequency to units in which one pixel has this size."""
    return value / size if name == "mtf50" else value * size


def _best_focused(volume: Frame) -> Frame:
    """Return the plane of a volume that has the steepest gradients."""

    def plane_at(z: int) -> Frame:
        return replace(volume.part(slice(z, z + 1), slice(None), slice(None)), volumetric=False)

    def gradient_energy(plane: Frame) -> float:
        coarse = bin_image(np.where(plane.missing(), np.nan, plane.pixels), 2)
        return sum(float(np.nansum(np.diff(coarse, axis=axis) ** 2)) for axis in (1, 2))

    planes = evenly_spaced(list(range(volume.shape[0])), FOCUS_PLANES)
    return max(map(plane_at, planes), key=gradient_energy)


def _planes(picture: Picture, foreign: Foreign, most: int) -> Iterator[Frame]:
    """Yield the grey or RGB planes to measure. Only they are read."""
    picture = axes.as_volume_if_deep(picture)
    by_channel = defaultdict[int, list[Place]](list)
    for place in places_in(picture, volumetric=axes.volume_shape(picture)[0] > 1):
        by_channel[place.channel].append(place)
    for place in (each for own in by_channel.values() for each in evenly_spaced(own, most)):
        [frame] = frames_at(picture, [place], foreign, transparent=True)
        if frame.volumetric:
            yield _best_focused(frame)
        elif frame.rgb:
            yield frame
        else:
            for layer in range(frame.shape[0]):
                yield frame.part(slice(layer, layer + 1), slice(None), slice(None))


def _measure_plane(plane: Frame, names: Collection[str], reasons: dict[str, str]) -> Scores:
    """Measure one plane. A raw colour mosaic is measured behind one of its green filters."""
    pixel_size, scores = 1, Scores()
    if (parity := mosaic.green_parity(plane, detect=False)) is not None:
        plane, pixel_size = mosaic.extract_site(plane, mosaic.SITES[parity]), 2
    missing = plane.missing()
    low, high = finite_range(plane.pixels, missing)
    scale = Scale(low, high - low or 1.0)  # Squares of the file's own values could overflow.
    channels = scale.inward(plane.pixels)
    channels[missing] = np.nan
    grey = channels[0] if len(channels) == 1 else channels.mean(axis=0)
    for name in names:
        try:
            if name == "noise":
                variance = np.mean([noise_level(channel) ** 2 for channel in channels])
                scores[name] = math.sqrt(variance) / 255 * scale.span
            else:
                scores[name] = _in_larger_pixels(name, SHARPNESS[name](grey), pixel_size)
        except UnmeasurableError as error:
            reasons.setdefault(name, str(error))
    return scores


def _pixel_sizes(acquisition: Acquisition) -> dict[str, float | None]:
    """Return the size of a pixel in each physical unit, if it is stated and the pixel is square."""
    _, y, x = acquisition.spacing
    square = x and math.isclose(x, y or x, rel_tol=0.01)
    return {"um": x if square else None, "arcsec": acquisition.pixel_scale}


def measure(
    pictures: list[Picture],
    names: Collection[str],
    foreign: Foreign = Foreign(),  # noqa: B008
    most_frames: int = MOST_FRAMES,
    *,
    sharpest: bool = False,
) -> Measured:
    """Return the named measures, also in physical units if the file states a pixel size.

    With `sharpest`, the sharpness is that of the best plane and not of the worst.
    """
    in_pixels = dict.fromkeys(PHYSICAL[name][0] if name in PHYSICAL else name for name in names)
    found, reasons = defaultdict[str, list[float]](list), dict[str, str]()
    for picture in evenly_spaced(pictures, most_frames):
        sizes = _pixel_sizes(picture.acquisition)
        for plane in _planes(picture, foreign, most_frames):
            scores = _measure_plane(plane, in_pixels, reasons)
            for key, (name, unit) in PHYSICAL.items():
                if (value := scores.get(name)) is not None and (size := sizes[unit]):
                    scores[key] = _in_larger_pixels(name, value, size)
            for key, value in scores.items():
                found[key] += [] if value is None else [value]
    worst = Scores.fromkeys([*in_pixels, *names])
    for key, values in found.items():
        best = sharpest and key != "noise"
        worst[key] = max(values) if METRICS[key].higher_is_better == best else min(values)
    for key, (name, _) in PHYSICAL.items():
        no_size = "the file states no size of square pixels in this unit"
        reasons[key] = no_size if name in found else reasons.get(name, "")
    return Measured(worst, {key: reasons[key] for key in worst if worst[key] is None})
