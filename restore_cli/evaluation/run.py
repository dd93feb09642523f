"""One evaluation: score the images, apply the gates, and make the page of the results."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from restore_cli.errors import UsageError, import_extra
from restore_cli.evaluation import gates, reports
from restore_cli.evaluation.catalogue import BASIC_MEASURES, METRICS, Tolerance
from restore_cli.evaluation.compositing import MID_GREY
from restore_cli.evaluation.gates import Baseline
from restore_cli.evaluation.pairs import Pair, Result, pair_up, read_pair, score_all
from restore_cli.evaluation.score import Scoring, check_metric_names, prepare


@dataclass(frozen=True)
class Gates:
    """The conditions that every image must meet."""

    minimums: dict[str, float] = field(default_factory=dict)
    maximums: dict[str, float] = field(default_factory=dict)
    baseline: Baseline | None = None
    tolerances: dict[str, Tolerance] = field(default_factory=dict)
    strict: bool = False
    """Whether a warning fails its image."""


def choose_scoring(given: Mapping[str, Any], baseline: Baseline | None) -> Scoring:
    """Choose the scoring settings. A baseline's own settings apply, so that the scores compare."""
    scoring = Scoring.of(given, "option")
    if baseline is None:
        return scoring
    for key in (key for key, value in given.items() if value is not None):
        if (saved := getattr(baseline.settings, key)) != getattr(scoring, key):
            raise UsageError(f"the baseline was saved with {key} {saved}, not {given[key]}")
    return baseline.scoring


@dataclass(frozen=True)
class Evaluation:
    """The files to score, and how. Creating it checks that the gates suit the files."""

    candidate: Path
    others: dict[str, Path]
    """The `reference` and the `degraded` image or folder, if they are given."""
    scoring: Scoring
    gates: Gates
    metrics: Iterable[str] = ()
    """The metrics to add to the default ones and to those that the gates name."""
    max_pixels: int | None = None

    def __post_init__(self) -> None:
        if self.gates.tolerances and not self.gates.baseline:
            raise UsageError("--tolerance needs --baseline")
        if "reference" not in self.others and self.gates.baseline and "psnr" in self._tolerances:
            raise UsageError("the baseline was saved with a reference, so it needs --reference")
        check_metric_names(self._wanted, self.others)
        if "flip" in self._wanted:
            import_extra("flip_evaluator", "flip")

    @property
    def _tolerances(self) -> dict[str, Tolerance]:
        """The tolerance of each metric that is checked against the baseline."""
        if not (baseline := self.gates.baseline):
            return {}
        held = {key for scores in baseline.images.values() for key in scores}
        held |= {"psnr"} if "reference" in self.others else set(BASIC_MEASURES)
        defaults = {
            k: each.tolerance for k, each in METRICS.items() if each.tolerance and k in held
        }
        return defaults | self.gates.tolerances

    @property
    def _wanted(self) -> list[str]:
        return [*self.metrics, *self.gates.minimums, *self.gates.maximums, *self._tolerances]

    def pairs(self, *, recursive: bool) -> list[Pair]:
        return pair_up(self.candidate, self.others, recursive=recursive)

    def run(self, pairs: list[Pair], progress: Callable[[], object] = bool) -> list[Result]:
        """Score the pairs and apply the gates. `progress` is called after each pair."""
        results = []
        for result in score_all(pairs, self.scoring, self._wanted, self.max_pixels):
            results.append(result)
            progress()
        gates.check_limits(results, self.gates.minimums, self.gates.maximums)
        if self.gates.baseline:
            gates.check_baseline(results, self.gates.baseline, self._tolerances)
        if self.gates.strict:
            gates.fail_warnings(results)
        return results

    def page(self, pairs: list[Pair], results: list[Result]) -> str:
        """Return the HTML report. The images are read again, so that none is kept in memory."""
        from restore_cli.evaluation import page

        named = {pair.name: pair for pair in pairs}

        def views(result: Result) -> page.Views:
            candidate, reference, degraded = read_pair(named[result.name], self.max_pixels)
            images = prepare(candidate, reference or candidate, degraded, self.scoring, MID_GREY)
            shown = page.Views.of(images)
            return shown if reference else shown._replace(reference=None)

        reference = self.others.get("reference")
        title = f"{self.candidate} against {reference}" if reference else str(self.candidate)
        return page.render(title, reports.worst_first(results), views)
