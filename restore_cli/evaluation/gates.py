"""Quality gates: absolute limits and saved baselines, which turn scores into a pass or a fail."""

import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import msgspec

from restore_cli.errors import UsageError, warn
from restore_cli.evaluation.catalogue import METRICS, Tolerance
from restore_cli.evaluation.pairs import OUT_OF_MEMORY, Result, by_stem, counterpart
from restore_cli.evaluation.score import AsStored, Scoring
from restore_cli.files.text import read_text
from restore_cli.specs import pairs, unknown

VERSION = 2
"""The baseline format. Version 1 scored the stored values, and 2 scores the displayed image."""
DIGITS = 8
"""The number of significant digits in a baseline, kept small so that its diffs are readable."""


class Baseline(msgspec.Struct):
    """The file that `--save-baseline` writes."""

    version: Annotated[int, msgspec.Meta(ge=1)]
    settings: Scoring
    images: dict[str, dict[str, float | None]]

    def __post_init__(self) -> None:
        """Refuse a baseline that every image would pass."""
        if not self.images:
            raise ValueError("it holds no images")
        if not math.isfinite(self.settings.data_range or 1):
            raise ValueError("its data_range is not finite")
        for name, scores in self.images.items():
            for key, value in scores.items():
                lower_bound = 0 if key == "data_range" else -math.inf
                if value is not None and not lower_bound < value < math.inf:
                    raise ValueError(f"the {key} of {name} is {value}")

    @property
    def scoring(self) -> Scoring:
        """The settings under which the baseline was scored, which a new run must use too."""
        kind = AsStored if self.version == 1 else Scoring
        return kind(*msgspec.structs.astuple(self.settings))


def parse_limits(items: Iterable[str], flag: str) -> dict[str, float]:
    """Parse the `METRIC=X` items of one option."""
    limits = {}
    for metric, text in pairs(items, flag).items():
        if metric not in METRICS:
            raise unknown("metric", metric, METRICS)
        try:
            limits[metric] = float(text)
        except ValueError:
            limits[metric] = float("nan")
        if math.isnan(limits[metric]):
            raise UsageError(f"{flag} {metric}: '{text}' is not a number")
    return limits


def parse_tolerances(items: Iterable[str]) -> dict[str, Tolerance]:
    """Parse `METRIC=X` items, in which X may be a percentage."""
    texts = pairs(items, "--tolerance")
    amounts = parse_limits((f"{k}={v.removesuffix('%')}" for k, v in texts.items()), "--tolerance")
    return {key: Tolerance(amounts[key], text.endswith("%")) for key, text in texts.items()}


def _unmeasured(result: Result, metric: str) -> str:
    return f"{metric} cannot be measured: {result.unmeasured[metric]}"


def fail_warnings(results: list[Result]) -> None:
    """Turn each warning into a failure, for `--strict`."""
    for result in results:
        result.failures += result.warnings
        result.warnings = []


def check_limits(
    results: list[Result], minimums: dict[str, float], maximums: dict[str, float]
) -> None:
    """Add a failure to each result for every limit that it violates."""
    for result in (result for result in results if not result.error):
        for limits, sign, words in (
            (minimums, 1, "under the minimum"),
            (maximums, -1, "over the maximum"),
        ):
            for metric, limit in limits.items():
                value = result.scores[metric]
                if value is None:
                    result.failures.append(_unmeasured(result, metric))
                elif not sign * (value - limit) >= 0:  # written so that NaN fails too
                    gap = abs(limit - value)
                    result.failures.append(f"{metric} {value:.6g} is {gap:.3g} {words} {limit:g}")


def baseline_text(results: list[Result], settings: Scoring) -> str:
    """Format the results as a baseline file, with one value on each line."""
    images = {
        result.name: {
            key: None if value is None else float(f"{value:.{DIGITS}g}")
            for key, value in result.scores.items()
            if key in (*METRICS, "data_range")
        }
        for result in results
    }
    version = 1 if isinstance(settings, AsStored) else VERSION
    stated = {k: v for k, v in msgspec.to_builtins(settings).items() if v or k != "region"}
    document = {"version": version, "settings": stated, "images": images}
    return json.dumps(document, indent=2, allow_nan=False) + "\n"


def _object_without_duplicates(items: list[tuple[str, Any]]) -> dict[str, Any]:
    """Build a JSON object, and refuse a key that has two values, as after a bad merge."""
    values: dict[str, Any] = {}
    for key, value in items:
        if values.setdefault(key, value) is not value and values[key] != value:
            raise ValueError(f"'{key}' is given twice")
    return values


def _parse_integer(digits: str) -> float:
    """Parse a JSON integer. One that overflows a float becomes infinite, and is refused later."""
    return int(digits) if math.isfinite(float(digits)) else math.inf


def load_baseline(path: Path) -> Baseline:
    """Read and validate a baseline file."""
    try:
        text = read_text(path, 2**28)
        document = json.loads(
            text, object_pairs_hook=_object_without_duplicates, parse_int=_parse_integer
        )
        version = document.get("version") if isinstance(document, dict) else None
        if isinstance(version, int) and version > VERSION:
            raise UsageError(f"version {version} needs a newer restore-cli")
        return msgspec.convert(document, Baseline)
    except UsageError as error:
        raise UsageError(f"baseline {path}: {error}") from error
    except (ValueError, RecursionError, msgspec.ValidationError) as error:
        raise UsageError(f"{path} is not a baseline: {error}") from error


def check_baseline(
    results: list[Result], baseline: Baseline, tolerances: dict[str, Tolerance]
) -> None:
    """Add a failure for each regression, and a failed result for each image that is missing."""
    stems, unseen, new = by_stem(baseline.images), dict(baseline.images), []
    for result in results:
        name = counterpart(result.name, baseline.images, stems)
        if name is None:
            new.append(result.name)
            continue
        unseen.pop(name, None)
        if result.error:
            if result.error != OUT_OF_MEMORY:
                result.failures.append("in the baseline, but not scored")
            continue
        before = baseline.images[name]
        scale = before.get("data_range") or result.scores["data_range"]
        if abs(scale / result.scores["data_range"] - 1) > 1e-6:
            result.failures.append(
                f"data range {result.scores['data_range']:g} differs from the baseline's {scale:g}"
            )
        for metric, tolerance in tolerances.items():
            old, now = before.get(metric), result.scores.get(metric)
            if tolerance.amount == math.inf:
                continue
            if metric in result.unmeasured:
                result.failures.append(_unmeasured(result, metric))
                continue
            if old is None or now is None:
                result.failures.append(f"{metric} is not in both the baseline and this run")
                continue
            fall = old - float(f"{now:.{DIGITS}g}")
            regression = fall if METRICS[metric].higher_is_better else -fall
            if not regression <= tolerance.allowance(old):
                result.failures.append(
                    f"{metric} {now:.6g} is {regression:.3g} behind the baseline's {old:.6g} "
                    f"(tolerance {tolerance})"
                )
    results += [Result(name, failures=["in the baseline, but missing"]) for name in unseen]
    if new:
        warn(f"{len(new)} of the images are not in the baseline, such as {new[0]}")
