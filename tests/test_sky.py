"""Skies, restored through the command. photutils and the generated truth are the judges."""

import json
import warnings

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from conftest import ROOT
from photutils.aperture import CircularAperture, aperture_photometry
from photutils.centroids import centroid_com, centroid_sources
from scipy import ndimage

from benchmarks import skies
from benchmarks.skies import Seeing, Sky
from restore_cli import degrade, restore, restore_with_record
from restore_cli.imaging.model import Field
from restore_cli.imaging.operators.blur import fast_grid
from restore_cli.imaging.operators.components import ComponentBlur
from restore_cli.imaging.operators.varying import apply_blur, relative_positions
from restore_cli.inspection.stars.screening import is_full_of_edges
from restore_cli.pipeline.problems import sky as pipeline

LEVEL = 300.0
SIGMA = np.hypot(LEVEL**0.5, skies.READ_NOISE)
SEEING = Seeing(3.4)
PSF = SEEING.star()


def field(seed=0, side=128, seeing=SEEING, diffuse=LEVEL, fluxes=(2e4, 1e6), step=28):
    """The truth, and an exposure of it."""
    rng = np.random.default_rng(seed)
    stars = skies.jittered_grid(rng, side, step)
    fluxes = np.geomspace(*fluxes, len(stars))
    light = skies.starlight(side, stars, fluxes, seeing if callable(seeing) else lambda _: seeing)
    sky = Sky(stars, fluxes, light, np.broadcast_to(diffuse, light.shape))
    return sky, sky.expose(rng)


def fluxes_in(light, stars, radius=10):
    table = aperture_photometry(light, CircularAperture(stars[:, ::-1], radius))
    return np.array(table["aperture_sum"])


def axes_in(light, stars):
    """The median short and long full widths, from the second moments within 3 px."""
    found = []
    for star in stars:
        places = np.argwhere(np.hypot(*(np.indices(light.shape).T - star).T) < 3)
        moments = np.cov(places.T, aweights=light[tuple(places.T)].clip(0), bias=True)
        found.append(2.355 * np.sqrt(np.linalg.eigvalsh(moments)))
    return np.median(found, axis=0)


def away_from(stars, shape, pixels):
    empty = np.ones(shape, bool)
    empty[tuple(np.rint(stars).astype(int).T)] = False
    return ndimage.distance_transform_edt(empty) > pixels


def is_sky(record):
    return bool(record.planes[0].params.get("fwhm"))


@pytest.fixture
def through(run):
    """Restores an array as a FITS file. Gives the result, and the record with the messages."""

    def restored(image, psf=PSF, flags="", more=(), **cards):
        hdus = [fits.PrimaryHDU(image, fits.Header(cards)), *more]
        fits.HDUList(hdus).writeto("in.fits", overwrite=True)
        if not isinstance(psf, str):
            np.save("psf.npy", psf)
            psf = "psf.npy"
        done = run(f"restore in.fits -o out.fits --overwrite --json --psf {psf} {flags}")
        return np.float64(fits.getdata("out.fits")), json.loads(done.stdout) | {"said": done.stderr}

    return restored


@pytest.mark.parametrize("psf", [PSF, "auto"], ids=["given", "auto"])
@pytest.mark.parametrize("ground", ["gradient", "disc"])
def test_stars_narrow_without_rings_and_keep_flux_and_place(through, psf, ground):
    far = np.hypot(*(np.indices((128, 128)) - 60))
    diffuse = 250 + 700 * np.exp(-((far / 35) ** 2)) if ground == "disc" else np.r_[100:612:4]
    sky, image = field(diffuse=diffuse, fluxes=(5e4, 2e6))
    result, record = through(image, psf)
    light = result - sky.diffuse
    assert axes_in(light, sky.stars)[1] < 0.6 * SEEING.fwhm
    assert (light > -3 * SIGMA - 1e-3 * ndimage.maximum_filter(sky.starlight, 25)).all()
    assert fluxes_in(light, sky.stars) == pytest.approx(sky.fluxes, rel=0.03)
    places = centroid_sources(light, *sky.stars.T[::-1], box_size=7, centroid_func=centroid_com)
    assert np.transpose(places[::-1]) == pytest.approx(sky.stars, abs=0.05)
    assert record["stars"]["fwhm_before"] == pytest.approx(3.5, abs=0.2)
    assert "{fwhm_before:.1f} px wide before".format(**record["stars"]) in record["said"]


