import csv
import json
import os
import subprocess
import sys

import imagecodecs
import numpy as np
import pytest
from conftest import ROOT

from restore_cli import config
from restore_cli.cli import cli as group


@pytest.mark.parametrize(
    "flags, cause",
    [
        ("absent.png --psf none", "absent.png"),
        ("in --psf gausian:sigma=1", "gaussian"),
        ("in --psf gaussian:sigma=-1", "sigma"),
        ("in --psf absent.txt", "absent.txt"),
        ("in --psf {stem}.txt", "0.txt"),
        ("in --psf none --method weiner", "wiener"),
        ("in --psf none --set strenght=2", "strength"),
        ("in --psf none --tolerance nan", "tolerance"),
        ("in --psf none --boundary wrap", "boundary"),
        ("in --psf none --shard 3/2", "shard"),
        ("in -c typo.yaml", "typo.yaml: unknown key 'boundry'; did you mean 'boundary'"),
        ("in --region 1,2,3", "region"),
    ],
)
def test_wrong_usage_is_one_line_and_writes_nothing(cli, folder, tmp_path, flags, cause):
    folder()
    (tmp_path / "typo.yaml").write_text("psf: none\nboundry: periodic")
    [line] = cli(f"restore {flags} -o out", code=2).stderr.splitlines()
    assert cause in line and not (tmp_path / "out").exists()


def test_flags_win_over_a_config_and_json_records_the_run(cli, folder, tmp_path):
    folder()
    (tmp_path / "c.yaml").write_text(
        "psf: {kind: box, size: 3}\nmethod: huber\n"
        "params: {weight: 1e-2, threshold: 5}\nstop: {max_iterations: 9}"
    )
    done = cli(
        "restore in/0.png -o o.png -c c.yaml --set threshold=2 "
        "--max-iterations 3 --noise 1.5 --json"
    )
    record = json.loads(done.stdout)
    assert (record["status"], record["iterations"], record["sigma"]) == ("done", 3, 1.5)
    assert record["params"] == {"weight": 0.01, "threshold": 2, "precondition": True}


@pytest.mark.parametrize(
    "path", sorted((ROOT / "configs").rglob("*.yaml")), ids=lambda path: path.name
)
def test_shipped_configs_serve_both_commands(path):
    assert config.settings(config.load(path), restoring=True).restoration
    assert config.settings(config.load(path), restoring=False).psf.render().size > 1


def test_history_and_plot(cli, folder, tmp_path):
    folder()
    cli("degrade in -o b --psf box:size=3 --noise 1")
    cli(
        "restore b/0.png -o o.npy --dtype float32 --psf box:size=3 -m rcls "
        "--reference in --history h.csv --plot h.png"
    )
    rows = list(csv.DictReader((tmp_path / "h.csv").read_text().splitlines()))
    error = np.mean((np.load("o.npy") - imagecodecs.imread("in/0.png")) ** 2)
    assert float(rows[-1]["mse"]) == pytest.approx(error, rel=1e-3) and float(rows[0]["alpha"]) > 0
    assert imagecodecs.imread("h.png").std() > 10


def test_pipes(cli, folder):
    source = (folder() / "0.png").read_bytes()
    piped = cli("degrade - -o - --psf none", input=source, text=False).stdout
    assert np.array_equal(imagecodecs.png_decode(piped), imagecodecs.png_decode(source))


def test_a_rendered_psf_blurs_as_its_string_does(cli, folder):
    folder()
    cli("psf render motion:length=7,angle=20 -o k.csv --preview k.png")
    cli("degrade in/0.png -o a.png --psf k.csv")
    cli("degrade in/0.png -o b.png --psf motion:length=7,angle=20")
    assert np.array_equal(imagecodecs.imread("a.png"), imagecodecs.imread("b.png"))


def test_help_has_examples_and_loads_nothing_heavy():
    assert all(
        "restore-cli" in command.epilog
        for command in [*group.commands.values(), *group.commands["psf"].commands.values()]
    )
    code = "import sys, restore_cli.cli; print({'numpy', 'yaml', 'tqdm'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_plain_run_imports_no_library_that_is_slow_to_start():
    code = (
        "import sys, numpy, restore_cli, restore_cli.cli.batch;"
        "restore_cli.restore(numpy.random.default_rng(0).random((70, 70)), 'disk:radius=2');"
        "print({'numba', 'astropy', 'onnxruntime', 'scipy.interpolate'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_completion_offers_methods(cli):
    asked = {
        "_RESTORE_CLI_COMPLETE": "bash_complete",
        "COMP_WORDS": "restore-cli restore --method wi",
        "COMP_CWORD": "3",
    }
    assert cli("", env=os.environ | asked).stdout.strip() == "plain,wiener"


def test_a_method_from_another_package(cli, folder, tmp_path):
    folder()
    manual = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    (tmp_path / "landweber.py").write_text(manual.split("```python\n")[1].split("```")[0])
    (info := tmp_path / "landweber-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: landweber\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[restore_cli.methods]\nlandweber = landweber:Landweber\n"
    )
    assert "step=1.0" in cli("methods").stdout
    done = cli("restore in/0.png -o o.png --psf box:size=3 -m landweber --set step=0.5 --json")
    assert json.loads(done.stdout)["params"] == {"step": 0.5}


@pytest.mark.parametrize(
    "module, extra, flags",
    [
        ("bm3d", "bm3d", "-m vancittert --set denoiser=bm3d-reference"),
        ("distributed", "cluster", "--scheduler unused"),
        ("astropy", "fits", "--format fits"),
    ],
)
def test_a_missing_extra_is_named(cli, folder, tmp_path, module, extra, flags):
    folder()
    (tmp_path / f"{module}.py").write_text("raise ImportError")
    [line] = cli(f"restore in -o out --psf none {flags}", code=2).stderr.splitlines()
    assert f"pip install restore-cli[{extra}]" in line.replace("'", "")


def command_paths(command, path=()):
    yield " ".join(path)
    for name, inner in getattr(command, "commands", {}).items():
        yield from command_paths(inner, (*path, name))


@pytest.mark.parametrize("path", list(command_paths(group)))
def test_every_command_has_the_short_help_flag(cli, path):
    shown = cli(f"{path} -h").stdout
    assert shown.startswith(f"Usage: restore-cli {path}") and "-h, --help" in shown
