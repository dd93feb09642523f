"""Detect bad rows and columns: lines that are sharper than any wire in the scene could be."""

from collections.abc import Iterator
from itertools import chain, product

import numpy as np

from restore_cli import threads
from restore_cli.imaging import Array
from restore_cli.inspection.evidence import Evidence

WIDTHS = (1, 2, 3)
"""The widths that a bad line may have, in pixels."""
STRIDE = 4
SEGMENT = 12
"""A line is judged in segments of this many samples, which are STRIDE pixels apart."""
AGREEMENT = 0.7
"""The fraction of a segment's samples that must stand out, all to the same side."""
LEAST_SEGMENTS = 3
"""A bad line has this many bad segments in a row. Shorter dashes are left to the other tests."""
NO_BLUR = 0.6
"""If the PSF leaves this fraction of a line's light in place, any line could be in the scene."""
PSF_TOLERANCE = 1.25
"""The factor by which the true PSF may be narrower than the given one."""
BRIGHTEST_WIRE = 2.0
"""The greatest contrast of a wire in the scene, in units of the plane's range."""


def _profile(rows: Array, width: int) -> tuple[Array, Array]:
    """Return how far each run of `width` rows stands above both neighbours, and their slope.

    The height is signed, and zero unless all of the run lies to one side of both neighbours.
    """
    count = len(rows) - width - 3
    outer, near, *run, far, outmost = (rows[n : n + count] for n in range(width + 4))
    lowest, highest = np.minimum.reduce(run), np.maximum.reduce(run)
    above, below = lowest - np.maximum(near, far), highest - np.minimum(near, far)
    height = np.maximum(above, 0) + np.minimum(below, 0)
    return height, np.maximum(np.abs(near - outer), np.abs(far - outmost))


def _wire(spread: Array, width: int) -> tuple[float, float]:
    """Return the greatest height of a blurred wire, and its greatest ratio to the slope beside it.

    `spread` is the line spread function. Under a flat one, a wire of its own width is sharpest.
    """
    crests = []
    for thickness in (
        *range(1, width + 1),
        int(np.count_nonzero(spread > spread.max() / 2)) + width - 1,
    ):
        blurred = np.pad(np.convolve(spread, np.ones(thickness)), width + 4)
        heights, shoulders = _profile(blurred, width)
        peak = heights.argmax()
        crests.append((heights[peak], heights[peak] / max(shoulders[peak], 1e-6)))
    tallest, steepest = np.max(crests, axis=0).tolist()
    return tallest, steepest


def _runs(flags: Array) -> Iterator[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True)


def _bad_rows(image: Array, evidence: Evidence, spread: Array) -> Iterator[tuple[slice, slice]]:
    if spread.max() > NO_BLUR:
        return
    segments = max(1, image.shape[1] // (STRIDE * SEGMENT))
    columns = np.linspace(0, image.shape[1] - 1, segments * SEGMENT).astype(int)
    samples = np.pad(image[:, columns].astype(np.float32), ((2, 2), (0, 0)), "reflect")
    # Only a line with a step beside it, at an end or for half its length, is worth a closer look.
    steps = np.abs(np.diff(samples[1:-1], axis=0)) > evidence.least_step
    stepped = steps.reshape(len(steps), segments, SEGMENT).mean(axis=2) >= AGREEMENT
    stepped = stepped[:, [0, -1]] | (stepped.mean(axis=1, keepdims=True) >= 0.5)
    brightest = max(BRIGHTEST_WIRE * evidence.span, 255.0 * (image.dtype == np.uint8))
    narrowed = spread.clip(0) ** (PSF_TOLERANCE**2)  # This is exact for a Gaussian.
    narrowed /= narrowed.sum()
    for width in WIDTHS:
        nominal = _wire(spread, width)
        tolerant = np.maximum(nominal, _wire(narrowed, width))
        for row in np.flatnonzero((stepped[:-width] & stepped[width:]).any(axis=1)):
            [height], [shoulder] = _profile(samples[row : row + width + 4], width)
            # Nothing in the scene is free of noise, so a stuck line gets no benefit of the doubt.
            run = samples[row + 2 : row + 2 + width].reshape(width, segments, SEGMENT)
            stuck = (np.ptp(run, axis=2) == 0).all(axis=0).repeat(SEGMENT)
            tallest, steepest = np.where(stuck[:, None], nominal, tolerant).T
            wire = 2 * steepest * np.maximum(shoulder, evidence.sigma)
            wire = np.minimum(wire, brightest * tallest)
            sides = np.sign(height) * (np.abs(height) > np.maximum(wire, evidence.least_step))
            sides *= stuck | (narrowed.max() <= NO_BLUR)
            bad = np.abs(sides.reshape(segments, SEGMENT).mean(axis=1)) >= AGREEMENT
            # A line that is bad for half of its length may only be hidden in the rest.
            for start, stop in _runs(bad | (bad.mean() >= 0.5)):
                at_edge = start == 0 or stop == segments  # as a scale bar is not
                if at_edge and stop - start >= min(LEAST_SEGMENTS, segments):
                    ends = (n * image.shape[1] // segments for n in (max(start - 1, 0), stop + 1))
                    yield slice(row, row + width), slice(*ends)


def bad_lines(evidence: Evidence) -> Iterator[tuple[int, slice, slice]]:
    """Return the channel, rows and columns of each bad line."""

    def of(channel: int, turned: bool) -> list[tuple[int, slice, slice]]:
        image, spread = evidence.pixels[channel], evidence.psf.sum(axis=int(not turned))
        found = _bad_rows(image.T if turned else image, evidence, spread)
        return [(channel, b, a) if turned else (channel, a, b) for a, b in found]

    views = product(range(len(evidence.pixels)), (False, True))
    return chain.from_iterable(threads.each(lambda view: of(*view), views))
