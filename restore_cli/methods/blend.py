"""A weighted mean of the results of `starlight` and `network`.

The default chooses it where the evidence for a sky is weak, so that frames that differ only in
their noise do not flip between two solvers.
"""

from typing import Self

from msgspec import structs

from restore_cli.inspection.scene import Scene
from restore_cli.methods.base import Method
from restore_cli.methods.network.solver import Network
from restore_cli.methods.parameters import DefaultParameters
from restore_cli.methods.starlight.solver import Starlight


class Blend(Starlight, frozen=True):
    """A weighted mean of starlight and network, for an image that may be a sky."""

    solver = "blend"

    def resolve(self, scene: Scene) -> Self:
        weight = scene.sky_weight if self.starlight_weight is None else self.starlight_weight
        return structs.replace(super().resolve(scene), starlight_weight=weight)

    def idle_parameters(self) -> dict[str, str]:
        return {}

    def admixture(self) -> tuple[Method, float]:
        assert self.starlight_weight is not None
        shared = {name: getattr(self, name) for name in DefaultParameters.__struct_fields__}
        network = structs.replace(
            Network(**shared), sky=None, fwhm=None, grain=0.0, starlight_weight=None
        )
        return network, 1 - self.starlight_weight
