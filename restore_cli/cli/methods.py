"""The `restore-cli methods` command."""

import inspect
from typing import Any

import click

from restore_cli.cli import options
from restore_cli.cli.output import print_message
from restore_cli.errors import UsageError

EXAMPLES = """\b
Examples:
  restore-cli methods
  restore-cli methods vancittert
"""


def _describe(name: str) -> dict[str, Any]:
    """Return a method's name, summary and parameters, as `--json` prints them."""
    import msgspec

    from restore_cli import methods
    from restore_cli.specs import describe_type

    method = methods.load(name)
    parameters = [
        {
            "name": field.name,
            "default": None if field.default is msgspec.NODEFAULT else field.default,
            "values": describe_type(field.type),
            "description": " ".join(
                getattr(meta, "description", None) or ""
                for meta in getattr(field.type, "__metadata__", ())
            ).strip(),
        }
        for field in msgspec.structs.fields(method)
    ]
    summary = (inspect.getdoc(method) or "").partition("\n")[0]
    return {"name": name, "summary": summary, "parameters": parameters}


@click.command("methods", epilog=EXAMPLES)
@click.argument("name", required=False, shell_complete=options.complete_method)
@options.json_output
def command(name: str | None, as_json: bool | None) -> None:
    """List the restoration methods and their parameters.

    With a NAME, it describes each parameter of that method.
    """
    import json

    from restore_cli import methods

    found = [_describe(name)] if name else []
    for each in [] if name else methods.names():
        try:
            found.append(_describe(each))
        except UsageError as error:  # one broken plug-in must not hide the rest
            print_message("warning", str(error))
    if as_json:
        click.echo(json.dumps(found, indent=2, default=str))
        return
    for method in found:
        click.echo(f"{method['name']:<16} {method['summary']}")
        settings = [
            f"{p['name']}={'auto' if p['default'] is None else str(p['default']).lower()}"
            for p in method["parameters"]
        ]
        if name:
            for setting, p in zip(settings, method["parameters"], strict=True):
                click.echo(f"  {setting:<22} {p['description']} [{p['values']}]")
        elif settings:
            click.echo(f"{'':<16} {' '.join(settings)}")
