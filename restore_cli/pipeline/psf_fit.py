"""Find where in a photograph an estimated PSF fits.

A moving subject, or a surface at another distance, has its own blur, and deconvolution makes it
ring. Each cell of the frame gets trial restorations by Wiener filters. From their local statistics,
a perceptron predicts the best mixture there of the restorations with and without the PSF. The two
make different errors, so a mixture beats both unless one is far ahead.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from restore_cli import threads
from restore_cli.imaging import Array, boxes
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.lights import NEARLY_WHITE, ToneCurve
from restore_cli.imaging.model import Field
from restore_cli.imaging.noise_model import VarianceMap
from restore_cli.imaging.operators.blur import Blur, fast_grid, fft, gradient_spectrum, ifft
from restore_cli.imaging.perceptron import predict
from restore_cli.imaging.resampling import bin_image, shrink_kernel
from restore_cli.imaging.tiles import Tile
from restore_cli.imaging.unobserved import Unobserved, extend_periodically
from restore_cli.inspection import Assumptions, PixelClass
from restore_cli.inspection.plane import PlaneInspection

WEIGHTS = "pipeline/psf_fit.npz"
"""The multilayer perceptron, which `training/psf_fit.py` fits on simulated shots."""
CELL, WINDOWS = 16, (3, 7)
"""The side of a cell in pixels, and the sides of the windows around it, in cells."""
LARGEST_RADIUS = 6.0
"""The image is binned until the kernel's RMS radius is at most this many pixels."""
PENALTIES = 0.003, 0.03
"""The weights on |∇|² of the two trial restorations."""
NARROWER = 1.5
"""A third trial uses the kernel shrunk by this factor."""
PART_CELLS = {False: 64, True: 16}
"""The side of the parts that are tried at once, in cells, for a uniform and a varying PSF."""
SHARED_EVIDENCE = 0.5
"""The weight of the whole frame's mean logit in each cell's. It decides for featureless cells."""
DECISIVE_LOGIT = 2.5
"""The deconvolved result is faded in between this logit's negative and itself."""


def second_moments(kernel: Array) -> tuple[Array, Array]:
    """Return the kernel's variances along its minor and major axes, and those axes as columns."""
    places = np.indices(kernel.shape).reshape(2, -1)
    variances, axes = np.linalg.eigh(np.cov(places, aweights=kernel.clip(0).ravel(), bias=True))
    return variances.clip(0), axes


def kernel_features(kernel: Array) -> list[float]:
    """Return its two variances, and two measures of its area."""
    return [*second_moments(kernel)[0], 1 / np.square(kernel).sum(), 1 / kernel.max()]


def _trials(image: Array, kernel: Array, curve: ToneCurve) -> Iterator[tuple[Array, Array]]:
    """Yield each trial restoration, and the change that it makes at the kernel's zeros."""
    height, width = image.shape
    blur = Blur(kernel, fast_grid(*np.add(image.shape, kernel.shape) + 4))
    light = extend_periodically(255 * curve.decode(image)[None], blur.grid)
    margin = np.ones(light.shape, bool)
    margin[:, :height, :width] = False
    Unobserved(margin).complete(light, blur, PENALTIES[1] ** 0.5, 4)
    spectrum, roughness = fft(light[0]), gradient_spectrum(blur.grid)
    # The tone curve is replaced by its tangent, because clipping at black would hide the ringing.
    nearby = ndimage.uniform_filter(light[0, :height, :width], 9).clip(0) / 255
    slope = (nearby + 0.01) ** (1 / curve.gamma - 1) / curve.gamma
    narrower = Blur(shrink_kernel(kernel, NARROWER), blur.grid)
    for each, penalty in zip((blur, blur, narrower), (*PENALTIES, PENALTIES[1]), strict=True):
        scaled = spectrum / (each.power + penalty * roughness)
        change, residual = (
            ifft(part, blur.grid)[:height, :width] * slope
            for part in (scaled * each.transfer.conj() - spectrum, scaled * penalty * roughness)
        )
        yield image + change, residual


