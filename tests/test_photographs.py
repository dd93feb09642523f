"""`--psf auto` on what a camera makes: tone curves, lamps, JPEG, and blur that varies."""

import json
from dataclasses import replace
from itertools import product
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
from conftest import ROOT, psnr
from scipy import ndimage, signal

from benchmarks.camera import Camera
from benchmarks.real_photos import similarity
from benchmarks.shots import shake_with_roll
from restore_cli import (
    RestoreError,
    config,
    container,
    degrade,
    estimate_psf,
    evaluate,
    restore_with_record,
)
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.lights import CameraImage, ToneCurve
from restore_cli.imaging.model import Field
from restore_cli.imaging.operators.blur import Blur
from restore_cli.imaging.operators.varying import apply_blur
from restore_cli.imaging.rings import suppress_ringing
from restore_cli.pipeline.layout import plane_tiles
from restore_cli.psf import shapes, sources
from restore_cli.psf.estimate import binning, free_form, local
from restore_cli.psf.estimate.region import Region

SHAKE = shapes.Shake(15, 4).render()


@pytest.fixture(scope="module")
def portrait():
    return imagecodecs.imread(ROOT / "sample_images" / "astronaut.png")[20:244, 110:334]


def leaves(side):
    """Overlapping discs of many sizes, which have a photograph's statistics everywhere."""
    rng, image = np.random.default_rng(0), np.full((side + 120, side + 120), 120, np.float32)
    for radius in np.sort(3 / rng.uniform(0.003, 1, side**2 // 100) ** 0.5)[::-1].astype(int):
        top, left = rng.integers(0, len(image) - 2 * radius, 2)
        disc = np.hypot(*np.indices((2 * radius, 2 * radius)) - radius + 0.5) < radius
        image[top : top + 2 * radius, left : left + 2 * radius][disc] = rng.uniform(30, 220)
    return ndimage.gaussian_filter(image[60:-60, 60:-60], 0.5)


def cells_under(kernels, side):
    image = apply_blur(leaves(side)[None], Field(np.float32(kernels)), "reflect")
    image += np.random.default_rng(0).normal(0, 1, image.shape)
    region = Region(np.float32(image[0].round()), np.zeros((side, side), np.float32))
    return local.CellGrid((side, side), region.part, ToneCurve.LINEAR)


@pytest.mark.parametrize(
    ("body", "name", "tones"),
    [(Camera(), "a.jpg", "sRGB"), (Camera(quality=100, curve=False), "a.png", "linear")],
)
def test_linear_light_is_chosen_where_it_explains_a_shot(cli, portrait, body, name, tones):
    light = body.light(portrait, rng := np.random.default_rng(0), night=body.curve)
    shot = imagecodecs.jpeg8_decode(jpeg := body.shot(light, Field.uniform(SHAKE), rng))
    Path(name).write_bytes(jpeg if body.curve else imagecodecs.png_encode(shot))
    found = json.loads(cli(f"restore {name} -o b.png --psf auto --json").stdout)["psf_estimate"]
    assert found["tones"] == tones
    assert similarity(np.array(found["kernel"]), SHAKE) > 0.9
    assert evaluate(imagecodecs.imread("b.png"), body.develop(light), shot, align=4)["isnr"] > 2


def test_a_blown_lamp_leaves_fewer_black_pixels_under_an_inexact_psf():
    light = np.full((1, 96, 96), 0.05, np.float32)
    light[0, 47:50, 47:50] = 20
    values = ToneCurve.SRGB.encode(Blur(shapes.Motion(15, 30).render(), (96, 96))(light))
    exposure = CameraImage(values, np.ones(values.shape, bool), ToneCurve.SRGB)
    blur = Blur(shapes.Motion(17, 36).render(), (96, 96))
    scene = exposure.scene(blur, bounded=True)
    assert scene.max() > 2
    assert np.count_nonzero(scene < 0.01) < 0.8 * np.count_nonzero(exposure.scene(blur) < 0.01)


def test_rings_fade_and_edges_stay():
    scene = np.float32(np.tile(np.repeat([60, 180], 64), (1, 128, 1)))
    rings = np.float32(4 * np.sin(2 * np.pi * np.arange(128) / 16))  # the PSF's first zero
    calm = suppress_ringing(scene + rings, Blur(shapes.Motion(16).render(), (128, 128)))
    assert np.abs(calm - scene)[..., 20:44].mean() < 0.7 * np.abs(rings).mean()
    assert (calm[..., 64] - calm[..., 63]).min() > 110


def test_a_real_photograph_of_a_clock_shows_its_motion(cli):
    found = sources.parse(cli("psf estimate", ROOT / "sample_images" / "clock.png").stdout.strip())
    assert isinstance(found, shapes.Motion)
    assert 30 < found.length < 42 and abs((found.angle + 90) % 180 - 90) < 5


def test_a_wide_defocus_is_found_under_jpeg():
    body, rng = Camera(quality=75), np.random.default_rng(0)
    light = body.light(np.dstack([leaves(400)] * 3), rng)
    shot = imagecodecs.jpeg8_decode(body.shot(light, Field.uniform(shapes.Disk(20).render()), rng))
    kernel = estimate_psf(shot, "disk")
    assert (np.pi * kernel.max()) ** -0.5 == pytest.approx(20, rel=0.05)


def test_a_sharp_subject_on_a_soft_background_is_not_ruined():
    scene = leaves(320)
    shot = degrade(scene, "disk:radius=5", 0)
    shot[120:230, 150:260] = scene[120:230, 150:260]
    shot = degrade(np.uint8(shot), "none", 1)
    result, record = restore_with_record(shot)
    subject = np.s_[124:226, 154:256]
    assert psnr(result[subject], scene[subject]) > 38 and psnr(result, scene) > psnr(shot, scene)
    assert "looks sharp" not in str(record.notes)


def test_a_soft_picture_that_nothing_explains_is_not_called_sharp():
    shot = degrade(np.uint8(leaves(200)), "gaussian:sigma=3", 1)
    with pytest.warns(UserWarning, match="no PSF was found"):
        assert estimate_psf(shot, "motion", size=3).size == 1


def test_each_corner_of_a_rolled_shot_gets_its_own_path():
    truth = shake_with_roll(1)
    middle = truth.at(0.5, 0.5)
    field = local.estimate_roll_field(cells_under(truth.kernels, 500), middle, requested=False)
    for corner in product((0.1, 0.9), repeat=2):
        assert similarity(field.at(*corner), truth.at(*corner)) > similarity(
            middle, truth.at(*corner)
        )
    assert local.estimate_roll_field(cells_under([[middle]], 500), middle, requested=False) is None


def test_a_lens_that_is_soft_in_its_corners_gets_a_field():
    places = np.linspace(-0.4, 0.4, 5) ** 2
    lens = [[shapes.Gaussian(1 + 5 * (x + y), 19).render() for x in places] for y in places]
    field = local.estimate_lens_field(cells_under(lens, 700), requested=False)
    for place in (0.1, 0.5):
        truth = free_form.rms_radius(Field(np.array(lens)).at(place, place))
        assert 0.6 * truth < free_form.rms_radius(field.at(place, place)) < truth
    assert local.estimate_lens_field(cells_under([[lens[1][1]]], 700), requested=False) is None


def test_a_large_photograph_is_binned_and_its_psf_enlarged(monkeypatch):
    monkeypatch.setattr(binning, "MIN_BINNED_SIDE", 200)
    shake = shapes.Shake(41, 4).render()
    shot = np.uint8(signal.fftconvolve(ndimage.zoom(leaves(260), 2), shake, "valid").round())
    assert binning.binning_factor(Frame(shot[None])) == 2
    assert similarity(estimate_psf(shot), shake) > 0.9


def test_a_long_shake_may_pass_the_default_memory_but_not_a_stated_one(monkeypatch):
    monkeypatch.setattr(container, "memory", lambda: 16 * 2**30)
    settings = config.settings(config.merge({"psf": "auto"}, {}), restoring=True).restoration
    shape, field = (3, 4000, 6000), Field.uniform(np.ones((401, 401)))
    assert len(plane_tiles(shape, field, settings)) > 1
    with pytest.raises(RestoreError, match="needs at least --memory"):
        plane_tiles(shape, field, replace(settings, memory=2**31))


def test_upsampling_a_long_path_does_not_inflate_its_area():
    path = shapes.Shake(61, 2).render()
    faint = path + 1e-9
    assert free_form.area(faint) == free_form.area(path) < path.size / 10


def test_a_defocus_that_is_found_exactly_is_restored_as_well_as_when_it_is_given(camera):
    scene = camera[60:316, 140:396]
    shot = degrade(scene, "disk:radius=4", 1.5)
    found, given = (restore_with_record(shot, psf).image for psf in ("auto", "disk:radius=4"))
    assert psnr(found, scene) > psnr(given, scene) - 0.3
