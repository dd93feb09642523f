"""The measures that need no reference, the optional metrics, and the gates on them."""

import json
import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from PIL import Image, ImageCms, PngImagePlugin
from scipy import ndimage, special
from skimage import color

from restore_cli import RestoreError, degrade, evaluate
from restore_cli.evaluation import perceptual


def noise(shape, sigma, seed=0):
    return np.random.default_rng(seed).normal(0, sigma, shape)


def discs(sigma, shape=(160, 160)):
    """Discs whose rims have exactly the profile of a step under a Gaussian blur."""
    rows, columns = np.indices(shape) % 80 - 39.7
    return 60 + 120 * special.ndtr((26 - np.hypot(rows, columns)) / sigma)


def edge(sigma, degrees, shape=(90, 110)):
    rows, columns = np.indices(shape) - np.reshape(shape, (2, 1, 1)) / 2
    angle = np.radians(degrees)
    return 50 + 150 * special.ndtr((columns * np.cos(angle) + rows * np.sin(angle)) / sigma)


@pytest.mark.parametrize(("sigma", "level"), [(0.7, 1), (1.5, 5), (4, 2)])
@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (1e-30, 0), (1e25, -1e30)])
def test_noise_and_edge_width_are_found_in_any_units(sigma, level, gain, offset):
    found = evaluate((discs(sigma) + noise((160, 160), level)) * gain + offset)
    assert found["noise"] / gain == pytest.approx(level, rel=0.06)
    assert found["edge_width"] == pytest.approx(sigma, rel=0.1)


def test_spots_have_their_own_width_and_hot_pixels_none():
    rng, image = np.random.default_rng(0), np.zeros((192, 192))
    image[12::24, 12::24] = rng.uniform(2e3, 2e4, (8, 8))
    image = ndimage.gaussian_filter(image, 1.8) + noise(image.shape, 3)
    image[3::48, 5::48] = 900
    assert evaluate(image)["edge_width"] == pytest.approx(1.8, rel=0.1)


def test_padding_and_masked_pixels_are_not_measured():
    image = np.uint8(discs(2) + noise((160, 160), 4))
    padded = np.pad(image, ((0, 0), (0, 130)))
    garbled = np.hstack([image, np.uint8(discs(0.5) + noise((160, 160), 1))])
    for each in (padded, np.ma.masked_where(np.indices(garbled.shape)[1] >= 160, garbled)):
        found = evaluate(each)
        assert (found["noise"], found["edge_width"]) == pytest.approx((4, 2), rel=0.12)


def test_an_edge_is_found_in_the_last_strip_of_a_tall_image():
    image = np.vstack([np.full((1950, 160), 60.0), discs(1.5)]) + noise((2110, 160), 1)
    assert evaluate(image)["edge_width"] == pytest.approx(1.5, rel=0.1)


@pytest.mark.parametrize(("sigma", "degrees"), [(0.5, 5), (1, -172), (2.5, 80), (1.5, 30)])
def test_mtf50_is_that_of_the_gaussian(sigma, degrees):
    found = evaluate(edge(sigma, degrees) + noise((90, 110), 0.5), metrics=["mtf50"])["mtf50"]
    assert found == pytest.approx(np.sqrt(np.log(2) / 2) / np.pi / sigma, rel=0.02)


def test_mtf50_finds_the_sides_of_a_slanted_square():
    sides = [edge(1.2, degrees, (400, 400)) for degrees in (5, 95)]
    bands = [(side - np.roll(side, 160, 1 - n))[20:-20, 20:-20] for n, side in enumerate(sides)]
    chart = np.minimum(*bands)[150:, 150:] + noise((210, 210), 0.5)
    assert evaluate(chart, metrics=["mtf50"])["mtf50"] == pytest.approx(0.1874 / 1.2, rel=0.03)


@pytest.mark.parametrize("sigma", [1.2, 3])
def test_resolution_is_where_the_signal_falls_to_a_third_of_the_noise(sigma):
    image = ndimage.gaussian_filter(noise((384, 384), 300), sigma) + noise((384, 384), 1, seed=1)
    frequency = np.sqrt(np.log(3 * 300**2)) / (2 * np.pi * sigma)
    found = evaluate(image, metrics=["resolution"])["resolution"]
    assert found == pytest.approx(1 / frequency, rel=0.05)


