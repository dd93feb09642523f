"""The default for volumes: a non-negative scene whose roughness grows with its brightness.

    minimise  Σ w·(Hx − y)² + λ Σ (∇xᵀ T⁻¹ ∇x + (Δx)²) / (x̄² + ε²)^p,  with x ≥ 0

w is the inverse variance of the noise. x̄ is the last estimate's local brightness, and T is the
shape of its structure tensor, so that filaments and membranes are smoothed along and not across.
The prior has heavy tails, so it relaxes around spots. ADMM (Boyd et al., 2011) splits off Hx, x, ∇x
and Δx, and finds x by one division in Fourier space. λ maximises the evidence. p follows from λ,
because filaments and spots are rough wherever they are bright, and solid bodies are not.
"""

from collections.abc import Iterator, Mapping
from itertools import count, pairwise
from typing import Annotated, Self

import numpy as np
from msgspec import Meta
from msgspec.structs import replace

from restore_cli import threads
from restore_cli.errors import InputError
from restore_cli.imaging import Array
from restore_cli.imaging.operators.volume import (
    fft_along_z,
    fft_planes,
    gradient_spectra,
    ifft_planes,
)
from restore_cli.inspection.scene import Scene
from restore_cli.methods.adaptive import kernels
from restore_cli.methods.adaptive.prior import CURVATURE, Prior, updated_weight
from restore_cli.methods.parameters import DefaultParameters
from restore_cli.methods.steps import Step, Stop
from restore_cli.methods.volume import VolumeMethod, VolumeProblem
from restore_cli.specs import Count
from restore_cli.threads import in_pieces

ITERATIONS = 12
"""Starting from the coarse-grid solution. Twenty gain about 0.1 dB."""
MOST_ITERATIONS = 48
NEGATIVE = 0.03
"""Spots keep gaining several dB while negative voxels cancel this fraction of the flux."""
OVERSHOOT = 1.5
"""The further iterations that are run, for each that the pilot needed to reach that fraction."""
SPOT_WEIGHTS = (0.07, 0.14)
"""As λ rises between these, the further iterations fade out. Solid bodies gain nothing by them."""
EXPONENT = 0.7
"""The initial p."""
EXPONENTS = (0.85, 0.45)
SMOOTHNESSES = (0.1, 0.4)
"""p for filaments and for solid bodies, which a larger one would flatten, and the λ of each."""
ISOTROPY = 0.15
"""The fraction of T that is the same in all directions."""
OWN_BRIGHTNESS = 0.6
"""The weight in x̄ of a cell's own brightness, against that of its neighbourhood."""
DATA_PENALTY = 0.05
"""The ADMM penalty of the data term, in units of the inverse noise variance."""
SCENE_PENALTY = 3.0
GRADIENT_PENALTY = 5.0
"""The ADMM penalties of the non-negativity and smoothness terms, in units of λ."""
COUPLING = 0.0005
"""The fraction of the data penalty that is added to the non-negativity penalty. A larger one
enforces x ≥ 0 sooner, and recovers detail later."""
FIRST_WEIGHT = 0.3
WEIGHTS = (0.025, 30.0)
"""The initial λ, and its bounds."""
TRIALS = (8, 6, 6, 6)
"""The number of iterations before each update of λ."""
CAUTION = 1.2
"""The ratio of the λ with the least error to the most likely one, on generated stacks."""
SLAB = 4
"""The least number of planes that one thread processes at a time."""


