import base64
import json
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import unquote

import imagecodecs
import numpy as np
import pytest
from hypothesis import settings

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("RESTORE_CLI_DATA", ROOT.parent / "shared" / "data"))
COMMAND = [sys.executable, "-m", "restore_cli"]

collect_ignore = ["releases"]  # scripts and plug-ins that test_releases.py runs
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX links, signals or limits")
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's names or limits")

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")


def psnr(a, b, peak=255):
    return 10 * np.log10(peak**2 / max(np.mean((np.float64(a) - b) ** 2), 1e-20))


def with_slashes(message):
    """Write the paths in a message as on POSIX."""
    return message.replace(os.sep, "/")


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip("needs the public test data: set RESTORE_CLI_DATA (see docs/benchmarks.md)")
    return DATA


@pytest.fixture(scope="session")
def camera():
    return imagecodecs.imread(ROOT / "sample_images" / "camera.png")


@pytest.fixture(scope="session")
def grey(camera):
    return camera[90:186, 180:276]


@pytest.fixture(scope="session")
def colour():
    return imagecodecs.imread(ROOT / "sample_images" / "astronaut.png")[60:156, 170:266]


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs the command in a temporary working folder, and checks its exit code."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more, code=0, **options):
        done = subprocess.run(
            [*COMMAND, *line.split(), *map(str, more)],
            capture_output=True,
            **{"text": True, "timeout": 200} | options,
        )
        assert done.returncode == code, done.stderr
        assert "Traceback" not in str(done.stderr)
        return done

    return run


@pytest.fixture
def folder(tmp_path, camera):
    """Makes a folder of small, different PNG files."""

    def make(name="in", count=4, side=48):
        (tmp_path / name).mkdir(parents=True)
        for n in range(count):
            image = camera[100 + n : 100 + n + side, 200 : 200 + side].copy()
            imagecodecs.imwrite(tmp_path / name / f"{n}.png", image)
        return tmp_path / name

    return make


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    """As `cli`, but in the test's own process, which is far quicker."""
    from restore_cli.cli import _run

    monkeypatch.chdir(tmp_path)

    def in_process(line, code=0):
        capfd.readouterr()
        found, (stdout, stderr) = _run(shlex.split(line)), capfd.readouterr()
        assert found == code, stderr
        return subprocess.CompletedProcess(line, found, stdout, stderr)

    return in_process


@pytest.fixture
def browse(tmp_path):
    """Opens a page in Chromium, and returns the value of a script that runs once it has loaded."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser:
        pytest.skip("needs Chromium")
    flags = "--headless --disable-gpu --disable-background-networking --disable-component-update"
    flags += " --no-first-run --virtual-time-budget=5000 --dump-dom"
    if hasattr(os, "geteuid") and os.geteuid() == 0:  # Chromium's sandbox does not start as root.
        flags += " --no-sandbox"

    def run(page, script):
        probe = f"""<script>onload = async () => {{
          const found = JSON.stringify(await (async () => {{ {script} }})());
          document.title = "FOUND" + btoa(encodeURIComponent(found));
        }}</script>"""
        (path := tmp_path / "probe.html").write_text(Path(page).read_text("utf-8") + probe, "utf-8")
        command = [browser, *flags.split(), f"--user-data-dir={tmp_path}/profile", path.as_uri()]
        dom = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
        return json.loads(unquote(base64.b64decode(re.search("<title>FOUND(.*?)<", dom)[1])))

    return run


class Cluster:
    """Dask's own programs on loopback, in a working folder of their own."""

    def __init__(self, stack, folder):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        self.stack, self.folder, self.address = stack, folder, f"tcp://127.0.0.1:{port}"
        self._dask(f"scheduler --port {port}")

    def start(self, *words, **options):
        process = subprocess.Popen(words, **{"stderr": subprocess.DEVNULL} | options)
        self.stack.enter_context(process)
        self.stack.callback(process.kill)
        return process

    def _dask(self, line):
        loopback = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"
        words = f"-m dask {line} {loopback}".split()
        return self.start(sys.executable, *words, cwd=self.folder)

    def worker(self):
        return self._dask(f"worker {self.address} --nthreads 1 --no-nanny")


@pytest.fixture
def cluster(tmp_path_factory):
    with ExitStack() as stack:
        yield Cluster(stack, tmp_path_factory.mktemp("cluster"))
