"""restore-cli restore"""

from typing import Any

import click
from click import option

from restore_cli.cli import options
from restore_cli.errors import UsageError

EXAMPLES = """\b
Examples:
  restore-cli restore photo.jpg -o sharp.jpg --psf auto
  restore-cli restore m13.fits -o sharp.fits --psf moffat:fwhm=3.2
  restore-cli restore scans -r -o out --psf 'psfs/{stem}.txt' --skip-existing
  restore-cli restore a.png -o b.png --psf box:size=9 --method huber \\
      --set weight=0.01 --plot convergence.png
"""


@click.command("restore", epilog=EXAMPLES)
@options.inputs
@option(
    "-m",
    "--method",
    metavar="NAME",
    shell_complete=options.complete_method,
    help="See 'restore-cli methods'.  [default: learned]",
)
@option(
    "--noise",
    metavar="NOISE",
    multiple=True,
    help="2 (a Gaussian's sigma), gaussian:bsnr=20, poisson:gain=1,sigma=2 or impulse, in the "
    "file's units.  [default: auto]",
)
@option("--set", "params", metavar="KEY=VALUE", multiple=True, help="A parameter of the method.")
@option(
    "--boundary",
    type=click.Choice(["unknown", "periodic"], case_sensitive=False),
    help="The scene beyond the frame.  [default: unknown]",
)
@option("--max-iterations", metavar="N", help="Stop after this many.")
@option("--tolerance", metavar="X", help="Stop at this relative squared change; 0 never does.")
@option("--max-seconds", metavar="X", help="Stop iterating after this long.")
@option("--history", metavar="FILE.csv", type=click.Path(), help="Record each iteration.")
@option("--plot", metavar="FILE.png", type=click.Path(), help="Draw the history.")
@option("--reference", type=click.Path(), help="The true image or folder, for the history's error.")
@option(
    "--residual", type=click.Path(), help="A file or folder for what the result leaves unexplained."
)
@option(
    "--memory",
    metavar="SIZE",
    help="The budget, which sets the tiles' size.  [default: 2G an image]",
)
@options.foreign
@options.batch
def command(**flags: Any) -> int:
    """Undo blur and noise. INPUT is files, folders, or - for standard input."""
    from restore_cli.cli import batch
    from restore_cli.specs import pairs

    if flags["plot"] and not flags["plot"].lower().endswith((".png", ".svg", ".pdf")):
        raise UsageError(f"--plot {flags['plot']}: the name must end in .png, .svg or .pdf")
    flags["params"] = pairs(flags["params"], "--set")
    flags["stop"] = {key: flags.pop(key) for key in ("max_iterations", "tolerance", "max_seconds")}
    return batch.run(flags, restoring=True)
