"""The command line. These modules parse and print, and import the rest only when they run."""

import os
import signal
import sys
from typing import NoReturn

import click

from restore_cli import __version__
from restore_cli.cli import compare, completion, degrade, evaluate, info, methods, psf, restore
from restore_cli.cli.output import say
from restore_cli.errors import InputError, UsageError, cause_of

EXAMPLES = """\b
Examples:
  restore-cli restore photo.jpg -o sharp.jpg --psf auto
  restore-cli restore scans -r -o restored --psf beads.tif
  restore-cli evaluate restored --reference truth --min psnr=30

\b
Exit codes: 0 done, 1 a quality gate failed, 2 wrong usage or config,
3 some inputs failed, 130 interrupted.
"""


@click.group(epilog=EXAMPLES, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="restore-cli")
def cli() -> None:
    """Undo blur and noise, in one image or a folder of thousands."""


for module in (compare, completion, degrade, evaluate, info, methods, psf, restore):
    cli.add_command(module.command)


def _run(arguments: list[str] | None) -> int:
    try:
        return int(cli.main(arguments, "restore-cli", standalone_mode=False) or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.ClickException as error:
        message, code = " ".join(error.format_message().split()), 2
    except UsageError as error:
        message, code = str(error), 2
    except InputError as error:
        message, code = str(error), 3
    except (OSError, MemoryError) as error:
        name = getattr(error, "filename", None)
        message, code = f"{name}: " * bool(name) + cause_of(error), 3
    except (click.Abort, KeyboardInterrupt):
        message, code = "interrupted", 130
    say("error", message)
    return code


def main(arguments: list[str] | None = None) -> NoReturn:
    """The entry point. Every expected failure ends as one line and an exit code."""
    for pool in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(pool, "1")  # the work is shared among cores at a higher level
    for stop in (signal.SIGINT, signal.SIGTERM):  # a shell's background job inherits none
        signal.signal(stop, signal.default_int_handler)
    sys.exit(_run(arguments))
