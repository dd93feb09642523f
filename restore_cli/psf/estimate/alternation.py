"""Improve a kernel at one scale, by turns with the scene's edges (Xu, Zheng and Jia, 2013).

    x = argmin ‖k * x − y‖² + λ‖∇x‖₀        the fewest edges that explain the picture
    k = argmin ‖k * ∇x − ∇y‖² + μ‖k‖²       with k ≥ 0

Left alone, this drifts toward the kernel of no blur. A large ridge μ holds it back, and λ and μ
both fall from round to round, so that faint edges and the kernel's detail come in last.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.operators.blur import Blur, dot, fast_grid, fft, ifft, transfer_of
from restore_cli.psf.estimate.window import Window, gradients, gradients_adjoint

COUPLING_GROWTH = 3.0
FIT_STEPS = 20
MARGIN_RATIO = 1 / 3
"""Noise over contrast, for the first guess at the margin."""
STRONG = 2.0
"""In a whitened fit, a frequency counts half where the edges have this much of their mean power."""
ISLAND = 0.02
"""A detached part of a kernel with less than this share of it is noise."""


class Recipe(NamedTuple):
    sparsity: tuple[float, float]
    """λ in the first and the last round, for a window of `window.CONTRAST`."""
    ridge: tuple[float, float]
    """μ likewise, over ‖∇x‖²."""
    grounded: bool
    """Whether the scene is held to `Window.bounds`."""
    haze: float = 0.01
    """An L1 penalty on the kernel, as a share of the one that would leave nothing."""
    cut: float = 0.035
    """Values under this share of the kernel's peak are noise."""
    rounds: int = 5
    coupling: float = 3.0
    """Half-quadratic splitting starts where every edge is under the threshold, and ends here."""
    whitened: bool = False
    """Whether frequencies at which the scene is strong count less, or its stripes enter k."""


def _sharp_edges(
    window: Window, blur: Blur, sparsity: float, last: float, bounds: tuple[Array, Array | None]
) -> Array:
    """∇x. The window's margin is brought in line with x."""
    back, coupling = blur.transfer.conj() * fft(window.image), 2 * sparsity / 255**2
    spectrum = back / (blur.power + coupling * window.roughness)
    while (coupling := coupling * COUPLING_GROWTH) < last:
        edges = gradients(ifft(spectrum, window.grid, reuse=True).clip(*bounds))
        edges *= edges[0] ** 2 + edges[1] ** 2 > sparsity / coupling * window.contrast
        spectrum = fft(coupling * gradients_adjoint(edges))
        spectrum += back
        spectrum *= 1 / (blur.power + coupling * window.roughness)
    expected = ifft(spectrum * blur.transfer, window.grid, reuse=True)
    np.copyto(window.image, expected, where=window.margin.mask[0])
    return edges


def _around_origin(image: Array, shape: tuple[int, ...]) -> Array:
    axes = ((np.arange(n) - n // 2) % side for n, side in zip(shape, image.shape, strict=True))
    return image[np.ix_(*axes)]


def _non_negative_solution(lags: Array, target: Array, kernel: Array) -> Array:
    """Of lags * k = target, by accelerated projected gradients from `kernel`."""
    height, width = kernel.shape
    grid = fast_grid(2 * height - 1, 2 * width - 1)
    response = transfer_of(_around_origin(lags, (2 * height - 1, 2 * width - 1)), grid).real
    step, canvas = 1 / (float(np.abs(response).max()) + 1e-9), np.zeros(grid, np.float32)
    best = ahead = kernel
    for count in range(FIT_STEPS):
        canvas[:height, :width] = ahead
        slope = ifft(fft(canvas) * response, grid, reuse=True)[:height, :width] - target
        previous, best = best, np.maximum(ahead - step * slope, 0)
        ahead = best + count / (count + 3) * (best - previous)
    return best if best.any() else kernel


def _fitted(window: Window, blur: Blur, edges: Array, ridge: float, recipe: Recipe) -> Array:
    """The weights are smooth on the kernel's scale, so they may go inside the convolution."""
    misfit = (window.edges - blur(edges)) * window.seen * window.weights
    spectrum = fft(edges := edges * window.weights)
    power = (spectrum.real**2 + spectrum.imag**2).sum(axis=0)
    cross = (spectrum.conj() * fft(misfit)).sum(axis=0) + power * blur.transfer
    if recipe.whitened:
        weights = 1 / (1 + ndimage.uniform_filter(power, 9) / (STRONG * power.mean() + 1e-9))
        power, cross = power * weights, cross * weights
    target = _around_origin(ifft(cross, window.grid), blur.psf.shape)
    lags = ifft(
        power + ridge * (power.mean() if recipe.whitened else dot(edges, edges)), window.grid
    )
    return _non_negative_solution(lags, target - recipe.haze * target.max(), blur.psf)


def _pruned(kernel: Array, cut: float) -> Array:
    labels, _ = ndimage.label(kernel > cut * kernel.max(), np.ones((3, 3)))
    masses = np.bincount(labels.ravel(), kernel.ravel())
    masses[0] = 0
    kernel = kernel * (masses >= min(ISLAND * masses.sum(), masses.max()))[labels]
    return np.asarray(kernel / kernel.sum())


def refined(window: Window, kernel: Array, recipe: Recipe) -> Array:
    """A better kernel of the same shape, in the same place."""
    kernel = kernel.astype(np.float32)
    bounds = window.bounds() if recipe.grounded else (window.darkest, None)
    window.margin.complete(window.image[None], Blur(kernel, window.grid), MARGIN_RATIO, 3)
    first, last = zip(recipe.sparsity, recipe.ridge, strict=True)
    schedule = np.geomspace(first, last, recipe.rounds)
    for sparsity, ridge in schedule.tolist():
        blur = Blur(kernel, window.grid)
        edges = _sharp_edges(window, blur, sparsity, recipe.coupling, bounds)
        kernel = _pruned(_fitted(window, blur, edges, ridge, recipe), recipe.cut)
    return kernel
