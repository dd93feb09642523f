"""restore-cli degrade"""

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
    help="2 (a Gaussian's sigma), gaussian:bsnr=20, poisson:gain=1, impulse:fraction=0.05 or "
    "jpeg:quality=85. Repeat it to apply several in order.",
)
@click.option("--seed", metavar="N", help="With a file's name, it fixes the noise.  [default: 0]")
@click.option(
    "--boundary",
    type=click.Choice(["reflect", "periodic"], case_sensitive=False),
    help="The scene beyond the frame.  [default: reflect]",
)
@options.stated_foreign
@options.batch
def command(**flags: Any) -> int:
    """Blur images and add noise, to make test data."""
    from restore_cli.cli import batch

    return batch.run(flags, restoring=False)
