import io
import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from conftest import linux_only
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps, ImageSequence

from restore_cli import RestoreError, config, files
from restore_cli.files import atomic, formats
from restore_cli.files.picture import from_array
from restore_cli.files.text import parse_table

RNG = np.random.default_rng(0)


def copy(source, target):
    return files.write(target, files.read(source), formats.by_suffix(target.suffix))


@pytest.mark.parametrize(
    "suffix, dtype, samples",
    [
        *((s, "u2", n) for s in (".png", ".ppm", ".tif", ".npy") for n in (1, 3)),
        *((s, "u1", 3) for s in (".webp", ".bmp")),
        *((s, "u1", 4) for s in (".webp", ".png", ".tif")),
        *((s, "f4", 1) for s in (".pfm", ".tif", ".fits")),
        (".fits", "u2", 1),
    ],
)
def test_lossless_formats_keep_every_bit(tmp_path, suffix, dtype, samples):
    pixels = (RNG.random((9, 7, samples)) * (255 if dtype == "u1" else 65535)).astype(dtype)
    files.write(path := tmp_path / f"a{suffix}", [from_array(pixels)], formats.by_suffix(suffix))
    [picture] = files.read(path)
    assert picture.pixels.dtype == dtype and np.array_equal(picture.pixels, pixels)


def stored_values(path, beyond_pillow):
    """By the format's own library, where Pillow would narrow or misread them."""
    start = path.read_bytes()[:4]
    if start == b"SIMP":
        return fits.getdata(path)
    if start == b"\x89PNG" and (beyond_pillow or path.read_bytes()[24] == 16):
        return imagecodecs.apng_decode(path.read_bytes())
    if start[:2] in (b"II", b"MM"):
        with tifffile.TiffFile(path) as file:
            page = file.pages[0]
            if page.photometric in (1, 2, 5) and page.bitspersample >= 8:
                return np.concatenate([each.asarray().ravel() for each in file.pages])
    return None


def as_shown(path):
    """The frames' pixels and sizes, the profile and the time of the shot, through Pillow."""
    with Image.open(io.BytesIO(path.read_bytes())) as image:  # it does not turn what it maps
        mode = image.mode if image.mode in ("CMYK", "F") else "I" if "I" in image.mode else "RGBA"
        frames = [ImageOps.exif_transpose(f).convert(mode) for f in ImageSequence.Iterator(image)]
        camera = dict(image.getexif().get_ifd(34665))
        values = np.concatenate([np.float32(frame).ravel() for frame in frames])
        return values, [f.size for f in frames], image.info.get("icc_profile"), camera.get(36867)


@pytest.mark.filterwarnings("ignore")
def test_every_sample_file_survives_a_copy(data, tmp_path, capfd):
    """Input and output are compared as other libraries read them."""
    paths = [path for path in (data / "formats").rglob("*.*") if formats.by_content(path)]
    assert len(paths) > 230
    warned = {}
    for path in paths:
        pictures, out = files.read(path), tmp_path / f"copy{path.suffix}"
        if warnings := files.write(out, pictures, pictures[0].format):
            warned[path.name] = warnings
        assert capfd.readouterr() == ("", ""), path
        keyed = path.name == "tbbn0g04.png"  # Pillow misses a transparent grey of 4 bits
        if (values := stored_values(path, keyed)) is not None:
            assert np.array_equal(stored_values(out, keyed), values, equal_nan=True), path
        else:
            (old, *facts), (new, *kept) = as_shown(path), as_shown(out)
            assert facts == kept, path
            assert np.abs(old - new).mean() <= (4 if path.suffix == ".jpg" else 0), path
        capfd.readouterr()
        resolutions = (each[0].resolution or 0 for each in (pictures, files.read(out)))
        assert np.allclose(*resolutions, rtol=0.01), path
    lost = dict.fromkeys(("12bit.cropped.tif", "shapes_lzw_12bps.tif"), "white level (4095)")
    lost["tiff_adobe_deflate.tif"] = "Photoshop layers"
    assert warned == {name: [f"not carried over: the input's {it}"] for name, it in lost.items()}


