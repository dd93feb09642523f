"""Separate the stars from a deconvolved image, and render them as round Gaussians.

Restoring point sources to a narrower PSF, apart from the diffuse light, follows the MCS method
(Magain, Courbin and Sohy, Astrophysical Journal 494, 1998). A width is a FWHM in pixels. The
constants are empirical.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.filters import (
    FWHM_PER_SIGMA,
    PixelIndices,
    add_stamps,
    cut_stamps,
    difference_of_gaussians,
    find_peaks,
    fwhm_axes,
    mean_fwhm,
    ramp,
    smooth_by_variance,
)
from restore_cli.imaging.model import Field
from restore_cli.inspection.stars.saturation import Core

GRID_VARIANCE = 0.25
"""The variance, in px², of a point that lies halfway between two pixels."""
MIN_GAUSSIAN_FWHM = 1.1
"""Below this FWHM in pixels, a sampled Gaussian would shift a star, so bilinear
weights are used."""
APERTURE_RADIUS = 0.6
"""The radius within which a star's deconvolved light is collected, in FWHMs of the PSF."""
MAX_EXCESS_VARIANCE = 0.12
"""A source is a point if its variance is below this fraction of the PSF's: a star that is 6% too
wide."""
NOISE_TOLERANCE = 4.0
"""This value over the star's signal-to-noise ratio is added to `MAX_EXCESS_VARIANCE`."""
SNR_RAMP = (5.0, 8.0)
"""The signal-to-noise ratios at which a source begins to count as a star, and counts in full."""
DOMINANCE_RAMP = (0.35, 0.55)
"""The same ramp for a source's fraction of the light above the background at its peak. A smaller
fraction indicates a knot in a galaxy, or an error of the PSF beside a bright star."""
RIDGE_RAMP = (0.55, 0.35)
"""The same ramp for the height of a ridge through a source, one FWHM away, over the source's."""
RIDGE_NOISE = 0.7
"""The height of the ridge that noise alone shows, in σ."""
RIDGE_DIRECTIONS = 16
"""The number of directions in which a ridge is looked for."""
WING_BETA, WING_RADIUS = 2.8, 8.0
"""The Moffat β of a typical star, and the radius to which its wings are extended, in FWHMs."""
MAX_SHIFT = 0.1
"""The largest correction to a star's position, in pixels."""
CONFUSION_WINDOW = 6.0
"""The side of the window in which confusion noise is measured, in FWHMs of the PSF."""
CONFUSION_WEIGHT = 1.5
"""Confusion noise is scaled by this factor, because it has heavier tails than Gaussian noise."""


class Seeing(NamedTuple):
    """The measurements of the PSF that star extraction needs."""

    width: float
    """The PSF's full width at half maximum, in pixels."""
    length: float
    """The major FWHM of the field's widest kernel, in pixels."""
    narrowing: float
    """The variance, in px², that was removed from the PSF, and that a point therefore has on the
    grid."""
    peak: float
    """The PSF's highest value."""


class Stars(NamedTuple):
    """Point sources, each with a small stamp of its deconvolved light."""

    places: PixelIndices
    stamps: Array
    """Each star's light around its position, as (stars, side, side)."""

    def image(self, shape: tuple[int, ...]) -> Array:
        """Add all the stamps into an image of this shape."""
        light = np.zeros(shape, np.float32)
        add_stamps(light, self.places, self.stamps)
        return light

    @property
    def fluxes(self) -> Array:
        return _centroids(self.stamps)[0]

    def with_fluxes(self, fluxes: Array) -> "Stars":
        """Scale each stamp to a new flux."""
        return Stars(self.places, self.stamps * (fluxes / self.fluxes)[:, None, None])

    def scaled(self, factors: Array) -> "Stars":
        """Multiply each stamp by the corresponding pixels of the image `factors`."""
        radius = self.stamps.shape[1] // 2
        return Stars(self.places, self.stamps * cut_stamps(factors, self.places, radius, 1))

    def refine_positions(self, matched: Array, kernel: Array) -> "Stars":
        """Refine the positions by one least-squares step.

        `matched` is the residual, correlated with the kernel.
        """
        around, stamps = cut_stamps(matched, self.places, 1), self.stamps
        fluxes = self.fluxes
        for axis, line in ((1, around[:, :, 1]), (2, around[:, 1])):
            curvature = np.square(np.diff(kernel, axis=axis - 1)).sum() + 1e-30
            step = ((line[:, 2] - line[:, 0]) / 2 / curvature / fluxes).clip(-MAX_SHIFT, MAX_SHIFT)
            slope = ndimage.correlate1d(stamps, [-0.5, 0, 0.5], axis, mode="constant")
            stamps = stamps - step[:, None, None] * (slope - slope.mean(axis, keepdims=True))
        return Stars(self.places, stamps)


