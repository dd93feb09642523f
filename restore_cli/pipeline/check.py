"""Check that the PSF explains the data, and that the result does not ring.

A PSF that is too wide or turned the wrong way has zeros where the data has power, and a narrower
or turned copy of it explains the spectrum better. One that is too narrow only restores less, and
gets no warning. The thresholds come from the training photographs and generated star fields.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array, tiles
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.lights import ToneCurve
from restore_cli.imaging.model import Field
from restore_cli.imaging.operators.varying import apply_blur
from restore_cli.imaging.resampling import shrink_kernel
from restore_cli.imaging.unobserved import fill_holes
from restore_cli.inspection import Assumptions, Inspection, PixelClass

REGION = 384, 1024
"""The side of the part that is judged is eight times the PSF's width, within these bounds."""
SMALLEST_REGION = 64
"""The side of the smallest image that is checked. A smaller one has too noisy a spectrum."""
NARROWER = (1.4, 2.0, 4.0)
TURNED = (45, 90, 135)
"""The PSF's rivals are itself, shrunk by these factors or turned by these degrees."""
DECISIVE, OVERWHELMING = 16.0, 42.0
"""The log-likelihood ratio by which a rival must win: usually, and where a right PSF can lose."""
SLOPES = (-2.3, -0.3)
"""The exponent of the power spectrum of a photograph's scene, and of a scene of points."""
POINTS_SKEWNESS = {2: 1.3, 3: 2.5}
"""The skewness of detail from which an image shows points, by its number of dimensions."""
SPARSER = 0.75
"""A result whose `spread` is below this shows print or the like. Such a scene has a flat spectrum,
which resembles the effect of a narrower PSF."""
MILD = 1.35
"""A result whose gradients grew less than this is of a smooth scene, where JPEG's own edges may
be all that the PSF leaves unexplained."""
RINGING_GROWTH, RINGING_SPREAD = 4.0, 1.05
"""A result rings if its `growth` and its `spread` both exceed these."""
SEAM = 3.0
"""The step between opposite edges over that between neighbours, above which they do not meet."""

WRONG_PSF = (
    "the PSF does not explain the image, so the result may ring: it seems too wide, or of the "
    "wrong shape or direction; try a narrower one, or --psf auto"
)
RINGING = "the result rings or is very noisy; try a higher --noise, fewer iterations, or --psf auto"
NOT_PERIODIC = "its opposite edges do not meet, so the result rings; leave out --boundary periodic"


class _Sharpening(NamedTuple):
    """The factors by which restoration changed the statistics of the gradient's magnitude."""

    growth: float
    """The factor on the mean."""
    spread: float
    """The factor on the mean over the root mean square, which is small for sparse gradients."""


def _sharpening(scene: Array, expected: Array) -> _Sharpening:
    after, before = (
        np.hypot(*np.gradient(ndimage.gaussian_filter(image, 0.6))) + 1e-3
        for image in (scene, expected)
    )
    growth = float(after.mean() / before.mean())
    return _Sharpening(growth, growth * float(np.linalg.norm(before) / np.linalg.norm(after)))


def _detail(data: Array) -> Array:
    return np.asarray(data - ndimage.uniform_filter(data, 31))


def shows_points(data: Array) -> bool:
    """Tell whether the image consists of point sources, from the skewness of its detail."""
    detail = _detail(data)
    return bool(np.mean(detail**3) > POINTS_SKEWNESS[data.ndim] * np.mean(detail**2) ** 1.5)


def _rivals_lead(data: Array, kernel: Array, slope: float) -> float:
    """Return the log-likelihood ratio of the best narrower or rotated kernel to the given one."""
    from restore_cli.psf.estimate.spectral import RESPONSE_FLOOR, Spectrum

    if slope > -1:  # bright points show that a PSF's zeros are deeper than the model lets them be
        floor = np.sqrt(3 * RESPONSE_FLOOR * _detail(data).var() / np.square(kernel).sum())
        data = data + np.random.default_rng(0).normal(0, floor, data.shape).astype(np.float32)
    spectrum = Spectrum(data, max(128, min(data.shape) // 3), slope)
    rivals = [shrink_kernel(kernel, factor) for factor in NARROWER]
    if not np.array_equal(kernel, kernel.T) or not np.allclose(kernel, kernel[::-1]):
        rivals += [ndimage.rotate(np.pad(kernel, 1), angle, order=1) for angle in TURNED]
    return spectrum.nll(kernel) - min(spectrum.nll(k / k.sum()) for k in rivals)


def _has_a_seam(pixels: Array, kernel: Array) -> bool:
    for axis, image in ((1, pixels), (0, pixels.swapaxes(1, 2))):
        edges = np.nan_to_num(image[:, [-2, -1, 0, 1]].astype(float))
        before, across, after = np.abs(np.diff(edges, axis=1)).mean(axis=(0, 2))
        if kernel.sum(axis=axis).max() < 0.5 and across > SEAM * max(before, after):
            return True
    return False


def _in_light(values: Array, tone_curve: ToneCurve | None) -> Array:
    """Undo the tone curve, because a spectrum shows the PSF's zeros only in linear light."""
    return 255 * tone_curve.decode(values.clip(0)) if tone_curve else values


def diagnose(
    frame: Frame, result: Array, inspection: Inspection, field: Field, assumptions: Assumptions
) -> list[str]:
    """Return at most one warning about a restored plane. `result` is in the file's units."""
    pixels, kernel = frame.pixels, field.mean
    profiles = kernel.sum(axis=0), kernel.sum(axis=1)
    width = max(int(np.count_nonzero(each > 0.02 * each.max())) for each in profiles)
    if kernel.size == 1 or min(pixels.shape[1:]) < max(SMALLEST_REGION, 2 * width):
        return []
    if assumptions.periodic and _has_a_seam(pixels, kernel):
        return [NOT_PERIODIC]
    region = tiles.busiest(pixels, int(np.clip(8 * width, *REGION)), inspection.marks)
    image, classes = inspection.classify(frame, region)
    scene = fill_holes(inspection.scale.inward(region.read(result)), classes != PixelClass.FOREIGN)
    scene, image = (_in_light(each, assumptions.tone_curve).mean(axis=0) for each in (scene, image))
    expected = apply_blur(scene[None], Field.uniform(kernel), "reflect")[0]
    data = np.where((classes == PixelClass.DATA).all(axis=0), image, expected)
    growth, spread = _sharpening(scene, expected)
    excused = spread < SPARSER or growth < MILD or field.varies  # a mean kernel is nowhere exact
    slopes = SLOPES[: 1 + (points := shows_points(data))]
    least = OVERWHELMING if excused else DECISIVE
    if all(_rivals_lead(data, kernel, slope) > least for slope in slopes):
        return [WRONG_PSF]
    rings = not points and growth > RINGING_GROWTH and spread > RINGING_SPREAD
    return [RINGING] if rings else []
