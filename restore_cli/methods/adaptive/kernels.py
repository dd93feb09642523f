"""The compiled per-voxel steps of the volume solver in `methods.adaptive.solver`.

The solver is over-relaxed ADMM (Boyd et al., Foundations and Trends in Machine Learning 3(1), 2011)
in its Douglas-Rachford form (Eckstein and Bertsekas, 1992). Each split z = Ax stores one array, s =
t − αz, where t = Ax + dual. The next t is s + αAx, and the x-update has the target 2z − t.
"""

import numpy as np

from restore_cli.denoisers.compiled import kernel
from restore_cli.imaging import Array

RELAXATION = np.float32(1.7)
"""The over-relaxation α. Boyd et al. recommend 1.5 to 1.8."""
ZERO, ONE, TWO = np.float32(0), np.float32(1), np.float32(2)


@kernel
def fit_data(
    predicted: Array, state: Array, observed: Array, weights: Array, penalty: float, fresh: bool
) -> None:
    """Apply the data term's proximal step in place, replacing Hx in `predicted` by its target.

    `observed` and `weights` may be smaller than the grid. A negative weight marks a saturated
    voxel, which is only a lower bound. `fresh` is true in the first iteration, when `state` is not
    yet set.
    """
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
    rows: tuple[int, int],
    axial: Array,
    lateral: Array,
    penalties: Array,
) -> None:
    """Solve the x-update in the Fourier domain, for this range of rows.

    On entry `data` and `prior` hold the targets' spectra. On return they hold those of Hx and x.
    """
    on_data, on_scene, on_gradient, on_laplacian = penalties
    for z in range(len(data)):
        for y in range(rows[0], rows[1]):
            first, second, response = data[z, y], prior[z, y], transfer[z, y]
            for x in range(len(first)):
                h, squared_gradient = response[x], axial[z, 0, 0] + lateral[y, x]
                power = on_data * (h.real * h.real + h.imag * h.imag)
                gain = ONE / (
                    power
                    + on_scene
                    + squared_gradient * (on_gradient + on_laplacian * squared_gradient)
                )
                scene = (h.conjugate() * first[x] * on_data + second[x]) * gain
                first[x], second[x] = scene * h, scene


@kernel
def _advance(
    scene: Array, z: int, y: int, t: Array, relaxed: np.float32, aspect: np.float32
) -> None:
    """Add αAx for one row to its five states: three for ∇x, one for x, and one for the Laplacian
    Δx."""
    depth, height, width = scene.shape
    row, behind, below = scene[z, y], scene[(z + 1) % depth, y], scene[z, (y + 1) % height]
    before, above, squared = scene[z - 1, y], scene[z, y - 1], aspect * aspect
    tz, ty, tx, tp, tl = t[0], t[1], t[2], t[3], t[4]
    for x in range(width):
        tz[x] += relaxed * aspect * (behind[x] - row[x])
    for x in range(width):
        ty[x] += relaxed * (below[x] - row[x])
    for x in range(width):
        tp[x] += relaxed * row[x]
    for x in range(width):
        across = squared * (behind[x] + before[x]) + below[x] + above[x]
        tl[x] += relaxed * (across - TWO * (TWO + squared) * row[x])
    _add_shifted(tx, row, 1, relaxed)
    _add_shifted(tx, row, 0, -relaxed)
    _add_shifted(tl, row, 1, relaxed)
    _add_shifted(tl, row, width - 1, relaxed)


@kernel
def _add_shifted(total: Array, row: Array, shift: int, factor: np.float32) -> None:
    """Compute total[x] += factor · row[x + shift], with periodic indices."""
    rest, last = row[shift:], total[len(row) - shift :]
    for x in range(len(rest)):
        total[x] += factor * rest[x]
    for x in range(len(last)):
        last[x] += factor * row[x]


