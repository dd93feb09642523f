"""The review page of a batch, `--strict`, and the preview of `compare --region`."""

import base64
import json
import re
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from conftest import posix_only, psnr
from scipy import ndimage

from restore_cli import degrade, evaluate
from restore_cli.pipeline import layout
from restore_cli.pipeline.plan import Plan

NASTY = "<img src=x onerror=alert(1)>&amp;{{data}}.png"


def rows_of(page):
    data = re.search(r'id="data">(.*?)</script>', Path(page).read_text("utf-8"))[1]
    return json.loads(data)["rows"]


def shown(row, view):
    encoded = base64.b64decode(row["pictures"][view].partition(",")[2])
    return imagecodecs.webp_decode(encoded)[..., 0]


def test_the_page_shows_the_most_changed_part_pixel_for_pixel(run, grey):
    scene = np.full((100, 1500), 100, np.uint8)
    scene[:96, 1300:1396] = grey
    imagecodecs.imwrite("a.png", before := degrade(scene, "gaussian:sigma=1.5", 1))
    done = run("restore a.png -o b.png --psf gaussian:sigma=1.5 -m wiener --html r.html --json")
    [row], after = rows_of("r.html"), imagecodecs.imread("b.png")
    left = int(re.search(r"x=(\d+)", row["note"])[1])
    assert left <= 1300 and left + 768 >= 1396
    for view, image in (("before", before), ("result", after)):
        assert np.array_equal(shown(row, view), image[:, left : left + 768])
    record = json.loads(done.stdout)
    assert record["measured"]["after"]["edge_width"] == evaluate(after)["edge_width"]
    assert not record.keys() & {"images", "kernel"}


@pytest.fixture
def stack(run):
    """A small z-stack of spots, and the options that restore it as a volume."""
    rng, widths = np.random.default_rng(0), (1.2, 1, 1)
    light = ndimage.gaussian_filter(2e4 * (rng.random((10, 48, 128)) < 0.002), widths)
    tifffile.imwrite(
        "a.tif", np.uint16(rng.poisson(light + 20)), imagej=True, metadata={"axes": "ZYX"}
    )
    np.save("psf.npy", ndimage.gaussian_filter(np.pad([[[1.0]]], 4), widths))
    return "a.tif --psf psf.npy -m wiener --dtype float32 -j 1"


@pytest.mark.parametrize("flags", ["-o b.tif --region 4,4,60,40", "-o b.ome.zarr"])
def test_a_volume_is_reviewed_in_sections(run, stack, flags):
    if "zarr" in flags:  # A store is written in pieces, so the result is never in memory.
        pytest.importorskip("zarr")
    run(f"restore {stack} {flags} --html r.html")
    [row] = rows_of("r.html")
    assert "XY above XZ" in row["note"] and row["values"][1] < row["values"][0]


def test_a_channel_of_soft_objects_does_not_hide_the_gain(run, grey):
    channels = [degrade(grey, f"gaussian:sigma={sigma}", 1) for sigma in (1.2, 4)]
    tifffile.imwrite("a.tif", np.array(channels), imagej=True, metadata={"axes": "CYX"})
    done = run("restore a.tif -o b.tif --psf gaussian:sigma=1.2 -m wiener --html r.html --json")
    measured = json.loads(done.stdout)["measured"]
    assert measured["before"]["edge_width"] == evaluate(channels[0])["edge_width"]
    assert measured["after"]["edge_width"] < 0.7 * measured["before"]["edge_width"]


@pytest.fixture
def batch(run, folder):
    """A batch with a good image, one that gets a warning, and a damaged one."""
    images = folder(count=1)
    np.save(images / "warned.npy", np.full((32, 32), np.nan))
    (images / NASTY).write_bytes(b"\x89PNG\r\n\x1a\n")
    return "restore in -o out --psf box:size=3 -m wiener -j 1"


@posix_only
def test_strict_fails_on_a_warning_and_still_writes(run, batch):
    assert "failed: in/warned.npy" in run(f"{batch} --strict -q", 1).stderr
    assert Path("out/warned.npy").exists()
    run("restore in/0.png -o a.png --psf none -m wiener --strict")


@posix_only
def test_the_page_replaces_no_image(run, batch):
    assert "exists" in run(f"{batch} --html in/0.png", 2).stderr
    assert "both" in run(f"{batch} --html out/0.png", 2).stderr


@posix_only
def test_the_review_works_in_a_browser(run, batch, browse):
    run(f"{batch} --html r.html", 3)
    found = browse(
        "r.html",
        """
        const rows = [...$("tbody").rows], error = $("#problems").textContent;
        rows[2].click();
        await new Promise((done) => setTimeout(done, 1000));
        return {
          names: rows.map((row) => row.cells[0].textContent), error,
          classes: rows.map((row) => row.classList[0]), details: $("#details").textContent,
          widths: [...document.images].map((image) => image.naturalWidth),
        };""",
    )
    assert found["names"] == [NASTY, "warned.npy", "0.png"]
    assert found["classes"][:2] == ["failed", "warned"] and "truncated" in found["error"]
    assert "box:size=3" in found["details"] and "Solver: wiener" in found["details"]
    assert found["widths"] == [3, 48, 48]


@pytest.mark.parametrize("tiled", [False, True])
def test_a_preview_is_the_whole_result_in_that_part(run, camera, monkeypatch, tiled):
    np.save("a.npy", degrade(camera, "gaussian:sigma=1.5", 3)), np.save("truth.npy", camera)
    if tiled:
        monkeypatch.setattr(layout, "_counts", lambda *_: (2, 2))
    flags = "a.npy --psf gaussian:sigma=1.5 -m wiener"
    run(f"restore {flags} -o whole.npy")
    solved, restore = [], Plan.restore

    def spy(plan, frame, tile, *others):
        solved.append(tile.read(frame.pixels).size)
        return restore(plan, frame, tile, *others)

    monkeypatch.setattr(Plan, "restore", spy)
    done = run(f"compare {flags} -o c --region 230,200,50,70 --reference truth.npy --json")
    preview, part = tifffile.imread("c/wiener.tif"), np.s_[200:270, 230:280]
    assert psnr(preview, np.load("whole.npy")[part]) > 55 and sum(solved) < camera.size / 3
    assert json.loads(done.stdout)["mean"]["psnr"] == pytest.approx(psnr(preview, camera[part]))
    assert "does not lie within" in run(f"compare {flags} -o d --region 500,0,50,50", 3).stderr


def test_a_preview_of_a_stack_is_close_to_the_whole_result(run, stack):
    run(f"restore {stack} -o whole.tif")
    run(f"compare {stack} -o c --region 70,10,24,20")
    whole = tifffile.imread("whole.tif")[..., 10:30, 70:94]
    assert psnr(tifffile.imread("c/wiener.tif"), whole, np.ptp(whole)) > 45
