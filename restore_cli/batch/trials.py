"""Restore one image in several ways, for `compare`."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from restore_cli import config, files, methods, operations, unused
from restore_cli.batch import local
from restore_cli.batch.job import Job, run
from restore_cli.batch.plan import check_distinct
from restore_cli.errors import InputError, warn
from restore_cli.evaluation import page
from restore_cli.evaluation.compositing import BACKGROUNDS, MID_GREY
from restore_cli.evaluation.pairs import Pair, Result, load
from restore_cli.evaluation.score import Compared, Scoring, score
from restore_cli.files import atomic, formats
from restore_cli.files.picture import from_array
from restore_cli.pipeline.settings import Progress
from restore_cli.psf import sources
from restore_cli.psf.estimate.options import Auto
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
        self.source, self.reference, self.scoring, self.index = (
            source,
            reference,
            scoring,
            folder / "index.html",
        )
        first = next(iter(runs.values())).for_input(source)
        self.max_pixels = first.options.max_pixels
        try:
            pictures = files.read(source, self.max_pixels)
            self._load("", source)
        except InputError as error:
            raise InputError(f"{source}: {error}") from error
        # A lossy format would add its own artefacts to the results that are compared.
        kind = formats.output_for(pictures[0].format)
        lossy = pictures[0].lossy or kind == "jpeg"
        kind = "tiff" if lossy or first.options.dtype else kind
        suffix = formats.FORMATS[kind].suffixes[0]
        targets = {label: folder / (re.sub(r"[^\w.=-]", "_", label) + suffix) for label in runs}
        outputs = [(self.index, "the page"), *((path, label) for label, path in targets.items())]
        check_distinct([source, *filter(None, [reference])], outputs)
        for path, _ in outputs:
            atomic.check_free(path, overwrite=first.options.overwrite)
        if isinstance(psf := first.psf, Auto):
            estimate = operations.estimate_psf(pictures[0], first)
            warn(*estimate.model("auto").warnings)
            volumetric = estimate.model("auto").volumetric
            psf = psf if volumetric or estimate.kind == "optics" else estimate.fields[0].kernels
        else:
            picture = first.options.with_voxel_size(pictures[0])
            volumetric = sources.blur_model(psf, first.options.cleaning, picture).volumetric
        runs = _for_volumes(runs) if volumetric else runs
        self.jobs = {
            label: Job(source, targets[label], settings._replace(psf=psf, mask=first.mask), kind)
            for label, settings in runs.items()
        }

    def _load(
        self, label: str, candidate: Path, backgrounds: Sequence[float] = BACKGROUNDS
    ) -> Compared:
        paths: dict[str, Path | None] = {"candidate": candidate, "degraded": self.source}
        pair = Pair(label, paths | {"reference": self.reference or self.source})
        return load(pair, self.scoring, self.max_pixels, backgrounds)

    def run(self) -> Iterator[Result]:
        """Run the jobs one at a time, so that their timings are comparable."""
        for label, job in self.jobs.items():
            [record] = local.run_all([job], work=_run_after_warm_up)
            scores = {"seconds": record.seconds}
            if record.error:
                yield Result(label, error=record.error)
            elif self.reference:
                images = self._load(label, job.target)
                warnings = record.warnings + images.warnings
                yield Result(label, score(images) | scores, warnings=warnings)
            else:
                yield Result(label, scores, warnings=record.warnings)

    def page(self, results: list[Result]) -> str:
        def views(result: Result) -> page.Views:
            images = self._load(result.name, self.jobs[result.name].target, MID_GREY)
            shown = page.Views.of(images)
            return shown if self.reference else shown._replace(reference=None)

        return page.render(f"{self.source.name}: {len(results)} restorations", results, views)


def _run_after_warm_up(job: Job, thread_count: int, progress: Progress | None) -> Record:
    """Run a job after a tiny warm-up, so that its timing excludes loading and compiling."""
    tiny = from_array(np.random.default_rng(0).integers(0, 255, (16, 16), np.uint8))
    with suppress(Exception):  # the real run reports it
        operations.restored([tiny], job.settings._replace(psf=Identity(), mask=None))
    return run(job, thread_count, progress)
