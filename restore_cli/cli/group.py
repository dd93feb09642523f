"""The root command, and the handling of options and errors that all commands share."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import click

from restore_cli.cli import compare, completion, degrade, evaluate, info, methods, psf, restore
from restore_cli.cli.output import configure_logging
from restore_cli.errors import UsageError, warn
from restore_cli.version import __version__

EXAMPLES = """\b
Examples:
  restore-cli restore photo.jpg -o sharp.jpg --psf auto
  restore-cli restore scans -r -o restored --psf beads.tif
  restore-cli evaluate restored --reference truth --min psnr=30

\b
Exit codes: 0 success, 1 a quality gate failed, 2 invalid usage or config,
3 some inputs failed, 4 an unexpected error, 130 interrupted.
"""


def _count_options(
    command: click.Command | None, arguments: list[str], parent: click.Context
) -> Counter[click.Parameter]:
    """Count how often each option is given. Click itself keeps only the last value."""
    if isinstance(command, click.Group) and arguments:
        return _count_options(command.commands.get(arguments[0]), arguments[1:], parent)
    with suppress(click.ClickException):  # the command's own parsing will report it
        if command:
            # Click caches the help option on first use, and takes its names from the parent.
            parser = command.make_parser(click.Context(command, parent))
            return Counter(parser.parse_args(arguments[:])[2])
    return Counter()


def _holds_one_value(option: click.Parameter) -> bool:
    if not isinstance(option, click.Option) or option.multiple:
        return False
    return not option.is_flag or bool(option.secondary_opts)


class _WrappedError(Exception):
    """A wrapper for an error that Click would otherwise turn into "Aborted" and exit code 1."""


@contextmanager
def _bypass_click() -> Iterator[None]:
    try:
        yield
    except (EOFError, BrokenPipeError, KeyboardInterrupt) as error:
        raise _WrappedError(error) from error


class _Group(click.Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with _bypass_click():
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with _bypass_click():
            return super().invoke(ctx)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if not ctx.resilient_parsing:
            given = _count_options(self, args, ctx)
            configure_logging(quiet=any(option.name == "quiet" for option in given))
            for option, count in given.items():
                if count > 1 and _holds_one_value(option):
                    name = max(option.opts, key=len)
                    warn(f"{name} is given {count} times, and the last is used")
        return super().resolve_command(ctx, args)


@click.group(cls=_Group, epilog=EXAMPLES, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="restore-cli")
def cli() -> None:
    """Undo blur and noise, in one image or a folder of thousands."""


for module in (compare, completion, degrade, evaluate, info, methods, psf, restore):
    cli.add_command(module.command)


def run(arguments: list[str] | None) -> int:
    """Run a command and return its exit code. Click's errors are raised as our own."""
    try:
        return int(cli.main(arguments, "restore-cli", standalone_mode=False) or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.ClickException as error:
        raise UsageError(" ".join(error.format_message().split())) from error
    except click.Abort as error:
        raise KeyboardInterrupt from error
    except _WrappedError as wrapped:
        raise wrapped.args[0] from None
