"""One plane of an image, with all that bears on restoring it."""

from dataclasses import dataclass, field, replace
from typing import Self

from restore_cli.imaging import Array
from restore_cli.imaging.acquisition import Acquisition, Optics


@dataclass(frozen=True)
class Frame:
    pixels: Array
    """(channels, height, width), in the file's type and units."""
    rgb: bool = False
    lossy: bool = False
    """Whether it has been through JPEG or the like."""
    foreign: Array | None = None
    """(height, width): true where the file or the user says that a pixel is no data."""
    nodata: tuple[float, ...] = ()
    """Values that say the same."""
    variance: Array | None = None
    """Of each pixel's noise, in their shape and their units squared, where the file has it."""
    acquisition: Acquisition = field(default_factory=Acquisition)
    astronomical: bool = False
    """Whether it comes in an astronomer's format, which makes a sky likely."""
    first_channel: int = 0
    """The number, within the whole image, of its first channel."""

    @property
    def channels(self) -> range:
        return range(self.first_channel, self.first_channel + len(self.pixels))

    @property
    def microscopic(self) -> bool:
        """Whether its file tells of a microscope. Beads and spots look just like stars."""
        optics = any(channel != Optics() for channel in self.acquisition.optics)
        return not self.astronomical and bool(optics or self.acquisition.spacing.x)

    @property
    def blank(self) -> float:
        """What stands for NaN in an integer type."""
        return self.nodata[0] if self.nodata else 0.0

    def part(self, channels: slice, rows: slice, columns: slice) -> Self:
        """A view. `channels` counts from this plane's own first."""
        return replace(
            self,
            pixels=self.pixels[channels, rows, columns],
            foreign=None if self.foreign is None else self.foreign[rows, columns],
            variance=None if self.variance is None else self.variance[channels, rows, columns],
            first_channel=self.channels[channels][0],
        )
