"""Areas of one colour that were added after the blur: fill, frames, scale bars and text.

Such an area ends at once, where a part of the blurred scene would fade.
"""

from collections.abc import Iterable, Iterator
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli import threads
from restore_cli.imaging import Array
from restore_cli.imaging.operators.blur import Blur, fast_grid
from restore_cli.imaging.units import extremes, strips
from restore_cli.inspection.evidence import Evidence, Places

MOST_COLOURS = 4
SMALLEST_AREA = 6
SMALLEST_AMONG_IMPULSES = 200
"""In pixels. Salt and pepper forms small areas by chance."""
LEAST_OUTLINE = 40
"""Abrupt steps, over all areas of one colour."""
RINGING = 0.08
"""How far compression and resampling move black and white beside an edge, as a part of the span."""
HARD, SOFT = 0.75, 0.88
"""An edge is abrupt if its first pixel, or else its second, has this part of the whole step."""
NARROW, NARROW_IF_CLIPPED = 0.6, 0.42
"""A PSF that leaves this part of a line's light in place leaves its edges hard, too."""
MAJORITY, AMONG_FILL = 0.7, 0.4
"""The part of an area's outline that must be abrupt; less, where its colour fills other corners."""
BLENDED = 0.15
"""If this part of an outline is blended with the picture, all of its rim is foreign."""
LARGEST_LIGHT = 7
"""The side of a blown light, at most, in units of the PSF's."""
WORD = 13
"""The side of the square around a smoothed letter in which kinks belong to its word."""
BEYOND_A_BAR = 16
"""Rows that must be left for the picture."""
STEPS = ((0, 1), (0, -1), (1, 0), (-1, 0))


def _sides(image: Array) -> list[Array]:
    """Views that have each side of the frame as their first row."""
    turned = image.swapaxes(-1, -2)
    return [image, image[..., ::-1, :], turned, turned[..., ::-1, :]]


def _bar(view: Array) -> int:
    """How many first rows of (channels, rows, columns) are of one colour, and end at once."""
    colour, rows = view[:, :1, :1], 0
    while rows < view.shape[1] and (view[:, rows : rows + 1] == colour).all():
        rows += 1
    if not rows or view.shape[1] - rows < BEYOND_A_BAR:
        return 0
    first, later = (np.abs(view[:, n].astype(float) - colour[:, 0]) for n in (rows, rows + 3))
    abrupt = first > np.maximum(0.7 * later, 0.1 * first.std())
    return rows if abrupt.mean() > 0.5 else 0


def bars(pixels: Array) -> Array:
    """Along the frame, these are foreign under any PSF, even one that could have passed them."""
    found = np.zeros(pixels.shape[1:], bool)
    for view, mask in zip(_sides(pixels), _sides(found), strict=True):
        mask[: _bar(view)] = True
    return found


class _Candidate(NamedTuple):
    inside: Array
    """Where the plane has one colour."""
    bright: bool
    """Whether that may be the colour of saturation."""
    tolerance: float
    known: Array | None = None
    """What is foreign already. A step into that tells nothing."""


def _in_all_channels(holds: np.ufunc, pixels: Array, colour: Iterable[float]) -> Array:
    found = np.empty(pixels.shape[1:], bool)

    def compare(rows: slice) -> None:
        found[rows] = reduce(np.logical_and, map(holds, pixels[:, rows], colour))

    threads.for_all(compare, strips(pixels))
    return found


