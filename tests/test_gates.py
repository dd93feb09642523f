"""No file turns a failure into a pass, and no good file is blamed."""

import csv
import json
import os
from itertools import product
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from conftest import psnr, with_slashes
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from restore_cli import evaluate
from restore_cli.evaluation import align, pairs, reports

GATE = "evaluate out --reference truth --min psnr=40"


def save(name, pixels):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    imagecodecs.imwrite(name, np.ascontiguousarray(pixels))


def with_alpha(colours, alpha):
    return np.dstack([colours, np.broadcast_to(alpha, colours.shape[:2])]).astype(colours.dtype)


def scores(done):
    return json.loads(done.stdout)["images"][0]


def test_alpha_is_scored_as_pillow_lays_it_over_black_and_white(colour):
    ramp = np.linspace(0, 255, 96)
    images = with_alpha(colour // 8 * 8, ramp * 0.9), with_alpha(colour, ramp)
    shown = [
        [
            Image.alpha_composite(Image.new("RGBA", (96, 96), back), Image.fromarray(image))
            for back in ("black", "white")
        ]
        for image in images
    ]
    expected = psnr(*np.array(shown)[..., :3])
    assert evaluate(*images)["psnr"] == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("dtype, scale", [("u1", 1), ("u2", 257), ("f4", 1), ("f4", 1 / 255)])
def test_what_is_hidden_does_not_count_and_hiding_does(colour, dtype, scale):
    def stored(colours, alpha):
        return (with_alpha(colours, alpha) * np.float64(scale)).astype(dtype)

    alpha = np.where(np.arange(96) < 30, 0, 255)
    truth, junk = stored(colour, alpha), np.where(alpha[:, None], colour, 255 - colour)
    assert evaluate(stored(junk, alpha), truth)["mse"] == 0
    assert evaluate(stored(colour, 0), truth)["psnr"] < 10
    assert evaluate(truth, stored(colour, 255)[..., :3])["psnr"] < 12
    assert evaluate(stored(colour, 255), stored(colour, 255)[..., :3])["mse"] == 0


@pytest.mark.filterwarnings("ignore:the reference is wholly transparent")
@pytest.mark.parametrize("alpha", [0, 2])
def test_a_faint_reference_hides_no_error(colour, alpha):
    found = evaluate(with_alpha(255 - colour, alpha), with_alpha(colour, alpha))
    assert found["psnr"] == pytest.approx(psnr(255 - colour, colour), abs=1e-3)


@pytest.mark.filterwarnings("ignore:--channel y")
@pytest.mark.parametrize("channel", ["all", "y"])
def test_grey_stored_as_rgb_scores_as_grey(grey, channel):
    worse = grey // 8 * 8
    expected = evaluate(worse, grey, channel=channel)
    assert evaluate(np.dstack([worse] * 3), grey, channel=channel) == pytest.approx(expected)
    assert evaluate(grey, np.dstack([grey] * 3), channel=channel)["psnr"] == 200
    assert evaluate(np.dstack([grey, grey, grey // 2]), grey, channel=channel)["psnr"] < 35


def test_a_stated_depth_is_the_range_and_an_unstated_one_is_pointed_out(run, grey):
    truth, worse = np.uint16(grey) * 16, np.uint16(grey // 8) * 128
    for name, pixels, top in ("a", truth, 4095), ("b", worse, 4095), ("c", worse // 4, 1023):
        Path(f"{name}.pgm").write_bytes(b"P5 96 96 %d\n" % top + pixels.astype(">u2").tobytes())
        tifffile.imwrite(f"{name}.tif", pixels)
    for name in ("b.pgm", "c.pgm", "b.tif"):
        found = scores(run(f"evaluate {name} --reference a.pgm --json"))
        assert found["psnr"] == pytest.approx(psnr(worse, truth, 4095), abs=0.3)
    assert "24 dB" in scores(run("evaluate b.tif --reference a.tif --json -q"))["warnings"][0]
    assert not run("evaluate b.tif --reference a.tif --data-range 4095").stderr


def test_no_data_is_no_part_of_the_range(run, grey):
    for name, pixels in ("a.tif", np.float32(grey)), ("b.tif", np.float32(grey // 64 * 64)):
        pixels[:4] = -9999
        tifffile.imwrite(name, pixels, extratags=[(42113, "s", 0, "-9999", True)])
    assert scores(run("evaluate b.tif --reference a.tif --json"))["data_range"] == np.ptp(grey[4:])


@given(st.integers(0, 2**32), st.integers(1, 4), st.booleans())
def test_the_shift_is_that_of_a_full_search(seed, reach, holes):
    rng = np.random.default_rng(seed)
    candidate, truth = 1e6 + rng.random((2, 2, 17, 19))
    truth[:, 8, : 9 * holes] = np.nan
    target = align.crop_and_shift(truth, (0, 0), 4)

    def error(shift):
        return np.nanmean((align.crop_and_shift(candidate, shift, 4) - target) ** 2)

    best = min(product(range(-reach, reach + 1), repeat=2), key=error)
    assert best in align._integer_shift_candidates(candidate, target, reach, 4)
    assert align.best_shift(np.ones_like(truth), truth, reach, 4) == (0, 0)


def test_exactly_the_damaged_files_fail(run, grey):
    for n, folder in product(range(24), ("out", "truth")):
        Path(folder).mkdir(exist_ok=True)
        stack = np.stack([grey[:12, :12]] * 6)
        tifffile.imwrite(path := f"{folder}/{n:02}.tif", stack, compression="zlib", metadata=None)
        if folder == "out" and n % 3 == 0:
            with tifffile.TiffFile(path) as file:
                os.truncate(path, file.pages[3].offset)
    images = json.loads(run(f"{GATE} -j 4 --json", code=3).stdout)["images"]
    assert [image["passed"] for image in images] == [n % 3 > 0 for n in range(24)]


def test_an_image_that_is_not_read_fails_and_a_hidden_subfolder_is_named(run, grey):
    for folder in ("out", "truth"):
        save(f"{folder}/a.png", grey)
        save(f"{folder}/later/b.png", grey)
        Path(folder, "notes.txt").write_text("no picture")
    assert "without -r, the images in out/later" in with_slashes(run(GATE).stderr)
    Path("out/c.xcf").write_bytes(b"gimp xcf")
    assert "c.xcf: this format is not read" in run(GATE, code=3).stderr


def test_a_fault_of_ours_is_no_verdict(run, grey, monkeypatch):
    save("out/a.png", grey)
    run("evaluate out --reference out --save-baseline b.json")
    monkeypatch.setattr(pairs, "score", lambda *_: 1 / 0)
    [line] = run("evaluate out --reference out --baseline b.json", code=4).stderr.splitlines()
    assert "ZeroDivisionError" in line and "RESTORE_CLI_TRACEBACK=1" in line
    monkeypatch.setenv("RESTORE_CLI_TRACEBACK", "1")
    assert "in <lambda>" in run("evaluate out --reference out", code=4).stderr
    monkeypatch.setattr(pairs, "score", lambda *_: np.empty(2**60, "u1"))
    assert "memory" in run("evaluate out --reference out --baseline b.json", code=3).stderr


@pytest.mark.parametrize(
    "images",
    [
        "{}",
        '{"a.png": {"psnr": NaN}}',
        '{"a.png": {"psnr": -1e999}}',
        '{"a.png": {"psnr": 50, "psnr": 5}}',
    ],
)
def test_a_baseline_that_anything_would_pass_is_refused(run, grey, images):
    save("a.png", grey)
    Path("b.json").write_text(f'{{"version": 2, "settings": {{}}, "images": {images}}}')
    assert "not a baseline" in run("evaluate a.png --reference a.png --baseline b.json", 2).stderr


def version_1_images(step):
    """Pictures whose scores differ between the two versions, with errors of up to `step`."""
    y, x = np.indices((24, 32))
    scene, error = (3 * x + 5 * y).astype("u1"), ((7 * x + 3 * y) % step).astype("u1")
    for folder, pixels in ("truth", scene), ("out", scene + error):
        save(f"{folder}/plain.png", pixels)
        save(f"{folder}/alpha.png", with_alpha(np.dstack([pixels] * 3), 8 * x))
        body = (np.uint16(pixels) * 16).astype(">u2").tobytes()
        Path(folder, "deep.pgm").write_bytes(b"P5 32 24 4095\n" + body)


def test_a_baseline_that_version_0_1_saved_gives_its_verdicts(run):
    baseline = Path(__file__).with_name("baseline-version-1.json")
    check = f"evaluate out --reference truth --baseline '{baseline}' --json"
    version_1_images(step=5)
    run(f"{check} --tolerance 0 --tolerance ssim=0 --save-baseline again.json")
    assert Path("again.json").read_text() == baseline.read_text()

    hidden = imagecodecs.imread("out/alpha.png")
    save("out/alpha.png", with_alpha(hidden[..., :3], 0))
    assert "transparent" in run(check, code=1).stderr
    version_1_images(step=6)
    assert not any(image["passed"] for image in json.loads(run(check, code=1).stdout)["images"])

    run("evaluate out --reference truth --save-baseline new.json")
    new = json.loads(Path("new.json").read_text())
    assert (new["version"], new["images"]["deep.pgm"]["data_range"]) == (2, 4095)


@given(st.text('a;,=+-@" \t\n', max_size=8))
def test_no_cell_is_a_formula_wherever_a_spreadsheet_splits(name):
    lines = reports.as_csv([pairs.Result(name, {"psnr": 1.0}, failures=[name, name])]).splitlines()
    cells = [cell for mark in ",;" for row in csv.reader(lines, delimiter=mark) for cell in row]
    assert not [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))]


@pytest.mark.parametrize("shown, code", [(True, 0), (False, 1)])
def test_a_tiff_s_mask_hides_as_alpha_does(run, grey, shown, code):
    save("truth/a.png", grey), Path("out").mkdir()
    with tifffile.TiffWriter("out/a.tif") as file:
        file.write(grey, metadata=None)
        file.write(np.full(grey.shape, shown), photometric="mask", subfiletype=4, metadata=None)
    run(GATE, code=code)
