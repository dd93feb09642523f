"""Classify the voxels of a volume: data, defects, saturated voxels, padding and overlays."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.tiles import Tile
from restore_cli.imaging.unobserved import fill_holes
from restore_cli.inspection import outliers
from restore_cli.inspection.base import Inspection
from restore_cli.inspection.classes import Classified, PixelClass
from restore_cli.threads import in_pieces

SPIKE = 6.0
"""The least height of a hot pixel above its neighbours, in standard deviations."""
LARGEST_VALUE = 1e12
"""On the working scale. A larger value marks missing data, and its square would overflow."""


def _sharpness(psf: Array) -> float:
    """Return how much more a point falls to its neighbours than from them to the next ones."""
    plane = np.pad(psf, 2)
    y, x = np.unravel_index(plane.argmax(), plane.shape)
    near, far = (plane[[y - n, y + n, y, y], [x, x, x - n, x + n]].mean() for n in (1, 2))
    return float((plane[y, x] - near) / max(near - far, 1e-6 * plane[y, x]))


@dataclass(frozen=True, kw_only=True)
class VolumeInspection(Inspection):
    """What was found in a volume. Its `marks` are the same in every plane."""

    fill: float | None = None
    """The value of padding, in the file's units."""
    overlay: Array | None = None
    """(height, width): the values of the pixels that `marks` calls foreign, in the file's units."""
    focal_plane: Array | None = None
    """The sharpest plane of the PSF. Without it, no pixel is taken for a hot one."""
    blank_planes: tuple[int, ...] = ()

    def _mend_hot_pixels(self, image: Array, classes: Array, gains: Array | float) -> None:
        """Replace each pixel that is sharper than the PSF allows by the mean of its neighbours."""
        assert self.focal_plane is not None
        data = np.where(Classified(image, classes).observed, image, np.float32(np.nan))
        wide = np.pad(data, [(0, 0), (2, 2), (2, 2)], mode="reflect")
        near = wide[:, 1:-3, 2:-2] + wide[:, 3:-1, 2:-2] + wide[:, 2:-2, 1:-3] + wide[:, 2:-2, 3:-1]
        near /= 4
        sigma = np.sqrt(self.noise.variance(near) * gains) + np.float32(self.noise.gain / 2)
        z, y, x = place = np.nonzero(image - near > SPIKE * sigma)
        far = np.min([wide[z, y + a, x + b] for a, b in ((0, 2), (4, 2), (2, 0), (2, 4))], axis=0)
        slope = np.maximum(near[place] - far, 0) + sigma[place]
        allowed = 2 * _sharpness(self.focal_plane) * slope
        clustered = outliers.clusters(image, place, sigma, self.focal_plane)
        hot = image[place] - near[place] > SPIKE * sigma[place] + allowed
        hot &= classes[place] != PixelClass.FOREIGN
        place = z[hot], y[hot], x[hot]
        image[place], classes[place] = near[place], PixelClass.DEFECT
        if (clustered := clustered & (classes != PixelClass.FOREIGN)).any():
            image[:], classes[clustered] = outliers.mended(image, clustered), PixelClass.DEFECT

    def _mark_fill(self, voxels: Array, classes: Array) -> None:
        if (fill := voxels == self.fill).any():  # Its rim was interpolated from both sides.
            rim = ndimage.maximum_filter(ndimage.minimum_filter(fill, (1, 3, 3)), (1, 5, 5))
            classes[rim & (classes != PixelClass.FOREIGN)] = PixelClass.DEFECT
            classes[fill] = PixelClass.FOREIGN

    def classify(self, frame: Frame, tile: Tile) -> Classified:
        part, classes = frame.part(*tile.source), self.marks_within(tile)
        voxels, missing, offsets = part.pixels, part.missing(), self.banding.within(tile)
        missing[np.isin(tile[0].read, self.blank_planes)] = True
        if self.overlay is not None:  # It may be absent from some planes.
            absent = voxels != self.overlay[tile.source[1:]]
            classes[absent & (classes == PixelClass.FOREIGN)] = PixelClass.DATA
        image = self.scale.inward(voxels)
        gains = self.noise.spatial.within(tile) if self.noise.spatial else 1.0

        def classify_planes(planes: slice) -> None:
            values, kinds = image[planes], classes[planes]
            kinds[(values >= self.saturation) & (kinds == PixelClass.DATA)] = PixelClass.LOWER_BOUND
            if self.impulse_values:
                impulses = outliers.impulses(values, self.impulse_values)
                kinds[impulses & (kinds != PixelClass.FOREIGN)] = PixelClass.DEFECT
            if self.fill is not None:
                self._mark_fill(voxels[planes], kinds)
            kinds[missing[planes] | ~(np.abs(values) < LARGEST_VALUE)] = PixelClass.FOREIGN
            if offsets is not None:
                values -= offsets[planes] / np.float32(self.unit) * (kinds == PixelClass.DATA)
            defects, foreign = kinds == PixelClass.DEFECT, kinds == PixelClass.FOREIGN
            if defects.any():
                values[:] = fill_holes(values, ~(defects | foreign))
            values[foreign] = 0
            if self.focal_plane is not None:
                self._mend_hot_pixels(values, kinds, gains)

        in_pieces(classify_planes, len(image), image.size)
        return Classified(image, classes)
