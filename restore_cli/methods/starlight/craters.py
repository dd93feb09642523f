"""Keep flat-topped stars from becoming rings.

On a plate or in a stretched image, a bright star is a disc with a sharper edge than the PSF allows,
and its deconvolution is a ring. The data show no hole, so the result should claim none. Its values
there are rearranged into the order of the smoothed data (exact histogram specification), which
conserves the flux.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.filters import FWHM_PER_SIGMA, find_peaks, ramp, smooth_by_variance

MIN_HEIGHT = 4.0
"""The height above the background, in σ, from which a source is examined."""
MAX_RADIUS = 8.0
"""The largest radius of a star's disc, in FWHMs of the PSF."""
EDGE_LEVEL = 0.55
"""A source's disc is the area above this fraction of its height."""
TOP_LEVEL = 0.9
"""The data have no hole if the disc's centre reaches this fraction of its height."""
FLATNESS_RAMP = (0.22, 0.28)
"""A disc counts in part, and in full, if these fractions of it lie above `TOP_LEVEL`. For a
Gaussian, the fraction is 0.18, and for a galaxy it is less."""
SECTORS = 8
"""The number of directions in which the rim of a crater is looked for."""
DEPTH_RAMP = (0.0, 0.05)
"""A crater is filled in part, and in full, from these depths as a fraction of its rim."""


class Disc(NamedTuple):
    """The pixels of a flat-topped source, from its centre outward."""

    rows: Array
    columns: Array
    sectors: Array
    """The direction of each pixel from the centre, as an index."""
    weight: float
    """How clearly its top is flat, from 0 to 1."""


def _disc(light: Array, peak: tuple[int, int], width: float) -> Disc | None:
    """Return the disc around one peak, or None if it is not a compact source with a flat top."""
    radius = int(MAX_RADIUS * width)
    top, left = (max(n - radius, 0) for n in peak)
    part, height = light[top : peak[0] + radius + 1, left : peak[1] + radius + 1], light[peak]
    labels = ndimage.label(part > EDGE_LEVEL * height)[0]
    inside = labels == labels[peak[0] - top, peak[1] - left]
    places = np.array(np.nonzero(inside))
    if np.ptp(places, axis=1).max() > 1.5 * radius or part[inside].max() > height:
        return None
    centre, flatness = places.mean(axis=1), np.mean(part[inside] > TOP_LEVEL * height)
    weight = float(ramp(flatness, FLATNESS_RAMP))
    if not weight or len(places.T) < max(2 * SECTORS, width**2):
        return None
    if part[tuple(np.rint(centre).astype(int))] < TOP_LEVEL * height:
        return None
    # Smoothing hides the noise on the flat top, so that the order falls from the centre.
    order = np.argsort(-ndimage.gaussian_filter(part * inside, len(places.T) ** 0.5 / 5)[inside])
    rows, columns = places[:, order]
    angles = np.arctan2(rows - centre[0], columns - centre[1]) / (2 * np.pi) % 1
    return Disc(rows + top, columns + left, (angles * SECTORS).astype(int) % SECTORS, weight)


def find_discs(light: Array, noise: Array, width: float) -> list[Disc]:
    """Find the flat-topped sources in a starless image above its background."""
    smooth = smooth_by_variance(light, min((width / FWHM_PER_SIGMA / 2) ** 2, 1 / 3))
    peaks = find_peaks(smooth, smooth > MIN_HEIGHT * noise, max(1, int(width)))
    discs = (_disc(smooth, peak, width) for peak in zip(*peaks, strict=True))
    return [disc for disc in discs if disc]


def fill_craters(light: Array, discs: list[Disc]) -> None:
    """Rearrange the deconvolved `light`, in place, in each disc where a rim encloses the centre."""
    for rows, columns, sectors, flatness in discs:
        values, rims = light[rows, columns], np.zeros(SECTORS)
        np.maximum.at(rims, sectors, values)
        # A pair of stars has a rim in at most half of the directions.
        rim, centre = np.sort(rims)[SECTORS // 4], values[: max(1, len(values) // 16)].mean()
        weight = ramp(1 - centre / rim, DEPTH_RAMP) if rim > 0 else 0.0
        light[rows, columns] += flatness * weight * (np.sort(values)[::-1] - values)
