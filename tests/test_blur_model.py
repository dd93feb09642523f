"""A PSF for each channel or each place, PSF files as they come, and the check of the result."""

import numpy as np
import pytest
from conftest import psnr
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from restore_cli import RestoreError, degrade, methods, restore, restore_with_record
from restore_cli.imaging.model import Field
from restore_cli.imaging.operators.blur import dot
from restore_cli.imaging.operators.varying import (
    apply_blur,
    blur_operator,
    relative_positions,
    subdivide_field,
)
from restore_cli.psf import shapes

sides = st.tuples(st.integers(4, 20), st.integers(4, 20))
grids = st.tuples(st.integers(1, 3), st.integers(1, 3), st.integers(1, 5), st.integers(1, 5))
LENS = np.array([[shapes.Gaussian(s, size=17).render() for s in row] for row in ((1, 2), (2, 2.5))])


def random(shape, seed=0):
    return np.random.default_rng(seed).random(shape, np.float32)


def random_field(shape):
    kernels = random(shape, 1) + 0.1
    return Field(kernels / kernels.sum(axis=(2, 3), keepdims=True))


@given(sides, grids)
def test_each_pixel_is_blurred_by_the_kernel_of_its_place(shape, grid):
    image, field = random(shape), random_field(grid)
    padded, expected = np.pad(image, 5, "symmetric"), np.zeros(shape)
    for row, column in np.ndindex(shape):
        place = [
            (n + 0.5) / s * c - 0.5 for n, s, c in zip((row, column), shape, grid[:2], strict=True)
        ]
        for r, c in np.ndindex(grid[2:]):
            [weight] = ndimage.map_coordinates(
                field.kernels[..., r, c], np.c_[place], order=1, mode="nearest"
            )
            source = 5 + row - r + grid[2] // 2, 5 + column - c + grid[3] // 2
            expected[row, column] += weight * padded[source]
    assert np.allclose(apply_blur(image[None], field, "reflect")[0], expected, atol=1e-4)


@given(sides, grids, st.integers(0, 9))
def test_a_varying_blurs_adjoint(shape, grid, margin):
    places, size = (
        [relative_positions(range(n), n) for n in shape],
        (shape[0] + margin, shape[1] + margin),
    )
    blur = blur_operator(random_field(grid), places, size)
    x, y = random((2, *size), 2), random((2, *size), 3)
    assert dot(blur(x), y) == pytest.approx(dot(x, blur.adjoint(y)), rel=1e-4)


SHAKES = np.array([[shapes.Shake(17, seed=row + n).render() for n in (1, 2)] for row in (0, 2)])


@pytest.mark.parametrize("kernels", [LENS, SHAKES], ids=["lens", "shakes"])
def test_unlike_neighbours_do_not_make_the_default_diverge(camera, kernels):
    scene = camera[60:220, 150:310]
    image = degrade(scene, kernels, 1)
    assert psnr(restore(image, kernels), scene) > psnr(restore(image, kernels, "huber"), scene) + 1


def test_a_refined_field_is_the_same_blur():
    scene, field = random((1, 120, 200)), Field(np.float32(SHAKES))
    finer = subdivide_field(field, scene.shape[1:])
    assert min(finer.kernels.shape[:2]) > 2
    fine, given = (apply_blur(scene, each, "reflect") for each in (finer, field))
    assert fine == pytest.approx(given, abs=1e-5)


@pytest.mark.parametrize("method", [m for m in methods.BUILT_IN if m not in methods.SOLVERS])
def test_a_field_restores_better_than_its_mean(camera, method):
    scene = camera[80:208, 170:298]
    image = degrade(scene, LENS, 1)
    by_field, by_mean = (
        restore_with_record(image, kernels, method, max_iterations=30)
        for kernels in (LENS, LENS.mean(axis=(0, 1)))
    )
    assert all("has no effect" in warning for warning in by_field.record.warnings)
    assert psnr(by_field.image, scene) > max(psnr(by_mean.image, scene), psnr(image, scene)) + 0.5


def test_a_field_is_saved_loaded_and_previewed(cli, grey):
    np.save("lens.npy", LENS)
    cli("psf render field:path=lens.npy -o lens.tif --preview lens.png")
    cli("psf render field:path=lens.tif -o lens.fits")
    expected = degrade(np.float32(grey), LENS)
    assert np.allclose(degrade(np.float32(grey), "field:path=lens.fits"), expected, atol=1e-3)


def test_each_channel_has_its_own_psf(colour, tmp_path):
    kernels = [shapes.Gaussian(sigma, size=15).render() for sigma in (0.8, 1.3, 2)]
    image = degrade(colour, psfs=kernels)
    apart = [restore(image[..., c], kernel, "wiener") for c, kernel in enumerate(kernels)]
    for channel, kernel in enumerate(kernels):
        assert np.array_equal(image[..., channel], degrade(colour[..., channel], kernel))
        np.save(tmp_path / f"lens{channel}.npy", kernel)
    np.save(tmp_path / "rgb.npy", np.dstack(kernels))
    for path in ("lens{channel}.npy", "rgb.npy"):
        assert psnr(restore(image, str(tmp_path / path), "wiener"), np.dstack(apart)) > 55
    with pytest.raises(RestoreError, match="2 PSFs, but the image has 3 channels"):
        restore(image, psfs=kernels[:2])


@pytest.mark.parametrize("side", [15, 32])
def test_a_psf_in_fft_order_is_unwrapped(grey, side):
    kernel = np.pad(shapes.Motion(7, 30).render(), 20)
    start = len(kernel) // 2 - side // 2
    kernel = kernel[start : start + side, start : start + side]
    assert np.array_equal(degrade(grey, np.fft.ifftshift(kernel)), degrade(grey, kernel))


def test_an_oversampled_psf_is_binned(tmp_path):
    from astropy.io import fits

    fits.writeto(tmp_path / "fine.fits", shapes.Gaussian(6).render(), fits.Header({"OVERSAMP": 4}))
    star = degrade(np.pad([[1.0]], 12), str(tmp_path / "fine.fits"))
    variance = star.sum(axis=0) @ (np.arange(25) - 12) ** 2
    assert variance == pytest.approx(1.5**2 + 1 / 12, rel=0.02)


@pytest.mark.parametrize(
    "true, told, expected",
    [
        ("disk:radius=3", "disk:radius=3", None),
        ("gaussian:sigma=2", "gaussian:sigma=1.2", None),
        ("disk:radius=3", "disk:radius=5", "does not explain"),
        ("motion:length=13,angle=20", "motion:length=13,angle=75", "does not explain"),
        ("none", "gaussian:sigma=2", "does not explain"),
    ],
)
def test_a_wrong_psf_is_warned_of(camera, true, told, expected):
    image = degrade(camera[70:230, 170:330], true, 1)
    warnings = restore_with_record(image, told, "wiener").record.warnings
    assert [expected in warning for warning in warnings] == [True] * bool(expected)


def test_ringing_from_a_wrong_setting_is_warned_of(camera):
    image = degrade(camera, "disk:radius=3", 4)[60:220, 150:310]
    with pytest.warns(UserWarning, match="leave out --boundary periodic"):
        restore(image, "disk:radius=3", "wiener", boundary="periodic")
    with pytest.warns(UserWarning, match="rings or is very noisy"):
        restore(image, "disk:radius=3", "wiener", params={"balance": 1e-6})
