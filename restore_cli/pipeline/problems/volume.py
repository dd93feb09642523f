"""What is decided once for a volume, so that any box of it can be posed as a problem."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.boxes import shape_of
from restore_cli.imaging.operators.volume import Box, VolumeBlur, cropped, widths
from restore_cli.imaging.volume import Volume, spread
from restore_cli.inspection import Assumptions, PixelClass
from restore_cli.inspection.noise.volume import NoiseModel
from restore_cli.inspection.volume import flicker
from restore_cli.inspection.volume.classes import Classified
from restore_cli.inspection.volume.survey import SAMPLE, SAMPLES, Survey, noise_of
from restore_cli.methods.volume import VolumeProblem
from restore_cli.pipeline import sharpness
from restore_cli.pipeline.blocks import Room
from restore_cli.pipeline.problems import coarse as overview
from restore_cli.pipeline.problems.coarse import Cells, Overview
from restore_cli.threads import in_pieces

PSF_ERROR = 0.005
"""The part of a voxel's light that no PSF predicts, however many photons there are."""
ELONGATION = 3.0
"""A usual PSF's length over its width. It stands in for the voxel size where that is unknown."""
ASPECTS = (0.1, 1.5)
DARKEST, DARK = 0.005, 0.3
"""Quantiles of the cells."""
HAZE = 3.5
"""Where the dark cells differ, haze lies on them: about so many times their difference."""
PILOT = (40, 88, 88)
"""The size of the part of a volume that decides the method's parameters for all of it."""
POOR_FIT = 0.06
"""The PSF's error from which the user is told, given one of the next three signs."""
MOST_MISFIT = 50.0
"""The overview's. Points under their own PSF stay below 15."""
PROCESSED = 4.0
"""The noise's correlation from which a stack has been filtered, or deconvolved already."""
MOST_EXCESS = 10.0
"""Of fine detail's power. Points under their own PSF stay below 2."""


def _local_mean(values: Array) -> Array:
    """Over 3×3×3 voxels, for all planes but the first and the last."""
    along_z = (values[:-2] + values[1:-1] + values[2:]) / np.float32(3)
    return np.asarray(ndimage.uniform_filter(along_z, (1, 3, 3)))


