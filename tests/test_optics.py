"""A microscope's PSF: from its optics, from beads, and from a file."""

import json

import numpy as np
import pytest
import tifffile
from scipy import ndimage, signal, special

from restore_cli import files
from restore_cli.files.picture import Picture
from restore_cli.imaging.acquisition import Acquisition, Optics, Spacing
from restore_cli.imaging.operators.volume import fwhm_per_axis
from restore_cli.psf import sources
from restore_cli.psf.diffraction import Objective, pinhole_overlap
from restore_cli.psf.estimate import beads
from restore_cli.psf.measured import Cleaning, prepare_kernel, stack_kernels

OIL = "na=1.4,wavelength=520,immersion=1.515"
VOXEL = 0.2, 0.06, 0.06


def rendered(spec, voxel=VOXEL, shape=(13, 25, 25)):
    return sources.parse(spec).completed(Optics()).render(Spacing(*voxel), shape)


def difference(first, second):
    """The largest, as a part of the peak."""
    first, second = stack_kernels([first / first.max(), second / second.max()])
    return np.abs(first - second).max()


def middle(kernel, shape):
    return kernel[
        tuple(slice((a - b) // 2, (a + b) // 2) for a, b in zip(kernel.shape, shape, strict=True))
    ]


def test_at_low_aperture_the_focal_plane_is_airy_s_pattern():
    radii = np.linspace(1e-6, 10, 200)
    found, v = Objective(0.1, 1, 1).intensity(0.5, np.zeros(1), radii)[0], 0.4 * np.pi * radii
    assert found / found[0] == pytest.approx((2 * special.j1(v) / v) ** 2, abs=1e-3)


def test_at_high_aperture_the_axis_follows_fresnel_s_integrals():
    """∫ √c · exp(−iac) dc, by parts."""
    z, lowest = np.linspace(0.01, 3, 100), np.sqrt(1 - (1.4 / 1.515) ** 2)
    a = 2 * np.pi / 0.52 * 1.515 * z

    def primitive(c):
        sine, cosine = special.fresnel(np.sqrt(2 * a * c / np.pi))
        return (
            np.sqrt(c) * np.exp(-1j * a * c) - np.sqrt(np.pi / 2 / a) * (cosine - 1j * sine)
        ) / a

    exact = np.abs(primitive(1) - primitive(lowest)) ** 2
    found = Objective(1.4, 1.515, 1.515).intensity(0.52, z, np.zeros(1))[:, 0]
    assert found / found[0] == pytest.approx(exact / exact[0], abs=1e-6)


def test_every_widefield_plane_holds_the_same_light():
    totals = rendered(f"widefield:{OIL}", (0.2, 0.1, 0.1), (6, 200, 200)).sum(axis=(1, 2))
    assert np.ptp(totals) < 0.02 * totals.mean()


@pytest.mark.parametrize(
    ("na", "immersion", "sample", "depth", "tolerance"),
    [(0.75, 1, 1, 0, 0.01), (1.4, 1.515, 1.515, 0, 0.01), (1.2, 1.515, 1.38, 8, 0.03)],
)
def test_widefield_agrees_with_psfmodels(na, immersion, sample, depth, tolerance):
    psfmodels = pytest.importorskip("psfmodels")
    spec = f"widefield:{na=},wavelength=520,{immersion=},{sample=},{depth=},vectorial=true"
    z = Objective(na, immersion, sample, depth, True).focus(0.52) + 0.2 * np.arange(-6, 7)
    indices = {"ni": immersion, "ni0": immersion, "ng": immersion, "ng0": immersion, "ns": sample}
    theirs = psfmodels.vectorial_psf(z, 25, 0.06, depth, 0.52, {"NA": na} | indices)
    assert difference(middle(rendered(spec), theirs.shape), theirs) < tolerance


def test_confocal_is_the_beam_times_the_emission_through_the_pinhole():
    voxel, shape = (0.2, 0.02, 0.02), (5, 61, 61)
    beam, emission = (
        middle(rendered(f"widefield:na=1.4,wavelength={nm},immersion=1.515", voxel, shape), shape)
        for nm in (480, 520)
    )
    hole = np.hypot(*np.ogrid[-12:13, -12:13]) * 0.02 <= 0.61 * 0.52 / 1.4
    exact = beam * signal.fftconvolve(emission, hole[None], "same")
    found = rendered(f"confocal:{OIL},excitation=480", voxel, shape)
    assert difference(middle(found, (5, 37, 37)), middle(exact, (5, 37, 37))) < 0.01


def test_two_photon_is_the_square_of_airy_s_pattern():
    kernel = rendered("twophoton:na=0.2,excitation=900,immersion=1", (1, 0.1, 0.1), (1, 61, 61))
    v = 2 * np.pi * 0.2 / 0.9 * 0.1 * np.hypot(*np.ogrid[-40:41, -40:41]) + 1e-9
    assert difference(kernel, (2 * special.j1(v) / v) ** 4) < 0.005


def test_two_photon_has_zipfel_s_widths():
    """Zipfel, Williams and Webb's fit to the vectorial PSF gives the 1/e radii."""
    spec, voxel = "twophoton:na=0.6,excitation=900,immersion=1.33", np.array((0.4, 0.08, 0.08))
    lateral, axial = 0.320 * 0.9 / 0.6, 0.532 * 0.9 / (1.33 - np.sqrt(1.33**2 - 0.6**2))
    exact = np.sqrt(2 * np.log(2)) * np.array([axial, lateral, lateral])
    assert beads.measure_fwhm(rendered(spec, voxel)) * voxel == pytest.approx(exact, rel=0.04)


@pytest.mark.parametrize("saturation", [0, 3, 24])
def test_sted_narrows_by_the_square_root_law_but_not_along_z(saturation):
    confocal, sted = (
        beads.measure_fwhm(rendered(spec, (0.1, 0.004, 0.004), (7, 40, 40)))
        for spec in (f"confocal:{OIL}", f"sted:{OIL},{saturation=}")
    )
    narrowing = np.sqrt(1 + saturation)
    assert confocal / sted == pytest.approx([1, narrowing, narrowing], rel=0.05)


def test_the_rings_behind_a_pinhole_add_up_to_its_area():
    areas = pinhole_overlap(np.arange(100) * 0.1, 2.0)[:, :70].sum(axis=0)
    assert areas == pytest.approx(4 * np.pi)


def test_a_light_sheet_s_planes_follow_its_gaussian():
    kernel = rendered(f"lightsheet:{OIL},sheet_na=0.2,excitation=488", (0.2, 0.1, 0.1), (9, 99, 99))
    totals = kernel.sum(axis=(1, 2))
    z = 0.2 * (np.arange(len(totals)) - len(totals) // 2)
    exact = np.exp(-2 * (z * np.pi * 0.2 / 0.488) ** 2)
    assert totals / totals.max() == pytest.approx(exact, abs=0.01)


def test_a_coarse_pixel_is_the_mean_of_fine_ones():
    fine = middle(rendered(f"widefield:{OIL}", (0.3, 0.06, 0.06), (5, 45, 45)), (5, 45, 45))
    coarse = middle(rendered(f"widefield:{OIL}", (0.3, 0.3, 0.3), (5, 9, 9)), (5, 9, 9))
    assert difference(coarse, fine.reshape(5, 9, 5, 9, 5).sum(axis=(2, 4))) < 0.01


def test_a_single_plane_gets_the_focal_slice():
    plane, volume = rendered(f"widefield:{OIL}", shape=(1, 25, 25)), rendered(f"widefield:{OIL}")
    assert plane.ndim == 2 and difference(plane, volume[len(volume) // 2]) < 1e-3


@pytest.mark.parametrize(
    ("flags", "code", "advice"),
    [
        (f"widefield:{OIL}", 3, "give --voxel-size Z,Y,X"),
        (f"widefield:{OIL} --voxel-size 0.1,0.1", 3, "step between planes is not known"),
        (f"widefield:{OIL} --voxel-size 300,100,100", 3, "implausible"),
        (f"widefield:{OIL} --voxel-size 3e-7,1e-7,1e-7", 3, "implausible"),
        (f"widefield:{OIL} --voxel-size 0,1,1", 2, "Z,Y,X in µm"),
        ("confocal:na=1.4 --voxel-size 0.3,0.1,0.1", 3, "wavelength=...,immersion=..."),
        ("widefield:na=1.4,wavelength=520,immersion=1.33", 2, "above the index"),
        ("widefield:na=1.2,wavelength=0.52,immersion=1.33", 2, "wavelength in nm"),
        (f"confocal:{OIL},pinhole=50", 2, "Airy units"),
        ("twophoton:na=1,wavelength=920,immersion=1.33", 3, "give twophoton:excitation="),
        ("twophoton:wavelength=520,excitation=488", 2, "longer than the emission"),
    ],
)
def test_missing_or_absurd_optics_are_refused_in_one_line(run, tmp_path, flags, code, advice):
    np.save("in.npy", np.ones((6, 16, 16)))
    errors = run(f"restore in.npy -o out.npy -q --psf {flags}", code).stderr.splitlines()
    assert len(errors) == 1 and advice in errors[0]
    assert not (tmp_path / "out.npy").exists()


def ball(diameter, voxel):
    """Each voxel's share of it."""
    places = np.ix_(*((np.arange(45) - 22) / 5 * side for side in voxel))
    inside = sum(place**2 for place in places) <= (diameter / 2) ** 2
    return inside.reshape(9, 5, 9, 5, 9, 5).sum(axis=(1, 3, 5)) / inside.sum()


def bead_field(image):
    """Six beads between voxels, one at a face, a clump and a hot pixel, on a camera's offset."""
    rng, scene = np.random.default_rng(0), np.zeros((25, 130, 130))
    places = [(12, y, x) for y in (22, 64, 106) for x in (22, 64)]
    for place in [*places, (1, 22, 106), (12, 64, 104), (12, 66, 108)]:
        point = np.zeros_like(scene)
        point[place] = rng.uniform(1, 2)
        scene += np.fft.ifftn(ndimage.fourier_shift(np.fft.fftn(point), rng.random(3) - 0.5)).real
    light = signal.fftconvolve(scene, 2000 * image / image.max(), "same").clip(0)
    light[12, 106, 106] = 6000
    return np.float32(rng.poisson(light) + rng.normal(200, 2, light.shape))


def test_beads_give_the_psf_that_imaged_them():
    kernel = rendered(f"confocal:{OIL},sample=1.45,depth=5", (0.12, 0.04, 0.04))
    found = beads.average_beads(bead_field(kernel))
    assert 4 <= found.used <= 6
    assert difference(found.kernel, kernel) < 0.06


def test_the_bead_s_size_is_taken_out_and_the_voxel_size_kept(run):
    voxel = 0.12, 0.04, 0.04
    kernel = rendered(f"confocal:{OIL}", voxel)
    tifffile.imwrite("beads.tif", bead_field(signal.fftconvolve(kernel, ball(0.2, voxel))))
    line = "psf estimate beads.tif --voxel-size 0.12,0.04,0.04"
    run(f"{line} --kind points -o plain.tif")
    run(f"{line} --bead-size 0.2 -o psf.tif")
    assert fwhm_per_axis(tifffile.imread("plain.tif"))[2] > 1.1 * fwhm_per_axis(kernel)[2]
    assert fwhm_per_axis(tifffile.imread("psf.tif")) == pytest.approx(
        fwhm_per_axis(kernel), rel=0.05
    )
    assert "give it in µm" in run(f"{line} --bead-size 200", 3).stderr
    assert "0.12" in run("info psf.tif").stdout
    assert "--voxel-size" in run("psf estimate beads.tif --bead-size 0.2", 3).stderr


def test_a_drifting_background_does_not_enter_the_psf():
    kernel = rendered(f"confocal:{OIL}", (0.12, 0.04, 0.04))
    drift = 30 * np.exp(-np.arange(25) / 4)[:, None, None]
    found = beads.average_beads(np.float32(bead_field(kernel) + drift)).kernel
    assert found.max() == pytest.approx(kernel.max(), rel=0.1)


def test_a_real_bead_on_an_uneven_background_keeps_its_light_near_the_axis(data):
    image = np.float32(tifffile.imread(data / "microscopy" / "beads" / "lattice.tif"))
    light = beads.average_beads(image).kernel.sum(axis=0)
    offsets = np.indices(light.shape) - np.reshape(light.shape, (2, 1, 1)) // 2
    assert light[np.hypot(*offsets) > 15].sum() < 0.05


def test_the_report_has_each_channel_s_widths_with_scatter_and_theory(run, tmp_path):
    voxel, sigmas = np.array((0.12, 0.05, 0.04)), np.array([(2, 1.5, 2), (3, 2, 1.6)])
    grid = np.moveaxis(np.indices((21, 21, 21)), 0, -1) - 10
    stack = np.stack([bead_field(np.exp(-np.square(grid / s).sum(-1) / 2)) for s in sigmas])
    optics = Optics("widefield", 1.0, 1.515, 520), Optics()
    acquisition = Acquisition(Spacing(*voxel), optics=optics)
    picture = Picture(stack[..., None], axes="CZ", acquisition=acquisition)
    files.write(tmp_path / "beads.tif", [picture], "tiff")
    done = run("psf estimate beads.tif --kind points --json")
    report = json.loads(done.stdout)["beads"]
    for channel, sigma in zip(report, sigmas, strict=True):
        fwhm, scatter = (np.array([channel[key][a] for a in "zyx"]) for key in ("fwhm", "scatter"))
        assert fwhm == pytest.approx(2.355 * sigma * voxel, rel=0.02)
        assert (scatter > 0).all() and (scatter < 0.05 * fwhm).all()
    assert report[0]["theory"]["x"] == pytest.approx(0.51 * 0.52 / 1.0, rel=0.03)
    assert report[1]["theory"] is None and done.stderr.count("FWHM in µm") == 2


def test_noise_holds_no_beads():
    assert beads.average_beads(np.random.default_rng(0).normal(100, 3, (12, 48, 48))) is None


def test_a_measured_psf_is_centred_and_loses_its_background():
    kernel = middle(rendered(f"confocal:{OIL}"), (9, 15, 15))
    light = np.pad(5000 * kernel / kernel.max(), [(2, 8), (20, 6), (9, 17)])
    measured = np.random.default_rng(0).normal(light + 300, 3)
    found, notes = prepare_kernel(measured, Cleaning())
    assert difference(found, kernel) < 0.01 and len(notes) == 2
    assert found.max() == pytest.approx(kernel.max() / kernel.sum(), rel=0.03)


def test_a_psf_file_is_resampled_to_the_image_s_voxels(run):
    run(f"psf render confocal:{OIL} --voxel-size 0.08,0.025,0.025 -o fine.tif")
    run("psf render fine.tif --voxel-size 0.2,0.06,0.06 -o coarse.tif")
    assert difference(tifffile.imread("coarse.tif"), rendered(f"confocal:{OIL}")) < 0.05