@pytest.mark.parametrize("fwhm", [1.6, 2.4])
def test_oval_stars_become_round_ones_of_the_width_asked_for(through, fwhm):
    seeing = Seeing(3, 3, 1.8, 0.7)
    sky, image = field(seeing=seeing)
    result, _ = through(image, seeing.star(), f"--set fwhm={fwhm}")
    assert axes_in(result - LEVEL, sky.stars) == pytest.approx([fwhm, fwhm], rel=0.08)


def test_auto_fits_a_field_where_the_corners_differ(through):
    def seeing(star):
        return Seeing(2.6, 3, 1 + np.sum((star - 110) ** 2) / 135**2, np.arctan2(*star - 110))

    sky, image = field(side=220, seeing=seeing, fluxes=(2e4, 2e5), step=22)
    result, _ = through(image, "auto")
    short, long = axes_in(result - LEVEL, sky.stars[np.hypot(*(sky.stars - 110).T) > 105])
    assert long < min(2.2, 1.3 * short)


def test_blank_sky_gains_nothing_and_faint_stars_keep_their_flux(through):
    sky, image = field(step=60)
    faint = np.array([(r, c) for r in (15.3, 72.5, 112.1) for c in (15.6, 72.2, 112.4)])
    light = skies.starlight(128, faint, np.full(9, 450), lambda _: SEEING)
    result, with_faint = (through(each)[0] for each in (image, np.float32(image + light)))
    assert np.abs(result - LEVEL)[away_from(sky.stars, image.shape, 12)].max() < 2 * SIGMA
    added = fluxes_in(with_faint - result, faint).sum()
    assert added == pytest.approx(fluxes_in(light, faint).sum(), rel=0.03)


def test_noise_at_the_edge_is_no_star(through):
    """Half of a source there is unobserved, so its flux is less certain."""
    image = field(step=60)[1]
    image[19:22, -1] = LEVEL + np.array([2.5, 3.5, 2.5]) * SIGMA
    assert through(image)[0][16:25, -4:].max() < LEVEL + 3.5 * SIGMA


def test_saturated_cores_are_filled_after_flat_fielding(through):
    sky, image = field(fluxes=(2e4, 1e7))
    flat = np.linspace(0.8, 1, 128) * np.random.default_rng(0).normal(1, 0.01, image.shape)
    result, record = through(np.float32(np.minimum(image * flat, 5e4) / flat))
    assert record["pixels"]["lower_bound"] > 40
    assert fluxes_in(result - LEVEL, sky.stars[-3:]) == pytest.approx(sky.fluxes[-3:], rel=0.1)
    assert axes_in(result - LEVEL, sky.stars[-3:])[1] < 2


def test_a_star_whose_count_wraps_round_stays_one_star(through):
    seeing = Seeing(2.6)
    _, image = field(seeing=seeing, fluxes=(1e4, 1e5), step=60)
    image += skies.starlight(128, np.array([[72.0, 72.0]]), [1.1e6], lambda _: seeing)
    assert image.max() > 2**16
    result, _ = through(image % 2**16, seeing.star())
    assert np.unravel_index(result.argmax(), result.shape) == (72, 72)
    assert fluxes_in(result - LEVEL, np.array([[72, 72]])) == pytest.approx(1.1e6, rel=0.15)


def test_a_bright_double_star_is_not_taken_for_a_pitted_one(through):
    _, image = field(fluxes=(1e4, 1e5), step=60)
    pair = np.array([[72.0, 69.5], [72.0, 74.5]])
    image += skies.starlight(128, pair, [5e5, 5e5], lambda _: SEEING)
    result, _ = through(image)
    assert fluxes_in(result - LEVEL, pair, 2.4) == pytest.approx([5e5] * 2, rel=0.05)


def test_a_steep_disc_gets_no_moat(through):
    far = np.hypot(*(np.indices((128, 128)) - 62))
    sky, image = field(diffuse=LEVEL + 1500 * np.exp(-((far / 17) ** 2)), fluxes=(2e5, 6e5))
    light = ndimage.uniform_filter(through(image)[0] - sky.diffuse, 3)
    assert light.min() > -5 * SIGMA


def test_demosaiced_noise_becomes_no_stars(through):
    sky, _ = field(side=192, step=90)
    red = np.zeros((192, 192))
    red[::2, ::2] = np.random.default_rng(1).normal(0, SIGMA, (96, 96))
    noise = ndimage.convolve(red, np.outer([0.5, 1, 0.5], [0.5, 1, 0.5]), mode="wrap")
    result, _ = through(np.float32(LEVEL + sky.starlight + noise))
    assert (result - LEVEL)[away_from(sky.stars, red.shape, 12)].max() < noise.max()