@pytest.mark.parametrize(
    ("image", "metric", "reason"),
    [
        (noise((128, 128), 5), "edge_width", "no edge"),
        (noise((512, 512), 5), "resolution", "no detail"),
        (noise((128, 128), 5), "mtf50", "no clean straight edge"),
        (edge(1, 0), "mtf50", "pixel grid"),
        (np.full((40, 40), np.nan), "noise", "too few"),
        (discs(1), "edge_width_um", "no size"),
    ],
)
def test_what_cannot_be_measured_is_null_with_a_reason_and_fails(run, image, metric, reason):
    np.save("a.npy", image)
    [found] = json.loads(run(f"evaluate a.npy --max {metric}=1e9 --json", 1).stdout)["images"]
    assert found[metric] is None and reason in found["unmeasured"][metric]
    assert reason in found["failures"][0]


@pytest.mark.filterwarnings("error")
@given(
    arrays.arrays(
        st.sampled_from(["u1", "i2", "f4", "f8"]),
        st.tuples(st.integers(1, 70), st.integers(1, 70), st.sampled_from([1, 3])),
    )
)
def test_any_array_gives_finite_measures_or_null(image):
    json.dumps(evaluate(image, metrics=["mtf50", "resolution"]), allow_nan=False)


def test_a_stack_is_measured_in_focus_in_its_worst_channel_and_in_microns(run):
    stack = [[discs(sigma + abs(z - 2)) for sigma in (1, 2)] for z in range(7)]
    stack = np.uint16(stack + noise((7, 2, 160, 160), 2) * [[[2]], [[1]]])
    sizes = {"PhysicalSizeX": 0.25, "PhysicalSizeY": 0.25}
    tifffile.imwrite("a.ome.tif", stack, metadata={"axes": "ZCYX", **sizes})
    [found] = json.loads(run("evaluate a.ome.tif --json --html a.html").stdout)["images"]
    assert (found["noise"], found["edge_width"]) == pytest.approx((4, 2), rel=0.1)
    assert found["edge_width_um"] == pytest.approx(found["edge_width"] / 4)


def test_a_baseline_fails_softer_noisier_and_shallower_images(run):
    def save(sigma, level, seed=1, dtype="u2"):
        np.save("a.npy", np.rint(discs(sigma) + noise((160, 160), level, seed)).astype(dtype))

    save(1.2, 3, seed=0)
    run("evaluate a.npy --metric resolution --save-baseline b.json")
    save(1.2, 3)
    assert "resolution" in run("evaluate a.npy --baseline b.json").stdout
    save(1.5, 3)
    assert "edge_width" in run("evaluate a.npy --baseline b.json", 1).stderr
    run("evaluate a.npy --baseline b.json --tolerance edge_width=40% --tolerance resolution=inf")
    save(1.2, 3.6)
    assert "noise" in run("evaluate a.npy --baseline b.json", 1).stderr
    save(1.2, 3, dtype="u1")
    assert "data range" in run("evaluate a.npy --baseline b.json", 1).stderr


def test_a_gate_that_needs_a_reference_is_refused_without_one(run, grey):
    np.save("a.npy", grey)
    run("evaluate a.npy --reference a.npy --save-baseline b.json")
    for flags in ("--baseline b.json", "--min psnr=9", "--metric delta_e", "--degraded a.npy"):
        assert "needs --reference" in run(f"evaluate a.npy {flags}", 2).stderr
    assert "did you mean 'mtf50'" in run("evaluate a.npy --metric mtf5", 2).stderr


def test_a_region_scores_as_if_cut_out_and_stays_with_its_baseline(run, colour):
    worse, part = degrade(colour, "box:size=3", 4), np.s_[10:80, 20:84]
    for truth, cut in ((colour, colour[part]), (None, None)):
        assert evaluate(worse, truth, region=(20, 10, 64, 70)) == evaluate(worse[part], cut)
    with pytest.raises(RestoreError, match="but the reference is"):
        evaluate(worse[:90], colour, region=(20, 10, 64, 70))
    np.save("a.npy", worse), np.save("b.npy", colour)
    run("evaluate a.npy --reference b.npy --region 20,10,64,70 --save-baseline b.json")
    worse[:10] = 0
    np.save("a.npy", worse)
    run("evaluate a.npy --reference b.npy --baseline b.json")
    run("evaluate a.npy --reference b.npy --baseline b.json --region 0,0,64,70", 2)