@dataclass(frozen=True)
class VolumeModel:
    """Levels are on the camera's scale."""

    kernel: Array
    room: Room | None
    """None if the volume is periodic."""
    aspect: float
    noise: NoiseModel
    exposures: Array
    offset: float
    """The level that flicker leaves alone."""
    background: float
    overview: Overview
    variance: float
    """The noise's mean, with the PSF's error."""

    def evened(self, image: Array, planes: slice) -> Array:
        """Without flicker and background."""
        light = image - np.float32(self.offset)
        light /= self.exposures[planes, None, None]
        light += np.float32(self.offset - self.background)
        return np.asarray(light)

    def _weights(self, light: Array, piece: Classified, box: Box) -> Array:
        observed, weights = piece.observed, self.overview.uncertainty(box)
        scale, gaps = np.float32(self.overview.brightness**2), not observed.all()

        def weigh(planes: slice) -> None:
            near = np.arange(planes.start - 1, planes.stop + 1).clip(0, len(light) - 1)
            local = _local_mean(light[near] * observed[near])
            if gaps:
                local /= np.maximum(_local_mean(observed[near].astype(np.float32)), 0.01)
            variance = self.noise.variance(local + self.background) + (PSF_ERROR * local) ** 2
            weights[planes] = scale / (variance + weights[planes] ** 2) * observed[planes]

        in_pieces(weigh, len(light), light.size)
        return np.negative(weights, out=weights, where=piece.saturated)

    def fits_poorly(self, piece: Classified, box: Box) -> bool:
        """Bright spots raise the PSF's error too, as cells miss where in them a spot lies."""
        if self.overview.psf_error <= POOR_FIT:
            return False
        if self.overview.misfit > MOST_MISFIT or self.noise.correlation > PROCESSED:
            return True
        if np.isin(piece.classes, (PixelClass.FOREIGN, PixelClass.LOWER_BOUND)).any():
            return False  # gaps and plateaus have sharp edges of their own
        light = self.evened(piece.image, box[0])
        variance = self.noise.variance(light + self.background)
        return sharpness.excess(light, variance, self.kernel) > MOST_EXCESS

    def problem(self, piece: Classified, box: Box) -> VolumeProblem:
        light, brightness = self.evened(piece.image, box[0]), self.overview.brightness
        weights, kernel, grid = self._weights(light, piece, box), self.kernel, shape_of(box)
        if self.room:
            grid = self.room.grid(grid)
            kernel = cropped(kernel, [(side - 1) // 2 for side in grid])
            light -= self.overview.haze(box, grid, kernel)
        light /= brightness
        scaled = replace(self.overview, scene=self.overview.scene / brightness)
        start, variance = partial(scaled.first_estimate, box, grid), self.variance / brightness**2
        return VolumeProblem(light, weights, VolumeBlur(kernel, grid), start, variance, self.aspect)


def _aspect(volume: Volume, kernel: Array) -> float:
    (z, _, x), (axial, _, lateral) = volume.spacing, widths(kernel)
    return float(np.clip(x / z if x and z else axial / lateral / ELONGATION, *ASPECTS))


def _background(means: Array, noise: NoiseModel, side: int, zero: float) -> float:
    """The level of the empty parts, which is the camera's offset and any even glow.

    Too high a level would cut into the specimen, so it errs low: but not below that of no photons,
    nor below the file's `zero` if the data stays above that.
    """
    from scipy.special import ndtri

    darkest, dark = np.nanquantile(means, [DARKEST, DARK]).tolist()
    sigma = math.sqrt(noise.variance(dark)) / side
    darkest, dark = darkest - ndtri(DARKEST) * sigma, dark - ndtri(DARK) * sigma
    level = dark - HAZE * max(0.0, dark - darkest)
    return float(min(max(level, noise.offset, zero if zero <= dark else -np.inf), darkest))


def busiest(values: Array, side: int, shape: tuple[int, ...]) -> Box:
    """The box of the pilot's size that holds the most of the cells' `values`."""
    steps = 1, side, side
    size = [min(length, most) for length, most in zip(shape, PILOT, strict=True)]
    window = [max(1, length // step) for length, step in zip(size, steps, strict=True)]
    totals = ndimage.uniform_filter(values, window, mode="constant")
    centre = np.multiply(np.unravel_index(totals.argmax(), totals.shape), steps)
    starts = np.clip(centre - np.array(size) // 2, 0, np.subtract(shape, size)).tolist()
    return tuple(slice(start, start + length) for start, length in zip(starts, size, strict=True))


def modelled(volume: Volume, kernel: Array, found: Survey, stated: Assumptions) -> VolumeModel:
    camera, side, means = found.camera, found.bin, found.means
    brightest = busiest(np.nan_to_num(means - np.nanmin(means)) ** 2, side, volume.shape)
    boxes = [brightest, *spread(volume.shape, SAMPLE, (1, *SAMPLES[1:]))]
    noise = noise_of(volume, camera, boxes, stated)
    zero = float(camera.scale.inward(np.zeros(1))[0])
    background = _background(means, noise, side, zero)
    offset = min(max(noise.offset, zero), background)
    exposures = flicker.exposures(np.where(found.saturated, np.nan, means - offset), kernel)
    means = offset + (means - offset) / exposures[:, None, None]
    background, aspect = _background(means, noise, side, zero), _aspect(volume, kernel)
    light, variance = means - background, noise.variance(means)
    grid = means.shape if stated.periodic else overview.grid_for(volume.shape, kernel.shape, side)
    cells = Cells(light, variance / side**2, found.saturated, side)
    whole = overview.solved(cells, kernel, grid, aspect)
    variance = variance + (PSF_ERROR * light) ** 2 + whole.doubt**2
    return VolumeModel(
        kernel,
        None if stated.periodic else Room.of(kernel),
        aspect,
        noise,
        exposures,
        offset,
        background,
        whole,
        float(np.nanmean(variance, dtype=float)),
    )
