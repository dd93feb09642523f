"""Lettering that has no one colour, having been smoothed or compressed.

It is known by short lines that are finer than the PSF's image of a point. Fineness is the fourth
difference over the local range: 3 at a hard step, 6 on a line of one pixel, and 1.8 on a Gaussian
of σ = 1.
"""

import numpy as np
from scipy import ndimage

from restore_cli import threads
from restore_cli.imaging import Array
from restore_cli.inspection.evidence import Evidence, Places, beside

LEAST_FINENESS, MOST_FINENESS = 2.2, 5.0
"""A stroke must pass the first. If it had to pass the second, as under shake, none would."""
LEAST_CONTRAST = 0.25
"""Of a stroke, as a part of the plane's span. Fainter ones are wires that JPEG has roughened."""
WORD = 13
"""Strokes within a square of this side belong together."""
FEWEST_PIXELS = 12
LEAST_LENGTH = 24
"""Of a word, with the square around it. Stars and cosmic rays are shorter."""
MOST_AREA = 0.15
"""If more of the plane is too fine, the PSF is wrong, and the picture is no lettering."""
MOST_KINKS = 300_000
AT_ONCE = 10_000
"""Kinks whose surroundings fit the cache."""


def _too_fine(evidence: Evidence, kinks: Places, axis: int) -> Array:
    """For each kink: whether it and its two neighbours along the stroke are too fine across it."""
    psf, line, stroke = evidence.psf, np.arange(-3, 4)[:, None, None], np.arange(-1, 2)[:, None]
    point = np.abs(np.diff(np.pad(psf, 4), 4, axis=axis)).max() / psf.max()
    if (limit := max(LEAST_FINENESS, 1.4 * point)) > MOST_FINENESS:
        return np.zeros(len(kinks[0]), bool)
    down, across = (stroke, line) if axis else (line, stroke)
    values = evidence.at(kinks[0] + down, kinks[1] + across)
    values = values.astype(np.float32)
    detail, span = np.diff(values[:, 1:-1], 4, axis=1)[:, 0], np.ptp(values, axis=1)
    legible = span > max(2 * evidence.least_step, LEAST_CONTRAST * evidence.span)
    sides = np.sign(detail) * (np.abs(detail) > limit * span) * legible
    return np.asarray((np.abs(sides.sum(axis=1)) == len(stroke)).any(axis=0))


def lettering(evidence: Evidence, kinks: Places, known: Array) -> Array | None:
    """A mask of the words that lie clear of the `known` faults, if there are any."""
    if not FEWEST_PIXELS <= len(kinks[0]) < min(known.size // 5, MOST_KINKS):
        return None
    kinks = beside(kinks, ndimage.maximum_filter(known, 7)) if known.any() else kinks

    def judged(first: int) -> Array:
        some = kinks[0][first : first + AT_ONCE], kinks[1][first : first + AT_ONCE]
        return np.asarray(_too_fine(evidence, some, 0) | _too_fine(evidence, some, 1))

    fine = np.concatenate(list(threads.each(judged, range(0, len(kinks[0]) + 1, AT_ONCE))))
    if np.count_nonzero(fine) < FEWEST_PIXELS:
        return None
    seeds, found = np.zeros_like(known), np.zeros_like(known)
    seeds[kinks] = fine
    labels, count = ndimage.label(ndimage.maximum_filter(seeds, WORD))
    if np.count_nonzero(labels) > MOST_AREA * labels.size:
        return None
    lengths = [0, *(max(s.stop - s.start for s in box) for box in ndimage.find_objects(labels))]
    words = np.bincount(labels[kinks], fine, count + 1) >= FEWEST_PIXELS
    found[kinks] = (words & (np.array(lengths) > LEAST_LENGTH))[labels[kinks]]
    return np.asarray(ndimage.maximum_filter(found, 3)) if found.any() else None
