"""The default method, which chooses the solver that suits each image."""

from msgspec import structs

from restore_cli.inspection.scene import Scene
from restore_cli.methods.base import Method
from restore_cli.methods.parameters import DefaultParameters


class Learned(DefaultParameters, frozen=True):
    """The default. It runs adaptive on a volume, starlight on a sky, and network otherwise."""

    @property
    def takes_volumes(self) -> bool:
        return True

    def resolve(self, scene: Scene) -> Method:
        # Each solver compiles or loads much when it is imported.
        if scene.frame.volumetric:
            from restore_cli.methods.adaptive.solver import Adaptive

            return Adaptive(**structs.asdict(self))
        if self.sky is not False and (self.fwhm or scene.recognised_stars):
            from restore_cli.methods.starlight.solver import Starlight

            return Starlight(**structs.asdict(self)).resolve(scene)
        from restore_cli.methods.network.solver import Network

        return Network(**structs.asdict(self))
