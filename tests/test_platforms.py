"""What differs between systems: encodings, Unicode forms, letter case and closed streams."""

import json
import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import psutil
import pytest
from conftest import COMMAND, linux_only, posix_only

from restore_cli import container
from restore_cli.batch import plan

COMPOSED, DECOMPOSED = "caf\u00e9", "cafe\u0301"


def test_output_survives_a_legacy_encoding(cli, folder):
    (folder(count=1) / "0.png").rename("in/写真é.png")
    options = {"env": os.environ | {"PYTHONIOENCODING": "cp1252"}, "text": False}
    assert "µm" in cli("restore --help", **options).stdout.decode("cp1252")
    table = cli("evaluate in --reference in", **options).stdout.decode("cp1252")
    assert r"\u5199\u771fé.png" in table
    report = cli("evaluate in --reference in --junit -", **options).stdout
    assert ElementTree.fromstring(report).find(".//testcase").get("name") == "写真é.png"


@linux_only
def test_a_name_that_is_not_utf_8_is_printed(cli, folder):
    name = os.fsdecode(b"caf\xe9.png")
    (folder(count=1) / "0.png").rename(name)
    assert json.loads(cli("info --json", name).stdout)["input"] == name
    options = {"env": os.environ | {"PYTHONIOENCODING": "utf-8:strict"}, "text": False}
    assert cli("degrade -o out --psf none --dry-run", name, **options).stdout[:4] == b"caf\xe9"


@pytest.mark.parametrize("ours, theirs", [(COMPOSED, DECOMPOSED), (DECOMPOSED, COMPOSED)])
def test_names_are_paired_across_unicode_forms(run, folder, ours, theirs):
    for name, stem in ("in", ours), ("truth", theirs):
        (folder(name, count=1) / "0.png").rename(f"{name}/{stem}.png")
    np.save(f"{theirs}.npy", np.ones((3, 3)))
    run("evaluate truth --reference truth --save-baseline scores.json")
    run("evaluate in --reference truth --baseline scores.json")
    run("restore in -o out -m wiener --psf {stem}.npy --reference truth --history history.csv")
    assert "mse" in Path("history.csv").read_text("utf-8")


def test_outputs_that_differ_only_in_case_clash_where_case_is_ignored(run, folder, monkeypatch):
    for name, stem in ("a", "shot"), ("b", "SHOT"):
        (folder(name, count=1) / "0.png").rename(f"{name}/{stem}.png")
    monkeypatch.setattr(plan, "IGNORES_CASE", True)
    assert "would both be written" in run("degrade a b -o out --psf none", code=2).stderr


@posix_only
@pytest.mark.parametrize(
    "closed, paths, code",
    [
        ([2], "in/0.png -o out.png", 0),
        ([0, 1, 2], "in/0.png -o out.png", 0),
        ([1], "in/0.png -o -", 2),
        ([0], "- -o out.png", 2),
    ],
)
def test_a_closed_stream_matters_only_where_it_carries_the_image(run, folder, closed, paths, code):
    folder(count=1)
    line = [*COMMAND, *f"degrade {paths} --psf none".split()]
    assert subprocess.call(line, preexec_fn=lambda: [*map(os.close, closed)]) == code
    assert Path("out.png").exists() == (code == 0)


def test_windows_has_its_real_memory_size(monkeypatch):
    expected = psutil.virtual_memory().total
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert container._physical_memory() == expected
