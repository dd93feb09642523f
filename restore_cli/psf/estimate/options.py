"""What `--psf auto` can be told."""

from typing import Annotated, Literal

from msgspec import Meta

from restore_cli.specs import Positive, Spec


class Auto(Spec, frozen=True):
    """Estimate the PSF from the image."""

    kind: Literal["any", "gaussian", "disk", "motion", "shake", "points"] = "any"
    size: Annotated[int, Meta(ge=3, le=201)] | None = None
    """The most pixels that the PSF may span."""
    field: bool | None = None
    """Whether the PSF varies across the frame. None leaves that to the evidence."""
    bead: Positive | None = None
    """The diameter of the beads in a stack, in µm, to correct the PSF for."""
