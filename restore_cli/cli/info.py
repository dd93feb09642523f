"""The `restore-cli info` command."""

from pathlib import Path
from typing import Any

import click

from restore_cli.cli import options
from restore_cli.cli.output import print_message
from restore_cli.errors import InputError, UsageError

EXAMPLES = """\b
Examples:
  restore-cli info cells.ome.tif
  restore-cli info scan.png --psf gaussian:sigma=2 --json
"""


@click.command("info", epilog=EXAMPLES)
@click.argument("source", metavar="FILE", type=options.PATH)
@click.option(
    "--psf",
    metavar="PSF",
    help="Estimate the noise and classify the pixels as restore would with this PSF.",
)
@options.together(options.masking_and_detection, options.max_pixels, options.json_output)
def command(source: Path, as_json: bool | None, **flags: Any) -> None:
    """Show a file's metadata and estimated noise.

    It lists the axes, the pixel size, the optics and the noise, and counts the pixels that are
    defective, saturated or missing.
    """
    import json

    import msgspec

    from restore_cli import config, files, info
    from restore_cli.files import formats

    if not (source.is_file() or formats.is_store(source)):
        raise UsageError(f"{source}: {'give one image' if source.is_dir() else 'no such file'}")
    values = config.merge({"psf": "auto"}, flags)
    settings = config.settings(values, restoring=True).for_input(source)
    try:
        with files.open_or_read(source, flags["max_pixels"]) as pictures:
            found = info.described(str(source), pictures, settings)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
    for warning in found.warnings:
        print_message("warning", f"{source}: {warning}")
    if as_json:
        # msgspec refuses a name that is not UTF-8, and json writes a NaN that is not valid JSON.
        document = json.loads(json.dumps(msgspec.to_builtins(found)), parse_constant=lambda _: None)
        click.echo(json.dumps(document, separators=(",", ":")))
    else:
        click.echo(info.as_text(found))
