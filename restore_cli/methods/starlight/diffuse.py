"""Deconvolve the diffuse light of a sky above its background. The constants are empirical.

The update is Richardson-Lucy's with its weights moved outside the adjoint, as in ISRA
(Daube-Witherspoon and Muehllehner, 1986). A step then blurs and back-projects in a single filter.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.filters import erosion, ramp
from restore_cli.imaging.operators.blur import Blur
from restore_cli.imaging.operators.components import ComponentBlur
from restore_cli.imaging.unobserved import extend_periodically
from restore_cli.methods.starlight.descent import Descent
from restore_cli.methods.starlight.problem import Channel

ROUNDS = (8, 8, 8)
"""The number of steps in each round. Unknown pixels take the model's values after a round."""
WHITENING = 1.0
"""See `Blur.back_projector`."""
SMOOTHNESS = 3.0
"""The weight of |∇ log diffuse|²: one over the variance of a step between neighbours."""
ELECTRONS = (5.0, 20.0, 200.0)
"""The sky's σ in electrons, which tells how the noise grows with light: least, usual and most."""
TOTAL_VARIATION = 0.16
"""The weight of the total variation, per σ of a step between neighbours."""
SMALL_STEP = 0.3
"""The step between neighbours, in σ, below which that penalty is quadratic (Charbonnier's)."""
DEPTH_RAMP = (1.0, 4.0)
"""The depths of absorption, in σ, at which that penalty begins, and applies in full."""
SOURCE_RAMP = (5.0, 2.5)
"""The same ramp for the light over that depth. Far brighter light is a source, such as a galaxy's
core, which the penalty would flatten."""
GLOW_WIDTH, GLOW_RAMP, EVENNESS_RAMP = 2.5, (3.0, 8.0), (0.45, 0.65)
"""The penalty also applies to a bright, even glow. In a square of this side in FWHMs, the ramps are
for its minimum in σ, and for its minimum over its maximum."""
LAPLACIAN_NORM = 8
"""The largest eigenvalue of the negated five-point Laplacian."""


class Diffuse(NamedTuple):
    light: Array
    model: Array
    """The light, blurred by the PSF."""


def _add_laplacian(total: Array, image: Array) -> None:
    """Add the image's periodic five-point Laplacian to `total`, which is contiguous."""
    total -= 4 * image
    # Rows are joined end to end, which is much faster. The margin hides the seam between them.
    sums, values = total.ravel(), image.ravel()
    for shift in (1, image.shape[1]):
        sums[shift:] += values[:-shift]
        sums[:-shift] += values[shift:]
        sums[:shift] += values[-shift:]
        sums[-shift:] += values[:shift]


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


def _projection(blur: Blur, back_projector: Array) -> Callable[[Array], Array]:
    """Return the function that blurs an image and back-projects it."""
    if isinstance(blur, ComponentBlur) and blur.components:
        return lambda image: blur.filter(blur(image), back_projector)
    response = np.abs(back_projector * blur.transfer)
    return lambda image: blur.filter(image, response)


def _broad_light(light: Array, depth: Array, sigma: Array, width: float) -> Array:
    """Return from 0 to 1 how clearly each pixel lies in dust, or in a bright, even glow."""
    weights = ramp(depth / sigma, DEPTH_RAMP)
    if weights.any():
        weights *= ramp(light / np.maximum(depth, sigma), SOURCE_RAMP)
    side = int(GLOW_WIDTH * width) | 1
    lowest = erosion(light, side)
    if (glow := ramp(lowest / sigma, GLOW_RAMP)).any():
        glow *= ramp(lowest / np.maximum(-erosion(-light, side), sigma), EVENNESS_RAMP)
    return np.asarray(np.maximum(weights, glow))


def deconvolve_diffuse(
    channel: Channel, light: Array, depth: Array, photon: float | None, strength: float
) -> Iterator[Diffuse]:
    """Yield the estimate after each round. `light` is the starless image above its background.

    In a bright glow, and where that background was lowered by a `depth` for dust lanes, the penalty
    on the logarithm is too weak. A total variation penalty keeps noise and bright rims out there.
    """
    blur, sigma, (height, width) = channel.diffuse_blur, channel.noise, channel.extent
    electrons = sigma / photon if photon else np.float32(ELECTRONS[1])
    electrons = np.clip(electrons, ELECTRONS[0], ELECTRONS[2])
    pedestal, precision = sigma * electrons, electrons / sigma / (SMOOTHNESS * strength**2)
    back_projector = blur.back_projector(WHITENING)
    project = _projection(blur, back_projector)
    [extended] = extend_periodically(light[None, :height, :width], blur.grid)
    target = blur.filter(extended, back_projector)
    variation = _broad_light(target, depth, sigma, channel.seeing.width)
    variation *= TOTAL_VARIATION / SMOOTHNESS / sigma
    has_variation = variation.any()
    descent = Descent(target, sigma)
    for number, steps in enumerate(ROUNDS, 1):
        lifted = np.maximum(target + 2 * pedestal, pedestal)
        for _ in range(steps):
            # As `log_factor` of (target + pedestal) / (expected + pedestal), in fewer passes.
            expected = project(descent.light)
            step = target - expected
            np.abs(expected, out=expected)
            expected += lifted
            step /= expected
            weight = np.multiply(descent.light, precision, out=expected)
            step *= weight
            step += step
            _add_laplacian(step, descent.logarithm)
            weight += LAPLACIAN_NORM
            if has_variation:
                _add_total_variation(step, weight, descent.light, variation, SMALL_STEP * sigma)
            step /= weight
            descent.advance(step)
        model = np.maximum(blur(descent.light), 0)
        yield Diffuse(descent.light, model)
        if number < len(ROUNDS):
            target = blur.filter(np.where(channel.known, light, model), back_projector)
