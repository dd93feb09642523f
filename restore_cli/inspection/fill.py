"""Find uniform areas that were added after the blur: padding, borders, scale bars and text.

Such an area has abrupt edges, whereas a part of the blurred scene would fade out. These overlays
are called foreign pixels in the record. The constants are empirical; docs/benchmarks.md counts the
false alarms.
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
from restore_cli.imaging.units import finite_range, strips
from restore_cli.inspection.evidence import Evidence, Places

MAX_COLOURS = 4
"""The largest number of exact colours that are tested."""
MIN_AREA = 6
"""The smallest overlay, in pixels."""
MIN_AREA_AMONG_IMPULSES = 200
"""The smallest overlay, in pixels, under impulse noise, which forms small uniform
areas by chance."""
MIN_OUTLINE = 40
"""The smallest number of abrupt edge pixels, summed over all areas of one colour."""
RINGING = 0.08
"""The deviation that compression and resampling cause beside an edge, as a fraction of the data
range."""
HARD, SOFT = 0.75, 0.88
"""An edge is abrupt if its first pixel covers the first fraction of the whole step, or if its
second pixel covers the second."""
NARROW, NARROW_IF_CLIPPED = 0.6, 0.42
"""A PSF whose line spread function peaks above this leaves real edges abrupt too, so that direction
is not tested. The second value applies to areas that may be saturated."""
MIN_ABRUPT, MIN_ABRUPT_IN_PADDING = 0.7, 0.4
"""The fraction of an area's outline that must be abrupt. The second value applies where the same
colour also fills other corners or borders."""
BLENDED = 0.15
"""If more than this fraction of an outline is anti-aliased, the area's whole rim is masked too."""
MAX_HIGHLIGHT_SIDE = 7
"""The largest side of a clipped highlight, as a multiple of the PSF's."""
WORD_WINDOW = 13
"""The side, in pixels, of the window around an anti-aliased letter in which sharp pixels join its
word."""
MIN_ROWS_AFTER_BAR = 16
"""The number of rows that must remain for the image after a bar along its border."""
STEPS = ((0, 1), (0, -1), (1, 0), (-1, 0))
"""The offsets of a pixel's four neighbours."""


def _sides(image: Array) -> list[Array]:
    """Return four views of the image, each with one side of the frame as its first row."""
    turned = image.swapaxes(-1, -2)
    return [image, image[..., ::-1, :], turned, turned[..., ::-1, :]]


def _bar_height(view: Array) -> int:
    """Count the leading rows of (channels, rows, columns) that have one colour and end abruptly."""
    colour, rows = view[:, :1, :1], 0
    while rows < view.shape[1] and (view[:, rows : rows + 1] == colour).all():
        rows += 1
    if not rows or view.shape[1] - rows < MIN_ROWS_AFTER_BAR:
        return 0
    first, later = (np.abs(view[:, n].astype(float) - colour[:, 0]) for n in (rows, rows + 3))
    abrupt = first > np.maximum(0.7 * later, 0.1 * first.std())
    return rows if abrupt.mean() > 0.5 else 0


def find_border_bars(pixels: Array) -> Array:
    """Return the mask of uniform bars along the border. They count as overlays under any PSF."""
    found = np.zeros(pixels.shape[1:], bool)
    for view, mask in zip(_sides(pixels), _sides(found), strict=True):
        mask[: _bar_height(view)] = True
    return found


class _Candidate(NamedTuple):
    """A colour that may belong to overlays."""

    inside: Array
    """The mask of the pixels that have the colour."""
    bright: bool
    """Whether the colour may be that of saturation."""
    tolerance: float
    known: Array | None = None
    """The mask of the overlays found so far. An edge against one of them is no evidence."""


def _in_all_channels(holds: np.ufunc, pixels: Array, colour: Iterable[float]) -> Array:
    """Return the mask of the pixels for which `holds(pixel, colour)` is true in every channel."""
    found = np.empty(pixels.shape[1:], bool)

    def compare(rows: slice) -> None:
        found[rows] = reduce(np.logical_and, map(holds, pixels[:, rows], colour))

    threads.for_all(compare, strips(pixels))
    return found


