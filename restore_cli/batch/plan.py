"""Inputs become jobs. Everything that can be refused is refused here, before any work."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from restore_cli import psfs
from restore_cli.batch.job import Job
from restore_cli.config import Options, Settings
from restore_cli.errors import UsageError, import_extra
from restore_cli.estimation.options import Auto
from restore_cli.files import atomic, formats
from restore_cli.files.find import images_in

UNSUPPORTED = {".gif", ".heic", ".avif", ".jxl", ".jp2", ".exr", ".psd", ".dng", ".tga"}


def _sources(inputs: Sequence[Path], output: Path, recursive: bool) -> dict[Path, Path]:
    """Each input file, and its name inside the output folder."""
    sources: dict[Path, Path] = {}
    for given in inputs:
        if given.is_dir():
            found = images_in(given, recursive=recursive, skip=output)
            if not found:
                hint = "" if recursive else " (-r descends into subfolders)"
                raise UsageError(f"{given}: no images in this folder{hint}")
            sources |= {path: path.relative_to(given) for path in found}
        elif given.exists():
            sources[given] = Path(given.name)
        else:
            raise UsageError(f"{given}: no such file or folder")
    return sources


def _targets(
    sources: dict[Path, Path], output: Path, single: bool, options: Options
) -> dict[Path, tuple[Path, str | None]]:
    """Each source's output, and its format where that is chosen."""
    chosen = formats.by_suffix(options.format) if options.format else None
    named = None if output.is_dir() else formats.by_suffix(output.suffix)
    if single and named:
        if chosen and chosen != named:
            raise UsageError(f"--format {options.format} contradicts the name {output}")
        return dict.fromkeys(sources, (output, named))
    if single and output.suffix.lower() in UNSUPPORTED and not output.is_dir():
        raise UsageError(f"{output}: cannot write this format; known: {', '.join(formats.FORMATS)}")
    if options.format:
        suffix = "." + options.format.lower().removeprefix(".")
        return {path: (output / name.with_suffix(suffix), chosen) for path, name in sources.items()}
    return {path: (output / name, None) for path, name in sources.items()}


def _identity(path: Path) -> object:
    """Equal for two names of one file, through links and on disks that ignore case."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def check_distinct(sources: Sequence[Path], targets: Sequence[tuple[Path, object]]) -> None:
    """No target may be an input, or be written twice. Each comes with what it is made from."""
    inputs, taken = {_identity(path) for path in sources}, dict[object, object]()
    for target, origin in targets:
        key = _identity(target)
        if key in inputs:
            raise UsageError(f"{target} is both an input and an output")
        if key in taken:
            raise UsageError(f"{taken[key]} and {origin} would both be written to {target}")
        taken[key] = origin


def _shard(jobs: list[Job], shard: str | None) -> list[Job]:
    if shard is None:
        return jobs
    found = re.fullmatch(r"(\d+)/(\d+)", shard.strip())
    if not found or not 1 <= int(found[1]) <= int(found[2]):
        raise UsageError(f"--shard must be I/N with I from 1 to N, not '{shard}'")
    return sorted(jobs, key=lambda job: job.target)[int(found[1]) - 1 :: int(found[2])]


def _references(names: dict[Path, Path], reference: str | None) -> dict[Path, Path]:
    if reference is None:
        return {}
    path = Path(reference)
    if not path.exists():
        raise UsageError(f"{path}: no such file or folder")
    if not path.is_dir():
        return dict.fromkeys(names, path)
    known = {p.relative_to(path).with_suffix(""): p for p in images_in(path, recursive=True)}
    for source, name in names.items():
        if name.with_suffix("") not in known:
            raise UsageError(f"{source} has no reference in {path}")
    return {source: known[name.with_suffix("")] for source, name in names.items()}


def _check_settings(each: list[Settings]) -> None:
    """Every PSF can be read, as far as a first channel shows, and every mask is there."""
    for settings in {psfs.describe(settings.psf): settings for settings in each}.values():
        if not isinstance(settings.psf, Auto):
            psfs.blur_model(settings.psf, settings.options.cleaning)
    for mask in {settings.mask for settings in each if isinstance(settings.mask, Path)}:
        if not mask.is_file():
            raise UsageError(f"mask {mask}: no such file")


def plan(inputs: Sequence[Path], output: Path, settings: Settings) -> list[Job]:
    """The jobs of this shard, in order."""
    options = settings.options
    names = _sources(inputs, output, options.recursive)
    single = len(inputs) == 1 and not inputs[0].is_dir()
    references, jobs = _references(names, options.reference), []
    for source, (target, kind) in _targets(names, output, single, options).items():
        skip = options.skip_existing and target.is_file()
        jobs.append(
            Job(source, target, settings.for_input(source), kind, references.get(source), skip)
        )

    read = {path for job in jobs for path in job.settings.paths}
    extras = [
        (Path(path), flag) for flag in ("history", "plot") if (path := getattr(options, flag))
    ]
    check_distinct(
        [*names, *read, *references.values()],
        [(job.target, job.source) for job in jobs] + [(path, f"--{flag}") for path, flag in extras],
    )
    jobs = _shard(jobs, options.shard)
    if jobs and all("fits" in (job.format, formats.by_suffix(job.source.suffix)) for job in jobs):
        import_extra("astropy", "fits")
    for job in (job for job in jobs if not job.skip):
        if job.target.is_file() and not options.overwrite:
            raise UsageError(f"{job.target} exists; give --overwrite or --skip-existing")
        atomic.check_free(job.target, overwrite=options.overwrite)
    for path, _ in extras:
        atomic.check_free(path, overwrite=options.overwrite or options.skip_existing)
    _check_settings([job.settings for job in jobs if not job.skip])
    return jobs
