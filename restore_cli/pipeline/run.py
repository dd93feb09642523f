"""The one way through for a frame: resolve the method, inspect, plan, solve each tile, review."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from restore_cli import threads
from restore_cli.errors import InputError
from restore_cli.imaging import Array
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.model import BlurModel
from restore_cli.imaging.tiles import Tile, covering
from restore_cli.imaging.units import cast, copy_into, strips
from restore_cli.inspection import PixelClass
from restore_cli.inspection.scene import Scene
from restore_cli.pipeline import layout, mosaic
from restore_cli.pipeline.calibrated import calibrated
from restore_cli.pipeline.plan import Restored, make_plan
from restore_cli.pipeline.problems.base import NO_VOLUMES, Formulation
from restore_cli.pipeline.problems.periodic import PeriodicFormulation
from restore_cli.pipeline.settings import Observer, Restoration
from restore_cli.records import PlaneRecord


def _resolve(scene: Scene, settings: Restoration) -> tuple[Scene, Restoration]:
    """Choose the method that will run, and add what it assumes."""
    method = settings.method.resolve(scene)
    assumptions = replace(settings.assumptions, camera_noise=method.restores_photographs)
    if method.non_negative:
        assumptions = replace(assumptions, non_negative=True)
    if assumptions == settings.assumptions:
        return scene, replace(settings, method=method)
    scene = replace(scene, assumptions=assumptions)
    return scene, replace(settings, method=method, assumptions=assumptions)


def _formulation_type(frame: Frame, settings: Restoration) -> type[Formulation[Any, Any]]:
    if frame.volumetric:
        from restore_cli.pipeline.problems.volume import VolumeFormulation

        if not settings.method.takes_volumes:
            raise InputError(NO_VOLUMES)
        return VolumeFormulation
    if settings.method.restores_skies:
        from restore_cli.pipeline.problems.sky import SkyFormulation

        return SkyFormulation
    return PeriodicFormulation


def formulate(scene: Scene, settings: Restoration) -> list[Formulation[Any, Any]]:
    """Resolve the method and inspect the frame. Return a formulation for each group of channels."""
    asked, (scene, settings) = settings.method, _resolve(scene, settings)
    kind = _formulation_type(scene.frame, settings)
    with threads.in_background(partial(settings.method.prepare, 3 if scene.frame.rgb else 1)):
        inspections = kind.inspect(scene, settings)
        groups = (calibrated(scene.frame, each, settings, asked) for each in inspections)
        return [kind.build(scene, *group) for group in groups]


def inspect_frame(frame: Frame, model: BlurModel, settings: Restoration) -> Iterator[PlaneRecord]:
    """Yield what a restoration would find and use in each group of channels, without solving."""
    for _, site, asked in mosaic.sites(Scene(frame, model, settings.assumptions), settings):
        scene, resolved = _resolve(site, asked)
        for each in _formulation_type(frame, resolved).inspect(scene, resolved):
            record = each.record(each.count_classes(each.part_of(scene.frame)), scene.frame.shape)
            record.solver = resolved.method.solver or resolved.name
            yield record


def _restore_group(
    scene: Scene, formulation: Formulation[Any, Any], out: Array, observer: Observer
) -> PlaneRecord:
    whole, inspection = scene.frame, formulation.inspection
    frame, result = inspection.part_of(whole), out[inspection.region]
    observer = observer.of(inspection.region)
    plan, *posed = make_plan(frame, formulation, observer)
    tiles, tallies = plan.tiles, []
    if observer.window is not None:
        rule = layout.window_rule(scene.model.of(frame.first_channel).mean)
        # A window that lies in a foreign border has no tile, but the record needs one.
        tiles = covering(tiles, observer.window, rule) or tiles[:1]
        posed = []

    def restore(tile: Tile) -> Restored:
        # A pilot that is the only tile is reused, and then freed.
        return plan.restore(frame, tile, out.dtype, observer, posed.pop() if posed else None)

    for done in threads.each(restore, tiles, formulation.concurrency(tiles)):
        done.write(frame, result[done.tile.destination])
        if observer.residual is not None and done.residual is not None:
            done.residual[done.classes == PixelClass.FOREIGN] = np.nan
            done.tile.write(done.residual, observer.residual)
        tallies.append(done.tally)
        if observer.progress and len(tiles) > 1:
            observer.progress(len(tallies), len(tiles))
    record = plan.record(tallies, whole.shape)
    if formulation.is_trivial or observer.window is not None:
        return record
    if observer.residual is not None:
        formulation.whole_residual(frame, result, observer.residual)
    return formulation.review(frame, result, record)


def _mix_into(out: Array, other: Array, weight: float) -> None:
    """Average another result into `out`. Pixels that both leave as they came keep their bits."""
    for rows in strips(out):
        own, new = out[:, rows], other[:, rows]
        differs = (own != new) & np.isfinite(own)
        own[differs] = cast((1 - weight) * own[differs] + weight * new[differs], out.dtype)


def _restore_scene(
    scene: Scene, out: Array, settings: Restoration, observer: Observer
) -> PlaneRecord:
    frame, records = scene.frame, []
    if not frame.volumetric:  # Foreign borders lie outside every tile.
        copy_into(out, frame.pixels, frame.blank)
    if observer.residual is not None:
        observer.residual[:] = np.nan
    for formulation in (formulations := formulate(scene, settings)):
        records.append(_restore_group(scene, formulation, out, observer))
        if formulation.inspection.copies > 1:
            for each in (out, observer.residual):
                if each is not None:
                    each[1:] = each[0]
    if admixture := formulations[0].settings.method.admixture():
        method, weight = admixture
        other, unwatched = np.empty_like(out), Observer(window=observer.window)
        _restore_scene(scene, other, replace(settings, method=method), unwatched)
        _mix_into(out, other, weight)
    return PlaneRecord.joined(records)


def restore_frame(
    frame: Frame, out: Array, model: BlurModel, settings: Restoration, observer: Observer
) -> PlaneRecord:
    """Restore into `out`, which has the frame's shape, and return what was used and estimated."""
    sites = mosaic.sites(Scene(frame, model, settings.assumptions), settings)
    records = [
        _restore_scene(scene, out[site], resolved, observer.of(site))
        for site, scene, resolved in sites
    ]
    return records[0] if len(records) == 1 else mosaic.joined(records)
