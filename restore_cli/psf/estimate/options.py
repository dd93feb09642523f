"""The options of `--psf auto`."""

from collections.abc import Callable
from typing import Annotated, Literal

from msgspec import Meta

from restore_cli.specs import Positive, Spec

Tick = Callable[[], None]
"""It is called after each step of a search, to show progress."""


class Auto(Spec, frozen=True):
    """Estimate the PSF from the image."""

    kind: Literal["any", "gaussian", "disk", "motion", "shake", "points"] = "any"
    size: Annotated[int, Meta(ge=3, le=201)] | None = None
    """The largest side that the PSF may have, in pixels."""
    field: bool | None = None
    """Whether the PSF varies across the frame. With None, the evidence decides."""
    bead: Positive | None = None
    """The diameter of the beads in a stack, in µm. The PSF is corrected for their size."""
    each: bool = False
    """Whether each input of a series gets a PSF of its own, as when the seeing changes."""
