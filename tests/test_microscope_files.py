"""Microscopes' files. What we write is read by other libraries, and what we read they wrote."""

import base64
import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import imagecodecs
import mrc
import mrcfile
import numpy as np
import ome_types
import pytest
import tifffile
import zarr
from conftest import ROOT
from hypothesis import given
from hypothesis import strategies as st

from restore_cli import files
from restore_cli.errors import InputError
from restore_cli.files.microscopy import lazy, sections, units
from restore_cli.files.picture import Picture
from restore_cli.imaging.acquisition import Acquisition, Channel, Optics, Position, Spacing

STACK = np.random.default_rng(0).integers(0, 4000, (2, 3, 5, 12, 14), np.uint16)
FACTS = Acquisition(
    Spacing(0.3, 0.1, 0.125),
    optics=tuple(Optics("confocal", 1.4, 1.515, 450.0 + 50 * n, 405.0, 0.8) for n in range(3)),
    name="well <B&2>",
    channels=tuple(Channel(name, (0, 80 * n, 255)) for n, name in enumerate(["DAPI", "µ", "Cy5"])),
    interval=2.5,
    position=Position(1.0, -20.0, 30.0),
)
CELLS = Picture(STACK[..., None], axes="TCZ", acquisition=FACTS)
VENDOR = [
    "division.czi",
    "scenes.czi",
    "cluster.nd2",
    "tiles.lif",
    "sweep.lif",
    "mito.oib",
    "toxo.dv",
]


def in_order(array, axes):
    """As TCZYX."""
    lacking = "".join(axis for axis in "TCZYX" if axis not in axes)
    array = np.asarray(array)[(None,) * len(lacking)]
    return array.transpose([(lacking + axes).index(axis) for axis in "TCZYX"])


def pixels(picture):
    return in_order(picture.pixels[..., 0], picture.axes + "YX")


def by_its_own_library(path):
    """Each image's pixels, in the order of vendor.json's axes."""
    import czifile
    import liffile
    import nd2
    import oiffile

    if path.suffix == ".lif":
        with liffile.LifFile(path) as file:
            return [
                np.moveaxis(image.asarray(), image.dims.index("M") if "M" in image.dims else 0, 0)
                for image in file.images
            ]
    if path.name == "scenes.czi":  # czifile would lay the scenes out on one canvas
        with czifile.CziFile(path) as file:
            blocks = sorted(file.subblock_directory, key=lambda block: block.start)
            if hasattr(blocks[0], "data_segment"):  # czifile 2019
                return [block.data_segment().data() for block in blocks]
            blocks.sort(key=lambda block: block.scene_index)
            return [block.read_segment_data(file).data() for block in blocks]
    if path.suffix == ".zarr":
        return [zarr.open_group(path, mode="r")["0/0"][:]]
    if path.suffix == ".dv":  # Its rows are stored from the bottom up.
        return [mrc.imread(str(path))[..., ::-1, :]]
    reader = {".czi": czifile, ".nd2": nd2, ".oib": oiffile}[path.suffix]
    return [reader.imread(str(path))]


@pytest.mark.parametrize("name", [*VENDOR, "metaphase.ome.zarr"])
def test_a_vendors_file_becomes_one_ome_tiff(run, data, name):
    source = data / "microscopy" / "vendor" / name
    facts = json.loads((data / "microscopy" / "vendor.json").read_text())[name]
    run(f"degrade {source} -o out.ome.tif --psf none")
    document = ome_types.from_xml(tifffile.tiffcomment("out.ome.tif"), validate=True)
    with tifffile.TiffFile("out.ome.tif") as file:
        series = [(each.axes, each.asarray()) for each in file.series]
    for image, (axes, array), stated in zip(document.images, series, facts["images"], strict=True):
        assert (axes, list(array.shape)) == (stated["axes"], stated["shape"])
        assert array.dtype == facts["dtype"]
        for axis in "ZYX":
            size = getattr(image.pixels, f"physical_size_{axis.lower()}")
            assert (size or 0) == pytest.approx(stated["voxel_um"].get(axis, 0), rel=1e-5)
        for channel, emission in zip(
            image.pixels.channels, facts["emission_nm"] or (), strict=False
        ):
            assert channel.emission_wavelength == pytest.approx(emission, abs=0.1)
        if facts["na"]:
            assert image.instrument_ref.ref.objectives[0].lens_na == facts["na"]
        if facts["immersion"]:
            index = {"oil": 1.518}.get(facts["immersion"], facts["immersion"])
            assert image.objective_settings.refractive_index == index
    ours, theirs = (
        np.concatenate([array.ravel() for array in arrays])
        for arrays in ([array for _, array in series], by_its_own_library(source))
    )
    assert np.array_equal(ours, theirs)


