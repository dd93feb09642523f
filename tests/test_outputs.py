"""A run removes only what it owns, and never takes an incomplete output for a finished one."""

import errno
import json
import os
import shutil
import stat
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import tifffile
import zarr
from conftest import COMMAND, posix_only

from restore_cli import files
from restore_cli.batch import spool
from restore_cli.errors import InputError
from restore_cli.files import atomic
from restore_cli.files.microscopy import ome_store

COPY = "degrade in.tif --psf none --json"


@pytest.fixture
def stack(run):
    pixels = np.random.default_rng(0).integers(1, 255, (6, 40, 48), np.uint8)
    tifffile.imwrite("in.tif", pixels, imagej=True, metadata={"axes": "TYX"})
    return pixels


def hidden():
    return sorted(path.name for path in Path().glob(".*"))


def status(done):
    return json.loads(done.stdout)["status"]


def kill_while(code):
    """Run `code` in another process, which ends without cleaning up when it calls `die`."""
    start = "import os; from pathlib import Path; from restore_cli.files import atomic\n"
    assert (
        subprocess.call([sys.executable, "-c", f"{start}die = lambda *_: os._exit(7)\n{code}"]) == 7
    )


def test_another_run_leaves_a_live_writer_s_file_alone(cli, stack):
    with atomic.writing(Path("out.tif")) as stream:
        stream.write(b"first")
        cli(f"{COPY} -o out.tif")
    assert Path("out.tif").read_bytes() == b"first" and not hidden()


def test_a_refused_run_leaves_a_live_writer_s_store_alone(cli, stack):
    target = Path("new/out.zarr")
    with spool.open_for(target, "1") as kept, atomic.writing_folder(target) as folder:
        (folder / "chunk").touch()
        refused = cli("restore in.tif -o new/out.zarr --psf none -m wiener", code=3)
        assert "another run" in refused.stderr and kept.folder.is_dir()
    assert sorted(path.name for path in Path("new").rglob("*")) == ["chunk", "out.zarr"]


def test_only_the_leftovers_of_this_run_s_outputs_are_removed(run, stack):
    kill_while("with atomic.writing(Path('other.tif')): die()")
    others = hidden()
    kill_while("with atomic.writing(Path('out.tif')): die()")
    assert len(hidden()) > len(others) > 0
    run(f"{COPY} -o out.tif")
    assert hidden() == others


def test_a_store_that_was_set_aside_returns_after_a_kill(run, stack):
    run(f"{COPY} -o out.zarr")
    kill_while(
        "rename = Path.rename\n"
        "Path.rename = lambda *paths: die(rename(*paths))\n"
        "with atomic.writing_folder(Path('out.zarr')): pass"
    )
    assert not Path("out.zarr").exists()
    atomic.clear_leftovers([Path("out.zarr")])
    assert np.array_equal(np.squeeze(zarr.open("out.zarr")["0"]), stack) and not hidden()


def test_a_store_that_loses_a_chunk_while_it_is_written_is_a_failure(stack, monkeypatch):
    write_levels = ome_store._write_levels

    def losing_a_chunk(*arguments):
        limits = write_levels(*arguments)
        shutil.rmtree(next(Path().glob(".*/0/3")))
        return limits

    monkeypatch.setattr(ome_store, "_write_levels", losing_a_chunk)
    with pytest.raises(InputError, match="chunks were deleted"):
        files.write(Path("out.zarr"), files.read(Path("in.tif")), "ome-zarr")
    assert not Path("out.zarr").exists() and not hidden()


@posix_only
def test_a_file_system_without_locks_can_be_written_and_is_never_cleaned(run, stack, monkeypatch):
    kill_while("with atomic.writing(Path('out.zarr')): die()")
    monkeypatch.setattr("fcntl.flock", Mock(side_effect=OSError(errno.ENOSYS, "no locks")))
    run("restore in.tif -o out.zarr --psf none -m wiener")
    assert [Path(name).suffix for name in hidden()] == [atomic.SUFFIX]


def test_an_input_is_known_by_its_content_and_not_by_its_size_and_date(tmp_path):
    identities = []
    for content in (b"one", b"two", b"one"):
        (path := tmp_path / "in.tif").write_bytes(content)
        os.utime(path, (0, 0))
        identities.append((spool.content_hash(path), spool.content_hash(tmp_path)))
    assert identities[0] == identities[2] and not set(identities[0]) & set(identities[1])


