"""Files that go in pieces give what they give whole, in less memory, and whatever is killed."""

import json
import subprocess
import tracemalloc
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import psutil
import pytest
import tifffile
import zarr
from conftest import COMMAND, wait_until
from scipy import ndimage

from restore_cli import config, files
from restore_cli.batch import job, spool, streaming
from restore_cli.errors import InputError
from restore_cli.pipeline import parts

BLUR = (1.5, 1.2, 1.2)
IN_BLOCKS = "--psf psf.npy -m wiener --memory 16M"


def specimen(shape):
    rng = np.random.default_rng(0)
    light = ndimage.gaussian_filter(np.float32(rng.random(shape) > 0.995), BLUR, axes=(-3, -2, -1))
    return np.uint16(100 + rng.poisson(20 + 20_000 * light))


def pieces_in(folder="."):
    return sorted(Path(folder).glob(f".*{spool.SUFFIX}/*/*.pixels"))


def contents(store):
    return {p.relative_to(store): p.read_bytes() for p in Path(store).rglob("*") if p.is_file()}


def plain(done):
    record = json.loads(done.stdout)
    return {key: value for key, value in record.items() if key not in ("seconds", "output")}


@pytest.fixture
def volume(run):
    """A store of many blocks, and its PSF."""
    point = np.pad(np.ones((1, 1, 1)), 4)
    np.save("psf.npy", ndimage.gaussian_filter(point, BLUR, mode="constant"))
    tifffile.imwrite("in.ome.tif", specimen((12, 96, 128)), metadata={"axes": "ZYX"})
    run("degrade in.ome.tif -o in.zarr --psf none")


@pytest.mark.parametrize(
    "options, line",
    [
        ({"ome": True}, "degrade --psf psf.npy --noise 5"),
        ({"ome": True, "compression": "zlib"}, "degrade --psf {channel}.npy --noise 5"),
        ({"imagej": True}, "restore -m wiener --psf {channel}.npy --mask mask.npy --dtype uint8"),
        ({"imagej": True}, "restore -m wiener --psf psf.npy --mask mask.npy --dtype float32"),
        ({"compression": "zlib"}, "restore -m wiener --psf psf.npy --nodata 120"),
        ({"metadata": None}, "degrade --psf box:size=3 --noise 5"),
    ],
)
def test_pieces_give_what_the_whole_gives(run, volume, monkeypatch, options, line):
    stack = specimen((2, 2, 5, 24, 28)).swapaxes(1, 2)
    tifffile.imwrite("a.tif", stack, **{"metadata": {"axes": "TZCYX"}} | options)
    for channel in range(2):
        np.save(f"{channel}.npy", np.ones((3, 3 + 2 * channel)))
    np.save("mask.npy", np.eye(24, 28))
    whole = run(f"{line} a.tif -o whole.tif --json")
    monkeypatch.setattr(streaming, "SHARE", 2**30)
    monkeypatch.setattr(parts, "PART", 24 * 28)
    monkeypatch.setattr(
        files.limits, "MAX_PIXELS", stack.size - 1
    )  # so that it cannot be read whole
    assert plain(run(f"{line} a.tif -o pieces.tif --json")) == plain(whole)
    assert Path("pieces.tif").read_bytes() == Path("whole.tif").read_bytes()
    assert not list(Path().glob(".*"))


def test_records_follow_the_files_order_of_planes_and_volumes(run):
    with tifffile.TiffWriter("a.ome.tif") as file:
        file.write(specimen((5, 24, 28))[2], metadata={"axes": "YX"})
        file.write(specimen((5, 24, 28)), metadata={"axes": "ZYX"})
    psf = "confocal:na=1.2,wavelength=520,immersion=1.333 --voxel-size 0.3,0.1,0.1"
    for output in ("whole.ome.tif", "pieces.zarr"):
        done = run(f"restore a.ome.tif -o {output} -m wiener --psf {psf} --json")
        assert ["volume" in plane for plane in plain(done)["planes"]] == [False, True]


