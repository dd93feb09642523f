"""Deconvolve the diffuse light of a sky above its background. The constants are empirical.

The update is Richardson-Lucy's with its weights moved outside the adjoint, as in ISRA
(Daube-Witherspoon and Muehllehner, 1986). A step then applies HᵀH as a single filter.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from restore_cli.imaging import Array
from restore_cli.methods.starlight.descent import Descent, log_factor
from restore_cli.methods.starlight.problem import Channel

ROUNDS = (12, 12, 12)
"""The number of steps in each round. Unknown pixels take the model's values after a round."""
SMOOTHNESS = 2.0
"""The weight of |∇ log diffuse|²: one over the variance of a step between neighbours."""
ELECTRONS = (5.0, 20.0, 200.0)
"""The sky's σ in electrons, which tells how the noise grows with light: least, usual and most."""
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


def deconvolve_diffuse(
    channel: Channel, light: Array, photon: float | None, strength: float
) -> Iterator[Diffuse]:
    """Yield the estimate after each round. `light` is the starless image above its background."""
    blur, sigma = channel.diffuse_blur, channel.noise
    electrons = sigma / photon if photon else np.float32(ELECTRONS[1])
    electrons = np.clip(electrons, ELECTRONS[0], ELECTRONS[2])
    pedestal, precision = sigma * electrons, electrons / sigma / (SMOOTHNESS * strength**2)
    target = blur.adjoint(light)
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
            step /= weight
            descent.advance(step)
        model = np.maximum(blur(descent.light), 0)
        yield Diffuse(descent.light, model)
        if number < len(ROUNDS):
            target = blur.adjoint(np.where(channel.known, light, model))
