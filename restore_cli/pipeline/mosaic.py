"""A raw colour mosaic is restored filter by filter, so that its colours stay apart."""

from dataclasses import replace
from typing import Any, NamedTuple

from msgspec import structs

from restore_cli.imaging import mosaic
from restore_cli.inspection import Assumptions
from restore_cli.inspection.scene import Scene
from restore_cli.methods.parameters import DefaultParameters
from restore_cli.pipeline.settings import Restoration
from restore_cli.records import PlaneRecord, StarsRecord


class Site(NamedTuple):
    """The pixels behind one colour filter, or all pixels of a frame that is no mosaic."""

    key: tuple[slice, ...]
    scene: Scene
    settings: Restoration


def _for_site(assumptions: Assumptions, number: int) -> Assumptions:
    """Select the calibration of one site of a mosaic, whose sites count as channels."""
    return replace(assumptions, channels=(assumptions.calibration(number),))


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
        Scene(mosaic.extract_site(frame, key), model, _for_site(scene.assumptions, number))
        for number, key in enumerate(mosaic.SITES)
    ]
    if isinstance(method, DefaultParameters) and method.fwhm:
        method = structs.replace(method, fwhm=method.fwhm / 2)
    settings = replace(settings, method=method.resolve(scenes[parity]))
    return [
        Site(key, each, replace(settings, assumptions=each.assumptions))
        for key, each in zip(mosaic.SITES, scenes, strict=True)
    ]


def in_whole_pixels(params: dict[str, Any]) -> dict[str, Any]:
    """Convert the parameters of a site to pixels of the whole mosaic."""
    return params | {"fwhm": 2 * params["fwhm"]} if params.get("fwhm") else params


def joined(records: list[PlaneRecord]) -> PlaneRecord:
    """Join the records of the four sites, with their widths in pixels of the whole mosaic."""
    for record in records:
        if stars := record.stars:
            record.stars = StarsRecord(stars.count, 2 * stars.fwhm_before, 2 * stars.fwhm_after)
        record.params = record.params and in_whole_pixels(record.params)
    return PlaneRecord.joined(records)
