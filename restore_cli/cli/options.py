"""Options that commands share. One that is not given is None, so that a config can set it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click
from click import option

from restore_cli.errors import warn

F = TypeVar("F", bound=Callable[..., Any])
PATH = click.Path(path_type=Path, readable=False, allow_dash=True)
STREAM = Path("-")
"""Standard input or output, in place of a path."""
DTYPES = ("uint8", "uint16", "uint32", "int8", "int16", "int32", "float32", "float64")


def together(*decorators: Callable[[Any], Any]) -> Callable[[F], F]:
    def apply(function: F) -> F:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def flag(*names: str, help: str) -> Callable[[F], F]:
    return option(*names, is_flag=True, default=None, help=help)


def complete_method(_: click.Context, __: click.Parameter, start: str) -> list[str]:
    from restore_cli import methods

    return [name for name in methods.names() if name.startswith(start)]


def _last_psf(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> str | None:
    if len(set(given)) > 1:
        hint = "for one to each channel, put {channel} in a path"
        warn(f"--psf is given {len(given)} times, and the last is used; {hint}")
    return given[-1] if given else None


quiet = flag("-q", "--quiet", help="Print only results and errors.")
overwrite = flag("--overwrite", help="Replace outputs that exist.")
recursive = flag("-r", "--recursive", help="Descend into subfolders.")
jobs = option("-j", "--jobs", type=click.IntRange(1), help="Cores to use.  [default: all]")
max_pixels = option(
    "--max-pixels",
    metavar="N",
    type=click.IntRange(1),
    help="Refuse larger files.  [default: 2^30]",
)
psf_cleaning = together(
    flag("--psf-background", help="Subtract a PSF file's constant background."),
    flag("--psf-center", help="Move a PSF file's centre of mass to its origin."),
)
voxel_size = option(
    "--voxel-size",
    metavar="Z,Y,X",
    help="In µm, for a microscope's PSF, where the file does not say or says wrong.",
)
psf = together(
    option(
        "--psf",
        metavar="PSF",
        multiple=True,
        callback=_last_psf,
        help="A file, in whose path {stem} is each input's name and {channel} each channel's "
        "number; field:path=FILE for one that varies; or gaussian:sigma=2, "
        "disk:radius=4, motion:length=15,angle=30, box:size=9, moffat:fwhm=3, airy:radius=3, "
        "shake:size=21, none; widefield:na=1.4,wavelength=520,immersion=1.515, confocal:..., "
        "lightsheet:...; to restore, also auto.",
    ),
    psf_cleaning,
    voxel_size,
)
stated_foreign = together(
    option("--mask", metavar="FILE", help="Not zero at pixels that are no data. {stem} works."),
    option("--nodata", metavar="X", help="The value of pixels that are no data."),
)
foreign = together(
    stated_foreign,
    option(
        "--detect/--no-detect",
        default=None,
        help="Look for fill, frames, burnt-in text, bad lines and banding.  [default: detect]",
    ),
)
units = together(
    option(
        "--dtype",
        type=click.Choice(DTYPES),
        metavar="TYPE",
        help="The output's type, such as float32. Values are not rescaled.",
    ),
    option(
        "--data-range",
        metavar="X",
        help="The value of white.  [default: 255 for 8-bit, else from the data]",
    ),
    flag("--linear", help="Work in linear light, for sRGB files."),
)
scoring = together(
    option(
        "--channel",
        type=click.Choice(["all", "y"], case_sensitive=False),
        help="y scores BT.601 luma alone.",
    ),
    option(
        "--crop", type=click.IntRange(0), metavar="N", help="Leave out N pixels at each border."
    ),
    option(
        "--align",
        type=click.IntRange(0, 100),
        is_flag=False,
        flag_value=5,
        metavar="[N]",
        help="Find the best shift of up to N pixels (5 if left out), in quarter steps.",
    ),
)
inputs = together(
    click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=PATH),
    option(
        "-o",
        "--output",
        required=True,
        type=PATH,
        help="A file, a folder, or - for standard output.",
    ),
    psf,
)
batch = together(
    option("-c", "--config", type=PATH, help="A YAML file of settings. Flags win over it."),
    units,
    option("--format", metavar="NAME", help="The outputs' suffix, such as png, tif, jpg or fits."),
    option(
        "--quality", metavar="N", help="Of JPEG (95), and of WebP, AVIF and JPEG XL (lossless)."
    ),
    option(
        "--provenance/--no-provenance",
        default=None,
        help="Record the version, method, PSF and noise in the output.  [default: provenance]",
    ),
    recursive,
    overwrite,
    flag("--skip-existing", help="Leave outputs that exist, and do the rest."),
    flag("--dry-run", help="Show the plan, and write nothing."),
    jobs,
    max_pixels,
    option("--shard", metavar="I/N", help="Do the Ith of N equal parts; I counts from 1."),
    option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster."),
    flag("--json", "as_json", help="Print a line of JSON for each image."),
    quiet,
)
