"""Pixels that never went through the lens, bad lines, banding and low counts."""

import json

import imagecodecs
import numpy as np
import pytest
from conftest import psnr
from PIL import Image, ImageDraw
from scipy import ndimage

from benchmarks.trials import draw
from restore_cli import RestoreError, degrade, estimate_psf, methods, restore, restore_with_record
from restore_cli.inspection.banding import banding_of
from restore_cli.psf import shapes

BLUR = shapes.Gaussian(1.7)
SIDE = 112
ROWS, COLUMNS = np.indices((SIDE, SIDE))
pytestmark = pytest.mark.filterwarnings("error")


def lettering():
    page = Image.new("1", (SIDE, SIDE))
    ImageDraw.Draw(page).text((8, 84), "t = 12.5 s", fill=1, font_size=15)
    return np.array(page)


OVERLAYS = {
    "round field stop": (np.hypot(ROWS - 56, COLUMNS - 56) > 60, 0),
    "wedge": (ROWS + 3 * COLUMNS < 100, 255),
    "frame": (np.pad(np.zeros((SIDE - 4, SIDE - 4), bool), 2, constant_values=True), 0),
    "scale bar": ((abs(ROWS - 96) < 3) & (abs(COLUMNS - 70) < 22), 255),
    "caption": (lettering(), 255),
}


@pytest.fixture(scope="module")
def shot(camera):
    """The truth and its picture, whose blur reaches beyond the frame."""
    scene = camera[100 : 120 + SIDE, 200 : 220 + SIDE] // 2 + 50
    return scene[10:-10, 10:-10], degrade(scene, BLUR, 1.5)[10:-10, 10:-10]


def quick(image, method="wiener", **options):
    return restore_with_record(image, BLUR, method, **options)


@pytest.mark.parametrize("name", OVERLAYS)
def test_an_overlay_stays_and_harms_as_little_as_a_hole(shot, name):
    (truth, image), (where, value) = shot, OVERLAYS[name]
    result, record = quick(np.where(where, np.uint8(value), image))
    holed = quick(np.where(where, np.float32(np.nan), image), data_range=255).image
    assert (result[where] == value).all()
    assert record.planes[0].pixels.foreign == pytest.approx(where.sum(), rel=0.5)
    assert psnr(result[~where], truth[~where]) > psnr(holed[~where], truth[~where]) - 0.3


@pytest.mark.parametrize("method", [m for m in methods.BUILT_IN if m not in methods.SOLVERS])
def test_every_method_leaves_fill_out(shot, method):
    (truth, image), (where, value) = shot, OVERLAYS["wedge"]
    result = quick(np.where(where, np.uint8(value), image), method, max_iterations=20).image
    clean = quick(image, method, max_iterations=20).image
    assert psnr(result[~where], truth[~where]) > psnr(clean[~where], truth[~where]) - 0.5


def test_detection_can_be_turned_off(shot):
    where, value = OVERLAYS["scale bar"]
    record = quick(np.where(where, np.uint8(value), shot[1]), detect=False).record
    assert record.planes[0].pixels.foreign == 0


@pytest.mark.parametrize(
    "line, value", [(np.s_[:, 40], 0), (np.s_[70:72], 250), (np.s_[50:, 9], 5)]
)
def test_a_bad_line_is_mended(shot, line, value):
    (truth, image), spoilt = shot, shot[1].copy()
    spoilt[line] = value
    result, record = quick(spoilt)
    assert record.planes[0].pixels.defect >= spoilt[line].size
    assert psnr(result, truth) > psnr(quick(image).image, truth) - 0.5


@pytest.mark.parametrize("blur", [BLUR, shapes.Box(5), shapes.Disk(3), shapes.Motion(9, 20)])
def test_wires_bars_and_black_in_the_scene_are_data(blur):
    scene = np.full((SIDE, SIDE), 200, np.uint8)
    scene[:, 30], scene[:, 50:55], scene[80:], scene[:2] = 0, 0, 0, 20
    counts = restore_with_record(degrade(scene, blur, 1), blur, "wiener").record.planes[0].pixels
    assert counts.foreign == 0 and counts.defect < 5


