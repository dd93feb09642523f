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
    from restore_cli.evaluation.pairs import Pair, Result
    from restore_cli.evaluation.run import Evaluation
    from restore_cli.evaluation.score import Scoring

EXAMPLES = """\b
Examples:
  restore-cli evaluate frames --max edge_width=1.5 --max noise=4
  restore-cli evaluate chart.tif --metric mtf50 --region 200,140,80,120
  restore-cli evaluate out.png --reference truth.png --degraded blurred.png
  restore-cli evaluate out --reference truth --min psnr=30 --min ssim=0.9
  restore-cli evaluate out --reference truth --save-baseline quality.json
  restore-cli evaluate out --reference truth --baseline quality.json \\
      --junit junit.xml --html report.html

Metrics without a reference: noise and edge_width, and on request mtf50 and resolution.
With a reference: psnr, ssim, ms_ssim, mse and mae; isnr with --degraded; and on request
worst_psnr, delta_e and flip.
"""


def _evaluation(flags: dict[str, Any]) -> "Evaluation":
    from restore_cli.evaluation import gates
    from restore_cli.evaluation.catalogue import BASIC_MEASURES
    from restore_cli.evaluation.run import Evaluation, Gates, choose_scoring
    from restore_cli.evaluation.score import Scoring
    from restore_cli.specs import key_of

    defaults = ("psnr",) if flags["reference"] else BASIC_MEASURES
    items = [
        f"{name}={item}" for item in flags["tolerance"] if "=" not in item for name in defaults
    ]
    checks = Gates(
        gates.parse_limits(flags["minimums"], "--min"),
        gates.parse_limits(flags["maximums"], "--max"),
        gates.load_baseline(flags["baseline"]) if flags["baseline"] else None,
        gates.parse_tolerances(items + [item for item in flags["tolerance"] if "=" in item]),
        bool(flags["strict"]),
    )
    scoring = choose_scoring(
        {key: flags[key] for key in Scoring.__struct_fields__}, checks.baseline
    )
    others = {role: flags[role] for role in ("reference", "degraded") if flags[role]}
    metrics = [key_of(name) for item in flags["metrics"] for name in item.split(",")]
    return Evaluation(flags["candidate"], others, scoring, checks, metrics, flags["max_pixels"])


def _check_outputs(outputs: dict[str, Path], pairs: "list[Pair]", flags: dict[str, Any]) -> None:
    """Check the reports' paths. Only an image or a baseline needs --overwrite to be replaced."""
    from restore_cli.batch.plan import check_distinct
    from restore_cli.files import atomic

    if bool(flags["as_json"]) + list(outputs.values()).count(STREAM) > 1:
        raise UsageError("only one report can go to standard output")
    written = {name: path for name, path in outputs.items() if path != STREAM}
    read = [path for pair in pairs for path in pair.paths.values() if path]
    if flags["baseline"] and flags["baseline"] != flags["save_baseline"]:
        read.append(flags["baseline"])
    check_distinct(read, [(path, f"--{name}") for name, path in written.items()])
    for name, path in written.items():
        if name == "save-baseline" or flags["overwrite"]:
            atomic.check_free(path, overwrite=bool(flags["overwrite"]))
        else:
            atomic.check_replaceable_by_report(path)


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
        ("--align", "without --reference"): flags["align"] and not flags["reference"],
        ("--data-range", "without --reference"): flags["data_range"] and not flags["reference"],
        ("--crop", f"below the {scoring.align} px that --align crops"): (
            flags["crop"] is not None and scoring.crop < scoring.align
        ),
    }
    return unused.worded(causes)


@click.command("evaluate", epilog=EXAMPLES)
@click.argument("candidate", type=PATH)
@option(
    "--reference",
    type=PATH,
    help="The ground-truth image, or a folder whose images are paired with the candidates by name. "
    "Without it, the noise and the sharpness are measured.",
)
@option(
    "--degraded",
    type=PATH,
    help="The image or folder before restoration. It adds isnr, the improvement in PSNR.",
)
@option(
    "--metric",
    "metrics",
    metavar="NAME",
    multiple=True,
    help="Add a metric, as does a gate that names one. The option may be repeated.",
)
@options.region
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
    help="How much worse than the baseline a metric may be, in its own units or with %.  "
    "[default: psnr=0.05; without a reference, noise=10% and edge_width=10%]",
)
@options.flag("--strict", help="Fail an image that gets a warning.")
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
    """Measure image quality, with or without reference images.

    CANDIDATE is the image or folder to score. The exit code is 1 if an image fails --min, --max or
    --baseline, so the command can serve as a quality gate.
    """
    import json

    import msgspec

    from restore_cli import threads
    from restore_cli.evaluation import gates, reports
    from restore_cli.files import atomic

    evaluation = _evaluation(flags)
    scoring, pairs = evaluation.scoring, evaluation.pairs(recursive=bool(flags["recursive"]))
    writers: dict[str, Callable[[list[Result]], str]] = {
        "csv": reports.as_csv,
        "junit": reports.as_junit,
        "markdown": reports.as_markdown,
        "html": lambda results: evaluation.page(pairs, results),
        "save-baseline": lambda results: gates.baseline_text(results, scoring),
    }
    outputs = {name: path for name in writers if (path := flags[name.replace("-", "_")])}
    _check_outputs(outputs, pairs, flags)
    warn(*_warnings_for_unused_options(flags, scoring, outputs))

    with threads.limited(flags["jobs"] or threads.available()):
        with progress_bar(len(pairs), "image", bool(flags["quiet"])) as bar:
            results = evaluation.run(pairs, bar.update)
        if flags["as_json"]:
            document = reports.document(results) | {"settings": msgspec.to_builtins(scoring)}
            _print(json.dumps(document, indent=2, allow_nan=False) + "\n")
        elif STREAM not in outputs.values():
            _print(reports.table(results) + "\n")
        failed = [result for result in results if result.problems]
        for result in failed:
            print_message("failed", f"{result.name}: {'; '.join(result.problems)}")
        warn(*reports.warnings(results))
        if failed and outputs.pop("save-baseline", None):
            print_message("warning", "no baseline was saved, as the run failed")
        for name, path in outputs.items():
            if path == STREAM:
                _print(writers[name](results).encode("utf-8", "backslashreplace"))
            else:
                atomic.write_text(path, writers[name](results))
    return 1 if any(result.failures for result in results) else 3 if failed else 0
