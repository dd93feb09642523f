"""A disturbance in one part of a frame leaves the other parts, and all that is real, alone."""

import numpy as np
import pytest
from conftest import psnr
from PIL import Image, ImageDraw
from scipy import ndimage

from restore_cli import restore, restore_with_record
from restore_cli.pipeline.problems.highlights import find_highlights

PSF = "gaussian:sigma=1.4"
FAR = np.s_[..., 90:]
KERNEL_SIGMAS = (1.5, 1.7, 1.7)


def expose(light, sigma=1.4, seed=0):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(ndimage.gaussian_filter(light, sigma)) + rng.normal(100, 2, light.shape)
    return counts.round().clip(0, 65535).astype("u2")


def rms(difference):
    return np.sqrt(np.mean(np.float64(difference) ** 2))


@pytest.fixture(scope="module")
def light(camera):
    return 30 + 1200 * (camera[100:196, 150:310] / 255) ** 2


@pytest.mark.parametrize("method", ["learned", "wiener", "huber"])
@pytest.mark.parametrize("kind", ["bead", "hot cluster", "huge patch"])
def test_something_bright_changes_little_far_away(light, method, kind):
    image = np.float32(expose(light))
    disturbed, point = image.copy(), np.zeros(light.shape)
    point[30, 20] = 6e5
    if kind == "bead":
        disturbed += np.random.default_rng(1).poisson(ndimage.gaussian_filter(point, 1.4))
    elif kind == "hot cluster":
        disturbed[30:32, 20:22] = 65535
    else:
        disturbed[30:33, 20:23] = 1e7
    errors = [rms((restore(each, PSF, method) - 100 - light)[FAR]) for each in (image, disturbed)]
    assert errors[1] < 1.1 * errors[0]


def test_deep_shadows_are_restored_as_if_they_were_alone(light):
    light = np.where(np.arange(160) < 60, 30 * light, light / 4)
    image, inner = expose(light), np.s_[:, -60:-6]
    together, alone = (restore(each, PSF, dtype="f4")[inner] for each in (image, image[FAR]))
    truth = light[inner] + 100
    assert rms(together - truth) < 1.1 * rms(alone - truth)


def test_a_noisier_half_gets_its_own_noise_level(camera):
    truth, sigma = np.float64(camera[40:168, 120:312]), np.where(np.arange(192) < 96, 1.5, 8)
    noise = np.random.default_rng(0).normal(0, sigma, truth.shape)
    image = (ndimage.gaussian_filter(truth, 1.4) + noise).round().clip(0, 255).astype("u1")
    result = restore(image, PSF)
    for part, level in (np.s_[:, :70], 1.5), (np.s_[:, 122:], 8):
        told = restore(image, PSF, noise=level)
        assert psnr(result[part], truth[part]) > psnr(told[part], truth[part]) - 1


@pytest.fixture(scope="module")
def stack():
    """A textured body, and a function that restores it."""
    z, y, _ = np.indices((12, 40, 128))
    texture = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(z.shape), 2)
    body = 2 + 60 * np.exp(6 * texture) * (np.hypot(z - 6, (y - 20) / 3) < 5)
    kernel = np.zeros((11, 13, 13))
    kernel[5, 6, 6] = 1
    kernel = ndimage.gaussian_filter(kernel, KERNEL_SIGMAS, mode="constant")
    return body, lambda image: restore(image, kernel / kernel.sum(), dtype="f4")[FAR]


@pytest.mark.parametrize("flux", [2e4, 2e6, None])
def test_beads_and_hot_clusters_change_a_distant_body_less_than_noise_does(stack, flux):
    body, restored = stack
    image, other = (expose(body, KERNEL_SIGMAS, seed) for seed in (0, 1))
    disturbed, beads, rng = image.copy(), np.zeros(body.shape), np.random.default_rng(2)
    if flux:
        beads[tuple(rng.integers(3, (9, 37, 36), (10, 3)).T)] = flux
        disturbed += rng.poisson(ndimage.gaussian_filter(beads, KERNEL_SIGMAS)).astype("u2")
    else:
        disturbed[:, 10:12, 20:22] = 65535
    plain = restored(image)
    assert rms(restored(disturbed) - plain) < 0.5 * rms(restored(other) - plain)


@pytest.mark.parametrize("sigma", [0.6, 0.8, 1.2, 2.0])
@pytest.mark.parametrize("stated", [1.0, 1.2])
@pytest.mark.parametrize("paper, ink", [(230, 40), (20, 250)])
def test_rules_across_the_frame_are_no_defects_even_under_an_inexact_psf(sigma, stated, paper, ink):
    page = np.full((160, 160), float(paper))
    page[10::30], page[:, 50:52] = ink, ink
    noise = np.random.default_rng(0).normal(0, 2, page.shape)
    image = (ndimage.gaussian_filter(page, sigma) + noise).round().clip(0, 255).astype("u1")
    record = restore_with_record(image, f"gaussian:sigma={sigma * stated}", "wiener").record
    assert record.planes[0].pixels.defect < 20


def test_a_replaced_line_is_announced(light):
    image = expose(light)
    assert not restore_with_record(image, PSF, "wiener").record.warnings
    image[:, 70] = 0
    [warning] = restore_with_record(image, PSF, "wiener").record.warnings
    assert "--no-detect" in warning


def test_specks_are_removed_from_a_bitonal_page_and_the_ink_stays():
    page = Image.new("1", (200, 120))
    ImageDraw.Draw(page).text((6, 6), "Net 4.20 kg\nGross 5.05 kg\nLot 17", fill=1, font_size=26)
    ink = np.array(page)
    scan = ink ^ (np.random.default_rng(0).random(ink.shape) < 0.003)
    found = restore(np.where(scan, 0, 255).astype("u1"), "none") < 128
    assert found[ink].mean() > 0.95 and (found != ink).sum() < (scan != ink).sum()


def test_a_body_in_its_own_haze_is_no_highlight_but_beads_in_that_haze_are():
    haze, centre = np.full((12, 40, 40), 10.0), np.indices((12, 40, 40)).T - (6, 8, 8)
    body, beads = haze + 200 * (np.linalg.norm(centre, axis=-1).T < 3.5), haze.copy()
    body[6, 7:10, 7:10] += 400
    beads[6, 8, 8:16:4] = 2000
    assert find_highlights(body, 1.0, 4) is None
    assert find_highlights(beads, 1.0, 4).ordinary[-1, -1]
