"""Saturated stars: known by their flat tops, which flat-fielding leaves uneven."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.sky.filters import MAD

VIGNETTING = 0.5
"""After flat-fielding, a saturated pixel is at least this part of the brightest."""
TOP = 0.9
"""A star's top is what lies above this part of its height."""
FLAT = 0.36
"""The area of a flat top, over that at half height. A Gaussian's is 0.15."""
LEAST_TOP = 5
"""Pixels. An unsaturated star between four pixels has a top of four."""
LEAST_HEIGHT = 30
"""In σ."""
RIM = 2
"""The depth, in pixels, of the ring around a core that tells the star's flux."""
WORST_FIT = 0.6
"""The scatter of log(rim / PSF), above which the thing is no star."""
COVERED = 0.9
"""The part of a core that its star must account for. A bleed trail reaches further."""
MOST_EXCESS = 3000
"""A star's true peak over the level at which it was clipped, at most."""
SPILLS = 100


class Core(NamedTuple):
    """A saturated star."""

    box: tuple[slice, ...]
    mask: Array
    """Within the box: its clipped pixels and their rim."""
    centre: Array
    """Its row and column in the image."""


def _flatness(star: Array) -> float:
    return float(
        np.count_nonzero(star > TOP * star.max()) / np.count_nonzero(star > star.max() / 2)
    )


def _grown(box: tuple[slice, ...], by: int, frame: tuple[int, ...]) -> tuple[slice, ...]:
    sides = zip(box, frame, strict=True)
    return tuple(slice(max(s.start - by, 0), min(s.stop + by, n)) for s, n in sides)


def clipped(image: Array, sigma: Array, kernel: Array | None, stated: float | None) -> Array:
    """The mask of saturated pixels. `stated` is the level that the file or its type gives."""
    sky, highest = float(np.median(image[::3, ::3])), float(image.max())
    found = image >= (np.inf if stated is None else stated)
    if highest - sky < LEAST_HEIGHT * np.median(sigma[::8, ::8]):
        return found
    if np.count_nonzero(image == highest) > 2:
        found |= image == highest
    flat = max(FLAT, 0 if kernel is None else 1.5 * _flatness(kernel))
    labels = ndimage.label(image > sky + VIGNETTING * TOP * (highest - sky))[0]
    sizes = np.bincount(labels[labels > 0])
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if sizes[label] < LEAST_TOP:
            continue
        box = _grown(box, RIM + max(s.stop - s.start for s in box), image.shape)
        light, own = image[box] - sky, labels[box] == label
        top = own & (light > TOP * light[own].max())
        if np.count_nonzero(top) >= LEAST_TOP:
            halves = ndimage.label(light > light[own].max() / 2)[0]
            half = np.count_nonzero(halves == halves[top][0])
            found[box] |= top & (np.count_nonzero(top) > flat * half)
    return np.asarray(found)


def _star_under(light: Array, core: Array, rim: Array, kernel: Array) -> tuple[Array, Array] | None:
    """The PSF, moved and scaled to fit the rim, and its centre; None if it does not fit."""
    from scipy.optimize import least_squares

    logs = np.log(np.maximum(kernel, 1e-12))
    middle = np.array(kernel.shape)[:, None] // 2
    places, heights = np.array(np.nonzero(rim)), np.log(light[rim])

    def profile(centre: Array, at: Array) -> Array:
        offsets = at - centre[:, None] + middle
        return np.asarray(ndimage.map_coordinates(logs, offsets, order=1, cval=logs.min()))

    def misfit(centre: Array) -> Array:
        ratios = heights - profile(centre, places)
        return np.asarray(ratios - np.median(ratios))

    start = np.mean(np.nonzero(core), axis=1)
    centre = least_squares(misfit, start, loss="soft_l1", f_scale=0.2, max_nfev=8).x
    flux = np.median(heights - profile(centre, places))
    star = np.exp(flux + profile(centre, np.indices(light.shape).reshape(2, -1)))
    fits = MAD * np.median(np.abs(misfit(centre))) < WORST_FIT
    likely = 0.7 * light[core].max() < star.max() < MOST_EXCESS * light[core].max()
    star = star.reshape(light.shape)
    covered = np.count_nonzero(star[core] > light[core] / 2) > COVERED * np.count_nonzero(core)
    return (star, centre) if fits and likely and covered else None


def fill(image: Array, floor: Array, saturated: Array, kernel: Array) -> list[Core]:
    """Raise each clipped core, in place, to the star that its rim implies."""
    labels, cores = ndimage.label(saturated, np.ones((3, 3)))[0], []
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if any(s.stop - s.start + 2 * RIM > n for s, n in zip(box, kernel.shape, strict=True)):
            continue
        box = _grown(box, RIM, image.shape)
        core, light = labels[box] == label, image[box] - floor[box]
        mask = ndimage.binary_dilation(core, iterations=RIM)
        rim = mask & ~saturated[box] & (light > 0)
        star = _star_under(light, core, rim, kernel) if np.count_nonzero(rim) > 5 else None
        if star is not None:
            image[box] += np.maximum(star[0] - light, 0) * core
            cores.append(Core(box, mask, star[1] + [s.start for s in box]))
    return cores


def unexplained(saturated: Array, cores: list[Core]) -> Array:
    """The saturated pixels that no star fits, such as bleed trails."""
    rest: Array = saturated.copy()
    for core in cores:
        rest[core.box] &= ~core.mask
    return rest


def left_as_they_came(result: Array, image: Array, rest: Array, width: float) -> Array:
    """With the input in and around the `unexplained` pixels."""
    if not rest.any():
        return result
    side = 2 * int(width) + 1
    share = ndimage.uniform_filter(ndimage.maximum_filter(rest, 2 * side - 1) * np.float32(1), side)
    return np.asarray(result + share * (image - result))


def spill(image: Array, top: float, blown: Array) -> bool:
    """Let light above `top` run over to its neighbours, in place. Tells whether any did.

    Stars that were `blown` in the input are only clipped, or they would grow into large discs.
    """
    np.minimum(image, top, out=image, where=blown)
    boxes = ndimage.find_objects(ndimage.label(image > top)[0])
    for box in boxes:
        part = image[_grown(box, 2 + max(s.stop - s.start for s in box), image.shape)]
        for _ in range(SPILLS):
            if (excess := np.maximum(part - top, 0)).max() < 1e-3 * top:
                break
            part += ndimage.gaussian_filter(excess, 0.7) - excess
    return bool(boxes)
