"""Options that several commands share. An absent option is None, so that a config can set it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click
from click import option

from restore_cli.errors import warn

F = TypeVar("F", bound=Callable[..., Any])
PATH = click.Path(path_type=Path, readable=False, allow_dash=True)
STREAM = Path("-")
"""The path that stands for standard input or standard output."""
DTYPES = ("uint8", "uint16", "uint32", "int8", "int16", "int32", "float32", "float64")


def together(*decorators: Callable[[Any], Any]) -> Callable[[F], F]:
    """Combine decorators into one. The options appear in the help in the order given."""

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
        hint = "to give each channel its own PSF, put {channel} in a path"
        warn(f"--psf is given {len(given)} times, and the last is used; {hint}")
    return given[-1] if given else None


quiet = flag("-q", "--quiet", help="Print only results and errors.")
overwrite = flag("--overwrite", help="Replace output files that already exist.")
recursive = flag("-r", "--recursive", help="Also search the subfolders of input folders.")
json_output = flag("--json", "as_json", help="Print the result as one JSON document.")
jobs = option(
    "-j", "--jobs", type=click.IntRange(1), help="The number of CPU cores to use.  [default: all]"
)
max_pixels = option(
    "--max-pixels",
    metavar="N",
    type=click.IntRange(1),
    help="Refuse a file with more than N pixels, counted over all its planes.  [default: 2^30]",
)
psf_cleaning = together(
    flag("--psf-background", help="Subtract the constant background from a PSF file."),
    flag("--psf-center", help="Shift a PSF file so that its centroid lies at its centre pixel."),
)
voxel_size = option(
    "--voxel-size",
    metavar="Z,Y,X",
    help="The voxel size in µm, which a microscope's PSF needs. It overrides the file's metadata.",
)
psf = together(
    option(
        "--psf",
        metavar="PSF",
        multiple=True,
        callback=_last_psf,
        help="The point spread function: a file, a model, none for no blur, or auto to estimate "
        "it from the image (the default, except in degrade). "
        "In a file's path, {stem} stands for the input's name "
        "without its extension, and {channel} for the channel's number. field:path=FILE reads a "
        "spatially varying PSF. The 2-D models, in pixels and degrees, are gaussian:sigma=2, "
        "disk:radius=4, motion:length=15,angle=30, box:size=9, moffat:fwhm=3, airy:radius=3 and "
        "shake:size=21. The microscope models are widefield:, confocal:, lightsheet:, twophoton: "
        "and sted:, followed by keys "
        "such as na=1.4,wavelength=520,immersion=1.515 (the wavelength is in nm).",
    ),
    psf_cleaning,
    voxel_size,
)
region = option(
    "--region",
    metavar="X,Y,WIDTH,HEIGHT",
    help="Work only on this rectangle. X and Y give its top left pixel, counted from 0.",
)
masking = together(
    option(
        "--mask",
        metavar="FILE",
        help="A mask image. Pixels where it is nonzero are treated as missing data, and are left "
        "unchanged. {stem} stands for the input's name without its extension.",
    ),
    option("--nodata", metavar="X", help="Treat pixels with the value X as missing data."),
)
masking_and_detection = together(
    masking,
    option(
        "--detect/--no-detect",
        default=None,
        help="Detect what is no part of the scene. Padding, borders and burnt-in text are left "
        "unchanged. Bad rows and columns are filled in, and readout stripes (banding) are "
        "subtracted.  [default: detect]",
    ),
)
units = together(
    option(
        "--dtype",
        type=click.Choice(DTYPES),
        metavar="TYPE",
        help="The output's data type, such as uint16 or float32. Values are not rescaled.  "
        "[default: the input's]",
    ),
    option(
        "--data-range",
        metavar="X",
        help="The pixel value of white, to which the methods' parameters are scaled.  "
        "[default: 255 for 8-bit images, otherwise estimated from the data]",
    ),
    flag("--linear", help="Decode sRGB to linear light first, and encode the result as sRGB."),
)
scoring = together(
    option(
        "--channel",
        type=click.Choice(["all", "y"], case_sensitive=False),
        help="Score all channels, or only the BT.601 luma (y).  [default: all]",
    ),
    option(
        "--crop",
        type=click.IntRange(0),
        metavar="N",
        help="Leave N pixels at each border out of the scores.",
    ),
    option(
        "--align",
        type=click.IntRange(0, 100),
        is_flag=False,
        flag_value=5,
        metavar="[N]",
        help="Register each image to its reference before scoring, by a translation of up to N "
        "pixels (5 if N is left out) in steps of a quarter pixel.",
    ),
)
inputs = together(
    click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=PATH),
    option(
        "-o",
        "--output",
        required=True,
        type=PATH,
        help="The output file or folder, or - for standard output.",
    ),
    psf,
)
batch = together(
    option(
        "-c", "--config", type=PATH, help="Read settings from a YAML file. Options override them."
    ),
    units,
    option(
        "--format",
        metavar="NAME",
        help="The output format, given as an extension such as png, tif, jpg or fits.  "
        "[default: from the output's name, otherwise the input's format]",
    ),
    option(
        "--quality",
        metavar="N",
        help="The compression quality, from 1 to 100.  "
        "[default: 95 for JPEG; lossless for WebP, AVIF and JPEG XL]",
    ),
    option(
        "--provenance/--no-provenance",
        default=None,
        help="Record the program's version, the method, the PSF and the noise in the output's "
        "metadata.  [default: provenance]",
    ),
    recursive,
    overwrite,
    flag(
        "--skip-existing",
        help="Skip each input that already has a complete output, to resume a batch.",
    ),
    flag("--dry-run", help="List each input with its output, and write nothing."),
    jobs,
    max_pixels,
    option(
        "--shard",
        metavar="I/N",
        help="Split the batch into N equal parts and process only part I, counted from 1.",
    ),
    option(
        "--scheduler",
        metavar="ADDRESS",
        help="Run on the Dask cluster whose scheduler has this address.",
    ),
    flag("--json", "as_json", help="Print one line of JSON for each image, with its settings."),
    quiet,
)
