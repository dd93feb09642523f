"""The record of a run. Each step adds its part; together they are the line of `--json`."""

from typing import Any, Literal

import msgspec
from msgspec import Struct, field


class PixelCounts(Struct, frozen=True):
    """Samples in each class, over all channels."""

    data: int = 0
    defect: int = 0
    lower_bound: int = 0
    foreign: int = 0


class NoiseRecord(Struct, frozen=True):
    """In the file's units."""

    sigma: float
    correlated: bool
    gain: float
    impulse_fraction: float
    banding: float
    """The root mean square of the rows' and columns' offsets that were taken off."""


class StarsRecord(Struct, frozen=True):
    """The median full width at half maximum of a sky's brighter stars, in pixels."""

    count: int
    fwhm_before: float
    fwhm_after: float


class VolumeRecord(Struct, frozen=True):
    background: float
    """The level of the empty parts, in the file's units."""
    flicker: float
    """The standard deviation of the planes' exposure, which has been evened out."""
    psf_error: float
    """The part of the nearby light that the PSF does not explain. 0 if no error shows."""


class PlaneRecord(Struct, omit_defaults=True, kw_only=True):
    """The record of a volume, a plane or a group of channels. If `channels` is set, the other
    fields are those of its first entry."""

    sigma: float
    data_range: float | None = None
    black: float | None = None
    noise: NoiseRecord | None = None
    pixels: PixelCounts | None = None
    iterations: int | None = None
    stopped_by: str | None = None
    solver: str | None = None
    """The registered method that ran. With `params`, it repeats the result."""
    params: dict[str, Any] | None = None
    tiles: int | None = None
    stars: StarsRecord | None = None
    volume: VolumeRecord | None = None
    channels: "list[PlaneRecord] | None" = None
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @staticmethod
    def joined(groups: "list[PlaneRecord]") -> "PlaneRecord":
        """Merge the records of a plane's groups of channels."""
        if len(groups) == 1:
            return groups[0]
        warnings = list(dict.fromkeys(warning for group in groups for warning in group.warnings))
        notes = list(dict.fromkeys(note for group in groups for note in group.notes))
        return msgspec.structs.replace(groups[0], channels=groups, warnings=warnings, notes=notes)


class Widths(Struct, frozen=True):
    """A length along each axis."""

    x: float
    y: float
    z: float


class BeadRecord(Struct, frozen=True):
    """The full width at half maximum of one channel's PSF, as measured from beads."""

    channel: int
    beads: int
    unit: Literal["µm", "voxels"]
    fwhm: Widths
    """The width along each axis, in `unit`."""
    scatter: Widths | None
    """The standard deviation over the beads, if there are several."""
    theory: Widths | None
    """The FWHM of the optical PSF on the same voxels, if the file states its optics."""


class EstimateRecord(Struct, frozen=True):
    """What `--psf auto` found."""

    kind: str
    summary: str
    shape: tuple[int, ...]
    doubtful: bool
    evidence: dict[str, float] | None
    """Each kind's negative log-probability: lower is better."""
    sources: int | None
    kernel: list[Any] | None
    """The PSF's values, unless a string describes it or it is three-dimensional."""
    tones: str | None = None
    """How a photograph's values were taken to stand for light: "sRGB" or "linear"."""


class Record(Struct, omit_defaults=True, kw_only=True):
    """Everything that was used or estimated for one image. None is what does not apply."""

    input: str | None = None
    output: str | None = None
    status: Literal["done", "skipped", "failed", "planned"] | None = None
    seconds: float | None = None
    error: str | None = None
    method: str | None = None
    psf: str | None = None
    psf_shape: tuple[int, ...] | None = None
    psf_estimate: EstimateRecord | None = None
    noise: list[str] | None = None
    """The sources that `degrade` added. Restoring records its noise with each plane."""
    seed: int | None = None
    boundary: str | None = None
    linear: bool | None = None
    region: tuple[int, ...] | None = None
    """X, Y, width and height of the only part that was restored."""
    exposure: float | None = None
    """The stops by which a raw file was brightened for an output with a tone curve."""
    stop: dict[str, float | None] | None = None
    iterations: int | None = None
    planes: list[PlaneRecord] = field(default_factory=list)
    history: list[dict[str, float]] | None = None
    """A row for each iteration, for `--history`. It is no part of the JSON."""
    measured: dict[str, dict[str, float | None]] | None = None
    """The noise and the edge width `before` and `after`, under `--html`."""
    kernel: Any = None
    """The first channel's PSF as an array, for `--html`. It is no part of the JSON."""
    images: Any = None
    """The rendered images for `--html`. They are no part of the JSON."""
    resumed: int | None = None
    """The pieces that an earlier, unfinished run had done."""
    format: str | None = None
    dtype: str | None = None
    warnings: list[str] = field(default_factory=list)
    """What a person should look at."""
    notes: list[str] = field(default_factory=list)
    """What is merely worth knowing."""

    def as_json(self) -> dict[str, Any]:
        """Return the record as plain values, with those of the first plane at the top level."""
        plain = msgspec.to_builtins(
            msgspec.structs.replace(self, history=None, kernel=None, images=None),
            enc_hook=plain_value,
        )
        values: dict[str, Any] = plain
        planes = values.pop("planes", [])
        if planes:
            values |= planes[0] | {"warnings": self.warnings, "notes": self.notes}
        return values | ({"planes": planes} if len(planes) > 1 else {})


def plain_value(value: Any) -> Any:
    """Convert a NumPy number, which a plug-in may use as a parameter, to a Python one."""
    return value.tolist() if hasattr(value, "tolist") else str(value)