@pytest.mark.parametrize("name", ["ome-tiff", "ome-zarr"])
def test_memory_does_not_grow_with_the_time_points(tmp_path, monkeypatch, name):
    monkeypatch.setattr(streaming, "SHARE", 2**30)
    monkeypatch.setattr(parts, "PART", 1)
    settings, peaks = config.settings({"psf": "none"}, restoring=False), []
    source, point = tmp_path / "in.tif", np.ones((512, 512), np.uint16)
    for times in (2, 2, 20):  # the first run imports
        stack = np.broadcast_to(point, (times, 512, 512))
        tifffile.imwrite(source, stack, imagej=True, metadata={"axes": "TYX"})
        tracemalloc.start()
        record = job.run(job.Job(source, tmp_path / name, settings, name))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert record.status == "done"
    assert peaks[2] < peaks[1] + 3 * point.nbytes


def test_a_stated_limit_holds_for_the_whole_file(run, volume):
    refused = run(f"restore in.zarr -o out.zarr {IN_BLOCKS} --max-pixels 50000", code=3)
    assert "over the limit" in refused.stderr


def test_a_volume_that_is_degraded_whole_keeps_to_the_limit(run, volume, monkeypatch):
    monkeypatch.setattr(streaming, "SHARE", 2**30)
    monkeypatch.setattr(files.limits, "MAX_PIXELS", 50_000)
    assert "over the limit" in run("degrade in.zarr -o out.zarr --psf psf.npy", code=3).stderr


def test_a_store_that_would_fill_the_disk_is_refused_at_once(run):
    zarr.create_array("huge.zarr", shape=(2**24, 4096, 4096), chunks=(1, 512, 512), dtype="u2")
    refused = run("restore huge.zarr -o out.zarr --psf box:size=3", code=3)
    assert "GiB are free" in refused.stderr and not list(Path().glob(".*"))


def test_a_killed_run_resumes_and_gives_the_same_store(run, volume):
    blocks = json.loads(run(f"restore in.zarr -o calm.zarr {IN_BLOCKS} --json").stdout)["tiles"]
    line = f"restore in.zarr -o out.zarr {IN_BLOCKS} --json"
    process = psutil.Popen([*COMMAND, *line.split()])
    wait_until(lambda: len(pieces_in()) >= 2)
    # Without fork, a resource tracker is a child too. Windows may also put a launcher between.
    workers = process.children(recursive=True)
    for each in (process, *workers):
        each.suspend()
    assert "another run is writing" in run(line, code=3).stderr
    for each in (*workers[::-1], process):
        each.kill()
    process.wait()
    wait_until(lambda: not any(w.is_running() and w.status() != "zombie" for w in workers))
    done = len(pieces_in())
    assert done < blocks and not Path("out.zarr").exists()
    assert json.loads(run(line).stdout)["resumed"] == done
    assert contents("out.zarr") == contents("calm.zarr") and not list(Path().glob(".*"))


@pytest.mark.parametrize("change", ["nothing", "input", "psf", "method"])
def test_pieces_of_another_run_are_not_used(run, change):
    stack = specimen((3, 24, 28))
    array = zarr.create_array("in.zarr", data=stack, chunks=(1, 24, 28))
    np.save("psf.npy", np.ones((3, 3)))
    line = "restore in.zarr -o out.zarr --psf psf.npy -m wiener --json"
    with pytest.MonkeyPatch.context() as full_disk:
        full_disk.setattr(files, "write", Mock(side_effect=InputError("the disk is full")))
        assert "finished pieces wait in" in run(line, code=3).stderr
    assert pieces_in()
    if change == "input":
        array[1] = stack[0]
    if change == "psf":
        np.save("psf.npy", np.eye(3))
    again = run(line + " -m vancittert" * (change == "method"))
    assert ("resumed" in json.loads(again.stdout)) == (change == "nothing")


def test_a_volume_spreads_over_a_cluster_though_a_worker_dies(run, volume, cluster):
    blocks = json.loads(run(f"restore in.zarr -o here.zarr {IN_BLOCKS} --json").stdout)["tiles"]
    victim = cluster.worker()
    line = f"restore in.zarr -o there.zarr {IN_BLOCKS} --scheduler {cluster.address}"
    client = cluster.start(*COMMAND, *line.split(), stderr=subprocess.PIPE)
    wait_until(lambda: len(pieces_in()) >= 2)
    victim.kill()
    victim.wait()
    assert len(pieces_in()) < blocks and client.poll() is None
    cluster.worker()
    assert client.wait(120) == 0 and len(client.stderr.readlines()) == 1
    assert contents("there.zarr") == contents("here.zarr") and not list(Path().glob(".*"))
