"""The package's modules import each other without a cycle, even inside functions."""

import ast
from graphlib import TopologicalSorter

from conftest import ROOT


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def imported_by(path, modules):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield submodule if submodule in modules else node.module


def test_no_imports_form_a_cycle():
    paths = {name_of(path): path for path in (ROOT / "restore_cli").rglob("*.py")}
    graph = {name: set(imported_by(path, paths)) & paths.keys() for name, path in paths.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(paths)
