"""Turn inputs into jobs. Every usage error that can be found early is raised before any work."""

import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from msgspec import structs

from restore_cli import threads
from restore_cli.batch.job import Job
from restore_cli.config import Options, Settings
from restore_cli.errors import UsageError, warn
from restore_cli.files import atomic, find, formats, integrity
from restore_cli.psf import sources as psfs
from restore_cli.psf.estimate.options import Auto

IGNORES_CASE = sys.platform in ("darwin", "win32")
"""Whether the system's usual file system takes `A.png` and `a.png` for one file."""


def _images_in(folder: Path, outputs: Sequence[Path], recursive: bool) -> list[Path]:
    found = find.search(folder, recursive=recursive, skip=outputs)
    if not found.images:
        hints = found.warnings()
        if found.subfolders:
            hints.append("-r descends into subfolders")
        raise UsageError("; ".join([f"{folder}: no images in this folder", *hints]))
    warn(*found.warnings())
    return found.images


def _sources(inputs: Sequence[Path], outputs: Sequence[Path], recursive: bool) -> dict[Path, Path]:
    """Map each input file to its relative name inside the output folder."""
    sources: dict[Path, Path] = {}
    for given in inputs:
        if find.is_folder(given):
            found = _images_in(given, outputs, recursive)
            sources |= {path: path.relative_to(given) for path in found}
        elif given.exists():
            sources[given] = Path(given.name or given.resolve().name)
        else:
            raise UsageError(f"{given}: no such file or folder")
    return sources


def _check_writable(name: str | None, given: object) -> None:
    if name is None or formats.FORMATS[name].written_as:
        known = ", ".join(name for name, kind in formats.FORMATS.items() if not kind.written_as)
        raise UsageError(f"{given}: cannot write this format; known: {known}")
    formats.FORMATS[name].check_installed()


def _output_name(source: Path, name: Path) -> Path:
    """Return the input's name, with another suffix if its format cannot be written."""
    own = find.format_of(source)
    other = own and formats.FORMATS[own].written_as
    return formats.with_suffix(name, formats.FORMATS[other].suffixes[0]) if other else name


def _targets(
    sources: dict[Path, Path], output: Path, single: bool, options: Options
) -> dict[Path, tuple[Path, str | None]]:
    """Map each source to its output, and to the output format if the user chose one."""
    chosen = formats.by_suffix(options.format) if options.format else None
    named = None if find.is_folder(output) else formats.by_name(output)
    if single and (named or (find.OTHER_NAME.fullmatch(output.name) and not output.is_dir())):
        _check_writable(named, output)
        if chosen and formats.family(chosen) != formats.family(str(named)):
            raise UsageError(f"--format {options.format} contradicts the name {output}")
        return dict.fromkeys(sources, (output, named))
    if named:
        warn(f"{output} is a folder here, whatever its name; --format chooses the format")
    if options.format:
        _check_writable(chosen, f"--format {options.format}")
        suffix = "." + options.format.lower().removeprefix(".")
        names = {path: formats.with_suffix(name, suffix) for path, name in sources.items()}
    else:
        names = {path: _output_name(path, name) for path, name in sources.items()}
    return {path: (output / name, chosen) for path, name in names.items()}


def _residuals(
    sources: dict[Path, Path], single: bool, options: Options
) -> dict[Path, tuple[Path, str | None]]:
    """Name each residual's file. In a folder it becomes a TIFF if the format lacks floats."""
    if not options.residual:
        return {}
    if options.residual == "-":
        raise UsageError("--residual needs a file or a folder")
    place = Path(options.residual)
    found = _targets(sources, place, single, structs.replace(options, format=None))
    for source, (path, _) in found.items():
        kind = formats.FORMATS.get(formats.by_name(path) or "")
        if path != place and (not kind or (kind.dtypes and "float32" not in kind.dtypes)):
            found[source] = formats.with_suffix(path, ".tif"), "tiff"
    return found


def _identity(path: Path) -> object:
    """Return a key that is equal for two names of one file, despite links and letter case."""
    try:
        status = path.stat()
    except OSError:
        name = os.path.realpath(path)
        return find.normalized(name).casefold() if IGNORES_CASE else name
    return status.st_dev, status.st_ino


def _check_outside(paths: Sequence[Path], others: Sequence[Path]) -> None:
    """Refuse paths inside a store among `others`, because a store is read and replaced whole."""
    stores = {
        other.resolve(): other for other in others if other.is_dir() and find.format_of(other)
    }
    for path in paths if stores else ():
        for parent in stores.keys() & find.real_path(path).parents:
            raise UsageError(f"{path} lies inside {stores[parent]}, which is one image")


def check_distinct(sources: Sequence[Path], targets: Sequence[tuple[Path, object]]) -> None:
    """Refuse a target that is also an input, or that would be written twice.

    Each target comes with its origin (an input or an option), which the message names.
    """
    inputs, taken = {_identity(path) for path in sources}, dict[object, object]()
    for target, origin in targets:
        key = _identity(target)
        if key in inputs:
            raise UsageError(f"{target} is both an input and an output")
        if key in taken:
            raise UsageError(f"{taken[key]} and {origin} would both be written to {target}")
        taken[key] = origin
    written = [target for target, _ in targets]
    _check_outside(written, sources)
    _check_outside(sources, written)


