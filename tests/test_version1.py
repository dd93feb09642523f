"""What was written against release 1, or stored with it, gives what it gave then."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from conftest import psnr

THEN = Path(__file__).with_name("version1")
KEPT = ("shake.txt", "disk.tif", "baseline.json")


@pytest.fixture(scope="module")
def now(tmp_path_factory):
    folder = tmp_path_factory.mktemp("script") / "version1"
    shutil.copytree(THEN, folder)
    for path in (folder / "made").iterdir():
        if path.name not in KEPT:
            path.unlink()
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", "script.sh"], cwd=folder, env=os.environ | {"PATH": path}, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
    return folder / "made"


def fields(value, path=()):
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from fields(inner, (*path, key))
    elif path[-1:] != ("seconds",):
        yield path, Path(value).name if path == ("psf",) else value


def test_the_script_gives_the_same_pictures_records_and_verdicts(now):
    pictures, records = (sorted((THEN / "made").glob(pattern)) for pattern in ("*.npy", "*.json"))
    assert (len(pictures), len(records)) == (5, 7)
    for path in pictures:
        old, new = np.load(path), np.load(now / path.name)
        least = 50 if path.stem == "learned" else 60  # the default may improve
        assert new.dtype == old.dtype and psnr(new, old) > least, path.name
    for path in records:
        old, new = (dict(fields(json.loads(p.read_text()))) for p in (path, now / path.name))
        slack = 0.1 if path.stem == "evaluate" else 1e-3  # it scores the default's picture
        if ("params", "views") in old:  # the default's own choice
            old["params", "views"] = new["params", "views"]
        for key, value in old.items():
            same = pytest.approx(value, rel=slack) if isinstance(value, float) else value
            assert new[key] == same, (path.name, key)
        if path.stem == "evaluate":
            assert new["images", 0, "mse"] <= old["images", 0, "mse"]
