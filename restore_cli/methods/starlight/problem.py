"""The problem that the sky solver takes: one channel, or three with their luminance."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.operators.blur import Blur
from restore_cli.inspection.stars.saturation import Core
from restore_cli.methods.base import Problem
from restore_cli.methods.starlight.points import Seeing

MIN_COVERAGE = 0.2
"""The smallest fraction of the PSF on known pixels for which the step size compensates in full."""


@dataclass(kw_only=True)
class Channel:
    """One channel of a tile. Its arrays have the shape of the operators' grid."""

    image: Array
    """The pixels, with saturated cores reconstructed and with missing values interpolated."""
    extent: tuple[int, ...]
    """The height and width of the tile. The rest of the grid is an unobserved margin."""
    blur: Blur
    """The operator of the narrowed PSF (see `points.narrow_kernels`)."""
    diffuse_blur: Blur
    """The same for diffuse light. Where the PSF varies, it is a cheaper approximation."""
    noise: Array
    """The noise's σ at each pixel, without the photon noise of the sources."""
    known: Array
    background: Array
    seeing: Seeing
    cores: list[Core] = field(default_factory=list)

    def model(self, light: Array) -> Array:
        """Blur non-negative light, without the negative values that rounding leaves."""
        blurred = self.blur(light)
        return np.asarray(np.maximum(blurred, 0, out=blurred))

    @cached_property
    def step_size(self) -> Array:
        """Richardson-Lucy's normalisation, 1 / Hᵀ1, over the known pixels."""
        coverage = self.blur.adjoint(self.known.astype(np.float32))
        return np.asarray(1 / np.maximum(coverage, np.float32(MIN_COVERAGE)))


@dataclass(kw_only=True)
class SkyProblem(Problem):
    """A sky whose channels share their stars and their fine structure."""

    channels: list[Channel]
    weights: Array
    """Each channel's weight in the luminance. They sum to 1."""
    luminance: Channel
    """The weighted mean of the channels, or the only channel itself."""
    photon: float | None = None
    """The value of one electron in the luminance."""
    unexplained: Array | None = None
    """The data minus its model, for each channel. Each step of the solver updates it."""
