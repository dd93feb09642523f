"""The modulation transfer function (MTF) of a slanted edge, by the method of ISO 12233.

The rows cross the edge at different subpixel positions, so together they oversample its profile.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from numpy.polynomial import Polynomial
from scipy import ndimage

from restore_cli.evaluation.catalogue import UnmeasurableError
from restore_cli.evaluation.measures.edges import steepest_points
from restore_cli.imaging import Array

STEP = 0.25
"""The spacing of the oversampled profile in pixels, as in the standard."""
MIN_SIDE = 20
MIN_REACH = 6
"""The pixels that must lie on each side of the edge."""
REACH_IN_RISES = 6
"""The profile extends to each side by this many times the distance in which the edge rises."""
MAX_SCATTER = 0.1
"""The most that the pixels may scatter about the profile, as a fraction of the edge's contrast."""
MAX_WANDER = 0.25
"""The most that the rows' edge positions may scatter about a smooth curve, in rise distances."""
SEARCH_SIDE, SEARCH_POINTS = 64, 40
"""If the image is not one edge, squares of this side around its steepest points are tried."""
NO_EDGE = "it shows no clean straight edge; select one with --region"


def _locate_edge(image: Array) -> tuple[Array, float]:
    """Return a rising, near-vertical edge's column in each row, and its rise distance in pixels."""
    slopes = ndimage.gaussian_filter1d(np.diff(image, axis=1), 1.5, axis=1)
    rows, columns = np.arange(len(image)), np.arange(slopes.shape[1]) + 0.5
    centres = columns[slopes.argmax(axis=1)]
    rise = float(np.median(slopes.sum(axis=1)) / np.median(slopes.max(axis=1)).clip(1e-9))
    if rise < 1:
        raise UnmeasurableError(NO_EDGE)
    for _ in range(3):
        curve = Polynomial.fit(rows, centres, 2)(rows)
        offsets = ((columns - curve[:, None]) / (2 * rise)).clip(-1, 1)
        weights = slopes * np.cos(np.pi / 2 * offsets) ** 2
        centres = (weights @ columns / weights.sum(axis=1).clip(1e-9)).clip(0, columns[-1])
    curve = Polynomial.fit(rows, centres, 2)(rows)
    if np.std(centres - curve) > MAX_WANDER * rise:
        raise UnmeasurableError(NO_EDGE)
    return np.asarray(curve), rise


def _edge_spread(image: Array) -> Array:
    """Return the edge spread function at intervals of `STEP` along the edge's normal."""
    if abs(np.mean(image[-1] - image[0])) > abs(np.mean(image[:, -1] - image[:, 0])):
        image = image.T
    image = image * np.sign(np.mean(image[:, -1] - image[:, 0]))
    curve, rise = _locate_edge(image)
    cosine = 1 / np.hypot(1, (curve[-1] - curve[0]) / (len(curve) - 1))
    distances = (np.arange(image.shape[1]) - curve[:, None]) * cosine
    reach = min(REACH_IN_RISES * rise, -np.median(distances[:, 0]), np.median(distances[:, -1]))
    if reach < max(MIN_REACH, 1.5 * rise):
        raise UnmeasurableError(NO_EDGE)
    half = int(reach / STEP)
    bins = np.rint(distances / STEP).astype(int) + half
    inside = (bins >= 0) & (bins <= 2 * half)
    bins, distances, values = bins[inside], distances[inside], image[inside]
    counts = np.bincount(bins, minlength=2 * half + 1)
    # Each bin's mean is placed at the mean distance of its pixels, which may be off its centre.
    places, means = (np.bincount(bins, each)[bins] / counts[bins] for each in (distances, values))
    places, first = np.unique(places, return_index=True)
    spread = np.interp(STEP * np.arange(-half, half + 1), places, means[first])
    contrast = spread[-1] - spread[0]
    if np.std(values - means) >= MAX_SCATTER * contrast or np.ptp(spread) > 2 * contrast:
        raise UnmeasurableError(NO_EDGE)
    if np.diff(places).max() > 2 * STEP:
        raise UnmeasurableError("its edge follows the pixel grid; slant it by about 5°")
    return np.asarray(spread)


def _mtf50_of_edge(image: Array) -> float:
    if min(image.shape) < MIN_SIDE or np.isnan(image).any():
        raise UnmeasurableError(NO_EDGE)
    line_spread = np.diff(_edge_spread(image.astype(float)))
    from_middle = np.abs(np.linspace(-1, 1, len(line_spread)))
    tukey = np.cos(np.pi * (from_middle - 0.5).clip(0)) ** 2
    frequencies = np.fft.rfftfreq(length := 8 * len(line_spread), STEP)
    # The binning and the finite difference each act as a box filter of one step.
    mtf = np.abs(np.fft.rfft(line_spread * tukey, length)) / np.sinc(frequencies * STEP) ** 2
    if not (below := np.flatnonzero((mtf < mtf[0] / 2) & (frequencies <= 1))).size:
        raise UnmeasurableError("its edge is not blurred, so the MTF never falls to a half")
    crossing = [below[0], below[0] - 1]
    return float(np.interp(mtf[0] / 2, mtf[crossing], frequencies[crossing]))


def _squares_on_edges(image: Array) -> Iterator[Array]:
    if min(image.shape) >= SEARCH_SIDE:
        corners = steepest_points(image).places.T[:SEARCH_POINTS] - SEARCH_SIDE // 2
        for top, left in corners.clip(0, np.subtract(image.shape, SEARCH_SIDE)):
            yield image[top : top + SEARCH_SIDE, left : left + SEARCH_SIDE]


def mtf50(image: Array) -> float:
    """Return the frequency in cycles per pixel at which the MTF falls to a half.

    If the (height, width) image is more than one edge, it is the median over its clean edges.
    """
    try:
        return _mtf50_of_edge(image)
    except UnmeasurableError:
        found = []
        for square in _squares_on_edges(image):
            with suppress(UnmeasurableError):
                found.append(_mtf50_of_edge(square))
        if not found:
            raise
        return float(np.median(found))
