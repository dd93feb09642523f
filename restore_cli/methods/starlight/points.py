"""Stars: picked out of deconvolved light, and drawn again as round ones."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.filters import (
    FWHM,
    Places,
    add_stamps,
    axes_of,
    crests,
    peaks_of,
    stamps,
    width_of,
)
from restore_cli.imaging.model import Field
from restore_cli.inspection.stars.saturation import Core

GRID_VARIANCE = 0.25
"""In px². A point between two pixels cannot be drawn narrower."""
TOO_NARROW = 1.1
"""The samples of a narrower Gaussian would misplace a star, so it is shared among four pixels."""
WINDOW = 0.6
"""The radius within which a point's light is sought, in widths of the PSF."""
TOLERANCE = 0.12
"""A clump is a point if its variance is under this part of the PSF's: a star 6% too wide."""
NOISE_TOLERANCE = 4.0
"""What noise adds to that part, times the star's signal-to-noise ratio."""
SIGNAL = (5.0, 8.0)
"""The signal-to-noise ratios at which a clump begins to count as a star, and counts in full."""
DOMINANCE = (0.35, 0.55)
"""The same, for its part of all the light above the floor at its own peak. Less is a knot in a
galaxy, or a flaw of the PSF beside a bright star."""
WINGS, WINGS_REACH = 2.8, 8.0
"""The Moffat β of a real star, and how far it is followed, in widths."""
FURTHEST = 0.1
"""Pixels. A star is moved no further from where it was found."""
CLUTTER_SIDE = 6.0
"""Of the square in which clutter is measured, in widths of the PSF."""
CLUTTER_WEIGHT = 1.5
"""Clutter has longer tails than noise, and so counts for more."""


class Seeing(NamedTuple):
    width: float
    """The PSF's full width at half maximum, in pixels."""
    length: float
    """The same along its longer axis, where in the field that is longest."""
    narrowing: float
    """The variance that was taken off the PSF, and that a point therefore has on the grid."""
    peak: float
    """The PSF's highest value."""


class Stars(NamedTuple):
    places: Places
    clumps: Array
    """(stars, side, side): each one's light around its place."""

    def image(self, shape: tuple[int, ...]) -> Array:
        light = np.zeros(shape, np.float32)
        add_stamps(light, self.places, self.clumps)
        return light

    def scaled(self, factors: Array) -> "Stars":
        """By an image of factors."""
        radius = self.clumps.shape[1] // 2
        return Stars(self.places, self.clumps * stamps(factors, self.places, radius, 1))

    def moved(self, matched: Array, beneath: Array, kernel: Array) -> "Stars":
        """By a least-squares step, as far as the slope `beneath` can have pushed them.

        `matched` is their misfit, correlated with the kernel.
        """
        around, clumps = stamps(matched, self.places, 1), self.clumps
        fluxes = _centroids(clumps)[0]
        ground = stamps(beneath, self.places, clumps.shape[1], np.nan)
        relief = np.nanmax(ground, axis=(1, 2)) - np.nanmin(ground, axis=(1, 2))
        furthest = np.minimum(relief / (fluxes * kernel.max()), FURTHEST)
        for axis, line in ((1, around[:, :, 1]), (2, around[:, 1])):
            stiffness = np.square(np.diff(kernel, axis=axis - 1)).sum() + 1e-30
            step = ((line[:, 2] - line[:, 0]) / 2 / stiffness / fluxes).clip(-furthest, furthest)
            slope = ndimage.correlate1d(clumps, [-0.5, 0, 0.5], axis, mode="constant")
            clumps = clumps - step[:, None, None] * (slope - slope.mean(axis, keepdims=True))
        return Stars(self.places, clumps)


def seeing_of(field: Field) -> Seeing:
    kernel, short = field.at(0.5, 0.5), axes_of(field.sharpest)[0]
    widest = min(field.kernels.reshape(-1, *field.kernel_shape), key=np.max)
    narrowing = min(GRID_VARIANCE, (short / FWHM) ** 2 / 2)
    return Seeing(width_of(kernel), axes_of(widest)[1], narrowing, kernel.max())


def narrowed(kernels: Array, variance: float) -> Array:
    """Kernels of that much less variance, so that a point on the grid makes the true PSF."""
    padded = np.pad(kernels, [(0, 0)] * (kernels.ndim - 2) + [(1, 1)] * 2, "edge")
    around = padded[..., 1:-1, 2:] + padded[..., 1:-1, :-2]
    around += padded[..., 2:, 1:-1] + padded[..., :-2, 1:-1]
    result = np.maximum(kernels - variance / 2 * (around - 4 * kernels), 0)
    return np.asarray(result / result.sum(axis=(-2, -1), keepdims=True))