@posix_only
@pytest.mark.parametrize("name", ["out.tif", "out.zarr"])
def test_a_link_is_written_through_and_the_permissions_stay(run, stack, name):
    run(f"{COPY} -o disk/{name} --noise 9")
    real, mode = Path("disk", name), 0o640 if name == "out.tif" else 0o750
    real.chmod(mode)
    os.utime(real, (0, 0))
    Path(name).symlink_to(real)
    run(f"{COPY} -o {name} --overwrite")
    assert Path(name).is_symlink() and list(Path("disk").iterdir()) == [real]
    assert np.array_equal(np.squeeze(files.read(real)[0].pixels), stack)
    assert stat.S_IMODE(real.stat().st_mode) == mode and real.stat().st_mtime > 0


@posix_only
def test_a_link_to_standard_output_adds_to_the_log(stack):
    Path("stdout").symlink_to("/dev/fd/1")  # a private link: a fault here would replace it
    line = "evaluate in.tif --reference in.tif --markdown stdout"
    with Path("log").open("wb", buffering=0) as log:
        log.write(b"before\n")
        assert subprocess.call([*COMMAND, *line.split()], stdout=log) == 0
        log.write(b"after\n")
    text = Path("log").read_text()
    assert text.startswith("before\nimage") and "Image quality" in text and text.endswith("after\n")
    assert Path("stdout").is_symlink()


@posix_only
@pytest.mark.parametrize(
    "target, output, code", [("link", "link", 2), ("link", "link/a.tif", 2), ("no/a", "link", 3)]
)
def test_a_link_that_leads_nowhere_is_refused_and_kept(run, folder, target, output, code):
    folder(count=1)
    Path("link").symlink_to(target)
    lines = [f"evaluate in --reference in --csv {output}"]
    for line in lines + [f"degrade in --psf none -o {output}"] * (code == 2):
        assert "cannot write link" in run(line, code=code).stderr
    assert sorted(os.listdir()) == ["in", "link"] and Path("link").is_symlink()  # noqa: PTH208


@pytest.mark.parametrize("damage", ["empty", "zeros", "half", "nine tenths"])
@pytest.mark.parametrize(
    "suffix", ["png", "jpg", "webp", "tif", "ome.tif", "npy", "fits", "fits.gz", "jp2", "pgm"]
)
def test_a_truncated_output_is_written_again(run, stack, suffix, damage):
    if suffix in ("png", "jpg", "webp", "jp2", "pgm"):
        tifffile.imwrite("in.tif", np.vstack(stack))
    line, output = f"{COPY} -o out.{suffix} --skip-existing", Path(f"out.{suffix}")
    assert [status(run(line)) for _ in range(2)] == ["done", "skipped"]
    whole = output.read_bytes()
    kept = {"empty": 0, "half": len(whole) // 2, "nine tenths": len(whole) * 9 // 10}
    output.write_bytes(whole[: kept[damage]] if damage in kept else bytes(len(whole)))
    done = run(line)
    assert status(done) == "done" and "incomplete" in done.stderr
    assert output.stat().st_size == len(whole)


def test_a_store_without_a_chunk_is_written_again_but_a_black_one_is_not(run, stack):
    tifffile.imwrite("in.tif", 0 * stack, imagej=True, metadata={"axes": "TYX"})
    line = f"{COPY} -o out.zarr --skip-existing"
    assert [status(run(line)) for _ in range(2)] == ["done", "skipped"]
    shutil.rmtree("out.zarr/0/2")
    assert status(run(line)) == "done" and Path("out.zarr/0/2").exists()


def test_skipping_never_replaces_what_is_no_image(run, stack):
    Path("out.tif").write_text("my notes")
    done = run(f"{COPY} -o out.tif --skip-existing")
    assert "left as it is" in done.stderr and Path("out.tif").read_text() == "my notes"


def test_residuals_inside_the_input_folder_are_no_inputs(run, folder):
    folder(count=1)
    line = "restore in -r -o in/out --residual in/res --psf none -m wiener --skip-existing --json"
    assert [status(run(line)) for _ in range(2)] == ["done", "skipped"]
