"""The part that `degrade` and `restore` share: plan the jobs, run them and print the results."""

import json
import shutil
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Generator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import click

from restore_cli import config, container, unused
from restore_cli.batch import local, series
from restore_cli.batch.job import Job
from restore_cli.batch.plan import all_jobs, plan
from restore_cli.cli.options import STREAM
from restore_cli.cli.output import print_message, progress_bar
from restore_cli.errors import UsageError, logger, warn
from restore_cli.files import atomic, formats
from restore_cli.files.find import is_folder
from restore_cli.psf.shapes import Shape
from restore_cli.records import Record


def _plan_streams(
    inputs: list[Path], output: Path, settings: config.Settings, spool: Path
) -> list[Job]:
    """Plan a job on standard input or output, which go through files in the folder `spool`."""
    if len(inputs) > 1 or is_folder(inputs[0]):
        raise UsageError("'-' takes exactly one image")
    if settings.options.scheduler:
        raise UsageError("a cluster cannot reach standard input or output")
    if inputs == [STREAM]:
        if not sys.stdin or sys.stdin.isatty():
            raise UsageError("'-' reads standard input, which is a terminal or is closed")
        with (spool / "stdin").open("wb") as stream:
            shutil.copyfileobj(sys.stdin.buffer, stream)
        kind = formats.by_content(spool / "stdin")
        suffix = formats.FORMATS[kind].suffixes[0] if kind else ""
        inputs = [(spool / "stdin").rename(spool / f"stdin{suffix}")]
    if output == STREAM and (not sys.stdout or sys.stdout.isatty()):
        raise UsageError("'-o -' writes to standard output, which is a terminal or is closed")
    jobs = plan(inputs, spool / "out" if output == STREAM else output, settings)
    for name in filter(None, (job.written_format() for job in jobs if output == STREAM)):
        if formats.FORMATS[name].markers:
            raise UsageError(f"'-o -' cannot take {name.upper()}, which is a folder; give --format")
    return jobs


def _run_jobs(jobs: list[Job], settings: config.Settings, quiet: bool) -> Generator[Record]:
    """Run the jobs. The progress bar counts images, or a single image's iterations or tiles."""
    yield from (job.record("skipped") for job in jobs if job.skip)
    todo, address = [job for job in jobs if not job.skip], settings.options.scheduler
    single = len(todo) == 1
    with progress_bar(None if single else len(todo), "step" if single else "image", quiet) as bar:

        def advance(done: int, total: int | None) -> None:
            bar.total = total
            bar.update(done - bar.n)

        progress = advance if single and not bar.disable else None
        if address and todo:
            from restore_cli.batch import cluster

            records = cluster.run_all(todo, address, progress)
        else:
            records = local.run_all(todo, progress)
        try:
            with closing(records):
                for record in records:
                    bar.clear()
                    yield record
                    bar.update(not single)
        finally:
            residuals = (job.residual[0] for job in jobs if job.residual)
            atomic.clear_leftovers([*(job.target for job in jobs), *residuals])


def _write_histories(histories: dict[str, Any], options: config.Options) -> None:
    if not histories:
        return
    from restore_cli.batch import history

    for path, write in ((options.history, history.write_csv), (options.plot, history.write_plot)):
        if path:
            write(Path(path), dict(sorted(histories.items())))


def _warnings_for_format_options(
    jobs: list[Job], settings: config.Settings, flags: dict[str, Any]
) -> list[str]:
    """Warn of each option that none of the outputs' formats supports."""
    options, each = settings.options, settings.psf
    in_pixels = all(isinstance(one, Shape) for one in (each if isinstance(each, tuple) else [each]))
    needs = {
        "--quality": options.quality and ("quality",),
        "--provenance": flags["provenance"] and ("history", "xmp"),
        "--voxel-size with a PSF in pixels": options.voxel_size and in_pixels and ("ome",),
    }
    written = {name for job in jobs if any(needs.values()) and (name := job.written_format())}
    supported = {word for name in written for word in formats.FORMATS[name].holds.split()}
    where = f"on {' or '.join(sorted(written)).upper()} output"
    return unused.worded(
        {
            (flag, where): written and supported.isdisjoint(words)
            for flag, words in needs.items()
            if words
        }
    )


def _warnings_for_unused_options(
    jobs: list[Job], inputs: list[Path], output: Path, settings: config.Settings
) -> list[str]:
    """Warn of each option that has no effect on these jobs."""
    options, budget = settings.options, settings.restoration and settings.restoration.memory
    idle = all(job.skip for job in jobs)
    causes: unused.Causes = {
        ("--recursive", "without a folder"): options.recursive and not any(map(is_folder, inputs)),
        ("--overwrite", "on standard output"): (
            options.overwrite and output == STREAM and not (options.history or options.plot)
        ),
        ("--skip-existing", "on standard output"): options.skip_existing and output == STREAM,
        ("--history", "when no image is to be done"): options.history and idle,
        ("--plot", "when no image is to be done"): options.plot and idle,
    }
    found = unused.worded(causes)
    if not jobs:
        found.append(f"--shard {options.shard} holds no image")
    if budget and budget > container.memory() and not options.scheduler:
        available = container.memory() // 2**20
        found.append(f"--memory {options.memory} is more than the {available}M that are available")
    return found


