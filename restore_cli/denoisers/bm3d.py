"""BM3D: Dabov, Foi, Katkovnik and Egiazarian, IEEE Trans. Image Processing 16(8), 2007.

Similar patches are grouped, shrunk in a 3-D transform, and averaged back into place. The first
stage uses hard thresholding, and the second uses Wiener gains from the first stage's result. Colour
patches are matched on luminance. The work is split into fixed strips that are summed in order, so
the result does not depend on the number of threads.
"""

from functools import cache

import numpy as np

from restore_cli import threads
from restore_cli.denoisers.bm3d_kernels import filter_groups, match_blocks
from restore_cli.imaging import Array
from restore_cli.imaging.colour import from_opponent, to_opponent

PATCH = 8
"""The side of a patch in pixels, as in the paper."""
STRIDE = 3
"""The distance between reference patches in pixels, as in the paper."""
STRIP = 11
"""The number of rows of reference patches that one thread processes at a time."""
PADDING_VALUE = 1e12
"""The value of the padding. It is so large that no patch that touches it matches any other."""


@cache
def _matrices(wiener: bool) -> tuple[Array, Array]:
    """Return the patch transform and its inverse, each followed by its transpose.

    As in the paper, the first stage uses the bior1.5 wavelet and the second uses the DCT.
    """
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


def _stage(
    noisy: Array, pilot: Array | None, sigma: float, search_radius: int, noise_weight: float
) -> Array:
    """Run one stage on images that are padded by `search_radius`. With a `pilot`, it is the Wiener
    stage."""
    channels, height, width = noisy.shape
    wiener, guide = pilot is not None, noisy if pilot is None else pilot
    # The constants are near the paper's, and were fitted on photographs from the training set.
    level = (noise_weight if wiener else 2.9**2) * sigma**2
    # Limits on the mean squared difference. Luminance is √3 times a grey level.
    limit = PATCH**2 * channels * (1000 if wiener else 3000) * max(1, sigma / 30) ** 2
    max_group = 32 if wiener else 16
    window = np.outer(*[np.kaiser(PATCH, 2)] * 2).astype(np.float32).ravel()
    tables = (*_matrices(wiener), window)
    rows, columns = (
        np.append(
            np.arange(search_radius, side - search_radius - PATCH, STRIDE),
            side - search_radius - PATCH,
        )
        for side in (height, width)
    )

    def strip(tops: Array) -> tuple[slice, Array]:
        band = slice(tops[0] - search_radius, tops[-1] + PATCH + search_radius)
        origins = ((tops[:, None] - band.start) * width + columns).ravel()
        groups = match_blocks(
            guide[0, band].ravel(), width, origins, search_radius, float(limit), max_group
        )
        totals = np.zeros((2, *noisy[:, band].shape), np.float32)
        for channel in range(channels):
            images = noisy[channel, band].ravel(), guide[channel, band].ravel()
            outputs = totals[0, channel].ravel(), totals[1, channel].ravel()
            filter_groups(*images, wiener, level, width, *groups, *tables, *outputs)
        return band, totals

    sums = np.zeros((2, *noisy.shape), np.float32)
    for band, totals in threads.each(strip, np.split(rows, range(STRIP, len(rows), STRIP))):
        sums[:, :, band] += totals
    result = np.full_like(noisy, PADDING_VALUE)
    np.divide(sums[0], sums[1], out=result, where=sums[1] > 0)
    return result


def denoise(
    image: Array, sigma: float, search_radius: int = 16, noise_weight: float = 0.6
) -> Array:
    """Remove white noise of standard deviation `sigma`.

    `search_radius` (8 or 16 pixels) bounds the search for similar patches. `noise_weight` scales
    the noise variance in the Wiener gains. The paper's value of 1 is better inside an iteration.
    """
    if search_radius not in (8, 16):
        raise ValueError("search_radius must be 8 or 16")
    if sigma <= 0:
        return image.copy()
    height, width = image.shape[1:]
    short = ((0, 0), (0, max(0, PATCH - height)), (0, max(0, PATCH - width)))
    noisy = np.pad(to_opponent(image).astype(np.float32), short, "symmetric")
    noisy = np.pad(
        noisy,
        ((0, 0), (search_radius, search_radius), (search_radius, search_radius)),
        constant_values=PADDING_VALUE,
    )
    noisy, sigma = np.ascontiguousarray(noisy), float(sigma)
    result = _stage(
        noisy,
        _stage(noisy, None, sigma, search_radius, noise_weight),
        sigma,
        search_radius,
        noise_weight,
    )
    return from_opponent(
        result[
            :, search_radius : search_radius + height, search_radius : search_radius + width
        ].copy()
    )
