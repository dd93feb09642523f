"""A plug-in that uses what release 1 offered a method."""

import numpy as np

from restore_cli.methods import Method, Problem, Step, Stop


class Landweber(Method, frozen=True):
    """Gradient descent on the misfit, from a Wiener filter's estimate."""

    step: float = 1.0

    def stop(self, problem: Problem):
        return Stop(max_iterations=12)

    def iterate(self, problem: Problem):
        blur = problem.blur
        assert blur.psf.ndim == 2 and problem.observed.shape[1:] == blur.grid
        inverse = blur.transfer.conj() / (blur.power + problem.ratio() ** 2)
        estimate = blur.filter(problem.observed, inverse)
        while True:
            problem.refresh(estimate)
            residual = problem.seen(problem.observed - blur(estimate))
            estimate = np.minimum(estimate + self.step * blur.adjoint(residual), problem.ceiling)
            yield Step(estimate, {"misfit": problem.mean_square(residual) / problem.sigma**2})
