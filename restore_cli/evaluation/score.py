"""Score one candidate against its reference.

The images are converted to common units, composited, reduced to the scored channels, cropped and
registered, in that order.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from msgspec import Meta

from restore_cli.errors import InputError, UsageError
from restore_cli.evaluation import align, checks, metrics, perceptual
from restore_cli.evaluation.catalogue import BASIC_MEASURES, METRICS, UnmeasurableError
from restore_cli.evaluation.compositing import BACKGROUNDS, Displayed, as_displayed, composite
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array
from restore_cli.imaging.units import finite_range
from restore_cli.pipeline.rectangle import Rectangle
from restore_cli.specs import Positive, Spec, build, unknown

LUMA_WEIGHTS = np.array([65.481, 128.553, 24.966]) / 255
"""The ITU-R BT.601 luma weights, for black at 16 and white at 235, as is usual in papers."""
HIDDEN_OPACITY_LOSS = 0.5
"""A pixel counts as hidden if its opacity is this much below the reference's."""
MAX_HIDDEN_FRACTION = 0.01
"""A version 1 baseline ignores alpha, but fails an image with this fraction of pixels hidden."""
CANDIDATE, DEGRADED = "it", "the degraded image"
"""How messages refer to the candidate and to the degraded image."""


class Scoring(Spec, frozen=True):
    """How images are compared."""

    channel: Literal["all", "y"] = "all"
    crop: Annotated[int, Meta(ge=0)] = 0
    align: Annotated[int, Meta(ge=0, le=100)] = 0
    """The largest shift to try, in pixels. At least as many pixels are cropped at each border."""
    data_range: Positive | None = None
    region: str | None = None
    """The only rectangle that is scored, as X,Y,WIDTH,HEIGHT."""

    @classmethod
    def of(cls, values: Mapping[str, Any], what: str) -> Self:
        """Validate settings. None stands for a default, and the region may be four numbers."""
        given = {key: value for key, value in values.items() if value is not None}
        if (region := given.get("region")) is not None:
            text = region if isinstance(region, str) else ",".join(map(str, np.ravel(region)))
            given["region"] = ",".join(map(str, Rectangle.parse(text)))
        return build(cls, given, what)

    def __post_init__(self) -> None:
        if self.region is not None:
            Rectangle.parse(self.region)

    def within_region(self, pictures: list[Picture]) -> list[Picture]:
        if self.region is None:
            return pictures
        return list(map(Rectangle.parse(self.region).of_picture, pictures))


class AsStored(Scoring, frozen=True):
    """The scoring of a version 1 baseline, which ignores alpha and a stated bit depth."""


class Compared(NamedTuple):
    """Cropped and registered arrays of shape (planes, height, width), in the reference's units."""

    candidate: Array
    reference: Array
    degraded: Array | None
    data_range: float
    notes: dict[str, Any]
    warnings: list[str]
    template: Picture
    """The reference, or the candidate if only that has a Z axis. It supplies axes and spacing."""
    channels: int
    """The number of consecutive planes that are the channels of one image."""


@dataclass
class Scored:
    """What was found of one image."""

    scores: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    unmeasured: dict[str, str] = field(default_factory=dict)
    """Why each score that is None could not be measured."""


def _mean_level(values: Array) -> float:
    finite = values[np.isfinite(values)]
    return float(np.abs(finite, dtype=float).sum()) / max(finite.size, 1) + 1e-30


def _scale_factor(image: Displayed, reference: Displayed, scoring: Scoring) -> float:
    """Return the factor to the reference's units: either 1 or the ratio of the full scales."""
    ratio = reference.full_scale / image.full_scale
    if ratio == 1 or (image.white and reference.white):
        return ratio
    shown = [each.colours for each in (image, reference)]
    if image.alpha is not None or reference.alpha is not None:
        shown = [composite([0], each) for each in (image, reference)]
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


def _black_and_range(
    reference: Displayed, scoring: Scoring, warnings: list[str]
) -> tuple[float, float]:
    """Return the black level and the data range, and warn if a default range is misleading."""
    colours = reference.colours
    if reference.alpha is not None and reference.alpha.any():
        colours = np.where(reference.alpha > 0, colours, np.nan)
    low, high = finite_range(colours.reshape(1, -1, colours.shape[-1]))
    if not scoring.data_range:
        warnings += checks.range_warnings(reference._replace(colours=colours), (low, high))
    if reference.colours.dtype.kind == "f":
        return low, scoring.data_range or high - low or 1.0
    return 0.0, scoring.data_range or reference.full_scale


