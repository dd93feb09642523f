"""What the driver needs from each of the three ways to pose a deconvolution."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
from msgspec import Struct

from restore_cli.imaging import Array
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.tiles import Tile
from restore_cli.imaging.units import Scale
from restore_cli.inspection import Inspection
from restore_cli.inspection.scene import Scene
from restore_cli.methods import Method, Problem
from restore_cli.methods.loop import Solution
from restore_cli.methods.volume import VolumeMethod, VolumeProblem
from restore_cli.pipeline.settings import Restoration
from restore_cli.records import PlaneRecord

NO_LINEAR = "--linear is for photographs, and does not work with a 3-D PSF"
NO_VOLUMES = (
    "this method cannot take volumes; use learned, richardson-lucy or wiener, "
    "or a 2-D PSF to restore plane by plane"
)

Found = TypeVar("Found", bound=Inspection)
Posing = TypeVar("Posing", Problem, VolumeProblem)


class Posed(NamedTuple, Generic[Posing]):
    """One tile, as the problem that its method takes."""

    tile: Tile
    problem: Posing
    classes: Array
    """The class of each pixel that was read."""


class Output(NamedTuple):
    """The part of a solution that its tile writes, in the file's units."""

    values: Array
    light: float = 0.0
    """The total flux above the background."""
    overflow: float = 0.0
    """The flux that did not fit the output's type."""
    channel_counts: tuple[list[int], ...] = ()
    """The number of pixels in each `PixelClass`, by channel, if the record is to list channels."""


class Tally(Struct, frozen=True):
    """What one tile contributes to the record."""

    counts: list[int]
    """The number of pixels in each `PixelClass`."""
    iterations: int = 0
    stopped_by: str = "constant"
    light: float = 0.0
    overflow: float = 0.0
    channel_counts: tuple[list[int], ...] = ()


@dataclass(frozen=True)
class Formulation(ABC, Generic[Found, Posing]):
    """Turns a classified tile into a method's problem, and the solution back into pixels.

    It holds no pixels. Its methods take the part of the frame that its inspection describes.
    """

    inspection: Found
    settings: Restoration
    """The user's settings, with the method replaced by the solver that it chose."""

    @classmethod
    @abstractmethod
    def inspect(cls, scene: Scene, settings: Restoration) -> Sequence[Found]:
        """Inspect the frame, and return the findings for each group of its channels."""

    @classmethod
    @abstractmethod
    def build(cls, scene: Scene, inspection: Found, settings: Restoration) -> Self:
        """Decide all that the tiles of one group of channels share."""

    @property
    def method(self) -> Method | VolumeMethod:
        """The object that iterates."""
        return self.settings.method

    @property
    def is_trivial(self) -> bool:
        """Whether the input is its own result."""
        return self.inspection.constant

    @property
    def working_scale(self) -> Scale | None:
        """The scale to which the method's parameters refer, if they depend on one."""
        return None

    @abstractmethod
    def split(self) -> list[Tile]:
        """Split the frame into tiles that fit the memory budget."""

    def concurrency(self, tiles: list[Tile]) -> int:
        """Return how many of the tiles may be solved at once."""
        return 1

    @abstractmethod
    def pilot(self, frame: Frame, cut: list[Tile]) -> Tile:
        """Return the part from which the parameters and the number of iterations are set."""

    @abstractmethod
    def pose(self, frame: Frame, tile: Tile) -> Posed[Posing]: ...

    def pose_pilot(self, frame: Frame, tile: Tile) -> Posed[Posing] | None:
        """Pose the pilot without its highlights, or return None if it has none."""
        return None

    def wants_calibration(self, in_parts: bool) -> bool:
        """Tell whether `calibrated` must be given a solution of the pilot."""
        return False

    def calibrated(self, pilot: Posed[Posing], solution: Solution) -> Self:
        return self

    def to_file_units(self, estimate: Array, dtype: np.dtype[Any]) -> Array:
        """Convert a method's estimate to floats that are precise enough for `dtype`."""
        return self.inspection.scale.outward(estimate, dtype)

    @abstractmethod
    def output(
        self, frame: Frame, posed: Posed[Posing], solution: Solution, dtype: np.dtype[Any]
    ) -> Output: ...

    def residual(self, frame: Frame, posed: Posed[Posing], solution: Solution) -> Array | None:
        """Return the tile's data minus its model, or None if `whole_residual` writes that."""
        return None

    def whole_residual(self, frame: Frame, result: Array, out: Array) -> None:
        """Write the residual that can only be computed from the finished result."""
        return

    def review(self, frame: Frame, result: Array, record: PlaneRecord) -> PlaneRecord:
        """Add what only the finished result shows, such as ringing, to the record."""
        return record

    def describe(self, record: PlaneRecord, tallies: Sequence[Tally]) -> PlaneRecord:
        """Add the formulation's own fields and warnings to the record."""
        return record
