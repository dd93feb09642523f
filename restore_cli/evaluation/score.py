"""One candidate against its reference: a common scale, then alpha, channels, crop and shift."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from msgspec import Meta

from restore_cli.errors import InputError
from restore_cli.evaluation import align, metrics
from restore_cli.evaluation.seen import BACKDROPS, Seen, over, seen
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array
from restore_cli.imaging.units import extremes
from restore_cli.specs import Positive, Spec

LUMA = np.array([65.481, 128.553, 24.966]) / 255
"""ITU-R BT.601 with black at 16 and white at 235, as the literature scores it."""
DEPTHS = (8, 10, 12, 14, 16, 24)
"""Bits that detectors fill of a wider type."""
HIDDEN = 0.5
"""A pixel whose opacity falls short of the reference's by more than this is hidden."""
HIDDEN_PART = 0.01
"""A version 1 baseline is blind to alpha, yet passes no picture with this much hidden."""
CANDIDATE, DEGRADED = "it", "the degraded image"
"""As messages name them."""


class Scoring(Spec, frozen=True):
    """How images are compared."""

    channel: Literal["all", "y"] = "all"
    crop: Annotated[int, Meta(ge=0)] = 0
    align: Annotated[int, Meta(ge=0, le=100)] = 0
    """The greatest shift to try, in pixels. At least as much is cropped."""
    data_range: Positive | None = None


class AsStored(Scoring, frozen=True):
    """As a version 1 baseline was scored: with no regard to alpha, or to a stated depth."""


class Compared(NamedTuple):
    """(planes, height, width) arrays in the reference's units, cropped and aligned."""

    candidate: Array
    reference: Array
    degraded: Array | None
    data_range: float
    notes: dict[str, Any]
    warnings: list[str]
    like: Picture
    """The reference, or the candidate if only that says that it is a volume."""


def _mean_level(values: Array) -> float:
    finite = values[np.isfinite(values)]
    return float(np.abs(finite, dtype=float).sum()) / max(finite.size, 1) + 1e-30


def _factor(image: Seen, reference: Seen, scoring: Scoring) -> float:
    """What brings another type to the reference's units: 1, or the ratio of their full scales."""
    ratio = reference.full_scale / image.full_scale
    if ratio == 1 or (image.white and reference.white):
        return ratio
    shown = [each.colours for each in (image, reference)]
    if image.alpha is not None or reference.alpha is not None:
        shown = [over([0], each) for each in (image, reference)]
    own, wanted = map(_mean_level, shown)
    for factor in (1.0, ratio):
        if 1 / 2 < own * factor / wanted < 2:
            return factor
    if scoring.data_range or image.colours.dtype == reference.colours.dtype:
        return 1.0
    raise InputError(
        f"it is {image.colours.dtype} and the reference {reference.colours.dtype}, on no common "
        "scale; give --data-range to compare the values as they are"
    )


def _range(reference: Seen, how: Scoring, warnings: list[str]) -> tuple[float, float]:
    """The value of black, and the span from there to white.

    A dark picture looks the same as one of few bits, so only a stated depth changes the span.
    """
    colours = reference.colours
    if reference.alpha is not None and reference.alpha.any():
        colours = np.where(reference.alpha > 0, colours, np.nan)
    low, high = extremes(colours.reshape(1, -1, colours.shape[-1]))
    if reference.colours.dtype.kind == "f":
        return low, how.data_range or high - low or 1.0
    top = next((2**bits - 1 for bits in DEPTHS if max(high, -low) < 2**bits), math.inf)
    if not (how.data_range or reference.white) and 2 * top < reference.full_scale:
        gain = 20 * math.log10(reference.full_scale / top)
        warnings.append(
            f"the reference fills {int(top).bit_length()} bits at most, and its type's range adds "
            f"{gain:.0f} dB to psnr; give --data-range {top}, or whatever its white is"
        )
    return 0.0, how.data_range or reference.full_scale


def _without_nodata(pictures: list[Picture], image: Seen) -> Seen:
    """A float's stand-in for no data, such as -3.4e38, would be taken for its range."""
    nodata = pictures[0].acquisition.nodata
    if nodata is None or image.colours.dtype.kind != "f":
        return image
    with np.errstate(over="ignore"):
        return image._replace(colours=np.where(image.colours == nodata, np.nan, image.colours))


def _as_stored(image: Seen) -> Seen:
    return image._replace(alpha=None, white=None)


def _is_hidden(image: Seen, reference: Seen) -> bool:
    """Whether it hides a fair part of what the reference shows."""
    if image.alpha is None:
        return False
    shown = 1 if reference.alpha is None else reference.alpha
    return bool(np.mean(shown - image.alpha > HIDDEN) > HIDDEN_PART * np.mean(shown))


def _check_size(image: Seen, reference: Seen, role: str) -> None:
    """Grey may be stored as RGB."""
    (count, channels, *frame), truth = image.colours.shape, reference.colours
    same = channels == truth.shape[1] or {channels, truth.shape[1]} == {1, 3}
    if not same or (count, *frame) != (len(truth), *truth.shape[2:]):
        raise InputError(f"{role} is {image.size}, but the reference is {reference.size}")


def _composited(images: list[Seen], levels: Sequence[float], warnings: list[str]) -> list[Array]:
    """Opacity counts from the most opaque pixel of the reference, which is the first image.

    Otherwise a faint reference, or a fourth channel that is no alpha, would hide every error.
    """
    unit = 1.0 if images[0].alpha is None else float(images[0].alpha.max())
    if not unit:
        warnings.append("the reference is wholly transparent, so alpha is not scored")
    if not unit or all(image.alpha is None for image in images):
        return [image.colours for image in images]
    return [over(levels, image, unit) for image in images]


