"""The formats of cameras and archives, against other readers and through the command."""

import gzip
import io
import multiprocessing
import struct
import sys
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from conftest import psnr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps, ImageSequence, features
from scipy import ndimage

from restore_cli import RestoreError, files
from restore_cli.files import formats, heif, jxl_header
from restore_cli.files.boxes import Box, join_boxes, parse_boxes
from restore_cli.files.picture import from_samples

RNG = np.random.default_rng(0)
HEIC = Path(__file__).parent / "data" / "blurred.heic"
"""The fixture `blurred`, stored on its side, from pillow-heif at quality 92."""
needs_avif = pytest.mark.skipif("avif" not in features.modules, reason="this Pillow has no AVIF")


@pytest.fixture(scope="module")
def sharp(colour):
    return colour[:48, 20:84, :3]


@pytest.fixture(scope="module")
def blurred(sharp):
    return blur(sharp).round().astype("u1")


def blur(pixels):
    return ndimage.gaussian_filter(pixels.astype(float), (1.5, 1.5, 0))


def write(path, *pictures, **options):
    return files.write(path, list(pictures), formats.by_name(path), **options)


def save_dng(path, light, orientation=1, neutral=(1, 1, 1), full_well=1):
    """Linear sRGB, from 0 to 1, behind a thumbnail and an RGGB filter; black is 256 of 4095."""
    light = np.minimum(light * np.array(neutral), full_well)
    rows, columns = np.indices(light.shape[:2])
    mosaic = np.rint(256 + 3839 * light[rows, columns, rows % 2 + columns % 2]).astype("u2")
    from_xyz = (32406, -15372, -4986, -9689, 18758, 415, 557, -2040, 10570)
    camera = [
        (271, "s", 0, "Maker"),
        (274, "H", 1, orientation),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50721, "2i", 9, [n for value in from_xyz for n in (value, 10000)]),
        (50728, "2I", 3, [n for value in neutral for n in (round(100 * value), 100)]),
    ]
    sensor = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2))]
    sensor += [(50714, "H", 1, 256), (50717, "H", 1, 4095)]
    with tifffile.TiffWriter(path) as file:
        thumbnail = np.zeros((8, 8, 3), "u1")
        file.write(thumbnail, subfiletype=1, subifds=1, metadata=None, extratags=camera)
        file.write(mosaic, photometric="cfa", metadata=None, extratags=sensor)


def test_each_format_is_restored_by_the_command(cli, sharp, blurred):
    Path("in").mkdir()
    cube, grey = np.moveaxis(blurred, -1, 0), blurred[..., 1].copy()
    fits.writeto(plain := io.BytesIO(), cube, fits.Header({"CTYPE3": "RGB"}))
    fits.CompImageHDU(grey).writeto("in/tiled.fits.fz")
    Image.fromarray(grey).save("in/gif.gif")
    Image.fromarray(blurred).save("in/tga.tga")
    save_dng("in/raw.dng", blur(sharp) / 255)
    for name, content in {
        "avif.avif": imagecodecs.avif_encode(blurred, 100, speed=10),
        "jxl.jxl": imagecodecs.jpegxl_encode(blurred, lossless=True, effort=1),
        "jp2.jp2": imagecodecs.jpeg2k_encode(blurred, reversible=True),
        "heic.heic": HEIC.read_bytes(),
        "cube.fits.gz": gzip.compress(plain.getvalue()),
    }.items():
        Path("in", name).write_bytes(content)
    done = cli("restore in -o out --psf gaussian:sigma=1.5 -m wiener -j 1")
    assert done.stderr.count("warning") == 1 and "previews" in done.stderr
    results = {
        "avif": imagecodecs.avif_decode(Path("out/avif.avif").read_bytes()),
        "jxl": imagecodecs.jpegxl_decode(Path("out/jxl.jxl").read_bytes()),
        "raw": tifffile.imread("out/raw.tif") / 257,
        "heic": tifffile.imread("out/heic.tif"),
        "cube": np.moveaxis(fits.getdata("out/cube.fits.gz"), 0, -1),
        "tiled": fits.getdata("out/tiled.fits.fz"),
        "gif": Image.open("out/gif.gif").convert("L"),
        "jp2": Image.open("out/jp2.jp2"),
        "tga": Image.open("out/tga.png"),
    }
    for name, result in results.items():
        part = ... if np.ndim(result) == 3 else (..., 1)
        assert psnr(result, sharp[part]) > psnr(blurred[part], sharp[part]) + 1.5, name


