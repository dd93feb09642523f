"""The `restore-cli completion` command."""

import click

EXAMPLES = """\b
Examples:
  eval "$(restore-cli completion bash)"    in ~/.bashrc
  eval "$(restore-cli completion zsh)"     in ~/.zshrc
  restore-cli completion fish | source     in ~/.config/fish/config.fish
"""


@click.command("completion", epilog=EXAMPLES)
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def command(context: click.Context, shell: str) -> None:
    """Print the tab-completion script for a shell."""
    from click.shell_completion import get_completion_class

    completer = get_completion_class(shell)
    assert completer is not None
    root = context.find_root().command
    click.echo(completer(root, {}, "restore-cli", "_RESTORE_CLI_COMPLETE").source())
