import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from restore_cli import RestoreError, degrade
from restore_cli.imaging.colour import linear_to_srgb, srgb_to_linear
from restore_cli.imaging.operators.blur import Blur, dot, fft, spectral_dot
from restore_cli.imaging.unobserved import Unobserved, gradient_penalty
from restore_cli.psf import shapes as psf
from restore_cli.psf import sources
from restore_cli.psf.measured import Cleaning, centre_of_mass, prepare_kernel

shapes = st.tuples(st.integers(1, 12), st.integers(1, 12))


def random(shape, seed=0):
    return np.random.default_rng(seed).random(shape, np.float32)


@given(
    shapes,
    st.tuples(st.integers(1, 5), st.integers(1, 5)),
    st.sampled_from(["periodic", "reflect"]),
)
def test_blur_is_true_convolution_about_shape_over_two(shape, size, boundary):
    image, kernel = random(shape), random(size, 1) + 0.1
    padded = np.pad(image, 5, "wrap" if boundary == "periodic" else "symmetric")
    expected = sum(
        weight * np.roll(padded, (r - size[0] // 2, c - size[1] // 2), (0, 1))
        for (r, c), weight in np.ndenumerate(kernel / kernel.sum())
    )
    assert np.allclose(degrade(image, kernel, boundary=boundary), expected[5:-5, 5:-5], atol=1e-5)


@given(shapes, shapes)
def test_adjoint_and_parseval(grid, size):
    blur, x, y = Blur(random(size), grid), random((2, *grid), 1), random((2, *grid), 2)
    assert dot(blur(x), y) == pytest.approx(dot(x, blur.adjoint(y)), rel=1e-4)
    assert spectral_dot(fft(x), fft(y), grid) == pytest.approx(dot(x, y), rel=1e-4)


def test_unobserved_pixels_match_the_direct_solution():
    grid, mask = (8, 8), random((1, 8, 8)) < 0.3
    blur, penalty, observed = (
        Blur(psf.Box(3).render(), grid),
        gradient_penalty(grid, 0.5),
        random((1, 8, 8), 1),
    )
    basis = np.eye(64, dtype=np.float32).reshape(64, 8, 8)
    h, r = blur(basis).reshape(64, 64).T, blur.filter(basis, penalty).reshape(64, 64)
    seen = h[~mask.ravel()]
    scene = np.linalg.solve(seen.T @ seen + r, seen.T @ observed[~mask])
    Unobserved(mask).complete(observed, blur, 0.5, 40)
    assert np.allclose(observed[mask], (h @ scene)[mask.ravel()], atol=1e-3)


def test_motion_runs_anticlockwise_on_screen():
    assert np.allclose(psf.Motion(5).render()[2], 0.2)
    kernel = psf.Motion(15, 30).render()
    rows, columns = np.indices(kernel.shape) - 7
    slope = (kernel * rows * columns).sum() / (kernel * columns**2).sum()
    assert np.degrees(np.arctan(-slope)) == pytest.approx(30, abs=1)


def test_shapes_have_their_stated_widths():
    assert 1 / psf.Disk(6).render().max() == pytest.approx(np.pi * 36, rel=0.01)
    moffat = psf.Moffat(4, size=9).render()
    assert moffat[4, 6] / moffat[4, 4] == pytest.approx(0.5)
    assert psf.Airy(3, size=9).render()[4, 7] < 1e-12
    point = np.pad([[1.0]], 8)
    assert np.allclose(psf.Gaussian(2).render(), ndimage.gaussian_filter(point, 2, mode="constant"))


@given(st.floats(0.1, 50), st.floats(-360, 360))
def test_psf_strings_round_trip(length, angle):
    assert sources.parse(sources.describe(psf.Motion(length, angle))) == psf.Motion(length, angle)


@given(
    st.sampled_from(["gaussian:", "disk:radius=", "box:size=", ""]),
    st.text("sigma=,:.-1e9nf ", max_size=12),
)
def test_any_psf_string_parses_or_is_refused(start, rest):
    try:
        source = sources.parse(start + rest)
        total = source.render().sum() if isinstance(source, psf.Shape) else 1
    except RestoreError as error:
        assert "\n" not in str(error)
    else:
        assert total == pytest.approx(1)


def test_noise_has_its_stated_statistics(camera):
    flat = np.full((300, 300), 100.0)
    assert degrade(flat, "none", "3").std() == pytest.approx(3, rel=0.02)
    assert degrade(flat, "none", "poisson:gain=0.5,sigma=2").var() == pytest.approx(54, rel=0.03)
    hit = degrade(flat.astype(np.uint8), "none", "impulse:fraction=0.1")
    assert [(hit == value).mean() for value in (0, 255)] == pytest.approx([0.05, 0.05], abs=0.004)
    noise = degrade(camera, "none", "gaussian:bsnr=20", dtype="float32") - camera
    assert camera.var() / noise.var() == pytest.approx(100, rel=0.02)


def test_srgb_matches_its_standard():
    assert srgb_to_linear(np.array(0.5)) == pytest.approx(0.21404, abs=1e-5)
    assert np.allclose(linear_to_srgb(srgb_to_linear(levels := np.linspace(-0.1, 1.2, 50))), levels)


def test_a_rough_measured_psf_is_cleaned_on_request():
    truth = psf.Gaussian(1.5, size=13).render()
    measured = np.pad(truth, ((40, 75), (70, 45))) * 3000 + 20 + random((128, 128))
    assert [
        flag in " ".join(prepare_kernel(measured, Cleaning())[1])
        for flag in ("--psf-background", "--psf-center")
    ] == [True, True]
    kernel, notes = prepare_kernel(measured, Cleaning(background=True, center=True))
    assert not notes and max(kernel.shape) < 30
    assert np.abs(centre_of_mass(kernel)).max() < 0.2
    assert kernel.max() == pytest.approx(truth.max(), rel=0.03)


@pytest.mark.parametrize(
    "shape", [psf.Rational(), psf.Box(9), psf.Moffat(3), psf.Shake(), psf.Disk(5)]
)
def test_a_clean_psf_is_kept_without_warning(shape):
    image = random((40, 40))
    assert prepare_kernel(shape.render(), Cleaning())[1] == []
    assert np.allclose(degrade(image, shape.render()), degrade(image, shape), atol=1e-5)


@pytest.mark.parametrize(
    "values, cause", [([[0, 0]], "zero"), ([[1, np.nan]], "NaN"), ([[1, -2]], "sum")]
)
def test_impossible_psfs_are_refused(values, cause):
    with pytest.raises(RestoreError, match=cause):
        degrade(random((8, 8)), values)
