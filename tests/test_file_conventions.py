"""Files are read as their makers define them: colour order, row order, page order, calibration."""

import json
import struct
from pathlib import Path
from types import SimpleNamespace

import imagecodecs
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from scipy import ndimage

from restore_cli import files
from restore_cli.errors import InputError
from restore_cli.files import formats
from restore_cli.files.picture import Picture
from restore_cli.imaging.acquisition import Acquisition, Optics, Spacing

RNG = np.random.default_rng(0)
STACK = RNG.integers(0, 4000, (2, 3, 4, 10, 12), np.uint16)
"""With the axes TCZYX."""


def as_tczyx(picture):
    axes = picture.axes + "YX"
    lacking = "".join(axis for axis in "TCZ" if axis not in axes)
    array = np.asarray(picture.pixels)[..., 0][(None,) * len(lacking)]
    return array.transpose([(lacking + axes).index(axis) for axis in "TCZYX"])


def read_one(name):
    [picture] = files.read(Path(name))
    return picture


def test_a_colour_nd2_is_stored_blue_first(tmp_path, monkeypatch):
    rgb = RNG.integers(0, 256, (5, 6, 3), np.uint8)

    class File(SimpleNamespace):
        """The part of `nd2.ND2File` that is used. It returns the samples as they are stored."""

        def __enter__(self):
            return self

        def __exit__(self, *_):
            pass

    file = File(experiment=[], metadata=None, is_legacy=False, shape=rgb.shape, dtype=rgb.dtype)
    file.sizes, file.voxel_size = dict(zip("YXS", rgb.shape, strict=True)), lambda: (1, 1, 1)
    file.read_frame = lambda _: rgb[..., ::-1]
    monkeypatch.setattr("nd2.ND2File", lambda _: file)
    (tmp_path / "a.nd2").write_bytes(b"\xda\xce\xbe\x0a")
    assert np.array_equal(read_one(tmp_path / "a.nd2").pixels, rgb)


def test_an_mrc_s_first_row_is_at_the_bottom(tmp_path):
    section = np.zeros((2, 4, 5), np.uint16)
    section[:, 0] = 7
    mrcfile.new(tmp_path / "a.mrc", section).close()
    assert read_one(tmp_path / "a.mrc").pixels[0, :, 0, 0].tolist() == [0, 0, 0, 7]


