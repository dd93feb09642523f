"""The voxel-by-voxel steps of `methods.adaptive`.

Each split z = Ax keeps one array, s = t − αz, where t = Ax + dual. The next t is then s + αAx,
and the x-step aims at 2z − t (Douglas-Rachford's form of over-relaxed ADMM).
"""

import numpy as np

from restore_cli.denoisers.compiled import kernel
from restore_cli.imaging import Array

RELAXATION = np.float32(1.7)
"""α."""
ZERO, ONE, TWO = np.float32(0), np.float32(1), np.float32(2)


@kernel
def fit_data(
    predicted: Array, state: Array, observed: Array, weights: Array, penalty: float, fresh: bool
) -> None:
    """Replace Hx by its target. `observed` and `weights` may be smaller than the rest."""
    for z in range(len(predicted)):
        for y in range(predicted.shape[1]):
            row, kept = predicted[z, y], state[z, y]
            if not fresh:
                for x in range(len(row)):
                    row[x] = kept[x] + RELAXATION * row[x]
            for x in range(len(row)):
                kept[x] = (ONE - RELAXATION) * row[x]
            if z < len(observed) and y < observed.shape[1]:
                data, weight = observed[z, y], weights[z, y]
                for x in range(len(data)):
                    step = (data[x] - row[x]) * abs(weight[x]) / (abs(weight[x]) + penalty)
                    step = max(step, ZERO) if weight[x] < 0 else step
                    kept[x] -= RELAXATION * step
                    row[x] += TWO * step


@kernel
def solve_spectrum(
    data: Array,
    prior: Array,
    transfer: Array,
    top: int,
    axial: Array,
    lateral: Array,
    penalties: Array,
) -> None:
    """From the targets' spectra, put that of Hx in `data` and that of x in `prior`.

    Those two hold the rows from `top` on.
    """
    on_data, on_scene, on_gradient, on_laplacian = penalties
    for z in range(len(data)):
        for y in range(data.shape[1]):
            first, second, response = data[z, y], prior[z, y], transfer[z, top + y]
            for x in range(len(first)):
                h, rough = response[x], axial[z, 0, 0] + lateral[top + y, x]
                power = on_data * (h.real * h.real + h.imag * h.imag)
                gain = ONE / (power + on_scene + rough * (on_gradient + on_laplacian * rough))
                scene = (h.conjugate() * first[x] * on_data + second[x]) * gain
                first[x], second[x] = scene * h, scene


@kernel
def shrink(
    scene: Array,
    state: Array,
    gains: Array,
    target: Array,
    planes: tuple[int, int],
    aspect: np.float32,
    penalties: Array,
    fresh: bool,
) -> None:
    """Clip x and shrink ∇x and Δx in these planes, and add Aᵀ of their targets to `target`.

    It also adds to the plane on either side.
    """
    depth, height, width = scene.shape
    _, on_scene, on_gradient, on_laplacian = penalties
    relaxed, squared = ONE if fresh else RELAXATION, aspect * aspect
    along = np.empty((2, width + 2), np.float32)
    row = np.empty(width + 2, np.float32)
    for z in range(planes[0], planes[1]):
        for y in range(height):
            z1, y1 = (z + 1) % depth, (y + 1) % height
            row[0], row[-1] = scene[z, y, -1], scene[z, y, 0]
            for x in range(width):
                row[x + 1] = scene[z, y, x]
            for x in range(width):
                here, s, m = row[x + 1], state[z, y, x], gains[z, y >> 1, x >> 1]
                dz, dy, dx = scene[z1, y, x] - here, scene[z, y1, x] - here, row[x + 2] - here
                bend = squared * (dz + scene[z - 1, y, x] - here) + dy + scene[z, y - 1, x] + dx
                tl = s[4] + relaxed * (bend + row[x] - TWO * here)
                tz, ty, tx = s[0] + relaxed * aspect * dz, s[1] + relaxed * dy, s[2] + relaxed * dx
                tp = s[3] + relaxed * here
                gz = m[0] * tz + m[3] * ty + m[4] * tx
                gy = m[3] * tz + m[1] * ty + m[5] * tx
                gx = m[4] * tz + m[5] * ty + m[2] * tx
                s[0], s[1], s[2] = tz - RELAXATION * gz, ty - RELAXATION * gy, tx - RELAXATION * gx
                s[3], s[4] = tp - RELAXATION * max(tp, ZERO), tl - RELAXATION * m[6] * tl
                gz, gy = on_gradient * aspect * (TWO * gz - tz), on_gradient * (TWO * gy - ty)
                gx, bend = on_gradient * (TWO * gx - tx), on_laplacian * (TWO * m[6] - ONE) * tl
                target[z, y, x] += on_scene * abs(tp) - gz - gy - gx - TWO * (TWO + squared) * bend
                target[z1, y, x] += gz + squared * bend
                target[z - 1, y, x] += squared * bend
                target[z, y1, x] += gy + bend
                target[z, y - 1, x] += bend
                along[0, x + 1], along[1, x + 1] = gx + bend, bend
            along[0, 0], along[1, -1] = along[0, -2], along[1, 1]
            for x in range(width):
                target[z, y, x] += along[0, x] + along[1, x + 2]


