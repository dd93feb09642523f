"""The `restore-cli compare` command."""

from pathlib import Path
from typing import Any

import click
from click import option

from restore_cli.cli import options
from restore_cli.cli.options import PATH
from restore_cli.cli.output import print_message, progress_bar
from restore_cli.errors import UsageError, warn

EXAMPLES = """\b
Examples:
  restore-cli compare photo.png --psf disk:radius=4 -o trial
  restore-cli compare photo.png --psf auto -o trial --sweep strength=0.5,1,2
  restore-cli compare big.tif -o trial --sweep strength=1,2 --region 900,400,256,256
  restore-cli compare blurred.png --psf psf.txt --reference truth.png \\
      -o trial --method learned,wiener,huber
"""


@click.command("compare", epilog=EXAMPLES)
@click.argument("source", metavar="INPUT", type=PATH)
@option(
    "-o",
    "--output",
    required=True,
    type=PATH,
    help="The output folder, which receives each result and the page index.html.",
)
@options.psf
@option(
    "--reference",
    type=PATH,
    help="The ground-truth image. It adds quality metrics to the comparison.",
)
@option(
    "-m",
    "--method",
    "--methods",
    "names",
    metavar="NAME[,NAME]",
    multiple=True,
    shell_complete=options.complete_method,
    help="The methods to compare.  [default: all, or learned with --sweep]",
)
@option(
    "--sweep",
    metavar="KEY=A,B,C",
    help="Run once for each value of a method's parameter. KEY may also be noise.",
)
@option(
    "--set",
    "params",
    metavar="KEY=VALUE",
    multiple=True,
    help="Set a parameter in every method that has it.",
)
@option(
    "--noise",
    metavar="NOISE",
    multiple=True,
    help="The noise in the input, as in 'restore-cli restore'.  [default: auto]",
)
@option(
    "--boundary",
    type=click.Choice(["unknown", "periodic"], case_sensitive=False),
    help="The boundary condition, as in 'restore-cli restore'.  [default: unknown]",
)
@option(
    "--region",
    metavar="X,Y,WIDTH,HEIGHT",
    help="Solve only this rectangle, as a quick preview. The PSF, the noise and the parameters are "
    "still found from the whole image.",
)
@options.masking_and_detection
@options.together(options.units, options.scoring, options.overwrite, options.jobs)
@options.together(options.max_pixels, options.quiet)
@options.json_output
def command(source: Path, output: Path, reference: Path | None, **flags: Any) -> int:
    """Compare methods or parameter values on one image.

    The results are shown together in an HTML page.
    """
    import json

    from restore_cli.batch import trials
    from restore_cli.evaluation import reports
    from restore_cli.evaluation.score import Scoring
    from restore_cli.files import atomic
    from restore_cli.files.find import is_folder
    from restore_cli.specs import pairs

    for path in filter(None, (source, reference)):
        if is_folder(path) or not path.exists():
            raise UsageError(f"{path}: {'give one image' if path.is_dir() else 'no such file'}")
    as_json, quiet = flags.pop("as_json"), bool(flags.pop("quiet"))
    given = {key: value for key in ("channel", "crop", "align") if (value := flags.pop(key))}
    shared = {"data_range": flags["data_range"], "region": flags.pop("region")}
    scoring = Scoring.of(given | shared, "option")
    names = [name.strip() for item in flags.pop("names") for name in item.split(",")]
    sweep = pairs([text], "--sweep").popitem() if (text := flags.pop("sweep")) else None
    variants = trials.variants(flags, names, pairs(flags.pop("params"), "--set"), sweep)
    comparison = trials.Comparison(source, reference, output, variants, scoring)

    for key in () if reference else given:
        warn(f"without --reference nothing is scored, so --{key} affects only the page's images")
    results = []
    with progress_bar(len(variants), "run", quiet) as bar:
        for result in comparison.run():
            if result.error:
                print_message("error", f"{source}: {result.name}: {result.error}")
            results.append(result)
            bar.update()
    warn(*reports.warnings(results))
    atomic.write_text(comparison.index, comparison.page(results))
    click.echo(
        json.dumps(reports.document(results), indent=2) if as_json else reports.table(results)
    )
    if not quiet:
        print_message("", f"open {comparison.index}")
    return 3 if any(result.error for result in results) else 0
