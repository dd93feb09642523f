"""An unrolled network: exact steps toward the data, each followed by a learned correction.

    each stage:  d = (HᵀH + P)⁻¹ Hᵀ(y − Hz), for a cautious and a bold penalty P
                 z = z + d + network(z + d, the two d, the noise in d, the last stage's features)

The PSF enters only through d, so one network serves every blur. `training/` makes the models.
"""

import json
from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from msgspec import Meta
from msgspec.structs import replace

from restore_cli import models, threads
from restore_cli.imaging import Array
from restore_cli.imaging.blur import fft, ifft, roughness
from restore_cli.imaging.colour import from_opponent, to_opponent
from restore_cli.methods import sky
from restore_cli.methods.base import Method, Problem, Step

BLOCK = 448
"""A network sees blocks of up to this side, one to a thread, each with a halo."""
HALO = 16
FEATURES = 32
FLIPS = (np.s_[:, :, :], np.s_[:, ::-1, ::-1], np.s_[:, :, ::-1], np.s_[:, ::-1, :])


class Stage(NamedTuple):
    session: Any
    penalties: Array
    """log P = w · (1, log(σ/4), log(|∇|²/4 + 0.01), correlated): each channel, then the bold."""


@cache
def _stages(channels: int) -> list[Stage]:
    stages = []
    for name in models.names("colour" if channels == 3 else "grey"):
        session = models.session(name)
        penalties = json.loads(session.get_modelmeta().custom_metadata_map["penalties"])
        stages.append(Stage(session, np.array(penalties, np.float32)))
    return stages


def _spans(side: int) -> list[range]:
    """Equal blocks whose edges are multiples of 4."""
    size = 4 * -(-side // (4 * -(-side // BLOCK)))
    return [range(start, min(start + size, side)) for start in range(0, side, size)]


def _window(image: Array, block: tuple[range, ...], scale: int = 1) -> Array:
    """A block with its halo, wrapped around the grid, from an image `scale` times as coarse."""
    for axis, span in enumerate(block, 1):
        start, stop = (span.start - HALO) // scale, (span.stop + -len(span) % 4 + HALO) // scale
        if start >= 0 and stop <= image.shape[axis]:
            image = image[(slice(None),) * axis + (slice(start, stop),)]
        else:
            image = image[(slice(None),) * axis + (np.arange(start, stop) % image.shape[axis],)]
    return image[None]


def _corrected(
    stage: Stage, estimate: Array, steps: Array, noise: Array, kinds: Array, memory: Array
) -> tuple[Array, Array]:
    """Run one stage's network over the grid: the new estimate and features."""
    result, features = np.empty_like(estimate), np.empty_like(memory)

    def run(block: tuple[range, ...]) -> None:
        inputs = {
            "estimate": _window(estimate, block),
            "steps": _window(steps, block),
            "levels": _window(noise, block, 2) * kinds[:, None, None],
            "memory": _window(memory, block, 2),
        }
        outputs = stage.session.run(None, {k: np.ascontiguousarray(v) for k, v in inputs.items()})
        for whole, part, scale in zip((result, features), outputs, (1, 2), strict=True):
            rows, columns = (slice(s.start // scale, -(-s.stop // scale)) for s in block)
            target, halo = whole[:, rows, columns], HALO // scale
            target[:] = part[0, :, halo:, halo:][:, : target.shape[1], : target.shape[2]]

    list(threads.each(run, product(*map(_spans, estimate.shape[1:]))))
    return result, features


class Learned(Method, frozen=True):
    """The default: a small unrolled network, for any PSF and for real noise."""

    strength: Annotated[
        float, Meta(ge=0.05, le=20, description="above 1 is smoother; below 1, more detail")
    ] = 1.0
    views: Annotated[
        Annotated[int, Meta(ge=1, le=4)] | None,
        Meta(description="mirror images to average; auto: 4 up to 0.35 megapixels, else 1"),
    ] = None

    sky: Annotated[
        bool | None, Meta(description="nothing is darker than the sky; auto: for stars and spots")
    ] = None

    bytes_per_sample = 50
    bytes_per_pixel = 110

    def settle(self, problem: Problem) -> Self:
        small = problem.whole and problem.observed[0].size <= 350_000
        sparse = sky.is_sparse(problem) if self.sky is None else self.sky
        return replace(self, views=self.views or (4 if small else 1), sky=sparse)

    def iterate(self, problem: Problem) -> Iterator[Step]:
        assert self.views
        blur, grid, sigma = problem.blur, problem.blur.grid, problem.sigma * self.strength
        noise: Array = np.full((1, *(-(-side // 2) for side in grid)), sigma, np.float32)
        if problem.noise_map is not None:
            noise = problem.noise_map[:, ::2, ::2] * self.strength
        frequency = np.log(roughness(grid) / 4 + 0.01)
        flips = FLIPS[: self.views]
        memories = [np.zeros((FEATURES, *noise.shape[1:]), np.float32) for _ in flips]
        estimate = to_opponent(problem.observed)
        stages = _stages(len(estimate))
        for stage in stages:
            gradient = fft(to_opponent(problem.observed))
            gradient -= blur.transfer * fft(estimate)
            gradient *= blur.transfer.conj()
            steps = np.empty((len(estimate) + 1, *grid), np.float32)
            for index, (base, by_sigma, by_frequency, by_kind) in enumerate(stage.penalties):
                offset = float(base + by_sigma * np.log(sigma / 4) + by_kind * problem.correlated)
                gain = 1 / (blur.power + np.exp(offset + by_frequency * frequency))
                steps[index] = ifft(gradient[index % len(estimate)] * gain, grid)
                if index == 0:
                    level = np.sqrt(np.mean(blur.power * gain**2))
            del gradient
            kinds, views = np.array([level, level * problem.correlated, 1], "f4"), []
            for index, flip in enumerate(flips):
                inputs = estimate[flip], steps[flip], noise[flip], kinds, memories[index]
                view, memories[index] = _corrected(stage, *inputs)
                views.append(view[flip])
            estimate = views[0] if len(views) == 1 else np.mean(views, axis=0)
            scene = from_opponent(estimate)
            if stage is stages[-1]:
                yield Step(self._finished(scene, problem))
            else:
                yield Step(scene)
                problem.refresh(scene, steps=2)

    def _finished(self, scene: Array, problem: Problem) -> Array:
        """With the data's flux, which the network keeps only roughly."""
        if self.sky:
            scene = sky.held_above_sky(scene, problem)
        missing = (problem.observed - scene).mean(axis=(1, 2), keepdims=True, dtype=float)
        return np.asarray(scene + missing.astype(np.float32))