@pytest.mark.parametrize("side", [7, 8])
def test_an_mrc_psf_blurs_an_mrc_image_as_in_their_stored_order(run, side):
    image, kernel = np.zeros((21, 21), "f4"), np.zeros((side, side), "f4")
    image[6, 9], kernel[side // 2 : side // 2 + 2, side // 2] = 1, (0.75, 0.25)
    mrcfile.new("a.mrc", image).close()
    mrcfile.new("psf.mrc", kernel).close()
    run("degrade a.mrc -o b.npy --psf psf.mrc")
    assert np.load("b.npy")[::-1][5:9, 9] == pytest.approx([0, 0.75, 0.25, 0], abs=1e-5)


@pytest.mark.parametrize("order", ["czt", "ctz", "zct", "ztc", "tcz", "tzc"])
def test_a_hyperstack_is_read_and_written_in_its_stated_order(run, order):
    stored = STACK.transpose(["TCZYX".index(axis) for axis in order.upper()[::-1] + "YX"])
    text = f"ImageJ=1.54f\nimages=24\nchannels=3\nslices=4\nframes=2\norder={order}\n"
    pages = stored.reshape(-1, 10, 12)
    tifffile.imwrite("a.tif", pages, description=text, metadata=None, photometric="minisblack")
    assert np.array_equal(as_tczyx(read_one("a.tif")), STACK)
    assert "warning" not in run("degrade a.tif -o b.tif --psf none").stderr
    assert np.array_equal(tifffile.imread("b.tif"), stored)


@pytest.mark.parametrize("keys", ["slices=4\norder=spiral", "slices=2"])
def test_a_hyperstack_of_unknown_order_gets_a_warning(run, keys):
    text = f"ImageJ=1.54f\nimages=12\nchannels=3\n{keys}\n"
    tifffile.imwrite("a.tif", STACK[0].reshape(-1, 10, 12), description=text, metadata=None)
    assert "order" in run("degrade a.tif -o b.tif --psf none").stderr


def save_calibrated(values, **calibration):
    tifffile.imwrite("a.tif", values, imagej=True, metadata={"axes": "ZYX", **calibration})


def test_imagej_s_signed_values_mean_the_same_in_every_output(run):
    values = STACK[0, 0].astype(np.int16) - 2000
    save_calibrated(stored := (values.astype(int) + 32768).astype("u2"), cf=0, c0=-32768.0, c1=1.0)
    for name in ("b.tif", "b.ome.tif", "b.npy", "f.tif --dtype float32"):
        run(f"degrade a.tif --psf none -o {name}")
    for result in (tifffile.imread("b.ome.tif"), np.load("b.npy"), tifffile.imread("f.tif")):
        assert np.array_equal(result, values)
    assert np.array_equal(tifffile.imread("b.tif"), stored)
    assert "c0=-32768" in tifffile.tiffcomment("b.tif")
    assert "cf=" not in tifffile.tiffcomment("f.tif")


def test_another_imagej_calibration_is_kept_or_named(run):
    save_calibrated(STACK[0, 0], cf=0, c0=-1000.0, c1=0.5, vunit="HU")
    assert "warning" not in run("degrade a.tif -o b.tif --psf none").stderr
    assert "c1=0.5" in tifffile.tiffcomment("b.tif")
    for name in ("b.ome.tif", "b.ome.zarr", "f.tif --dtype float32"):
        assert "calibration" in run(f"degrade a.tif --psf none -o {name}").stderr
    save_calibrated(STACK[0, 0], cf=1, c0=0, c1=1, c2=0.1)
    assert "not linear" in run("degrade a.tif -o c.tif --psf none").stderr


def save_scanimage(pages, *, header=True, **stack):
    """ScanImage's settings follow the BigTIFF header, and are repeated in the Software tag."""
    lines = ["SI.hChannels.channelSave = [1;2;4]"]
    lines += [f"SI.hStackManager.{key} = {value}" for key, value in stack.items()]
    settings = "\n".join(lines) + "\n"
    with tifffile.TiffWriter("a.tif", bigtiff=True) as file:
        if header:
            file.filehandle.seek(16)
            file.filehandle.write(struct.pack("<4I", 0x07030301, 3, len(settings) + 1, 0))
            file.filehandle.write(settings.encode() + b"\0")
        for number, page in enumerate(pages.reshape(-1, 10, 12)):
            file.write(page, software=settings, description=f"frame = {number}", metadata=None)


@pytest.mark.parametrize(
    "order, stack",
    [
        ("ZTC", {"numSlices": 4, "framesPerSlice": 2}),
        ("TZC", {"numSlices": 4, "framesPerSlice": 1, "numFramesPerVolumeWithFlyback": 4}),
    ],
)
def test_scanimage_s_channels_slices_and_volumes_stay_apart(run, order, stack):
    save_scanimage(stored := STACK.transpose(["TCZYX".index(a) for a in order + "YX"]), **stack)
    run("degrade a.tif -o b.tif --psf none")
    for name in ("a.tif", "b.tif"):
        assert np.array_equal(as_tczyx(read_one(name)), STACK)
    assert np.array_equal(tifffile.imread("b.tif"), stored)
    with files.open_lazily(Path("a.tif")) as [lazy]:
        assert np.array_equal(as_tczyx(lazy), STACK)


@pytest.mark.parametrize(
    "options, axes, warned",
    [
        ({"enable": "false", "numSlices": 8}, "TC", False),
        ({"numSlices": 3, "numFramesPerVolumeWithFlyback": 4}, "QC", True),
        ({"header": False}, "", True),
    ],
)
def test_scanimage_s_frames_are_no_slices_unless_it_says_so(run, options, axes, warned):
    save_scanimage(STACK, framesPerSlice=1, **options)
    first = files.read(Path("a.tif"))[0]
    assert (first.axes, bool(first.warnings)) == (axes, warned)


def test_a_vendor_s_single_page_needs_no_order(run):
    save_scanimage(STACK[0, 0, 0], header=False)
    picture = read_one("a.tif")
    assert np.array_equal(picture.pixels[..., 0], STACK[0, 0, 0]) and not picture.warnings


def test_a_fluoview_stack_gets_its_axes(tmp_path):
    header = np.zeros(1, tifffile.TIFF.MM_HEADER)
    header["Dimensions"]["Name"][0, :5] = "X", "Y", "Z", "Ch", "Time"
    header["Dimensions"]["Size"][0] = *STACK.shape[::-1], 1, 1, 1, 1, 1
    tags = [(34361, "B", header.nbytes, header.tobytes(), True), (34362, "d", 8, [0] * 8, True)]
    tifffile.imwrite(tmp_path / "a.tif", STACK.reshape(-1, 10, 12), extratags=tags, metadata=None)
    assert np.array_equal(as_tczyx(read_one(tmp_path / "a.tif")), STACK)


@pytest.mark.parametrize("compression", [None, "lzw"])
def test_an_lsm_s_time_points_and_slices_stay_apart(tmp_path, compression):
    info = np.zeros(1, tifffile.TIFF.CZ_LSMINFO)
    info["MagicNumber"], info["StructureSize"], info["ScanType"] = 67127628, info.nbytes, 6
    for name, size in zip(("Time", "Channels", "Z", "Y", "X"), STACK.shape, strict=True):
        info[f"Dimension{name}"] = size
    planes = STACK.swapaxes(1, 2)
    tags = [(34412, "B", info.nbytes, info.tobytes(), True)]
    options = {"planarconfig": "separate", "compression": compression, "metadata": None}
    with tifffile.TiffWriter(tmp_path / "a.lsm") as file:
        for plane in planes.reshape(-1, 3, 10, 12):
            file.write(plane, photometric="minisblack", extratags=tags, **options)
            file.write(np.zeros((3, 4, 4), "u1"), photometric="rgb", subfiletype=1, **options)
    picture = read_one(tmp_path / "a.lsm")
    assert picture.axes == "TZ" and np.array_equal(picture.pixels, np.moveaxis(planes, 2, -1))


def test_an_ome_z_axis_that_also_runs_over_angles_gets_a_warning(run):
    tifffile.imwrite("a.ome.tif", STACK[0], metadata={"axes": "ZAYX"}, photometric="minisblack")
    assert "ModuloAlongZ" in run("degrade a.ome.tif -o b.ome.tif --psf none").stderr


def save_ome(*channels):
    """Save a stack under a 1.2 NA water objective, with these attributes for each channel."""
    optics = Optics("widefield", 1.2, 1.333, 520.0)
    acquisition = Acquisition(Spacing(0.2, 0.08, 0.08), optics=(optics,) * len(channels))
    pixels = STACK[0, : len(channels), ..., None]
    files.write(
        Path("a.ome.tif"), [Picture(pixels, axes="CZ", acquisition=acquisition)], "ome-tiff"
    )
    text = tifffile.tiffcomment("a.ome.tif")
    for attributes in channels:
        text = text.replace('AcquisitionMode="WideField"', attributes, 1)
    tifffile.tiffcomment("a.ome.tif", text.encode())


SCANNED = 'AcquisitionMode="LaserScanningConfocalMicroscopy"'


@pytest.mark.parametrize(
    "attributes, modality",
    [
        (f'{SCANNED} IlluminationType="NonLinear"', "multiphoton"),
        ('AcquisitionMode="SecondHarmonicGenerationImaging"', "multiphoton"),
        (f'{SCANNED} ContrastMethod="Fluorescence"', "confocal"),
        *(
            (f'{SCANNED} ContrastMethod="{m}"', "brightfield")
            for m in ("DIC", "Phase", "Darkfield")
        ),
    ],
)
def test_ome_s_modality_follows_from_all_of_its_fields(run, attributes, modality):
    save_ome(attributes)
    assert read_one("a.ome.tif").acquisition.optics[0].modality == modality


def test_an_excitation_beyond_the_emission_is_no_confocal(run):
    save_ome(f'{SCANNED} ExcitationWavelength="900"')
    done = run("psf estimate a.ome.tif")
    assert done.stdout.startswith("twophoton:") and "excitation=900" in done.stdout


def test_a_transmitted_channel_leaves_the_other_its_optical_psf(run):
    save_ome('AcquisitionMode="WideField" ContrastMethod="DIC"', 'AcquisitionMode="WideField"')
    assert run("psf estimate a.ome.tif").stdout.startswith("none | widefield:na=1.2")


@pytest.mark.parametrize("line", ["info {} --json", "psf estimate {} --kind points -o {}.npy"])
def test_a_store_is_inspected_as_a_file_is_even_over_the_default_limit(run, monkeypatch, line):
    beads = np.zeros((15, 48, 48))
    beads[7, 12::24, 12::24] = 2e5
    beads = RNG.poisson(ndimage.gaussian_filter(beads, 1.4) + 50).astype("u2")
    picture = Picture(beads[..., None], axes="Z", acquisition=Acquisition(Spacing(0.2, 0.1, 0.1)))
    files.write(Path("a.tif"), [picture], "tiff")
    files.write(Path("a.zarr"), [picture], "ome-zarr")
    outputs = [run(line.format(name, name)).stdout for name in ("a.tif", "a.zarr")]
    monkeypatch.setattr("restore_cli.files.LARGE_STACK", 1000)
    monkeypatch.setattr("restore_cli.files.limits.MAX_PIXELS", 5000)
    outputs.append(run(line.format("a.zarr", "lazy")).stdout)
    if line.startswith("info"):
        first, *others = (json.loads(text)["images"] for text in outputs)
        assert first[0]["shape"] == [15, 48, 48] and others == [first, first]
    else:
        first, *others = (np.load(f"{name}.npy") for name in ("a.tif", "a.zarr", "lazy"))
        assert first.ndim == 3 and all(np.array_equal(first, other) for other in others)
    assert "limit" in run(line.format("a.zarr", "b") + " --max-pixels 5000", code=3).stderr


def test_a_pinhole_that_has_to_be_assumed_gets_a_warning(run):
    save_ome(f'{SCANNED} PinholeSize="300"')
    for line in ("psf estimate a.ome.tif", "degrade a.ome.tif -o b.tif --psf confocal"):
        assert "pinhole in Airy units" in run(line).stderr
    assert "warning" not in run("degrade a.ome.tif -o c.tif --psf confocal:pinhole=2").stderr


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif"])
def test_airy_units_are_converted_to_the_emission_wavelength(run, name):
    optics = Optics("confocal", 1.2, 1.333, pinhole=1.0, pinhole_wavelength=600.0)
    acquisition = Acquisition(Spacing(0.2, 0.08, 0.08), optics=(optics,))
    picture = Picture(STACK[0, 0, ..., None], axes="Z", acquisition=acquisition)
    files.write(Path(name), [picture], formats.by_name(Path(name)))
    done = run(f"degrade {name} -o b.npy --psf confocal:wavelength=480 --json")
    assert "pinhole=1.25" in done.stdout


def test_vendors_state_what_their_pinholes_mean(run, data):
    vendor = data / "microscopy" / "vendor"
    assert files.read(vendor / "sweep.lif")[0].acquisition.optics[0].pinhole_wavelength == 580
    run(f"degrade {vendor / 'scenes.czi'} -o airyscan.ome.tif --psf none")
    [optics] = files.read(Path("airyscan.ome.tif"))[0].acquisition.optics
    assert (optics.modality, optics.pinhole) == ("ism", None)


def save_ngff(version, transformation, **multiscale):
    group = zarr.create_group("a.zarr")
    group.create_array("s0", data=STACK[0])
    ends = {"input": {"path": "s0"}, "output": {"name": "stage"}}
    multiscale["datasets"] = [{"path": "s0", "coordinateTransformations": [transformation | ends]}]
    group.attrs["ome"] = {"version": version, "multiscales": [multiscale]}


SPACE = [{"name": name, "type": "space", "unit": "nanometer"} for name in "zyx"]
SYSTEMS = [
    {"name": "atlas", "axes": SPACE},
    {"name": "stage", "axes": [{"name": "dye", "type": "channel"}, *SPACE]},
]
SCALE = {"type": "scale", "scale": [1, 300, 100, 100]}


def test_ngff_0_6_keeps_its_axes_voxel_size_and_position(run):
    steps = [SCALE, {"type": "translation", "translation": [0, 1000, 2000, 3000]}]
    save_ngff("0.6", {"type": "sequence", "transformations": steps}, coordinateSystems=SYSTEMS)
    assert "warning" not in run("degrade a.zarr -o b.zarr --psf none").stderr
    assert zarr.open_group("b.zarr").attrs["ome"]["version"] == "0.5"
    for picture in map(read_one, ("a.zarr", "b.zarr")):
        assert picture.axes == "CZ" and np.array_equal(picture.pixels[..., 0], STACK[0])
        assert picture.acquisition.spacing == (0.3, 0.1, 0.1)
        assert picture.acquisition.position == (1, 2, 3)


def test_an_unknown_ngff_transformation_gives_no_voxel_size(run):
    save_ngff("0.6", {"type": "affine", "affine": np.eye(4, 5).tolist()}, coordinateSystems=SYSTEMS)
    picture = read_one("a.zarr")
    assert not any(picture.acquisition.spacing) and "affine" in picture.warnings[0]


def test_an_unknown_ngff_version_gets_a_warning_if_it_has_axes(run):
    save_ngff("1.0", SCALE, coordinateSystems=SYSTEMS)
    assert "version 1.0" in read_one("a.zarr").warnings[0]


def test_an_unknown_ngff_version_is_refused_without_axes(run):
    save_ngff("1.0", SCALE)
    with pytest.raises(InputError, match=r"version 1\.0"):
        read_one("a.zarr")


def test_rgb_in_a_store_has_primary_colours_and_one_range(tmp_path):
    pixels = np.broadcast_to(np.uint8([200, 60, 20]), (4, 5, 3))
    files.write(tmp_path / "a.zarr", [Picture(pixels, "rgb")], "ome-zarr")
    channels = zarr.open_group(tmp_path / "a.zarr").attrs["omero"]["channels"]
    assert [each["color"] for each in channels] == ["FF0000", "00FF00", "0000FF"]
    assert {(each["window"]["start"], each["window"]["end"]) for each in channels} == {(0, 200)}


def test_a_store_serves_as_a_psf_and_as_a_mask(run, grey):
    mask = np.zeros(grey.shape, np.uint8)
    mask[:, :40] = 1
    zarr.create_array("mask.zarr", data=mask)
    zarr.create_array("psf.zarr", data=np.ones((5, 5)))
    imagecodecs.imwrite("a.png", grey.copy())
    run("degrade a.png -o b.png --psf psf.zarr --mask mask.zarr")
    result = imagecodecs.imread("b.png")
    assert np.array_equal(result[:, :40], grey[:, :40])
    assert result[50, 60] == pytest.approx(grey[48:53, 58:63].mean(), abs=0.51)


@pytest.mark.parametrize(
    "name, position",
    [
        ("scenes.czi", (4016.68, 7132.4, -7512.8)),
        ("division.czi", (1115.13, 18621.489, 16977.153)),
        ("cluster.nd2", (3912.3375, -4155.4627, -26056.9512)),
    ],
)
def test_a_vendor_s_stage_position_is_kept(run, data, name, position):
    run(f"degrade {data / 'microscopy' / 'vendor' / name} -o a.ome.tif --psf none")
    assert files.read(Path("a.ome.tif"))[0].acquisition.position == pytest.approx(position)
