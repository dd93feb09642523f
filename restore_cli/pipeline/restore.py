"""Restore one plane: inspect, solve, check, and put back what is foreign."""

from dataclasses import replace
from functools import partial

import numpy as np
from msgspec import structs

from restore_cli import threads
from restore_cli.imaging import Array
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.model import BlurModel
from restore_cli.imaging.units import copy_into, extremes
from restore_cli.inspection import Inspection, inspect
from restore_cli.pipeline.check import check
from restore_cli.pipeline.foreign import put_back
from restore_cli.pipeline.mosaic import by_sites
from restore_cli.pipeline.problems.sky import restore_sky
from restore_cli.pipeline.residual import write_residual
from restore_cli.pipeline.settings import Observer, Restoration
from restore_cli.pipeline.solve import Solver
from restore_cli.records import PlaneRecord

NO_DATA = "none of its pixels is data that this PSF can have made, so it stays as it is"


def _is_constant(inspection: Inspection) -> bool:
    channels = zip(inspection.plane.pixels[:, None], inspection.marks[:, None], strict=True)
    return all(np.ptp(extremes(pixels, marks)) == 0 for pixels, marks in channels)


def _restore_group(solver: Solver, out: Array) -> PlaneRecord:
    inspection = solver.inspection
    if _is_constant(inspection):
        record = inspection.record(inspection.counts(), out.size)
        warnings = [NO_DATA] if inspection.marks.all() else []
        return structs.replace(record, iterations=0, stopped_by="constant", warnings=warnings)
    group = out[(slice(None), *inspection.place[1:])]
    result = group[: len(inspection.marks)]
    solved = solver.solve_into(result)
    warnings = check(inspection, solver.field, result, solver.settings.assumptions)
    put_back(inspection.plane, inspection.marks, result)
    group[len(result) :] = result[0]  # grey that was stored as RGB
    return structs.replace(
        inspection.record(solved.counts, out.size),
        iterations=solved.iterations,
        stopped_by=solved.stopped_by,
        params=structs.asdict(solved.method),
        tiles=solved.tiles,
        warnings=warnings,
    )


@by_sites
def restore_plane(
    plane: Frame, out: Array, model: BlurModel, settings: Restoration, observer: Observer
) -> PlaneRecord:
    """Restore into `out`, which has the plane's shape, and return what was used and estimated."""
    if sky := restore_sky(plane, out, model, settings, observer):
        return sky
    assumptions = replace(settings.assumptions, non_negative=settings.method.non_negative)
    with threads.ahead(partial(settings.method.prepare, 3 if plane.rgb else 1)):
        inspections, records = inspect(plane, model, assumptions), []
        copy_into(out, plane.pixels, plane.blank)
    for inspection in inspections:
        field = model.of(inspection.plane.first_channel)
        solver = Solver(inspection, field, plane.pixels.shape[1:], settings, observer)
        records.append(_restore_group(solver, out[inspection.place[0]]))
    if observer.residual is not None:
        write_residual(plane, out, model, observer.residual, periodic=assumptions.periodic)
    return PlaneRecord.joined(records)
