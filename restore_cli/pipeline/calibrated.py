"""Replace what was found in one frame by what has been fixed for its channel."""

from dataclasses import replace
from typing import TypeVar

from msgspec import structs

from restore_cli.imaging.frame import Frame
from restore_cli.imaging.noise_model import NoiseModel
from restore_cli.inspection import Inspection
from restore_cli.methods import Method, Stop
from restore_cli.pipeline.settings import Restoration

NOISE_TOLERANCE = 2.0
"""A frame does not belong to its series if its σ differs from the shared one by this factor."""
ADVICE = "so it may not belong to the series whose settings it gets; restore it on its own"

Found = TypeVar("Found", bound=Inspection)


def _noise_mismatch(own: NoiseModel, shared: NoiseModel, unit: float) -> list[str]:
    """Warn if two models differ at the frame's typical brightness, or in their gains at white."""
    for level in (own.level, 255.0) if own.gain and shared.gain else (own.level,):
        sigma, expected = (float(each.variance(level)) ** 0.5 * unit for each in (own, shared))
        if not expected / NOISE_TOLERANCE <= sigma <= expected * NOISE_TOLERANCE:
            return [f"its noise is {sigma:.3g} where {expected:.3g} is expected, {ADVICE}"]
    return []


def calibrated(
    frame: Frame, found: Found, settings: Restoration, asked: Method
) -> tuple[Found, Restoration]:
    """Apply the calibration of one group of channels. What the user states comes first.

    `asked` is the method before it was resolved, so its automatic parameters are still None.
    """
    assumptions, warnings = settings.assumptions, list[str]()
    channel = frame.first_channel + (0 if frame.volumetric else found.region[0].start)
    fixed = assumptions.calibration(channel)
    if 1 < len(assumptions.channels) <= channel and assumptions.channels[0].noise:
        warnings.append(f"it has more than {len(assumptions.channels)} channels, {ADVICE}")
    if fixed.noise and not assumptions.has_noise_level and not found.constant:
        shared = fixed.noise.in_place_of(found.noise, found.scale).times(assumptions.noise_factor)
        warnings += _noise_mismatch(found.noise, shared, found.unit)
        if not settings.method.restores_skies:  # A sky's noise is always measured locally.
            found = replace(found, noise=shared)
    params = {k: v for k, v in fixed.params.items() if getattr(asked, k, False) is None}
    counted = fixed.iterations and settings.stop == Stop()
    return found, replace(
        settings,
        method=structs.replace(settings.method, **params) if params else settings.method,
        stop=Stop(fixed.iterations, tolerance=0) if counted else settings.stop,
        warnings=tuple(warnings),
    )
