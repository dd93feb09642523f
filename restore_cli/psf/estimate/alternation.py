"""Refine a kernel at one scale, by alternating between the kernel and the scene's edges.

    x = argmin ‖k * x − y‖² + λ‖∇x‖₀        the scene with the fewest edges that explains y
    k = argmin ‖k * ∇x − ∇y‖² + μ‖k‖²       subject to k ≥ 0

This follows Xu, Zheng and Jia, "Unnatural L0 sparse representation for natural image deblurring",
CVPR 2013. The alternation tends toward the trivial delta kernel, which a large ridge weight μ
prevents. Both λ and μ decrease with each round, so faint edges and the kernel's fine detail enter
last.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.operators.blur import Blur, dot, fast_grid, fft, ifft, transfer_function
from restore_cli.psf.estimate.window import Window, gradients, gradients_adjoint

COUPLING_GROWTH = 3.0
"""The factor by which the penalty of half-quadratic splitting grows in each iteration."""
FIT_STEPS = 20
"""The number of projected-gradient steps in each update of the kernel."""
MARGIN_RATIO = 1 / 3
"""The ratio of noise to typical gradient that is assumed when the margin is first filled in."""
WHITENING_KNEE = 2.0
"""A whitened fit halves a frequency's weight where the edges have this multiple of their mean
power."""
MIN_COMPONENT_MASS = 0.02
"""A connected component with less than this fraction of the kernel's sum is removed as noise."""


class Schedule(NamedTuple):
    """The regularisation weights and options for one run of the alternation."""

    sparsity: tuple[float, float]
    """λ in the first and the last round, for a window whose RMS
    gradient is `window.RMS_GRADIENT`."""
    ridge: tuple[float, float]
    """μ in the first and the last round, as a multiple of ‖∇x‖²."""
    bounded: bool
    """Whether the scene is clipped to the limits that `Window.bounds` returns."""
    l1_weight: float = 0.01
    """The weight of an L1 penalty on the kernel, as a fraction of the weight that would zero it."""
    threshold: float = 0.035
    """Kernel values below this fraction of the peak are removed as noise."""
    rounds: int = 5
    coupling: float = 3.0
    """The final penalty of half-quadratic splitting. The first is so small that
    no edge survives."""
    whitened: bool = False
    """Whether to downweight the scene's strong frequencies, so that its stripes stay out of the
    kernel."""


def _solve_for_edges(
    window: Window, blur: Blur, sparsity: float, last: float, bounds: tuple[Array, Array | None]
) -> Array:
    """Return the sparse gradients ∇x, and update the window's margin to agree with x.

    The L0 problem is solved by half-quadratic splitting (Xu, Lu, Xu and Jia, "Image smoothing via
    L0 gradient minimization", SIGGRAPH Asia 2011).
    """
    back_projection, coupling = blur.transfer.conj() * fft(window.image), 2 * sparsity / 255**2
    spectrum = back_projection / (blur.power + coupling * window.roughness)
    while (coupling := coupling * COUPLING_GROWTH) < last:
        edges = gradients(ifft(spectrum, window.grid, reuse=True).clip(*bounds))
        edges *= edges[0] ** 2 + edges[1] ** 2 > sparsity / coupling * window.contrast
        spectrum = fft(coupling * gradients_adjoint(edges))
        spectrum += back_projection
        spectrum *= 1 / (blur.power + coupling * window.roughness)
    expected = ifft(spectrum * blur.transfer, window.grid, reuse=True)
    np.copyto(window.image, expected, where=window.margin.mask[0])
    return edges


def _crop_around_origin(image: Array, shape: tuple[int, ...]) -> Array:
    """Cut an array of this shape from a periodic image, centred on the image's first pixel."""
    axes = ((np.arange(n) - n // 2) % side for n, side in zip(shape, image.shape, strict=True))
    return image[np.ix_(*axes)]


def _solve_non_negative(autocorrelation: Array, target: Array, kernel: Array) -> Array:
    """Solve autocorrelation * k = target for k ≥ 0, starting from `kernel`.

    The solver is accelerated projected gradient descent (FISTA; Beck and Teboulle, 2009).
    """
    height, width = kernel.shape
    grid = fast_grid(2 * height - 1, 2 * width - 1)
    response = transfer_function(
        _crop_around_origin(autocorrelation, (2 * height - 1, 2 * width - 1)), grid
    ).real
    step, canvas = 1 / (float(np.abs(response).max()) + 1e-9), np.zeros(grid, np.float32)
    best = extrapolated = kernel
    for count in range(FIT_STEPS):
        canvas[:height, :width] = extrapolated
        slope = ifft(fft(canvas) * response, grid, reuse=True)[:height, :width] - target
        previous, best = best, np.maximum(extrapolated - step * slope, 0)
        extrapolated = best + count / (count + 3) * (best - previous)
    return best if best.any() else kernel


def _solve_for_kernel(
    window: Window, blur: Blur, edges: Array, ridge: float, schedule: Schedule
) -> Array:
    """Return the non-negative kernel that best maps the sparse edges to the observed gradients.

    The pixel weights vary slowly on the kernel's scale, so they are moved inside the convolution.
    """
    misfit = (window.edges - blur(edges)) * window.seen * window.weights
    spectrum = fft(edges := edges * window.weights)
    power = (spectrum.real**2 + spectrum.imag**2).sum(axis=0)
    cross = (spectrum.conj() * fft(misfit)).sum(axis=0) + power * blur.transfer
    if schedule.whitened:
        weights = 1 / (
            1 + ndimage.uniform_filter(power, 9) / (WHITENING_KNEE * power.mean() + 1e-9)
        )
        power, cross = power * weights, cross * weights
    target = _crop_around_origin(ifft(cross, window.grid), blur.psf.shape)
    autocorrelation = ifft(
        power + ridge * (power.mean() if schedule.whitened else dot(edges, edges)), window.grid
    )
    return _solve_non_negative(
        autocorrelation, target - schedule.l1_weight * target.max(), blur.psf
    )


def _prune_kernel(kernel: Array, threshold: float) -> Array:
    """Remove values below `threshold` times the peak and small detached
    components, then normalise."""
    labels, _ = ndimage.label(kernel > threshold * kernel.max(), np.ones((3, 3)))
    masses = np.bincount(labels.ravel(), kernel.ravel())
    masses[0] = 0
    kernel = kernel * (masses >= min(MIN_COMPONENT_MASS * masses.sum(), masses.max()))[labels]
    return np.asarray(kernel / kernel.sum())


def refine_kernel(window: Window, kernel: Array, schedule: Schedule) -> Array:
    """Return an improved kernel with the same shape and origin."""
    kernel = kernel.astype(np.float32)
    bounds = window.bounds() if schedule.bounded else (window.darkest, None)
    window.margin.complete(window.image[None], Blur(kernel, window.grid), MARGIN_RATIO, 3)
    first, last = zip(schedule.sparsity, schedule.ridge, strict=True)
    weights = np.geomspace(first, last, schedule.rounds)
    for sparsity, ridge in weights.tolist():
        blur = Blur(kernel, window.grid)
        edges = _solve_for_edges(window, blur, sparsity, schedule.coupling, bounds)
        kernel = _prune_kernel(
            _solve_for_kernel(window, blur, edges, ridge, schedule), schedule.threshold
        )
    return kernel
