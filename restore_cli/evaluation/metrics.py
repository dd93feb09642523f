"""Full-reference metrics on (planes, height, width) arrays. NaN in the reference is left out."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array

Scores = dict[str, float | None]
"""None where an image is too small for the metric."""

HIGHER_IS_BETTER = {
    "psnr": True,
    "ssim": True,
    "ms_ssim": True,
    "mse": False,
    "mae": False,
    "isnr": True,
}
IDENTICAL = 200.0
"""The PSNR of identical images, as JSON has no infinity."""
RADIUS = 5
"""Of Wang's 11×11 Gaussian window, whose σ is 1.5."""
SCALE_WEIGHTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)
"""Wang, Simoncelli and Bovik, 2003."""


def _strips(a: Array, b: Array, overlap: int = 0) -> Iterator[tuple[Array, Array]]:
    """Pieces in float64, so that memory stays small."""
    rows = max(64, 2**20 // a.shape[2])
    for plane in range(len(a)):
        for top in range(0, a.shape[1] - overlap, rows):
            part = plane, slice(top, top + rows + overlap)
            yield a[part].astype(float), b[part].astype(float)


def errors(candidate: Array, reference: Array) -> tuple[float, float]:
    """The mean squared and the mean absolute error."""
    totals = np.zeros(3)
    for a, b in _strips(candidate, reference):
        known = np.isfinite(b)
        with np.errstate(over="ignore", invalid="ignore"):
            error = a[known] - b[known]
            totals += np.square(error).sum(), np.abs(error).sum(), error.size
    count = totals[2] or math.nan
    return float(totals[0] / count), float(totals[1] / count)


def psnr(mse: float, data_range: float) -> float:
    return min(IDENTICAL, 20 * math.log10(data_range) - 10 * math.log10(mse)) if mse else IDENTICAL


def _similarity(
    candidate: Array, reference: Array, data_range: float
) -> tuple[float, float] | None:
    """Mean SSIM, and its contrast-and-structure part, over the windows that lie inside."""
    if min(reference.shape[1:]) <= 2 * RADIUS:
        return None

    def local(image: Array) -> Array:
        smooth = ndimage.gaussian_filter(image, 1.5, radius=RADIUS)
        return np.asarray(smooth[RADIUS:-RADIUS, RADIUS:-RADIUS])

    c1, c2, totals = 0.01**2, 0.03**2, np.zeros(3)
    for a, b in _strips(candidate, reference, 2 * RADIUS):
        with np.errstate(over="ignore", invalid="ignore"):
            a /= data_range  # its fourth power, which is formed below, might not fit a float
            b /= data_range
            mean_a, mean_b = local(a), local(b)
            product, squares = mean_a * mean_b, mean_a**2 + mean_b**2
            structure = (2 * (local(a * b) - product) + c2) / (local(a * a + b * b) - squares + c2)
            whole = structure * (2 * product + c1) / (squares + c1)
        known = np.isfinite(whole)
        totals += whole[known].sum(), structure[known].sum(), known.sum()
    return (float(totals[0] / totals[2]), float(totals[1] / totals[2])) if totals[2] else None


def _halved(image: Array) -> Array:
    """Means of 2×2 blocks; an odd last row or column is repeated, as in the authors' code."""
    image = np.pad(image, ((0, 0), (0, image.shape[1] % 2), (0, image.shape[2] % 2)), "edge")
    rows = np.add(image[:, ::2], image[:, 1::2], dtype=np.result_type(image, np.float32))
    return np.asarray((rows[..., ::2] + rows[..., 1::2]) / 4)


def similarities(candidate: Array, reference: Array, data_range: float) -> Scores:
    """SSIM, and MS-SSIM where the shorter side has at least 161 pixels: means over the planes."""
    single, multiple = [], []
    for a, b in zip(candidate[:, None], reference[:, None], strict=True):
        scales: list[tuple[float, float]] = []
        while len(scales) < len(SCALE_WEIGHTS) and (scale := _similarity(a, b, data_range)):
            scales.append(scale)
            a, b = _halved(a), _halved(b)
        single += [scale[0] for scale in scales[:1]]
        if len(scales) == len(SCALE_WEIGHTS):
            terms = [structure for _, structure in scales[:-1]] + [scales[-1][0]]
            multiple.append(np.prod(np.maximum(terms, 0) ** np.array(SCALE_WEIGHTS)))
    means = (float(np.mean(values)) if values else None for values in (single, multiple))
    return dict(zip(("ssim", "ms_ssim"), means, strict=True))
