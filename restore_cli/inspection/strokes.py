"""Detect burnt-in text that has no single colour, because it was antialiased or compressed.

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
"""The bounds of the threshold on fineness. If the PSF needs a higher one, no text is found."""
LEAST_CONTRAST = 0.25
"""The least contrast of a stroke, as a fraction of the plane's range."""
WORD = 13
"""Strokes within a square of this side, in pixels, belong to one word."""
FEWEST_PIXELS = 12
LEAST_LENGTH = 24
"""The least length of a word and its margin, in pixels. Stars and cosmic rays are shorter."""
MOST_AREA = 0.15
"""If a larger fraction of the plane is too fine, the cause is a wrong PSF and not text."""
MOST_KINKS = 300_000
AT_ONCE = 10_000
"""The number of candidate pixels whose surroundings fit the processor's cache."""


def _too_fine(evidence: Evidence, kinks: Places, axis: int) -> Array:
    """Tell for each candidate whether it lies on a stroke that is too thin along `axis`."""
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
    """Return the mask of the words that do not touch the `known` faults, or None."""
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
