"""Scripts, plug-ins and stored files of each earlier release still give what they gave then."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import imagecodecs
import numpy as np
import pytest
from conftest import posix_only, psnr

pytestmark = posix_only  # the scripts need a shell

RELEASES = Path(__file__).with_name("releases")
STORED = re.compile(r"\[ -f made/(\S+) \]")
"""Matches the files that a script writes only if they are absent. They are kept as its inputs."""
SAME_PICTURE_DB = 60
SAME_NUMBER = 1e-3
"""How closely all methods but the default must repeat their pictures and records."""
ALLOWED_LOSS_DB = 0.05
"""The default method may change, but its PSNR against the truth may fall by no more than this."""
SCORES = {"psnr", "ssim", "mse", "mae", "isnr"}


class Run(NamedTuple):
    then: Path
    now: Path


@pytest.fixture(scope="module", params=["ede4d22", "18f12ad"])
def made(request, tmp_path_factory):
    """The folders of the files that a release's script wrote then, and writes now."""
    folder = tmp_path_factory.mktemp("script") / request.param
    shutil.copytree(RELEASES / request.param, folder)
    stored = STORED.findall((folder / "script.sh").read_text())
    for path in (folder / "made").iterdir():
        if path.name not in stored:
            path.unlink()
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", "script.sh"], cwd=folder, env=os.environ | {"PATH": path}, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
    return Run(RELEASES / request.param / "made", folder / "made")


def pairs(made, pattern):
    """Each file's name without its suffix, its old contents and its new contents."""
    paths = sorted(made.then.glob(pattern))
    assert paths
    read = np.load if pattern.endswith(".npy") else lambda path: json.loads(path.read_text())
    return [(path.stem, read(path), read(made.now / path.name)) for path in paths]


def fields(value, path=()):
    """Yield the path and the value of each leaf of a JSON document, empty containers included."""
    if isinstance(value, dict | list) and value:
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from fields(inner, (*path, key))
    else:
        yield path, Path(value).name if path == ("psf",) else value


def test_all_methods_but_the_default_give_the_same_pictures(made):
    for name, old, new in pairs(made, "*.npy"):
        assert (new.dtype, new.shape) == (old.dtype, old.shape), name
        if not name.startswith("learned"):
            assert psnr(new, old) > SAME_PICTURE_DB, name


def test_the_default_is_no_worse(made):
    for name, old, new in pairs(made, "learned*.npy"):
        if old.ndim == 3:
            truth = np.load(made.then / "cells.npy")
        else:
            truth = imagecodecs.imread(made.then.with_name("camera.png"))
        assert psnr(new, truth) > psnr(old, truth) - ALLOWED_LOSS_DB, name


def may_change(name, key):
    """Whether a field is a time, a warning's wording, or the default's own score or choice."""
    if "warnings" in key:
        return True
    if name == "evaluate":
        return key[-1] in SCORES
    chosen = name.startswith("learned") and key[0] == "params"
    return key[-1:] == ("seconds",) or (chosen and key[1] in ("views", "weight", "exponent"))


def test_records_and_exit_codes_keep_their_fields_and_values(made):
    for name, *records in pairs(made, "*.json"):
        old, new = (dict(fields(record)) for record in records)
        for key, value in old.items():
            if value in ([], {}):  # It may gain entries, as a list of warnings does.
                assert any(path[: len(key)] == key for path in new), (name, key)
                continue
            assert key in new, (name, key)
            if may_change(name, key):
                assert type(new[key]) is type(value), (name, key)
            elif isinstance(value, float):
                assert new[key] == pytest.approx(value, rel=SAME_NUMBER), (name, key)
            else:
                assert new[key] == value, (name, key)
