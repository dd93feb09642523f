"""What the inspections of planes, skies and volumes have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from restore_cli.imaging import Array, boxes
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.noise_model import NoiseModel
from restore_cli.imaging.tiles import Tile
from restore_cli.imaging.units import Scale
from restore_cli.inspection.banding import Banding
from restore_cli.inspection.classes import Classified, PixelClass
from restore_cli.records import NoiseRecord, PixelCounts, PlaneRecord

COUNTED_AT_ONCE = (4, 1024, 1024)
"""The shape of the boxes in which a large frame's pixel classes are counted."""
OVERLAY = "an overlay, border or padding was left as it came; --no-detect restores it too"
REPLACED_LINE = (
    "a row or column was taken for a sensor defect and replaced; "
    "if it is part of the scene, give --no-detect"
)


@dataclass(frozen=True, kw_only=True)
class Inspection(ABC):
    """What was found in a volume, or in a group of channels that are restored together.

    It holds no pixels, so it can be sent to another machine. Its methods take `part_of(frame)`.
    """

    region: boxes.Box
    """The layers, rows and columns of the frame that it describes. It omits foreign borders."""
    copies: int = 1
    """The number of identical channels that the region stands for, as in grey stored as RGB."""
    scale: Scale
    noise: NoiseModel
    marks: Array
    """The classes that only a view of the whole frame reveals. They broadcast to the region."""
    has_overlay: bool = False
    """Whether foreign pixels were detected, beyond those that the file or the user marks."""
    banding: Banding
    saturation: float = np.inf
    """The value from which a pixel is only a lower bound, on the working scale."""
    impulse_values: tuple[float, ...] = ()
    """The values of salt and pepper, on the working scale."""
    impulse_fraction: float = 0.0
    constant: bool = False
    """Whether there is nothing to restore, because the data has only one value or there is none."""

    @abstractmethod
    def classify(self, frame: Frame, tile: Tile) -> Classified:
        """Return a tile on the working scale, without banding and with its pixels classified."""

    @property
    def shape(self) -> tuple[int, ...]:
        return boxes.shape_of(self.region)

    @property
    def unit(self) -> float:
        """One step of the working scale, in the file's units."""
        return self.scale.span / 255

    def part_of(self, frame: Frame) -> Frame:
        """Crop the frame to the region. A volume is never cropped, so it stays unread."""
        return frame if self.shape == frame.shape else frame.part(*self.region)

    def marks_within(self, tile: Tile) -> Array:
        """Return a copy of the marks, in the shape of the tile."""
        return np.array(tile.read(np.broadcast_to(self.marks, self.shape)))

    def count_classes(self, frame: Frame) -> Array:
        """Count the pixels of each class. A restoration counts them as it goes."""
        every = boxes.grid(frame.extent, COUNTED_AT_ONCE[-len(frame.extent) :])
        counts = [self.classify(frame, tile).counts(tile) for tile in map(Tile.of_box, every)]
        return np.asarray(np.sum(counts, axis=0))

    def record(self, counts: Array, frame_shape: tuple[int, ...]) -> PlaneRecord:
        """Describe the findings in the file's units. All outside the region counts as foreign."""
        data, defect, lower_bound, _ = (counts * self.copies).tolist()
        samples = self.copies * self.shape[0] * frame_shape[1] * frame_shape[2]
        noise, sigma = self.noise, float(self.noise.sigma * self.unit)
        gain, banding = float(noise.gain * self.unit), self.banding.strength
        has_bad_line = any(PixelClass.DEFECT.value in layer for layer in self.marks)
        return PlaneRecord(
            data_range=self.scale.span,
            black=self.scale.black,
            sigma=sigma,
            noise=NoiseRecord(sigma, noise.correlated, gain, self.impulse_fraction, banding),
            pixels=PixelCounts(data, defect, lower_bound, samples - data - defect - lower_bound),
            warnings=[REPLACED_LINE] if has_bad_line else [],
            notes=[OVERLAY] if self.has_overlay else [],
        )
