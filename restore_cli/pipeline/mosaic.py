"""A raw colour mosaic, restored filter by filter so that its colours stay apart."""

from collections.abc import Callable
from dataclasses import replace

from msgspec import structs

from restore_cli.imaging import Array, mosaic
from restore_cli.imaging.filters import width_of
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.model import BlurModel
from restore_cli.inspection.sky import SkyView, sky_under
from restore_cli.inspection.stars.widths import target_width
from restore_cli.methods.learned import Learned
from restore_cli.pipeline.settings import Observer, Restoration
from restore_cli.records import PlaneRecord, StarsRecord

Restorer = Callable[[Frame, Array, BlurModel, Restoration, Observer], PlaneRecord]


def _for_each_site(method: Learned, green: Frame, kernel: Array, settings: Restoration) -> Learned:
    """Green decides for all four whether it is a sky, and how narrow the stars become."""
    if method.sky is False or method.fwhm:
        return structs.replace(method, fwhm=method.fwhm and method.fwhm / 2)
    look = sky_under(SkyView(green, settings.assumptions), kernel, forced=False)
    if look is None:
        return structs.replace(method, sky=False)
    return structs.replace(method, fwhm=target_width(width_of(kernel), look.signal))


def _in_whole_pixels(record: PlaneRecord) -> PlaneRecord:
    if stars := record.stars:
        record.stars = StarsRecord(stars.count, 2 * stars.fwhm_before, 2 * stars.fwhm_after)
    if record.params and record.params.get("fwhm"):
        record.params["fwhm"] *= 2
    return record


def by_sites(restore: Restorer) -> Restorer:
    """`restore`, which takes any other plane as it is."""

    def restore_any(
        plane: Frame, out: Array, model: BlurModel, settings: Restoration, observer: Observer
    ) -> PlaneRecord:
        parity = mosaic.green_parity(plane, detect=settings.assumptions.detect)
        if parity is None:
            return restore(plane, out, model, settings, observer)
        model, records = mosaic.halved(model), []
        if isinstance(method := settings.method, Learned):
            green, field = (
                mosaic.site_of(plane, mosaic.SITES[parity]),
                model.of(plane.first_channel),
            )
            settings = replace(settings, method=_for_each_site(method, green, field.mean, settings))
        for site in mosaic.SITES:
            record = restore(
                mosaic.site_of(plane, site), out[site], model, settings, observer.of(site)
            )
            records.append(_in_whole_pixels(record))
        return PlaneRecord.joined(records)

    return restore_any