def test_worst_psnr_is_that_of_a_search_over_every_window(colour):
    truth = np.stack([colour[:50, :45], colour[40:90, :45]]) / 255
    worse = truth + noise(truth.shape, 0.01)
    worse[1, 40:, 3:9, 0] = 0
    truth[1, 44:, :5] = np.nan
    windows = np.lib.stride_tricks.sliding_window_view((worse - truth) ** 2, (32, 32), (1, 2))
    found = evaluate(worse, truth, metrics=["worst_psnr"], data_range=1)["worst_psnr"]
    assert found == pytest.approx(-10 * np.log10(np.nanmean(windows, (3, 4, 5)).max()))


def test_ciede2000_agrees_with_scikit_image(colour):
    first, second = np.random.default_rng(0).uniform((0, -90, -90), (100, 90, 90), (2, 5000, 3))
    first[:50, 1:] = 0
    expected = color.deltaE_ciede2000(first, second)
    assert perceptual.ciede2000(first.T, second.T) == pytest.approx(expected, abs=1e-9)
    tinted = np.uint8(colour * (0.9, 1, 0.8))
    expected = color.deltaE_ciede2000(color.rgb2lab(colour), color.rgb2lab(tinted)).mean()
    for pair in ((tinted, colour), (tinted / 255, colour / 255)):
        assert evaluate(*pair, metrics=["delta_e"])["delta_e"] == pytest.approx(expected, rel=2e-3)
    assert evaluate(tinted * 1.0, colour * 1.0, metrics=["delta_e"])["delta_e"] is None


def test_flip_is_what_its_authors_package_gives_for_the_files(run, colour):
    flip = pytest.importorskip("flip_evaluator", reason="needs the extra flip")
    Image.fromarray(colour).save("b.png")
    Image.fromarray(degrade(colour, "box:size=3", 4)).save("a.png")
    found = json.loads(run("evaluate a.png --reference b.png --metric flip --json").stdout)
    expected = flip.evaluate("b.png", "a.png", "LDR")[1]
    assert found["mean"]["flip"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("dtype", "outlier"), [("f4", 6e4), ("f4", -6e4), ("u2", 65535)])
def test_outliers_in_the_reference_are_pointed_out(run, grey, dtype, outlier):
    truth = grey.astype(dtype)
    truth[5, 5:9] = outlier
    noisy = truth + noise(truth.shape, 60).clip(0).astype(dtype)
    np.save("a.npy", np.where(truth == outlier, truth, noisy)), np.save("b.npy", truth)
    gate = "evaluate a.npy --reference b.npy --min psnr=40"
    assert "extreme pixels" in run(gate).stderr
    assert "extreme pixels" in run(f"{gate} --strict", 1).stderr
    assert "extreme pixels" not in run(f"{gate} --data-range 255", 1).stderr


def png_chunk(kind, *numbers):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(kind, struct.pack(f">{len(numbers)}I", *numbers))
    return {"pnginfo": chunks}


def profile(name):
    return {"icc_profile": ImageCms.ImageCmsProfile(ImageCms.createProfile(name)).tobytes()}


@pytest.mark.parametrize(
    ("stated", "code"),
    [
        (png_chunk(b"gAMA", 100000), 1),
        (png_chunk(b"gAMA", 45455), 0),
        (png_chunk(b"cHRM", 31270, 32900, 64000, 33000, 21000, 71000, 15000, 6000), 1),
        (png_chunk(b"cHRM", 31270, 32900, 64000, 33000, 30000, 60000, 15000, 6000), 0),
        (png_chunk(b"cICP", 0x09100001), 1),
        (profile("XYZ"), 1),
        (profile("sRGB"), 0),
    ],
)
def test_another_colour_encoding_fails_a_strict_gate(run, colour, stated, code):
    Image.fromarray(colour).save("a.png", **stated)
    Image.fromarray(colour).save("b.png")
    done = run("evaluate a.png --reference b.png --strict --markdown a.md", code)
    assert ("colour encoding" in done.stderr) == bool(code)
    assert ("colour encoding" in Path("a.md").read_text("utf-8")) == bool(code)
