"""Signals, pipes, containers, caches, a broken installation and a lost scheduler."""

import os
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path

import psutil
import pytest
from conftest import COMMAND, posix_only

from restore_cli import container
from restore_cli.batch import cluster
from restore_cli.denoisers import compiled
from restore_cli.methods import network

GIB = 2**30


def with_stand_in(module, code, line, **options):
    """Start the command with `code` in place of a library."""
    Path("broken").mkdir()
    Path(f"broken/{module}.py").write_text(code)
    path = os.pathsep.join(["broken", *filter(None, [os.environ.get("PYTHONPATH")])])
    return subprocess.Popen(
        [*COMMAND, *line.split()],
        env=os.environ | {"PYTHONPATH": path},
        **{"stderr": subprocess.PIPE, "text": True} | options,
    )


@pytest.mark.parametrize(
    "module, fault", [("click", "RuntimeError"), ("numpy", "EOFError"), ("msgspec", "SystemExit")]
)
def test_a_broken_installation_is_no_failed_gate(run, module, fault):
    process = with_stand_in(module, f"raise {fault}('wrong CPU')", "evaluate a --reference b")
    [line] = process.communicate()[1].splitlines()
    assert process.returncode == 4 and f"{fault}: wrong CPU" in line


@pytest.mark.parametrize(
    "deafness",
    [
        "hashlib.pbkdf2_hmac('sha1', b'', b'', 2**31 - 1)",
        "while True:\n try: time.sleep(9)\n except BaseException: pass",
        "threading.Thread(target=time.sleep, args=[999]).start(); time.sleep(999)",
    ],
    ids=["in compiled code", "swallowed", "a thread remains"],
)
@posix_only
def test_sigterm_ends_any_run(run, deafness):
    code = "import hashlib, os, threading, time\nfrom restore_cli.cli import signals\n"
    code += f"signals.GRACE = 0.1; threading.Timer(0.2, os.write, [1, b'.']).start()\n{deafness}"
    with with_stand_in("click", code, "methods", stdout=subprocess.PIPE) as process:
        try:
            process.stdout.read(1)
            process.send_signal(signal.SIGTERM)
            assert process.wait(30) == 130 and process.stderr.read() == "error: interrupted\n"
        finally:
            process.kill()


@posix_only
def test_a_closed_pipe_changes_no_verdict(run, folder):
    folder(count=1)
    reader, writer = os.pipe()
    os.close(reader)
    for line, code in ("evaluate in --reference in --junit j.xml", 0), ("--help", 141):
        assert subprocess.call([*COMMAND, *line.split()], stdout=writer, stderr=writer) == code
    os.close(writer)
    assert Path("j.xml").exists()


@pytest.mark.parametrize(
    "membership, files, cores, memory",
    [
        ("0::/", {"cpu.max": "150000 100000", "memory.max": GIB}, 2, GIB),
        ("0::/", {"cpu.max": "max 100000", "memory.max": "max"}, 64, None),
        ("0::/job/step", {"job/cpu.max": "50000 100000", "job/step/memory.high": GIB}, 1, GIB),
        ("0::/a", {"memory.max": GIB // 2, "a/memory.max": GIB}, 64, GIB // 2),
        (
            "4:memory:/docker/1f\n2:cpu,cpuacct:/docker/1f",
            {
                "cpu/cpu.cfs_quota_us": 300000,
                "cpu/cpu.cfs_period_us": 100000,
                "memory/memory.limit_in_bytes": GIB,
            },
            3,
            GIB,
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 64, None),
    ],
)
def test_a_container_s_limits(tmp_path, monkeypatch, membership, files, cores, memory):
    for name, value in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
    monkeypatch.setattr(container, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(container, "HIERARCHIES", tmp_path)
    monkeypatch.setattr(container, "_quota", container._quota.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    machine = psutil.virtual_memory().total
    assert (container.cores(), container.memory.__wrapped__()) == (cores, memory or machine)


def twice(number):
    return 2 * number


def test_a_damaged_or_unwritable_cache_costs_only_time(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    assert compiled.kernel(twice)(2) == 4
    [index] = tmp_path.rglob("*.nbi")
    index.write_bytes(index.read_bytes()[:40])
    assert compiled.kernel(twice)(3) == 6
    assert (mended := compiled.kernel(twice))(4) == 8 and mended.stats.cache_hits
    index.unlink(), index.mkdir()
    assert compiled.kernel(twice)(5) == 10


def test_stray_files_are_no_models(tmp_path, monkeypatch):
    (tmp_path / "grey").mkdir()
    stray = ".DS_Store", "._stage1.onnx", "stage1 copy.onnx", "stage2.onnx.bak"
    for name in ("stage10.onnx", "stage2.onnx", *stray):
        (tmp_path / "grey" / name).touch()
    monkeypatch.setattr(network, "files", lambda _: tmp_path)
    assert network.names("grey") == ["grey/stage2.onnx", "grey/stage10.onnx"]


@pytest.mark.parametrize("loss", ["SIGKILL", "SIGSTOP"], ids=["dies", "freezes"])
@posix_only
def test_a_lost_scheduler_is_one_line(run, folder, monkeypatch, loss):
    folder()
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    flags = f"--host 127.0.0.1 --port {port} --no-dashboard --dashboard-address 127.0.0.1:0"
    command = [sys.executable, "-m", "dask", "scheduler", *flags.split()]
    for name, seconds in (
        ("CONNECT_SECONDS", 60),
        ("CHECK_SECONDS", 0.2),
        ("PING_TIMEOUT_SECONDS", 1),
    ):
        monkeypatch.setattr(cluster, name, seconds)
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as scheduler:
        waiting = cluster.as_completed

        def lost_meanwhile(*arguments):
            threading.Timer(0.1, scheduler.send_signal, [getattr(signal, loss)]).start()
            return waiting(*arguments)

        monkeypatch.setattr(cluster, "as_completed", lost_meanwhile)
        try:
            done = run(f"degrade in -o out --psf none -q --scheduler 127.0.0.1:{port}", code=3)
        finally:
            scheduler.kill()
    [line] = done.stderr.splitlines()
    assert "lost the scheduler" in line and "4 of 4" in line
