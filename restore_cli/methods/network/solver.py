"""An unrolled network: exact steps toward the data, each followed by a learned correction.

    each stage:  d = (HᵀH + P)⁻¹ Hᵀ(y − Hz), for a cautious and a bold penalty P
                 z = z + d + network(z + d, the two d, the noise in d, the last stage's features)

The PSF enters only through d, so one network serves every blur. `training/` makes the models.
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
from restore_cli.methods.network.stages import STRIDE, Inputs, Stage, gpu, stages_for
from restore_cli.methods.parameters import DefaultParameters

HALO = 8
"""Pixels that wrap around the periodic grid, so that the network sees no edge of it."""
REFRESHING = 4
"""Steps that bring the unobserved pixels in line with each stage's estimate."""


class View(NamedTuple):
    """A turned and shifted image. The network errs differently on each, so their mean is better."""

    down: int
    across: int
    transposed: bool
    shift: tuple[int, int]

    def of(self, image: Array, scale: int = 1) -> Array:
        if any(self.shift):
            image = np.roll(image, [n // scale for n in self.shift], (1, 2))
        image = image[:, :: self.down, :: self.across]
        return image.swapaxes(1, 2) if self.transposed else image

    def undo(self, image: Array) -> Array:
        image = (image.swapaxes(1, 2) if self.transposed else image)[
            :, :: self.down, :: self.across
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


def _wrapped(image: Array, grid: Grid, scale: int = 1) -> Array:
    """With its halo, in whole strides. It is `scale` times as coarse as the grid."""
    before = HALO // scale
    sides = ((side + 2 * HALO + -(side + 2 * HALO) % STRIDE) // scale for side in grid)
    after = (side - before - own for side, own in zip(sides, image.shape[1:], strict=True))
    return np.pad(image, [(0, 0), *((before, n) for n in after)], "wrap")


def _seen_from(view: View, images: Inputs) -> Inputs:
    estimate, steps, levels = map(view.of, images, (1, 1, 2))
    grid = estimate.shape[1], estimate.shape[2]
    return Inputs(_wrapped(estimate, grid), _wrapped(steps, grid), _wrapped(levels, grid, 2))


def _steps(
    penalties: Array, frequency: Callable[[Grid], Array], blur: Blur, misfit: Array
) -> Array:
    """Each channel's cautious step, the first one's bold step, and the first's gain in noise."""
    gradient = fft(misfit)
    gradient *= blur.transfer.conj()
    steps = np.empty((len(misfit) + 2, *blur.grid), np.float32)
    for index, (offset, slope) in enumerate(penalties):
        gain = 1 / (blur.power + np.exp(offset + slope * frequency(blur.grid)))
        steps[index] = ifft(gradient[index % len(misfit)] * gain, blur.grid, reuse=True)
        if index == 0:
            steps[-1] = np.sqrt(np.mean(blur.power * gain**2))
    return steps


def _averaged(
    stage: Stage, seen: dict[View, Inputs], memories: dict[View, Array | None], grid: Grid
) -> Array:
    """One stage's estimate, as the mean over the views. It empties `seen` and renews `memories`."""

    def corrected(view: View) -> Array:
        result, memories[view] = stage(seen.pop(view), memories[view])
        height, width = grid[::-1] if view.transposed else grid
        return view.undo(result[:, HALO : HALO + height, HALO : HALO + width])

    results = list(threads.each(corrected, memories))
    return results[0] if len(results) == 1 else np.asarray(np.mean(results, axis=0))


class Network(DefaultParameters, frozen=True):
    """A small unrolled network for photographs and micrographs, with any PSF and real noise."""

    solver = "network"
    ends_itself = True
    takes_fields = True
    bytes_per_sample = 70
    bytes_per_pixel = 110

    def idle_parameters(self) -> Mapping[str, str]:
        return dict.fromkeys(("fwhm", "grain"), "on an image that is not restored as a sky")

    def prepare(self, channels: int) -> None:
        if self.device == "cpu":
            stages_for(channels)

    def settle(self, problem: Problem) -> Self:
        sky = sparse.is_sparse(problem) if self.sky is None else self.sky
        device = "gpu" if self.device == "gpu" and gpu() else "cpu"
        return replace(self, views=self.views or 1, sky=sky, device=device)

    def iterate(self, problem: Problem) -> Iterator[Step]:
        assert self.views
        blur, grid, sigma = problem.blur, problem.blur.grid, problem.sigma * self.strength
        noise: Array = np.full((1, *(-(-side // 2) for side in grid)), sigma, np.float32)
        if problem.noise_map is not None:
            noise = problem.noise_map[:, ::2, ::2] * self.strength
        frequency = cache(lambda grid: np.log(gradient_spectrum(grid) / 4 + 0.01))
        conditions = np.array([1, np.log(sigma / 4), 0, problem.correlated], np.float32)
        memories = dict.fromkeys(VIEWS[: self.views])
        scene = problem.observed
        stages = stages_for(len(scene), gpu() if self.device == "gpu" else None)
        for stage in stages:
            penalties = np.stack([stage.penalties @ conditions, stage.penalties[:, 2]], axis=1)
            misfit = to_opponent(problem.misfit(scene, 0 if stage is stages[0] else REFRESHING))
            steps = blur.locally(partial(_steps, penalties, frequency), misfit)
            del misfit
            level = steps[-1:, ::2, ::2] * noise
            levels = np.concatenate([level, level * problem.correlated, noise])
            images = Inputs(to_opponent(scene), steps[:-1], levels)
            seen = {view: _seen_from(view, images) for view in memories}
            del steps, levels, images  # the networks need the room
            scene = from_opponent(_averaged(stage, seen, memories, grid))
            yield Step(self._finished(scene, problem) if stage is stages[-1] else scene)

    def _finished(self, scene: Array, problem: Problem) -> Array:
        """With the data's flux, which the network keeps only roughly."""
        if self.sky:
            scene = sparse.held_above_sky(scene, problem)
        missing = (problem.observed - scene).mean(axis=(1, 2), keepdims=True, dtype=float)
        return np.asarray(scene + missing.astype(np.float32))
