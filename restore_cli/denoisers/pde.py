"""Fourth-order diffusion: You and Kaveh (2000), and its improvement by Yu et al. (2010).

    equation 12:  u_t = −∇²(c(|∇²u|) ∇²u)
    step 3:       u_t = −Σ c(|δ|) δ, over the differences δ of ∇²u toward the four neighbours
    improved:     c(s) = 1 / √(1 + (s/k)²)        You and Kaveh:  c(s) = 1 / (1 + (s/k)²)

The equation and the step are numbered as in Yu et al. The improved flux saturates, and so removes
impulses. You and Kaveh's flux falls to zero at large s, and so preserves them.
"""

from typing import Any

import numpy as np

from restore_cli import threads
from restore_cli.denoisers.compiled import kernel
from restore_cli.imaging import Array

TIME_STEP = 1 / 40
"""The time step. The explicit scheme is stable below 1/32."""


@kernel
def _mirror(u: Array) -> None:
    """Fill the one-pixel border in place, for symmetric boundary conditions."""
    for x in range(u.shape[1]):
        u[0, x], u[-1, x] = u[1, x], u[-2, x]
    for y in range(u.shape[0]):
        u[y, 0], u[y, -1] = u[y, 1], u[y, -2]


@kernel
def _flux(s: Any, k: float, improved: bool) -> Any:
    """Return c(|s|)·s."""
    slowing = np.float32(1) + s * s / (k * k)
    return s / (np.sqrt(slowing) if improved else slowing)


@kernel
def _advance(u: Array, steps: int, k: float, improved: bool, directional: bool) -> None:
    """Take explicit time steps in place, on a plane with a one-pixel border."""
    g, four, dt = np.empty_like(u), np.float32(4), np.float32(TIME_STEP)
    for _ in range(steps):
        _mirror(u)
        for y in range(1, len(u) - 1):
            up, row, down, out = u[y - 1], u[y], u[y + 1], g[y]
            for x in range(len(row) - 2):
                s = up[x + 1] + down[x + 1] + row[x] + row[x + 2] - four * row[x + 1]
                out[x + 1] = s if directional else _flux(s, k, improved)
        _mirror(g)
        for y in range(1, len(u) - 1):
            up, row, down, out = g[y - 1], g[y], g[y + 1], u[y]
            if directional:
                for x in range(len(row) - 2):
                    own = row[x + 1]
                    out[x + 1] -= dt * (
                        _flux(up[x + 1] - own, k, improved)
                        + _flux(down[x + 1] - own, k, improved)
                        + _flux(row[x] - own, k, improved)
                        + _flux(row[x + 2] - own, k, improved)
                    )
            else:
                for x in range(len(row) - 2):
                    around = up[x + 1] + down[x + 1] + row[x] + row[x + 2]
                    out[x + 1] -= dt * (around - four * row[x + 1])


def diffuse(
    image: Array, time: float, k: float = 1, *, improved: bool = True, directional: bool = False
) -> Array:
    """Run the diffusion for `time`, by step 3 if `directional` and otherwise by equation 12."""
    framed = np.ascontiguousarray(np.pad(image, ((0, 0), (1, 1), (1, 1))), np.float32)

    def advance(plane: Array) -> None:
        _advance(plane, round(time / TIME_STEP), np.float32(k), improved, directional)  # type: ignore[arg-type]

    threads.for_all(advance, framed)
    return framed[:, 1:-1, 1:-1].copy()


def denoise(image: Array, sigma: float) -> Array:
    """Run the improved diffusion for about the time that it needs to remove white
    noise of `sigma`."""
    return diffuse(image, 0.25 * sigma)
