"""The `restore-cli evaluate` command."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click import option

from restore_cli.cli import options
from restore_cli.cli.options import PATH, STREAM
from restore_cli.cli.output import print_message, progress_bar
from restore_cli.errors import UsageError, warn

if TYPE_CHECKING:
    from restore_cli.evaluation.gates import Baseline
    from restore_cli.evaluation.pairs import Pair, Result
    from restore_cli.evaluation.score import Scoring

EXAMPLES = """\b
Examples:
  restore-cli evaluate out.png --reference truth.png --degraded blurred.png
  restore-cli evaluate out --reference truth --min psnr=30 --min ssim=0.9
  restore-cli evaluate out --reference truth --save-baseline quality.json
  restore-cli evaluate out --reference truth --baseline quality.json \\
      --junit junit.xml --html report.html

Metrics: psnr, ssim, ms_ssim, mse, mae, and with --degraded, isnr.
"""


def _choose_scoring(flags: dict[str, Any], baseline: "Baseline | None") -> "Scoring":
    """Choose the scoring settings. A baseline's own settings apply, so that the scores compare."""
    from restore_cli.evaluation.score import Scoring
    from restore_cli.specs import build

    given = {key: flags[key] for key in Scoring.__struct_fields__ if flags[key] is not None}
    scoring = build(Scoring, given, "option")
    if baseline is None:
        return scoring
    for key in given:
        if (saved := getattr(baseline.settings, key)) != getattr(scoring, key):
            raise UsageError(f"the baseline was saved with {key} {saved}, not {given[key]}")
    return baseline.scoring


def _html_report(
    pairs: "list[Pair]", results: "list[Result]", scoring: "Scoring", flags: dict[str, Any]
) -> str:
    from restore_cli.evaluation import page, reports
    from restore_cli.evaluation.compositing import MID_GREY
    from restore_cli.evaluation.pairs import load

    named = {pair.name: pair for pair in pairs}

    def views(result: "Result") -> page.Views:
        return page.Views.of(load(named[result.name], scoring, flags["max_pixels"], MID_GREY))

    title = f"{flags['candidate']} against {flags['reference']}"
    return page.render(title, reports.worst_first(results), views)


def _check_outputs(outputs: dict[str, Path], pairs: "list[Pair]", flags: dict[str, Any]) -> None:
    """Check the reports' paths. Only an image or a baseline needs --overwrite to be replaced."""
    from restore_cli.batch.plan import check_distinct
    from restore_cli.files import atomic, formats

    if bool(flags["as_json"]) + list(outputs.values()).count(STREAM) > 1:
        raise UsageError("only one report can go to standard output")
    written = {name: path for name, path in outputs.items() if path != STREAM}
    read = [path for pair in pairs for path in pair.paths.values() if path]
    if flags["baseline"] and flags["baseline"] != flags["save_baseline"]:
        read.append(flags["baseline"])
    check_distinct(read, [(path, f"--{name}") for name, path in written.items()])
    for name, path in written.items():
        protected = name == "save-baseline" or (path.is_file() and formats.by_content(path))
        atomic.check_free(path, overwrite=bool(flags["overwrite"]) or not protected)


def _print(text: str | bytes) -> None:
    """Print text. A closed pipe, as after `head`, affects neither the exit code nor the reports."""
    with suppress(BrokenPipeError):
        click.echo(text, nl=False)


def _warnings_for_unused_options(
    flags: dict[str, Any], scoring: "Scoring", outputs: dict[str, Path]
) -> list[str]:
    from restore_cli import unused
    from restore_cli.files.find import is_folder

    inputs = filter(None, (flags[role] for role in ("candidate", "reference", "degraded")))
    causes: unused.Causes = {
        ("--recursive", "without a folder"): flags["recursive"] and not any(map(is_folder, inputs)),
        ("--overwrite", "when no file is written"): (
            flags["overwrite"] and set(outputs.values()) <= {STREAM}
        ),
        ("--crop", f"below the {scoring.align} px that --align crops"): (
            flags["crop"] is not None and scoring.crop < scoring.align
        ),
    }
    return unused.worded(causes)