@pytest.mark.parametrize("suffix", [".avif", ".jxl", ".jp2"])
@pytest.mark.parametrize("shape", [(9, 7, 1), (3, 40, 2), (1, 1, 3), (9, 7, 4)])
def test_lossless_by_default(tmp_path, suffix, shape):
    pixels, path = RNG.integers(0, 256, shape, np.uint8), tmp_path / f"a{suffix}"
    assert write(path, from_samples(pixels)) == []
    assert np.array_equal(np.atleast_3d(imagecodecs.imread(path)), pixels)
    [picture] = files.read(path)
    assert np.array_equal(picture.pixels, pixels) and picture.extras == 1 - shape[2] % 2


@pytest.mark.parametrize("codec, suffix", [("avif", ".avif"), ("jpegxl", ".jxl")])
def test_ten_bits_fill_sixteen_and_come_back_as_ten(tmp_path, codec, suffix):
    values = RNG.integers(0, 1024, (9, 7, 3), np.uint16)
    imagecodecs.imwrite(path := tmp_path / f"a{suffix}", values, bitspersample=10, level=100)
    values = imagecodecs.imread(path)
    [picture] = files.read(path)
    assert np.abs(picture.pixels / 65535 - values / 1023).max() < 1e-5
    assert write(path, picture) == [] and np.array_equal(imagecodecs.imread(path), values)
    assert "10-bit depth" in write(tmp_path / "a.webp", picture)[0]
    assert np.abs(Image.open(tmp_path / "a.webp") - values * (255 / 1023)).max() <= 0.51


def test_jpeg_2000_keeps_counts_profile_and_pixel_size(tmp_path):
    counts, profile = (
        RNG.integers(0, 4096, (9, 7, 3), np.uint16),
        imagecodecs.cms_profile("adobergb"),
    )
    imagecodecs.imwrite(path := tmp_path / "a.jp2", counts, bitspersample=12, reversible=True)
    [picture] = files.read(path)
    assert write(path, replace(picture, icc=profile, resolution=(300, 150))) == []
    [picture] = files.read(path)
    assert np.array_equal(picture.pixels, counts) and (picture.white, picture.icc) == (
        4095,
        profile,
    )
    assert np.allclose(Image.open(path).info["dpi"], (300, 150), rtol=1e-3)


def without_channel_definitions(jp2):
    """Newer versions of imagecodecs declare a fourth sample to be alpha, in a `cdef` box."""
    boxes = dict(parse_boxes(jp2))
    boxes[b"jp2h"] = join_boxes(
        *(box for box in parse_boxes(boxes[b"jp2h"]) if box.kind != b"cdef")
    )
    return join_boxes(*map(Box._make, boxes.items()))


