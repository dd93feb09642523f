"""BM3D: Dabov, Foi, Katkovnik and Egiazarian, IEEE Trans. Image Processing 16(8), 2007.

Similar patches are stacked, shrunk in a 3-D transform, and averaged back into place: first by a
hard threshold, then by Wiener gains that the first result supplies. Colour is matched on
luminance. The work is cut into fixed strips and summed in order, so threads change nothing.
"""

from functools import cache

import numpy as np

from restore_cli import threads
from restore_cli.denoisers.bm3d_kernels import collaborate, match
from restore_cli.imaging import Array
from restore_cli.imaging.colour import from_opponent, to_opponent

PATCH = 8
STRIDE = 3
STRIP = 11
"""Rows of reference patches in one piece of work."""
OUTSIDE = 1e12
"""The padding's value: no patch that touches it is similar to any other."""


@cache
def _matrices(wiener: bool) -> tuple[Array, Array]:
    """The patch transform and its inverse, each followed by its transpose."""
    import pywt
    import scipy.fft

    if wiener:
        matrix = scipy.fft.dct(np.eye(PATCH), norm="ortho", axis=0)
    else:
        coarse, details = np.eye(PATCH), list[Array]()
        while len(coarse) > 1:
            coarse, detail = pywt.dwt(coarse, "bior1.5", "periodization", axis=0)
            details.insert(0, detail)
        matrix = np.vstack([coarse, *details])
        matrix /= np.linalg.norm(matrix, axis=1, keepdims=True)
    forward, inverse = (np.array([m, m.T], "f4").ravel() for m in (matrix, np.linalg.inv(matrix)))
    return forward, inverse


def _stage(noisy: Array, pilot: Array | None, sigma: float, reach: int, caution: float) -> Array:
    """One of the two stages, on images padded by `reach`."""
    channels, height, width = noisy.shape
    wiener, guide = pilot is not None, noisy if pilot is None else pilot
    # The constants are near the paper's, and were fitted on photographs from the training set.
    level = (caution if wiener else 2.9**2) * sigma**2
    # Limits on the mean squared difference. Luminance is √3 times a grey level.
    limit = PATCH**2 * channels * (1000 if wiener else 3000) * max(1, sigma / 30) ** 2
    most = 32 if wiener else 16
    window = np.outer(*[np.kaiser(PATCH, 2)] * 2).astype(np.float32).ravel()
    tables = (*_matrices(wiener), window)
    rows, columns = (
        np.append(np.arange(reach, side - reach - PATCH, STRIDE), side - reach - PATCH)
        for side in (height, width)
    )

    def strip(tops: Array) -> tuple[slice, Array]:
        band = slice(tops[0] - reach, tops[-1] + PATCH + reach)
        origins = ((tops[:, None] - band.start) * width + columns).ravel()
        groups = match(guide[0, band].ravel(), width, origins, reach, float(limit), most)
        totals = np.zeros((2, *noisy[:, band].shape), np.float32)
        for channel in range(channels):
            images = noisy[channel, band].ravel(), guide[channel, band].ravel()
            outputs = totals[0, channel].ravel(), totals[1, channel].ravel()
            collaborate(*images, wiener, level, width, *groups, *tables, *outputs)
        return band, totals

    sums = np.zeros((2, *noisy.shape), np.float32)
    for band, totals in threads.each(strip, np.split(rows, range(STRIP, len(rows), STRIP))):
        sums[:, :, band] += totals
    result = np.full_like(noisy, OUTSIDE)
    np.divide(sums[0], sums[1], out=result, where=sums[1] > 0)
    return result


def denoise(image: Array, sigma: float, reach: int = 16, caution: float = 0.6) -> Array:
    """Remove white noise of `sigma`, with similar patches from up to `reach` (8 or 16) away.

    `caution` weighs the noise in the Wiener gains. The paper's 1 is better inside an iteration.
    """
    if reach not in (8, 16):
        raise ValueError("reach must be 8 or 16")
    if sigma <= 0:
        return image.copy()
    height, width = image.shape[1:]
    short = ((0, 0), (0, max(0, PATCH - height)), (0, max(0, PATCH - width)))
    noisy = np.pad(to_opponent(image).astype(np.float32), short, "symmetric")
    noisy = np.pad(noisy, ((0, 0), (reach, reach), (reach, reach)), constant_values=OUTSIDE)
    noisy, sigma = np.ascontiguousarray(noisy), float(sigma)
    result = _stage(noisy, _stage(noisy, None, sigma, reach, caution), sigma, reach, caution)
    return from_opponent(result[:, reach : reach + height, reach : reach + width].copy())