def test_a_mask_and_a_value_state_what_cannot_be_found(shot):
    (truth, image), where = shot, np.hypot(ROWS - 40, COLUMNS - 60) < 9
    logo = np.where(where, np.random.default_rng(0).integers(1, 256, image.shape, "u1"), image)
    result = quick(logo, mask=where).image
    assert np.array_equal(result[where], logo[where])
    assert psnr(result[~where], truth[~where]) > psnr(quick(image).image, truth) - 0.3
    marked = quick(np.where(where, np.uint8(0), image), nodata=0, detect=False).image
    assert np.array_equal(marked == 0, where)
    with pytest.raises(RestoreError, match="the mask is 5×3, but the image is 112×112"):
        quick(image, mask=np.zeros((3, 5)))


def test_colour_under_transparency_has_no_effect(colour):
    rgba = np.dstack([degrade(colour, BLUR, 1), np.full(colour.shape[:2], 255, "u1")])
    rgba[:30, :40, 3], other = 0, rgba.copy()
    other[:30, :40] = (255, 0, 90, 0)
    seen = rgba[..., 3] > 0
    assert np.array_equal(quick(rgba).image[seen], quick(other).image[seen])


@pytest.mark.parametrize("axis", [0, 1])
def test_banding_is_not_amplified(shot, axis):
    image = np.float32(shot[1])
    bands = np.expand_dims(np.random.default_rng(0).normal(0, 2, SIDE), axis).astype("f4")
    result, record = quick(image + bands)
    assert (result - quick(image).image).mean(axis=axis).std() < 1.2 * bands.std()
    assert record.planes[0].noise.banding == pytest.approx(2, rel=0.4)
    assert quick(image).record.planes[0].noise.banding == 0


@pytest.mark.parametrize("photons", [0.05, 0.4])
def test_low_counts_keep_their_total(shot, photons):
    counts = np.random.default_rng(0).poisson(shot[1] / shot[1].mean() * photons).astype("u2")
    assert restore(counts, BLUR).mean() == pytest.approx(counts.mean(), rel=0.01)


def test_a_psf_is_estimated_from_the_data_alone(camera):
    image = degrade(camera[60:260, 140:340], BLUR, 1)
    image[180:186, 30:120], image[:2], image[:, 100] = 255, 0, 0
    kernel = estimate_psf(image, "gaussian")
    assert (2 * np.pi * kernel.max()) ** -0.5 == pytest.approx(BLUR.sigma, rel=0.12)


def test_info_and_the_record_count_the_classes(cli, shot):
    where = ndimage.binary_dilation(OVERLAYS["scale bar"][0])
    imagecodecs.imwrite("a.png", np.ascontiguousarray(shot[1]))
    imagecodecs.imwrite("a_mask.png", np.uint8(where))
    line = "restore a.png -o b.png --psf gaussian:sigma=1.7 -m wiener --json --mask {stem}_mask.png"
    counts = {"data": (~where).sum(), "defect": 0, "lower_bound": 0, "foreign": where.sum()}
    assert json.loads(cli(line).stdout)["pixels"] == counts
    assert f'"foreign":{where.sum()}' in cli("info a.png --mask a_mask.png --json").stdout
    assert "Y 112, X 112" in cli("info a.png").stdout


@pytest.mark.parametrize("fill", [0, 255])
def test_a_turned_pictures_blended_corners_are_foreign(shot, fill):
    cover = ndimage.rotate(np.ones((SIDE, SIDE)), 7, reshape=False, order=1, mode="grid-constant")
    turned = np.uint8(np.rint(shot[1] * cover + fill * (1 - cover)))
    result, inside = quick(turned).image, cover > 0.999
    assert (result[cover == 0] == fill).all()
    assert psnr(result[inside], shot[0][inside]) > psnr(quick(shot[1]).image, shot[0]) - 1


@pytest.mark.parametrize("stroke, under", [(0, 0), (0, 255), (200, 0), (200, 255)])
def test_a_mask_may_be_painted_on_a_clear_layer(run, shot, stroke, under):
    where = np.hypot(ROWS - 40, COLUMNS - 60) < 9
    layer = np.where(where[..., None], [stroke, 255], [under, 0]).astype("u1")
    Image.fromarray(layer).save("layer.png"), np.save("a.npy", shot[1])
    run("degrade a.npy -o b.npy --psf none --noise 9 --dtype float32 --mask layer.png")
    assert np.array_equal(np.load("b.npy") == shot[1], where)


@pytest.mark.parametrize("number", [122, 162])
def test_lines_of_print_are_not_banding(number):
    page = draw(2, number)
    assert not banding_of(page.observed, np.zeros(page.observed.shape, "u1"), page.psf).is_present
