"""The four classes of pixel, and the marks that only a view of the whole plane can give."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.tiles import Tile
from restore_cli.imaging.units import strips
from restore_cli.inspection import fill, lines, strokes
from restore_cli.inspection.evidence import UNKNOWN_PSF, beside, evidence_of

SMALLEST_PLANE = 16
"""The side of the smallest plane that is searched for overlays and lines, in pixels."""


class PixelClass(IntEnum):
    DATA = 0
    """Fitted, and restored."""
    DEFECT = 1
    """Hot pixels, impulses, bad rows and columns: unobserved, and restored."""
    LOWER_BOUND = 2
    """Saturated: at least its value, and restored."""
    FOREIGN = 3
    """Not part of the recorded scene. It is unobserved, and is left unchanged."""


class Classified(NamedTuple):
    """A tile on the working scale, with first guesses in place of defects and foreign pixels."""

    image: Array
    classes: Array

    @property
    def saturated(self) -> Array:
        return np.asarray(self.classes == PixelClass.LOWER_BOUND)

    @property
    def observed(self) -> Array:
        """The mask of the pixels that constrain the scene."""
        return np.asarray((self.classes == PixelClass.DATA) | self.saturated)

    def only_data(self) -> Array:
        """Return the image with NaN in place of all but plain data."""
        return np.where(self.classes == PixelClass.DATA, self.image, np.float32(np.nan))

    def counts(self, tile: Tile) -> Array:
        return count_classes(self.classes[tile.unshared])


def count_classes(classes: Array) -> Array:
    return np.array([np.count_nonzero(classes == kind.value) for kind in PixelClass])


def _mark_stated(plane: Frame, marks: Array) -> None:
    for rows in strips(plane.pixels) if plane.may_lack_data else ():
        marks[:, rows][plane.part(slice(None), rows, slice(None)).missing()] = PixelClass.FOREIGN


def _mark_found(plane: Frame, marks: Array, psf: Array | None) -> None:
    """Mark uniform borders, bad rows and columns, scale bars and burnt-in text in `marks`.

    They were added after the blur, so they have power where the PSF's transfer function has none.
    """
    if (bars := fill.find_border_bars(plane.pixels)).any():
        marks[:, bars] = PixelClass.FOREIGN
    stated = marks[0] == PixelClass.FOREIGN
    evidence = evidence_of(plane.pixels, stated, UNKNOWN_PSF.render() if psf is None else psf)
    for place in lines.bad_lines(evidence):
        marks[place] = np.maximum(marks[place], PixelClass.DEFECT.value)
    kinks = beside(evidence.kinks(), stated)
    for areas in fill.find_uniform_overlays(evidence, kinks, stated):
        # A dead line is of one value too, but is to be mended.
        if (marks[:, areas] == PixelClass.DEFECT).any(axis=0).mean() < 0.8:
            marks[:, areas] = PixelClass.FOREIGN
    words = None if psf is None else strokes.lettering(evidence, kinks, marks.max(axis=0) > 0)
    if words is not None:
        marks[:, words] = PixelClass.FOREIGN


def marked(plane: Frame, psf: Array | None, *, detect: bool) -> Array:
    """Return the marks of foreign areas and bad lines. `psf` is None if it is unknown."""
    marks = np.zeros(plane.pixels.shape, np.uint8)  # takes memory only where it is written
    _mark_stated(plane, marks)
    if detect and min(marks.shape[1:]) >= SMALLEST_PLANE:
        with np.errstate(invalid="ignore", over="ignore"):
            _mark_found(plane, marks, psf)
    return marks


def has_overlay(plane: Frame, marks: Array) -> bool:
    """Tell whether any pixel is marked as foreign although it is not stated to be missing."""
    for rows in strips(plane.pixels):
        foreign = marks[:, rows] == PixelClass.FOREIGN.value
        if (
            foreign.any()
            and not plane.part(slice(None), rows, slice(None)).missing()[foreign].all()
        ):
            return True
    return False


def extent_of_data(marks: Array) -> tuple[slice, slice] | None:
    """Return the bounding box of all that is not foreign, or None if everything is."""
    rows, columns = (np.flatnonzero(marks.min(axis=(0, a)) < PixelClass.FOREIGN) for a in (2, 1))
    if not rows.size:
        return None
    return slice(int(rows[0]), int(rows[-1]) + 1), slice(int(columns[0]), int(columns[-1]) + 1)
