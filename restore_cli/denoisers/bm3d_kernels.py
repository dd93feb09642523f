"""BM3D's compiled inner loops, for 8×8 patches. Images are flat, and padded by
the search radius."""

from typing import Any

import numpy as np

from restore_cli.denoisers.compiled import kernel
from restore_cli.denoisers.simd import (
    TAG_MASK,
    load,
    repeat,
    shift_lanes,
    splat,
    store,
    tag_lanes,
    where_less,
)
from restore_cli.imaging import Array

MAX_GROUP = 32
"""The largest number of patches in a group, as in the paper's Wiener stage."""


@kernel
def match_blocks(
    image: Array, width: int, origins: Array, radius: int, limit: float, max_group: int
) -> tuple[Array, Array]:
    """Return the most similar nearby patches for each origin, best first, and their number.

    `radius` is 8 or 16 pixels. Each number is a power of two of up to `max_group`, and counts only
    patches whose sum of squared differences is below `limit`.
    """
    members = np.empty((len(origins), MAX_GROUP), np.int64)
    counts = np.empty(len(origins), np.int64)
    side = 2 * radius
    keys, best = np.empty(side * side, np.float32), np.empty(MAX_GROUP, np.float32)
    tags, zero, far = best.view(np.int32), splat(0, 16), splat(np.inf, 16)
    for n in range(len(origins)):
        origin = origins[n]
        corner = origin - radius * width - radius
        # Sixteen columns and four rows of candidates are compared at once. Each distance is tagged
        # with its position. The two smallest in each lane bound the `max_group` smallest overall.
        first = second = far
        for dy in range(0, side, 4):
            for dx in range(0, side, 16):
                a = b = c = d = splat(1, 16)
                for y in range(8):
                    for x in range(8):
                        own = repeat(image, origin + y * width + x, 16)
                        at = corner + (dy + y) * width + dx + x
                        p, q = load(image, at, 16) - own, load(image, at + width, 16) - own
                        r = load(image, at + 2 * width, 16) - own
                        s = load(image, at + 3 * width, 16) - own
                        a, b, c, d = a + p * p, b + q * q, c + r * r, d + s * s
                store(keys, dy * side + dx, a)
                store(keys, (dy + 1) * side + dx, b)
                store(keys, (dy + 2) * side + dx, c)
                store(keys, (dy + 3) * side + dx, d)
        keys[radius * side + radius] = 0.5  # The reference patch wins any tie.
        for at in range(0, side * side, 16):
            key = tag_lanes(load(keys, at, 16), at)
            store(keys, at, key)
            larger = where_less(key, first, first, key)
            first = where_less(key, first, key, first)
            second = where_less(larger, second, larger, second)
        store(best, 0, first if max_group <= 16 else second)
        bound, kept = best[0], 0
        for lane in range(16):
            bound = best[lane] if best[lane] > bound else bound
        for at in range(side * side):
            value = keys[at]
            keys[np.uint64(kept)] = value
            kept += value <= bound
        # Insertion sort without branches, on a list held in two vectors.
        low = high = far
        for at in range(kept):
            key = repeat(keys, at, 16)
            below_low, below_high = shift_lanes(zero, low), shift_lanes(low, high)
            low = where_less(key, low, where_less(key, below_low, below_low, key), low)
            high = where_less(key, high, where_less(key, below_high, below_high, key), high)
        store(best, 0, low)
        store(best, 16, high)
        count = max_group
        while count > 1 and not best[count - 1] < limit:
            count //= 2
        counts[n] = count
        shift = 5 if radius == 16 else 4
        for k in range(count):
            place = tags[k] & TAG_MASK
            members[n, k] = corner + (place >> shift) * width + (place & (side - 1))
    return members, counts


