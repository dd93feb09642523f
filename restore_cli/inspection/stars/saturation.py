"""Find saturated stars by their flat tops, even after flat-fielding, and
reconstruct their cores."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.filters import SIGMA_PER_MAD
from restore_cli.inspection.stars.defects import WELL_SAMPLED, neighbour_ratio

VIGNETTING = 0.5
"""After flat-fielding, a saturated pixel is at least this fraction of the brightest pixel."""
TOP_LEVEL = 0.9
"""A star's top is the area above this fraction of its peak."""
FLAT_TOP_RATIO = 0.36
"""A star is saturated if its top exceeds this fraction of its half-maximum area. A Gaussian's is
0.15."""
ROUND_TOP_RATIO = 0.26
"""The lower limit that applies to round stars. It catches the gradual saturation of a plate or a
stretch, while blended pairs, which are oval, keep the higher limit."""
MAX_ELONGATION = 1.3
"""The largest axis ratio of a round contour, relative to the PSF's."""
PIT_LEVEL = 0.8
"""A pit is a pixel below this fraction of both its neighbours. Integer overflow and overexposed
infrared arrays leave pits in a star's top."""
PITTED_LEVEL = 0.25
"""All of a pitted star above this fraction of its peak counts as saturated."""
MIN_TOP_AREA = 5
"""The smallest saturated top, in pixels. An unsaturated star centred between pixels has a top of
four."""
MIN_FRAGMENT_AREA = 3
"""The smallest bright area that is examined, in pixels. Pits can split a top into fragments."""
MIN_HEIGHT = 30
"""The height above the sky, in σ, below which no star is tested for saturation."""
RIM = 2
"""The width, in pixels, of the ring around a saturated core from which the star's
flux is fitted."""
MAX_FIT_SCATTER = 0.6
"""The largest robust standard deviation of log(rim / PSF) for which the source is a star."""
MIN_COVERAGE = 0.9
"""The fraction of a core that the fitted star must explain. A bleed trail extends further."""
MAX_OVEREXPOSURE = 3000
"""The largest ratio of a star's fitted peak to the level at which it was clipped."""
MAX_SPILL_STEPS = 100
"""The largest number of diffusion steps in `spread_overflow`."""


class Core(NamedTuple):
    """A saturated star."""

    box: tuple[slice, ...]
    mask: Array
    """The star's clipped pixels and their rim, within `box`."""
    centre: Array
    """The star's row and column in the image."""


def _flatness(star: Array) -> float:
    """Return the area of a star's top over its area at half maximum."""
    return float(
        np.count_nonzero(star > TOP_LEVEL * star.max()) / np.count_nonzero(star > star.max() / 2)
    )


def _grow_box(box: tuple[slice, ...], by: int, frame: tuple[int, ...]) -> tuple[slice, ...]:
    """Grow a box by this many pixels on each side, within the frame."""
    sides = zip(box, frame, strict=True)
    return tuple(slice(max(s.start - by, 0), min(s.stop + by, n)) for s, n in sides)


def _component_above(light: Array, level: float, within: Array) -> Array:
    """Return the connected area above `level` that contains the brightest pixel of the mask
    `within`."""
    labels = ndimage.label(light > level)[0]
    return np.asarray(labels == labels[within][light[within].argmax()])


def _is_round(area: Array, kernel: Array) -> bool:
    """Tell whether the area has about the same elongation as the PSF."""
    own, usual = (
        np.cov(np.nonzero(outline), bias=True) + np.eye(2) / 12
        for outline in (area, kernel > PITTED_LEVEL * kernel.max())
    )
    short, long = np.sort(np.linalg.eigvals(np.linalg.solve(usual, own)).real)
    return bool(long < MAX_ELONGATION**2 * short)


def _has_pits(light: Array, within: Array) -> bool:
    """Tell whether the mask contains a pit whose two neighbours are both above half maximum."""
    for lines, inside in ((light, within), (light.T, within.T)):
        lower = np.minimum(lines[:-2], lines[2:])
        if (
            inside[1:-1] & (lower > light[within].max() / 2) & (lines[1:-1] < PIT_LEVEL * lower)
        ).any():
            return True
    return False


def _saturated_pixels(light: Array, own: Array, kernel: Array | None) -> Array:
    """Return the mask of one bright source's saturated pixels."""
    height = light[own].max()
    if kernel is not None and neighbour_ratio(kernel) > WELL_SAMPLED:
        body = ndimage.binary_fill_holes(_component_above(light, PITTED_LEVEL * height, own))
        if _has_pits(light, body) and _is_round(body, kernel) and not _has_pits(kernel, kernel > 0):
            return np.asarray(body)
    top, half = own & (light > TOP_LEVEL * height), _component_above(light, height / 2, own)
    flat = FLAT_TOP_RATIO
    if kernel is not None:
        flat = max(
            ROUND_TOP_RATIO if _is_round(half, kernel) else FLAT_TOP_RATIO, 1.5 * _flatness(kernel)
        )
    return np.asarray(top & (top.sum() >= MIN_TOP_AREA) & (top.sum() > flat * half.sum()))