def with_wings(kernel: Array, width: float) -> Array:
    """Raised to the wings of real stars, which a Gaussian or a small kernel lacks."""
    more = [max(0, int(WINGS_REACH * width) - side // 2) for side in kernel.shape]
    kernel = np.pad(kernel, [(n, n) for n in more])
    rows, columns = (np.arange(side) - side // 2 for side in kernel.shape)
    squared = (rows[:, None] ** 2 + columns**2) / (width / 2) ** 2
    wings = kernel.max() * (1 + (2 ** (1 / WINGS) - 1) * squared) ** -WINGS
    return np.asarray(np.maximum(kernel, wings * (squared > 2)))


def _offsets(radius: int) -> Array:
    return np.mgrid[-radius : radius + 1, -radius : radius + 1]


def _centroids(clumps: Array) -> tuple[Array, Array]:
    """Fluxes, and (2, clumps) offsets from the middle."""
    fluxes = clumps.sum(axis=(1, 2)) + 1e-30
    return fluxes, np.einsum("nrc,arc->an", clumps, _offsets(clumps.shape[1] // 2)) / fluxes


def _ramp(values: Array, ends: tuple[float, float]) -> Array:
    """Gradual, so that a small change of the data makes a small one of the result."""
    return np.asarray(((values - ends[0]) / (ends[1] - ends[0])).clip(0, 1))


def _kept(stars: Stars, shares: Array) -> Stars:
    (rows, columns), kept = stars.places, shares > 0
    return Stars((rows[kept], columns[kept]), stars.clumps[kept] * shares[kept, None, None])


def _radius(seeing: Seeing) -> int:
    return max(2, round(WINDOW * (seeing.width * seeing.length) ** 0.5))


def take_cores(light: Array, cores: list[Core], seeing: Seeing) -> Stars:
    """Take out all the light within each saturated star, and make a point of it."""
    places, radius = np.zeros((2, len(cores)), int), _radius(seeing)
    clumps = np.zeros((len(cores), 2 * radius + 1, 2 * radius + 1))
    for index, (box, mask, centre) in enumerate(cores):
        places[:, index] = nearest = np.rint(centre).clip(0, np.array(light.shape) - 1)
        near = np.abs(_offsets(radius) - (centre - nearest).clip(-1, 1)[:, None, None])
        clumps[index] = np.maximum(1 - near, 0).prod(axis=0) * light[box][mask].sum()
        light[box][mask] = 0
    return Stars((places[0], places[1]), clumps)


def find(light: Array, model: Array, error: Array, seeing: Seeing) -> Stars:
    """The clumps of `light` that may be points.

    `model` is the light under the PSF, and `error` is that of a star's flux at each pixel.
    """
    radius = _radius(seeing)
    places = peaks_of(light, light > SIGNAL[0] * error / (2 * radius) ** 2, radius)
    offsets, clumps = _offsets(radius), stamps(light, places, radius).astype(float)
    distance = np.hypot(*offsets)
    pedestal = np.median(clumps[:, distance > radius - 0.5], axis=1)
    clumps = np.maximum(clumps - pedestal[:, None, None], 0) * (distance < radius + 0.3)
    fluxes, shifts = _centroids(clumps)
    moments = np.einsum("nrc,arc,brc->nab", clumps, offsets, offsets) / fluxes[:, None, None]
    longest = np.linalg.eigvalsh(moments - shifts.T[:, None] * shifts.T[..., None])[:, 1]
    signal = fluxes / error[places]
    allowed = (
        (TOLERANCE + NOISE_TOLERANCE / np.maximum(signal, 20))
        * seeing.width
        * seeing.length
        / FWHM**2
    )
    shares = _ramp((longest - seeing.narrowing) / allowed, (2, 1))
    shares *= _ramp(fluxes * seeing.peak / (model[places] + 1e-30), DOMINANCE)
    return _kept(Stars(places, clumps), shares * (signal > SIGNAL[0]))


def confirmed(stars: Stars, rest: Array, error: Array, kernel: Array) -> Stars:
    """Those whose crests stand out from the clutter of `rest`, the image without them.

    A nebula or a spiral arm has crests of every size, and the highest of them are no stars.
    """
    width = width_of(kernel)
    response = crests(np.pad(kernel, 4), width).max()
    point = np.pad(np.ones((1, 1)), int(2 * width) + 2)
    white = np.linalg.norm(crests(point, width)) * np.linalg.norm(kernel) * error[stars.places]
    left = crests(rest, width)
    clutter = ndimage.uniform_filter(np.abs(left), int(CLUTTER_SIDE * width) | 1)[stars.places]
    excess = np.maximum(np.pi / 2 * clutter**2 - white**2, 0)
    # A star that was not there leaves a hollow in the rest.
    height = _centroids(stars.clumps)[0] * response + np.minimum(left[stars.places], 0)
    return _kept(stars, _ramp(height / np.sqrt(white**2 + CLUTTER_WEIGHT**2 * excess), SIGNAL))


def joined(first: Stars, second: Stars) -> Stars:
    rows, columns = np.hstack([first.places, second.places])
    return Stars((rows, columns), np.concatenate([first.clumps, second.clumps]))


def drawn(stars: Stars, fwhm: float, shape: tuple[int, ...]) -> Array:
    """Each as a round Gaussian, with its own flux and centroid."""
    (fluxes, shifts), radius = _centroids(stars.clumps), int(2 * fwhm) + stars.clumps.shape[1] // 2
    pixels, middles = np.arange(-radius, radius + 1), shifts
    for _ in range(3):  # the samples' centroid strays a little from the curve's middle
        offsets = pixels - middles[..., None]
        lines = np.exp(-0.5 * (offsets * FWHM / fwhm) ** 2)
        lines = lines if fwhm >= TOO_NARROW else np.maximum(1 - np.abs(offsets), 0)
        down, across = lines = lines / (lines.sum(axis=2, keepdims=True) + 1e-30)
        middles = middles + shifts - lines @ pixels
    gaussians = fluxes[:, None, None] * down[:, :, None] * across[:, None]
    return Stars(stars.places, gaussians).image(shape)