@kernel
def _transform(source: Array, at: int, width: int, matrix: Array, out: Array, to: int) -> None:
    """Write M P Mᵀ to `out` at `to`, for the patch P at index `at`. `matrix` holds M
    and then Mᵀ."""
    r0, r1 = load(source, at, 8), load(source, at + width, 8)
    r2, r3 = load(source, at + 2 * width, 8), load(source, at + 3 * width, 8)
    r4, r5 = load(source, at + 4 * width, 8), load(source, at + 5 * width, 8)
    r6, r7 = load(source, at + 6 * width, 8), load(source, at + 7 * width, 8)
    left, start = matrix, 0
    for _ in range(2):
        for i in range(0, 64, 8):
            j = start + i
            even = repeat(left, j, 8) * r0 + repeat(left, j + 2, 8) * r2
            even = even + repeat(left, j + 4, 8) * r4 + repeat(left, j + 6, 8) * r6
            odd = repeat(left, j + 1, 8) * r1 + repeat(left, j + 3, 8) * r3
            odd = odd + repeat(left, j + 5, 8) * r5 + repeat(left, j + 7, 8) * r7
            store(out, to + i, even + odd)
        r0, r1 = load(matrix, 64, 8), load(matrix, 72, 8)
        r2, r3 = load(matrix, 80, 8), load(matrix, 88, 8)
        r4, r5 = load(matrix, 96, 8), load(matrix, 104, 8)
        r6, r7 = load(matrix, 112, 8), load(matrix, 120, 8)
        left, start = out, to


@kernel
def _haar(group: Array, count: int, forward: bool) -> None:
    """Apply the orthonormal Haar transform across a group's patches, or its inverse, in place."""
    scale = splat(0.70710678, 16)
    gap = 1 if forward else count // 2
    while 1 <= gap < count:
        for patch in range(0, count, 2 * gap):
            for i in range(64 * patch, 64 * patch + 64, 16):
                a, b = load(group, i, 16), load(group, i + 64 * gap, 16)
                store(group, i, (a + b) * scale)
                store(group, i + 64 * gap, (a - b) * scale)
        gap = gap * 2 if forward else gap // 2


@kernel
def filter_groups(
    noisy: Array,
    pilot: Array,
    wiener: bool,
    level: float,
    width: int,
    members: Array,
    counts: Array,
    forward: Array,
    inverse: Array,
    window: Array,
    sums: Array,
    weights: Array,
) -> None:
    """Shrink each group in its 3-D transform, and accumulate its patches in `sums` and `weights`.

    With `wiener`, the gains come from `pilot` and `level` is the noise variance. Otherwise,
    coefficients whose square is below `level` are set to zero.
    """
    group, guide = np.empty(64 * MAX_GROUP, np.float32), np.empty(64 * MAX_GROUP, np.float32)
    lanes = np.empty(16, np.float32)
    zero, one, noise = splat(0, 16), splat(1, 16), splat(level, 16)
    eight: Any = np.int64(8)  # As literals, these two would compile more variants.
    ahead: Any = np.bool_(True)
    for n in range(len(counts)):
        count = counts[n]
        for k in range(count):
            _transform(noisy, members[n, k], width, forward, group, 64 * k)
            if wiener:
                _transform(pilot, members[n, k], width, forward, guide, 64 * k)
        _haar(group, count, ahead)
        if wiener:
            _haar(guide, count, ahead)
        mean, passed = group[0], zero
        for i in range(0, 64 * count, 16):
            value = load(group, i, 16)
            if wiener:
                power = load(guide, i, 16) * load(guide, i, 16)
                gain = power / (power + noise)
            else:
                gain = where_less(value * value, noise, zero, one)
            store(group, i, value * gain)
            passed = passed + gain * gain
        group[0] = mean  # The DC term is kept, so a constant offset has no effect.
        store(lanes, 0, passed)
        total = np.float32(0)
        for lane in range(16):
            total += lanes[lane]
        weight = splat(1 / total if total > 1 else 1.0, 8)
        _haar(group, count, not ahead)
        for k in range(count):
            _transform(group, 64 * k, eight, inverse, group, 64 * k)
        for k in range(count):
            for y in range(8):
                at, share = members[n, k] + y * width, weight * load(window, 8 * y, 8)
                store(sums, at, load(sums, at, 8) + share * load(group, 64 * k + 8 * y, 8))
                store(weights, at, load(weights, at, 8) + share)
