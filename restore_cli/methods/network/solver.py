"""An unrolled deconvolution network: each stage is an exact data step and a learned correction.

    d = (HᵀH + P)⁻¹ Hᵀ(y − Hz)      for a strong and for a weak Tikhonov penalty P
    z = z + d + U-Net(z + d, both steps d, the noise level in d, the last stage's feature maps)

The PSF H enters only through d, so one network serves every blur. `training/` makes the models.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from typing import NamedTuple, Self

import numpy as np
from msgspec.structs import replace

from restore_cli import threads
from restore_cli.imaging import Array
from restore_cli.imaging.colour import from_opponent, to_opponent
from restore_cli.imaging.operators.blur import Blur, Grid, fft, gradient_spectrum, ifft
from restore_cli.methods.base import Problem, Step
from restore_cli.methods.network import sparse
from restore_cli.methods.network.normalisation import Normalisation
from restore_cli.methods.network.stages import STRIDE, Inputs, Stage, gpu, stages_for
from restore_cli.methods.parameters import DefaultParameters

HALO = 8
"""The periodic padding in pixels, which keeps the network from seeing the edge of the grid."""
INPAINTING_ITERATIONS = 4
"""The number of iterations that update the unobserved pixels to match each stage's estimate."""


class View(NamedTuple):
    """A flip, transposition and shift of the image, for test-time augmentation.

    The network makes different errors on each view, so their mean is better than any one.
    """

    row_step: int
    column_step: int
    transposed: bool
    shift: tuple[int, int]

    def apply(self, image: Array, scale: int = 1) -> Array:
        """Transform an image that is `scale` times as coarse as the full resolution."""
        if any(self.shift):
            image = np.roll(image, [n // scale for n in self.shift], (1, 2))
        image = image[:, :: self.row_step, :: self.column_step]
        return image.swapaxes(1, 2) if self.transposed else image

    def invert(self, image: Array) -> Array:
        """Invert `apply` at full resolution."""
        image = (image.swapaxes(1, 2) if self.transposed else image)[
            :, :: self.row_step, :: self.column_step
        ]
        return np.roll(image, [-n for n in self.shift], (1, 2)) if any(self.shift) else image


VIEWS = (
    View(1, 1, False, (0, 0)),
    View(-1, -1, True, (1, 1)),
    View(1, -1, True, (2, 3)),
    View(-1, 1, False, (3, 2)),
    View(1, 1, True, (2, 2)),
    View(-1, -1, False, (3, 3)),
    View(1, -1, False, (0, 1)),
    View(-1, 1, True, (1, 0)),
)


def _pad_periodically(image: Array, grid: Grid, scale: int = 1) -> Array:
    """Pad periodically by the halo, to a multiple of the stride, at 1/`scale` resolution."""
    before = HALO // scale
    sides = ((side + 2 * HALO + -(side + 2 * HALO) % STRIDE) // scale for side in grid)
    after = (side - before - own for side, own in zip(sides, image.shape[1:], strict=True))
    return np.pad(image, [(0, 0), *((before, n) for n in after)], "wrap")


def _augment(view: View, images: Inputs) -> Inputs:
    """Transform and pad a stage's inputs for one view."""
    estimate, steps, levels = map(view.apply, images, (1, 1, 2))
    grid = estimate.shape[1], estimate.shape[2]
    return Inputs(
        _pad_periodically(estimate, grid),
        _pad_periodically(steps, grid),
        _pad_periodically(levels, grid, 2),
    )


def _data_steps(
    penalties: Array, frequency: Callable[[Grid], Array], blur: Blur, misfit: Array
) -> Array:
    """Solve the data steps in the Fourier domain.

    The result holds each channel's strongly regularized step, then the first channel's weakly
    regularized step, and then a constant plane with the factor by which the first step amplifies
    noise.
    """
    gradient = fft(misfit)
    gradient *= blur.transfer.conj()
    steps = np.empty((len(misfit) + 2, *blur.grid), np.float32)
    for index, (offset, slope) in enumerate(penalties):
        gain = 1 / (blur.power + np.exp(offset + slope * frequency(blur.grid)))
        steps[index] = ifft(gradient[index % len(misfit)] * gain, blur.grid, reuse=True)
        if index == 0:
            steps[-1] = np.sqrt(np.mean(blur.power * gain**2))
    return steps


def _blended_steps(
    stage: Stage,
    problem: Problem,
    misfit: Array,
    local: Normalisation,
    frequency: Callable[[Grid], Array],
) -> Array:
    """Return `_data_steps` with the penalty that suits the noise at each pixel."""
    total = None
    for sigma, weight in local.levels:
        conditions = np.array([1, np.log(sigma / 4), 0, problem.correlated], np.float32)
        penalties = np.stack([stage.penalties @ conditions, stage.penalties[:, 2]], axis=1)
        steps = problem.blur.locally(partial(_data_steps, penalties, frequency), misfit)
        if weight is not None:
            steps *= weight
        total = steps if total is None else np.add(total, steps, out=total)
    assert total is not None
    if local.gain is not None:
        total[:-1] /= local.gain
    return total


def _self_ensemble(
    stage: Stage, augmented: dict[View, Inputs], memories: dict[View, Array | None], grid: Grid
) -> Array:
    """Run one stage on every view, and average the estimates.

    It empties `augmented` to free memory, and replaces the feature maps in `memories`.
    """

    def run_view(view: View) -> Array:
        result, memories[view] = stage(augmented.pop(view), memories[view])
        height, width = grid[::-1] if view.transposed else grid
        return view.invert(result[:, HALO : HALO + height, HALO : HALO + width])

    results = list(threads.each(run_view, memories))
    return results[0] if len(results) == 1 else np.asarray(np.mean(results, axis=0))


class Network(DefaultParameters, frozen=True):
    """A small unrolled network for photographs and micrographs, with any PSF and real noise."""

    solver = "network"
    ends_itself = True
    takes_fields = True
    bytes_per_sample = 70
    bytes_per_pixel = 110

    def idle_parameters(self) -> Mapping[str, str]:
        idle = dict.fromkeys(
            ("fwhm", "grain", "starlight_weight"), "on an image that is not restored as a sky"
        )
        return idle | {"sharpen": "on an image that is not restored as a photograph"}

    def prepare(self, channels: int) -> None:
        if self.device == "cpu":
            stages_for(channels)

    def settle(self, problem: Problem) -> Self:
        device = "gpu" if self.device == "gpu" and gpu() else "cpu"
        settled = replace(self, views=self.views or 1, device=device)
        if self.sky is not None:
            return settled
        weight = sparse.sparsity(problem) if self.sky_weight is None else self.sky_weight
        return replace(settled, sky=weight > 0, sky_weight=weight)

    def iterate(self, problem: Problem) -> Iterator[Step]:
        assert self.views
        local, scene = Normalisation.of(problem, self.strength), problem.observed
        frequency = cache(lambda grid: np.log(gradient_spectrum(grid) / 4 + 0.01))
        memories = dict.fromkeys(VIEWS[: self.views])
        stages = stages_for(len(scene), gpu() if self.device == "gpu" else None)
        for stage in stages:
            misfit = to_opponent(
                problem.misfit(scene, 0 if stage is stages[0] else INPAINTING_ITERATIONS)
            )
            steps = _blended_steps(stage, problem, misfit, local, frequency)
            del misfit
            level = steps[-1:, ::2, ::2] * local.noise
            levels = np.concatenate([level, level * problem.correlated, local.noise])
            images = Inputs(to_opponent(local.inward(scene)), steps[:-1], levels)
            augmented = {view: _augment(view, images) for view in memories}
            del steps, levels, images  # The networks need the memory.
            scene = local.outward(
                from_opponent(_self_ensemble(stage, augmented, memories, problem.blur.grid))
            )
            yield Step(self._postprocess(scene, problem) if stage is stages[-1] else scene)

    def _postprocess(self, scene: Array, problem: Problem) -> Array:
        """Apply the sky constraint, and correct the network's small error in the total flux."""
        if self.sky and self.sky_weight != 0:
            constrained = sparse.constrain_to_background(scene, problem)
            if self.sky_weight is not None:
                weights = np.float32(self.sky_weight) * sparse.near_sources(problem)
                constrained = scene + weights * (constrained - scene)
            scene = constrained
        missing = (problem.observed - scene).mean(axis=(1, 2), keepdims=True, dtype=float)
        if (span := problem.local_range) is None:
            return np.asarray(scene + missing.astype(np.float32))
        # The errors lie where the range is large, so the correction goes there.
        return np.asarray(scene + (missing / span.mean(dtype=float)).astype(np.float32) * span)
