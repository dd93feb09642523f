"""The GitHub Action's script, run as a runner would run it, and the assertion for pytest."""

import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import yaml
from conftest import COMMAND, ROOT, posix_only

from restore_cli import RestoreError, degrade
from restore_cli.testing import assert_quality

ACTION = yaml.safe_load((ROOT / "action.yml").read_text("utf-8"))
STEPS = {step.get("id"): step for step in ACTION["runs"]["steps"]}


@pytest.fixture
def gate(tmp_path):
    """Runs the gate's step, and returns the process, the job summary and the reports' folder."""
    command = tmp_path / "restore-cli"
    command.write_text(f'#!/bin/sh\nexec {shlex.join(COMMAND)} "$@"\n')
    command.chmod(0o755)

    def run(**given):
        values = {f"inputs.{k}": v.get("default", "") for k, v in ACTION["inputs"].items()}
        values |= {f"inputs.{k}": v for k, v in given.items()}
        values["steps.install.outputs.command"] = str(command)
        env = {k: values[v.strip("${} ")] for k, v in STEPS["gate"]["env"].items()}
        summary, output = tmp_path / "summary", tmp_path / "output"
        summary.write_text(""), output.write_text("")
        env |= {"GITHUB_STEP_SUMMARY": summary, "GITHUB_OUTPUT": output, "RUNNER_TEMP": tmp_path}
        done = subprocess.run(
            ["bash", "--noprofile", "--norc", "-eo", "pipefail", "-c", STEPS["gate"]["run"]],
            cwd=tmp_path,
            env=os.environ | env,
            capture_output=True,
            text=True,
        )
        return done, summary.read_text(), Path(output.read_text().strip().partition("=")[2])

    return run


@posix_only
def test_the_action_reports_a_failed_gate_and_takes_its_inputs_as_data(gate, folder, tmp_path):
    name = "-a $(touch ran) `touch ran`; \"'*"
    folder(name, count=2)
    done, summary, _ = gate(candidate=name, reference=name, min="psnr=99\nssim=0.9\n")
    assert done.returncode == 0 and "2 of 2 passed" in summary
    done, summary, reports = gate(candidate=name, max="noise=99 edge_width=0")
    assert done.returncode == 1 and "2 of 2 failed" in summary and "edge_width" in summary
    assert "1.png" in (reports / "report.html").read_text("utf-8")
    first, *_, last = done.stdout.splitlines()
    assert re.fullmatch("::stop-commands::[0-9a-f]{32}", first) and last == f"::{first[17:]}::"
    assert gate(candidate=name, max="noise=$(touch ran)")[0].returncode == 2
    assert gate(candidate=name, strict="yes")[0].returncode == 2
    assert not (tmp_path / "ran").exists()
    assert not any("${{" in step.get("run", "") for step in STEPS.values())


def test_actionlint_accepts_the_action_and_the_workflows(tmp_path):
    """It checks only an action's metadata, so the steps are also given to it as a workflow."""
    actionlint = shutil.which("actionlint") or pytest.skip("needs actionlint")
    workflows = shutil.copytree(ROOT / ".github", tmp_path / ".github") / "workflows"
    shutil.copy(ROOT / "action.yml", tmp_path)
    (tmp_path / ".git").mkdir()
    inputs = {name: {"type": "string"} for name in ACTION["inputs"]}
    job = {"runs-on": "ubuntu-latest", "steps": ACTION["runs"]["steps"]}
    workflow = {"on": {"workflow_call": {"inputs": inputs}}, "jobs": {"steps": job}}
    (workflows / "steps.yml").write_text(yaml.safe_dump(workflow))
    done = subprocess.run([actionlint], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_assertion_names_the_metric_and_writes_the_page_only_on_failure(grey, tmp_path):
    soft, page = degrade(grey, "gaussian:sigma=2", 1), tmp_path / "page.html"
    assert_quality(soft, grey, min={"psnr": 15}, html=page)
    assert_quality(grey, max={"edge_width": 1.2}, html=page)
    assert not page.exists()
    with pytest.raises(AssertionError, match=r"(?s)edge_width .* over the maximum 1.2.*page.html"):
        assert_quality(soft, max={"edge_width": 1.2}, html=page)
    assert "data:image/webp" in page.read_text("utf-8")
    with pytest.raises(RestoreError, match="every image would pass"):
        assert_quality(soft, grey)


def test_the_assertion_fails_on_an_inflated_range_and_on_a_missing_file(grey, folder, tmp_path):
    truth, page = grey / 255, tmp_path / "page.html"
    truth[3, 3] = 6e4
    noisy = truth + np.random.default_rng(0).normal(0, 0.3, truth.shape)
    with pytest.raises(AssertionError, match="extreme pixels"):
        assert_quality(noisy, truth, min={"psnr": 40}, html=page)
    with pytest.raises(AssertionError, match=r"1\.png: the candidate image is missing"):
        assert_quality(folder("a", count=1), folder("b", count=2), min={"psnr": 40}, html=page)