@click.command("evaluate", epilog=EXAMPLES)
@click.argument("candidate", type=PATH)
@option(
    "--reference",
    required=True,
    type=PATH,
    help="The ground-truth image, or a folder whose images are paired with the candidates by name.",
)
@option(
    "--degraded",
    type=PATH,
    help="The image or folder before restoration. It adds isnr, the improvement in PSNR.",
)
@options.scoring
@option(
    "--data-range",
    metavar="X",
    help="The peak value for PSNR and SSIM.  [default: the full scale of an integer reference, or "
    "the maximum minus the minimum of a floating-point one]",
)
@option(
    "--min",
    "minimums",
    metavar="METRIC=X",
    multiple=True,
    help="Fail if an image's metric is below X. The option may be repeated.",
)
@option(
    "--max",
    "maximums",
    metavar="METRIC=X",
    multiple=True,
    help="Fail if an image's metric is above X. The option may be repeated.",
)
@option(
    "--baseline",
    type=PATH,
    help="Fail if an image scores worse than in this file from --save-baseline, or is missing.",
)
@option(
    "--tolerance",
    metavar="[METRIC=]X",
    multiple=True,
    help="How much worse than the baseline a metric may be.  [default: psnr=0.05]",
)
@option(
    "--save-baseline", type=PATH, help="Save the scores as a baseline file, if every image passes."
)
@options.json_output
@option(
    "--csv",
    type=PATH,
    is_flag=False,
    flag_value="-",
    metavar="[FILE]",
    help="Write the scores as CSV to FILE, or print them if FILE is left out.",
)
@option("--junit", type=PATH, help="Write a JUnit XML report, with one test case for each image.")
@option(
    "--markdown",
    type=PATH,
    help="Write a Markdown table of the scores, such as a CI job's summary.",
)
@option("--html", type=PATH, help="Write a self-contained HTML report with images and error maps.")
@options.together(
    options.recursive, options.overwrite, options.jobs, options.max_pixels, options.quiet
)
def command(**flags: Any) -> int:
    """Measure image quality against reference images.

    CANDIDATE is the image or folder to score. The exit code is 1 if an image fails --min, --max or
    --baseline, so the command can serve as a quality gate.
    """
    import json

    import msgspec

    from restore_cli import threads
    from restore_cli.evaluation import gates, reports
    from restore_cli.evaluation.pairs import pair_up, score_all
    from restore_cli.files import atomic

    minimums, maximums = (
        gates.parse_limits(flags["minimums"], "--min"),
        gates.parse_limits(flags["maximums"], "--max"),
    )
    items = [item if "=" in item else f"psnr={item}" for item in flags["tolerance"]]
    tolerances = gates.parse_limits(items, "--tolerance")
    if "isnr" in minimums | maximums | tolerances and not flags["degraded"]:
        raise UsageError("a gate on isnr needs --degraded")
    if tolerances and not flags["baseline"]:
        raise UsageError("--tolerance needs --baseline")
    baseline = gates.load_baseline(flags["baseline"]) if flags["baseline"] else None
    scoring = _choose_scoring(flags, baseline)
    others = {role: flags[role] for role in ("reference", "degraded") if flags[role]}
    pairs = pair_up(flags["candidate"], others, recursive=bool(flags["recursive"]))
    writers: dict[str, Callable[[list[Result]], str]] = {
        "csv": reports.as_csv,
        "junit": reports.as_junit,
        "markdown": reports.as_markdown,
        "html": lambda results: _html_report(pairs, results, scoring, flags),
        "save-baseline": lambda results: gates.baseline_text(results, scoring),
    }
    outputs = {name: path for name in writers if (path := flags[name.replace("-", "_")])}
    _check_outputs(outputs, pairs, flags)
    warn(*_warnings_for_unused_options(flags, scoring, outputs))

    results = []
    with threads.limited(flags["jobs"] or threads.available()):
        with progress_bar(len(pairs), "image", bool(flags["quiet"])) as bar:
            for result in score_all(pairs, scoring, flags["max_pixels"]):
                results.append(result)
                bar.update()
        gates.check_limits(results, minimums, maximums)
        new = gates.check_baseline(results, baseline, tolerances) if baseline else []
        if flags["as_json"]:
            document = reports.document(results) | {"settings": msgspec.to_builtins(scoring)}
            _print(json.dumps(document, indent=2, allow_nan=False) + "\n")
        elif STREAM not in outputs.values():
            _print(reports.table(results) + "\n")
        failed = [result for result in results if result.problems]
        for result in failed:
            print_message("failed", f"{result.name}: {'; '.join(result.problems)}")
        warn(*reports.warnings(results))
        if new:
            warn(f"{len(new)} of the images are not in the baseline, such as {new[0]}")
        if failed and outputs.pop("save-baseline", None):
            print_message("warning", "no baseline was saved, as the run failed")
        for name, path in outputs.items():
            if path == STREAM:
                _print(writers[name](results).encode("utf-8", "backslashreplace"))
            else:
                atomic.write_text(path, writers[name](results))
    return 1 if any(result.failures for result in results) else 3 if failed else 0
