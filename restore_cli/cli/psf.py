"""The `restore-cli psf` command."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click import option

from restore_cli.cli import options
from restore_cli.cli.options import PATH
from restore_cli.cli.output import print_message
from restore_cli.errors import InputError, UsageError, warn

if TYPE_CHECKING:
    from restore_cli.imaging.model import BlurModel
    from restore_cli.records import BeadRecord

RENDER_EXAMPLES = """\b
Examples:
  restore-cli psf render motion:length=15,angle=30 -o motion.txt
  restore-cli psf render bead.tif --psf-background --psf-center -o clean.npy
  restore-cli psf render disk:radius=6 --preview look.png
  restore-cli psf render confocal:na=1.2,wavelength=520,immersion=1.33 \\
      --voxel-size 0.2,0.08,0.08 -o psf.tif
"""
ESTIMATE_EXAMPLES = """\b
Examples:
  restore-cli psf estimate photo.jpg -o shake.txt --preview look.png
  restore-cli psf estimate plate.jpg --kind motion
  restore-cli psf estimate stars.fits --kind points -o seeing.npy
  restore-cli psf estimate beads.tif --bead-size 0.1 -o psf.tif
"""
outputs = options.together(
    option(
        "-o",
        "--output",
        type=PATH,
        help="Write the PSF to a .txt, .csv, .npy, .tif, .png or .fits file.",
    ),
    option(
        "--preview",
        type=PATH,
        help="Write a PNG that shows the PSF enlarged, beside its frequency response (MTF).",
    ),
    options.overwrite,
    options.quiet,
)


def _check_outputs(flags: dict[str, Any], sources: list[Path]) -> None:
    from restore_cli.batch.plan import check_distinct
    from restore_cli.files import atomic
    from restore_cli.psf import storage

    targets = [(flags[name], f"--{name}") for name in ("output", "preview") if flags[name]]
    if flags["output"]:
        storage.check_suffix(flags["output"])
    if flags["preview"] and flags["preview"].suffix.lower() != ".png":
        raise UsageError(f"--preview {flags['preview']}: the name must end in .png")
    if flags["overwrite"] and not targets:
        warn("--overwrite has no effect when no file is written")
    check_distinct(sources, targets)
    for path, _ in targets:
        atomic.check_free(path, overwrite=bool(flags["overwrite"]))


def _write_outputs(model: "BlurModel", flags: dict[str, Any], prefix: str = "") -> None:
    from restore_cli.psf import preview, storage

    for warning in () if flags["quiet"] else model.warnings:
        print_message("warning", prefix + warning)
    if flags["output"] and model.volumetric:
        storage.write_volumes(flags["output"], model.fields)
    elif flags["output"]:
        storage.write(flags["output"], model.fields[0], as_grid=bool(flags.get("field")))
    if flags["preview"]:
        preview.write(flags["preview"], model.fields[: None if model.volumetric else 1])


def _describe_beads(record: "BeadRecord") -> str:
    """Format one channel of the bead report."""

    def axis(name: str) -> str:
        scatter = f" ± {getattr(record.scatter, name):.2g}" if record.scatter else ""
        theory = f" (theory {getattr(record.theory, name):.3g})" if record.theory else ""
        return f"{name.upper()} {getattr(record.fwhm, name):.3g}{scatter}{theory}"

    count = "1 bead" if record.beads == 1 else f"{record.beads} beads"
    return f"channel {record.channel}, {count}: FWHM in {record.unit} {', '.join(map(axis, 'xyz'))}"


@click.group("psf", epilog=RENDER_EXAMPLES + ESTIMATE_EXAMPLES.removeprefix("\b\nExamples:\n"))
def command() -> None:
    """Render or estimate a point spread function (PSF)."""


@command.command(epilog=RENDER_EXAMPLES)
@click.argument("spec", metavar="PSF")
@options.together(outputs, options.psf_cleaning, options.voxel_size)
def render(spec: str, **flags: Any) -> None:
    """Write a PSF to a file.

    PSF is a model or a file, as in --psf. The output holds the normalized kernel that degrade and
    restore would use.
    """
    from restore_cli import unused
    from restore_cli.psf import sources as psfs
    from restore_cli.psf.estimate.options import Auto
    from restore_cli.psf.measured import Cleaning

    if not (flags["output"] or flags["preview"]):
        raise UsageError("give -o FILE, --preview FILE.png, or both")
    source = psfs.parse(spec)
    if isinstance(source, Auto):
        raise UsageError("auto needs an image: use 'restore-cli psf estimate'")
    _check_outputs(flags, psfs.paths(source))
    cleaning = Cleaning(bool(flags["psf_background"]), bool(flags["psf_center"]))
    warn(*unused.of_psf(source, cleaning))
    _write_outputs(psfs.standalone_model(source, cleaning, flags["voxel_size"]), flags)


@command.command(epilog=ESTIMATE_EXAMPLES)
@click.argument("source", metavar="INPUT", type=PATH)
@option(
    "--kind",
    type=click.Choice(["any", "gaussian", "disk", "motion", "shake", "points"]),
    default="any",
    help="The PSF model to fit. shake estimates a nonparametric kernel, points averages stars or "
    "beads, and any chooses the model that fits best.  [default: any]",
)
@option("--size", metavar="N", help="The maximum width of the PSF, in pixels.")
@option(
    "--bead-size",
    metavar="X",
    help="The diameter in µm of the beads in a z-stack. The PSF is corrected for their size.",
)
@option(
    "--field",
    is_flag=True,
    help="Estimate a spatially varying PSF, for use with --psf field:path=FILE.",
)
@options.together(
    outputs,
    options.voxel_size,
    options.region,
    options.masking_and_detection,
    options.max_pixels,
    options.json_output,
)
def estimate(source: Path, kind: str, size: str | None, **flags: Any) -> None:
    """Estimate the PSF of an image.

    It prints the value to give to --psf in order to restore with this estimate. For a stack of
    beads, it also reports their full width at half maximum (FWHM).
    """
    import json
    import time
    from dataclasses import replace

    import msgspec

    from restore_cli import config, files, operations
    from restore_cli.files import formats
    from restore_cli.psf.estimate.options import Auto
    from restore_cli.specs import build

    kind = "points" if flags["bead_size"] and kind == "any" else kind
    wanted = {"kind": kind, "size": size, "field": flags["field"], "bead": flags["bead_size"]}
    search = build(Auto, wanted, "option")
    if not (source.is_file() or formats.is_store(source)):
        raise UsageError(f"{source}: {'give one image' if source.is_dir() else 'no such file'}")
    keys = "mask", "nodata", "detect", "max_pixels", "voxel_size", "region"
    given = {key: flags[key] for key in keys}
    settings = config.settings(config.merge({"psf": search}, given), restoring=True)
    settings = settings.for_input(source)
    _check_outputs(flags, [source, *settings.paths])
    try:
        with files.open_or_read(source, flags["max_pixels"]) as pictures:
            started = time.perf_counter()
            found = operations.estimate_psf(pictures[0], settings)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
    seconds = round(time.perf_counter() - started, 4)
    model = found.model("auto")
    _write_outputs(
        replace(model, warnings=pictures[0].warnings + model.warnings), flags, f"{source}: "
    )
    if not flags["quiet"]:
        for note in found.notes:
            print_message("note", f"{source}: {note}")
        for record in found.beads:
            print_message("", f"{source}: {_describe_beads(record)}")
    output = flags["output"] and str(flags["output"])
    psf_argument = found.text or (output and "field:path=" * flags["field"] + output)
    if flags["as_json"]:
        paths = {"input": str(source), "output": output, "psf": psf_argument}
        more = {"beads": msgspec.to_builtins(found.beads) or None, "seconds": seconds}
        click.echo(json.dumps(paths | msgspec.to_builtins(found.record()) | more))
    else:
        click.echo(psf_argument or f"{found.record().summary}; -o FILE saves it")