def _print_messages(record: Record, quiet: bool, *, strict: bool) -> None:
    """Print one image's error, warnings and notes. A PSF file's warnings appear once a batch."""
    name = record.input
    if record.error:
        print_message("error", f"{name}: {record.error}")
    if strict and record.warnings:
        print_message("failed", f"{name}: {'; '.join(record.warnings)}")
    else:
        warn(*(each if each.startswith("PSF ") else f"{name}: {each}" for each in record.warnings))
    for note in record.notes:
        logger.info("%s: %s", name, note)
    if record.resumed and not quiet:
        print_message("", f"{name}: resumed, reusing {record.resumed} finished pieces")
    if record.psf_estimate and not quiet:
        print_message("", f"{name}: PSF {record.psf_estimate.summary}")
    if record.planes and (stars := record.planes[0].stars) and not quiet:
        before, after = stars.fwhm_before, stars.fwhm_after
        print_message("", f"{name}: stars {before:.1f} px wide before, {after:.1f} after (FWHM)")


def run(flags: dict[str, Any], *, restoring: bool) -> int:
    """Run `restore` or `degrade` with the parsed options, and return the exit code."""
    inputs, output, path = list(flags.pop("inputs")), flags.pop("output"), flags.pop("config")
    as_json, quiet, dry_run = (bool(flags.pop(key)) for key in ("as_json", "quiet", "dry_run"))
    stated = config.load(path) if path else {}
    others = unused.for_the_other_command(stated, restoring=restoring)
    stated = {key: value for key, value in stated.items() if key not in others}
    values = config.merge(stated, flags)
    settings = config.settings(values, restoring=restoring)
    if as_json and output == STREAM:
        raise UsageError("--json and '-o -' both need standard output")
    started, counts, histories = time.perf_counter(), Counter[str](), {}
    reviewed, warned = list[Record](), 0
    with ExitStack() as stack:
        if STREAM in (*inputs, output):
            spool = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            jobs = _plan_streams(inputs, output, settings, spool)
        else:
            jobs = plan(inputs, output, settings)
        warn(*unused.of_settings(settings, values, flags), *unused.of_config(stated, values))
        warn(
            *_warnings_for_format_options(jobs, settings, flags),
            *_warnings_for_unused_options(jobs, inputs, output, settings),
        )
        if others:
            other = "degrade" if restoring else "restore"
            logger.info("only %s reads the config's %s", other, ", ".join(others))
        decisions, options = None, settings.options
        wanted = options.save_config or (options.series and not all(job.skip for job in jobs))
        if wanted and not dry_run:
            sharded = options.shard and STREAM not in (*inputs, output)
            if every := all_jobs(inputs, output, settings) if sharded else jobs:
                decisions = series.decide(every, settings)
                jobs = [job._replace(settings=decisions.applied_to(job.settings)) for job in jobs]
        planned = (job.record("skipped" if job.skip else "planned") for job in jobs)
        records = planned if dry_run else _run_jobs(jobs, settings, quiet)
        for record in stack.enter_context(closing(records)):
            if decisions and record.status == "done":
                record.warnings += decisions.warnings_for(str(record.input))
            record.input = name = "-" if inputs == [STREAM] else str(record.input)
            counts[str(record.status)] += 1
            if record.history is not None:
                histories[name] = record.history
            if options.html and not dry_run:
                reviewed.append(record)
            warned += bool(record.warnings)
            _print_messages(record, quiet, strict=options.strict)
            if as_json:
                click.echo(json.dumps(record.as_json(), allow_nan=False))
            elif dry_run:
                target = "-" if output == STREAM else record.output
                note = " (exists, skipped)" if record.status == "skipped" else ""
                click.echo(f"{name} -> {target}{note}")
        if output == STREAM and counts["done"]:
            with jobs[0].target.open("rb") as stream:
                shutil.copyfileobj(stream, sys.stdout.buffer)
    _write_histories(histories, options)
    if options.html and reviewed:
        from restore_cli.batch import review

        atomic.write_text(Path(options.html), review.render(output, reviewed))
    if not (quiet or dry_run or output == STREAM or (len(jobs) == 1 and counts["failed"])):
        summary = ", ".join(f"{count} {status}" for status, count in sorted(counts.items()))
        print_message(
            "", f"{summary or 'nothing to do'} in {time.perf_counter() - started:.1f} s: {output}"
        )
    return 1 if options.strict and warned else 3 if counts["failed"] else 0