def find_saturated(image: Array, sigma: Array, kernel: Array | None, stated: float | None) -> Array:
    """Return the mask of saturated pixels. `stated` is the level that the file or its data type
    gives."""
    sky, highest = float(np.median(image[::3, ::3])), float(image.max())
    found = image >= (np.inf if stated is None else stated)
    if highest - sky < MIN_HEIGHT * np.median(sigma[::8, ::8]):
        return found
    if np.count_nonzero(image == highest) > 2:
        found |= image == highest
    labels = ndimage.label(image > sky + VIGNETTING * TOP_LEVEL * (highest - sky), np.ones((3, 3)))[
        0
    ]
    sizes = np.bincount(labels[labels > 0])
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if sizes[label] >= MIN_FRAGMENT_AREA:
            box = _grow_box(box, RIM + max(s.stop - s.start for s in box), image.shape)
            found[box] |= _saturated_pixels(image[box] - sky, labels[box] == label, kernel)
    return np.asarray(found)


def _fit_star_to_rim(
    light: Array, core: Array, rim: Array, kernel: Array
) -> tuple[Array, Array] | None:
    """Shift and scale the PSF to fit a core's rim. Return it with its centre, or None if it fits
    badly."""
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
    fits = SIGMA_PER_MAD * np.median(np.abs(misfit(centre))) < MAX_FIT_SCATTER
    likely = 0.7 * light[core].max() < star.max() < MAX_OVEREXPOSURE * light[core].max()
    star = star.reshape(light.shape)
    covered = np.count_nonzero(star[core] > light[core] / 2) > MIN_COVERAGE * np.count_nonzero(core)
    return (star, centre) if fits and likely and covered else None


def reconstruct_cores(
    image: Array, background: Array, saturated: Array, kernel: Array
) -> list[Core]:
    """Replace each saturated core, in place, by the star that fits its rim. Return those cores."""
    labels, cores = ndimage.label(saturated, np.ones((3, 3)))[0], []
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if any(s.stop - s.start + 2 * RIM > n for s, n in zip(box, kernel.shape, strict=True)):
            continue
        box = _grow_box(box, RIM, image.shape)
        core, light = labels[box] == label, image[box] - background[box]
        mask = ndimage.binary_dilation(core, iterations=RIM)
        rim = mask & ~saturated[box] & (light > 0)
        star = _fit_star_to_rim(light, core, rim, kernel) if np.count_nonzero(rim) > 5 else None
        if star is not None:
            image[box] += np.maximum(star[0] - light, 0) * core
            cores.append(Core(box, mask, star[1] + [s.start for s in box]))
    return cores


def unexplained_pixels(saturated: Array, cores: list[Core]) -> Array:
    """Return the saturated pixels that no fitted star explains, such as bleed trails."""
    rest: Array = saturated.copy()
    for core in cores:
        rest[core.box] &= ~core.mask
    return rest


def merge_cores(cores: list[Core]) -> list[Core]:
    """Return the largest core of each star, from the cores of several channels."""
    kept: list[Core] = []
    for core in sorted(cores, key=lambda core: -np.count_nonzero(core.mask)):
        row, column = core.centre
        boxes = (other.box for other in kept)
        if not any(r.start <= row < r.stop and c.start <= column < c.stop for r, c in boxes):
            kept.append(core)
    return kept


def blend_in_input(result: Array, images: list[Array], rest: Array, width: float) -> Array:
    """Blend each channel's input back into the result in and around the mask `rest`."""
    if not rest.any():
        return result
    side = 2 * int(width) + 1
    weight = ndimage.uniform_filter(
        ndimage.maximum_filter(rest, 2 * side - 1) * np.float32(1), side
    )
    return np.asarray(result + weight * (np.stack(images) - result))


def spread_overflow(image: Array, top: float, saturated: Array) -> bool:
    """Diffuse light above `top` to neighbouring pixels, in place, and return whether there was any.

    All channels of `image` give up the same fraction of a pixel, so that a star keeps its colour.
    Stars that were `saturated` in the input are only clipped, or they would grow into large discs.
    """
    if saturated.any():
        np.minimum(image, top, out=image, where=ndimage.maximum_filter(saturated, 2 * RIM + 1))
    boxes = ndimage.find_objects(ndimage.label(image.max(axis=0) > top)[0])
    for box in boxes:
        part = image[:, *_grow_box(box, 2 + max(s.stop - s.start for s in box), image.shape[1:])]
        for _ in range(MAX_SPILL_STEPS):
            if (brightest := np.maximum(part.max(axis=0), top)).max() < 1.001 * top:
                break
            excess = part * (1 - top / brightest)
            part += ndimage.gaussian_filter(excess, (0, 0.7, 0.7)) - excess
    return bool(boxes)