@pytest.mark.parametrize(
    "name, kind",
    [
        ("division.czi", "widefield"),
        ("cluster.nd2", "confocal"),
        ("toxo.dv", "widefield"),
    ],
)
def test_auto_takes_a_vendors_optics(run, data, name, kind):
    facts = json.loads((data / "microscopy" / "vendor.json").read_text())[name]
    printed = run(f"psf estimate {data / 'microscopy' / 'vendor' / name}").stdout
    for spec, emission in zip(printed.split(" | "), facts["emission_nm"], strict=True):
        na, wavelength = re.match(rf"{kind}:na=([\d.]+),wavelength=([\d.]+)", spec).groups()
        assert (float(na), round(float(wavelength), 1)) == (facts["na"], emission)


@pytest.mark.parametrize("name", VENDOR)
def test_half_of_a_vendors_file_is_refused_in_a_line(run, data, name):
    whole = (data / "microscopy" / "vendor" / name).read_bytes()
    Path(name).write_bytes(whole[: len(whole) // 2])
    [line] = run(f"degrade {name} -o out.ome.tif --psf none", code=3).stderr.splitlines()
    assert name in line and "unexpected" not in line and not Path("out.ome.tif").exists()


def test_an_oif_reads_as_the_oib_that_holds_it(data, tmp_path):
    import oiffile

    packed = data / "microscopy" / "vendor" / "mito.oib"
    oiffile.oib2oif(shutil.copy(packed, tmp_path), location=str(tmp_path), verbose=0)
    [first], [second] = files.read(packed), files.read(next(tmp_path.glob("*.oif")))
    assert np.array_equal(first.pixels, second.pixels) and first.acquisition == second.acquisition


def test_an_nd2_without_a_period_gets_its_interval_from_the_frames(data):
    [picture] = files.read(data / "microscopy" / "vendor" / "cluster.nd2")
    assert picture.acquisition.interval == pytest.approx(10.64, abs=0.01)


def test_czi_in_both_kinds_of_zstd():
    """This file and the next were written by ZEISS's pylibCZIrw, from the ramps below."""
    [picture] = files.read(ROOT / "tests" / "data" / "zstd.czi")
    assert np.array_equal(picture.pixels, 251 * np.arange(252).reshape(2, 3, 6, 7, 1))
    assert picture.axes == "CZ" and picture.acquisition.spacing == (0.3, 0.1, 0.1)
    assert [channel.name for channel in picture.acquisition.channels] == ["DAPI", "GFP"]


def test_czi_tiles_in_colour():
    tiles = files.read(ROOT / "tests" / "data" / "colour-tiles.czi")
    assert np.array_equal([tile.pixels for tile in tiles], np.arange(252).reshape(2, 6, 7, 3))
    assert [tile.acquisition.position.x for tile in tiles] == [0, 2.5]


@pytest.mark.parametrize("dtype", ["i1", "i2", "u2", ">f4"])
def test_mrc(tmp_path, dtype):
    volumes = (STACK[0] % 100).astype(dtype)
    with mrcfile.new(tmp_path / "a.mrc", volumes) as file:
        file.voxel_size = 1000, 2000, 5000
    [picture] = files.read(tmp_path / "a.mrc")
    assert np.array_equal(picture.pixels[..., ::-1, :, 0], volumes) and picture.axes == "TZ"
    assert picture.acquisition.spacing == (0.5, 0.2, 0.1)


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.ome.zarr"])
def test_every_fact_survives_each_format_and_the_next(run, name):
    files.write(Path("first.ome.tif"), [replace(CELLS, format="czi")], "ome-tiff")
    for source, target in ("first.ome.tif", name), (name, "b.ome.zarr"), ("b.ome.zarr", "c.tif"):
        assert "warning" not in run(f"degrade {source} -o {target} --psf none").stderr
        [picture] = files.read(Path(target))
        assert picture.acquisition == FACTS and np.array_equal(pixels(picture), STACK)


def test_imagej_gets_its_own_order_and_units(tmp_path):
    files.write(tmp_path / "a.tif", [CELLS], "tiff")
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        stated = file.imagej_metadata
        assert np.array_equal(file.asarray(), STACK.swapaxes(1, 2))
        assert (file.series[0].axes, file.pages.first.resolution) == ("TZCYX", (8, 10))
    assert (stated["spacing"], stated["unit"], stated["finterval"]) == (0.3, "micron", 2.5)
    assert stated["Labels"][:3] == ["DAPI", "µ", "Cy5"]


@pytest.mark.parametrize("axes", ["TCZYX", "ZTCYX", "CZTYX"])
@pytest.mark.parametrize("options", [{}, {"compression": "zlib"}, {"byteorder": ">"}])
def test_ome_tiff_in_any_order_and_unit(tmp_path, axes, options):
    stated = {"axes": axes, "PhysicalSizeX": 65, "PhysicalSizeXUnit": "nm", "PhysicalSizeZ": 0.2}
    stated["Channel"] = {
        "EmissionWavelength": [0.45, 0.5, 0.6],
        "EmissionWavelengthUnit": ["µm"] * 3,
    }
    array = STACK.transpose(["TCZYX".index(axis) for axis in axes])
    tifffile.imwrite(
        tmp_path / "a.ome.tif", array, photometric="minisblack", metadata=stated, **options
    )
    with files.open_lazily(tmp_path / "a.ome.tif") as [picture]:
        assert np.array_equal(picture.pixels[1, :, 1, 2:5, 3:, 0], array[1, :, 1, 2:5, 3:])
        assert picture.axes + "YX" == axes and picture.acquisition.spacing == (0.2, None, 0.065)
        assert [optics.emission for optics in picture.acquisition.optics] == [450, 500, 600]


def test_an_imagej_stack_that_lists_only_its_first_page(tmp_path):
    stated = {"axes": "ZYX", "unit": "nm", "spacing": 300}
    options = {"resolution": (0.01, 0.01), "metadata": stated, "truncate": True}
    tifffile.imwrite(tmp_path / "a.tif", STACK[0, 0], imagej=True, **options)
    [picture] = files.read(tmp_path / "a.tif")
    assert np.array_equal(picture.pixels[..., 0], STACK[0, 0])
    assert picture.acquisition.spacing == (0.3, 0.1, 0.1)


def write_ngff(group, array, axes, **more):
    group.create_array("full", data=array, chunks=(2, 5, 6))
    scale = [{"type": "scale", "scale": [300, 100, 100]}]
    multiscale = {
        "axes": [{"name": axis, "type": "space", "unit": "nanometer"} for axis in axes],
        "datasets": [{"path": "full", "coordinateTransformations": scale}],
    }
    stated = {"multiscales": [multiscale], **more}
    group.attrs.put(stated if group.metadata.zarr_format == 2 else {"ome": stated})


@pytest.mark.parametrize("version", [2, 3])
def test_a_store_keeps_its_version_and_axes(run, version):
    write_ngff(zarr.create_group("a.zarr", zarr_format=version), STACK[0, 0], "zyx")
    run("degrade a.zarr -o b.zarr --psf none")
    group = zarr.open_group("b.zarr", mode="r")
    [multiscale] = group.attrs.get("ome", group.attrs)["multiscales"]
    assert group.metadata.zarr_format == version and np.array_equal(group["0"], STACK[0, 0])
    assert [axis["unit"] for axis in multiscale["axes"]] == ["micrometer"] * 3
    assert multiscale["datasets"][0]["coordinateTransformations"][0]["scale"] == [0.3, 0.1, 0.1]


def test_a_plate_stays_a_plate(run):
    plate = zarr.create_group("a.zarr", zarr_format=2)
    plate.attrs["plate"] = {"wells": [{"path": "A/1"}, {"path": "B/2"}]}
    for path, volume in zip(("A/1", "B/2"), STACK[0], strict=False):
        plate.require_group(path).attrs["well"] = {"images": [{"path": "0"}]}
        write_ngff(plate.require_group(f"{path}/0"), volume, "zyx")
    run("degrade a.zarr -o b.zarr --psf none")
    copy = zarr.open_group("b.zarr", mode="r")
    assert copy.attrs["plate"] == plate.attrs["plate"] and "well" in copy["B/2"].attrs
    assert np.array_equal(copy["B/2/0/0"], STACK[0, 1])


def test_a_store_gets_a_pyramid_of_means(tmp_path):
    plane = np.random.default_rng(1).random((8, 1100), np.float32)
    files.write(tmp_path / "a.zarr", [Picture(plane[..., None])], "ome-zarr")
    group = zarr.open_group(tmp_path / "a.zarr", mode="r")
    assert sorted(group.array_keys()) == ["0", "1", "2"]
    assert np.allclose(group["2"][0, 0, 0], plane.reshape(2, 4, 275, 4).mean(axis=(1, 3)))


def test_a_stores_channel_names_reach_an_ome_tiff(run, data):
    run(f"degrade {data}/microscopy/vendor/metaphase.ome.zarr -o a.ome.tif --psf none")
    assert ome_types.from_tiff("a.ome.tif").images[0].pixels.channels[0].name == "Channel 0"


def test_a_damaged_chunk_is_an_error_and_no_blank(tmp_path):
    write_ngff(zarr.create_group(tmp_path / "a.zarr", zarr_format=2), STACK[0, 0], "zyx")
    (tmp_path / "a.zarr" / "full" / "1.1.1").write_bytes(b"damaged")
    with pytest.raises(InputError, match="cannot be read"):
        files.read(tmp_path / "a.zarr")


KEYS = st.one_of(st.integers(-2, 1), st.builds(slice, st.integers(-4, 4), st.integers(-4, 15)))


@given(st.permutations("TCZYX"), st.lists(KEYS, max_size=5))
def test_lazy_pixels_are_indexed_as_an_array_is(axes, key):
    stored = lazy.from_frames(STACK.shape[:3], STACK.shape[3:], STACK.dtype, STACK.__getitem__)
    expected = STACK.transpose(["TCZYX".index(axis) for axis in axes])[tuple(key)]
    assert np.array_equal(lazy.view(stored, "TCZYX", axes)[tuple(key)], expected)


@pytest.mark.parametrize(
    "value, unit, microns",
    [
        (-2e-7, "m", 0.2),
        ("0,5", "Microns", 0.5),
        (0, "µm", None),
        ("nan", "nm", None),
        (1, "inch", None),
    ],
)
def test_a_step_is_positive_and_never_guessed(value, unit, microns):
    assert units.to_spacing(value, unit) == microns


def test_sections_show_that_a_shell_is_hollow_and_round():
    z, y, x = np.ogrid[-10:11, -30:31, -30:31]
    shell = np.float32(abs(np.sqrt((2 * z) ** 2 + y**2 + x**2) - 12) < 1.5)
    like = Picture(shell[..., None], axes="Z", acquisition=Acquisition(Spacing(0.2, 0.1, 0.1)))
    [[sheet]] = sections.make_montages([shell], like, 512)
    xy, xz = sheet[:61], sheet[61 + sections.GAP :]
    assert np.array_equal(xy, shell[10]) and xz.shape == (42, 61)
    assert xz[21, 30] == 0 and np.ptp(np.flatnonzero(xz[:, 30])) == pytest.approx(25, abs=2)


@pytest.mark.parametrize("options", [{"imagej": True, "metadata": {"axes": "ZCYX"}}, {}])
def test_a_page_shows_each_channel_of_a_volume_in_xy_and_xz(run, options):
    stack = np.zeros((9, 2, 20, 30), np.uint16)
    stack[2:5, :, 8:13, 10:15] = np.array([5000, 50])[:, None, None]
    tifffile.imwrite("a.tif", stack, **options)
    run("evaluate a.tif --reference a.tif --html page.html")
    shown = re.search(r'"result": "[^,]+,([^"]+)', Path("page.html").read_text())[1]
    lit = imagecodecs.webp_decode(base64.b64decode(shown))[..., 0] == 255
    xy, xz = lit[:20], lit[20 + sections.GAP :]
    for left in (10, 40 + sections.GAP):
        assert xy[8:13, left : left + 5].all() and xz[2:5, left : left + 5].all()
    assert (xy.sum(), xz.sum()) == (50, 30)


def test_a_preview_has_a_row_for_each_channel(run):
    files.write(Path("a.ome.tif"), [CELLS], "ome-tiff")
    run("psf estimate a.ome.tif --preview psf.png")
    rows = np.split(imagecodecs.imread("psf.png"), 3)
    assert rows[0].shape[:2] == (440, 1000) and (rows[0] != rows[2]).mean() > 0.01