def test_sample_files_look_as_pillow_shows_them(data):
    names = [
        "pngsuite/basn[023]*[1248].png",
        "tiff/hopper*.tif",
        "tiff/*palette*",
        "other/*.bmp",
        "exif/*.jpg",
    ]
    for path in (path for name in names for path in (data / "formats").glob(name)):
        picture = files.read(path)[0]
        shown = ImageOps.exif_transpose(Image.open(path)).convert("RGB")
        assert np.abs(np.int16(picture.pixels[..., : picture.channels]) - shown).max() <= 1, path


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".webp", ".bmp"])
@pytest.mark.parametrize("orientation", range(9))
def test_orientation_is_kept(tmp_path, colour, orientation, suffix):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(colour[:40]).save(source := tmp_path / "in.jpg", exif=exif)
    copy(source, target := tmp_path / f"out{suffix}")
    a, b = (np.int16(ImageOps.exif_transpose(Image.open(path))) for path in (source, target))
    assert np.array_equal(files.read(source)[0].pixels, a)
    assert np.abs(a - b).mean() < 3


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif"])
def test_profile_exif_and_pixel_size_are_kept(tmp_path, colour, suffix):
    exif = Image.Exif()
    exif[271], exif[34665] = "Maker", {36867: "2020:01:02 03:04:05"}
    Image.fromarray(colour).save(
        source := tmp_path / "in.jpg", exif=exif, icc_profile=b"x" * 200, dpi=(300, 150)
    )
    assert copy(source, tmp_path / f"first{suffix}") == []
    assert copy(tmp_path / f"first{suffix}", tmp_path / f"out{suffix}") == []
    image = Image.open(tmp_path / f"out{suffix}")
    assert image.info["icc_profile"] == b"x" * 200
    assert np.allclose(np.float64(image.info["dpi"]), (300, 150), atol=0.1)
    assert (image.getexif()[271], image.getexif().get_ifd(34665)[36867]) == (
        "Maker",
        "2020:01:02 03:04:05",
    )
    assert "colour profile, pixel size, EXIF" in copy(source, tmp_path / "out.ppm")[0]


@pytest.mark.parametrize("flavour", [{"imagej": True}, {"ome": True}, {"bigtiff": True}])
def test_stacks_keep_their_axes_and_are_not_rgb(cli, tmp_path, flavour):
    stack = RNG.integers(0, 4000, (2, 3, 20, 24), np.uint16)
    metadata = {"axes": "ZCYX", "unit": "um", "PhysicalSizeX": 0.1}
    tifffile.imwrite(
        "in.tif", stack, photometric="minisblack", resolution=(10, 5), metadata=metadata, **flavour
    )
    assert len(files.read(tmp_path / "in.tif")[0].planes()) == 6
    cli("degrade in.tif -o out.tif --psf none --dtype float32")
    with tifffile.TiffFile("out.tif") as file:
        assert (file.series[0].axes, file.pages.first.resolution) == ("ZCYX", (10, 5))
        assert np.array_equal(file.asarray(), stack) and file.series[0].dtype == np.float32


def test_cmyk_stays_cmyk(cli, colour):
    Image.fromarray(colour).convert("CMYK").save("in.jpg")
    cli("restore in.jpg -o out.tif --psf none -m wiener")
    assert Image.open("out.tif").mode == "CMYK"
    assert "CMYK" in cli("restore in.jpg -o out.png --psf none", code=3).stderr


def test_fits_keeps_its_header_and_other_units(cli):
    table = fits.BinTableHDU.from_columns([fits.Column("x", "E", array=[1.0])])
    image = fits.ImageHDU(RNG.normal(size=(30, 30)), fits.Header({"OBJECT": "M13"}), "SCI")
    fits.HDUList([fits.PrimaryHDU(), image, fits.ImageHDU(np.eye(30), name="DQ"), table]).writeto(
        "in.fits"
    )
    cli("degrade in.fits -o out.fits --psf box:size=3")
    with fits.open("out.fits") as units:
        assert units["SCI"].header["OBJECT"] == "M13" and units["SCI"].data.std() < 0.5
        assert np.array_equal(units["DQ"].data, np.eye(30)) and units[3].data["x"] == 1


