"""Find bad lines, overlays and banding in a volume, with the detectors that planes have."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.frame import Frame
from restore_cli.inspection.banding import Banding, banding_of
from restore_cli.inspection.classes import PixelClass, marked

SAMPLED_PLANES = 8
"""The most planes that are averaged to find what all planes share."""
PROBED_PLANES = 3
"""If none of these has banding of its own, the other planes are not examined."""


class SensorFaults(NamedTuple):
    marks: Array
    """The class of each pixel in all planes. It broadcasts to the volume."""
    overlay: Array | None
    """(height, width): the values of the foreign pixels, if there are any."""
    banding: Banding


def focal_plane(kernel: Array) -> Array:
    """Return the plane of a 3-D PSF that holds its peak, normalised to a sum of 1."""
    plane = kernel[np.unravel_index(kernel.argmax(), kernel.shape)[0]]
    return np.asarray(plane / plane.sum())


def _plane(volume: Frame, index: int) -> Frame:
    return volume.part(slice(index, index + 1), slice(None), slice(None))


def sampled_planes(count: int, most: int) -> list[int]:
    """Return up to `most` indices that are spread over `count`, away from both ends."""
    return sorted({int((n + 0.5) * count / most) for n in range(most)})


def mean_plane(volume: Frame) -> tuple[Frame, Array]:
    """Return the mean of a sample of planes, and the mask of the pixels that are equal in all."""
    first, *others = (_plane(volume, z) for z in sampled_planes(volume.shape[0], SAMPLED_PLANES))
    total, count = np.zeros(first.shape), np.zeros(first.shape, np.uint8)
    unchanged = np.ones(first.shape, bool)
    for plane in (first, *others):
        known = ~plane.missing()
        np.add(total, plane.pixels, out=total, where=known)
        count += known
        unchanged &= plane.pixels == first.pixels
    mean = np.where(unchanged & (count > 0), first.pixels, total / np.where(count, count, np.nan))
    return replace(first, pixels=mean, volumetric=False, masks=(), nodata=()), unchanged


def _banding(volume: Frame, mean: Frame, marks: Array, psf: Array) -> Banding:
    """Return the offsets that all planes share, plus those of each plane if it has any."""
    fixed, depth = banding_of(mean.pixels, marks, psf), volume.shape[0]

    def of_plane(index: int, less: Banding) -> Banding:
        plane = _plane(volume, index)
        unknown = np.maximum(marks, plane.missing())
        return banding_of(plane.pixels - less.rows - less.columns, unknown, psf)

    if any(of_plane(z, fixed).is_present for z in sampled_planes(depth, PROBED_PLANES)):
        own = [of_plane(z, fixed) for z in range(depth)]
        return Banding(
            *(np.concatenate(each) + shared for shared, *each in zip(fixed, *own, strict=True))
        )
    return Banding(*(np.broadcast_to(offsets, (depth, *offsets.shape[1:])) for offsets in fixed))


def sensor_faults(volume: Frame, kernel: Array | None) -> SensorFaults:
    """Detect under the focal plane of the PSF `kernel`, its sharpest. With None, detect nothing."""
    unmarked, (depth, height, width) = np.zeros((1, 1, 1), np.uint8), volume.shape
    if kernel is None:
        rows, columns = np.zeros((depth, height, 1), "f4"), np.zeros((depth, 1, width), "f4")
        return SensorFaults(unmarked, None, Banding(rows, columns))
    psf, (mean, unchanged) = focal_plane(kernel), mean_plane(volume)
    marks = marked(mean, psf, detect=True)
    # An overlay is the same in every plane. So is a background that was clipped to black.
    overlaid = unchanged & (mean.pixels > np.fmin.reduce(mean.pixels, axis=None))
    found = marks == PixelClass.FOREIGN
    marks[found] = PixelClass.DATA
    marks[ndimage.binary_propagation(found & overlaid, mask=overlaid)] = PixelClass.FOREIGN
    banding = _banding(volume, mean, np.maximum(marks, np.isnan(mean.pixels)), psf)
    overlay = mean.pixels[0] if (marks == PixelClass.FOREIGN).any() else None
    return SensorFaults(marks if marks.any() else unmarked, overlay, banding)
