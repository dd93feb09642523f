"""Nothing in a folder that a user would take for an image is passed over in silence."""

import os
import shutil
import sys
from pathlib import Path

import imagecodecs
import pytest
from conftest import ROOT, posix_only, with_slashes

from restore_cli.files import find

COPY = "degrade in -o out --psf none"


def names(folder):
    return sorted(path.relative_to(folder).as_posix() for path in Path(folder).rglob("*.*"))


@posix_only
def test_what_is_not_read_is_counted_and_named(run, folder):
    folder(count=1)
    for name, content in {"a.XCF": b"", "b.nii.gz": b"", "scan": bytes(128) + b"DICM"}.items():
        Path("in", name).write_bytes(content)
    Path("in/notes.txt").write_text("no picture")
    os.mkfifo("in/pipe.png")
    said = run(COPY).stderr
    assert "3 passed over (in/a.XCF, in/b.nii.gz, in/scan)" in said and "notes" not in said
    assert "(in/pipe.png): not a regular file" in said and names("out") == ["0.png"]
    Path("in/0.png").unlink()
    assert "a.XCF" in run(COPY, code=2).stderr


def test_one_name_in_an_old_and_a_new_format(run, folder, grey):
    folder(count=1)
    for name in ("0.jp2", "1.jp2"):
        imagecodecs.imwrite(f"in/{name}", grey.copy())
    assert "1 passed over (in/0.jp2)" in with_slashes(run(f"{COPY} --format tif").stderr)
    assert imagecodecs.imread("out/0.tif").shape == (48, 48) and names("out") == ["0.tif", "1.tif"]
    assert "in/0.jp2" in with_slashes(run("evaluate out --reference in --max mse=0").stderr)


def test_heic_beside_raw_and_an_image_in_an_archive(run):
    Path("in").mkdir()
    shutil.copy(ROOT / "tests" / "data" / "blurred.heic", "in/IMG_1.HEIC")
    Path("in/IMG_1.CR3").write_bytes(b"\0\0\0\x18ftypcrx ")
    Path("in/a.tif.gz").touch(), Path("in/b.tar.gz").touch()
    said = with_slashes(run(COPY).stderr)
    assert "(in/IMG_1.CR3)" in said and "(in/a.tif.gz): it must be unpacked" in said
    assert names("out") == ["IMG_1.tif"]


def test_a_format_whose_extra_is_missing_does_not_fail_the_rest(run, folder, monkeypatch):
    (folder(count=1) / "shot.cr3").write_bytes(b"\0\0\0\x18ftypcrx ")
    monkeypatch.setitem(sys.modules, "rawpy", None)
    monkeypatch.setattr(find, "_missing_extra", find._missing_extra.__wrapped__)
    assert "restore-cli[raw]" in run(COPY).stderr
    assert "shot.cr3" in run("evaluate in --reference in", code=3).stderr


@posix_only
def test_linked_folders_are_followed_and_loops_are_named(run, folder):
    folder("in", count=1), folder("elsewhere", count=1)
    Path("out").mkdir()
    links = {
        "in/monday": "../elsewhere",
        "elsewhere/back": "../in",
        "in/up": "..",
        "in/o": "../out",
    }
    for link, target in links.items():
        Path(link).symlink_to(target)
    for _ in range(2):
        assert "(in/monday/back, in/up)" in run(f"{COPY} -r --overwrite").stderr
        assert names("out") == ["0.png", "monday/0.png"]


@posix_only
def test_links_cannot_multiply_the_work(tmp_path):
    for level in range(40):
        (tmp_path / str(level)).mkdir()
        (tmp_path / str(level) / "a.png").touch()
        for name in "xy":
            (tmp_path / str(level) / name).symlink_to(f"../{level + 1}")
    assert 20 < len(find.search(tmp_path / "20", recursive=True).images) <= 40


@pytest.mark.parametrize("output", ["-o a.heic", "-o a.xcf", "-o out --format dng"])
def test_a_format_that_is_not_written_is_refused_before_any_work(run, folder, output):
    folder(count=1)
    assert "cannot write" in run(f"degrade in/0.png --psf none {output}", code=2).stderr