@pytest.mark.parametrize(
    "suffix", [".png", ".jpg", ".tif", ".webp", ".bmp", ".pgm", ".npy", ".fits"]
)
def test_truncated_files_are_refused(tmp_path, grey, suffix):
    picture = from_array(np.stack([grey] * 5) if suffix == ".tif" else grey)
    files.write(path := tmp_path / f"a{suffix}", [picture], formats.by_suffix(suffix))
    whole = path.read_bytes()
    for kept in (12, len(whole) // 3, len(whole) * 3 // 4):
        path.write_bytes(whole[:kept])
        with pytest.raises(RestoreError):
            files.read(path)


@linux_only
def test_limits_are_met_before_decoding_under_a_memory_cap(cli, tmp_path, grey):
    import resource

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))

    png = bytearray(imagecodecs.png_encode(grey.copy()))
    png[16:24] = struct.pack(">II", 200_000, 200_000)
    png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
    (tmp_path / "huge.png").write_bytes(png)
    (tmp_path / "deep.yaml").write_text("psf: " + "[" * 50_000)
    (tmp_path / "long.yaml").write_text("#" * 2**19)
    (tmp_path / "alias.yaml").write_text(f"psf: [&a {[1] * 999}, {'*a,' * 999}]")
    assert (
        "--max-pixels" in cli("restore huge.png -o o.png --psf none", code=3, preexec_fn=cap).stderr
    )
    for flags in ("--psf gaussian:sigma=1e6", "-c deep.yaml", "-c long.yaml", "-c alias.yaml"):
        assert "limit" in cli(f"restore huge.png -o o.png {flags}", code=2, preexec_fn=cap).stderr


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "a.txt").write_text("old")
    with pytest.raises(RestoreError, match="No space"), atomic.writing(path) as stream:
        stream.write(b"half")
        raise OSError(28, "No space left on device")
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]


@given(
    st.lists(st.lists(st.floats(0, 1e3), min_size=3, max_size=3), min_size=1, max_size=4),
    st.sampled_from(
        [(" ", "."), ("\t", "."), (",", "."), (", ", "."), (";", ","), ("\t", ","), (";", ".")]
    ),
    st.sampled_from(
        ["", "# note, 3\n", "PSF of lens 2\n\n", "a;b;c\n", "Measured 2026-01-02, run 4\n"]
    ),
)
def test_tables_as_people_save_them(rows, style, title):
    lines = [style[0].join(f"{value:.6e}".replace(".", style[1]) for value in row) for row in rows]
    assert np.allclose(parse_table(title + "\n\n".join(lines)), rows, rtol=1e-5)


@pytest.mark.parametrize(
    "text, cause",
    [
        ("1 2\n3", "line 2"),
        ("1 x 3\n1 2 3", "'x'"),
        ("n/a,2,3\n1,2,3", "n/a"),
        ("#DIV/0!,2,3\n1,2,3", "DIV"),
        ("about 1 2\n1 2", "about"),
        ("0,05,0,1\n0,1,0,2", "decimal"),
        ("words", "no numbers"),
    ],
)
def test_doubtful_tables_name_the_cause(text, cause):
    with pytest.raises(RestoreError, match=cause):
        parse_table(text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_configs_as_people_save_them(tmp_path, encoding):
    text = "# für 2 µm\r\nPSF: k.txt\r\n\r\nMethod:\tHuber\r\nStop:\r\n\tTolerance: 1E-6\r\n"
    (tmp_path / "c.yaml").write_bytes(text.encode(encoding))
    settings = config.settings(config.load(tmp_path / "c.yaml"), restoring=True)
    assert (settings.psf, settings.method) == (tmp_path / "k.txt", "huber")
    assert settings.restoration.stop.tolerance == 1e-6