def _candidates(evidence: Evidence, kinks: Places) -> Iterator[_Candidate]:
    """The commonest colours that run on unchanged beside a kink; then nearly black and white."""
    pixels, (rows, columns) = evidence.pixels, (n[:: 1 + len(n) // 100_000] for n in kinks)
    (black, white), own = extremes(pixels), evidence.at(rows, columns)
    alike, steps = np.zeros(len(rows), int), np.zeros(len(rows))
    for down, across in product((-1, 0, 1), repeat=2):
        step = np.abs(evidence.at(rows + down, columns + across) - own.astype(float)).max(axis=0)
        alike, steps = alike + (step == 0), np.fmax(steps, step)
    colours, counts = np.unique(own[:, alike >= 3], axis=1, return_counts=True)
    for index in np.argsort(-counts, kind="stable")[:MOST_COLOURS]:
        if counts[index] >= SMALLEST_AREA:
            colour = colours[:, index]
            inside = _in_all_channels(np.equal, pixels, colour)
            yield _Candidate(inside, colour.max() >= white - evidence.least_step, 0.0)
    tolerance = RINGING * max(evidence.span, 200.0 * (pixels.dtype == np.uint8))
    for limit, near in ((black + tolerance, np.less_equal), (white - tolerance, np.greater_equal)):
        if np.count_nonzero(near(own, limit).all(axis=0) & (steps > 3 * tolerance)) > LEAST_OUTLINE:
            inside = _in_all_channels(near, pixels, [limit] * len(pixels))
            yield _Candidate(inside, near is np.greater_equal, tolerance)


class _Outlines(NamedTuple):
    """For each area of one colour, how many steps out of it are of each kind."""

    every: Array
    telling: Array
    """They lead, across the blur, into a picture that differs from the area and goes on."""
    hard: Array
    abrupt: Array
    """Hard, or with one blended pixel."""
    blended: Array


def _leaving(inside: Array, closed: Array, step: tuple[int, int]) -> Places:
    """The pixels inside whose neighbour, one step on, is in the frame and not closed."""
    here, there = (
        tuple(slice(max(sign * n, 0), min(sign * n, 0) or None) for n in step) for sign in (-1, 1)
    )
    leaving = inside[here] > closed[there]
    rows, columns = np.divmod(np.flatnonzero(leaving), leaving.shape[1])
    return rows + here[0].start, columns + here[1].start


def _outlines(evidence: Evidence, labels: Array, count: int, candidate: _Candidate) -> _Outlines:
    inside = candidate.inside
    closed = inside if candidate.known is None else inside | candidate.known

    def tally(step: tuple[int, int]) -> Array:
        down, across = step
        spread = evidence.psf.sum(axis=abs(down))
        if spread.max() > (NARROW_IF_CLIPPED if candidate.bright else NARROW):
            return np.zeros((len(_Outlines._fields), count + 1), int)

        def contrast(distance: int) -> Array:
            other = evidence.at(rows + distance * down, columns + distance * across)
            return np.asarray(np.abs(other - colour).max(axis=0))

        rows, columns = _leaving(inside, closed, step)
        every, colour = labels[rows, columns], evidence.at(rows, columns).astype(float)
        # The image of a point on a black sky ends at once too, but so does the picture beyond it.
        beyond = max(5, int(np.count_nonzero(spread > 0.02 * spread.max())) + 1)
        goes_on = contrast(beyond) > evidence.least_step
        rows, columns, colour = rows[goes_on], columns[goes_on], colour[:, goes_on]
        first, second, third, fourth = map(contrast, (1, 2, 3, 4))
        whole = np.max([second, third, fourth], axis=0)
        telling = np.maximum(first, whole) > evidence.least_step
        clear = telling & (np.maximum(first, second) > 2.5 * candidate.tolerance)
        hard = clear & (first > HARD * whole)
        abrupt = hard | (clear & (second > SOFT * whole))
        blended = abrupt & (first < SOFT * second - 2 * evidence.sigma)
        kinds = (every[goes_on][kind] for kind in (telling, hard, abrupt, blended))
        return np.stack([np.bincount(areas, minlength=count + 1) for areas in (every, *kinds)])

    return _Outlines(*reduce(np.add, threads.each(tally, STEPS)))


def _may_be_a_light(labels: Array, label: int, box: tuple[slice, ...], psf: Array) -> bool:
    """A blown light ends almost at once too, but it holds the PSF's core, and is not vast."""
    area, core, reach = labels[box] == label, psf >= psf.max() / 2, max(psf.shape)
    at_frame = any(s.start == 0 or s.stop == n for s, n in zip(box, labels.shape, strict=True))
    if max(area.shape) > (4 if at_frame else LARGEST_LIGHT) * reach:
        return False
    grid = fast_grid(*np.add(area.shape, psf.shape))
    padded = np.pad(area, [(0, g - n) for g, n in zip(grid, area.shape, strict=True)])
    return bool(Blur(core, grid).adjoint(padded.astype(np.float32)).max() > core.sum() - 0.5)


def _with_blended_rim(evidence: Evidence, areas: Array) -> Array:
    """A wedge of fill also runs on along the frame, where no pixel is purely its colour."""
    grown = np.asarray(ndimage.maximum_filter(areas, 3))
    for view, mask in zip(_sides(evidence.pixels), _sides(grown), strict=True):
        bends = np.diff(view[:, :3].astype(float), 2, axis=1)[:, 0]
        bent = np.abs(ndimage.uniform_filter1d(bends, 5)).max(axis=0) > evidence.least_step / 2
        mask[0] = ndimage.binary_propagation(mask[0], mask=ndimage.maximum_filter1d(bent, 5))
    return grown


def _with_their_words(letters: Array, kinks: Places) -> Array:
    """Of small, smoothed letters, only some strokes are purely of their colour."""
    words = letters.copy()
    words[kinks] |= ndimage.maximum_filter(letters, WORD)[kinks]
    return np.asarray(ndimage.binary_closing(words, np.ones((3, 3))) | words)


def _ending_at_once(evidence: Evidence, candidate: _Candidate, kinks: Places) -> Array | None:
    """Those of the candidate's areas that are foreign."""
    labels, count = ndimage.label(candidate.inside, np.ones((3, 3)))
    outline = _outlines(evidence, labels, count, candidate)
    sizes = np.bincount(labels[candidate.inside], minlength=count + 1)
    foreign = (outline.abrupt > MAJORITY * outline.telling) & (4 * outline.telling > outline.every)
    large = sizes >= SMALLEST_AREA
    if np.count_nonzero(foreign & (sizes <= 2)) > 20 + 3 * np.count_nonzero(foreign & large):
        foreign &= sizes >= SMALLEST_AMONG_IMPULSES
    corners = labels[[0, 0, -1, -1], [0, -1, 0, -1]]
    # Turning or cropping a picture fills all of its corners, as lights and shadows seldom do.
    around = large & np.isin(np.arange(count + 1), corners) & (np.count_nonzero(corners) >= 3)
    if not candidate.bright and not candidate.tolerance:
        foreign |= around & (
            outline.abrupt[around].sum() > AMONG_FILL * outline.telling[around].sum()
        )
    soft = np.flatnonzero(foreign & ~around & (outline.hard < 0.9 * outline.telling))
    if soft.size and candidate.bright:
        boxes = ndimage.find_objects(labels)
        for label in soft.tolist():
            foreign[label] = not _may_be_a_light(labels, label, boxes[label - 1], evidence.psf)
    # Dots and accents count only beside letters; alone, they are hot pixels.
    if outline.abrupt[foreign & large].sum() < LEAST_OUTLINE:
        return None
    at_frame = large & np.isin(np.arange(count + 1), np.hstack([s[0] for s in _sides(labels)]))
    if (foreign & at_frame).any():
        foreign |= at_frame & (outline.abrupt > AMONG_FILL * outline.telling + SMALLEST_AREA)
    found = np.asarray(foreign[labels])
    blended = foreign & ((outline.blended > BLENDED * outline.abrupt) | bool(candidate.tolerance))
    if blended.any():
        found |= _with_blended_rim(evidence, blended[labels])
    if (thin := blended & (sizes < 2 * outline.every) & (sizes < SMALLEST_AMONG_IMPULSES)).any():
        found |= _with_their_words(thin[labels], kinks)
    return found


def flat_areas(evidence: Evidence, kinks: Places, known: Array) -> Iterator[Array]:
    """A mask for each colour that is foreign somewhere, beside what is `known` to be already."""
    for candidate in _candidates(evidence, kinks) if len(kinks[0]) else ():
        if known.any():
            candidate = candidate._replace(inside=candidate.inside & ~known, known=known)
        found = _ending_at_once(evidence, candidate, kinks)
        if found is not None:
            known = known | found
            yield found