@kernel
def gather(scene: Array, cells: Array, planes: tuple[int, int], aspect: np.float32) -> None:
    """For each 2×2 pixels, the six products of the gradient, and the mean brightness."""
    depth, height, width = scene.shape
    for z in range(planes[0], planes[1]):
        cells[z] = 0
        for y in range(2 * cells.shape[1]):
            row, below = scene[z, y % height], scene[z, (y + 1) % height]
            behind = scene[(z + 1) % depth, y % height]
            for place in range(2 * cells.shape[2]):
                x, cell = min(place, width - 1), cells[z, y >> 1, place >> 1]
                dz, dy = aspect * (behind[x] - row[x]), below[x] - row[x]
                dx = row[x + 1 if x + 1 < width else 0] - row[x]
                cell[0] += dz * dz
                cell[1] += dy * dy
                cell[2] += dx * dx
                cell[3] += dz * dy
                cell[4] += dz * dx
                cell[5] += dy * dx
                cell[6] += max(row[x], ZERO) / np.float32(4)


@kernel
def smooth(values: Array) -> None:
    """By (1, 2, 1)/4 along the second of three axes, in place and periodically."""
    first, before = np.empty_like(values[0, 0]), np.empty_like(values[0, 0])
    for lines in values:
        for x in range(len(first)):
            first[x], before[x] = lines[0, x], lines[-1, x]
        for n in range(len(lines)):
            line, after = lines[n], lines[n + 1] if n + 1 < len(lines) else first
            for x in range(len(line)):
                before[x], line[x] = line[x], (before[x] + TWO * line[x] + after[x]) / np.float32(4)


@kernel
def into_gains(cells: Array, sizes: Array, isotropy: np.float32) -> None:
    """Replace each tensor by the Wiener gain I − (I + C)⁻¹, where C has its shape and this size."""
    for n in range(len(cells)):
        cell, size = cells[n], sizes[n]
        trace = cell[0] + cell[1] + cell[2] + np.float32(1e-12)
        shaped, even = np.float32(3) * (ONE - isotropy) * size / trace, ONE + isotropy * size
        a, b, c = even + shaped * cell[0], even + shaped * cell[1], even + shaped * cell[2]
        d, e, f = shaped * cell[3], shaped * cell[4], shaped * cell[5]
        minors = b * c - f * f, e * f - d * c, d * f - e * b
        inverse = ONE / (a * minors[0] + d * minors[1] + e * minors[2])
        cell[0], cell[3] = ONE - minors[0] * inverse, -minors[1] * inverse
        cell[1], cell[4] = ONE - (a * c - e * e) * inverse, -minors[2] * inverse
        cell[2], cell[5] = ONE - (a * b - d * d) * inverse, (a * f - d * e) * inverse
        cell[6] = size / (ONE + size)
