"""Everyday photographs with no options: a camera's noise, missed focus, and subjects that move."""

import json

import imagecodecs
import numpy as np
import pytest
from conftest import ROOT, psnr
from scipy import ndimage

from benchmarks.camera import Camera
from restore_cli import degrade, restore, restore_with_record
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.model import Field
from restore_cli.imaging.units import Scale
from restore_cli.inspection.noise import camera
from restore_cli.methods.network import blind
from restore_cli.psf import shapes
from restore_cli.psf.estimate import spectral
from training.camera import bands_of

SHARP = Field.uniform(np.ones((1, 1)))


@pytest.fixture(scope="module")
def portrait():
    return imagecodecs.imread(ROOT / "sample_images" / "astronaut.png")[20:276, 100:356]


def shoot(picture, blur=SHARP, **settings):
    """Return a JPEG's pixels and the truth, from a camera other than the one trained on."""
    body, rng = Camera(**settings), np.random.default_rng(0)
    light = body.light(picture, rng)
    return imagecodecs.jpeg8_decode(body.shot(light, blur, rng)), body.develop(light)


def test_the_bands_of_white_noise_equal_its_sigma():
    assert np.allclose(bands_of(np.random.default_rng(0).normal(0, 5, (3, 256, 256))), 5, rtol=0.03)


@pytest.mark.parametrize("photons", [100, 1000])
def test_correlated_noise_is_measured_by_scale_and_colour(portrait, photons):
    shot, truth = (np.moveaxis(each, 2, 0) for each in shoot(portrait, photons=photons, quality=98))
    found = camera.estimate(frame := Frame(shot), frame.missing(), Scale(0, 255)).typical
    assert np.abs(np.log(np.divide(found, bands_of(np.float32(shot) - truth)))).max() < np.log(1.5)


def test_a_noisy_jpeg_is_denoised_with_no_options_and_the_record_repeats_it(cli, portrait):
    shot, truth = shoot(portrait, photons=200)
    imagecodecs.imwrite("a.png", shot)
    record = json.loads(cli("restore a.png -o b.png --json --save-config c.yaml").stdout)
    assert record["solver"] == "photo" and "without a PSF" in record["notes"][0]
    assert not record["warnings"]
    assert psnr(result := imagecodecs.imread("b.png"), truth) > psnr(shot, truth) + 2.5
    cli("restore a.png -o again.png --psf none -m photo")
    cli("restore a.png -o saved.png -c c.yaml")
    for name in ("again.png", "saved.png"):
        assert np.array_equal(imagecodecs.imread(name), result)


def test_white_noise_is_left_to_the_unrolled_network(portrait):
    record = restore_with_record(degrade(portrait, "none", 10), "none").record
    assert record.as_json()["solver"] == "network"


def test_sharpen_sets_how_much_defocus_is_undone(portrait):
    shot, truth = shoot(portrait, Field.uniform(shapes.Disk(3).render()))
    none, half, full = (restore(shot, "none", "photo", params={"sharpen": n}) for n in (0, 0.5, 1))
    assert psnr(shot, truth) < psnr(none, truth) < psnr(half, truth) < psnr(full, truth)
    assert psnr(full, truth) > psnr(shot, truth) + 1


@pytest.mark.parametrize("shape", [(1, 1), (5, 41), (33, 2, 3)])
def test_a_photograph_of_any_size_keeps_its_level(shape):
    image = np.uint8(np.random.default_rng(0).integers(99, 104, shape))
    assert np.abs(restore(image, "none", "photo") - 101.0).max() < 6


def test_a_psf_is_not_applied_where_it_does_not_fit(portrait):
    scene, streak = np.hstack([portrait, portrait]), "motion:length=13,angle=20"
    shot = degrade(scene, streak, 1)
    shot[:, 256:] = degrade(scene, "motion:length=15,angle=110", 1)[:, 256:]
    result, record = restore_with_record(shot, streak, "photo")

    def gain(image, columns):
        truth = scene[:, columns]
        return psnr(image[:, columns], truth) - psnr(shot[:, columns], truth)

    fitting, other = slice(224), slice(288, None)
    assert gain(result, fitting) > 3 and gain(result, other) > -0.3
    assert any("the PSF fits" in warning for warning in record.warnings)
    assert gain(restore(shot, streak, "network"), other) < -3


def test_enlarging_is_bilinear():
    image = np.float32(np.random.default_rng(0).random((2, 5, 8)))
    expected = ndimage.zoom(image, (1, 2, 2), order=1, mode="nearest", grid_mode=True)
    assert np.allclose(blind._doubled(image), expected, atol=1e-6)


@pytest.mark.parametrize("grid", [(32, 32), (31, 45)])
def test_leakage_is_the_convolution_with_a_hann_windows_power(grid):
    rng, window = np.random.default_rng(0), np.outer(*(np.hanning(n + 1)[:-1] for n in grid))
    power, slope = (np.abs(np.fft.fft2(rng.random(grid))) ** 2 for _ in range(2))
    spread = np.abs(np.fft.fft2(window)) ** 2
    whole = np.fft.ifft2(np.fft.fft2(power * slope) * np.fft.fft2(spread / spread.sum())).real
    half = np.s_[:, : grid[1] // 2 + 1]
    matrix = spectral._leakage(np.ones(power[half].shape, bool), grid, slope[half])
    assert np.allclose(matrix @ power[half].ravel(), (whole / slope)[half].ravel(), rtol=1e-3)
