"""restore-cli evaluate"""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click import option

from restore_cli.cli import options
from restore_cli.cli.options import PATH, STREAM
from restore_cli.cli.output import progress_bar, say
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


def _scoring(flags: dict[str, Any], baseline: "Baseline | None") -> "Scoring":
    """A baseline's settings apply, as its scores mean nothing under others."""
    from restore_cli.evaluation.score import Scoring
    from restore_cli.specs import build

    given = {key: flags[key] for key in Scoring.__struct_fields__ if flags[key] is not None}
    how = build(Scoring, given, "option")
    if baseline is None:
        return how
    for key in given:
        if (saved := getattr(baseline.settings, key)) != getattr(how, key):
            raise UsageError(f"the baseline was saved with {key} {saved}, not {given[key]}")
    return baseline.scoring


def _page(
    pairs: "list[Pair]", results: "list[Result]", how: "Scoring", flags: dict[str, Any]
) -> str:
    from restore_cli.evaluation import page, reports
    from restore_cli.evaluation.pairs import load
    from restore_cli.evaluation.seen import MID_GREY

    named = {pair.name: pair for pair in pairs}

    def views(result: "Result") -> page.Views:
        return page.Views.of(load(named[result.name], how, flags["max_pixels"], MID_GREY))

    title = f"{flags['candidate']} against {flags['reference']}"
    return page.render(title, reports.worst_first(results), views)


def _check_outputs(outputs: dict[str, Path], pairs: "list[Pair]", flags: dict[str, Any]) -> None:
    """Reports are made anew on each run, but never in place of an image or a baseline."""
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
        precious = name == "save-baseline" or (path.is_file() and formats.by_content(path))
        atomic.check_free(path, overwrite=bool(flags["overwrite"]) or not precious)


def _print(text: str | bytes) -> None:
    """A reader that leaves early, as `head` does, changes neither the verdict nor the reports."""
    with suppress(BrokenPipeError):
        click.echo(text, nl=False)


def _unused(flags: dict[str, Any], how: "Scoring", outputs: dict[str, Path]) -> list[str]:
    from restore_cli import unused
    from restore_cli.files.find import is_folder

    inputs = filter(None, (flags[role] for role in ("candidate", "reference", "degraded")))
    causes: unused.Causes = {
        ("--recursive", "without a folder"): flags["recursive"] and not any(map(is_folder, inputs)),
        ("--overwrite", "when no file is written"): (
            flags["overwrite"] and set(outputs.values()) <= {STREAM}
        ),
        ("--crop", f"below the {how.align} px that --align crops"): (
            flags["crop"] is not None and how.crop < how.align
        ),
    }
    return unused.worded(causes)


@click.command("evaluate", epilog=EXAMPLES)
@click.argument("candidate", type=PATH)
@option("--reference", required=True, type=PATH, help="The true image, or a folder paired by name.")
@option("--degraded", type=PATH, help="What the candidate was restored from, for isnr.")
@options.scoring
@option(
    "--data-range",
    metavar="X",
    help="The peak.  [default: the reference's full scale, or a float's span]",
)
@option("--min", "least", metavar="METRIC=X", multiple=True, help="Fail any image under this.")
@option("--max", "most", metavar="METRIC=X", multiple=True, help="Fail any image over this.")
@option(
    "--baseline", type=PATH, help="Fail any image that falls behind this record, or is missing."
)
@option(
    "--tolerance",
    metavar="[METRIC=]X",
    multiple=True,
    help="How far behind is allowed.  [default: psnr=0.05]",
)
@option("--save-baseline", type=PATH, help="Record the scores, if the run passes.")
@options.flag("--json", "as_json", help="Print one JSON document.")
@option(
    "--csv",
    type=PATH,
    is_flag=False,
    flag_value="-",
    metavar="[FILE]",
    help="Print CSV, or write it to FILE.",
)
@option("--junit", type=PATH, help="Write a JUnit XML report.")
@option("--markdown", type=PATH, help="Write a job summary.")
@option("--html", type=PATH, help="Write one offline page, with pictures.")
@options.together(
    options.recursive, options.overwrite, options.jobs, options.max_pixels, options.quiet
)
def command(**flags: Any) -> int:
    """Score images against references, and gate on the scores."""
    import json

    import msgspec

    from restore_cli import threads
    from restore_cli.evaluation import gates, reports
    from restore_cli.evaluation.pairs import pair_up, score_all
    from restore_cli.files import atomic

    least, most = (
        gates.parse_limits(flags["least"], "--min"),
        gates.parse_limits(flags["most"], "--max"),
    )
    items = [item if "=" in item else f"psnr={item}" for item in flags["tolerance"]]
    tolerances = gates.parse_limits(items, "--tolerance")
    if "isnr" in least | most | tolerances and not flags["degraded"]:
        raise UsageError("a gate on isnr needs --degraded")
    if tolerances and not flags["baseline"]:
        raise UsageError("--tolerance needs --baseline")
    baseline = gates.load_baseline(flags["baseline"]) if flags["baseline"] else None
    how = _scoring(flags, baseline)
    others = {role: flags[role] for role in ("reference", "degraded") if flags[role]}
    pairs = pair_up(flags["candidate"], others, recursive=bool(flags["recursive"]))
    writers: dict[str, Callable[[list[Result]], str]] = {
        "csv": reports.as_csv,
        "junit": reports.as_junit,
        "markdown": reports.as_markdown,
        "html": lambda results: _page(pairs, results, how, flags),
        "save-baseline": lambda results: gates.baseline_text(results, how),
    }
    outputs = {name: path for name in writers if (path := flags[name.replace("-", "_")])}
    _check_outputs(outputs, pairs, flags)
    warn(*_unused(flags, how, outputs))

    results = []
    with threads.limited(flags["jobs"] or threads.available()):
        with progress_bar(len(pairs), "image", bool(flags["quiet"])) as bar:
            for result in score_all(pairs, how, flags["max_pixels"]):
                results.append(result)
                bar.update()
        gates.check_limits(results, least, most)
        new = gates.check_baseline(results, baseline, tolerances) if baseline else []
        if flags["as_json"]:
            document = reports.document(results) | {"settings": msgspec.to_builtins(how)}
            _print(json.dumps(document, indent=2, allow_nan=False) + "\n")
        elif STREAM not in outputs.values():
            _print(reports.table(results) + "\n")
        failed = [result for result in results if result.problems]
        for result in failed:
            say("failed", f"{result.name}: {'; '.join(result.problems)}")
        warn(*reports.warnings(results))
        if new:
            warn(f"{len(new)} not in the baseline, such as {new[0]}")
        if failed and outputs.pop("save-baseline", None):
            say("warning", "no baseline was saved, as the run failed")
        for name, path in outputs.items():
            if path == STREAM:
                _print(writers[name](results).encode("utf-8", "backslashreplace"))
            else:
                atomic.write_text(path, writers[name](results))
    return 1 if any(result.failures for result in results) else 3 if failed else 0