def _without_nodata(pictures: list[Picture], image: Displayed) -> Displayed:
    """Replace a no-data value such as -3.4e38 by NaN, so that it does not set the data range."""
    nodata = pictures[0].acquisition.nodata
    if nodata is None or image.colours.dtype.kind != "f":
        return image
    with np.errstate(over="ignore"):
        return image._replace(colours=np.where(image.colours == nodata, np.nan, image.colours))


def _as_stored(image: Displayed) -> Displayed:
    return image._replace(alpha=None, white=None)


def _is_hidden(image: Displayed, reference: Displayed) -> bool:
    """Return whether the image is transparent in a notable fraction of the visible reference."""
    if image.alpha is None:
        return False
    shown = 1 if reference.alpha is None else reference.alpha
    return bool(
        np.mean(shown - image.alpha > HIDDEN_OPACITY_LOSS) > MAX_HIDDEN_FRACTION * np.mean(shown)
    )


def _check_size(image: Displayed, reference: Displayed, role: str) -> None:
    """Refuse images of different shapes. A grey image may be compared with an RGB one."""
    (count, channels, *frame), truth = image.colours.shape, reference.colours
    same = channels == truth.shape[1] or {channels, truth.shape[1]} == {1, 3}
    if not same or (count, *frame) != (len(truth), *truth.shape[2:]):
        raise InputError(f"{role} is {image.size}, but the reference is {reference.size}")


def _composite_all(
    images: list[Displayed], levels: Sequence[float], warnings: list[str]
) -> list[Array]:
    """Composite the images, of which the first is the reference, over the background levels.

    Opacity is measured relative to the reference's most opaque pixel. Otherwise a faint reference,
    or a fourth channel that is not alpha, would hide every error.
    """
    unit = 1.0 if images[0].alpha is None else float(images[0].alpha.max())
    if not unit:
        warnings.append("the reference is wholly transparent, so alpha is not scored")
    if not unit or all(image.alpha is None for image in images):
        return [image.colours for image in images]
    return [composite(levels, image, unit) for image in images]


def _select_channels(images: list[Array], scoring: Scoring, data_range: float) -> list[Array]:
    """Reshape to (planes, height, width), as luma if asked. The first image is the reference."""
    grey, channels = images[0].shape[1] == 1, max(image.shape[1] for image in images)
    images = [np.broadcast_to(each, (len(each), channels, *each.shape[2:])) for each in images]
    if scoring.channel == "y" and channels == 3:
        weights, black = (
            (LUMA_WEIGHTS / LUMA_WEIGHTS.sum(), 0)
            if grey
            else (LUMA_WEIGHTS, 16 / 255 * data_range)
        )
        images = [np.einsum("c,nchw->nhw", weights, each) + black for each in images]
    return [each.reshape(-1, *each.shape[-2:]) for each in images]


def _colour_warnings(candidate: Picture, reference: Picture, scoring: Scoring) -> list[str]:
    warnings = []
    if scoring.channel == "y" and 3 not in (candidate.channels, reference.channels):
        warnings.append("--channel y has no effect, as the image is not RGB")
    return warnings + checks.encoding_warnings(candidate, reference)


def _brightness_warnings(image: Displayed, reference: Displayed) -> list[str]:
    """Warn if integers of different depths were not rescaled. Floats have no agreed white."""
    ratio = image.full_scale / reference.full_scale
    if {image.colours.dtype.kind, reference.colours.dtype.kind} != {"u"} or ratio == 1:
        return []
    shade = "darker" if ratio > 1 else "brighter"
    return [
        f"its values are compared as they are, but its white is {image.full_scale:.0f} and the "
        f"reference's {reference.full_scale:.0f}, so a viewer shows it {shade}"
    ]


def _convert_to_units_of(
    reference: Displayed, pictures: list[Picture], role: str, scoring: Scoring
) -> tuple[Displayed, float]:
    """Convert an image to the reference's units, and return it with the factor that was used."""
    image = as_displayed(pictures)
    _check_size(image, reference, role)
    if isinstance(scoring, AsStored):
        if role == CANDIDATE and _is_hidden(image, reference):
            raise InputError("it is transparent where the reference is not")
        image, reference = _as_stored(image), _as_stored(reference)
    if image.colours.dtype.kind == "f":
        lost = np.isfinite(reference.colours) & ~np.isfinite(image.colours)
        if (lost if image.alpha is None else lost & (image.alpha > 0)).any():
            raise InputError(f"{role} has NaN or infinite pixels where the reference has none")
    factor = _scale_factor(image, reference, scoring)
    colours = image.colours if factor == 1 else image.colours * np.float64(factor)
    return image._replace(colours=colours), factor


