"""What a method is given, and what it gives back."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.operators.blur import Blur, dot
from restore_cli.imaging.unobserved import Unobserved
from restore_cli.inspection.scene import Scene
from restore_cli.methods.steps import Step, Stop
from restore_cli.methods.volume import VolumeMethod
from restore_cli.specs import Spec

__all__ = ["Method", "Problem", "Step", "Stop"]


class Photograph(NamedTuple):
    """What a method needs to restore a tile of a photograph without its PSF."""

    image: Array
    """The tile as the camera recorded it, without the grid's margin."""
    noise: Array
    """σ of each of the `NoiseBands`, at half resolution, in values that have a tone curve."""
    linear: bool
    """Whether `image` is linear light."""
    psf_weight: Array | float
    """At each pixel, 1 where the PSF fits and 0 where it does not or there is none."""


@dataclass
class Problem:
    """A periodic deconvolution, on a scale where the data's range is 255."""

    observed: Array
    """float32, (1 or 3, height, width). Unobserved pixels hold their most likely values."""
    blur: Blur
    sigma: float
    """The noise's standard deviation; for correlated noise, that of equally harmful white noise."""
    correlated: bool = False
    noise_map: Array | None = None
    """σ at each pixel, (1, height, width), where it depends on the signal."""
    unobserved: Unobserved | None = None
    ceiling: float = np.inf
    """The scene's greatest possible value, where that is known."""
    impulses: float = 0.0
    """The fraction of salt-and-pepper pixels left in, for a method that does not mask them."""
    whole: bool = True
    """False for a part of a larger image."""
    uneven_noise: bool = False
    """Whether the noise depends on position as well as on the signal."""
    local_range: Array | None = None
    """(height, width): the data range around each pixel, for an image that has no fixed white."""
    black: float = 0.0
    """The level from which `local_range` counts."""
    photograph: Photograph | None = None
    """It is given to a method that `restores_photographs`."""

    def ratio(self, contrast: float = 12) -> float:
        """Return the noise over the typical gradient, which is the root of a smoothing weight."""
        return max(self.sigma, 0.3) / contrast

    def refresh(self, estimate: Array, steps: int = 3) -> None:
        """Bring the unobserved pixels in line with a better estimate of the scene."""
        if self.unobserved is not None:
            self.misfit(estimate, steps)

    def misfit(self, estimate: Array, steps: int = 0) -> Array:
        """Return the residual y − Hx, after `steps` updates of the unobserved pixels."""
        expected = self.blur(estimate)
        if self.unobserved is not None and steps:
            self.unobserved.complete(self.observed, self.blur, self.ratio(8), steps, expected)
        return np.asarray(np.subtract(self.observed, expected, out=expected))

    def seen(self, image: Array) -> Array:
        """Return the image with zeros at the unobserved pixels."""
        return image if self.unobserved is None else image * ~self.unobserved.mask

    @property
    def count(self) -> int:
        """The number of observed samples."""
        missing = 0 if self.unobserved is None else len(self.unobserved.index)
        return max(1, self.observed.size - missing)

    def mean_square(self, image: Array) -> float:
        """Return the mean square over the observed pixels."""
        return dot(self.seen(image), image) / self.count


class Method(Spec, frozen=True):
    """A method and its parameters. The first line of a subclass's docstring is its summary."""

    solver: ClassVar[str | None] = None
    """The registered name of a method that another method may choose in `resolve`."""
    restores_skies: ClassVar[bool] = False
    """Whether `iterate` takes a `SkyProblem`, which has a background and saturated stars."""
    restores_photographs: ClassVar[bool] = False
    """Whether it can improve a photograph with no PSF. Its problem then has a `photograph`."""
    non_negative: ClassVar[bool] = False
    """Whether a signed scene must be shifted above zero for it."""
    masks_impulses: ClassVar[bool] = True
    """Whether impulses and hot pixels are left out of the fit. If not, the method handles them."""
    ends_itself: ClassVar[bool] = False
    """Whether it takes the same number of steps on any image, so that tiles need no trial run."""
    single_pass: ClassVar[bool] = False
    """Whether it is a filter, on which the stopping rules have no effect."""
    takes_fields: ClassVar[bool] = False
    """Whether it uses only `blur()`, `blur.adjoint` and `blur.locally`, so that the PSF may vary
    within a problem. Any other method gets small tiles with one kernel each."""
    bytes_per_sample: ClassVar[int] = 100
    bytes_per_pixel: ClassVar[int] = 30
    """Peak working memory for each channel of a pixel, and for the pixel itself."""

    def resolve(self, scene: Scene) -> "Method":
        """Return the method that is to restore this scene: itself, or one that it chooses."""
        return self

    def admixture(self) -> "tuple[Method, float] | None":
        """Return another method whose result is averaged into this one's, and its weight."""
        return None

    def idle_parameters(self) -> Mapping[str, str]:
        """Map each parameter that is not used to the reason, which completes "has no effect"."""
        return {}

    def for_volumes(self) -> VolumeMethod | None:
        """Return its counterpart for a 3-D PSF, if it has one. `iterate` never gets a volume."""
        return None

    @property
    def takes_volumes(self) -> bool:
        return type(self).for_volumes is not Method.for_volumes

    def prepare(self, channels: int) -> None:
        """Load what it will need for so many channels. This may run in the background."""

    def settle(self, problem: Problem) -> Self:
        """Fill in the parameters that are left to `auto`, once for all tiles of an image."""
        return self

    def fixed(self, quantities: Mapping[str, float]) -> Self:
        """Return the method for the tiles, with the quantities of the trial's last step held."""
        return self

    def stop(self, problem: Problem) -> Stop:
        """Return the default limits."""
        return Stop(max_iterations=200)

    def iterate(self, problem: Problem) -> Iterator[Step]:
        """Yield ever better estimates. The loop in `methods.loop` decides when to stop."""
        raise NotImplementedError
