"""Run benchmarks: python -m benchmarks [GROUP | GROUP.TABLE]...

The variable RESTORE_CLI_DATA names the data folder.
"""

import os
import re
import sys
import tempfile
from contextlib import chdir
from importlib import import_module

from benchmarks.common import DATA, DOCS

GROUPS = (
    "papers",
    "quality",
    "faults",
    "robustness",
    "blind",
    "everyday",
    "sky",
    "volumes",
    "measures",
    "speed",
    "streaming",
    "pictures",
)


def publish(name: str, text: str) -> None:
    """Replace the text between a table's two markers in the docs."""
    marked = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in DOCS.glob("*.md"):
        old = page.read_text("utf-8")
        if marked.search(old):
            page.write_text(marked.sub(lambda m: f"{m[1]}{text}\n{m[2]}", old), "utf-8")


def main() -> None:
    if "RESTORE_CLI_DATA" not in os.environ or not DATA.is_dir():
        sys.exit("set RESTORE_CLI_DATA to the data folder; docs/benchmarks.md describes it")
    for wanted in sys.argv[1:] or GROUPS:
        group, _, only = wanted.partition(".")
        if group not in GROUPS:
            sys.exit(f"unknown group '{group}'; known: {', '.join(GROUPS)}")
        module = import_module(f"benchmarks.{group}")
        for table in [getattr(module, only)] if only else module.TABLES:
            with tempfile.TemporaryDirectory() as folder, chdir(folder):
                text = table() or ""
            print(f"\n{group}.{table.__name__}\n{text}", flush=True)
            publish(f"{group}.{table.__name__}", text)


main()
