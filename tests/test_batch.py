import json
import shutil
import signal
import subprocess
from pathlib import Path

import imagecodecs
import psutil
import pytest
from conftest import COMMAND, posix_only, wait_until, with_slashes

from restore_cli import config
from restore_cli.batch import cluster as dask_cluster
from restore_cli.batch import job, local
from restore_cli.batch.plan import plan

RESTORE = "restore in --psf disk:radius=2"


def contents(name):
    return {path.name: path.read_bytes() for path in Path(name).iterdir()}


def statuses(done):
    return {Path(r["input"]).name: r["status"] for r in map(json.loads, done.stdout.splitlines())}


def test_images_are_known_by_content_and_one_bad_file_costs_only_itself(cli, folder):
    source = folder()
    for old, new in ("0.png", "100% {a}.PNG"), ("1.png", "снимок.jpg"):
        (source / old).rename(source / new)
    for junk in ("Thumbs.db", "._2.png", "notes.txt"):
        (source / junk).write_text("no picture")
    (source / "3.png").write_bytes((source / "3.png").read_bytes()[:300])
    done = cli("degrade in -o out --psf none --json", code=3)
    assert sorted(contents("out")) == ["100% {a}.PNG", "2.png", "снимок.jpg"]
    assert statuses(done)["3.png"] == "failed" and "3.png: the PNG is truncated" in done.stderr


def test_clashes_are_refused_before_any_work(cli, folder):
    before = contents(source := folder())
    assert "both an input" in cli("degrade in -o in --psf box:size=3 --overwrite", code=2).stderr
    assert contents(source) == before
    shutil.copy(source / "0.png", source / "0.jpg")
    assert "would both" in cli("degrade in -o out --psf none --format tif", code=2).stderr
    assert "in/0.png -> out/0.png" in with_slashes(
        cli("degrade in -o out --psf none --dry-run").stdout
    )
    assert not Path("out").exists()


def test_outputs_are_neither_overwritten_nor_taken_as_inputs(cli, folder):
    folder("in/sub")
    cli("degrade in -r -o in/out --psf none")
    assert "exists" in cli("degrade in -r -o in/out --psf none", code=2).stderr
    cli("degrade in -r -o in/out --psf none --overwrite")
    assert [path.name for path in Path("in/out").iterdir()] == ["sub"]


def test_noise_depends_on_the_seed_and_not_on_the_company(cli, folder):
    folder()
    for line in ("in -o all", "in/2.png -o one", "in/2.png -o other --seed 1"):
        cli(f"degrade {line} --psf none --noise 5")
    assert contents("all")["2.png"] == contents("one")["2.png"] != contents("other")["2.png"]


def test_jobs_and_shards_change_nothing(cli, folder):
    folder(count=5)
    cli(f"{RESTORE} -o one -j 1")
    parts = [statuses(cli(f"{RESTORE} -o two -j 2 --json --shard {n}/2")) for n in (1, 2)]
    assert [len(part) for part in parts] == [3, 2] and contents("one") == contents("two")


def crash_on_one(task, *arguments):
    if task.source.name == "1.png":
        psutil.Process().kill()
    return job.run(task, *arguments)


def test_a_crash_costs_only_its_file(folder, tmp_path):
    settings = config.settings({"psf": "none", "jobs": 1}, restoring=False)
    records = list(local.run_all(plan([folder()], tmp_path / "out", settings), work=crash_on_one))
    assert [record.status for record in records] == ["done", "failed", "done", "done"]


@pytest.mark.parametrize("stop, code", [("SIGKILL", -9), ("SIGINT", 130)])
@posix_only
def test_a_stopped_batch_leaves_whole_files_and_resumes(cli, folder, stop, code):
    folder(count=30, side=64)
    process = psutil.Popen([*COMMAND, *f"{RESTORE} -o out".split()], stderr=subprocess.DEVNULL)
    wait_until(lambda: len(list(Path("out").glob("*.png"))) >= 2)
    workers = process.children()
    process.send_signal(getattr(signal, stop))
    assert process.wait() == code
    wait_until(lambda: not any(w.is_running() and w.status() != "zombie" for w in workers))
    finished = {path.name for path in Path("out").glob("*.png")}
    assert len(finished) < 30
    assert all(imagecodecs.imread(f"out/{name}").shape == (64, 64) for name in finished)
    again = statuses(cli(f"{RESTORE} -o out --skip-existing --json"))
    assert {name for name, status in again.items() if status == "skipped"} == finished
    assert contents("out").keys() == contents("in").keys()


@posix_only
def test_a_full_disk_leaves_nothing_partial(cli, folder):
    import resource

    folder()
    done = cli(
        "degrade in -o out --psf none",
        code=3,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500)),
    )
    assert "cannot write" in done.stderr and contents("out") == {}


def test_a_cluster_gives_the_same_files_though_a_worker_dies(cli, folder, cluster):
    folder(count=16, side=64)
    cli(f"{RESTORE} -o here")
    victim = cluster.worker()
    line = f"{RESTORE} -o there --scheduler {cluster.address}"
    client = cluster.start(*COMMAND, *line.split(), stderr=subprocess.PIPE)
    wait_until(lambda: len(list(Path("there").glob("*.png"))) >= 2)
    victim.kill()
    assert len(list(Path("there").glob("*.png"))) < 16
    cluster.worker()
    assert client.wait(120) == 0, client.stderr.read()
    assert contents("there") == contents("here")


def test_a_result_that_dies_with_its_worker_is_waited_for(cluster, monkeypatch):
    monkeypatch.setattr(dask_cluster, "PING_TIMEOUT_SECONDS", 0.2)
    monkeypatch.setattr(dask_cluster, "is_reachable", lambda _: True)
    victim = cluster.worker()
    with dask_cluster.connect(cluster.address) as client:
        [future] = dask_cluster.as_completed(client, [client.submit(abs, -3)])
        victim.kill()
        victim.wait()
        cluster.worker()
        assert dask_cluster._result(client, future) == 3
