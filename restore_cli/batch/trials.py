"""Restore one image in several ways, for `compare`."""

import re
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import structs

from restore_cli import config, files, methods, operations, threads, unused
from restore_cli.batch import local
from restore_cli.batch.job import Job, run
from restore_cli.batch.plan import check_distinct
from restore_cli.errors import InputError, cause_of, warn
from restore_cli.evaluation import page
from restore_cli.evaluation.compositing import MID_GREY
from restore_cli.evaluation.pairs import Result, read_intact
from restore_cli.evaluation.score import Scoring, prepare, score
from restore_cli.files import atomic, formats
from restore_cli.files.picture import Picture, from_array
from restore_cli.pipeline.rectangle import Rectangle
from restore_cli.pipeline.settings import Observer, Progress
from restore_cli.psf.shapes import Identity
from restore_cli.records import Record
from restore_cli.specs import unknown


def variants(
    flags: dict[str, Any], names: list[str], params: dict[str, str], sweep: tuple[str, str] | None
) -> dict[str, config.Settings]:
    """Return the settings of each run, by its label."""
    distinct = [name for name in methods.names() if name not in methods.SOLVERS]
    names = names or ([methods.DEFAULT] if sweep else distinct)
    known = {name: methods.load(name).__struct_fields__ for name in names}
    for key in params:
        if key not in (every := [field for fields in known.values() for field in fields]):
            raise unknown("--set key", key, every)
    runs = {}
    for name in names:
        for value in sweep[1].split(",") if sweep else [""]:
            own = {key: given for key, given in params.items() if key in known[name]}
            values = flags | {"method": name, "params": own}
            if sweep:
                (values if sweep[0] == "noise" else own)[sweep[0]] = value.strip()
            label = f"{name} {sweep[0]}={value.strip()}" if sweep else name
            merged = config.merge({}, values)
            runs[label] = config.settings(merged, restoring=True)
            warn(*unused.of_settings(runs[label], merged, values))
    if sweep and (flags["noise"] if sweep[0] == "noise" else sweep[0] in params):
        given = "--noise" if sweep[0] == "noise" else f"--set {sweep[0]}"
        warn(f"{given} has no effect beside a sweep of it")
    return runs


def _for_volumes(runs: dict[str, config.Settings]) -> dict[str, config.Settings]:
    """Drop the methods that do not support volumes. If none does, each run reports that itself."""
    supported = {
        k: run
        for k, run in runs.items()
        if run.restoration and run.restoration.method.takes_volumes
    }
    if supported and (
        others := dict.fromkeys(run.method for k, run in runs.items() if k not in supported)
    ):
        warn(f"these methods cannot take volumes, and are left out: {', '.join(others)}")
    return supported or runs


class Comparison:
    """The runs of one comparison. The constructor checks all inputs and outputs."""

    def __init__(
        self,
        source: Path,
        reference: Path | None,
        folder: Path,
        runs: dict[str, config.Settings],
        scoring: Scoring,
    ) -> None:
        self.source, self.reference, self.index = source, reference, folder / "index.html"
        first = next(iter(runs.values())).for_input(source)
        self.max_pixels = first.options.max_pixels
        self.pictures = pictures = read_intact(source, self.max_pixels)
        truth = read_intact(reference, self.max_pixels) if reference else pictures
        try:
            prepare(pictures, truth, None, scoring)
        except InputError as error:
            raise InputError(f"{source}: {error}") from error
        self.before, self.truth = map(scoring.within_region, (pictures, truth))
        self.rectangle = Rectangle.parse(scoring.region) if scoring.region else None
        self.scoring = structs.replace(scoring, region=None)  # The results are cut out already.
        # A lossy format would add its own artefacts to the results that are compared.
        kind = formats.output_for(pictures[0].format)
        lossy = pictures[0].lossy or kind == "jpeg"
        kind = (
            "tiff" if lossy or first.options.dtype or (self.rectangle and kind != "png") else kind
        )
        suffix = formats.FORMATS[kind].suffixes[0]
        targets = {label: folder / (re.sub(r"[^\w.=-]", "_", label) + suffix) for label in runs}
        outputs = [(self.index, "the page"), *((path, label) for label, path in targets.items())]
        check_distinct([source, *filter(None, [reference])], outputs)
        for path, _ in outputs:
            atomic.check_free(path, overwrite=first.options.overwrite)
        # The PSF is estimated once, and serves every run.
        choice = operations.choose_psf(pictures, first)
        warn(*choice.models[0].warnings)
        runs = _for_volumes(runs) if choice.models[0].volumetric else runs
        shared: dict[str, Any] = {"psf": first.psf, "mask": first.mask, "estimate": choice.estimate}
        self.jobs = {
            label: Job(source, targets[label], each._replace(**shared), kind)
            for label, each in runs.items()
        }

    def _read_result(self, label: str) -> list[Picture]:
        return read_intact(self.jobs[label].target, self.max_pixels)

    def _preview(self, job: Job, rectangle: Rectangle) -> Record:
        """Decide on the whole image, and solve and write only the rectangle."""
        window = np.zeros(self.pictures[0].pixels.shape[-3:-1], bool)
        window[rectangle.box] = True
        _warm_up(job)
        started = time.perf_counter()
        try:
            with threads.limited(job.settings.options.jobs or threads.available()):
                results, record = operations.restored(
                    self.pictures, job.settings, Observer(window=window)
                )
            parts = [_without_file_metadata(rectangle.of_picture(each)) for each in results]
            files.write(job.target, parts, str(job.format))
        except InputError as error:
            return job.record("failed", error=cause_of(error))
        return job.record("done", record, seconds=round(time.perf_counter() - started, 4))

    def run(self) -> Iterator[Result]:
        """Run the jobs one at a time, so that their timings are comparable."""
        for label, job in self.jobs.items():
            if self.rectangle:
                record = self._preview(job, self.rectangle)
            else:
                [record] = local.run_all([job], work=_run_after_warm_up)
            scores = {"seconds": record.seconds}
            if record.error:
                yield Result(label, error=record.error)
            elif self.reference:
                scored = score(self._read_result(label), self.truth, self.before, self.scoring)
                warnings = record.warnings + scored.warnings
                yield Result(label, scored.scores | scores, warnings=warnings)
            else:
                yield Result(label, scores, warnings=record.warnings)

    def page(self, results: list[Result]) -> str:
        def views(result: Result) -> page.Views:
            restored = self._read_result(result.name)
            images = prepare(restored, self.truth, self.before, self.scoring, MID_GREY)
            shown = page.Views.of(images)
            return shown if self.reference else shown._replace(reference=None)

        return page.render(f"{self.source.name}: {len(results)} restorations", results, views)


def _without_file_metadata(picture: Picture) -> Picture:
    """Keep only what a viewer needs, since sky coordinates and the like describe the whole."""
    kept = "colour", "extras", "spare", "axes", "acquisition", "white", "linear", "icc", "cicp"
    return Picture(picture.pixels, **{name: getattr(picture, name) for name in kept})


def _warm_up(job: Job) -> None:
    """Restore a tiny image, so that the job's timing excludes loading and compiling."""
    tiny = from_array(np.random.default_rng(0).integers(0, 255, (16, 16), np.uint8))
    with suppress(Exception):  # the real run reports it
        operations.restored([tiny], job.settings._replace(psf=Identity(), mask=None))


def _run_after_warm_up(job: Job, thread_count: int, progress: Progress | None) -> Record:
    _warm_up(job)
    return run(job, thread_count, progress)
