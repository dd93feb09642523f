"""What was done to a picture, as one line of ASCII for its file.

It has no time, no folder, and nothing that depends on the machine or on `--jobs`.
"""

import re

from restore_cli.records import Record
from restore_cli.version import __version__

PROGRAM = "restore-cli"
FOLDERS = re.compile(r"^([\w-]+:path=)?.*[/\\]", re.DOTALL)
"""All before a file's name, which may follow a kind, as in `field:path=`."""


def _text(value: object) -> str:
    """Format a value. Floats get four digits, so that rounding errors do not show."""
    return f"{value:.4g}" if isinstance(value, float) else FOLDERS.sub(r"\1", str(value))


def _span(values: list[float]) -> str:
    return " to ".join(dict.fromkeys(_text(end(values)) for end in (min, max))) if values else ""


def _restoration(record: Record) -> dict[str, str]:
    parts = [part for plane in record.planes for part in plane.channels or [plane]]
    params = (parts[0].params if parts else None) or {}
    stated = ",".join(f"{k}={_text(v)}" for k, v in params.items() if v is not None)
    return {
        "method": f"{record.method}:{stated}".removesuffix(":"),
        "solver": ", ".join(dict.fromkeys(part.solver for part in parts if part.solver)),
        "iterations": _span([part.iterations for part in parts if part.iterations]),
        "noise sigma": _span([float(part.sigma) for part in parts]),
    }


def of(record: Record) -> str | None:
    """Return the provenance, or None if nothing was done, as by `degrade` with no blur or noise."""
    if record.method:
        facts = _restoration(record)
    elif record.psf == "none" and not record.noise:
        return None
    else:
        noise = " + ".join(record.noise or [])
        facts = {"noise": noise, "seed": str(record.seed) if noise else ""}
    found = f" ({record.psf_estimate.summary})" if record.psf_estimate else ""
    facts |= {
        "psf": " | ".join(map(_text, str(record.psf).split(" | "))) + found,
        "boundary": record.boundary or "",
        "region": ",".join(map(str, record.region or ())),
        "exposure": _text(record.exposure) if record.exposure else "",
        "light": "linear" if record.linear else "",
    }
    listed = "; ".join(f"{name} {text}" for name, text in facts.items() if text)
    line = f"{PROGRAM} {__version__} {'restore' if record.method else 'degrade'}: {listed}"
    return line.replace("×", "x").replace("°", " deg").encode("unicode_escape").decode()