@pytest.mark.parametrize("suffix", [".jp2", ".j2k"])
def test_jpeg_2000_s_unnamed_fourth_sample_is_alpha_or_a_band(tmp_path, blurred, suffix):
    for fourth, channels in ((blurred[..., 0] // 2, 4), (blurred[..., 0] // 128 * 255, 3)):
        coded = imagecodecs.jpeg2k_encode(np.dstack([blurred, fourth]), codecformat=suffix[1:])
        coded = without_channel_definitions(bytes(coded)) if suffix == ".jp2" else coded
        (path := tmp_path / f"a{suffix}").write_bytes(coded)
        assert write(path, *files.read(path)) == []
        [picture] = files.read(path)
        assert picture.channels == channels and np.array_equal(picture.pixels[..., 3], fourth)


@needs_avif
@pytest.mark.parametrize("orientation", range(1, 9))
def test_avif_is_shown_the_same_way_up_with_its_metadata(tmp_path, blurred, orientation):
    (exif := Image.Exif()).update({274: orientation, 271: "Maker"})
    metadata = {"icc_profile": imagecodecs.cms_profile("adobergb"), "xmp": b"<x:xmpmeta/>"}
    Image.fromarray(blurred).save(path := tmp_path / "a.avif", exif=exif, speed=10, **metadata)
    assert write(tmp_path / "b.avif", *files.read(path)) == []
    old, new = (ImageOps.exif_transpose(Image.open(tmp_path / n)) for n in ("a.avif", "b.avif"))
    assert psnr(new, np.asarray(old)) > 45 and new.getexif()[271] == "Maker"
    assert {key: new.info[key] for key in metadata} == metadata


def test_an_avif_s_depth_map_is_named_and_its_colour_space_kept(tmp_path, blurred):
    write(path := tmp_path / "a.avif", replace(from_samples(blurred), cicp=(9, 16)))
    container = heif.parse(path.read_bytes())
    depth = Box(b"auxC", bytes(4) + b"urn:mpeg:mpegB:cicp:systems:auxiliary:depth\0"), False
    main = container.items[1]
    container.items[2] = replace(main, properties=[*main.properties, depth], links=[(b"auxl", 1)])
    path.write_bytes(heif.serialize(container))
    assert write(tmp_path / "a.png", *files.read(path)) == [
        "not carried over: the input's depth map"
    ]
    assert b"cICP\x09\x10\0\1" in (tmp_path / "a.png").read_bytes()


def test_heic_is_upright_once_and_keeps_its_exif(tmp_path, blurred):
    assert write(tmp_path / "a.jpg", *files.read(HEIC)) == []
    shown = ImageOps.exif_transpose(Image.open(tmp_path / "a.jpg"))
    assert psnr(shown, blurred) > 38 and shown.getexif()[271] == "Maker"
    with pytest.raises(RestoreError, match="only read"):
        files.check_can_hold(files.read(HEIC), "heic")


@given(st.integers(1, 600), st.integers(1, 90), st.integers(1, 4), st.sampled_from([8, 10, 16]))
def test_jpeg_xl_headers_are_read_as_libjxl_wrote_them(width, height, count, bits):
    pixels = np.zeros((height + 4, width + 4, count), "u1" if bits == 8 else "u2").squeeze()
    coded = bytes(imagecodecs.jpegxl_encode(pixels, lossless=True, effort=1, bitspersample=bits))
    header = jxl_header.parse(coded[coded.index(b"\xff\x0a") :])
    assert (header.height, header.width, header.bits) == (height + 4, width + 4, bits)
    assert len(header.extras) == 1 - count % 2


@pytest.mark.parametrize("cicp", [None, (12, 13), (9, 16)])
def test_deep_jpeg_xl_states_its_own_colour_space(tmp_path, cicp):
    pixels = RNG.integers(0, 2**16, (9, 7, 3), np.uint16)
    write(path := tmp_path / "a.jxl", replace(from_samples(pixels), cicp=cicp))
    assert files.read(path)[0].cicp == cicp and np.array_equal(imagecodecs.imread(path), pixels)


def test_jpeg_xl_s_packed_boxes_are_read_and_unknown_ones_named(tmp_path, blurred):
    coded = bytes(imagecodecs.jpegxl_encode(blurred, effort=1, usecontainer=True))
    packed = Box(b"brob", b"xml " + imagecodecs.brotli_encode(b"<x:xmpmeta/>"))
    (path := tmp_path / "a.jxl").write_bytes(coded + join_boxes(packed, Box(b"abcd", b"1")))
    assert "'abcd'" in write(tmp_path / "a.png", *files.read(path))[0]
    assert Image.open(tmp_path / "a.png").info["xmp"] == b"<x:xmpmeta/>"


def test_an_animated_gif_is_a_stack_that_keeps_its_timing_and_holes(tmp_path):
    frames = RNG.integers(1, 200, (3, 9, 7), np.uint8)
    frames[:, :2] = 0
    first, *rest = (Image.fromarray(frame) for frame in frames)
    timing = {"duration": [30, 50, 70], "loop": 2, "transparency": 0, "disposal": 2}
    first.save(tmp_path / "a.gif", save_all=True, append_images=rest, **timing)
    [picture] = files.read(tmp_path / "a.gif")
    assert picture.pixels.shape == (3, 9, 7, 2) and write(tmp_path / "b.gif", picture) == []
    copy = ImageSequence.all_frames(Image.open(tmp_path / "b.gif"))
    assert [frame.info["duration"] for frame in copy] == timing["duration"]
    shown = np.stack([frame.convert("RGBA") for frame in copy])
    assert np.array_equal(shown[..., 0] * (shown[..., 3] > 0), frames)
    assert np.array_equal(shown[..., 3] > 0, frames > 0) and copy[0].info["loop"] == 2


def test_gif_says_when_it_loses_colours(tmp_path, sharp):
    assert "256 colours" in write(tmp_path / "a.gif", from_samples(sharp))[0]


def test_raw_is_linear_light_and_looks_the_same_in_8_bits(tmp_path):
    light = np.broadcast_to([0.4, 0.18, 0.05], (32, 48, 3))
    save_dng(tmp_path / "no-suffix", light, orientation=6)
    [picture] = files.read(tmp_path / "no-suffix")
    assert picture.pixels.shape == (48, 32, 3)
    assert np.allclose(picture.pixels / 65535, light[0, 0], atol=0.003)
    write(tmp_path / "a.tif", picture)
    write(tmp_path / "a.jpg", picture)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        srgb, profile = imagecodecs.cms_profile("srgb"), file.pages[0].iccprofile
        shown = (
            imagecodecs.cms_transform(
                file.asarray(), profile, srgb, colorspace="rgb", outcolorspace="rgb"
            )
            / 257
        )
    jpeg = Image.open(tmp_path / "a.jpg")
    assert np.allclose(shown, [170, 118, 63], atol=1.5) and np.allclose(jpeg, shown, atol=2)
    assert (jpeg.getexif()[271], jpeg.getexif()[274]) == ("Maker", 1)


@pytest.mark.skipif(sys.platform != "linux", reason="workers are forked only on Linux")
def test_a_forked_worker_reads_raw_after_its_parent_did(tmp_path):
    save_dng(path := tmp_path / "a.dng", np.full((32, 48, 3), 0.2))
    files.read(path)
    worker = multiprocessing.get_context("fork").Process(target=files.read, args=(path,))
    worker.start()
    worker.join(20)
    worker.kill()
    assert worker.exitcode == 0


def test_a_dark_raw_file_is_brightened_only_under_a_tone_curve(run):
    save_dng("dark.dng", np.full((32, 48, 3), 0.045))
    for name, option in (("auto.jpg", ""), ("one.jpg", "--exposure 1"), ("linear.tif", "")):
        run(f"restore dark.dng -o {name} --psf none -m wiener {option}")
    assert np.allclose(Image.open("auto.jpg"), 118, atol=2)
    assert np.allclose(Image.open("one.jpg"), 85, atol=2)
    assert np.allclose(tifffile.imread("linear.tif") / 65535, 0.045, atol=0.002)


@pytest.mark.parametrize("full_well", [0.6, 0.9, 1])
def test_raw_highlights_are_neutral_and_leave_the_exposure_alone(tmp_path, full_well):
    light = np.full((48, 64, 3), 0.2) + RNG.normal(0, 0.002, (48, 64, 3))
    light[:, 40:] = 5
    save_dng(tmp_path / "a.dng", light, neutral=(0.45, 1, 0.7), full_well=full_well)
    pixels = files.read(tmp_path / "a.dng")[0].pixels / 65535
    assert np.allclose(pixels[:, 48:], full_well, atol=0.005)
    assert np.allclose(pixels[:, :32].mean(axis=(0, 1)), 0.2, atol=0.002)


def test_a_bright_raw_colour_is_not_taken_for_saturation(tmp_path):
    light = np.array([0.95, 0.6, 0.3]) + RNG.normal(0, 0.006, (64, 64, 3))
    save_dng(tmp_path / "a.dng", light, neutral=(0.45, 1, 0.7))
    pixels = files.read(tmp_path / "a.dng")[0].pixels / 65535
    assert np.allclose(pixels.mean(axis=(0, 1)), [0.95, 0.6, 0.3], atol=0.005)


def test_heic_is_read_by_either_library_or_names_its_extra(monkeypatch):
    library, expected = formats.FORMATS["heic"].library(), files.read(HEIC)[0].pixels
    monkeypatch.setitem(sys.modules, "pi_heif", None)
    monkeypatch.setitem(sys.modules, "pillow_heif", library)
    assert np.array_equal(files.read(HEIC)[0].pixels, expected)
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(RestoreError, match=r"restore-cli\[heic\]"):
        files.read(HEIC)


def test_a_plain_tiff_is_no_raw_file_whatever_its_name(tmp_path, blurred):
    made_by = [(271, "s", 0, "Maker")]
    tifffile.imwrite(tmp_path / "a.nef", blurred, software="restore-cli", extratags=made_by)
    tifffile.imwrite(tmp_path / "a.dng", blurred)
    assert [formats.by_content(tmp_path / name) for name in ("a.nef", "a.dng")] == ["tiff"] * 2


def test_raw_names_its_extra(tmp_path, monkeypatch):
    save_dng(tmp_path / "a.dng", np.zeros((32, 32, 3)))
    monkeypatch.setitem(sys.modules, "rawpy", None)
    with pytest.raises(RestoreError, match=r"restore-cli\[raw\]"):
        files.read(tmp_path / "a.dng")


@pytest.mark.parametrize("suffix", [".avif", ".jxl", ".jp2", ".j2k", ".gif", ".heic", ".dng"])
def test_truncated_files_are_refused_in_silence(tmp_path, blurred, suffix, capfd):
    path = tmp_path / f"a{suffix}"
    if suffix == ".heic":
        path.write_bytes(HEIC.read_bytes())
    elif suffix == ".dng":
        save_dng(path, blurred / 255)
    else:
        write(path, from_samples(blurred))
    whole = path.read_bytes()
    for kept in (14, len(whole) // 3, len(whole) * 3 // 4):
        path.write_bytes(whole[:kept])
        with pytest.raises(RestoreError):
            files.read(path)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("suffix", [".avif", ".jxl", ".jp2", ".jpg", ".png", ".pgm"])
@given(changes=st.lists(st.tuples(st.integers(12, 400), st.integers(0, 255)), max_size=3))
def test_a_damaged_header_gives_a_picture_or_one_line(tmp_path_factory, suffix, changes):
    path = tmp_path_factory.getbasetemp() / f"damaged{suffix}"
    picture = replace(from_samples(np.eye(12, dtype="u1")[..., None]), resolution=(9, 9))
    write(path, picture, provenance="restore-cli 1")
    content = bytearray(path.read_bytes())
    for place, value in changes:
        struct.pack_into("B", content, place % len(content), value)
    path.write_bytes(content)
    try:
        assert files.read(path, 10**5)[0].pixels.ndim == 3
    except RestoreError as error:
        assert changes and "\n" not in str(error)


def test_a_jpeg_that_is_not_read_says_which_kind_it_is(tmp_path, grey):
    for cause, content in {
        "12-bit JPEG": imagecodecs.jpeg8_encode(grey.astype("u2"), bitspersample=12),
        "JPEG-LS": imagecodecs.jpegls_encode(grey.copy()),
        "header is damaged": b"\xff\xd8\xff\xd9",
    }.items():
        (tmp_path / "a.jpg").write_bytes(content)
        with pytest.raises(RestoreError, match=cause):
            files.read(tmp_path / "a.jpg")