def prepare(
    candidate: list[Picture],
    reference: list[Picture],
    degraded: list[Picture] | None,
    scoring: Scoring,
    backgrounds: Sequence[float] = BACKGROUNDS,
) -> Compared:
    """Make the images comparable. Those with alpha are composited over each of `backgrounds`."""
    if scoring.region:
        for role, pictures in ((CANDIDATE, candidate), (DEGRADED, degraded or reference)):
            _check_size(as_displayed(pictures), as_displayed(reference), role)
        candidate, reference = map(scoring.within_region, (candidate, reference))
        degraded = degraded and scoring.within_region(degraded)
    truth, crop = as_displayed(reference), max(scoring.crop, scoring.align)
    if 2 * crop >= min(truth.colours.shape[2:]):
        raise InputError(f"nothing is left of {truth.size} after cropping {crop} px")
    truth = truth if isinstance(scoring, AsStored) else _without_nodata(reference, truth)
    if not np.isfinite(truth.colours).any():
        raise InputError("the reference has no finite pixel")
    given = {CANDIDATE: candidate} | ({DEGRADED: degraded} if degraded else {})
    images, factors = zip(
        *(_convert_to_units_of(truth, given[r], r, scoring) for r in given), strict=True
    )
    truth = _as_stored(truth) if isinstance(scoring, AsStored) else truth
    warnings = _colour_warnings(candidate[0], reference[0], scoring)
    warnings += _brightness_warnings(images[0], truth) if factors[0] == 1 else []
    black, span = _black_and_range(truth, scoring, warnings)
    levels = [black + level * span for level in backgrounds]
    composites = _composite_all([truth, *images], levels, warnings)
    target, *others = _select_channels(composites, scoring, span)
    channels = len(target) // len(composites[0])

    compared, notes = {}, dict[str, Any]()
    for role, planes, factor in zip(given, others, factors, strict=True):
        prefix, shift = "degraded_" if role == DEGRADED else "", (0.0, 0.0)
        if factor != 1:
            notes[f"{prefix}scaled_by"] = factor
        if scoring.align:
            shift = align.best_shift(planes, target, scoring.align, crop)
            notes[f"{prefix}shift"] = list(shift)
        compared[role] = align.crop_and_shift(planes, shift, crop) if crop else planes
    target = align.crop_and_shift(target, (0, 0), crop) if crop else target
    template = candidate[0] if "Z" in candidate[0].axes and not reference[0].axes else reference[0]
    return Compared(
        compared[CANDIDATE],
        target,
        compared.get(DEGRADED),
        span,
        notes,
        warnings,
        template,
        channels,
    )


def _each_image(images: Compared) -> Iterable[tuple[Array, Array]]:
    """Pair the candidate's and the reference's images, each as (channels, height, width)."""
    shape = -1, images.channels, *images.reference.shape[1:]
    return zip(images.candidate.reshape(shape), images.reference.reshape(shape), strict=True)


def _worst_psnr(images: Compared) -> float:
    pairs = [pair for pair in _each_image(images) if np.isfinite(pair[1]).any()]
    return metrics.psnr(max(metrics.worst_window_error(*p) for p in pairs), images.data_range)


def _mean_difference(
    difference: Callable[[Array, Array], Array], white: float, images: Compared
) -> float:
    """Average a perceptual difference over the pixels that are data. Grey counts as sRGB."""
    if images.channels != 1 and (images.channels != 3 or images.template.colour == "channels"):
        raise UnmeasurableError("it is neither grey nor RGB")
    total, count = 0.0, 0
    for pair in _each_image(images):
        known = np.isfinite(pair[1]).all(axis=0)
        scaled = (np.where(known, each / white, 0).astype(np.float32) for each in pair)
        errors = difference(*(np.broadcast_to(each, (3, *known.shape)) for each in scaled))
        total, count = total + errors[known].sum(dtype=float), count + int(known.sum())
    if not (count and np.isfinite(total)):
        raise UnmeasurableError("its values are not those of an sRGB image")
    return float(total / count)