def measure_seeing(field: Field) -> Seeing:
    """Measure the widths and the peak of a PSF field."""
    kernel, short = field.at(0.5, 0.5), fwhm_axes(field.sharpest)[0]
    widest = min(field.kernels.reshape(-1, *field.kernel_shape), key=np.max)
    narrowing = min(GRID_VARIANCE, (short / FWHM_PER_SIGMA) ** 2 / 2)
    return Seeing(mean_fwhm(kernel), fwhm_axes(widest)[1], narrowing, kernel.max())


def narrow_kernels(kernels: Array, variance: float) -> Array:
    """Remove this variance (px²) from the kernels, so that a point spread on the grid gives the
    true PSF."""
    padded = np.pad(kernels, [(0, 0)] * (kernels.ndim - 2) + [(1, 1)] * 2, "edge")
    around = padded[..., 1:-1, 2:] + padded[..., 1:-1, :-2]
    around += padded[..., 2:, 1:-1] + padded[..., :-2, 1:-1]
    result = np.maximum(kernels - variance / 2 * (around - 4 * kernels), 0)
    return np.asarray(result / result.sum(axis=(-2, -1), keepdims=True))


def add_wings(kernel: Array, width: float) -> Array:
    """Raise a kernel to the Moffat wings of real stars, which a Gaussian or a truncated kernel
    lacks."""
    more = [max(0, int(WING_RADIUS * width) - side // 2) for side in kernel.shape]
    kernel = np.pad(kernel, [(n, n) for n in more])
    rows, columns = (np.arange(side) - side // 2 for side in kernel.shape)
    squared = (rows[:, None] ** 2 + columns**2) / (width / 2) ** 2
    wings = kernel.max() * (1 + (2 ** (1 / WING_BETA) - 1) * squared) ** -WING_BETA
    return np.asarray(np.maximum(kernel, wings * (squared > 2)))


def _offsets(radius: int) -> Array:
    return np.mgrid[-radius : radius + 1, -radius : radius + 1]


def _centroids(stamps: Array) -> tuple[Array, Array]:
    """Return the stamps' fluxes, and their centroids as (2, stamps) offsets from the centre."""
    fluxes = stamps.sum(axis=(1, 2)) + 1e-30
    return fluxes, np.einsum("nrc,arc->an", stamps, _offsets(stamps.shape[1] // 2)) / fluxes


def _weight_stars(stars: Stars, weights: Array) -> Stars:
    """Multiply each star's flux by its weight, and drop those whose weight is zero."""
    (rows, columns), kept = stars.places, weights > 0
    return Stars((rows[kept], columns[kept]), stars.stamps[kept] * weights[kept, None, None])


def _radius(seeing: Seeing) -> int:
    return max(2, round(APERTURE_RADIUS * (seeing.width * seeing.length) ** 0.5))


def extract_saturated(light: Array, cores: list[Core], seeing: Seeing) -> Stars:
    """Move the flux of each saturated core out of `light`, in place, and into a point source."""
    places, radius = np.zeros((2, len(cores)), int), _radius(seeing)
    stamps = np.zeros((len(cores), 2 * radius + 1, 2 * radius + 1))
    for index, (box, mask, centre) in enumerate(cores):
        places[:, index] = nearest = np.rint(centre).clip(0, np.array(light.shape) - 1)
        near = np.abs(_offsets(radius) - (centre - nearest).clip(-1, 1)[:, None, None])
        stamps[index] = np.maximum(1 - near, 0).prod(axis=0) * light[box][mask].sum()
        light[box][mask] = 0
    return Stars((places[0], places[1]), stamps)


def find_candidates(light: Array, model: Array, error: Array, seeing: Seeing) -> Stars:
    """Return the compact sources in the deconvolved `light` that may be stars.

    `model` is that light blurred by the PSF, and `error` is the standard error of a star's flux at
    each pixel.
    """
    radius = _radius(seeing)
    places = find_peaks(light, light > SNR_RAMP[0] * error / (2 * radius) ** 2, radius)
    offsets, stamps = _offsets(radius), cut_stamps(light, places, radius).astype(float)
    distance = np.hypot(*offsets)
    pedestal = np.median(stamps[:, distance > radius - 0.5], axis=1)
    stamps = np.maximum(stamps - pedestal[:, None, None], 0) * (distance < radius + 0.3)
    fluxes, shifts = _centroids(stamps)
    moments = np.einsum("nrc,arc,brc->nab", stamps, offsets, offsets) / fluxes[:, None, None]
    longest = np.linalg.eigvalsh(moments - shifts.T[:, None] * shifts.T[..., None])[:, 1]
    snr = fluxes / error[places]
    allowed = (
        (MAX_EXCESS_VARIANCE + NOISE_TOLERANCE / np.maximum(snr, 20))
        * seeing.width
        * seeing.length
        / FWHM_PER_SIGMA**2
    )
    weights = ramp((longest - seeing.narrowing) / allowed, (2, 1))
    weights *= ramp(fluxes * seeing.peak / (model[places] + 1e-30), DOMINANCE_RAMP)
    return _weight_stars(Stars(places, stamps), weights * (snr > SNR_RAMP[0]))


def reject_ridges(stars: Stars, image: Array, noise: Array, seeing: Seeing) -> Stars:
    """Drop the candidates that lie on a ridge, such as a diffraction ring, a spike or a trail.

    Deconvolution breaks a ridge into beads. In the data, though, a ridge continues on two opposite
    sides of each bead, whereas a star has a companion on one side at most.
    """
    angles = np.arange(RIDGE_DIRECTIONS) * 2 * np.pi / RIDGE_DIRECTIONS
    circle = max(seeing.length, 2) * np.array([np.sin(angles), np.cos(angles)])
    centres = np.add(stars.places, _centroids(stars.stamps)[1])
    smooth = smooth_by_variance(image, 1 / 3)
    around = ndimage.map_coordinates(smooth, centres[..., None] + circle[:, None], order=1)
    # A ring curves, so its two sides need not be exactly opposite.
    opposite = np.stack([np.roll(around, RIDGE_DIRECTIONS // 2 + n, axis=1) for n in (-1, 0, 1)])
    base = (around + opposite[1]).min(axis=1) / 2
    ridge = np.minimum(around, opposite).max(axis=(0, 2)) - base - RIDGE_NOISE * noise[stars.places]
    height = np.maximum(ndimage.map_coordinates(smooth, centres, order=1) - base, 1e-30)
    return _weight_stars(stars, ramp(ridge / height, RIDGE_RAMP))


def confirm_stars(stars: Stars, rest: Array, error: Array, kernel: Array) -> Stars:
    """Keep the stars that stand out from the confusion noise of `rest`, the image without them.

    A nebula or a spiral arm has structure at every scale, and its highest peaks are not stars.
    """
    width = mean_fwhm(kernel)
    response = difference_of_gaussians(np.pad(kernel, 4), width).max()
    point = np.pad(np.ones((1, 1)), int(2 * width) + 2)
    white = (
        np.linalg.norm(difference_of_gaussians(point, width))
        * np.linalg.norm(kernel)
        * error[stars.places]
    )
    left = difference_of_gaussians(rest, width)
    confusion = ndimage.uniform_filter(np.abs(left), int(CONFUSION_WINDOW * width) | 1)[
        stars.places
    ]
    excess = np.maximum(np.pi / 2 * confusion**2 - white**2, 0)
    # Subtracting a spurious star leaves a negative residual, which counts against it.
    height = stars.fluxes * response + np.minimum(left[stars.places], 0)
    return _weight_stars(
        stars, ramp(height / np.sqrt(white**2 + CONFUSION_WEIGHT**2 * excess), SNR_RAMP)
    )


def join_stars(first: Stars, second: Stars) -> Stars:
    """Concatenate two sets of stars."""
    rows, columns = np.hstack([first.places, second.places])
    return Stars((rows, columns), np.concatenate([first.stamps, second.stamps]))


def render_stars(stars: Stars, fwhm: float, shape: tuple[int, ...]) -> Array:
    """Render each star as a round Gaussian of this FWHM, with the star's flux and centroid."""
    (fluxes, shifts), radius = _centroids(stars.stamps), int(2 * fwhm) + stars.stamps.shape[1] // 2
    pixels, middles = np.arange(-radius, radius + 1), shifts
    for _ in range(3):  # Correct the small bias that sampling gives the centroid.
        offsets = pixels - middles[..., None]
        lines = np.exp(-0.5 * (offsets * FWHM_PER_SIGMA / fwhm) ** 2)
        lines = lines if fwhm >= MIN_GAUSSIAN_FWHM else np.maximum(1 - np.abs(offsets), 0)
        down, across = lines = lines / (lines.sum(axis=2, keepdims=True) + 1e-30)
        middles = middles + shifts - lines @ pixels
    gaussians = fluxes[:, None, None] * down[:, :, None] * across[:, None]
    return Stars(stars.places, gaussians).image(shape)
