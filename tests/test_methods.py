import numpy as np
import pytest
from conftest import psnr
from scipy import ndimage, optimize

from restore_cli import RestoreError, degrade, methods, restore
from restore_cli.imaging.operators.blur import Blur
from restore_cli.methods import Problem, Stop
from restore_cli.methods.loop import solve
from restore_cli.psf import shapes

ALL = [name for name in methods.BUILT_IN if name not in methods.SOLVERS]
EXACT = {"boundary": "periodic", "data_range": 255}
KERNEL = np.array([[1, 2, 0, 0], [0, 3, 1, 1]]) / 8


def convolve(image, kernel=KERNEL):
    return ndimage.convolve(image, kernel, mode="wrap")


def correlate(image, kernel=KERNEL):
    return ndimage.correlate(image, kernel, mode="wrap")


@pytest.fixture(scope="module")
def small(grey):
    return degrade(np.float32(grey[20:36, 20:36]), KERNEL, 2, boundary="periodic").astype(float)


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize("name", ["grey", "colour"])
def test_every_method_gains_up_to_real_borders(method, name, request):
    scene, inner = request.getfixturevalue(name), (slice(8, -8),) * 2
    blurred = degrade(scene, "shake:size=11", 2)[inner]
    result = restore(blurred, "shake:size=11", method)
    assert result.dtype == np.uint8
    assert psnr(result, scene[inner]) > psnr(blurred, scene[inner]) + 3


def test_closed_form_equals_van_citterts_steps(small):
    x = small.copy()
    for _ in range(30):
        x += 0.8 * correlate(small - convolve(x))
    params = {"denoiser": "none", "interval": 10, "beta": 0.8}
    result = restore(small, KERNEL, "vancittert", params=params, max_iterations=39, **EXACT)
    assert np.allclose(result, x, atol=1e-2)


@pytest.mark.parametrize(
    "params",
    [{"denoiser": "wavelet"}, {"denoiser": "pde"}, {"schedule": "adaptive"}, {"predenoise": True}],
)
def test_van_citterts_variants_gain(grey, params):
    blurred = degrade(grey, "disk:radius=3", 2)
    assert (
        psnr(restore(blurred, "disk:radius=3", "vancittert", params=params), grey)
        > psnr(blurred, grey) + 2
    )


def test_richardson_lucy_equals_its_formula(small):
    x = small.copy()
    for _ in range(5):
        x *= correlate(small / convolve(x))
    result = restore(
        small, KERNEL, "richardson-lucy", noise=2, max_iterations=5, tolerance=0, **EXACT
    )
    assert np.allclose(result, x, atol=1e-2)


def test_wiener_agrees_with_scikit_image(small):
    from skimage.restoration import wiener

    kernel = shapes.Gaussian(1, size=5).render()
    result = restore(small, kernel, "wiener", params={"balance": 0.05, "slope": 2}, **EXACT)
    assert np.allclose(result, wiener(small, kernel, 0.05, clip=False), atol=1e-2)


def test_rcls_equals_its_formula(small):
    x = small.copy()
    for _ in range(12):
        residual, rough = small - convolve(x), ndimage.laplace(x, mode="wrap") / 4
        alpha = (residual**2).sum() / (2 * (small**2).sum() - (rough**2).sum())
        x += correlate(residual) - alpha * ndimage.laplace(rough, mode="wrap") / 4
    assert np.allclose(
        restore(small, KERNEL, "rcls", max_iterations=12, tolerance=0, **EXACT), x, atol=1e-2
    )


def test_the_hybrid_beats_rcls_in_heavy_noise(grey):
    blurred = degrade(grey, "box:size=7", "gaussian:bsnr=10", dtype="float32", boundary="periodic")
    hybrid, rcls = (
        psnr(restore(blurred, "box:size=7", m, **EXACT), grey) for m in ("hybrid", "rcls")
    )
    assert hybrid > rcls + 2


@pytest.mark.parametrize("precondition", [True, False])
def test_huber_finds_the_minimiser_of_a_general_optimiser(small, precondition):
    line = np.array([1.0, -2, 1])
    stencils = [line[None], line[:, None], np.diag(line) / 2, np.diag(line)[::-1] / 2]

    def cost(flat):
        x = flat.reshape(small.shape)
        residual = convolve(x) - small
        total, gradient = (residual**2).sum() / 2, correlate(residual)
        for stencil in stencils:
            t = convolve(x, stencil)
            total += 0.02 * np.where(abs(t) < 4, t**2 / 2, 4 * abs(t) - 8).sum()
            gradient += 0.02 * correlate(t.clip(-4, 4), stencil)
        return total, gradient.ravel()

    best = optimize.minimize(cost, small.ravel(), jac=True, method="L-BFGS-B", tol=1e-14).x
    params = {"weight": 0.02, "threshold": 4, "precondition": precondition}
    result = restore(
        small, KERNEL, "huber", params=params, tolerance=0, max_iterations=400, **EXACT
    )
    assert np.abs(result.ravel() - best).max() < 0.05


