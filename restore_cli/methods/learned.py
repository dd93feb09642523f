"""The default method, which chooses the solver that suits each image."""

from msgspec import structs

from restore_cli.inspection.scene import Scene
from restore_cli.methods.base import Method
from restore_cli.methods.parameters import DefaultParameters

IN_FOCUS_SHARPEN = 0.5
"""A photograph that looks sharp gets less, because what is soft in it is mostly meant to be."""


class Learned(DefaultParameters, frozen=True):
    """The default. It chooses adaptive, starlight, blend, photo or network for each image."""

    restores_photographs = True

    def _wants_photo(self, scene: Scene) -> bool:
        """Tell whether to run photo: if its parameter is set, or a photograph's PSF is unknown."""
        if self.sharpen is not None:
            return scene.frame.photographic
        if self.sky or scene.frame.microscopic or scene.assumptions.periodic:
            return False
        return scene.assumptions.blind or (scene.kernel.size == 1 and scene.has_camera_noise)

    def _wants_blend(self, scene: Scene) -> bool:
        """Tell whether to run blend: if its weight is set, or the evidence for a sky is weak."""
        return self.starlight_weight is not None or (not self.fwhm and 0 < scene.sky_weight < 1)

    @property
    def takes_volumes(self) -> bool:
        return True

    def resolve(self, scene: Scene) -> Method:
        # Each solver compiles or loads much when it is imported.
        if scene.frame.volumetric:
            from restore_cli.methods.adaptive.solver import Adaptive

            return Adaptive(**structs.asdict(self))
        if self.sky is not False and self._wants_blend(scene):
            from restore_cli.methods.blend import Blend

            return Blend(**structs.asdict(self)).resolve(scene)
        if self.sky is not False and (self.fwhm or scene.sky_weight):
            from restore_cli.methods.starlight.solver import Starlight

            return Starlight(**structs.asdict(self)).resolve(scene)
        if self._wants_photo(scene):
            from restore_cli.methods.photo import Photo

            usual = (
                IN_FOCUS_SHARPEN if scene.assumptions.in_focus else float(scene.assumptions.blind)
            )
            sharpen = usual if self.sharpen is None else self.sharpen
            return structs.replace(Photo(**structs.asdict(self)), sharpen=sharpen)
        from restore_cli.methods.network.solver import Network

        return Network(**structs.asdict(self))
