import csv
import json
import re
import shutil
from pathlib import Path
from xml.etree import ElementTree

import imagecodecs
import numpy as np
import pytest
from conftest import posix_only
from scipy import ndimage, signal
from skimage import color, metrics

from restore_cli import RestoreError, degrade, evaluate

NASTY = "=1+<img src=x onerror=alert(1)>|[a](b).png"
WANG = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 255}


def test_metrics_agree_with_scikit_image(colour):
    worse, worst = degrade(colour, "box:size=3", 4), degrade(colour, "box:size=5", 4)
    scores = evaluate(worse, colour, worst)
    assert scores["psnr"] == pytest.approx(metrics.peak_signal_noise_ratio(colour, worse), abs=1e-6)
    assert scores["ssim"] == pytest.approx(
        metrics.structural_similarity(colour, worse, channel_axis=2, **WANG), abs=1e-6
    )
    assert scores["isnr"] == pytest.approx(
        10 * np.log10(metrics.mean_squared_error(colour, worst) / scores["mse"])
    )
    assert scores["mae"] == pytest.approx(np.abs(np.float64(worse) - colour).mean())
    lumas = [color.rgb2ycbcr(image)[4:-4, 4:-4, 0] for image in (colour, worse)]
    assert evaluate(worse, colour, channel="y", crop=4)["mse"] == pytest.approx(
        metrics.mean_squared_error(*lumas)
    )