def _statistics(image: Array, kernel: Array, curve: ToneCurve) -> Iterator[Array]:
    """Yield non-negative images, whose local means are the features."""
    variances, axes = second_moments(kernel)
    side = 2 * round(1.5 * variances.sum() ** 0.5) + 3
    low, high = ndimage.minimum_filter(image, side), ndimage.maximum_filter(image, side)
    gradient = np.array(np.gradient(image))
    yield from (image.clip(0) / 16, 16.0 * (image >= NEARLY_WHITE), high - low)
    for axis in axes.T.astype(np.float32):
        slope = np.tensordot(axis, gradient, 1)
        bend = np.tensordot(axis, np.array(np.gradient(slope)), 1)
        yield from (np.abs(slope), slope**2, np.abs(bend), bend**2)
    for scene, residual in _trials(image, kernel, curve):
        steepness = np.hypot(*np.gradient(scene))
        overshoot = np.abs(scene - scene.clip(low, high))
        yield from (np.sqrt(steepness), steepness, steepness**2, overshoot, overshoot**2)
        yield from (np.abs(scene - image), np.abs(residual), residual**2)


def window_means(cells: Array, window: int) -> Array:
    """Average the last two axes over a window of so many cells a side."""
    return np.asarray(ndimage.uniform_filter(cells, window, axes=(-2, -1)).clip(0))


def cell_features(image: Array, kernel: Array, curve: ToneCurve, binning: int) -> Array:
    """Return (rows, columns, features) for a grey image on a scale of 255, binned so."""
    rows, columns = (side // CELL for side in image.shape)
    cells = np.stack(
        [
            each[: rows * CELL, : columns * CELL].reshape(rows, CELL, -1).mean(axis=1)
            for each in _statistics(image, kernel, curve)
        ]
    )
    cells = cells.reshape(-1, rows, columns, CELL).mean(axis=3)
    shape = [*kernel_features(kernel), curve.gamma, min(binning, 2) ** 3]
    constants = np.broadcast_to(np.reshape(shape, (-1, 1, 1)), (len(shape), rows, columns))
    features = np.concatenate([*(window_means(cells, side) for side in WINDOWS), constants])
    return np.asarray(np.moveaxis(np.log(features + 0.02), 0, -1))


def predicted_logits(
    frame: Frame, inspection: PlaneInspection, field: Field, curve: ToneCurve
) -> VarianceMap | None:
    """Return the logit of each cell's weight, or None if the frame is too small to tell."""
    factor = max(1, math.ceil(second_moments(field.mean)[0].sum() ** 0.5 / LARGEST_RADIUS))
    cell, halo = CELL * factor, WINDOWS[1] // 2
    logits = np.zeros([side // cell for side in frame.extent], np.float32)
    if min(logits.shape) < WINDOWS[1]:
        return None

    def try_part(box: boxes.Box) -> None:
        spans = list(zip(box, logits.shape, strict=True))
        wider = [slice(max(0, s.start - halo), min(n, s.stop + halo)) for s, n in spans]
        tile = Tile.of_box(tuple(slice(s.start * cell, s.stop * cell) for s in wider))
        image, classes = inspection.classify(frame, tile)
        kernel = field.at(*((s.start + s.stop) / (2 * n) for s, n in spans))
        kernel = shrink_kernel(kernel, factor) if factor > 1 else kernel
        features = cell_features(bin_image(image.mean(axis=0), factor), kernel, curve, factor)
        foreign = bin_image((classes == PixelClass.FOREIGN).any(axis=0), cell) > 0
        found = predict(WEIGHTS, features)[..., 0] * ~ndimage.maximum_filter(foreign, WINDOWS[0])
        boxes.paste(logits[box], box, found, [s.start for s in wider])

    threads.for_all(try_part, boxes.grid(logits.shape, [PART_CELLS[field.varies]] * 2))
    return VarianceMap(logits, cell)


def psf_weights(
    frame: Frame, inspection: PlaneInspection, field: Field, assumptions: Assumptions
) -> VarianceMap | None:
    """Return the weight of the deconvolved result in each cell, or None if it is 1 everywhere."""
    curve = assumptions.tone_curve or ToneCurve.LINEAR
    if (logits := predicted_logits(frame, inspection, field, curve)) is None:
        return None
    biased = logits.factors + assumptions.psf_bias
    smooth = ndimage.gaussian_filter(biased, 1) + SHARED_EVIDENCE * biased.mean()
    weights = np.interp(smooth, (-DECISIVE_LOGIT, DECISIVE_LOGIT), (0, 1)).astype(np.float32)
    return None if weights.min() == 1 else logits._replace(factors=weights)