class Admm:
    """The iteration for one λ. It takes over `scene`."""

    def __init__(
        self, problem: VolumeProblem, scene: Array, prior: Prior, coupling: float = COUPLING
    ) -> None:
        self.problem, self.scene, self.prior, self.done = problem, scene, prior, 0
        on_data, on_gradient = DATA_PENALTY / problem.variance, GRADIENT_PENALTY * prior.weight
        on_scene = SCENE_PENALTY * prior.weight + coupling * on_data
        self.penalties = np.array([on_data, on_scene, on_gradient, CURVATURE * on_gradient], "f4")
        self.aspect, (depth, height, width) = np.float32(problem.aspect), scene.shape
        self.predicted = problem.blur.filter_to_plane_spectra(scene, problem.blur.transfer)
        self.spectra, self.target = np.empty_like(self.predicted), np.empty_like(scene)
        self.data_state = np.empty_like(scene)
        self.state = np.zeros((depth, height, 5, width), np.float32)
        self.gains = np.empty((depth, (height + 1) // 2, (width + 1) // 2, 7), np.float32)
        edges = np.linspace(0, depth, 1 + max(1, depth // (2 * SLAB) * 2)).astype(int)
        self.slabs = list(pairwise(edges.tolist()))

    def _reweight(self) -> None:
        cells, (depth, rows, columns) = self.gains, self.gains.shape[:3]
        threads.for_all(
            lambda z: kernels.structure_tensors(self.scene, cells, z, self.aspect), self.slabs
        )
        own = cells[..., 6].copy()
        kernels.smooth(cells.reshape(1, depth, -1))

        def finish(planes: slice) -> None:
            part = cells[planes]
            kernels.smooth(part.reshape(-1, rows, 7 * columns))
            kernels.smooth(part.reshape(-1, columns, 7))
            brightness = OWN_BRIGHTNESS * own[planes] + (1 - OWN_BRIGHTNESS) * part[..., 6]
            slope = (part[..., 0] + part[..., 1] + part[..., 2]) / np.float32(4)
            sizes = GRADIENT_PENALTY * self.prior.variance(brightness, slope).ravel()
            kernels.tensors_to_gains(part.reshape(-1, 7), sizes, np.float32(ISOTROPY))

        in_pieces(finish, depth, self.scene.size)

    def _shrink(self, planes: tuple[int, int]) -> None:
        arrays = self.scene, self.state, self.gains, self.target
        kernels.shrink(*arrays, planes, self.aspect, self.penalties, not self.done)

    def _update_data(self, planes: slice) -> None:
        problem = self.problem
        predicted = ifft_planes(self.predicted[planes], self.scene.shape)
        arrays = self.data_state[planes], problem.observed[planes], problem.weights[planes]
        kernels.fit_data(predicted, *arrays, self.penalties[0], not self.done)
        self.predicted[planes] = fft_planes(predicted)
        self.spectra[planes] = fft_planes(self.target[planes])

    def step(self) -> None:
        grid, size, transfer = self.scene.shape, self.scene.size, self.problem.blur.transfer
        axial, lateral = gradient_spectra(grid, self.problem.aspect)

        def solve(rows: slice) -> None:
            spectra, span = (self.predicted, self.spectra), rows.indices(grid[1])[:2]
            for each in spectra:
                fft_along_z(each[:, rows])
            kernels.solve_spectrum(*spectra, transfer, span, axial, lateral, self.penalties)
            for each in spectra:
                fft_along_z(each[:, rows], inverse=True)

        def back(planes: slice) -> None:
            self.target[planes] = ifft_planes(self.spectra[planes], grid)

        if self.done % 3 == 0 or self.done == 1:
            self._reweight()
        in_pieces(lambda planes: self.target[planes].fill(0), grid[0], size)
        for apart in (self.slabs[::2], self.slabs[1::2]):  # neighbours add to each other's planes
            threads.for_all(self._shrink, apart)
        in_pieces(self._update_data, grid[0], size)
        in_pieces(solve, grid[1], size)
        in_pieces(back, grid[0], size)
        self.scene, self.target, self.done = self.target, self.scene, self.done + 1

    def after(self, iterations: int) -> Array:
        for _ in range(iterations):
            self.step()
        return np.maximum(self.scene, 0)


def _iterations(problem: VolumeProblem, prior: Prior) -> int:
    """Return more iterations for spots, which x ≥ 0 resolves and ADMM enforces slowly."""
    spottiness = float(np.interp(prior.weight, SPOT_WEIGHTS, (1, 0)))
    if not spottiness:
        return ITERATIONS
    solver, extra = Admm(problem, problem.start(), prior), 0.0
    light = solver.after(ITERATIONS)[problem.frame].sum(dtype=float)
    while extra < MOST_ITERATIONS - ITERATIONS:
        if solver.scene[problem.frame].sum(dtype=float) >= (1 - NEGATIVE) * light:
            break
        light, extra = solver.after(1)[problem.frame].sum(dtype=float), extra + OVERSHOOT
    return ITERATIONS + round(spottiness * extra)


class AdaptiveAdmm(VolumeMethod, frozen=True):
    strength: float
    weight: float | None
    exponent: float | None
    iterations: int | None

    def settle(self, problem: VolumeProblem) -> Self:
        scene, prior = problem.start(), Prior(FIRST_WEIGHT, self.exponent or EXPONENT)
        for done, iterations in enumerate(() if self.weight and self.exponent else TRIALS):
            solver = Admm(problem, scene, prior)
            scene = solver.after(iterations)
            if done == 1 and not self.exponent:
                smoothness = np.log(CAUTION * updated_weight(problem, solver.scene, prior))
                exponent = np.interp(smoothness, np.log(SMOOTHNESSES), EXPONENTS)
                prior = prior._replace(exponent=float(exponent))
            weight = np.clip(CAUTION * updated_weight(problem, solver.scene, prior), *WEIGHTS)
            prior = prior._replace(weight=float(weight))
        prior = prior._replace(weight=self.weight or prior.weight)
        iterations = self.iterations or _iterations(problem, prior)
        return replace(self, **prior._asdict(), iterations=iterations)

    def stop(self, problem: VolumeProblem) -> Stop:
        return Stop(max_iterations=1000)

    def iterate(self, problem: VolumeProblem) -> Iterator[Step]:
        assert self.weight and self.exponent and self.iterations
        prior = Prior(self.weight * self.strength**2, self.exponent)
        solver = Admm(problem, problem.start(), prior)
        for iteration in count(1):
            solver.step()
            settled = iteration >= self.iterations
            yield Step(solver.scene[problem.frame], settled=settled, padded=solver.scene)


class Adaptive(DefaultParameters, frozen=True):
    """For volumes: a non-negative fit whose smoothing follows structure and brightness."""

    weight: Annotated[
        Annotated[float, Meta(ge=1e-4, le=1e4)] | None,
        Meta(description="λ, the weight of the smoothness penalty. Auto maximises the evidence."),
    ] = None
    exponent: Annotated[
        Annotated[float, Meta(gt=0, le=1)] | None,
        Meta(description="p, how much weaker the penalty is in bright parts. Auto follows from λ."),
    ] = None
    iterations: Annotated[
        Count | None, Meta(description="The number of ADMM iterations. Auto is 12 to 48.")
    ] = None

    solver = "adaptive"

    def resolve(self, scene: Scene) -> Self:
        if not scene.frame.volumetric:
            raise InputError("adaptive restores only volumes; give a 3-D PSF, or use learned")
        return self

    def idle_parameters(self) -> Mapping[str, str]:
        names = (name for name in DefaultParameters.__struct_fields__ if name != "strength")
        return dict.fromkeys(names, "on a volume")

    def for_volumes(self) -> VolumeMethod:
        return AdaptiveAdmm(self.strength, self.weight, self.exponent, self.iterations)
