"""Inspect a plane for the methods that solve a periodic problem."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.model import BlurModel
from restore_cli.imaging.noise import Gaussian
from restore_cli.imaging.noise_model import NoiseModel
from restore_cli.imaging.tiles import Tile
from restore_cli.imaging.units import finite_range, sample_patches
from restore_cli.imaging.unobserved import fill_holes
from restore_cli.inspection import outliers
from restore_cli.inspection.assumptions import Assumptions
from restore_cli.inspection.banding import banding_of
from restore_cli.inspection.base import Inspection
from restore_cli.inspection.classes import (
    Classified,
    PixelClass,
    extent_of_data,
    has_overlay,
    marked,
)
from restore_cli.inspection.evidence import UNKNOWN_PSF
from restore_cli.inspection.noise import camera
from restore_cli.inspection.statistics import Sample, Statistics, measure

SAME = 1e-3
"""On the working scale. Values that are this close were one value in the file."""


@dataclass(frozen=True, kw_only=True)
class PlaneInspection(Inspection):
    """What was found in one channel, or in three that are restored together."""

    psf: Array
    """The sharpest kernel in the frame."""
    has_white: bool
    """Whether the file's type or the user fixes the data range."""
    ceiling: float
    """The greatest value that the scene can have, on the working scale."""
    count: float
    """One integer step on the working scale, if the file holds low photon counts. Otherwise 0."""
    channels_alike: bool
    """Whether one noise level and one scale suit all of its channels."""

    def noise_map(self, image: Array, tile: Tile) -> Array | None:
        """Return σ at each pixel of a tile as (1, height, width), or None if it is uniform."""
        if self.noise.is_uniform:
            return None
        brightness = ndimage.uniform_filter(image.mean(axis=0, keepdims=True), (1, 5, 5))
        return np.asarray(np.sqrt(self.noise.variance(brightness, tile)))

    def noise_bands(self, image: Array, tile: Tile) -> Array:
        """Return σ of each of the `NoiseBands`, at every second row and column of a tile."""
        if self.noise.bands:
            return self.noise.bands.within(tile)
        levels, grey = self.noise_map(image, tile), len(image) == 1
        sigma = np.broadcast_to(self.noise.sigma if levels is None else levels, image.shape)
        # Grey is restored as three equal colours, whose noise is all in the luminance.
        factors = np.array([3**0.5, 3**0.5, 0] if grey else [1, 1, 1])[:, None, None]
        return np.asarray(sigma[:1, ::2, ::2] * factors, np.float32)

    def classify(self, frame: Frame, tile: Tile, *, mend_impulses: bool = True) -> Classified:
        pixels, classes = tile.read(frame.pixels), self.marks_within(tile)
        image = self.scale.inward(pixels)
        classes[~np.isfinite(image)] = PixelClass.FOREIGN
        image = fill_holes(image, classes == PixelClass.DATA)
        for value in self.impulse_values:
            image[np.abs(image - value) < SAME] = value
        impulses = outliers.impulses(image, self.impulse_values)
        saturated = image >= self.saturation - SAME
        if (offsets := self.banding.within(tile)) is not None:
            bands = self.scale.inward(pixels) - self.scale.inward(pixels - offsets)
            np.subtract(image, bands, out=image, where=(classes == PixelClass.DATA) & ~impulses)
        if mend_impulses:
            image, levels = fill_holes(image, ~impulses), self.noise_map(image, tile)
            sigma = np.maximum(self.noise.sigma if levels is None else levels, self.count)
            defects = impulses | outliers.spikes(image, sigma, self.psf)
            image = outliers.mended(image, defects)
            classes[defects & (classes == PixelClass.DATA)] = PixelClass.DEFECT
        classes[saturated & ~impulses & (classes == PixelClass.DATA)] = PixelClass.LOWER_BOUND
        return Classified(image, classes)


def is_constant(pixels: Array, marks: Array) -> bool:
    """Tell whether the data of each channel has only one value, or there is none."""
    channels = zip(pixels[:, None], marks[:, None], strict=True)
    return all(np.ptp(finite_range(*channel)) == 0 for channel in channels)