def _white_level(images: Compared, scoring: Scoring) -> float:
    """Return the value of sRGB's white. For floats it is 1, unless the user gives a data range."""
    if scoring.data_range or images.template.pixels.dtype.kind != "f":
        return images.data_range
    if np.nanmedian(images.reference[:, ::4, ::4]) > 1:
        raise UnmeasurableError("most of the reference is above 1; give its white as --data-range")
    return 1.0


def _optional_metric(name: str, images: Compared, scoring: Scoring) -> float:
    if name == "worst_psnr":
        return _worst_psnr(images)
    difference = perceptual.delta_e_map if name == "delta_e" else perceptual.flip_map
    return _mean_difference(difference, _white_level(images, scoring), images)


def _score_against_reference(images: Compared, scoring: Scoring, wanted: Collection[str]) -> Scored:
    """Compute the metrics, and report the data range, scale factor and shift that were used."""
    candidate, reference, degraded, data_range, notes, *_ = images
    mse, mae = metrics.mean_errors(candidate, reference)
    if not np.isfinite(mse):
        raise InputError("the error is not finite")
    psnr = metrics.psnr(mse, data_range)
    scores = {"psnr": psnr, **metrics.structural_similarities(candidate, reference, data_range)}
    reasons = {name: "the image is too small" for name, value in scores.items() if value is None}
    scores |= {"mse": mse, "mae": mae}
    if degraded is not None:
        if not np.isfinite(before := metrics.mean_errors(degraded, reference)[0]):
            raise InputError("the degraded image's error is not finite")
        scores["isnr"] = psnr - metrics.psnr(before, data_range)
    for name in wanted:
        if METRICS[name].needs_reference and name not in scores:
            try:
                scores[name] = _optional_metric(name, images, scoring)
            except UnmeasurableError as error:
                scores[name], reasons[name] = None, str(error)
    return Scored({**scores, "data_range": data_range, **notes}, images.warnings, reasons)


def _part_to_measure(picture: Picture, scoring: Scoring) -> Picture:
    """Crop a picture's borders, and reduce it to its luma if that is asked for."""
    height, width = (side - 2 * scoring.crop for side in picture.pixels.shape[-3:-1])
    if min(height, width) < 1:
        raise InputError(f"nothing is left of it after cropping {scoring.crop} px")
    picture = Rectangle(scoring.crop, scoring.crop, width, height).of_picture(picture)
    if scoring.channel != "y" or picture.colour != "rgb":
        return picture
    luma = picture.pixels[..., :3] @ LUMA_WEIGHTS[:, None].astype(np.float32)
    pixels = np.concatenate([luma, picture.pixels[..., 3:]], axis=-1)
    return replace(picture, pixels=pixels, colour="grey", variance=None)


def check_metric_names(names: Iterable[str], roles: Collection[str]) -> None:
    """Refuse a metric that is unknown, or that needs an image which is not among the `roles`."""
    if "degraded" in roles and "reference" not in roles:
        raise UsageError("--degraded needs --reference")
    for name in names:
        if name not in METRICS:
            raise unknown("metric", name, METRICS)
        if METRICS[name].needs_reference and "reference" not in roles:
            raise UsageError(f"{name} needs --reference")
        if name == "isnr" and "degraded" not in roles:
            raise UsageError("a gate on isnr needs --degraded")


def score(
    candidate: list[Picture],
    reference: list[Picture] | None,
    degraded: list[Picture] | None,
    scoring: Scoring,
    wanted: Collection[str] = (),
) -> Scored:
    """Compute the default metrics, which depend on whether there is a reference, and `wanted`."""
    measures = [name for name in wanted if not METRICS[name].needs_reference]
    if reference:
        images = prepare(candidate, reference, degraded, scoring)
        scored = _score_against_reference(images, scoring, wanted)
    else:
        # A baseline checks the range, or a lower bit depth would pass as less noise.
        measures = [*BASIC_MEASURES, *measures]
        scored = Scored({"data_range": as_displayed(candidate[:1]).full_scale})
    if measures:
        from restore_cli.evaluation.measures import measure

        parts = [_part_to_measure(each, scoring) for each in scoring.within_region(candidate)]
        scores, reasons = measure(parts, measures)
        scored.scores |= scores
        scored.unmeasured |= reasons
    return scored