@kernel
def _shrink_row(t: Array, gains: Array, targets: Array) -> None:
    """Apply the priors' proximal steps to one row. Write 2z − t to `targets`, and replace t by t −
    αz."""
    width, tz, ty, tx = t.shape[1], t[0], t[1], t[2]
    for axis, (a, b, c) in enumerate(((0, 3, 4), (3, 1, 5), (4, 5, 2))):
        shrunk, mz, my, mx = targets[axis], gains[a], gains[b], gains[c]
        for x in range(width):
            shrunk[x] = mz[x] * tz[x] + my[x] * ty[x] + mx[x] * tx[x]
    for x in range(width):
        targets[3, x] = max(t[3, x], ZERO)
    for x in range(width):
        targets[4, x] = gains[6, x] * t[4, x]
    for split in range(5):
        split_target, state = targets[split], t[split]
        for x in range(width):
            split_target[x], state[x] = (
                TWO * split_target[x] - state[x],
                state[x] - RELAXATION * split_target[x],
            )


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
    """Clip x at zero and shrink ∇x and Δx in these planes, then add Aᵀ of their targets to
    `target`.

    It also writes to the adjacent plane on each side. Each loop is kept simple so that LLVM
    vectorises it.
    """
    depth, height, width = scene.shape
    _, on_scene, on_gradient, on_laplacian = penalties
    axial = on_laplacian * aspect * aspect
    targets, row_gains = np.empty((5, width), np.float32), np.empty((7, width + 1), np.float32)
    gz, gy, gx, positive, laplacian = targets[0], targets[1], targets[2], targets[3], targets[4]
    for z in range(planes[0], planes[1]):
        for y in range(height):
            if y % 2 == 0:
                for n in range(7):
                    cells, pixels = gains[z, y // 2, :, n], row_gains[n]
                    for x in range(len(cells)):
                        pixels[2 * x] = pixels[2 * x + 1] = cells[x]
            _advance(scene, z, y, state[z, y], ONE if fresh else RELAXATION, aspect)
            _shrink_row(state[z, y], row_gains, targets)
            row, behind = target[z, y], target[(z + 1) % depth, y]
            below = target[z, (y + 1) % height]
            for x in range(width):
                row[x] += on_scene * positive[x] - on_gradient * (aspect * gz[x] + gy[x] + gx[x])
            for x in range(width):
                behind[x] += on_gradient * aspect * gz[x] + axial * laplacian[x]
            for x in range(width):
                below[x] += on_gradient * gy[x] + on_laplacian * laplacian[x]
            _add_shifted(target[z - 1, y], laplacian, 0, axial)
            _add_shifted(target[z, y - 1], laplacian, 0, on_laplacian)
            _add_shifted(row, laplacian, 0, -TWO * (TWO * on_laplacian + axial))
            _add_shifted(row, laplacian, 1, on_laplacian)
            _add_shifted(row, laplacian, width - 1, on_laplacian)
            _add_shifted(row, gx, width - 1, on_gradient)


@kernel
def structure_tensors(
    scene: Array, cells: Array, planes: tuple[int, int], aspect: np.float32
) -> None:
    """Write the structure tensor's six entries and the mean intensity of each 2×2
    cell to `cells`."""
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
    """Filter by (1, 2, 1)/4 along the second of three axes, periodically and in place."""
    first, before = np.empty_like(values[0, 0]), np.empty_like(values[0, 0])
    for lines in values:
        for x in range(len(first)):
            first[x], before[x] = lines[0, x], lines[-1, x]
        for n in range(len(lines)):
            line, after = lines[n], lines[n + 1] if n + 1 < len(lines) else first
            for x in range(len(line)):
                before[x], line[x] = line[x], (before[x] + TWO * line[x] + after[x]) / np.float32(4)


@kernel
def tensors_to_gains(cells: Array, sizes: Array, isotropy: np.float32) -> None:
    """Replace each structure tensor by the Wiener gain I − (I + C)⁻¹.

    The prior covariance C has the tensor's shape, blended toward isotropy, and the mean variance
    `sizes[n]`. The seventh entry becomes the scalar gain for the Laplacian.
    """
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