def _channels(images: list[Array], how: Scoring, data_range: float) -> list[Array]:
    """As (planes, height, width). The first image is the reference."""
    grey, channels = images[0].shape[1] == 1, max(image.shape[1] for image in images)
    images = [np.broadcast_to(each, (len(each), channels, *each.shape[2:])) for each in images]
    if how.channel == "y" and channels == 3:
        weights, black = (LUMA / LUMA.sum(), 0) if grey else (LUMA, 16 / 255 * data_range)
        images = [np.einsum("c,nchw->nhw", weights, each) + black for each in images]
    return [each.reshape(-1, *each.shape[-2:]) for each in images]


def _warnings(candidate: Picture, reference: Picture, how: Scoring) -> list[str]:
    doubts = {
        "--channel y has no effect, as the image is not RGB": (
            how.channel == "y" and 3 not in (candidate.channels, reference.channels)
        ),
        "its colour profile is not the reference's, and values are compared as they are": (
            candidate.icc and reference.icc and candidate.icc != reference.icc
        ),
    }
    return [doubt for doubt, holds in doubts.items() if holds]


def _brightness_warnings(image: Seen, reference: Seen) -> list[str]:
    """For integers that were not rescaled. Floats have no white that viewers agree on."""
    ratio = image.full_scale / reference.full_scale
    if {image.colours.dtype.kind, reference.colours.dtype.kind} != {"u"} or ratio == 1:
        return []
    shade = "darker" if ratio > 1 else "brighter"
    return [
        f"its values are compared as they are, but its white is {image.full_scale:.0f} and the "
        f"reference's {reference.full_scale:.0f}, so a viewer shows it {shade}"
    ]


def _in_units_of(
    reference: Seen, pictures: list[Picture], role: str, how: Scoring
) -> tuple[Seen, float]:
    """And the factor that took it there."""
    image = seen(pictures)
    _check_size(image, reference, role)
    if isinstance(how, AsStored):
        if role == CANDIDATE and _is_hidden(image, reference):
            raise InputError("it is transparent where the reference is not")
        image, reference = _as_stored(image), _as_stored(reference)
    if image.colours.dtype.kind == "f":
        lost = np.isfinite(reference.colours) & ~np.isfinite(image.colours)
        if (lost if image.alpha is None else lost & (image.alpha > 0)).any():
            raise InputError(f"{role} has NaN or infinite pixels where the reference has none")
    factor = _factor(image, reference, how)
    colours = image.colours if factor == 1 else image.colours * np.float64(factor)
    return image._replace(colours=colours), factor


def prepare(
    candidate: list[Picture],
    reference: list[Picture],
    degraded: list[Picture] | None,
    how: Scoring,
    backdrops: Sequence[float] = BACKDROPS,
) -> Compared:
    """Bring the images to one footing. Those with alpha are laid over each of `backdrops`."""
    truth, crop = seen(reference), max(how.crop, how.align)
    if 2 * crop >= min(truth.colours.shape[2:]):
        raise InputError(f"nothing is left of {truth.size} after cropping {crop} px")
    truth = truth if isinstance(how, AsStored) else _without_nodata(reference, truth)
    if not np.isfinite(truth.colours).any():
        raise InputError("the reference has no finite pixel")
    given = {CANDIDATE: candidate} | ({DEGRADED: degraded} if degraded else {})
    images, factors = zip(*(_in_units_of(truth, given[r], r, how) for r in given), strict=True)
    truth = _as_stored(truth) if isinstance(how, AsStored) else truth
    warnings = _warnings(candidate[0], reference[0], how)
    warnings += _brightness_warnings(images[0], truth) if factors[0] == 1 else []
    black, span = _range(truth, how, warnings)
    levels = [black + level * span for level in backdrops]
    whole, *others = _channels(_composited([truth, *images], levels, warnings), how, span)

    compared, notes = {}, dict[str, Any]()
    for role, planes, factor in zip(given, others, factors, strict=True):
        prefix, shift = "degraded_" * (role == DEGRADED), (0.0, 0.0)
        if factor != 1:
            notes[f"{prefix}scaled_by"] = factor
        if how.align:
            shift = align.best_shift(planes, whole, how.align, crop)
            notes[f"{prefix}shift"] = list(shift)
        compared[role] = align.shifted(planes, shift, crop) if crop else planes
    whole = align.shifted(whole, (0, 0), crop) if crop else whole
    like = candidate[0] if "Z" in candidate[0].axes and not reference[0].axes else reference[0]
    return Compared(compared[CANDIDATE], whole, compared.get(DEGRADED), span, notes, warnings, like)


def score(images: Compared) -> dict[str, Any]:
    """Every metric, and the scale and shift that were used."""
    candidate, reference, degraded, data_range, notes, *_ = images
    mse, mae = metrics.errors(candidate, reference)
    if not np.isfinite(mse):
        raise InputError("the error is not finite")
    psnr = metrics.psnr(mse, data_range)
    scores = {"psnr": psnr, **metrics.similarities(candidate, reference, data_range)}
    scores |= {"mse": mse, "mae": mae}
    if degraded is not None:
        if not np.isfinite(before := metrics.errors(degraded, reference)[0]):
            raise InputError("the degraded image's error is not finite")
        scores["isnr"] = psnr - metrics.psnr(before, data_range)
    return {**scores, "data_range": data_range, **notes}
