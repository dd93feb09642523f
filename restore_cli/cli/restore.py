"""The `restore-cli restore` command."""

from typing import Any

import click
from click import option

from restore_cli.cli import options
from restore_cli.errors import UsageError

EXAMPLES = """\b
Examples:
  restore-cli restore photos -o better
  restore-cli restore car.jpg -o plate.jpg --region 410,620,300,160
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
    help="The restoration method. 'restore-cli methods' lists them.  [default: learned]",
)
@option(
    "--noise",
    metavar="NOISE",
    multiple=True,
    help="The noise in the input, in the file's own units: a number (the standard deviation of "
    "Gaussian noise), gaussian:bsnr=20 (the blurred image's SNR in dB), poisson:gain=1,sigma=2 "
    "(units per photon, and read noise), or impulse. auto estimates it.  [default: auto]",
)
@option(
    "--set",
    "params",
    metavar="KEY=VALUE",
    multiple=True,
    help="Set a parameter of the method. 'restore-cli methods NAME' lists them.",
)
@option(
    "--boundary",
    type=click.Choice(["unknown", "periodic"], case_sensitive=False),
    help="The boundary condition. unknown estimates the scene beyond the image's borders, and "
    "periodic assumes that the image wraps around.  [default: unknown]",
)
@option("--max-iterations", metavar="N", help="Stop after N iterations.")
@option(
    "--tolerance",
    metavar="X",
    help="Stop when the squared norm of an iteration's change, relative to that of the estimate, "
    "falls to X. 0 turns this test off.",
)
@option("--max-seconds", metavar="X", help="Stop iterating after X seconds.")
@option(
    "--history",
    metavar="FILE.csv",
    type=click.Path(),
    help="Write the convergence history as CSV, with one row for each iteration.",
)
@option(
    "--plot",
    metavar="FILE.png",
    type=click.Path(),
    help="Plot the convergence history as PNG, SVG or PDF.",
)
@option(
    "--reference",
    type=click.Path(),
    help="The ground-truth image or folder. It adds the MSE to --history and --plot.",
)
@option(
    "--residual",
    type=click.Path(),
    help="Write the residual (the input minus the result convolved with the PSF) to this file or "
    "folder.",
)
@option(
    "--html",
    metavar="FILE",
    type=click.Path(),
    help="Write a self-contained page to review the batch, with failures and warnings first.",
)
@options.flag(
    "--strict", help="Exit with 1 if any image gets a warning. Outputs are still written."
)
@option(
    "--memory",
    metavar="SIZE",
    help="The memory limit for all workers together, such as 512M or 8G. Larger images are "
    "restored in tiles.  [default: 2G for each image]",
)
@option(
    "--exposure",
    metavar="STOPS",
    help="Brighten a raw file by so many stops for an 8-bit format such as JPEG.  "
    "[default: to a normal brightness]",
)
@options.region
@options.flag(
    "--series",
    help="Treat the inputs as frames of one series. They share one PSF estimate, noise model, "
    "solver and set of parameters, which are found from a sample of them.",
)
@option(
    "--save-config",
    metavar="FILE",
    type=click.Path(),
    help="Write what was decided as a config, with an estimated PSF in a file beside it. -c FILE "
    "then repeats the run. It needs one input, or --series.",
)
@options.masking_and_detection
@options.batch
def command(**flags: Any) -> int:
    """Deconvolve and denoise images.

    Each INPUT is a file, a folder, or - for standard input.
    """
    from restore_cli.cli import batch
    from restore_cli.specs import pairs

    if flags["plot"] and not flags["plot"].lower().endswith((".png", ".svg", ".pdf")):
        raise UsageError(f"--plot {flags['plot']}: the name must end in .png, .svg or .pdf")
    flags["params"] = pairs(flags["params"], "--set")
    flags["stop"] = {key: flags.pop(key) for key in ("max_iterations", "tolerance", "max_seconds")}
    return batch.run(flags, restoring=True)
