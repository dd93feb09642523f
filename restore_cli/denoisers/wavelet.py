"""Denoising by wavelet shrinkage."""

import numpy as np
import pywt

from restore_cli.imaging import Array
from restore_cli.imaging.colour import from_opponent, to_opponent


def _pad_to_multiple(image: Array, multiple: int) -> Array:
    """Pad the image periodically, so that its height and width are multiples of `multiple`."""
    padding = [(0, -side % multiple) for side in image.shape[1:]]
    return np.pad(image, [(0, 0), *padding], "wrap")


def denoise(image: Array, sigma: float) -> Array:
    """Threshold three levels of the undecimated db3 transform at 2.6σ, by hard thresholding.

    See Coifman and Donoho, "Translation-invariant de-noising", 1995. The threshold is empirical.
    """
    height, width = image.shape[1:]
    coarse, *levels = pywt.swt2(_pad_to_multiple(to_opponent(image), 8), "db3", 3, trim_approx=True)
    for bands in levels:
        for band in bands:
            band *= np.abs(band) > 2.6 * sigma
    return from_opponent(pywt.iswt2([coarse, *levels], "db3")[:, :height, :width])


def _shrink_band(band: Array, predictor: Array, sigma: float) -> Array:
    """Apply the combination of four shrinkage functions that minimises Stein's unbiased risk
    estimate."""
    y, width = band.ravel().astype(float), 12 * sigma**2
    small, quiet = np.exp(-(y**2) / width), np.exp(-(predictor.ravel() ** 2) / width)
    shapes, slopes = (y, y * small), (np.ones_like(y), small * (1 - 2 * y**2 / width))
    basis, derivative = (
        np.array([zone * term for zone in (quiet, 1 - quiet) for term in terms])
        for terms in (shapes, slopes)
    )
    correlation = np.einsum("kn,n->k", basis, y) - sigma**2 * derivative.sum(axis=1)
    weights = np.linalg.lstsq(np.einsum("kn,jn->kj", basis, basis), correlation, rcond=1e-6)[0]
    return np.asarray(np.einsum("k,kn->n", weights, basis).reshape(band.shape), band.dtype)


def sure_let(image: Array, sigma: float) -> Array:
    """Interscale SURE-LET: Luisier, Blu and Unser, IEEE Trans. Image Processing 16(3), 2007.

    Each sym8 subband is shrunk more where the low-pass band of its scale has little gradient.
    """
    from scipy import ndimage

    wavelet = pywt.Wavelet("sym8")
    taps = np.arange(wavelet.dec_len)
    delay = (np.square(wavelet.dec_hi) - np.square(wavelet.dec_lo)) @ taps / 2

    def gradient(plane: Array, axis: int) -> Array:
        """Return differences, aligned with the detail coefficients, which lag the low-pass band."""
        lag = round(delay + 0.5)
        return np.asarray(np.roll(plane - np.roll(plane, -1, axis), lag, axis) / 2**0.5)

    def descend(plane: Array, levels: int) -> Array:
        if not levels:
            return plane
        low, bands = pywt.dwt2(plane, wavelet, "periodization")
        edges = gradient(low, 0), gradient(low, 1), gradient(gradient(low, 0), 1)
        shrunk = [
            _shrink_band(band, ndimage.gaussian_filter(np.abs(edge), 1, mode="wrap"), sigma)
            for band, edge in zip(bands, edges, strict=True)
        ]
        return np.asarray(pywt.idwt2((descend(low, levels - 1), shrunk), wavelet, "periodization"))

    height, width = image.shape[1:]
    levels = int(np.clip(np.log2(height * width) / 2 - 4, 1, 5))
    planes = [descend(plane, levels) for plane in _pad_to_multiple(image, 2**levels)]
    return np.array(planes)[:, :height, :width]
