"""Full-reference metrics on arrays of shape (planes, height, width).

Pixels that are NaN in the reference are left out. SSIM follows Wang, Bovik, Sheikh and Simoncelli,
IEEE Transactions on Image Processing 13 (2004).
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from restore_cli.evaluation.catalogue import Scores, UnmeasurableError
from restore_cli.imaging import Array

MAX_PSNR = 200.0
"""The PSNR in dB that is reported for identical images, because JSON has no infinity."""
WINDOW_RADIUS = 5
"""The radius of SSIM's 11×11 Gaussian window, whose σ is 1.5 pixels."""
WORST_WINDOW = 32
"""The side of the window of `worst_psnr`, in pixels."""
SCALE_WEIGHTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)
"""The exponents of MS-SSIM's five scales (Wang, Simoncelli and Bovik, 2003)."""


def _strips(a: Array, b: Array, overlap: int = 0) -> Iterator[tuple[Array, Array]]:
    """Yield matching strips of rows as float64, so that no whole image is converted at once."""
    rows = max(64, 2**20 // a.shape[2])
    for plane in range(len(a)):
        for top in range(0, a.shape[1] - overlap, rows):
            part = plane, slice(top, top + rows + overlap)
            yield a[part].astype(float), b[part].astype(float)


def mean_errors(candidate: Array, reference: Array) -> tuple[float, float]:
    """Return the mean squared error and the mean absolute error."""
    totals = np.zeros(3)
    for a, b in _strips(candidate, reference):
        known = np.isfinite(b)
        with np.errstate(over="ignore", invalid="ignore"):
            error = a[known] - b[known]
            totals += np.square(error).sum(), np.abs(error).sum(), error.size
    count = totals[2] or math.nan
    return float(totals[0] / count), float(totals[1] / count)


def psnr(mse: float, data_range: float) -> float:
    """Convert a mean squared error to the peak signal-to-noise ratio in dB."""
    return min(MAX_PSNR, 20 * math.log10(data_range) - 10 * math.log10(mse)) if mse else MAX_PSNR


def worst_window_error(candidate: Array, reference: Array) -> float:
    """Return the largest mean squared error in any square window, over the channels of one image.

    A window counts if at least half of it is data. In a small image it shrinks to fit.
    """
    height, width = (min(WORST_WINDOW, side) for side in reference.shape[1:])

    def window_sums(values: Array) -> Array:
        sums = np.pad(values.sum(axis=0, dtype=float), (1, 0)).cumsum(axis=0)
        sums = (sums[height:] - sums[:-height]).cumsum(axis=1)
        return np.asarray(sums[:, width:] - sums[:, :-width])

    worst, rows = -math.inf, max(64, 2**20 // reference.shape[2])
    for top in range(0, reference.shape[1] - height + 1, rows):
        a, b = (each[:, top : top + rows + height - 1] for each in (candidate, reference))
        known = np.isfinite(b)
        errors = np.subtract(a, b, out=np.zeros(b.shape), where=known, dtype=float)
        counts, squares = window_sums(known), window_sums(errors**2)
        enough = 2 * counts >= len(b) * height * width
        worst = max(worst, (squares[enough] / counts[enough]).max(initial=-math.inf))
    if worst == -math.inf:
        raise UnmeasurableError("too few of the reference's pixels are data")
    return max(float(worst), 0.0)


def _ssim_terms(
    candidate: Array, reference: Array, data_range: float
) -> tuple[float, float] | None:
    """Return the mean SSIM and its contrast-structure term, over windows inside the image."""
    if min(reference.shape[1:]) <= 2 * WINDOW_RADIUS:
        return None

    def local_mean(image: Array) -> Array:
        smooth = ndimage.gaussian_filter(image, 1.5, radius=WINDOW_RADIUS)
        return np.asarray(smooth[WINDOW_RADIUS:-WINDOW_RADIUS, WINDOW_RADIUS:-WINDOW_RADIUS])

    c1, c2, totals = 0.01**2, 0.03**2, np.zeros(3)
    for a, b in _strips(candidate, reference, 2 * WINDOW_RADIUS):
        with np.errstate(over="ignore", invalid="ignore"):
            a /= data_range  # unscaled, the fourth powers below could overflow
            b /= data_range
            mean_a, mean_b = local_mean(a), local_mean(b)
            product, squares = mean_a * mean_b, mean_a**2 + mean_b**2
            structure = (2 * (local_mean(a * b) - product) + c2) / (
                local_mean(a * a + b * b) - squares + c2
            )
            whole = structure * (2 * product + c1) / (squares + c1)
        known = np.isfinite(whole)
        totals += whole[known].sum(), structure[known].sum(), known.sum()
    return (float(totals[0] / totals[2]), float(totals[1] / totals[2])) if totals[2] else None


def _downsample(image: Array) -> Array:
    """Downsample by 2×2 means. An odd last row or column is repeated, as in the authors' code."""
    image = np.pad(image, ((0, 0), (0, image.shape[1] % 2), (0, image.shape[2] % 2)), "edge")
    rows = np.add(image[:, ::2], image[:, 1::2], dtype=np.result_type(image, np.float32))
    return np.asarray((rows[..., ::2] + rows[..., 1::2]) / 4)


def structural_similarities(candidate: Array, reference: Array, data_range: float) -> Scores:
    """Return SSIM and MS-SSIM, averaged over planes. MS-SSIM needs sides of 161 pixels."""
    ssim_values, ms_ssim_values = [], []
    for a, b in zip(candidate[:, None], reference[:, None], strict=True):
        scales: list[tuple[float, float]] = []
        while len(scales) < len(SCALE_WEIGHTS) and (scale := _ssim_terms(a, b, data_range)):
            scales.append(scale)
            a, b = _downsample(a), _downsample(b)
        ssim_values += [scale[0] for scale in scales[:1]]
        if len(scales) == len(SCALE_WEIGHTS):
            terms = [structure for _, structure in scales[:-1]] + [scales[-1][0]]
            ms_ssim_values.append(np.prod(np.maximum(terms, 0) ** np.array(SCALE_WEIGHTS)))
    means = (float(np.mean(values)) if values else None for values in (ssim_values, ms_ssim_values))
    return dict(zip(("ssim", "ms_ssim"), means, strict=True))
