"""The result of a PSF estimator."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from restore_cli.imaging.lights import ToneCurve
from restore_cli.imaging.model import BlurModel, Field
from restore_cli.inspection import Assumptions
from restore_cli.records import BeadRecord, EstimateRecord

DOUBTFUL_NOISE_FACTOR = 2.0
"""With a doubtful PSF, the noise level is multiplied by this, which regularises more strongly."""
SHARP = "looks sharp"
MAY_BE_SHAKEN = "may be shaken, but no PSF was found that explains it"
"""The finding that stays a warning, because a restoration without a PSF leaves the shake."""


@dataclass(frozen=True)
class Estimate:
    """An estimated PSF, with the evidence and the warnings that belong to it."""

    fields: tuple[Field, ...]
    """One field for all channels, or one for each channel."""
    kind: str
    text: str | None = None
    """The string that `--psf` would take, if the PSF is parametric."""
    remark: str = ""
    """A warning for the user."""
    doubtful: bool = False
    evidence: dict[str, float] | None = None
    """The negative log-likelihood of each kind of PSF, in nats. Lower is better."""
    sources: int | None = None
    """The number of stars or beads from which the PSF was measured."""
    warnings: tuple[str, ...] = ()
    """Warnings about the optics that the file states."""
    tone_curve: ToneCurve | None = None
    """For a photograph, the tone curve under which the PSF explains it best."""
    extra_gain: float = 0.0
    """The PSF's error, as in `Assumptions`."""
    notes: tuple[str, ...] = ()
    beads: tuple[BeadRecord, ...] = ()
    """The widths of each channel's PSF, if it was measured from a stack of beads."""
    photographic: bool = False
    """Whether it is from the edges of a photograph, which may be restored without a PSF too."""
    bias: float = 0.0
    """The confidence in a photograph's PSF, as `Assumptions.psf_bias`."""
    finding: str = ""
    """If there is no PSF, what was seen. It completes "the image ..."."""

    @property
    def sharp(self) -> bool:
        return self.kind == "none"

    @property
    def leaves_unchanged(self) -> bool:
        """Whether there is no PSF, and the image is not restored without one either."""
        return self.sharp and not self.photographic

    def update_assumptions(self, assumptions: Assumptions) -> Assumptions:
        """Add the tone curve and the uncertainty of this PSF to the assumptions."""
        factor = DOUBTFUL_NOISE_FACTOR if self.doubtful else 1.0
        assumptions = replace(
            assumptions, extra_gain=self.extra_gain, in_focus=self.finding == SHARP
        )
        linear = assumptions.linear and not self.tone_curve
        assumptions = replace(assumptions, noise_factor=factor, blind=self.photographic)
        return replace(assumptions, linear=linear, tone_curve=self.tone_curve, psf_bias=self.bias)

    def for_method(self, *, restores_photographs: bool) -> Self:
        """Say what becomes of a photograph with no PSF, if the method does not leave it alone."""
        if not (restores_photographs and self.photographic):
            return replace(self, photographic=False)
        if not self.sharp:
            return self
        text = f"the image {self.finding}, so it is restored without a PSF"
        if self.finding == MAY_BE_SHAKEN:
            return replace(self, remark=f"{text}; a PSF can be given with --psf")
        return replace(self, remark="", notes=(text,))

    def model(self, origin: str) -> BlurModel:
        warnings = (*self.warnings, self.remark) if self.remark else self.warnings
        return BlurModel(self.fields, self.text or origin, warnings)

    def record(self) -> EstimateRecord:
        """Return the JSON record. For a field, it holds the kernel at the centre of the frame."""
        field = self.fields[0]
        kernel, (rows, columns) = field.at(0.5, 0.5), field.kernels.shape[:2]
        origin = f"from {self.sources} point sources" if self.sources else "free-form"
        size = "×".join(map(str, kernel.shape[::-1]))
        summary = f"{origin}, {size}"
        if field.varies:
            summary += f", in a field of {columns}×{rows}"
        return EstimateRecord(
            self.kind,
            self.text or summary,
            kernel.shape,
            self.doubtful,
            self.evidence,
            self.sources,
            None if self.text or kernel.ndim == 3 else kernel.round(7).tolist(),
            self.tone_curve and self.tone_curve.value,
        )


def no_blur(reason: str, evidence: dict[str, float] | None = None) -> Estimate:
    """Return the estimate for an image without blur. `reason` completes "the image ..."."""
    remark = f"the image {reason}; no blur was found, so it stays as it is"
    fields = (Field.uniform(np.ones((1, 1))),)
    return Estimate(fields, "none", "none", remark, evidence=evidence, finding=reason)


def unknown_blur(reason: str, evidence: dict[str, float] | None = None) -> Estimate:
    """Return the estimate for an image whose blur cannot be determined, and which is left
    unchanged."""
    remark = f"the image {reason}, so it stays as it is; a PSF can be given with --psf"
    return replace(no_blur(reason, evidence), remark=remark)
