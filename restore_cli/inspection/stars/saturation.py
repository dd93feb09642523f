"""Saturated stars: known by their flat tops, which flat-fielding leaves uneven."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.filters import MAD
from restore_cli.inspection.stars.blemishes import WELL_SAMPLED, shoulder_of

VIGNETTING = 0.5
"""After flat-fielding, a saturated pixel is at least this part of the brightest."""
TOP = 0.9
"""A star's top is what lies above this part of its height."""
FLAT = 0.36
"""The area of a flat top, over that at half height. A Gaussian's is 0.15."""
SOFT = 0.26
"""The same for a round top. A stretch or a plate saturates gradually, and two stars are oval."""
ROUND = 1.3
"""The most by which a round outline is longer than it is wide, beyond the PSF's."""
PIT = 0.8
"""A pit lies under this part of its neighbours on both sides. A count that wraps round, or an
infrared array's that falls again, leaves pits in a star's top."""
SHOULDERS = 0.25
"""The part of its height above which all of a pitted star is spoilt."""
LEAST_TOP = 5
"""Pixels. An unsaturated star between four pixels has a top of four."""
LEAST_PIECE = 3
"""Pixels. Pits can break a top into pieces."""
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


def _outline(light: Array, level: float, within: Array) -> Array:
    """The area above this level that holds the highest pixel `within`."""
    labels = ndimage.label(light > level)[0]
    return np.asarray(labels == labels[within][light[within].argmax()])


def _is_round(area: Array, kernel: Array) -> bool:
    """As round as this PSF's stars are."""
    own, usual = (
        np.cov(np.nonzero(outline), bias=True) + np.eye(2) / 12
        for outline in (area, kernel > SHOULDERS * kernel.max())
    )
    short, long = np.sort(np.linalg.eigvals(np.linalg.solve(usual, own)).real)
    return bool(long < ROUND**2 * short)


def _has_pits(light: Array, within: Array) -> bool:
    """Each pit's neighbours are in the upper half of the star."""
    for lines, inside in ((light, within), (light.T, within.T)):
        lower = np.minimum(lines[:-2], lines[2:])
        if (inside[1:-1] & (lower > light[within].max() / 2) & (lines[1:-1] < PIT * lower)).any():
            return True
    return False


def _spoilt(light: Array, own: Array, kernel: Array | None) -> Array:
    """The pixels of one bright source that did not respond to all of their light."""
    height = light[own].max()
    if kernel is not None and shoulder_of(kernel) > WELL_SAMPLED:
        body = ndimage.binary_fill_holes(_outline(light, SHOULDERS * height, own))
        if _has_pits(light, body) and _is_round(body, kernel) and not _has_pits(kernel, kernel > 0):
            return np.asarray(body)
    top, half = own & (light > TOP * height), _outline(light, height / 2, own)
    flat = FLAT
    if kernel is not None:
        flat = max(SOFT if _is_round(half, kernel) else FLAT, 1.5 * _flatness(kernel))
    return np.asarray(top & (top.sum() >= LEAST_TOP) & (top.sum() > flat * half.sum()))


def clipped(image: Array, sigma: Array, kernel: Array | None, stated: float | None) -> Array:
    """The mask of saturated pixels. `stated` is the level that the file or its type gives."""
    sky, highest = float(np.median(image[::3, ::3])), float(image.max())
    found = image >= (np.inf if stated is None else stated)
    if highest - sky < LEAST_HEIGHT * np.median(sigma[::8, ::8]):
        return found
    if np.count_nonzero(image == highest) > 2:
        found |= image == highest
    labels = ndimage.label(image > sky + VIGNETTING * TOP * (highest - sky), np.ones((3, 3)))[0]
    sizes = np.bincount(labels[labels > 0])
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if sizes[label] >= LEAST_PIECE:
            box = _grown(box, RIM + max(s.stop - s.start for s in box), image.shape)
            found[box] |= _spoilt(image[box] - sky, labels[box] == label, kernel)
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
