"""A plug-in that uses what release 18f12ad offered a method, for planes and for volumes."""

import numpy as np

from restore_cli.methods import Method, Problem, Step, Stop
from restore_cli.methods.volume import VolumeMethod, VolumeProblem


class VolumeGradient(VolumeMethod, frozen=True):
    step: float

    def stop(self, problem: VolumeProblem):
        return Stop(max_iterations=5)

    def iterate(self, problem: VolumeProblem):
        blur, estimate = problem.blur, problem.start()
        assert problem.weights.shape == problem.observed.shape and estimate.shape == blur.grid
        assert problem.variance > 0 and problem.aspect > 0
        while True:
            padded = np.zeros(blur.grid, np.float32)
            padded[problem.frame] = residual = problem.residual(blur(estimate))
            inverse = blur.transfer.conj() / (blur.power + 1)
            estimate = estimate + self.step * (blur.adjoint(padded) + blur.filter(padded, inverse))
            yield Step(estimate[problem.frame], {"misfit": problem.misfit(residual)})


class Gradient(Method, frozen=True):
    """Gradient descent on the squared residual."""

    step: float | None = None

    takes_fields = True
    ends_itself = True
    bytes_per_sample = 40

    def prepare(self, channels):
        assert channels in (1, 3)

    def for_volumes(self):
        return VolumeGradient(self.step or 0.5)

    def settle(self, problem: Problem):
        return Gradient(self.step or 0.9)

    def stop(self, problem: Problem):
        return Stop(max_iterations=6)

    def iterate(self, problem: Problem):
        assert problem.whole and problem.count > 0 and problem.noise_map is None
        assert not problem.correlated and not problem.impulses
        estimate = problem.observed.copy()
        while True:
            residual = problem.seen(problem.misfit(estimate, steps=1))
            estimate = estimate + self.step * problem.blur.adjoint(residual)
            yield Step(estimate, {"misfit": problem.mean_square(residual)}, iterations=1)
