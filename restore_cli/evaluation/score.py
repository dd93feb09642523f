"""One candidate against its reference: a common scale, then channels, crop, shift and metrics."""

from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from msgspec import Meta

from restore_cli.errors import InputError
from restore_cli.evaluation import align, metrics
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array
from restore_cli.imaging.units import extremes
from restore_cli.specs import Positive, Spec

LUMA = np.array([65.481, 128.553, 24.966]) / 255
"""ITU-R BT.601 with black at 16 and white at 235, as the literature scores it."""


class Scoring(Spec, frozen=True):
    """How images are compared."""

    channel: Literal["all", "y"] = "all"
    crop: Annotated[int, Meta(ge=0)] = 0
    align: Annotated[int, Meta(ge=0, le=100)] = 0
    """The greatest shift to try, in pixels. At least as much is cropped."""
    data_range: Positive | None = None


class Compared(NamedTuple):
    """(planes, height, width) arrays in the reference's units, cropped and aligned."""

    candidate: Array
    reference: Array
    degraded: Array | None
    data_range: float
    notes: dict[str, Any]


def _full_scale(planes: Array) -> float:
    return float(np.iinfo(planes.dtype).max) if planes.dtype.kind in "iu" else 1.0


def _planes(pictures: list[Picture]) -> Array:
    """(planes, channels, height, width). Alpha is not scored."""
    planes = [plane for picture in pictures for plane in picture.planes()]
    if len({plane.shape for plane in planes}) > 1:
        raise InputError("its pages differ in size, and cannot be scored as one image")
    return np.stack(planes) if len(planes) > 1 else planes[0][None]


def _factor(image: Array, reference: Array, scoring: Scoring) -> float:
    """What brings another type to the reference's units: 1, or the ratio of their full scales."""
    ratio = _full_scale(reference) / _full_scale(image)
    if ratio == 1:
        return 1.0
    own, wanted = (
        np.abs(a[np.isfinite(a)], dtype=float).mean() + 1e-30 for a in (image, reference)
    )
    for factor in (1.0, ratio):
        if 1 / 2 < own * factor / wanted < 2:
            return factor
    if scoring.data_range:
        return 1.0
    raise InputError(
        f"it is {image.dtype} and the reference {reference.dtype}, on no common scale; "
        "give --data-range to compare the values as they are"
    )


def _size(planes: Array) -> str:
    count, channels, height, width = planes.shape
    return f"{width}×{height}×{channels}" + (f" in {count} planes" if count > 1 else "")


def prepare(
    candidate: list[Picture], reference: list[Picture], degraded: list[Picture] | None, how: Scoring
) -> Compared:
    """Bring the images to one footing."""
    truth, notes = _planes(reference), dict[str, Any]()
    low, high = extremes(truth.reshape(-1, *truth.shape[2:]))
    natural = _full_scale(truth) if truth.dtype.kind in "iu" else high - low or 1.0
    data_range, crop = how.data_range or natural, max(how.crop, how.align)
    if 2 * crop >= min(truth.shape[2:]):
        raise InputError(f"nothing is left of {_size(truth)} after cropping {crop} px")
    if not np.isfinite(truth).any():
        raise InputError("the reference has no finite pixel")

    def channels(planes: Array) -> Array:
        if how.channel == "y" and planes.shape[1] == 3:
            planes = np.einsum("c,nchw->nhw", LUMA, planes) + 16 / 255 * data_range
        return planes.reshape(-1, *planes.shape[-2:])

    whole = channels(truth)

    def comparable(pictures: list[Picture], role: str) -> Array:
        planes, prefix = _planes(pictures), "degraded_" * (role != "it")
        if planes.shape != truth.shape:
            raise InputError(f"{role} is {_size(planes)}, but the reference is {_size(truth)}")
        if planes.dtype.kind == "f" and (np.isfinite(truth) & ~np.isfinite(planes)).any():
            raise InputError(f"{role} has NaN or infinite pixels where the reference has none")
        if (factor := _factor(planes, truth, how)) != 1:
            planes, notes[f"{prefix}scaled_by"] = planes * np.float64(factor), factor
        planes, shift = channels(planes), (0.0, 0.0)
        if how.align:
            shift = align.best_shift(planes, whole, how.align, crop)
            notes[f"{prefix}shift"] = list(shift)
        return align.shifted(planes, shift, crop) if crop else planes

    return Compared(
        comparable(candidate, "it"),
        align.shifted(whole, (0, 0), crop) if crop else whole,
        comparable(degraded, "the degraded image") if degraded else None,
        data_range,
        notes,
    )


def score(images: Compared) -> dict[str, Any]:
    """Every metric, and the scale and shift that were used."""
    candidate, reference, degraded, data_range, notes = images
    mse, mae = metrics.errors(candidate, reference)
    if not np.isfinite(mse):
        raise InputError("the error is not finite")
    psnr = metrics.psnr(mse, data_range)
    scores = {"psnr": psnr, **metrics.similarities(candidate, reference, data_range)}
    scores |= {"mse": mse, "mae": mae}
    if degraded is not None:
        scores["isnr"] = psnr - metrics.psnr(metrics.errors(degraded, reference)[0], data_range)
    return {**scores, "data_range": data_range, **notes}
