"""Make the decisions that several frames share, from a sample of them."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import msgspec
import numpy as np
from msgspec import structs

from restore_cli.imaging.frame import Frame
from restore_cli.inspection.calibration import Calibration, NoiseCalibration
from restore_cli.inspection.scene import Scene
from restore_cli.methods import Method
from restore_cli.methods.loop import solve
from restore_cli.pipeline import mosaic
from restore_cli.pipeline.problems.base import Formulation
from restore_cli.pipeline.run import formulate
from restore_cli.pipeline.settings import Restoration
from restore_cli.records import plain_value

T = TypeVar("T")
Finding = tuple[int, Calibration]
"""What one frame would use for a channel, or for a site of a colour mosaic, by its number."""


class Shared(NamedTuple):
    """A solver with the parameters that all channels have in common, and the rest by channel."""

    method: Method
    channels: tuple[Calibration, ...] = ()


def majority(methods: Sequence[Method]) -> Method:
    """Return the first method of the commonest type."""
    [(winner, _)] = Counter(map(type, methods)).most_common(1)
    return next(method for method in methods if type(method) is winner)


def solver_for(scene: Scene, settings: Restoration) -> Method:
    """Return the solver that this scene would get, with the parameters as they were given."""
    _, site, asked = mosaic.sites(scene, settings)[0]
    solver, given = asked.method.resolve(site), structs.asdict(settings.method)
    return structs.replace(solver, **{k: given[k] for k in given if k in solver.__struct_fields__})


def _settled(frame: Frame, formulation: Formulation[Any, Any]) -> tuple[dict[str, Any], int | None]:
    """Return all parameters, and the number of iterations if the method's own rule decides it."""
    method, settings = formulation.method, formulation.settings
    tiles = formulation.split()
    tile = formulation.pilot(frame, tiles)
    masked = formulation.pose_pilot(frame, tile)
    pilot = masked or formulation.pose(frame, tile)
    method, iterations = method.settle(pilot.problem), None
    if not method.ends_itself:
        serves = len(tiles) > 1 or ([tile] == tiles and not masked)
        trial = pilot if serves else formulation.pose(frame, *tiles)
        iterations = solve(method, trial.problem, settings.stop).iterations or None
    params = structs.asdict(settings.method) | structs.asdict(method)
    return msgspec.to_builtins(params, enc_hook=plain_value), iterations


def _calibration(frame: Frame, formulation: Formulation[Any, Any]) -> Calibration:
    found, assumptions = formulation.inspection, formulation.settings.assumptions
    params, iterations = _settled(found.part_of(frame), formulation)
    noise, scale = found.noise.times(1 / assumptions.noise_factor), formulation.working_scale
    return Calibration(
        None if assumptions.has_noise_level else NoiseCalibration.of(noise, found.scale),
        float(scale.black) if scale else 0.0,
        float(scale.span) if scale else None,
        found.shape[0] > 1 if frame.rgb and found.copies == 1 else None,
        params,
        iterations,
    )


def findings(scene: Scene, settings: Restoration) -> list[Finding]:
    """Return what a restoration of this frame alone would decide, without restoring it."""
    sites, found = mosaic.sites(scene, settings), list[Finding]()
    automatic = [name for name, value in structs.asdict(settings.method).items() if value is None]
    for number, (_, site, asked) in enumerate(sites):
        for formulation in formulate(site, asked):
            if formulation.is_trivial:
                continue
            inspection, calibration = formulation.inspection, _calibration(site.frame, formulation)
            params = {k: v for k in automatic if (v := calibration.params.get(k)) is not None}
            if len(sites) > 1:
                params, channels = mosaic.in_whole_pixels(params), range(number, number + 1)
            elif site.frame.volumetric or inspection.copies > 1:
                channels = site.frame.channels
            else:
                channels = site.frame.channels[inspection.region[0]]
            found += [(n, structs.replace(calibration, params=params)) for n in channels]
    return found


def _distance(first: Any, second: Any) -> float:
    """Sum the relative differences of numbers. Any other values differ by 0 or 1."""
    if isinstance(first, dict) and isinstance(second, dict):
        return sum(_distance(first.get(key), second.get(key)) for key in sorted({*first, *second}))
    if first != second and isinstance(first, int | float) and isinstance(second, int | float):
        return abs(first - second) / (abs(first) + abs(second))
    return float(first != second)


def medoid(calibrations: Sequence[Calibration]) -> Calibration:
    """Return the one that is nearest to all others.

    It is as robust as a median of each value, and keeps together the values that depend on each
    other, such as a weight and the scale to which it refers.
    """
    plain = [msgspec.to_builtins(each) for each in calibrations]
    totals = [sum(_distance(one, other) for other in plain) for one in plain]
    return calibrations[int(np.argmin(totals))] if calibrations else Calibration()


def typical(method: Method, found: Iterable[Finding]) -> Shared:
    """Take the medoid of each channel. Parameters on which all agree go into the method."""
    by_channel = defaultdict[int, list[Calibration]](list)
    for channel, calibration in found:
        by_channel[channel].append(calibration)
    channels = [medoid(by_channel[n]) for n in range(max(by_channel, default=-1) + 1)]
    common = {
        key: value
        for key, value in (channels[0].params.items() if channels else ())
        if all(each.params.get(key) == value for each in channels)
    }
    rest = (
        structs.replace(each, params={k: v for k, v in each.params.items() if k not in common})
        for each in channels
    )
    return Shared(structs.replace(method, **common), tuple(rest))
