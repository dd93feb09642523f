"""Recognise a planet or the Moon, a bright disc on a dark sky, and find its PSF from the limb."""

import math

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array, tiles
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.model import Field
from restore_cli.psf import shapes
from restore_cli.psf.estimate.limb import Outline, measure_seeing, offset_from
from restore_cli.psf.estimate.result import Estimate, no_blur, unknown_blur
from restore_cli.specs import format_kind

SIDE = 256
"""A large image is subsampled to between one and two times this many pixels a side."""
LIMB_LEVEL = 0.25
"""The disc's outline is taken at this fraction of its peak above the sky."""
MIN_AREA = 80
"""The smallest area of a disc, in subsampled pixels. A smaller one may be a star."""
MIN_AREA_FRACTION = 0.9
"""The disc must make up this fraction of all the area above `LIMB_LEVEL`."""
MIN_ELLIPSE_OVERLAP = {False: 0.88, True: 0.55}
"""The intersection over union with an ellipse that the disc needs, by whether the file is
astronomical. The lower value admits a crescent or Saturn."""
MIN_MEDIAN_LEVEL = 0.5
"""The disc's median must exceed this fraction of its peak. Stars and galaxies are more
concentrated."""
MAX_SKY_SCATTER = 0.03
"""The largest scatter of the sky along the border, as a fraction of the disc's peak."""
MIN_SKY_FRACTION, SKY_MARGIN = 0.1, 0.05
"""The least fraction of the frame that is sky, and its distance from the limb in frame widths."""
ARC_TRIALS, ARC_TOLERANCE = 100, 1.0
"""The number of circles that are tried, and the distance in subsampled pixels within which a point
lies on one."""
MIN_ARC_LENGTH, MIN_ARC_ANGLE = 100, 0.5
"""The shortest arc that is taken for a limb, in subsampled pixels and in radians."""
MAX_POINTS = 400
"""The most places at which the limb's profile is sampled."""
MAX_MISFIT = 0.02
"""The largest residual of the limb's model, as a fraction of the limb's height."""
NARROWING_PER_MISFIT, MAX_NARROWING = 70, 0.2
"""A PSF that is too wide leaves a bright rind, so the FWHM is reduced by this multiple of the
residual, up to this fraction. A simulated limb's residual is near 0.001, and a webcam's 0.004."""
NOISE_PER_MISFIT = 8
"""The model's error counts as noise of this multiple of the residual, or else a nearly noiseless
stack would ring. This and the narrowing were set by eye, on two webcam stacks."""
MIN_FWHM = 1.5
"""Seeing with a smaller FWHM in pixels cannot be told from the pixel's own width."""
MAX_DISPERSION = 3
"""The largest displacement between colours that is sought, in units of the FWHM."""
REGISTERED_SIDE = 1024
"""The side of the part on which colours are registered, in pixels."""
FROM_LIMB = "the image shows a disc, such as a planet, so the PSF is fitted to its limb"


def _overlap_with_ellipse(disc: Array) -> float:
    """Return a mask's intersection over union with the ellipse that has the same second moments."""
    positions, grid = np.array(np.nonzero(disc)), np.indices(disc.shape).reshape(2, -1)
    offsets = grid - positions.mean(axis=1, keepdims=True)
    inverse = np.linalg.inv(np.cov(positions) + np.eye(2) / 12)
    ellipse = ((offsets * (inverse @ offsets)).sum(axis=0) <= 4).reshape(disc.shape)
    return np.count_nonzero(ellipse & disc) / np.count_nonzero(ellipse | disc)


def _is_isolated_disc(image: Array, disc: Array, *, astronomical: bool) -> bool:
    """Tell whether the disc is round, evenly bright, and surrounded by a sky of level 0."""
    return bool(
        np.ptp(np.quantile(_border(image), [0.05, 0.95])) < MAX_SKY_SCATTER * image.max()
        and np.median(image[disc]) > MIN_MEDIAN_LEVEL * image.max()
        and _overlap_with_ellipse(disc) > MIN_ELLIPSE_OVERLAP[astronomical]
    )


def _border(image: Array) -> Array:
    return np.concatenate([image[0], image[-1], image[:, 0], image[:, -1]])


def _outline(disc: Array) -> Outline:
    """Return the edge of a mask, except where the frame cuts it."""
    edge = disc & ~ndimage.binary_erosion(disc, border_value=1)
    slopes = np.array(np.gradient(ndimage.gaussian_filter(disc.astype(float), 2)))[:, edge]
    normals = -slopes / np.hypot(*slopes).clip(1e-12)
    return Outline(np.array(np.nonzero(edge), float), normals, math.sqrt(disc.sum() / math.pi))


