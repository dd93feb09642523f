"""Ordinary inputs that have broken other tools."""

import time

import numpy as np
import pytest
from conftest import psnr
from hypothesis import given
from hypothesis import strategies as st
from scipy.fft import next_fast_len

from restore_cli import degrade, methods, restore, restore_with_record, threads
from restore_cli.imaging import tiles
from restore_cli.imaging.unobserved import BandedUnobserved
from restore_cli.psf import shapes

ALL = [name for name in methods.BUILT_IN if name not in methods.SOLVERS]
DISK = shapes.Disk(2.5)
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def blurred(grey):
    return degrade(grey, DISK, 2)


@pytest.mark.parametrize("method", ALL)
def test_odd_and_tiny_sizes(grey, method):
    most = None if method == "wiener" else 8
    for height, width in (45, 45), (1, 64), (3, 3), (1, 1), (64, 2):
        for boundary in ("unknown", "periodic"):
            image = np.float32(grey[:height, :width])
            result = restore(
                image, "gaussian:sigma=0.8", method, boundary=boundary, max_iterations=most
            )
            assert result.shape == image.shape
            assert abs(result.mean() - image.mean()) < 5


@pytest.mark.parametrize("method", ALL)
def test_units_do_not_matter(blurred, method):
    expected = restore(blurred, DISK, method, dtype="float32")
    for scale, offset, dtype in (
        (4e-8, 0, "f4"),
        (4e3, 0, "f4"),
        (16, 0, "u2"),
        (1, -128, "i2"),
        (1, 1e7, "f8"),
    ):
        result = restore((blurred * float(scale) + offset).astype(dtype), DISK, method)
        assert result.dtype == dtype
        assert psnr((np.float64(result) - offset) / scale, expected) > 40, (scale, offset)
    assert (restore(np.full((20, 20), -3.5), DISK, method) == -3.5).all()


@pytest.mark.parametrize("method", ALL)
def test_nan_stays_and_the_rest_is_restored(blurred, method):
    holed = np.float32(blurred)
    holed[10, 10], holed[50, 50:53], holed[0, 0] = np.nan, np.inf, -np.inf
    result, known = restore(holed, DISK, method), np.isfinite(holed)
    assert np.array_equal(result[~known], holed[~known], equal_nan=True)
    assert psnr(result[known], restore(np.float32(blurred), DISK, method)[known]) > 40


@pytest.mark.parametrize("method", ALL)
def test_black_areas_stay_finite_and_dark(blurred, method):
    result = restore(np.pad(np.float32(blurred), ((0, 80), (0, 0))), DISK, method)
    assert np.abs(result[130:160]).max() < 5


@pytest.mark.parametrize("method", ["richardson-lucy", "rcls", "huber"])
def test_a_ramp_grows_no_ringing(method):
    ramp = np.tile(np.linspace(20, 230, 80, dtype="f4"), (60, 1))
    result = restore(ramp, "gaussian:sigma=2", method, max_iterations=200, tolerance=0)
    error = np.abs(result - ramp)
    assert error.max() < 6 and error[:, 12:-12].max() < 1


def test_an_even_asymmetric_psf_causes_no_shift_or_flip(grey):
    kernel = np.array([[5, 0, 0, 0], [1, 1, 0, 0], [0, 1, 2, 0], [0, 0, 0, 1]])
    with pytest.warns(UserWarning, match="off centre"):
        result = restore(degrade(grey, kernel, 0.5), kernel)
    assert psnr(result[4:-4, 4:-4], grey[4:-4, 4:-4]) > 40


def test_channels_keep_their_means_and_grey_stays_grey(colour, blurred):
    uneven = np.float32(degrade(colour, DISK, 1)) * np.float32([100, 1, 0.01])
    assert np.allclose(restore(uneven, DISK).mean(axis=(0, 1)), uneven.mean(axis=(0, 1)), rtol=0.01)
    assert np.array_equal(
        restore(np.dstack([blurred] * 3), DISK), np.dstack([restore(blurred, DISK)] * 3)
    )


def test_alpha_passes_through_and_stacks_go_plane_by_plane(colour, blurred):
    rgba = np.dstack([colour, blurred])
    assert np.array_equal(restore(rgba, DISK, "wiener")[..., 3], blurred)
    stack = np.stack([blurred, blurred.T, blurred[::-1]])
    assert np.array_equal(restore(stack, DISK, "wiener")[1], restore(blurred.T, DISK, "wiener"))


def test_hot_pixels_leave_no_trace(blurred):
    hot = np.uint16(blurred)
    hot[[20, 40, 70], [30, 80, 50]] = 4000, 900, 60000
    assert np.abs(np.float32(restore(hot, DISK)) - restore(np.uint16(blurred), DISK)).max() < 20


def noise_of(image):
    return restore_with_record(image, DISK, "wiener")[1].planes[0].noise


