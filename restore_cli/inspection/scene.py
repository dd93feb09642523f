"""The kind of scene that a frame shows, and the stars of one that is a sky."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from restore_cli.imaging import Array, mosaic
from restore_cli.imaging.filters import fwhm_axes, mean_fwhm
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.model import BlurModel
from restore_cli.imaging.units import Scale, full_scale, sample_patches
from restore_cli.inspection.assumptions import Assumptions
from restore_cli.inspection.classes import marked
from restore_cli.inspection.noise import camera
from restore_cli.inspection.stars import recognition, screening, survey
from restore_cli.inspection.stars.recognition import SkyEvidence
from restore_cli.inspection.stars.survey import Patch

MIDDLE = 256
"""The side of the part that is inspected if the quick test leaves doubt."""
SMALLEST = 24
"""Pixels a side."""
NO_BLUR = 0.95
"""A kernel with a higher peak leaves nothing to narrow."""
FEW_PHOTONS = 200
"""Under this at the brightest, and with most pixels at 0, sources' widths measure too small."""


@dataclass(frozen=True)
class SkyView:
    """A plane in floats of a size that suits float32, with NaN for what is no data."""

    plane: Frame
    assumptions: Assumptions
    green: int | None = None
    """For a colour mosaic, which is then seen in green alone: `mosaic.green_parity`."""

    @cached_property
    def scale(self) -> Scale:
        pixels, dtype = self.plane.pixels, self.plane.pixels.dtype
        if self.assumptions.linear:
            whole = np.iinfo(dtype).max if dtype.kind in "iu" else 1.0
            return Scale(0.0, full_scale(dtype, self.assumptions.data_range) or whole, linear=True)
        values = sample_patches(pixels)[..., ::3, ::3].astype(float)
        values = values[np.isfinite(values) & ~np.isin(values, self.plane.nodata)]
        low, sky, high = np.quantile(values, [0.01, 0.5, 0.999]) if values.size else (0, 0, 0)
        return Scale(float(sky), float(high - low or abs(sky) or 1))

    def part(self, rows: slice, columns: slice, channel: int | None = None) -> Array:
        """Return a part of one channel, or of the mean of all channels."""
        channels = slice(None) if channel is None else slice(channel, channel + 1)
        if self.green is not None:
            rows, columns = (slice(s.start // 2 * 2, s.stop - s.start % 2) for s in (rows, columns))
        part = self.plane.part(channels, rows, columns)
        marks = marked(part, None, detect=self.assumptions.detect and self.green is None)
        image = np.where(marks, np.nan, self.scale.inward(part.pixels)).mean(axis=0)
        return np.asarray(
            image if self.green is None else mosaic.interpolate_green(image, self.green)
        )

    def middle(self, side: int) -> Array:
        rows, columns = (
            slice(max(0, n - side) // 2, (n + side) // 2) for n in self.plane.pixels.shape[1:]
        )
        return self.part(rows, columns)

    def pieces(self, most: int) -> list[Array]:
        return [self.part(*part) for part in survey.patch_boxes(self.plane.pixels.shape[1:], most)]

    def patches(
        self, widths: tuple[float, float], most: int, channel: int | None = None
    ) -> list[Patch]:
        """Inspect up to `most` patches along each side.

        `widths` holds the stars' minor and major FWHM, in pixels.
        """
        return [
            survey.inspect_patch(
                self.part(rows, columns, channel), (rows.start, columns.start), widths
            )
            for rows, columns in survey.patch_boxes(self.plane.pixels.shape[1:], most)
        ]

    def _raw_part(self, rows: slice, columns: slice) -> Array:
        """Return an uninspected part of one channel.

        Zeros count as missing data, because they may be the border of a stacked image.
        """
        middle = len(self.plane.pixels) // 2
        part = self.plane.part(slice(middle, middle + 1), rows, columns)
        missing = (marked(part, None, detect=False) > 0) | (part.pixels == 0)
        return np.asarray(np.where(missing, np.nan, part.pixels.astype(float))[0])

    @property
    def is_starved(self) -> bool:
        """Whether it holds a few counts on a background of none, unlike any sky's glow."""
        values = sample_patches(self.plane.pixels)
        counted = np.mean(values == 0) > 0.5 and np.array_equal(values, np.rint(values))
        return bool(counted and values.max() < FEW_PHOTONS)

    def may_be_sky(self, widths: tuple[float, float]) -> bool:
        """Tell whether the image passes the quick tests for a sky. The cheapest runs first."""
        shape = self.plane.pixels.shape[1:]
        if min(shape) < SMALLEST or self.assumptions.periodic:
            return False
        if self.plane.astronomical:
            return True
        if self.is_starved:
            return False
        if screening.is_full_of_edges(
            [self._raw_part(*part) for part in screening.screening_boxes(shape)]
        ):
            return False
        middle = survey.inspect_patch(self.middle(MIDDLE), (0, 0), widths)
        return not recognition.is_clearly_not_sky(middle, widths)

    def look(self, widths: tuple[float, float], *, forced: bool = False) -> SkyEvidence:
        patches, astronomical = self.patches(widths, 2), self.plane.astronomical
        return recognition.gather_evidence(
            patches, widths, astronomical=astronomical, forced=forced
        )


@dataclass(frozen=True)
class Scene:
    """A frame under its PSF, from which a method chooses its solver. Its tests run on demand."""

    frame: Frame
    model: BlurModel
    assumptions: Assumptions

    @cached_property
    def view(self) -> SkyView:
        return SkyView(self.frame, self.assumptions)

    @cached_property
    def kernel(self) -> Array:
        """The PSF of the middle channel, at the centre of the frame."""
        channels = self.frame.channels
        return self.model.of(channels[len(channels) // 2]).at(0.5, 0.5)

    @cached_property
    def has_camera_noise(self) -> bool:
        """Whether it is a photograph whose noise is not stated, and is not white."""
        frame, assumptions = self.frame, self.assumptions
        if not frame.photographic or assumptions.has_noise_level or min(frame.extent) < SMALLEST:
            return False
        if frame.lossy or assumptions.was_compressed:
            return True
        return frame.rgb and camera.is_correlated(frame)

    @cached_property
    def recognised_stars(self) -> SkyEvidence | None:
        """The stars of a plane that may be a sky. None for any other frame."""
        if self.frame.volumetric or self.frame.microscopic or self.kernel.max() > NO_BLUR:
            return None
        widths = fwhm_axes(self.kernel)
        if not self.view.may_be_sky(widths):
            return None
        look = self.view.look(widths)
        return look if look.sky_weight(mean_fwhm(self.kernel)) else None

    @cached_property
    def sky_weight(self) -> float:
        """How clearly the frame is a sky, from 0 to 1."""
        stars = self.recognised_stars
        return stars.sky_weight(mean_fwhm(self.kernel)) if stars else 0.0

    @cached_property
    def stars(self) -> SkyEvidence:
        """The stars of a plane that is to be restored as a sky, even if it is not recognised."""
        return self.recognised_stars or self.view.look(fwhm_axes(self.kernel), forced=True)
