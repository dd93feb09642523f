"""What a method for volumes is given. Its steps go through the same loop as any other's."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.operators.volume import Box, VolumeBlur
from restore_cli.methods.steps import Step, Stop
from restore_cli.specs import Spec


@dataclass
class VolumeProblem:
    """A deconvolution without background, on a scale where the scene's bright parts are near 1.

    The frame lies at the start of the blur's grid. The rest of the grid is the unobserved scene
    beyond its six faces.
    """

    observed: Array
    """float32, (planes, height, width)."""
    weights: Array
    """Each voxel's inverse variance: 0 if it is unobserved, and negated if it is a lower bound."""
    blur: VolumeBlur
    start: Callable[[], Array]
    """Makes a smooth first estimate on the grid."""
    variance: float
    """The noise's mean variance over the whole image, of which this may be a block."""
    aspect: float
    """A pixel's side over the step between planes."""

    @property
    def frame(self) -> Box:
        return tuple(map(slice, self.observed.shape))

    def residual(self, predicted: Array) -> Array:
        """Return y − Hx in the frame. It is 0 at missing data and where a lower bound is met."""
        residual = self.observed - predicted[self.frame]
        residual[(self.weights == 0) | ((self.weights < 0) & (residual < 0))] = 0
        return np.asarray(residual)

    def misfit(self, residual: Array) -> float:
        """Return the mean square of a residual, in units of the noise variance."""
        total = np.einsum("zyx,zyx,zyx->zy", residual, residual, np.abs(self.weights))
        return float(total.sum(dtype=float)) / max(1, int(np.count_nonzero(self.weights)))


class VolumeMethod(Spec, frozen=True):
    """What `Method.for_volumes` gives. Each `Step` holds the frame's part of the estimate."""

    ends_itself: ClassVar[bool] = True
    """It takes the same number of steps on any block, so blocks need no trial run."""

    def settle(self, problem: VolumeProblem) -> Self:
        """Fill in the parameters left to `auto`, from the busiest part of the image."""
        return self

    def fixed(self, quantities: Mapping[str, float]) -> Self:
        """Return the method for the tiles, with the quantities of the trial's last step held."""
        return self

    def stop(self, problem: VolumeProblem) -> Stop:
        """Return the default stopping rule."""
        return Stop()

    def iterate(self, problem: VolumeProblem) -> Iterator[Step]:
        """Yield the estimates. Each may be overwritten once the next has been yielded."""
        raise NotImplementedError
