"""Inspect a sky, whose noise and defects are measured locally between its stars."""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array, tiles
from restore_cli.imaging.filters import mean_fwhm
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.model import Field
from restore_cli.imaging.noise_model import NoiseModel, stated_noise
from restore_cli.imaging.operators.varying import relative_positions
from restore_cli.imaging.tiles import Tile
from restore_cli.imaging.units import finite_range, sample_patches
from restore_cli.inspection import outliers, saturation
from restore_cli.inspection.banding import banding_of
from restore_cli.inspection.base import Inspection
from restore_cli.inspection.classes import Classified, PixelClass, has_overlay, marked
from restore_cli.inspection.noise.sky import sky_noise
from restore_cli.inspection.scene import Scene
from restore_cli.inspection.stars import defects
from restore_cli.inspection.stars.exposure import SkyChannel, StarShape, inspect_channel

NOISE_SAMPLE = 512
"""The side of the square in which the recorded noise level is measured, in pixels."""


@dataclass(frozen=True, kw_only=True)
class SkyInspection(Inspection):
    """What was found in one channel. `noise` is typical: each tile measures its own map of σ."""

    field: Field
    stated: NoiseModel | None
    """The noise that the user gives, which replaces the measurement."""

    @property
    def channels(self) -> tuple["SkyInspection", ...]:
        """The inspection of each channel on its own."""
        return (self,)

    @property
    def weights(self) -> Array:
        """Each channel's weight in the luminance, which gives all channels the same noise."""
        inverse = np.array([1 / max(each.noise.sigma, 1e-12) for each in self.channels], np.float32)
        return np.asarray(inverse / inverse.sum())

    def split_channels(self, frame: Frame) -> list[tuple["SkyInspection", Frame]]:
        """Pair each channel's inspection with its part of the frame."""
        whole = slice(None), slice(None)
        return [(each, frame.part(slice(n, n + 1), *whole)) for n, each in enumerate(self.channels)]

    @property
    def star_width(self) -> float:
        """The PSF's FWHM at the centre of the frame, in pixels."""
        return mean_fwhm(self.field.at(0.5, 0.5))

    def kernel_at(self, tile: Tile) -> Array:
        down, across = map(relative_positions, (span.read for span in tile), self.shape[1:])
        return self.field.at(down.mean(), across.mean())

    def _read(self, frame: Frame, tile: Tile) -> tuple[Array, Array, Array]:
        """Return the tile with NaN for all but data, its classes so far, and σ at each pixel."""
        pixels, offsets = tile.read(frame.pixels), self.banding.within(tile)
        raw, classes = self.scale.inward(pixels), self.marks_within(tile)
        impulses = outliers.impulses(raw, self.impulse_values)
        classes[impulses & (classes == PixelClass.DATA)] = PixelClass.DEFECT
        [image] = raw.copy() if offsets is None else self.scale.inward(pixels - offsets)
        image[classes[0] != PixelClass.DATA] = np.nan
        variance = None
        if self.stated:
            level = ndimage.uniform_filter(np.nan_to_num(raw[0], posinf=0, neginf=0), 5)
            variance = self.stated.variance(level)
        elif frame.variance is not None and not self.scale.linear:
            variance = tile.read(frame.variance)[0].astype(float) / self.unit**2
        return image, classes, sky_noise(image, self.star_width, variance, exact=bool(self.stated))

    def exposure(self, frame: Frame, tile: Tile) -> tuple[SkyChannel, Array]:
        """Return a tile with its noise map and background, and the class of each pixel."""
        image, classes, sigma = self._read(frame, tile)
        shoulder = defects.neighbour_ratio(self.field.sharpest)
        star = StarShape(self.star_width, shoulder, self.kernel_at(tile))
        exposure = inspect_channel(image, sigma, star, self.saturation)
        classes[0, exposure.defective] = PixelClass.DEFECT
        classes[0, exposure.saturated] = PixelClass.LOWER_BOUND
        return exposure, classes

    def classify(self, frame: Frame, tile: Tile) -> Classified:
        exposure, classes = self.exposure(frame, tile)
        return Classified(exposure.image[None], classes)

    def with_measured_sigma(self, frame: Frame) -> "SkyInspection":
        tile = tiles.busiest(frame.pixels, NOISE_SAMPLE, self.marks)
        sigma = float(np.median(self._read(frame, tile)[2][::4, ::4]))
        return replace(self, noise=replace(self.noise, sigma=sigma))


@dataclass(frozen=True, kw_only=True)
class ColourSkyInspection(SkyInspection):
    """Red, green and blue, which are restored together. `field` is the PSF of their luminance."""

    colours: tuple[SkyInspection, ...]

    @property
    def channels(self) -> tuple[SkyInspection, ...]:
        return self.colours

    def classify(self, frame: Frame, tile: Tile) -> Classified:
        found = [each.classify(part, tile) for each, part in self.split_channels(frame)]
        return Classified(*map(np.concatenate, zip(*found, strict=True)))


def _join_colours(colours: list[SkyInspection], marks: Array) -> ColourSkyInspection:
    first = colours[0]
    common = {each.name: getattr(first, each.name) for each in fields(first)}
    joined = ColourSkyInspection(**common, colours=tuple(colours))
    return replace(
        joined,
        region=(slice(0, len(colours)), *first.region[1:]),
        marks=marks,
        has_overlay=any(each.has_overlay for each in colours),
        field=Field.weighted_mean([each.field for each in colours], joined.weights),
    )


def _inspect_channel(scene: Scene, marks: Array, index: int) -> SkyInspection:
    region = slice(index, index + 1), *(slice(0, side) for side in marks.shape[1:])
    frame, marks, assumptions = scene.frame.part(*region), marks[region], scene.assumptions
    scale, field = scene.view.scale, scene.model.of(frame.first_channel)
    samples = np.where(sample_patches(marks), np.nan, scale.inward(sample_patches(frame.pixels)))
    stated = None if scale.linear else stated_noise(assumptions.noise, samples, scale)
    stated = stated if stated and (stated.sigma or stated.gain) else None
    electrons = None if scale.linear else frame.acquisition.gain
    gain = stated.gain if stated else 255 / scale.span / electrons if electrons else 0.0
    ends = scale.inward(np.array(finite_range(frame.pixels, marks), frame.pixels.dtype)).tolist()
    impulse_values = tuple(ends) if assumptions.has_impulses else ()
    inspection = SkyInspection(
        region=region,
        scale=scale,
        noise=NoiseModel(0.0, gain),
        marks=marks,
        has_overlay=has_overlay(frame, marks),
        banding=banding_of(frame.pixels, marks if assumptions.detect else None, field.sharpest),
        saturation=saturation.stated_level(frame, scale, typical=0.0),
        impulse_values=impulse_values,
        impulse_fraction=float(outliers.impulses(samples[0], impulse_values).mean()),
        constant=ends[0] == ends[1],
        field=field,
        stated=stated,
    )
    return inspection if inspection.constant else inspection.with_measured_sigma(frame)


def inspect_sky(scene: Scene) -> list[SkyInspection]:
    """Return one inspection for an RGB frame, and otherwise one for each channel."""
    frame, assumptions = scene.frame, scene.assumptions
    marks = marked(frame, None, detect=assumptions.detect)
    channels = [_inspect_channel(scene, marks, index) for index in range(len(marks))]
    joint = frame.rgb and assumptions.calibration(frame.first_channel).joint is not False
    if joint and len(channels) == 3 and not any(each.constant for each in channels):
        return [_join_colours(channels, marks)]
    return channels