def _arc(image: Array, outline: Outline) -> Outline | None:
    """Return the part of the outline that lies on a circle with only sky outside it, if any.

    This finds a crescent, and a Moon that the frame cuts. The circles that are tried pass through
    three points of the outline each (RANSAC, with a fixed seed).
    """
    points = outline.points
    if points.shape[1] < MIN_ARC_LENGTH:
        return None
    design, squares = np.vstack([2 * points, np.ones(points.shape[1])]).T, (points**2).sum(axis=0)
    triples = np.random.default_rng(0).integers(len(design), size=(ARC_TRIALS, 3))
    circles = (np.linalg.pinv(design[triples]) @ squares[triples][..., None])[..., 0]

    def on_circle(circle: Array) -> Array:
        offsets, radius = (
            points - circle[:2, None],
            np.sqrt(abs(circle[2] + circle[:2] @ circle[:2])),
        )
        outward = (offsets * outline.normals).sum(axis=0) > 0.9 * radius
        return np.asarray(outward & (np.abs(np.hypot(*offsets) - radius) < ARC_TOLERANCE))

    inliers = max(map(on_circle, circles), key=np.count_nonzero)
    if (length := np.count_nonzero(inliers)) < MIN_ARC_LENGTH:
        return None
    *centre, constant = np.linalg.lstsq(design[inliers], squares[inliers])[0]
    radius, middle = math.sqrt(abs(constant + np.dot(centre, centre))), np.reshape(centre, (2, 1))
    distances = np.hypot(*(np.indices(image.shape) - middle[..., None]))
    sky = image[distances > radius + SKY_MARGIN * max(image.shape)]
    if length < MIN_ARC_ANGLE * radius or sky.size < MIN_SKY_FRACTION * image.size:
        return None
    if np.ptp(np.quantile(sky, [0.01, 0.99])) >= MAX_SKY_SCATTER * image.max():
        return None
    offsets = points[:, inliers] - middle
    return Outline(points[:, inliers], offsets / np.hypot(*offsets), radius)


def find_limb(pixels: Array, *, astronomical: bool) -> Outline | None:
    """Return the limb of a (channels, height, width) image of one bright disc on a dark sky."""
    stride = 1 + max(pixels.shape[1:]) // (2 * SIDE)
    image = np.nan_to_num(pixels[:, ::stride, ::stride].astype(float), posinf=0, neginf=0)
    image = ndimage.uniform_filter(image.mean(axis=0), 3)
    image -= np.quantile(_border(image), MIN_SKY_FRACTION)
    dark = np.mean(np.abs(image) < MAX_SKY_SCATTER * image.max())
    if dark < MIN_SKY_FRACTION or min(image.shape) < 3:
        return None
    labels = ndimage.label(image > LIMB_LEVEL * image.max())[0]
    areas = np.bincount(labels.ravel())[1:]
    if areas.max() < max(MIN_AREA, MIN_AREA_FRACTION * areas.sum()):
        return None
    disc = ndimage.binary_fill_holes(labels == 1 + areas.argmax())
    outline, whole = _outline(disc), _is_isolated_disc(image, disc, astronomical=astronomical)
    if not (limb := _arc(image, outline) or (outline if whole else None)):
        return None
    every = slice(None, None, 1 + limb.points.shape[1] // MAX_POINTS)
    return Outline(stride * limb.points[:, every], limb.normals[:, every], stride * limb.radius)


def estimate_if_planet(plane: Frame) -> Estimate | None:
    """Fit a PSF to each channel of a planet's image. Return None for any other image.

    Each colour's PSF is displaced as that colour is from green, so deconvolution aligns them.
    """
    if plane.microscopic or not (
        outline := find_limb(plane.pixels, astronomical=plane.astronomical)
    ):
        return None
    images = np.nan_to_num(plane.pixels.astype(np.float32), posinf=0, neginf=0)
    images = images if plane.rgb and np.ptp(images, axis=0).any() else images.mean(axis=0)[None]
    seeing = measure_seeing(images[len(images) // 2], outline)
    if not seeing.misfit <= MAX_MISFIT:
        return unknown_blur("shows a disc, such as a planet, but no seeing explains its edge")
    if seeing.fwhm < MIN_FWHM:
        return no_blur("shows a disc, such as a planet, whose edge is sharp")
    fwhm = seeing.fwhm * (1 - min(NARROWING_PER_MISFIT * seeing.misfit, MAX_NARROWING))
    rows, columns = (span.source for span in tiles.busiest(images, REGISTERED_SIDE))
    parts, psfs = images[:, rows, columns], []
    for part in parts:
        offset = offset_from(parts[len(parts) // 2], part, math.ceil(MAX_DISPERSION * fwhm))
        y, x = (round(each, 2) for each in offset)
        psfs.append(shapes.Moffat(round(fwhm, 2), round(seeing.beta, 1), x=x, y=y))
    text = " | ".join(format_kind(psf, shapes.KINDS) for psf in psfs)
    fields = tuple(Field.uniform(psf.render()) for psf in psfs)
    gain = (NOISE_PER_MISFIT * seeing.misfit) ** 2 * seeing.height
    return Estimate(fields, "limb", text, extra_gain=gain, notes=(FROM_LIMB,))