def _sample(plane: Frame, marks: Array) -> Sample:
    patches = sample_patches(plane.pixels).astype(np.result_type(plane.pixels, np.float32))
    patches[sample_patches(marks) != PixelClass.DATA] = np.nan
    return Sample(patches, *finite_range(plane.pixels, marks), plane.pixels.dtype)


def _statistics(plane: Frame, marks: Array, psf: Array, assumptions: Assumptions) -> Statistics:
    """Measure the plane, with its noise by scale and colour if the method needs that."""
    patches = _sample(plane, marks)
    if assumptions.camera_noise and plane.photographic:
        white = assumptions.data_range or float(np.iinfo(plane.pixels.dtype).max)
        assumptions = replace(assumptions, data_range=white)
    if not assumptions.camera_noise or assumptions.has_noise_level:
        return measure(plane, patches, psf, assumptions)
    if psf.size == 1:  # Only deconvolution needs the level of equally harmful white noise.
        assumptions = replace(assumptions, noise=(*assumptions.noise, Gaussian(0.0)))
    found = measure(plane, patches, psf, assumptions)
    bands = camera.estimate(plane, marks, found.scale)
    if psf.size > 1:
        return replace(found, noise=replace(found.noise, bands=bands))
    sigma = max(bands.typical.coarse / np.sqrt(3 / len(plane.pixels)), found.noise.sigma)
    noise = NoiseModel(float(sigma), correlated=True, bands=bands)
    return replace(found, noise=noise, channels_alike=True)


def _inspect_channels(
    plane: Frame, marks: Array, model: BlurModel | None, assumptions: Assumptions, channels: slice
) -> PlaneInspection:
    marks, whole = marks[channels], (slice(0, marks.shape[1]), slice(0, marks.shape[2]))
    cropped = marks.any() and not assumptions.periodic
    rows, columns = (cropped and extent_of_data(marks)) or whole
    overlaid = has_overlay(plane.part(channels, *whole), marks)
    plane, marks = plane.part(channels, rows, columns), marks[:, rows, columns]
    field = model and model.of(plane.first_channel)
    psf = field.sharpest if field else UNKNOWN_PSF.render()
    return PlaneInspection(
        region=(channels, rows, columns),
        marks=marks,
        has_overlay=overlaid,
        banding=banding_of(plane.pixels, marks if assumptions.detect else None, psf),
        constant=is_constant(plane.pixels, marks),
        psf=psf,
        **vars(_statistics(plane, marks, psf, assumptions)),
    )


def inspect_as_one(plane: Frame, assumptions: Assumptions) -> PlaneInspection:
    """Inspect all channels on one scale, with the PSF unknown. No pixel is taken for a hot one."""
    marks = marked(plane, None, detect=assumptions.detect)
    inspection = _inspect_channels(plane, marks, None, assumptions, slice(0, len(marks)))
    return replace(inspection, psf=np.ones((1, 1)))


def inspect_plane(
    plane: Frame, model: BlurModel | None, assumptions: Assumptions
) -> list[PlaneInspection]:
    """Return an inspection for each group of channels. `model` is None if the PSF is unknown."""
    kernels = [model.of(channel).sharpest for channel in plane.channels] if model else []
    sharpest = max(kernels, key=lambda kernel: float(np.square(kernel).sum()), default=None)
    marks = marked(plane, sharpest, detect=assumptions.detect)
    inspect = partial(_inspect_channels, plane, marks, model, assumptions)
    pixels, count = plane.pixels, len(plane.pixels)
    if count > 1 and (model is None or model.shared_by(plane.channels)):
        if all(np.array_equal(pixels[0], other, equal_nan=True) for other in pixels[1:]):
            return [replace(inspect(slice(0, 1)), copies=count)]
        fixed = assumptions.calibration(plane.first_channel).joint
        if plane.rgb and count == 3 and fixed is not False:
            joint = inspect(slice(0, 3))
            if fixed or joint.channels_alike:
                return [joint]
    return [inspect(slice(index, index + 1)) for index in range(count)]
