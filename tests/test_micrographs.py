"""`auto` on micrographs whose optics are missing, incomplete, or kept by Fiji."""

import json

import numpy as np
import pytest
import tifffile
from scipy import ndimage, signal

from restore_cli import files
from restore_cli.imaging.acquisition import Optics, Spacing
from restore_cli.imaging.frame import Frame
from restore_cli.inspection import Assumptions
from restore_cli.psf import sources
from restore_cli.psf.estimate import micrographs
from restore_cli.psf.estimate.options import Auto

LEICA = "Image|ATLConfocalSettingDefinition|"
ZEISS = "Information|Image|Channel|"


def fibres(side=192, count=60):
    rng, scene = np.random.default_rng(0), np.zeros((side, side))
    for _ in range(count):
        heading = rng.uniform(0, 7) + rng.normal(0, 0.01, 500).cumsum()
        path = rng.uniform(0, side, (2, 1)) + 0.3 * np.cumsum([np.sin(heading), np.cos(heading)], 1)
        np.add.at(scene, tuple(path.astype(int) % side), rng.uniform(0.3, 1))
    return ndimage.gaussian_filter(scene, 0.5)


def exposed(scene, kernel, photons=1000):
    light = signal.fftconvolve(
        np.pad(scene, [(n // 2,) * 2 for n in kernel.shape], "wrap"), kernel, "valid"
    ).clip(0)
    return np.uint16(np.random.default_rng(1).poisson(photons * light / light.max()) + 100)


def lens(spec, pixel):
    return sources.parse(spec).completed(Optics()).render(Spacing(1, pixel, pixel), (1, 60, 60))


def widefield(wavelength, pixel=0.06):
    return lens(f"widefield:na=1.2,{wavelength=},immersion=1.333", pixel)


def save_as_fiji(name, pixels, info, pixel=0.02):
    text = "".join(f"{key} = {value}\n" for key, value in info.items())
    metadata = {"Info": text, "unit": "micron", "axes": "CYX"[-pixels.ndim :]}
    tifffile.imwrite(name, pixels, imagej=True, resolution=(1 / pixel,) * 2, metadata=metadata)


def test_shaken_highlights_on_a_dark_ground_are_no_micrograph(run):
    spots = 0.02 + (
        ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(224, 224)), 4) > 0.11
    )
    tifffile.imwrite("in.tif", exposed(spots, sources.parse("shake:size=21").render(), 20000))
    assert json.loads(run("psf estimate in.tif -o psf.npy --json").stdout)["kind"] == "shake"


def test_each_channel_gets_the_airy_radius_of_its_wavelength_as_a_reusable_string(run):
    stack = np.stack([exposed(fibres(), widefield(nm)) for nm in (450, 680)])
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": "CYX"})
    record = json.loads(run("restore in.tif -o auto.tif -m wiener --json").stdout)
    radii = [sources.parse(text).radius for text in sources.split(record["psf"])]
    assert radii == pytest.approx(0.61 * np.array([0.45, 0.68]) / 1.2 / 0.06, rel=0.06)
    assert "widefield:na=" in record["notes"][0] and not record["warnings"]
    run(f"restore in.tif -o again.tif -m wiener --psf '{record['psf']}'")
    assert np.array_equal(tifffile.imread("auto.tif"), tifffile.imread("again.tif"))


def test_a_stack_is_measured_in_its_sharpest_plane(run):
    sharp, soft = (exposed(fibres(), widefield(nm)) for nm in (450, 1200))
    np.save("in.npy", np.stack([soft, soft, soft, soft, sharp]))
    assert sources.parse(run("psf estimate in.npy").stdout).radius == pytest.approx(3.8, rel=0.06)


@pytest.mark.parametrize("blur", ["none", "gaussian:sigma=1.5", "disk:radius=3", "shake:size=11"])
def test_a_linear_photograph_with_photon_noise_is_no_micrograph(camera, blur):
    image = exposed(np.float64(camera[::2, ::2]), sources.parse(blur).render())
    assert micrographs.estimate_if_micrograph([Frame(image[None])], Auto(), Assumptions()) is None


def test_a_micrograph_that_moved_is_left_to_the_search_for_motion():
    image = exposed(fibres(), sources.parse("motion:length=9,angle=20").render())
    assert micrographs.estimate_if_micrograph([Frame(image[None])], Auto(), Assumptions()) is None


@pytest.mark.parametrize("psf", ["auto", "sted:wavelength=650"])
def test_the_saturation_of_each_sted_channel_is_fitted(run, psf):
    spec = "sted:na=1.4,wavelength=650,immersion=1.518,saturation={}"
    stack = np.stack([exposed(fibres(), lens(spec.format(n), 0.02), 300) for n in (15, 1)])
    stated = {"NumericalAperture": 1.4, "Immersion": "OIL", "IsSTEDActive": 1}
    save_as_fiji("in.tif", stack, {LEICA + key: value for key, value in stated.items()})
    record = json.loads(run(f"restore in.tif -o out.tif -m wiener --json --psf {psf}").stdout)
    found = [sources.parse(text).narrowing for text in sources.split(record["psf"])]
    assert found == pytest.approx([4, 2**0.5], rel=0.3)


def test_fiji_s_values_for_each_channel_are_dropped_when_the_channels_were_split(run, tmp_path):
    info = {" SizeC": 2, "Information|Instrument|Objective|LensNA #1": 1.2}
    info["Information|Instrument|Objective|Immersion #1"] = "Water"
    for number, emission in enumerate((460, 520), 1):
        info[f"{ZEISS}EmissionWavelength #{number}"] = emission
        info[f"{ZEISS}AcquisitionMode #{number}"] = "WideField"
    save_as_fiji("both.tif", np.zeros((2, 8, 8), "u2"), info)
    save_as_fiji("one.tif", np.zeros((8, 8), "u2"), info)
    both, one = (files.read(tmp_path / n)[0].acquisition.optics for n in ("both.tif", "one.tif"))
    assert both == tuple(Optics("widefield", 1.2, 1.333, nm) for nm in (460, 520))
    assert one == (Optics("widefield", 1.2, 1.333),)


def test_a_modality_without_a_model_is_named(run):
    info = {f"{ZEISS}AcquisitionMode": "AiryScan", "Information|Instrument|Objective|LensNA": 1.2}
    save_as_fiji("in.tif", exposed(fibres(), widefield(500)), info)
    done = run("psf estimate in.tif")
    assert "no optical PSF" in done.stderr and "Airyscan" in done.stderr
    assert done.stdout.startswith("airy:")
