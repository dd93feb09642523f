import json

import imagecodecs
import numpy as np
import pytest
from conftest import psnr
from msgspec.structs import astuple

from restore_cli import RestoreError, degrade, estimate_psf, evaluate, restore, restore_with_record
from restore_cli.psf import shapes, sources


@pytest.fixture(scope="module")
def scene(camera):
    return camera[60:316, 140:396]


@pytest.mark.parametrize("truth", [shapes.Disk(4.5), shapes.Motion(13, 60), shapes.Gaussian(2)])
def test_parametric_blur_is_named(cli, scene, truth):
    imagecodecs.imwrite("a.png", degrade(scene, truth, 1.5))
    found = sources.parse(cli("psf estimate a.png").stdout.strip())
    assert type(found) is type(truth)
    assert np.allclose(*([n or 0 for n in astuple(s)] for s in (found, truth)), rtol=0.12)


def test_shake_is_undone_and_its_psf_can_be_reused(cli, scene):
    imagecodecs.imwrite("a.png", blurred := degrade(scene, "shake:size=15,seed=4", 1.5))
    record = json.loads(cli("restore a.png -o auto.png --psf auto --json").stdout)
    cli("psf estimate a.png -o k.npy")
    assert np.allclose(np.load("k.npy"), record["psf_estimate"]["kernel"], atol=1e-6)
    assert evaluate(imagecodecs.imread("auto.png"), scene, blurred, align=4)["isnr"] > 4


@pytest.mark.parametrize("kind", ["sharp", "flat", "noise", "tiny"])
def test_a_method_that_needs_a_psf_returns_what_has_no_blur_unchanged(scene, kind):
    flat = np.full((99, 99), 80, np.uint8)
    image = {
        "sharp": scene,
        "flat": flat,
        "noise": degrade(flat, "none", 5),
        "tiny": scene[:9, :9],
    }[kind]
    with pytest.warns(UserWarning, match="no blur was found"):
        assert psnr(restore(image, "auto", "wiener"), image) > 100


def test_the_default_hardly_changes_a_clean_and_sharp_photograph(scene):
    result, record = restore_with_record(scene)
    assert psnr(result, scene) > 38 and not record.warnings


def test_a_scenes_own_stripes_are_no_motion():
    from skimage import data

    masts = data.rocket()[61:365, 168:472, 1]
    with pytest.warns(UserWarning, match="looks sharp"):
        assert estimate_psf(masts).size == 1


def test_stars_give_their_psf_despite_saturation_and_hot_pixels():
    rng, (rows, columns) = np.random.default_rng(0), np.indices((300, 300))
    field = np.full((300, 300), 500.0)
    for row, column, height in zip(
        *rng.uniform(0, 300, (2, 50)), 10 ** rng.uniform(2.5, 5.3, 50), strict=True
    ):
        field += height * np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / (2 * 1.6**2))
    field[tuple(rng.integers(0, 300, (2, 40)))] += 9000
    kernel = estimate_psf(degrade(field, "none", "poisson", dtype="uint16"), "points")
    assert (2 * np.pi * kernel.max()) ** -0.5 == pytest.approx(1.6, rel=0.03)
    with pytest.raises(RestoreError, match="no isolated"):
        estimate_psf(rng.normal(size=(99, 99)), "points")
