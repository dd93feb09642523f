"""A raw colour mosaic is restored filter by filter, so that its colours stay apart."""

from dataclasses import replace
from typing import NamedTuple

from msgspec import structs

from restore_cli.imaging import mosaic
from restore_cli.inspection.scene import Scene
from restore_cli.methods.parameters import DefaultParameters
from restore_cli.pipeline.settings import Restoration
from restore_cli.records import PlaneRecord, StarsRecord


class Site(NamedTuple):
    """The pixels behind one colour filter, or all pixels of a frame that is no mosaic."""

    key: tuple[slice, ...]
    scene: Scene
    settings: Restoration


def sites(scene: Scene, settings: Restoration) -> list[Site]:
    """Split a mosaic into its four sites. Green chooses the solver and the stars' width for all."""
    frame, method = scene.frame, settings.method
    parity = (
        None if frame.volumetric else mosaic.green_parity(frame, detect=scene.assumptions.detect)
    )
    if parity is None:
        return [Site((slice(None),) * 3, scene, settings)]
    model = mosaic.blur_for_site(scene.model)
    scenes = [
        Scene(mosaic.extract_site(frame, key), model, scene.assumptions) for key in mosaic.SITES
    ]
    if isinstance(method, DefaultParameters) and method.fwhm:
        method = structs.replace(method, fwhm=method.fwhm / 2)
    settings = replace(settings, method=method.resolve(scenes[parity]))
    return [Site(key, each, settings) for key, each in zip(mosaic.SITES, scenes, strict=True)]


def joined(records: list[PlaneRecord]) -> PlaneRecord:
    """Join the records of the four sites, with their widths in pixels of the whole mosaic."""
    for record in records:
        if stars := record.stars:
            record.stars = StarsRecord(stars.count, 2 * stars.fwhm_before, 2 * stars.fwhm_after)
        if record.params and record.params.get("fwhm"):
            record.params["fwhm"] *= 2
    return PlaneRecord.joined(records)