def _shard(jobs: list[Job], shard: str | None) -> list[Job]:
    """Select every Nth job from the Ith, for `--shard I/N`."""
    if shard is None:
        return jobs
    found = re.fullmatch(r"(\d{1,18})/(\d{1,18})", shard.strip())
    if not found or not 1 <= int(found[1]) <= int(found[2]):
        raise UsageError(f"--shard must be I/N with I from 1 to N, not '{shard}'")
    return sorted(jobs, key=lambda job: job.target)[int(found[1]) - 1 :: int(found[2])]


def _references(names: dict[Path, Path], reference: str | None) -> dict[Path, Path]:
    """Map each input to its reference image. In a folder, they are paired by name."""
    if reference is None:
        return {}
    path = Path(reference)
    if not path.exists():
        raise UsageError(f"{path}: no such file or folder")
    if not find.is_folder(path):
        return dict.fromkeys(names, path)

    def stem_of(name: Path) -> str:
        return find.normalized(str(formats.with_suffix(name, "")))

    images, paired = find.search(path, recursive=True).images, {}
    known = {stem_of(image.relative_to(path)): image for image in images}
    for source, name in names.items():
        if (stem := stem_of(name)) not in known:
            raise UsageError(f"{source} has no reference in {path}")
        paired[source] = path / name if (path / name).exists() else known[stem]
    return paired


def _check_settings(each: list[Settings]) -> None:
    """Check that every mask exists, and that every PSF's first channel can be read."""
    for settings in {psfs.describe(settings.psf): settings for settings in each}.values():
        if not isinstance(settings.psf, Auto):
            psfs.check(settings.psf, settings.options.cleaning)
    for mask in {settings.mask for settings in each if isinstance(settings.mask, Path)}:
        if not (mask.is_file() or formats.is_store(mask)):
            raise UsageError(f"mask {mask}: no such file")


def _redo_if_incomplete(job: Job) -> Job:
    """Keep a job that `--skip-existing` would skip, if its output is empty or truncated."""
    if not job.skip:
        return job
    state = integrity.state_of(job.target, job.settings.options.max_pixels)
    if state is integrity.State.INCOMPLETE:
        warn(f"{job.target} is incomplete, so it is written again")
    elif state is integrity.State.UNKNOWN:
        warn(f"{job.target} cannot be read as an image, and is left as it is")
    return job._replace(skip=state is not integrity.State.INCOMPLETE)


def _extras(options: Options) -> list[tuple[Path, str]]:
    """Return each file that is written once for the whole batch, with its option."""
    return [(Path(path), flag) for flag in ("history", "plot") if (path := getattr(options, flag))]


def all_jobs(inputs: Sequence[Path], output: Path, settings: Settings) -> list[Job]:
    """Return the jobs of all shards, in order."""
    options = settings.options
    outputs = [output, *map(Path, filter(None, [options.residual]))]
    names = _sources(inputs, outputs, options.recursive)
    single = len(inputs) == 1 and not find.is_folder(inputs[0])
    references, jobs = _references(names, options.reference), []
    residuals = _residuals(names, single, options)
    for source, (target, kind) in _targets(names, output, single, options).items():
        skip = options.skip_existing and atomic.is_written(target)
        job = Job(source, target, settings.for_input(source), kind, references.get(source), skip)
        jobs.append(job._replace(residual=residuals.get(source)))

    read = {path for job in jobs for path in job.settings.paths}
    extras = _extras(options)
    if options.save_config:
        if len(jobs) > 1 and not options.series:
            raise UsageError("--save-config needs one input, or --series for several")
        atomic.check_free(Path(options.save_config), overwrite=True)
        extras.append((Path(options.save_config), "save-config"))
    if options.html:
        if options.html == "-":
            raise UsageError("--html needs a file")
        atomic.check_replaceable_by_report(Path(options.html))
        extras.append((Path(options.html), "html"))
    check_distinct(
        [*names, *read, *references.values()],
        [(job.target, job.source) for job in jobs]
        + [(path, "--residual") for path, _ in residuals.values()]
        + [(path, f"--{flag}") for path, flag in extras],
    )
    return jobs


def plan(inputs: Sequence[Path], output: Path, settings: Settings) -> list[Job]:
    """Return this shard's jobs, in order."""
    options = settings.options
    jobs = _shard(all_jobs(inputs, output, settings), options.shard)
    if len(needed := {job.written_format() for job in jobs}) == 1 and (name := needed.pop()):
        formats.FORMATS[name].check_installed()
    if options.skip_existing:
        with threads.limited(options.jobs or threads.available()):
            jobs = list(threads.each(_redo_if_incomplete, jobs))
    may_replace = options.overwrite or options.skip_existing
    for job in (job for job in jobs if not job.skip):
        if atomic.is_written(job.target) and not may_replace:
            raise UsageError(f"{job.target} exists; give --overwrite or --skip-existing")
        atomic.check_free(job.target, overwrite=may_replace)
        if job.residual:
            atomic.check_free(job.residual[0], overwrite=may_replace)
    for path, _ in _extras(options):
        atomic.check_free(path, overwrite=may_replace)
    _check_settings([job.settings for job in jobs if not job.skip])
    return [job._replace(batch_size=len(jobs)) for job in jobs]