def test_blemishes_go_and_sharp_stars_stay(through):
    sky, image = field(seeing=Seeing(1.4), fluxes=(2e4, 1e5), step=40)
    image[[48, 49, 88], [50, 90, 48]] += 5000
    image[88, 86:91] += 3000
    result, record = through(image, Seeing(2.4).star())
    assert record["pixels"]["defect"] >= 8
    assert np.abs(result - LEVEL)[away_from(sky.stars, image.shape, 10)].max() < 3 * SIGMA
    assert fluxes_in(result - LEVEL, sky.stars) == pytest.approx(sky.fluxes, rel=0.05)


def test_stars_too_bright_for_integers_keep_their_flux(through):
    sky, image = field(fluxes=(2e4, 8e5))
    result, record = through(np.uint16(image))
    assert fluxes_in(result - LEVEL, sky.stars[-3:]) == pytest.approx(sky.fluxes[-3:], rel=0.02)
    assert "--dtype float32" in record["said"]


@pytest.mark.parametrize("pattern", ["RGGB", "GBRG", "cube"])
def test_colours_stay_apart(through, pattern):
    sky, _ = field(seeing=Seeing(5), fluxes=(5e4, 2e5))
    levels, tints = np.array([600, 400, 200]), np.array([0.5, 1, 1.6])
    cube = np.random.default_rng(1).poisson(
        levels[:, None, None] + tints[:, None, None] * sky.starlight
    )
    if pattern == "cube":
        planes = zip(through(np.float32(cube), "auto")[0], cube, range(3), strict=True)
    else:
        colours = np.array(["RGB".index(letter) for letter in pattern])
        mosaic = np.choose(np.tile(colours.reshape(2, 2), (64, 64)), cube)
        result, _ = through(np.float32(mosaic), "auto", BAYERPAT=pattern)
        sites = [np.s_[row::2, column::2] for row, column in np.ndindex(2, 2)]
        planes = [(result[s], mosaic[s], c) for s, c in zip(sites, colours, strict=True)]
    for after, before, colour in planes:
        level = levels[colour]
        assert np.median(after) == pytest.approx(level, rel=0.05)
        assert np.sum(after - level) == pytest.approx(np.sum(before - level), rel=0.03)
        assert after.max() > 1.5 * before.max()


def test_the_residual_is_noise_and_the_grain_can_stay(through):
    sky, image = field(step=60)
    image[:9, :9] = np.nan
    blank = away_from(sky.stars, image.shape, 15) & np.isfinite(image)
    smooth, _ = through(image, PSF, "--residual rest.fits")
    rest, grainy = fits.getdata("rest.fits"), through(image, PSF, "--set grain=1")[0]
    assert (np.isnan(rest) == np.isnan(image)).all() and (np.isnan(rest) == np.isnan(smooth)).all()
    assert [rest[blank].std(), grainy[blank].std()] == pytest.approx([SIGMA] * 2, rel=0.06)
    assert smooth[blank].std() < SIGMA / 2


def test_a_stretched_image_gets_a_warning(through):
    _, image = field(side=160, fluxes=(3e3, 1e6), step=20)
    assert "stretched" not in through(image)[1]["said"]
    assert "stretched" in through(np.arcsinh((image - 200) / 400))[1]["said"]


def test_tiles_leave_no_seam(through, monkeypatch):
    diffuse = LEVEL + skies.apply_seeing(skies.galaxy(400, (200, 190), 50, 1500), SEEING)
    _, image = field(side=400, diffuse=diffuse, fluxes=(2e3, 1e5))
    whole, _ = through(image)
    monkeypatch.setattr(pipeline, "TILE", 200)
    tiled, record = restore_with_record(image, PSF)
    assert record.planes[0].tiles == 4
    assert (np.abs(tiled - whole) < SIGMA + 0.1 * (whole - LEVEL)).mean() > 0.999


