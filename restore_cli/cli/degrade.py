"""The `restore-cli degrade` command."""

from typing import Any

import click

from restore_cli.cli import options

EXAMPLES = """\b
Examples:
  restore-cli degrade sharp.png -o blurred.png --psf disk:radius=4 --noise 2
  restore-cli degrade truth -o test --psf shake:size=21 --seed 7 \\
      --noise poisson:gain=0.25 --noise jpeg:quality=80
"""


@click.command("degrade", epilog=EXAMPLES)
@options.inputs
@click.option(
    "--noise",
    metavar="NOISE",
    multiple=True,
    help="The noise to add, in the file's own units: a number (the standard deviation of Gaussian "
    "noise), gaussian:bsnr=20 (the blurred image's SNR in dB), poisson:gain=1 (units per photon), "
    "impulse:fraction=0.05 or jpeg:quality=85. Repeat the option to apply several in order.",
)
@click.option(
    "--seed",
    metavar="N",
    help="The random seed. It is combined with each file's name, so that each file gets its own "
    "reproducible noise.  [default: 0]",
)
@click.option(
    "--boundary",
    type=click.Choice(["reflect", "periodic"], case_sensitive=False),
    help="The boundary condition: mirror the image at its borders, or wrap it around.  "
    "[default: reflect]",
)
@options.masking
@options.batch
def command(**flags: Any) -> int:
    """Blur images and add noise, to make test data.

    Each INPUT is a file, a folder, or - for standard input.
    """
    from restore_cli.cli import batch

    return batch.run(flags, restoring=False)
