"""Each feature holds for each kind of image. A test that is added here runs on all kinds."""

import json
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from conftest import ROOT
from imagecodecs import imread
from scipy import ndimage, signal

from restore_cli import methods, restore, restore_series, restore_with_record

OFFSET, READ_NOISE = 100, 2.0


def gaussian(*sigmas):
    point = np.pad(np.ones((1,) * len(sigmas)), [(int(3.5 * s) + 1,) * 2 for s in sigmas])
    return ndimage.gaussian_filter(point, sigmas)


@dataclass
class Kind:
    """A scene in photons, with the solver that should restore it."""

    scene: np.ndarray
    kernel: np.ndarray
    wide_kernel: np.ndarray
    solver: str

    @cached_property
    def mean(self):
        padded = np.pad(self.scene, [(n // 2,) * 2 for n in self.kernel.shape], "reflect")
        return signal.fftconvolve(padded, self.kernel, "valid").clip(0)

    def exposure(self, seed=0):
        rng = np.random.default_rng(seed)
        return np.rint(rng.poisson(self.mean) + rng.normal(OFFSET, READ_NOISE, self.mean.shape))

    def restore(self, counts, kernel=None, **options):
        kernel = self.kernel if kernel is None else kernel
        return restore_with_record(counts.astype("u2"), kernel, dtype="f4", **options)

    @cached_property
    def plain(self):
        return self.restore(self.exposure())

    @cached_property
    def _other(self):
        return self.restore(self.exposure(1)).image

    def change(self, result, columns=slice(None)):
        """Return how far a result is from the plain one, in units of what new noise changes."""
        moved, usual = ((each - self.plain.image)[..., columns] for each in (result, self._other))
        return np.sqrt(np.mean(moved**2) / np.mean(usual**2))

    def run(self, run, command, counts, *flags, header=None, **extensions):
        """Run a command on a FITS file, and return its JSON."""
        units = [fits.ImageHDU(values, name=name) for name, values in extensions.items()]
        first = fits.PrimaryHDU(counts.astype("f4"), fits.Header(header or {}))
        fits.HDUList([first, *units]).writeto("in.fits", overwrite=True)
        np.save("psf.npy", self.kernel)
        output = "-o out.fits --overwrite" if command == "restore" else ""
        line = f"{command} in.fits {output} --psf psf.npy --json {' '.join(flags)}"
        return json.loads(run(line).stdout)


def plane():
    camera = imread(ROOT / "sample_images" / "camera.png")[200:312, 150:342] / 255
    return Kind(40 + 1200 * camera**2, gaussian(1.4, 1.4), gaussian(0.3, 4), "network")


def sky():
    rng, scene = np.random.default_rng(2), np.full((112, 192), 250.0)
    rows, columns = np.mgrid[12:104:22, 12:184:22] + rng.integers(-4, 5, (2, 5, 8))
    scene[rows, columns] += rng.permutation(np.geomspace(2e3, 1e5, 40)).reshape(5, 8)
    return Kind(scene, gaussian(1.4, 1.4), gaussian(0.3, 4), "starlight")


def volume():
    field = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=(12, 56, 128)), (2, 5, 5))
    scene = 3 + 60 * ndimage.gaussian_filter((field > 0.6 * field.std()).astype(float), 0.7)
    return Kind(scene, gaussian(1, 1.3, 1.3), gaussian(2.5, 3.2, 3.2), "adaptive")


@pytest.fixture(scope="module", params=[plane, sky, volume])
def kind(request):
    return request.param()


def test_the_default_chooses_the_solver_and_warns_of_nothing(kind):
    record = kind.plain.record
    assert (record.method, record.planes[0].solver) == ("learned", kind.solver)
    assert kind.solver in methods.names() and not record.warnings


def test_the_recorded_solver_and_parameters_repeat_the_result(kind):
    params = {k: v for k, v in kind.plain.record.planes[0].params.items() if v is not None}
    again = kind.restore(kind.exposure(), method=kind.solver, params=params)
    assert np.array_equal(again.image, kind.plain.image) and not again.record.warnings


def test_a_saved_config_repeats_the_result(kind, tmp_path):
    first = kind.restore(kind.exposure(), save_config=tmp_path / "run.yaml")
    again = restore(kind.exposure().astype("u2"), config=tmp_path / "run.yaml")
    assert np.array_equal(again, first.image) and kind.change(again) < 0.01


def test_a_series_shares_its_settings_and_reports_a_stranger(kind):
    frames = [kind.exposure(1), kind.exposure(2), 10 * kind.exposure(3)]
    results = restore_series(frames, kind.kernel)
    first, *others = (record.planes[0] for _, record in results)
    assert all((each.solver, each.params) == (kind.solver, first.params) for each in others)
    if kind.solver != "starlight":
        assert [each.sigma for each in others] == pytest.approx([first.sigma] * 2)
    strangers = [any("series" in text for text in record.warnings) for _, record in results]
    assert strangers == [False, False, True]


def test_time_points_share_their_parameters(kind, run):
    frames = np.stack([kind.exposure(), OFFSET + np.random.default_rng(8).poisson(kind.mean / 3)])
    axes = "T" + "ZYX"[-kind.mean.ndim :]
    tifffile.imwrite("in.tif", frames.astype("u2"), imagej=True, metadata={"axes": axes})
    np.save("psf.npy", kind.kernel)
    first, second = json.loads(run("restore in.tif -o out.tif --psf psf.npy --json").stdout)[
        "planes"
    ]
    assert (first["solver"], first["params"]) == (kind.solver, second["params"])


def test_an_idle_parameter_warns(kind):
    name, value = ("views", 2) if kind.solver == "starlight" else ("grain", 0.5)
    [warning] = kind.restore(kind.exposure(), params={name: value}).record.warnings
    assert warning.startswith(f"{name} has no effect")


def test_a_dead_row_is_mended(kind):
    counts = kind.exposure()
    counts[..., 30, :] = 0
    result, record = kind.restore(counts)
    assert record.planes[0].pixels.defect >= counts[..., 30, :].size
    result[..., 28:33, :] = kind.plain.image[..., 28:33, :]
    assert kind.change(result) < 0.5


def test_banding_is_removed(kind):
    sigma = kind.plain.record.planes[0].sigma
    offsets = np.random.default_rng(5).normal(0, 2 * sigma, kind.mean.shape[-1])
    banded = kind.exposure() + np.rint(offsets)
    result, record = kind.restore(banded)
    assert record.planes[0].noise.banding > 0.5 * offsets.std()
    assert kind.change(result) < kind.change(kind.restore(banded, detect=False).image)


def test_an_overlay_stays_as_it_is(kind):
    counts, bar = kind.exposure(), np.s_[..., 6:12, 60:100]
    counts[bar] = counts.max()
    result, record = kind.restore(counts)
    assert np.array_equal(result[bar], counts[bar])
    assert "overlay" in record.as_json()["notes"][0] and not kind.plain.record.notes
    assert not kind.restore(counts, nodata=counts.max()).record.notes


@pytest.mark.parametrize(
    "noise", ["40", "gaussian:sigma=40", "gaussian:bsnr=3", "poisson:sigma=40"]
)
def test_a_stated_noise_level_is_used(kind, noise):
    counts = kind.exposure()
    expected = counts.std() / np.sqrt(10**0.3 + 1) if "bsnr" in noise else 40
    sigma = kind.restore(counts, noise=noise).record.planes[0].sigma
    assert 0.8 * expected < sigma < (1.3 if "poisson" in noise else 1.2) * expected


def test_stated_impulses_are_left_out(kind):
    counts, draw = kind.exposure(), np.random.default_rng(6).random(kind.mean.shape)
    counts[draw < 0.01], counts[draw > 0.99] = 0, 60000
    result, record = kind.restore(counts, noise="impulse")
    assert record.planes[0].noise.impulse_fraction == pytest.approx(0.02, rel=0.2)
    assert kind.change(result) < 1.5


def test_a_psf_that_is_far_too_wide_warns(kind):
    warnings = kind.restore(kind.exposure(), kind.wide_kernel).record.warnings
    assert any("PSF" in warning for warning in warnings)


def test_info_shows_what_restore_uses(kind, run):
    [shown] = kind.run(run, "info", kind.exposure())["images"]
    used = kind.run(run, "restore", kind.exposure())
    assert (shown["noise"], shown["solver"]) == ([used["noise"]], used["solver"])
    assert shown["pixels"] == used["pixels"]
    assert f"solver {used['solver']}" in " ".join(map(str, fits.getheader("out.fits")["HISTORY"]))


def test_the_residual_is_about_the_noise(kind, run):
    kind.run(run, "restore", kind.exposure(), "--residual rest.fits")
    standardised = fits.getdata("rest.fits") / np.sqrt(kind.mean + READ_NOISE**2)
    assert 0.75 < standardised.std() < 1.25


def test_the_files_saturation_level_is_used(kind, run):
    counts = kind.exposure()
    level = np.quantile(counts, 0.998)
    found = kind.run(run, "restore", counts, header={"SATURATE": level})["pixels"]["lower_bound"]
    assert found == pytest.approx(np.count_nonzero(counts >= level), rel=0.2)


def test_the_files_gain_is_used(kind, run):
    record = kind.run(run, "restore", kind.exposure(), header={"GAIN": 1.1})
    assert record["noise"]["gain"] == pytest.approx(1 / 1.1)


def test_the_files_variance_is_used(kind, run):
    """A narrow strip has far more noise, and only the variance says where it ends."""
    variance, strip = kind.mean + READ_NOISE**2, np.s_[..., 60:76]
    variance[strip] *= 100
    counts = OFFSET + kind.mean + np.random.default_rng(7).normal(0, np.sqrt(variance))
    errors = []
    for extensions in ({}, {"VAR": variance.astype("f4")}):
        kind.run(run, "restore", counts, "--no-detect", **extensions)
        errors.append(np.std((fits.getdata("out.fits") - kind.plain.image)[strip]))
    assert errors[1] < 0.9 * errors[0]