def _candidates(evidence: Evidence, kinks: Places) -> Iterator[_Candidate]:
    """Yield the commonest colours that are constant beside sharp pixels, then near-black and
    near-white."""
    pixels, (rows, columns) = evidence.pixels, (n[:: 1 + len(n) // 100_000] for n in kinks)
    (black, white), own = finite_range(pixels), evidence.at(rows, columns)
    alike, steps = np.zeros(len(rows), int), np.zeros(len(rows))
    for down, across in product((-1, 0, 1), repeat=2):
        step = np.abs(evidence.at(rows + down, columns + across) - own.astype(float)).max(axis=0)
        alike, steps = alike + (step == 0), np.fmax(steps, step)
    colours, counts = np.unique(own[:, alike >= 3], axis=1, return_counts=True)
    for index in np.argsort(-counts, kind="stable")[:MAX_COLOURS]:
        if counts[index] >= MIN_AREA:
            colour = colours[:, index]
            inside = _in_all_channels(np.equal, pixels, colour)
            yield _Candidate(inside, colour.max() >= white - evidence.least_step, 0.0)
    tolerance = RINGING * max(evidence.span, 200.0 * (pixels.dtype == np.uint8))
    for limit, near in ((black + tolerance, np.less_equal), (white - tolerance, np.greater_equal)):
        if np.count_nonzero(near(own, limit).all(axis=0) & (steps > 3 * tolerance)) > MIN_OUTLINE:
            inside = _in_all_channels(near, pixels, [limit] * len(pixels))
            yield _Candidate(inside, near is np.greater_equal, tolerance)


class _Outlines(NamedTuple):
    """For each uniform area, the number of its edge pixels of each kind."""

    every: Array
    informative: Array
    """Edges that lead to image content that differs from the area, even beyond the PSF's reach."""
    hard: Array
    abrupt: Array
    """Edges that are hard, or that have one anti-aliased pixel."""
    blended: Array


def _edge_pixels(inside: Array, closed: Array, step: tuple[int, int]) -> Places:
    """Return the pixels of `inside` whose neighbour at `step` is in the frame and
    not in `closed`."""
    here, there = (
        tuple(slice(max(sign * n, 0), min(sign * n, 0) or None) for n in step) for sign in (-1, 1)
    )
    leaving = inside[here] > closed[there]
    rows, columns = np.divmod(np.flatnonzero(leaving), leaving.shape[1])
    return rows + here[0].start, columns + here[1].start


def _outlines(evidence: Evidence, labels: Array, count: int, candidate: _Candidate) -> _Outlines:
    """Classify and count the edge pixels of each labelled area, in all four directions."""
    inside = candidate.inside
    closed = inside if candidate.known is None else inside | candidate.known

    def tally(step: tuple[int, int]) -> Array:
        down, across = step
        line_spread = evidence.psf.sum(axis=abs(down))
        if line_spread.max() > (NARROW_IF_CLIPPED if candidate.bright else NARROW):
            return np.zeros((len(_Outlines._fields), count + 1), int)

        def contrast(distance: int) -> Array:
            other = evidence.at(rows + distance * down, columns + distance * across)
            return np.asarray(np.abs(other - colour).max(axis=0))

        rows, columns = _edge_pixels(inside, closed, step)
        every, colour = labels[rows, columns], evidence.at(rows, columns).astype(float)
        # A point source on a black sky ends abruptly too, but the image is black again beyond it.
        beyond = max(5, int(np.count_nonzero(line_spread > 0.02 * line_spread.max())) + 1)
        continues = contrast(beyond) > evidence.least_step
        rows, columns, colour = rows[continues], columns[continues], colour[:, continues]
        first, second, third, fourth = map(contrast, (1, 2, 3, 4))
        whole = np.max([second, third, fourth], axis=0)
        informative = np.maximum(first, whole) > evidence.least_step
        clear = informative & (np.maximum(first, second) > 2.5 * candidate.tolerance)
        hard = clear & (first > HARD * whole)
        abrupt = hard | (clear & (second > SOFT * whole))
        blended = abrupt & (first < SOFT * second - 2 * evidence.sigma)
        kinds = (every[continues][kind] for kind in (informative, hard, abrupt, blended))
        return np.stack([np.bincount(areas, minlength=count + 1) for areas in (every, *kinds)])

    return _Outlines(*reduce(np.add, threads.each(tally, STEPS)))


def _may_be_highlight(labels: Array, label: int, box: tuple[slice, ...], psf: Array) -> bool:
    """Tell whether an area may be a clipped highlight, which is of limited size and contains the
    PSF's core.
    """
    area, core, reach = labels[box] == label, psf >= psf.max() / 2, max(psf.shape)
    at_frame = any(s.start == 0 or s.stop == n for s, n in zip(box, labels.shape, strict=True))
    if max(area.shape) > (4 if at_frame else MAX_HIGHLIGHT_SIDE) * reach:
        return False
    grid = fast_grid(*np.add(area.shape, psf.shape))
    padded = np.pad(area, [(0, g - n) for g, n in zip(grid, area.shape, strict=True)])
    return bool(Blur(core, grid).adjoint(padded.astype(np.float32)).max() > core.sum() - 0.5)


def _add_blended_rim(evidence: Evidence, areas: Array) -> Array:
    """Grow the areas by their anti-aliased rim, and along the border where a wedge of padding
    tapers out."""
    grown = np.asarray(ndimage.maximum_filter(areas, 3))
    for view, mask in zip(_sides(evidence.pixels), _sides(grown), strict=True):
        bends = np.diff(view[:, :3].astype(float), 2, axis=1)[:, 0]
        bent = np.abs(ndimage.uniform_filter1d(bends, 5)).max(axis=0) > evidence.least_step / 2
        mask[0] = ndimage.binary_propagation(mask[0], mask=ndimage.maximum_filter1d(bent, 5))
    return grown


def _grow_to_words(letters: Array, kinks: Places) -> Array:
    """Extend letters to their words. In small anti-aliased text, only some strokes have the pure
    colour."""
    words = letters.copy()
    words[kinks] |= ndimage.maximum_filter(letters, WORD_WINDOW)[kinks]
    return np.asarray(ndimage.binary_closing(words, np.ones((3, 3))) | words)


def _abrupt_areas(evidence: Evidence, candidate: _Candidate, kinks: Places) -> Array | None:
    """Return the mask of the candidate's areas that are overlays, or None if there are none."""
    labels, count = ndimage.label(candidate.inside, np.ones((3, 3)))
    outline = _outlines(evidence, labels, count, candidate)
    sizes = np.bincount(labels[candidate.inside], minlength=count + 1)
    foreign = (outline.abrupt > MIN_ABRUPT * outline.informative) & (
        4 * outline.informative > outline.every
    )
    large = sizes >= MIN_AREA
    if np.count_nonzero(foreign & (sizes <= 2)) > 20 + 3 * np.count_nonzero(foreign & large):
        foreign &= sizes >= MIN_AREA_AMONG_IMPULSES
    corners = labels[[0, 0, -1, -1], [0, -1, 0, -1]]
    # Rotating or cropping an image pads all of its corners, which highlights and shadows seldom do.
    around = large & np.isin(np.arange(count + 1), corners) & (np.count_nonzero(corners) >= 3)
    if not candidate.bright and not candidate.tolerance:
        foreign |= around & (
            outline.abrupt[around].sum() > MIN_ABRUPT_IN_PADDING * outline.informative[around].sum()
        )
    soft = np.flatnonzero(foreign & ~around & (outline.hard < 0.9 * outline.informative))
    if soft.size and candidate.bright:
        boxes = ndimage.find_objects(labels)
        for label in soft.tolist():
            foreign[label] = not _may_be_highlight(labels, label, boxes[label - 1], evidence.psf)
    # Dots and accents count only beside letters; alone, they are hot pixels.
    if outline.abrupt[foreign & large].sum() < MIN_OUTLINE:
        return None
    at_frame = large & np.isin(np.arange(count + 1), np.hstack([s[0] for s in _sides(labels)]))
    if (foreign & at_frame).any():
        foreign |= at_frame & (
            outline.abrupt > MIN_ABRUPT_IN_PADDING * outline.informative + MIN_AREA
        )
    found = np.asarray(foreign[labels])
    blended = foreign & ((outline.blended > BLENDED * outline.abrupt) | bool(candidate.tolerance))
    if blended.any():
        found |= _add_blended_rim(evidence, blended[labels])
    if (thin := blended & (sizes < 2 * outline.every) & (sizes < MIN_AREA_AMONG_IMPULSES)).any():
        found |= _grow_to_words(thin[labels], kinks)
    return found


def find_uniform_overlays(evidence: Evidence, kinks: Places, known: Array) -> Iterator[Array]:
    """Yield a mask for each colour that forms overlays, apart from those already `known`."""
    for candidate in _candidates(evidence, kinks) if len(kinks[0]) else ():
        if known.any():
            candidate = candidate._replace(inside=candidate.inside & ~known, known=known)
        found = _abrupt_areas(evidence, candidate, kinks)
        if found is not None:
            known = known | found
            yield found
