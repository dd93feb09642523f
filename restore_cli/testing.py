"""The gates of `restore-cli evaluate` as an assertion, for pytest and other test frameworks."""

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

from restore_cli.errors import UsageError
from restore_cli.evaluation import gates, reports
from restore_cli.evaluation.run import Evaluation, Gates, choose_scoring
from restore_cli.files import atomic

Image = str | os.PathLike[str] | npt.ArrayLike
LISTED_FAILURES = 20


def _as_path(image: Image, path: Path) -> Path:
    """Return a path as it is, or save an array under `path`."""
    if isinstance(image, str | os.PathLike):
        return Path(image)
    if np.ma.is_masked(image):
        raise UsageError("give NaN in place of a masked array's masked pixels")
    np.save(path, np.asarray(image))
    return path


def _as_items(limits: Mapping[str, object] | None) -> list[str]:
    return [f"{metric}={limit}" for metric, limit in (limits or {}).items()]


def assert_quality(
    candidate: Image,
    reference: Image | None = None,
    degraded: Image | None = None,
    *,
    min: Mapping[str, float] | None = None,
    max: Mapping[str, float] | None = None,
    baseline: str | os.PathLike[str] | None = None,
    tolerance: Mapping[str, float | str] | None = None,
    strict: bool = True,
    recursive: bool = False,
    html: str | os.PathLike[str] | None = None,
    **scoring: Any,
) -> None:
    """Raise `AssertionError` if an image fails a gate, and then write the HTML report.

    Parameters
    ----------
    candidate, reference, degraded : array_like or path
        Arrays, files or folders. An array has the name ``candidate.npy`` in messages and baselines.
    min, max : mapping, optional
        The limit of each metric, such as ``{"psnr": 30}``.
    baseline : path, optional
        A file from ``restore-cli evaluate --save-baseline``.
    tolerance : mapping, optional
        How much worse than the baseline each metric may be, such as ``{"noise": "5%"}``.
    strict : bool
        Whether a warning fails too, such as one that outliers inflate the data range.
    recursive : bool
        Whether to include subfolders.
    html : path, optional
        Where to write the report on failure. The default is a new temporary file.
    **scoring
        ``channel``, ``crop``, ``align``, ``data_range`` and ``region``, as for
        `restore_cli.evaluate`.
    """
    __tracebackhide__ = True  # pytest then points at the caller's line
    if not (min or max or baseline):
        raise UsageError("give min, max or baseline, or every image would pass")
    checks = Gates(
        gates.parse_limits(_as_items(min), "min"),
        gates.parse_limits(_as_items(max), "max"),
        gates.load_baseline(Path(baseline)) if baseline else None,
        gates.parse_tolerances(_as_items(tolerance)),
        strict,
    )
    images = {"candidate": candidate, "reference": reference, "degraded": degraded}
    with tempfile.TemporaryDirectory() as folder:
        paths = {
            role: _as_path(image, Path(folder, f"{role}.npy"))
            for role, image in images.items()
            if image is not None
        }
        settings = choose_scoring(scoring, checks.baseline)
        evaluation = Evaluation(paths.pop("candidate"), paths, settings, checks)
        results = evaluation.run(pairs := evaluation.pairs(recursive=recursive))
        if not (failed := [result for result in results if result.problems]):
            return
        report = Path(html or Path(tempfile.mkdtemp(prefix="restore-cli-"), "report.html"))
        atomic.check_replaceable_by_report(report)
        atomic.write_text(report, evaluation.page(pairs, results))
    lines = [f"{each.name}: {'; '.join(each.problems)}" for each in failed[:LISTED_FAILURES]]
    raise AssertionError("\n".join([*lines, f"{reports.verdict(results)}; see {report}"]))
