"""restore-cli methods"""

import inspect
from typing import Any

import click

from restore_cli.cli import options
from restore_cli.cli.output import say
from restore_cli.errors import UsageError

EXAMPLES = """\b
Examples:
  restore-cli methods
  restore-cli methods vancittert
"""


def _described(name: str) -> dict[str, Any]:
    import msgspec

    from restore_cli import methods
    from restore_cli.specs import expectation

    method = methods.load(name)
    parameters = [
        {
            "name": field.name,
            "default": None if field.default is msgspec.NODEFAULT else field.default,
            "values": expectation(field.type),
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
@options.flag("--json", "as_json", help="Print JSON.")
def command(name: str | None, as_json: bool | None) -> None:
    """List the methods, or one method's parameters in full."""
    import json

    from restore_cli import methods

    found = [_described(name)] if name else []
    for each in [] if name else methods.names():
        try:
            found.append(_described(each))
        except UsageError as error:  # one broken plug-in must not hide the rest
            say("warning", str(error))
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
