"""What a plane shows before it is restored: its pixel classes, banding, scale and noise."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.model import BlurModel
from restore_cli.imaging.tiles import FADE, Tile, layout
from restore_cli.imaging.units import extremes, sample
from restore_cli.imaging.unobserved import interpolated
from restore_cli.inspection import outliers
from restore_cli.inspection.banding import Banding, banding_of
from restore_cli.inspection.classes import PixelClass, extent_of_data, marked
from restore_cli.inspection.evidence import UNKNOWN_PSF
from restore_cli.inspection.statistics import Assumptions, Sample, Statistics, measure
from restore_cli.records import NoiseRecord, PixelCounts, PlaneRecord

__all__ = ["Assumptions", "Classified", "Inspection", "PixelClass", "inspect", "inspect_as_one"]

SAME = 1e-3
"""Values this close, of 255, were one value in the file."""
TILE = 1024
"""The side of the pieces in which a large plane's pixels are counted."""


class Classified(NamedTuple):
    """A tile on the scale of 255, with first guesses in place of defects and foreign pixels."""

    image: Array
    classes: Array

    def counts(self, tile: Tile) -> Array:
        """Of each class, among the pixels that are this tile's own."""
        own = self.classes[:, tile.rows.own, tile.columns.own]
        return np.array([np.count_nonzero(own == kind.value) for kind in PixelClass])


@dataclass(frozen=True)
class Inspection:
    """Of one channel, or of three that are restored together."""

    plane: Frame
    """Cropped to its data. Of channels that are all equal, it holds the first."""
    place: tuple[slice, slice, slice]
    """The channels, rows and columns that it stands for, in the plane that was inspected."""
    marks: Array
    """The classes that `classes.marked` gives. `classified` adds the rest, tile by tile."""
    banding: Banding
    statistics: Statistics
    psf: Array
    """The sharpest kernel of its field."""

    def classified(self, tile: Tile, *, mend_impulses: bool = True) -> Classified:
        """The one masking of what is no data, for restoring and for estimating alike."""
        statistics, noise = self.statistics, self.statistics.noise
        pixels, classes = tile.read(self.plane.pixels), tile.read(self.marks).copy()
        image = statistics.scale.inward(pixels)
        classes[~np.isfinite(image)] = PixelClass.FOREIGN
        image = interpolated(image, classes == PixelClass.DATA)
        for value in statistics.impulse_values:
            image[np.abs(image - value) < SAME] = value
        impulses = outliers.impulses(image, statistics.impulse_values)
        saturated = (
            image >= (np.inf if statistics.saturation is None else statistics.saturation) - SAME
        )
        if (offsets := self.banding.within(tile)) is not None:
            bands = statistics.scale.inward(pixels) - statistics.scale.inward(pixels - offsets)
            np.subtract(image, bands, out=image, where=(classes == PixelClass.DATA) & ~impulses)
        if mend_impulses:
            image, levels = interpolated(image, ~impulses), noise.map(image)
            sigma = np.maximum(noise.sigma if levels is None else levels, statistics.count)
            defects = impulses | outliers.spikes(image, sigma, self.psf)
            image = outliers.mended(image, defects)
            classes[defects & (classes == PixelClass.DATA)] = PixelClass.DEFECT
        classes[saturated & ~impulses & (classes == PixelClass.DATA)] = PixelClass.LOWER_BOUND
        return Classified(image, classes)

    def counts(self) -> Array:
        """Of each class. Solving counts them on its way, and has no need of this."""
        height, width = self.marks.shape[1:]
        cut = layout((height, width), (-(-height // TILE), -(-width // TILE)), FADE)
        return np.asarray(np.sum([self.classified(tile).counts(tile) for tile in cut], axis=0))

    def record(self, counts: Array, samples: int) -> PlaneRecord:
        """`samples` is the size of its channels before they were cropped."""
        scale, noise = self.statistics.scale, self.statistics.noise
        unit, copies = scale.span / 255, len(range(self.place[0].start, self.place[0].stop))
        data, defect, lower_bound, _ = (counts * (copies // len(self.marks))).tolist()
        banding = float(np.hypot(self.banding.rows.std(), self.banding.columns.std()))
        sigma, impulses = float(noise.sigma * unit), self.statistics.impulse_fraction
        return PlaneRecord(
            data_range=scale.span,
            black=scale.black,
            sigma=sigma,
            noise=NoiseRecord(sigma, noise.correlated, noise.gain * unit, impulses, banding),
            pixels=PixelCounts(data, defect, lower_bound, samples - data - defect - lower_bound),
        )


def _sample(plane: Frame, marks: Array) -> Sample:
    patches = sample(plane.pixels).astype(np.result_type(plane.pixels, np.float32))
    patches[sample(marks) != PixelClass.DATA] = np.nan
    return Sample(patches, *extremes(plane.pixels, marks), plane.pixels.dtype, plane.lossy)


def _inspected(
    plane: Frame, marks: Array, model: BlurModel | None, assumptions: Assumptions, channels: slice
) -> Inspection:
    marks, whole = marks[channels], (slice(0, marks.shape[1]), slice(0, marks.shape[2]))
    cropped = marks.any() and not assumptions.periodic
    rows, columns = (cropped and extent_of_data(marks)) or whole
    plane, marks = plane.part(channels, rows, columns), marks[:, rows, columns]
    field = model and model.of(plane.first_channel)
    psf = field.sharpest if field else UNKNOWN_PSF.render()
    banding = banding_of(plane.pixels, marks if assumptions.detect else None, psf)
    statistics = measure(_sample(plane, marks), psf, assumptions)
    return Inspection(plane, (channels, rows, columns), marks, banding, statistics, psf)


def inspect_as_one(plane: Frame, assumptions: Assumptions) -> Inspection:
    """All channels on one scale, with the PSF unknown. No sharp pixel is taken for a hot one."""
    marks = marked(plane, None, detect=assumptions.detect)
    inspection = _inspected(plane, marks, None, assumptions, slice(0, len(marks)))
    return replace(inspection, psf=np.ones((1, 1)))


def inspect(plane: Frame, model: BlurModel | None, assumptions: Assumptions) -> list[Inspection]:
    """One inspection for each group of channels that is restored as one.

    `model` is None while the PSF is still to be estimated.
    """
    kernels = [model.of(channel).sharpest for channel in plane.channels] if model else []
    sharpest = max(kernels, key=lambda kernel: float(np.square(kernel).sum()), default=None)
    marks = marked(plane, sharpest, detect=assumptions.detect)
    inspected = partial(_inspected, plane, marks, model, assumptions)
    pixels, count = plane.pixels, len(plane.pixels)
    if count > 1 and (model is None or model.shared_by(plane.channels)):
        if all(np.array_equal(pixels[0], other, equal_nan=True) for other in pixels[1:]):
            first = inspected(slice(0, 1))
            return [replace(first, place=(slice(0, count), *first.place[1:]))]
        if plane.rgb and count == 3 and (joint := inspected(slice(0, 3))).statistics.channels_alike:
            return [joint]
    return [inspected(slice(index, index + 1)) for index in range(count)]