def test_the_components_of_a_field_are_its_operator_and_have_an_adjoint():
    rng, line = np.random.default_rng(0), relative_positions(range(60), 60)
    stars = [Seeing(2.5 + n / 3, 4, 1 + n / 8).star()[16:33, 16:33] for n in range(4)]
    kernels = Field(np.reshape([star / star.sum() for star in stars], (2, 2, 17, 17)))
    blur = ComponentBlur(kernels, (line, line), grid := fast_grid(80, 80))
    x, y = np.float32(rng.random((2, *grid)) ** 40)
    assert np.vdot(blur(x), y) == pytest.approx(np.vdot(x, blur.adjoint(y)), rel=1e-4)
    exact = apply_blur(x[None, :60, :60], kernels, "reflect")[0, 9:-9, 9:-9]
    assert np.linalg.norm(blur(x)[9:51, 9:51] - exact) < 0.04 * np.linalg.norm(exact)


def test_the_networks_settings_still_work_on_stars(through):
    _, image = field(side=96)
    assert through(image, PSF, "--set views=1 --set strength=2 --set sky=true")[1]["stars"]
    assert "stars" not in through(image, PSF, "--set views=1 --set sky=false")[1]


def test_the_record_of_spots_repeats_their_run():
    spots = np.zeros((160, 160), np.float32)
    spots[40::80, 40::80] = 3e5
    image = degrade(ndimage.gaussian_filter(spots, 4) + 100, "gaussian:sigma=1", noise=3)
    first, record = restore_with_record(image, "gaussian:sigma=1", params={"views": 1})
    [plane] = record.planes
    assert plane.params["sky"] and not plane.stars
    assert np.array_equal(restore(image, "gaussian:sigma=1", params=plane.params), first)


def test_a_picture_in_a_fits_file_is_no_sky(through, grey):
    spec = "gaussian:sigma=1.5"
    image = degrade(np.float32(grey), spec, 2)
    result, _ = through(image, spec, "--set views=1")
    assert result == pytest.approx(restore(image, spec, params={"views": 1}), abs=0.01)


def test_a_glance_tells_a_photograph_from_a_sky(grey):
    _, image = field(diffuse=LEVEL + skies.galaxy(128, (60, 70), 20, 2000))
    assert is_full_of_edges([ndimage.gaussian_filter(np.float64(grey), 1.5)])
    assert not is_full_of_edges([image])


def test_spots_wider_than_the_psf_are_no_stars():
    _, image = field(side=96)
    spots = ndimage.gaussian_filter(image, 1.5) + np.random.default_rng(0).normal(0, 9, image.shape)
    assert is_sky(restore_with_record(image, PSF, params={"views": 1})[1])
    assert not is_sky(restore_with_record(spots, PSF, params={"views": 1})[1])


@pytest.mark.parametrize(
    ("photons", "glow"), [((300, 900), 0.02), ((100, 3000), 0.02), ((3000, 9000), 20)]
)
def test_spots_barely_wider_than_the_psf_come_nearer_to_the_truth(photons, glow):
    rng, points = np.random.default_rng(1), np.zeros((160, 160))
    points[tuple(rng.integers(10, 150, (2, 30)))] = rng.permutation(np.geomspace(*photons, 30))
    scene = ndimage.gaussian_filter(points, 1) + glow
    counts = rng.poisson(ndimage.gaussian_filter(scene, 1.8)).astype("u2")
    result = restore(counts, "gaussian:sigma=1.8")
    assert np.std(result - scene) < 0.7 * np.std(counts - scene)


@pytest.mark.parametrize("unit", ["um", "pixel"])
def test_beads_in_a_microscopes_file_are_no_stars(run, unit):
    tifffile.imwrite(
        "in.tif", field(side=96)[1], imagej=True, resolution=(10, 10), metadata={"unit": unit}
    )
    np.save("psf.npy", PSF)
    done = run("restore in.tif -o out.tif --psf psf.npy --set views=1 --json")
    assert ("stars" in json.loads(done.stdout)) == (unit == "pixel")


def test_the_sample_field_is_restored_by_its_own_stars(run):
    done = run(f"restore {ROOT}/sample_images/sky/stars.fits -o out.fits --psf auto --json")
    stars = json.loads(done.stdout)["stars"]
    assert stars["fwhm_after"] < 0.6 * stars["fwhm_before"]


def test_subaru_comes_close_to_hubble(through, data):
    scores = []
    for name in "ab":
        with warnings.catch_warnings(action="ignore"):
            image, truth, psf = (
                fits.getdata(data / f"sky/hsc/{n}.fits") for n in (name, f"{name}_hubble", "psf")
            )
        error = np.nanmean((through(image, np.float64(psf))[0] - truth) ** 2)
        scores.append(10 * np.log10(np.nanmax(truth) ** 2 / error))
    assert np.mean(scores) > 34
