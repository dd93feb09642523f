"""Estimate a photograph's noise by scale, by colour component and by position.

Demosaicing, in-camera smoothing, resizing and JPEG remove the finest noise and leave the coarser
noise, so the finest scale alone says little. A perceptron therefore predicts the noise in each cell
of the frame, and its own uncertainty, from the spectra of the cell's blocks. A cell whose texture
hides its noise takes it from the cells of similar brightness.
"""

import numpy as np
import scipy.fft

from restore_cli import threads
from restore_cli.imaging import Array
from restore_cli.imaging.colour import linear_to_srgb, to_opponent
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.noise_model import BandMap
from restore_cli.imaging.perceptron import predict
from restore_cli.imaging.units import Scale

WEIGHTS = "inspection/noise/camera.npz"
"""The multilayer perceptron, which `training/camera_noise.py` fits on simulated shots."""
CELL, BLOCK = 128, 16
"""The sides of a cell and of its blocks, in pixels."""
RINGS = 2.5, 4, 6, 9, 13
"""The edges between rings of a block's DCT frequencies, in half cycles per block."""
GROUPS = 0, 4, 12, 32
"""The ranks at which a cell's 64 blocks are divided into groups, from the flattest up."""
SIGMA_OFFSET = 0.3
"""This is added to σ before its logarithm is taken. It is the rounding error of 8 bits."""
SPATIAL_SPREAD = 0.12
"""The assumed scatter of log σ among cells of equal brightness."""
BRIGHTNESS_SPREAD = 35
"""Cells share their evidence if their brightness differs by about this much, of 255."""
CORRELATED_RATIO = 1.3
"""Noise is not white if its coarse and fine bands differ by this factor."""
SAMPLE_SIDE = 512
"""The side of the central part on which that is decided, in pixels."""


def _ring_means() -> Array:
    """Return the matrix that averages a block's DCT power over rings.

    The coefficients on the axes hold gradients and straight edges, and get a column of their own.
    """
    down, across = np.indices((BLOCK, BLOCK)).reshape(2, -1)
    ring = np.where(down * across, np.digitize(np.hypot(down, across), RINGS), len(RINGS) + 1)
    members = (ring[:, None] == np.arange(len(RINGS) + 2)) & (down + across > 0)[:, None]
    return np.asarray(members / members.sum(axis=0), np.float32)


def cell_features(cells: Array) -> tuple[Array, Array]:
    """Return the features of (count, 3, CELL, CELL) cells, and the usable fraction of each.

    A block is not usable if it holds NaN, or is all black or all white. The last feature is the
    brightness, as a fraction of white.
    """
    count, side = len(cells), CELL // BLOCK
    colours = to_opponent(cells.swapaxes(0, 1).reshape(3, -1, CELL))
    blocks = colours.reshape(3, count, side, BLOCK, side, BLOCK).swapaxes(3, 4)
    spectra = scipy.fft.dctn(blocks, axes=(4, 5), norm="ortho").reshape(3, count, side**2, -1)
    brightness = spectra[0, ..., :1] / (BLOCK * 3**0.5)
    luma, *chroma = np.square(spectra) @ _ring_means()
    powers = np.log(np.dstack([luma, np.mean(chroma, axis=0)]) + SIGMA_OFFSET**2) / 2
    usable = (brightness[..., 0] > 0.5) & (brightness[..., 0] < 254.5)
    # The usable blocks are sorted by their detail, and repeated to make up the full number.
    order = np.argsort(np.where(usable, powers[..., :3].sum(axis=2), np.inf), axis=1)
    ranks = np.arange(side**2) * usable.sum(axis=1, keepdims=True) // side**2
    order = np.take_along_axis(order, ranks, axis=1)[..., None]
    ranked = np.take_along_axis(np.nan_to_num(np.dstack([powers, brightness / 64])), order, axis=1)
    groups = [group.mean(axis=1) for group in np.split(ranked, GROUPS[1:], axis=1)]
    quantiles = np.sort(ranked, axis=1)[:, [2, 12, 32]].reshape(count, -1)
    level = ranked[..., -1:].mean(axis=1) * 64 / 255
    return np.hstack([*groups, quantiles, level]), usable.mean(axis=1)


def _pooled(values: Array, errors: Array, brightness: Array) -> Array:
    """Shrink each cell's log σ toward that of cells of like brightness, by its standard error.

    The weights fall faster than the precision, because the uncertain estimates share one bias: they
    tend to the mean of the training set.
    """
    levels = np.linspace(0, 255, 18)
    nearness = np.exp(-0.5 * ((levels[:, None] - brightness) / BRIGHTNESS_SPREAD) ** 2) + 0.02
    weights = (errors**2 + SPATIAL_SPREAD**2) ** -2
    curves = (nearness @ (weights * values)) / (nearness @ weights)
    usual = np.stack([np.interp(brightness, levels, curve) for curve in curves.T], axis=1)
    own = SPATIAL_SPREAD**2 / (SPATIAL_SPREAD**2 + errors**2)
    return np.asarray(usual + own * (values - usual))


def estimate(plane: Frame, missing: Array, scale: Scale) -> BandMap:
    """Estimate the noise of a grey or RGB plane, without the pixels where `missing` is nonzero.

    It is that of the values with a tone curve. Linear light is first encoded as sRGB.
    """
    pixels, scale = plane.pixels, scale._replace(linear=False)
    tops, lefts = (np.arange(0, n, CELL).clip(max=max(0, n - CELL)) for n in pixels.shape[1:])

    def row_of_cells(top: int) -> tuple[Array, Array]:
        strip = scale.inward(pixels[:, top : top + CELL])
        strip = 255 * linear_to_srgb(strip / 255) if plane.linear else strip
        strip[missing[:, top : top + CELL] != 0] = np.nan
        padding = [(0, max(0, CELL - side)) for side in strip.shape[1:]]
        strip = np.pad(strip, [(0, 3 - len(strip)), *padding], "symmetric")
        return cell_features(np.stack([strip[..., left : left + CELL] for left in lefts]))

    features, usable = map(np.concatenate, zip(*threads.each(row_of_cells, tops), strict=True))
    values, log_errors = np.split(predict(WEIGHTS, features).astype(float).clip(-5, 5), 2, axis=1)
    errors = np.exp(log_errors) / np.sqrt(usable[:, None] + 1e-4)
    sigmas = (np.exp(_pooled(values, errors, 255 * features[:, -1])) - SIGMA_OFFSET).clip(0)
    sigmas[:, 2] *= len(pixels) == 3
    return BandMap(sigmas.T.reshape(3, len(tops), len(lefts)).astype(np.float32), CELL)


def is_correlated(plane: Frame) -> bool:
    """Tell whether the noise of a photograph is stronger at coarse scales than at the finest."""
    middle = (slice(max(0, n - SAMPLE_SIDE) // 2, (n + SAMPLE_SIDE) // 2) for n in plane.extent)
    part, white = plane.part(slice(None), *middle), np.iinfo(plane.pixels.dtype).max
    noise = estimate(part, part.missing(), Scale(0, white)).typical
    return noise.coarse + SIGMA_OFFSET > CORRELATED_RATIO * (noise.fine + SIGMA_OFFSET)
