"""What an estimator gives back."""

from dataclasses import dataclass, replace

import numpy as np

from restore_cli.imaging.lights import Tones
from restore_cli.imaging.model import BlurModel, Field
from restore_cli.inspection import Assumptions
from restore_cli.records import EstimateRecord

DOUBT = 2.0
"""The factor on the noise level under a doubtful PSF."""


@dataclass(frozen=True)
class Estimate:
    fields: tuple[Field, ...]
    """One for all channels, or one for each."""
    kind: str
    text: str | None = None
    """The PSF's string, where it has one."""
    remark: str = ""
    """A warning for the user."""
    doubtful: bool = False
    evidence: dict[str, float] | None = None
    """Each kind's negative log-probability: lower is better."""
    sources: int | None = None
    """How many stars or beads it rests on."""
    warnings: tuple[str, ...] = ()
    """About the file's optics."""
    tones: Tones | None = None
    """Of a photograph, those in which the PSF explains it best."""

    @property
    def sharp(self) -> bool:
        return self.kind == "none"

    def informing(self, assumptions: Assumptions) -> Assumptions:
        """What restoring under this PSF is to assume."""
        doubt, linear = DOUBT if self.doubtful else 1.0, assumptions.linear and not self.tones
        return replace(assumptions, doubt=doubt, linear=linear, tones=self.tones)

    def model(self, origin: str) -> BlurModel:
        warnings = (*self.warnings, self.remark) if self.remark else self.warnings
        return BlurModel(self.fields, self.text or origin, warnings)

    def record(self) -> EstimateRecord:
        """Of a field, it holds the kernel at the middle of the frame."""
        field = self.fields[0]
        kernel, (rows, columns) = field.at(0.5, 0.5), field.kernels.shape[:2]
        origin = f"from {self.sources} point sources" if self.sources else "free-form"
        size = "×".join(map(str, kernel.shape[::-1]))
        summary = f"{origin}, {size}" + f", in a field of {columns}×{rows}" * field.varies
        return EstimateRecord(
            self.kind,
            self.text or summary,
            kernel.shape,
            self.doubtful,
            self.evidence,
            self.sources,
            None if self.text or kernel.ndim == 3 else kernel.round(7).tolist(),
            self.tones and self.tones.value,
        )


def no_blur(reason: str, evidence: dict[str, float] | None = None) -> Estimate:
    """The image is to be left as it is. `reason` completes "the image ..."."""
    remark = f"the image {reason}; no blur was found, so it stays as it is"
    return Estimate((Field.uniform(np.ones((1, 1))),), "none", "none", remark, evidence=evidence)


def left_alone(reason: str, evidence: dict[str, float] | None = None) -> Estimate:
    """The same, for an image whose blur cannot be told."""
    remark = f"the image {reason}, so it stays as it is; a PSF can be given with --psf"
    return replace(no_blur(reason, evidence), remark=remark)