@pytest.mark.parametrize("bar", [None, 0, 255])
@pytest.mark.parametrize("sigma", [1, 3, 10])
def test_the_noise_estimate_comes_from_the_unclipped_part(camera, sigma, bar):
    image = degrade(camera[100:356, 150:406] // 2 + 60, DISK, sigma)
    if bar is not None:
        image[:140] = bar
    noise = noise_of(image)
    assert noise.sigma == pytest.approx((sigma**2 + 1 / 12) ** 0.5, rel=0.06)


def test_photon_noise_and_compression_are_recognised(camera):
    photons = noise_of(degrade(camera, DISK, "poisson:gain=0.25"))
    assert photons.gain == pytest.approx(0.25, rel=0.15)
    jpeg = noise_of(degrade(camera, DISK, ["1", "jpeg:quality=80"]))
    assert jpeg.correlated and 1 <= jpeg.sigma < 3


@given(st.integers(1, 900), st.integers(1, 900), st.integers(1, 15), st.booleans())
def test_tiles_put_an_image_back_together(height, width, reach, periodic):
    image = np.random.default_rng(0).random((1, height, width), np.float32)
    out = np.full_like(image, np.nan)
    shape, rules = (height, width), [tiles.AxisRule.for_plane(reach, periodic=periodic)] * 2
    for tile in tiles.split(shape, tiles.cheapest(shape, rules, 300**2), rules):
        tile.write(tile.read(image)[tile.inner].copy(), out)
    assert np.allclose(out, image, atol=1e-6)


@pytest.mark.parametrize("method", ALL)
def test_tiles_leave_no_seam(camera, method):
    image = degrade(camera[50:400, 100:450], DISK, 2)
    given = {"max_iterations": 180} if method == "vancittert" else {}
    tiled = restore(image, DISK, method, memory="32M", **given)
    assert 44 < psnr(tiled, restore(image, DISK, method, **given)) < 190


@given(st.integers(1, 5000), st.integers(1, 5000), st.integers(1, 200), st.booleans())
def test_the_smallest_tiles_always_fit(height, width, reach, periodic):
    shape, rule = (height, width), tiles.AxisRule.for_plane(reach, periodic=periodic)
    least = np.prod([next_fast_len(min(rule.least_grid, n + rule.margin), True) for n in shape])
    counts = tiles.cheapest(shape, (rule, rule), least)
    for tile in tiles.split(shape, counts, (rule, rule)):
        assert np.prod([len(span.read) + rule.margin for span in tile]) <= least


def test_a_large_images_margin_is_as_good_in_bands(camera, monkeypatch):
    scene = np.pad(camera, 40, "symmetric")
    blurred, truth = degrade(scene, "shake:size=11", 2)[20:-20, 20:-20], scene[20:-20, 20:-20]
    banded = restore(blurred, "shake:size=11", "wiener")
    monkeypatch.setattr(BandedUnobserved, "if_faster", lambda plain, *_: plain)
    whole = restore(blurred, "shake:size=11", "wiener")
    assert not np.array_equal(banded, whole)
    assert psnr(banded[:10], truth[:10]) > psnr(whole[:10], truth[:10]) - 0.3


@pytest.mark.parametrize(("length", "sigma"), [(31, 0.5), (15, 1)])
def test_straight_motion_rings_no_more_on_a_large_image(camera, monkeypatch, length, sigma):
    scene, blur = np.pad(np.float32(camera), 174, "symmetric"), f"motion:length={length}"
    blurred, truth = degrade(scene, blur, sigma)[30:-30, 30:-30], scene[30:-30, 30:-30]
    chosen = restore(blurred, blur, "wiener", noise=sigma)
    monkeypatch.setattr(BandedUnobserved, "if_faster", lambda plain, *_: plain)
    assert psnr(chosen, truth) > psnr(restore(blurred, blur, "wiener", noise=sigma), truth) - 0.3


def test_work_ahead_ends_with_its_block():
    done = []
    with threads.limited(2), threads.in_background(lambda: done.append(time.sleep(0.05))):
        pass
    assert done


def test_blown_lamps_are_filled_in_as_well_beside_bands(camera, monkeypatch):
    scene = np.float32(camera) / 2
    for row, column in np.random.default_rng(0).integers(50, 460, (6, 2)):
        scene[row : row + 8, column : column + 8] = 1500
    blurred, truth = np.uint8(degrade(scene, "disk:radius=4", 1.5).clip(0, 255)), scene.clip(0, 255)
    banded = restore(blurred, "disk:radius=4")
    monkeypatch.setattr(BandedUnobserved, "if_faster", lambda plain, *_: plain)
    whole = restore(blurred, "disk:radius=4")
    assert not np.array_equal(banded, whole)
    assert psnr(banded, truth) > psnr(whole, truth) - 0.5


def test_the_default_is_as_good_on_a_part_as_on_the_whole(camera):
    scene = np.pad(np.float32(camera), ((0, 700), (0, 700)), "symmetric")
    blurred, inner = degrade(scene, DISK, 2), np.s_[40:260, 40:260]
    part, whole = (restore(image, DISK, noise=2) for image in (blurred[:300, :300], blurred))
    assert psnr(whole[inner], scene[inner]) > psnr(part[inner], scene[inner]) - 0.03


def test_threads_keep_their_callers_way_with_floating_point_errors():
    with threads.limited(3), np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        list(threads.each(np.reciprocal, np.zeros(3)))


def test_threads_change_nothing(camera):
    results, image = [], degrade(np.float32(camera), DISK, 2)
    for count in (1, 4):
        with threads.limited(count):
            results.append(restore(image, DISK, noise=2))
    assert np.array_equal(*results)


@pytest.mark.parametrize("count", [1, 3])
def test_shared_work_is_all_done_once_and_its_errors_are_raised(count):
    done = []
    with threads.limited(count):
        threads.for_all(done.append, range(500))
        threads.for_all(done.append, [])
        with pytest.raises(ZeroDivisionError):
            threads.for_all(lambda n: 1 / (n - 250), range(500))
    assert sorted(done) == list(range(500))
