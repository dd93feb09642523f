"""The solver for photographs: deconvolution where the PSF fits, and the blind network elsewhere."""

from collections.abc import Iterator, Mapping
from typing import Self

import numpy as np
from msgspec.structs import replace

from restore_cli.imaging import Array
from restore_cli.imaging.colour import linear_to_srgb
from restore_cli.imaging.lights import ToneCurve
from restore_cli.methods.base import Photograph, Problem, Step
from restore_cli.methods.network import blind
from restore_cli.methods.network.solver import VIEWS, Network
from restore_cli.methods.network.stages import gpu, stages_for


class Photo(Network, frozen=True):
    """Remove a camera's noise and defocus without a PSF, and deconvolve where a PSF fits."""

    solver = "photo"
    restores_photographs = True

    def idle_parameters(self) -> Mapping[str, str]:
        return {name: why for name, why in super().idle_parameters().items() if name != "sharpen"}

    def prepare(self, channels: int) -> None:
        if self.device == "cpu":
            stages_for(blind.MODEL)

    def settle(self, problem: Problem) -> Self:
        sky = self.sky if problem.blur.psf.size > 1 else bool(self.sky)
        sharpen = 1.0 if self.sharpen is None else self.sharpen
        return Network.settle(replace(self, sky=sky, sharpen=sharpen), problem)

    def _without_psf(self, photograph: Photograph) -> Array:
        assert self.sharpen is not None and self.views
        image, provider = photograph.image, gpu() if self.device == "gpu" else None
        image = 255 * linear_to_srgb(image / 255) if photograph.linear else image
        noise, result = photograph.noise * self.strength, np.zeros_like(image)
        for view in (each._replace(shift=(0, 0)) for each in VIEWS[: self.views]):
            restored = blind.restore(view.apply(image), view.apply(noise), self.sharpen, provider)
            result += view.invert(restored) / self.views
        return 255 * ToneCurve.SRGB.decode(result) if photograph.linear else result

    def iterate(self, problem: Problem) -> Iterator[Step]:
        photograph = problem.photograph
        assert photograph
        weight, (height, width) = photograph.psf_weight, photograph.image.shape[1:]
        if np.min(weight) == 1:
            yield from super().iterate(problem)
            return
        fallback = self._without_psf(photograph)
        for step in super().iterate(problem) if np.any(weight) else [Step(problem.observed)]:
            estimate = step.estimate.copy()
            seen = estimate[:, :height, :width]
            seen[:] = fallback + weight * (seen - fallback) if np.any(weight) else fallback
            yield Step(estimate)