def test_ms_ssim_follows_its_paper(camera):
    a, b = np.float64(camera[:256, :256]), np.float64(degrade(camera, "box:size=5", 6)[:256, :256])
    found, expected = evaluate(b, a, data_range=255)["ms_ssim"], 1.0
    window = np.outer(*[signal.windows.gaussian(11, 1.5)] * 2)
    for weight in (0.0448, 0.2856, 0.3001, 0.2363, 0.1333):
        ma, mb, aa, bb, ab = (
            signal.convolve2d(x, window / window.sum(), "valid")
            for x in (a, b, a * a, b * b, a * b)
        )
        term = (2 * (ab - ma * mb) + 58.5225) / (aa - ma**2 + bb - mb**2 + 58.5225)
        if weight == 0.1333:
            term *= (2 * ma * mb + 6.5025) / (ma**2 + mb**2 + 6.5025)
        expected *= term.mean() ** weight
        a, b = (x.reshape(len(x) // 2, 2, -1, 2).mean(axis=(1, 3)) for x in (a, b))
    assert found == pytest.approx(expected, abs=1e-6)


def test_align_finds_a_quarter_pixel_shift(grey):
    smooth = ndimage.gaussian_filter(np.float64(grey), 1.5)
    assert evaluate(ndimage.shift(smooth, (2.25, -3.5)), smooth, align=5)["shift"] == [2.25, -3.5]


def test_other_types_share_a_stated_scale_or_are_refused(grey):
    assert evaluate(np.uint16(grey) * 257, grey)["mse"] == pytest.approx(0)
    assert evaluate(grey / 255, grey)["scaled_by"] == 255
    assert evaluate(np.float32(grey) + 1, grey)["mse"] == 1
    with pytest.raises(RestoreError, match="--data-range"):
        evaluate(np.uint16(grey) * 16, grey)
    with pytest.raises(RestoreError, match="NaN"):
        evaluate(np.where(grey > 99, np.nan, grey), grey)


def test_identical_images_pass_with_strict_json(cli, folder):
    folder()
    done = cli("evaluate in --reference in --min psnr=99 --max mse=0 --json")
    assert json.loads(done.stdout, parse_constant=pytest.fail)["passed"]
    assert "too small" in cli("evaluate in --reference in --min ms_ssim=0.5", code=1).stderr


def test_files_pair_by_name_and_a_missing_one_fails(cli, folder):
    folder()
    cli("degrade in -o out --psf none --format tif")
    Path("out/1.tif").unlink()
    images = json.loads(cli("evaluate out --reference in --json", code=3).stdout)["images"]
    assert [(i["name"], i["mse"]) for i in images] == [
        ("0.tif", 0),
        ("1.png", None),
        ("2.tif", 0),
        ("3.tif", 0),
    ]


def test_one_image_half_a_decibel_worse_fails_the_baseline(cli, folder):
    folder()
    cli("degrade in -o out --psf none --noise 5 --dtype float32 --format npy")
    cli("evaluate out --reference in --crop 2 --save-baseline b.json")
    cli("evaluate out --reference in --baseline b.json")
    cli("evaluate out --reference in --baseline b.json --crop 3", code=2)
    truth = imagecodecs.imread("in/2.png")
    np.save("out/2.npy", truth + (np.load("out/2.npy") - truth) * 10 ** (0.5 / 20))
    done = cli("evaluate out --reference in --baseline b.json --junit j.xml", code=1)
    assert re.search(r"2\.npy: psnr .* is 0\.5 behind", done.stderr)
    assert [case.get("name") for case in ElementTree.parse("j.xml").findall(".//failure/..")] == [
        "2.npy"
    ]
    cli("evaluate out --reference in --baseline b.json --tolerance 0.6")
    for path in ("out/2.npy", "in/2.png"):
        Path(path).unlink()
    assert "missing" in cli("evaluate out --reference in --baseline b.json", code=1).stderr


def test_a_version_1_baseline_opens(cli, folder):
    folder(count=1)
    settings = {"channel": "all", "crop": 0, "align": 0, "data_range": None}
    images = {
        "0.png": {
            "psnr": 31.5,
            "ssim": 0.9,
            "ms_ssim": None,
            "mse": 46.0,
            "mae": 5.0,
            "data_range": 255.0,
        }
    }
    Path("b.json").write_text(json.dumps({"version": 1, "settings": settings, "images": images}))
    cli("degrade in -o out --psf none --noise 20")
    assert "baseline's 31.5" in cli("evaluate out --reference in --baseline b.json", code=1).stderr


@pytest.fixture
def reports(cli, folder):
    (folder() / "0.png").rename(f"in/{NASTY}")
    cli("degrade in -o out --psf box:size=3")
    shutil.copy("in/2.png", "out")
    cli(
        "evaluate out --reference in --degraded out --csv r.csv --junit r.xml "
        "--markdown r.md --html r.html"
    )


@posix_only
def test_names_stay_text(reports):
    assert "'" + NASTY in [
        row[0] for row in csv.reader(Path("r.csv").read_text("utf-8").splitlines())
    ]
    assert NASTY in [case.get("name") for case in ElementTree.parse("r.xml").iter("testcase")]
    assert not re.search(r"<img|\[a\]", Path("r.md").read_text("utf-8"))


@posix_only
def test_the_page_works_in_a_browser(reports, browse):
    found = browse(
        "r.html",
        """
        const names = () => [...$("tbody").rows].map(row => row.cells[0].textContent);
        const found = {first: names(), width: $("#right img").naturalWidth};
        found.images = document.querySelectorAll("img:not(#psf)").length;
        document.querySelectorAll("th")[1].click(); document.querySelectorAll("th")[1].click();
        $("#split").value = 20; $("#zoom").value = 2; $("#split").dispatchEvent(new Event("input"));
        return {...found, sorted: names(), clip: $("#right").style.clipPath};""",
    )
    assert NASTY in found["first"] and (found["images"], found["width"]) == (2, 48)
    assert found["first"][-1] == found["sorted"][0] == "2.png" and "20%" in found["clip"]


def test_compare_scores_each_run(cli, folder):
    folder()
    cli("degrade in/0.png -o b.png --psf box:size=3 --noise 1")
    done = cli(
        "compare b.png --psf box:size=3 --reference in/0.png -o c -m wiener "
        "--sweep balance=0.01,50 --json"
    )
    good, smooth = json.loads(done.stdout)["images"]
    assert good["isnr"] > 0 > smooth["isnr"] and good["seconds"] > 0
    assert sorted(path.name for path in Path("c").iterdir()) == [
        "index.html",
        "wiener_balance=0.01.png",
        "wiener_balance=50.png",
    ]
