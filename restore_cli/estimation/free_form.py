"""A free-form kernel, from coarse to fine.

Each round predicts the scene's sharp edges under the present kernel, and fits a new kernel that
takes them to the observed ones. One prediction has the fewest edges that explain the image (L0:
Xu, Zheng and Jia, 2013); the other is a network, trained through the fit (after Schuler et al.,
2016). The network seldom goes astray but leaves kernels thick; L0 is the reverse. The kernel's
support follows its extent from level to level, which finds its size.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from restore_cli import models
from restore_cli.estimation.window import Window, gradients, informative
from restore_cli.imaging import Array
from restore_cli.imaging.blur import Blur, dot, fast_grid, fft, ifft, roughness, transfer_of
from restore_cli.imaging.measured import centre_of_mass, recentred, trimmed

RATIO = 2**0.5
COARSEST = 9
"""The size that the largest possible kernel has at the first level."""
SIDE = 320
"""Of the window that each level works on, unless the kernel needs more."""
ROUNDS = 6
FIT_STEPS = 24
CUT = 0.015
"""This part of a kernel's peak is taken for noise."""

Refine = Callable[[Window, Array], Array]
"""Improves a kernel at one level."""


def _around_origin(image: Array, shape: tuple[int, ...]) -> Array:
    axes = ((np.arange(n) - n // 2) % side for n, side in zip(shape, image.shape, strict=True))
    return image[np.ix_(*axes)]


def fit_kernel(
    window: Window, edges: Array, weights: Array | float, kernel: Array, ridge: float = 0
) -> Array:
    """The k ≥ 0 that takes `edges` nearest to the window's, by accelerated projected gradients."""
    (height, width), grid, sharp = kernel.shape, window.grid, fft(edges)
    predicted = ifft(sharp * transfer_of(kernel, grid), grid)
    completed = fft(predicted + weights * window.known * (window.edges - predicted))
    target = _around_origin(ifft((sharp.conj() * completed).sum(axis=0), grid), kernel.shape)
    lags = ifft((np.abs(sharp) ** 2).sum(axis=0) + ridge, grid)
    small = fast_grid(2 * height - 1, 2 * width - 1)
    response = transfer_of(_around_origin(lags, (2 * height - 1, 2 * width - 1)), small).real
    step, canvas = 1 / (float(np.abs(response).max()) + 1e-9), np.zeros(small, np.float32)
    best = ahead = kernel.astype(np.float32)
    for count in range(FIT_STEPS):
        canvas[:height, :width] = ahead
        slope = ifft(fft(canvas) * response, small)[:height, :width] - target
        previous, best = best, np.maximum(ahead - step * slope, 0)
        ahead = best + count / (count + 3) * (best - previous)
    best = np.maximum(best - CUT * best.max(), 0)
    return best / best.sum() if best.sum() > 0 else kernel


def by_network(window: Window, kernel: Array) -> Array:
    """One level's rounds, with the network's edges."""
    for _ in range(ROUNDS):
        inputs = {key: each[None] for key, each in window.inputs(Blur(kernel, window.grid)).items()}
        edges, weights = models.session("kernel.onnx").run(None, inputs)
        kernel = fit_kernel(window, edges[0], weights[0], kernel)
    return kernel


def by_sparsity(window: Window, kernel: Array) -> Array:
    """One level's rounds, with the edges of min ‖k * x − y‖² + λ‖∇x‖₀, solved by splitting."""
    rough = roughness(window.grid)
    # A window's contrast is that of the blurred image, which a larger blur understates.
    boost = max(1, max(kernel.shape) / 30)
    for weight in np.geomspace(150 * boost, 50 * boost, ROUNDS).tolist():
        window.complete(blur := Blur(kernel, window.grid))
        scene = window.image[0]
        back = blur.transfer.conj() * fft(scene)
        for coupling in (2 * weight / 255**2 * 2.0**n for n in range(13)):
            edges = gradients(scene)
            edges *= np.square(edges).sum(axis=0) > weight / coupling
            pull = np.roll(edges[0], 1, 0) + np.roll(edges[1], 1, 1) - edges.sum(axis=0)
            scene = ifft((back + coupling * fft(pull)) / (blur.power + coupling * rough), blur.grid)
        kernel = fit_kernel(window, edges, 1.0, kernel, ridge=0.003 * dot(edges, edges))
        kernel = kernel * (kernel > 0.06 * np.square(kernel).sum())
        kernel /= kernel.sum()
    return kernel


def by_both(window: Window, kernel: Array) -> Array:
    thick = by_network(window, kernel)
    return 0.35 * thick + 0.65 * by_sparsity(window, thick)


def _cleaned(kernel: Array) -> Array:
    """Centred and trimmed, without the faint islands that noise leaves."""
    labels, _ = ndimage.label(kernel > 2 * CUT * kernel.max(), np.ones((3, 3)))
    masses = np.bincount(labels.ravel(), kernel.ravel())
    masses[0] = 0
    kernel = kernel * ndimage.maximum_filter((masses >= min(0.02, masses.max()))[labels], 5)
    return trimmed(recentred(kernel / kernel.sum(), centre_of_mass(kernel)))


def _resized(kernel: Array, factor: float, most: int) -> Array:
    """Enlarged about its origin, with room to grow."""
    halves = (min(int(n // 2 * factor * 1.1) + 4, most // 2) for n in kernel.shape)
    axes = (
        np.arange(-h, h + 1) / factor + n // 2 for h, n in zip(halves, kernel.shape, strict=True)
    )
    places = np.meshgrid(*axes, indexing="ij")
    larger = ndimage.map_coordinates(kernel, places, order=1, mode="grid-constant") + 1e-12
    return np.asarray(larger / larger.sum())


def _reduced(image: Array, factor: float) -> Array:
    if factor < 1.01:
        return image
    smooth = ndimage.gaussian_filter(image, 0.4 * (factor**2 - 1) ** 0.5, truncate=2.5)
    shape = [max(2, int((n - 1) / factor) + 1) for n in image.shape]
    return np.asarray(ndimage.affine_transform(smooth, [factor] * 2, output_shape=shape, order=1))


def estimate(
    image: Array, sigma: float, most: int, refine: Refine, finish: Refine | None = None
) -> Array:
    """The kernel, of at most `most` pixels, in a grey image on a scale of 255. NaN is unknown.

    `finish` takes the place of `refine` at the last level.
    """
    levels = max(0, round(np.log(most / COARSEST) / np.log(RATIO)))
    kernel = np.outer([1, 4, 1], [1, 4, 1]) / 36
    for level in range(levels, -1, -1):
        factor = RATIO**level
        room = round(most / factor) + 2 * bool(level)
        kernel = _resized(kernel, RATIO if level < levels else 1, room)
        part = informative(_reduced(image, factor), max(SIDE, 4 * max(kernel.shape)))
        halves = fast_grid(
            *((n + k + 1) // 2 for n, k in zip(part.shape, kernel.shape, strict=True))
        )
        window = Window(part, max(sigma / factor, 0.3), (2 * halves[0], 2 * halves[1]))
        kernel = _cleaned((refine if level else finish or refine)(window, kernel))
    return np.asarray(kernel.astype(float) / kernel.sum(dtype=float))
