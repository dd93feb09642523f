"""Skies that are more than white stars on black. The generated truth is the judge."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal, special
from test_sky import LEVEL, PSF, SEEING, SIGMA, axes_in, field, fluxes_in, through  # noqa: F401

from benchmarks import skies
from benchmarks.skies import Seeing
from restore_cli import restore, restore_with_record
from restore_cli.imaging.filters import opening
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.model import BlurModel, Field
from restore_cli.inspection import Assumptions
from restore_cli.inspection.scene import Scene
from restore_cli.inspection.stars.cubes import shows_colours

# ruff: noqa: F811  (`through` is a fixture.)
TINT = np.array([0.45, 1, 0.6])


def colour_cube(seed=3, shift=0.0, tints=TINT):
    """Red lies `shift` pixels to one side of green, and blue to the other."""
    sky, _ = field(seed, fluxes=(1500, 2e5), step=20)
    light = [
        skies.starlight(128, sky.stars + np.array([0, n * shift]), sky.fluxes, lambda _: SEEING)
        for n in (1, 0, -1)
    ]
    mean = LEVEL + np.reshape(tints, (3, 1, 1)) * light
    return sky, np.float32(np.random.default_rng(seed).poisson(mean))


def dusty(seed):
    """A bright nebula with winding lanes, and an exposure of it among stars."""
    rng = np.random.default_rng(seed)
    winding = ndimage.gaussian_filter(rng.normal(size=(128, 128)), 7)
    depth = ndimage.gaussian_filter(1.4 * np.exp(-((4 * winding / winding.std()) ** 2)), 0.7)
    scene = LEVEL + 4000 * np.exp(-depth)
    return scene, depth, *field(seed, diffuse=skies.apply_seeing(scene, SEEING), fluxes=(2e4, 2e5))


def local_maxima(image, level):
    return np.count_nonzero((image == ndimage.maximum_filter(image, 3)) & (image > level))


def test_stars_have_one_shape_and_keep_their_colour(through):
    sky, cube = colour_cube(shift=0.5)
    result, record = through(cube, PSF, CTYPE3="RGB")
    cores = np.array([fluxes_in(plane - LEVEL, sky.stars, 1) for plane in result])
    faint, bright = sky.fluxes < 5e3, sky.fluxes > 3e4
    colours = cores / cores[1] / TINT[:, None]
    assert np.median(colours[:, faint], axis=1) == pytest.approx(1, abs=0.12)
    assert colours[:, bright] == pytest.approx(1, abs=0.05)
    assert axes_in(result[0] - LEVEL, sky.stars[bright]) == pytest.approx(1.8, abs=0.15)
    assert [sum(each["pixels"].values()) for each in record["channels"]] == [128**2] * 3


def test_a_nebula_keeps_its_colours_and_loses_colour_noise(through):
    rows = np.indices((128, 128))[0]
    red, blue = (800 * np.exp(-(((rows - middle) / 2.5) ** 2)) for middle in (36, 50))
    scene = np.stack([red, 0 * red, blue])
    sky, _ = field(step=100)
    mean = LEVEL + sky.starlight + [skies.apply_seeing(plane, SEEING) for plane in scene]
    cube = np.float32(np.random.default_rng(0).poisson(mean))
    result = through(cube, PSF, "--set fwhm=1.8", CTYPE3="RGB")[0]
    before, after = (np.std((each - LEVEL - scene)[:, 25:60, :50]) for each in (cube, result))
    assert after < 0.6 * before
    alone = np.stack([through(plane, PSF, "--set fwhm=1.8")[0] for plane in cube[:2]])
    joint, apart = (np.std((each[0] - each[1])[95:]) for each in (result, alone))
    assert joint < 0.5 * apart


def test_unlabelled_planes_are_colours_only_if_their_stars_say_so(through):
    _, cube = colour_cube()
    assert not shows_colours(colour_cube(tints=(1, 1, 1))[1])
    assert not shows_colours(colour_cube(shift=2)[1])
    assert not shows_colours(np.stack([colour_cube(seed)[1][1] for seed in range(3)]))
    result, record = through(cube, PSF, "--residual rest.fits")
    assert np.array_equal(result, through(cube, PSF, CTYPE3="RGB")[0])
    assert len(record["planes"]) == 3 and "restored together" in record["notes"][0]
    assert not through(cube, PSF, CTYPE3="TIME")[1]["notes"]


def test_dust_lanes_deepen_without_bright_rims(through):
    scene, depth, sky, image = dusty(5)
    result, record = through(image, PSF)
    clear = ndimage.maximum_filter(sky.starlight, 5) < 60
    lanes, rims = clear & (depth > 1), clear & (depth < 0.02)
    assert record["solver"] == "starlight"
    assert np.mean((result - scene)[lanes]) < 0.6 * np.mean((image - scene)[lanes])
    assert np.quantile((result - scene)[rims], 0.99) < 0.04 * 4000


def test_fwhm_makes_a_sky_of_any_picture_with_stars(grey):
    sky, _ = field(side=96, fluxes=(2e4, 2e5))
    image = np.float32(np.random.default_rng(0).poisson(8.0 * grey + sky.starlight))
    record = restore_with_record(image, "auto", params={"fwhm": 1.5})[1]
    assert record.psf_estimate.kind == "points"
    assert record.planes[0].stars.fwhm_after < 2


def test_flat_topped_stars_stay_filled(through):
    sky, _ = field(seeing=Seeing(4, 8), fluxes=(2e4, 3e7), step=30)
    plate = 8000 + 9000 * np.tanh(sky.starlight / 9000)
    image = np.float32(np.random.default_rng(0).normal(plate, 450))
    result = through(image, Seeing(4, 8).star(), "--set fwhm=1.6")[0] - 8000
    centres, tops = (
        ndimage.maximum_filter(result, side)[tuple(np.rint(sky.stars).astype(int).T)]
        for side in (3, 15)
    )
    assert (centres > 0.9 * tops).all()


def test_a_diffraction_ring_is_no_row_of_stars(through):
    radii = np.hypot(*(np.indices((61, 61)) - 30)) * 3.23 / 3.4 + 1e-9
    airy = (special.j1(radii) / radii - 0.45 * special.j1(0.45 * radii) / radii) ** 2
    points = np.zeros((128, 128))
    points[32::64, 32::64] = [[5e4, 1e5], [2e5, 4e5]]
    light = signal.fftconvolve(points, airy / airy.sum(), "same")
    image = np.float32(np.random.default_rng(0).poisson(LEVEL + light))
    result = through(image, PSF, "--set fwhm=1.4")[0] - LEVEL
    around = ndimage.distance_transform_edt(points == 0) > 3.5
    assert (result < 2 * ndimage.maximum_filter(light * around, 5) + 2 * SIGMA)[around].all()


@pytest.mark.parametrize("slope", [0.3, 0.65, 1.0])
def test_a_cosmic_ray_track_leaves_no_stars(through, slope):
    sky, image = field(step=100)
    rng, columns = np.random.default_rng(1), np.arange(10, 50)
    rows = 8 + slope * np.arange(40)
    charge = SIGMA * 14 * rng.lognormal(0, 0.5, 40)
    for offset, part in enumerate((1 - rows % 1, rows % 1)):
        image[rows.astype(int) + offset, columns] += charge * part
    result = through(image, PSF, "--set fwhm=1.4")[0] - LEVEL
    assert local_maxima(result, 3 * SIGMA) == len(sky.stars)


def spots(intrinsic_sigma, flux=3000):
    rng, points = np.random.default_rng(2), np.zeros((96, 96))
    points[16::32, 16::32] = flux
    return np.float32(
        rng.poisson(100 + ndimage.gaussian_filter(points, np.hypot(1.5, intrinsic_sigma)))
    )


def test_the_weight_of_a_sky_falls_gradually_as_its_sources_widen():
    line = np.exp(-(np.arange(-7, 8) ** 2) / 4.5)
    model = BlurModel((Field.uniform(np.outer(line, line) / line.sum() ** 2),), "")
    sigmas = 1.5 * np.sqrt(np.arange(1, 1.3, 0.025) ** 2 - 1)
    weights = [Scene(Frame(spots(s, 3e4)[None]), model, Assumptions()).sky_weight for s in sigmas]
    assert (weights[0], weights[-1]) == (1, 0)
    assert np.abs(np.diff(weights)).max() < 0.3


def test_a_blend_is_the_mean_of_its_solvers_and_its_record_repeats_it():
    image, psf = spots(0.75, 3e4), "gaussian:sigma=1.5"
    result, record = restore_with_record(image, psf)
    [plane] = record.planes
    assert plane.solver == "blend" and 0 < (weight := plane.params["starlight_weight"]) < 1
    sky, network = (restore(image, psf, method=name) for name in ("starlight", "network"))
    assert result == pytest.approx(weight * sky + (1 - weight) * network, rel=1e-5)
    assert np.array_equal(restore(image, psf, method="blend", params=plane.params), result)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(1, 20), st.integers(1, 20), st.integers(0, 12))
def test_the_opening_is_scipys(height, width, radius):
    image, side = np.random.default_rng(radius).normal(size=(height, width)), 2 * radius + 1
    assert np.array_equal(opening(image, side), ndimage.grey_opening(image, side, mode="nearest"))
