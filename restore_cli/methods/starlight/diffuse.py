"""Deconvolve the diffuse light of a sky above its background. The constants are empirical.

The update is Richardson-Lucy's with its weights moved outside the adjoint, as in ISRA
(Daube-Witherspoon and Muehllehner, 1986). A step then applies HᵀH as a single filter.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.filters import ramp
from restore_cli.imaging.unobserved import extend_periodically
from restore_cli.methods.starlight.descent import Descent, log_factor
from restore_cli.methods.starlight.problem import Channel

ROUNDS = (9, 9, 9)
"""The number of steps in each round. Unknown pixels take the model's values after a round."""
SMOOTHNESS = 2.0
"""The weight of |∇ log diffuse|²: one over the variance of a step between neighbours."""
ELECTRONS = (5.0, 20.0, 200.0)
"""The sky's σ in electrons, which tells how the noise grows with light: least, usual and most."""
TOTAL_VARIATION = 0.05
"""The weight of the total variation around dust lanes, per σ of a step between neighbours."""
SMALL_STEP = 0.3
"""The step between neighbours, in σ, below which that penalty is quadratic (Charbonnier's)."""
DEPTH_RAMP = (1.0, 4.0)
"""The depths of absorption, in σ, at which that penalty begins, and applies in full."""
LAPLACIAN_NORM = 8
"""The largest eigenvalue of the negated five-point Laplacian."""


class Diffuse(NamedTuple):
    light: Array
    model: Array
    """The light, blurred by the PSF."""


def _add_laplacian(total: Array, image: Array) -> None:
    """Add the image's periodic five-point Laplacian to `total`."""
    total -= 4 * image
    for sums, values in ((total, image), (total.T, image.T)):
        sums[1:] += values[:-1]
        sums[:-1] += values[1:]
        sums[0] += values[-1]
        sums[-1] += values[0]


def _add_total_variation(
    step: Array, curvature: Array, light: Array, weights: Array, small_step: Array
) -> None:
    """Add the penalty's negative gradient with respect to log(light), and a bound on its curvature.

    The bound is that of lagged diffusivity (Vogel and Oman, 1996).
    """
    down, across = (np.roll(light, -1, axis) - light for axis in (0, 1))
    diffusivity = weights / np.sqrt(down**2 + across**2 + small_step**2)
    down *= diffusivity
    across *= diffusivity
    step += light * (down - np.roll(down, 1, 0) + across - np.roll(across, 1, 1))
    diffusivity += (np.roll(diffusivity, 1, 0) + np.roll(diffusivity, 1, 1)) / 2
    curvature += LAPLACIAN_NORM / 2 * light**2 * diffusivity


def deconvolve_diffuse(
    channel: Channel, light: Array, depth: Array, photon: float | None, strength: float
) -> Iterator[Diffuse]:
    """Yield the estimate after each round. `light` is the starless image above its background.

    Where that was lowered by a `depth` for dust lanes, the light is too bright for the penalty on
    its logarithm to act. A total variation penalty then keeps noise and bright rims out.
    """
    blur, sigma = channel.diffuse_blur, channel.noise
    electrons = sigma / photon if photon else np.float32(ELECTRONS[1])
    electrons = np.clip(electrons, ELECTRONS[0], ELECTRONS[2])
    pedestal, precision = sigma * electrons, electrons / sigma / (SMOOTHNESS * strength**2)
    variation = ramp(depth / sigma, DEPTH_RAMP) * TOTAL_VARIATION / SMOOTHNESS / sigma
    has_dust, (height, width) = variation.any(), channel.extent
    target = blur.adjoint(extend_periodically(light[None, :height, :width], blur.grid)[0])
    descent = Descent(target, sigma)
    for number, steps in enumerate(ROUNDS, 1):
        for _ in range(steps):
            expected = blur.normal(descent.light)
            change = target - expected
            expected += pedestal
            change /= np.maximum(expected, pedestal, out=expected)
            step, weight = log_factor(change), np.multiply(descent.light, precision, out=expected)
            step *= weight
            _add_laplacian(step, descent.logarithm)
            weight += LAPLACIAN_NORM
            if has_dust:
                _add_total_variation(step, weight, descent.light, variation, SMALL_STEP * sigma)
            step /= weight
            descent.advance(step)
        model = np.maximum(blur(descent.light), 0)
        yield Diffuse(descent.light, model)
        if number < len(ROUNDS):
            target = blur.adjoint(np.where(channel.known, light, model))