@pytest.mark.parametrize("prior, norm", [("tv", "l2"), ("tv", "l1"), ("laplacian", "l2")])
def test_the_dynamic_system_rests_on_its_constraint(grey, prior, norm):
    kernel = shapes.Box(5).render()
    blurred = degrade(np.float32(grey), kernel, 4, boundary="periodic")
    params = {"prior": prior, "norm": norm, "bound": "noise"}
    result = restore(blurred, kernel, "variational", noise=4, params=params, **EXACT)
    residual = np.abs(convolve(result, kernel) - blurred)
    size, bound = (
        ((residual**2).mean(), 16) if norm == "l2" else (residual.mean(), 4 * (2 / np.pi) ** 0.5)
    )
    assert size == pytest.approx(bound, rel=0.005)
    assert result.min() >= 0


def test_an_unknown_margin_does_not_loosen_the_denoised_bound(grey):
    blurred = degrade(grey, "gaussian:sigma=1.6", 2)
    tv, linear = (restore(blurred, "gaussian:sigma=1.6", m) for m in ("variational", "wiener"))
    assert psnr(tv, grey) > psnr(linear, grey)


def test_mu_rises_as_the_noise_falls(grey):
    blur, finals = Blur(shapes.Box(5).render(), grey.shape), []
    for sigma in (8, 3, 1):
        observed, rows = degrade(np.float32(grey), blur.psf, sigma, boundary="periodic")[None], []
        solve(
            methods.load("variational")(),
            Problem(observed, blur, sigma),
            Stop(),
            lambda row, *_, rows=rows: rows.append(row),
        )
        finals.append(rows[-1]["mu"])
    assert finals == sorted(finals) and finals[-1] > 0.85


@pytest.mark.parametrize("noise", ["10", "impulse:fraction=0.05"])
def test_diffusing_first_beats_least_squares_alone(grey, noise):
    blurred = degrade(grey, "disk:radius=3", noise)
    full, alone = (
        psnr(restore(blurred, "disk:radius=3", "pde-lsq", params={"diffusion": kind}), grey)
        for kind in ("improved", "none")
    )
    assert full > max(alone, psnr(blurred, grey)) + 0.8


def test_divergence_is_an_error(grey):
    with pytest.raises(RestoreError, match="diverged"):
        restore(
            grey, "box:size=3", "vancittert", params={"beta": 5, "denoiser": "none", "interval": 50}
        )


@pytest.mark.parametrize(
    "noise", [["1", "jpeg:quality=80"], "poisson:gain=0.25", ["1", "impulse:fraction=0.03"]]
)
def test_the_default_copes_with_real_faults(colour, noise):
    result = restore(degrade(colour, "shake", noise), "shake")
    assert psnr(result, colour) > psnr(degrade(colour, "shake"), colour) + 3.5


def test_strength_trades_smoothness_for_detail(grey):
    blurred = degrade(grey, "disk:radius=3", 3, dtype="float32")
    roughness = [
        np.abs(np.diff(restore(blurred, "disk:radius=3", params={"strength": s}))).mean()
        for s in (0.5, 1, 3)
    ]
    assert roughness == sorted(roughness, reverse=True)


def test_linear_light_undoes_blur_in_linear_light(colour):
    blurred = degrade(colour, "motion:length=9", 1, linear=True)
    linear, encoded = (
        psnr(restore(blurred, "motion:length=9", linear=on), colour) for on in (True, False)
    )
    assert linear > encoded + 1


def test_stars_keep_their_flux_and_gain_no_companions():
    rng, scene = np.random.default_rng(3), np.zeros((128, 128))
    scene[tuple(rng.integers(12, 116, (2, 15)))] = 10 ** rng.uniform(3, 4.5, 15)
    blurred = degrade(scene + 100, "moffat:fwhm=3", 3)
    result = restore(blurred, "moffat:fwhm=3") - 100
    assert result.sum() == pytest.approx(scene.sum(), rel=0.01)
    assert result[ndimage.distance_transform_edt(scene == 0) > 3].max() < 5 * 3
    assert psnr(result, scene) > psnr(restore(blurred, "moffat:fwhm=3", "wiener") - 100, scene)
