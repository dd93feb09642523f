"""Each part of a file is restored, carried over or named; and outputs say how they were made."""

import io
import json
import struct
import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from restore_cli import RestoreError, __version__, files
from restore_cli.files import formats, provenance, xmp
from restore_cli.files.picture import from_samples
from restore_cli.records import PlaneRecord, Record

RNG = np.random.default_rng(0)
RGB = RNG.integers(0, 256, (20, 24, 3), np.uint8)
COUNTS = RNG.integers(0, 4000, (20, 24), np.uint16)
RDF = '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">%s</rdf:RDF>'
PACKET = (RDF % '<rdf:Description xmlns:dc="dc" dc:source="Archive"/>').encode()
IPTC = b"\x1c\x02\x50\0\7Archive"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def copy(source, target, **options):
    """The warnings, as one text."""
    pictures, name = files.read(Path(source)), formats.by_name(Path(target))
    return "; ".join(files.write(Path(target), pictures, name, **options))


def page_of(path):
    with tifffile.TiffFile(path) as file:
        page = file.pages[0]
        return page, page.asarray(), {tag.code: tag.value for tag in page.tags}


def segment(marker, content):
    return struct.pack(">BBH", 0xFF, marker, len(content) + 2) + content


def png_with(chunks, pixels=RGB):
    coded = bytes(imagecodecs.png_encode(pixels))
    more = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    Path("a.png").write_bytes(coded[:33] + b"".join(more) + coded[33:])


@pytest.mark.parametrize(
    "dtype, entries, flavour",
    [("u2", 65536, {}), ("u1", 256, {"ome": True}), ("u2", 256, {"imagej": True})],
)
def test_measurements_keep_their_values_and_their_colour_map(dtype, entries, flavour):
    table = RNG.integers(0, 2**16, (3, entries), np.uint16)
    kind = {} if "imagej" in flavour else {"photometric": "palette"}
    tifffile.imwrite("a.tif", COUNTS.astype(dtype), colormap=table, **kind, **flavour)
    assert copy("a.tif", "b.tif") == "" and "colour map" in copy("a.tif", "b.png")
    _, values, tags = page_of("b.tif")
    assert np.array_equal(values, COUNTS.astype(dtype)) and np.array_equal(tags[320], table)


@pytest.mark.parametrize("order", "<>")
def test_unknown_tiff_tags_are_carried_and_stale_ones_are_not(order):
    private = {65000: ("s", 0, "scale=2 nm"), 65001: ("d", 2, (1.5, 2)), 65002: ("2I", 1, (3, 7))}
    private[65003] = "H", 1, 258
    statistics = '<GDALMetadata><Item name="STATISTICS_MEAN">3</Item></GDALMetadata>'
    more = [(341, "H", 1, 3999), (42112, "s", 0, statistics), (37724, 7, 0, b"8BIM layers")]
    extra = [(code, *rest) for code, rest in private.items()] + more
    tifffile.imwrite("a.tif", COUNTS, extratags=extra, byteorder=order)
    assert copy("a.tif", "b.tif") == "not carried over: the input's Photoshop layers"
    tags = page_of("b.tif")[2]
    assert [tags[code] for code in private] == [value for *_, value in private.values()]
    assert tags[42112] == "<GDALMetadata></GDALMetadata>" and not {341, 37724} & tags.keys()
    assert "65000 65001 65002" in copy("a.tif", "b.png")


def test_a_mask_page_marks_pixels_and_a_thumbnail_is_named():
    seen = RNG.random(RGB.shape[:2]) > 0.2
    with tifffile.TiffWriter("a.tif") as file:
        file.write(RGB[::2, ::2], subfiletype=1, metadata=None)
        file.write(RGB, metadata=None)
        file.write(seen, photometric="mask", subfiletype=4, metadata=None)
    [picture] = files.read(Path("a.tif"))
    assert np.array_equal(picture.invalid, ~seen) and "thumbnails" in copy("a.tif", "b.tif")
    assert np.array_equal(tifffile.imread("b.tif", key=0), RGB)
    assert np.array_equal(tifffile.imread("b.tif", key=1), seen)


def test_a_mask_may_be_finer_than_its_picture():
    seen = RNG.random(RGB.shape[:2]) > 0.2
    with tifffile.TiffWriter("a.tif") as file:
        file.write(RGB, metadata=None)
        file.write(fine := seen.repeat(2, 0).repeat(3, 1), photometric="mask", subfiletype=4)
    [picture] = files.read(Path("a.tif"))
    assert np.array_equal(picture.invalid, ~seen) and not copy("a.tif", "b.tif")
    assert np.array_equal(tifffile.imread("b.tif", key=1), fine)


def test_a_depth_that_is_widened_is_named():
    tifffile.imwrite("a.tif", COUNTS, bitspersample=12)
    assert "white level (4095)" in copy("a.tif", "b.tif")
    assert np.array_equal(tifffile.imread("b.tif"), COUNTS)


def test_a_picture_below_its_thumbnail_is_the_one_that_is_read():
    with tifffile.TiffWriter("a.tif") as file:
        file.write(RGB[::2, ::2], subfiletype=1, subifds=1, metadata=None)
        file.write(RGB, metadata=None)
    assert "thumbnails" in copy("a.tif", "b.tif") and np.array_equal(tifffile.imread("b.tif"), RGB)


def test_labels_of_later_pages_are_not_lost_in_silence():
    with tifffile.TiffWriter("a.tif") as file:
        for name in "ab":
            file.write(COUNTS, extratags=[(285, "s", 0, name)], metadata=None)
    assert "page to page" in copy("a.tif", "b.tif")


@pytest.mark.parametrize("options", [{"truncate": True}, {"description": "notes"}])
def test_a_shape_description_is_true_of_the_output(options):
    stack = RNG.integers(0, 99, (2, 5, 20, 24), np.uint8)
    tifffile.imwrite("a.tif", stack, metadata={"axes": "TZYX", "lab": 7}, **options)
    copy("a.tif", "b.tif")
    with tifffile.TiffFile("b.tif") as file:
        stated = json.loads(file.pages[0].shaped_description)
        assert stated == {"shape": [2, 5, 20, 24], "axes": "TZYX", "lab": 7}
        assert np.array_equal(file.asarray(), stack)
        assert ("notes" in file.pages[0].description) == ("description" in options)


@pytest.mark.parametrize(
    "fourth, stated, channels, has_alpha",
    [(RGB[..., 0], 0, 4, False), (RGB[..., 0] * 0, 0, 3, False), (RGB[..., 0], 2, 3, True)],
)
def test_a_fourth_sample_is_a_band_or_padding_or_alpha(fourth, stated, channels, has_alpha):
    tifffile.imwrite("a.tif", pixels := np.dstack([RGB, fourth]), extrasamples=[stated])
    [picture] = files.read(Path("a.tif"))
    assert (picture.channels, picture.alpha is not None) == (channels, has_alpha)
    copy("a.tif", "b.tif")
    page, values, _ = page_of("b.tif")
    assert (page.photometric, page.extrasamples) == (2, (stated,)) and np.array_equal(
        values, pixels
    )


def test_premultiplied_alpha_is_divided_out_and_multiplied_back():
    alpha = RGB[::-1, :, :1]
    stored = np.dstack([np.rint(RGB * (alpha / 255)), alpha]).astype("u1")
    tifffile.imwrite("a.tif", stored, extrasamples=["assocalpha"])
    copy("a.tif", "b.tif"), copy("a.tif", "b.png")
    assert np.array_equal(tifffile.imread("b.tif"), stored)
    assert (np.abs(np.float64(Image.open("b.png"))[..., :3] - RGB) * alpha / 255).max() <= 1


@pytest.mark.parametrize("dtype, colour", [("u1", (0.8, 0.6, 0.4)), ("u2", (0.3,))])
def test_rounding_under_a_faint_alpha_is_not_taken_for_colour(dtype, colour):
    white = np.iinfo(dtype).max
    alpha = np.rint(np.geomspace(1, white, 24).clip(max=white) * np.ones((20, 1)))
    stored = np.rint(alpha[..., None] * [*colour, 1]).astype(dtype)
    kind = "rgb" if len(colour) == 3 else "minisblack"
    tifffile.imwrite("a.tif", stored, photometric=kind, extrasamples=["assocalpha"])
    errors = [
        np.abs(values / white - colour).mean()
        for values in (
            files.read(Path("a.tif"))[0].pixels[..., :-1],
            stored[..., :-1] / alpha[..., None] * white,
        )
    ]
    assert errors[0] < errors[1] / 2


def test_one_thread_s_damaged_tiff_is_not_blamed_on_another_s():
    tifffile.imwrite("good.tif", np.stack([COUNTS] * 20), metadata=None)
    Path("bad.tif").write_bytes(Path("good.tif").read_bytes()[:-1000])

    def is_read(name):
        try:
            return bool(files.read(Path(name)))
        except RestoreError:
            return False

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(is_read, ["good.tif", "bad.tif"] * 8)) == [True, False] * 8


def test_png_chunks_follow_the_rule_for_editors():
    safe, unsafe = [b"abCdsafe", b"sBIT\5\6\5", b"tEXtTitle\0Moon"], [b"abCDbound", b"tIME1234567"]
    png_with(safe + unsafe)
    assert copy("a.png", "b.png") == "not carried over: the input's chunk 'abCD'"
    written = Path("b.png").read_bytes()
    assert all(chunk in written for chunk in safe) and not any(c in written for c in unsafe)
    assert "chunk 'abCd', significant bits, text" in copy("a.png", "b.tif")


@pytest.mark.parametrize("suffix", [".jpg", ".tif", ".png", ".webp", ".avif", ".jxl", ".jp2"])
def test_xmp_and_iptc_cross_formats_or_are_named(suffix):
    resources = b"Photoshop 3.0\x008BIM\4\4\0\0" + struct.pack(">I", len(IPTC)) + IPTC
    Image.fromarray(RGB).save("a.jpg", xmp=PACKET, extra=segment(0xED, resources))
    warned = copy("a.jpg", f"b{suffix}")
    assert copy(f"b{suffix}", "c.jpg") == "" and Image.open("c.jpg").info["xmp"] == PACKET
    kept = Image.open("c.jpg").info.get("photoshop") == {0x404: IPTC}
    assert kept == (suffix in (".jpg", ".tif")) != ("IPTC" in warned)


def test_unknown_jpeg_segments_are_carried_but_a_signature_is_not():
    thermal, signed = segment(0xE3, b"thermal data"), segment(0xEB, b"JP\0\1jumbc2pa")
    Image.fromarray(RGB).save("a.jpg", extra=thermal + signed)
    assert "content credentials" in copy("a.jpg", "b.jpg") and "APP3" in copy("a.jpg", "b.png")
    assert thermal in Path("b.jpg").read_bytes() and signed not in Path("b.jpg").read_bytes()


def test_a_gain_map_still_works_or_is_named_and_no_longer_claimed(colour):
    scene = np.dstack([(colour[..., :3] / 255) ** 2.2 * 4, np.ones(colour.shape[:2])]).astype("f2")
    Path("a.jpg").write_bytes(imagecodecs.ultrahdr_encode(scene))
    assert copy("a.jpg", "b.jpg", provenance="restore-cli 1") == ""
    old, new = (imagecodecs.ultrahdr_decode(Path(name).read_bytes()) for name in ("a.jpg", "b.jpg"))
    assert np.abs(np.float32(new) - old).mean() < 0.02 * old.mean(dtype=float)
    assert "HDR gain map" in copy("a.jpg", "b.png")
    claims = b'<a hdrgm:Version="1.0"><Container:Directory>1</Container:Directory></a>'
    assert xmp.without_attachments(claims) == b"<a></a>"


def test_the_second_image_of_a_multi_picture_file_is_still_found():
    first, second = Image.fromarray(RGB), Image.fromarray(255 - RGB)
    first.save("a.jpg", "mpo", save_all=True, append_images=[second])
    copy("a.jpg", "b.jpg", provenance="restore-cli 1")
    old, new = Image.open("a.jpg"), Image.open("b.jpg")
    old.seek(1), new.seek(1)
    assert np.array_equal(old, new)


@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"restart_marker_rows": 1}])
def test_a_jpeg_that_ends_early_is_known_to_be_damaged(colour, options):
    Image.fromarray(colour).save(stream := io.BytesIO(), "jpeg", quality=95, **options)
    whole = stream.getvalue()
    for kept in (len(whole) - 2, len(whole) // 2, len(whole) * 9 // 10):
        Path("a.jpg").write_bytes(whole[:kept] + b"\xff\xd9")
        assert ("cut short" in copy("a.jpg", "b.png")) == (kept < len(whole) - 2)


def test_dpi_comes_from_exif_and_is_never_made_up():
    (exif := Image.Exif()).update({282: 300, 283: 150, 296: 2})
    Image.fromarray(RGB).save("a.webp", exif=exif)
    assert copy("a.webp", "b.png") == copy("a.webp", "b.webp") == ""
    assert np.allclose(Image.open("b.png").info["dpi"], (300, 150), atol=0.1)
    (exif := Image.Exif()).update({271: "Maker"})
    Image.fromarray(RGB).save("a.jpg", exif=exif)
    for target in ("c.png", "c.bmp"):
        copy("a.jpg", target)
        assert not any(Image.open(target).info.get("dpi", ()))


def test_every_image_of_a_pnm_is_read_and_written():
    content = b"".join(b"P5\n# frame\n24 20\n255\n" + RGB[..., n].tobytes() for n in range(3))
    Path("a.pgm").write_bytes(content)
    assert copy("a.pgm", "b.pgm") == "" and Path("b.pgm").read_bytes() == content
    copy("a.pgm", "b.tif")
    assert np.array_equal(tifffile.imread("b.tif"), np.moveaxis(RGB, -1, 0))


@pytest.mark.parametrize("name, side", [("webp", 16384), ("jpeg", 65501), ("gif", 65536)])
def test_a_side_that_is_too_long_is_refused_without_writing(name, side):
    files.check_can_hold([from_samples(np.zeros((1, side - 1, 1), "u1"))], name)
    with pytest.raises(RestoreError, match="limit"):
        files.check_can_hold([from_samples(np.zeros((side, 1, 1), "u1"))], name)


def test_provenance_names_the_run_but_no_folder():
    plane = PlaneRecord(sigma=2.00001, iterations=3, params={"net": "/m/x.onnx"}, tiles=4)
    psf = "/home/a=b/k0.tif | field:path=C:\\psfs\\kü.npy"
    record = Record(method="wiener", psf=psf, planes=[plane], input="/a.png", seconds=1.5)
    assert provenance.of(record) == (
        f"restore-cli {__version__} restore: method wiener:net=x.onnx; iterations 3; "
        "noise sigma 2; psf k0.tif | field:path=k\\xfc.npy"
    )
    assert provenance.of(Record(psf="none", noise=[], seed=0)) is None


@pytest.mark.parametrize(
    "suffix", [".tif", ".png", ".jpg", ".webp", ".avif", ".jxl", ".jp2", ".gif"]
)
def test_provenance_adds_up_from_run_to_run_and_is_no_loss_to_name(suffix):
    runs = ("restore-cli 1 degrade: psf a&b.tif", 'restore-cli 1 restore: psf "c".tif')
    Image.fromarray(RGB[..., 0]).save("a.png")
    copy("a.png", f"b{suffix}", provenance=runs[0])
    assert copy(f"b{suffix}", "c.png", provenance=runs[1]) == ""
    assert all(run.encode() in Path("c.png").read_bytes() for run in runs)
    assert files.read(Path("c.png"))[0].provenance == runs


@given(
    st.lists(st.text(st.characters(min_codepoint=32, max_codepoint=126)), max_size=3).map(tuple),
    st.sampled_from([None, PACKET, xmp.with_history(PACKET, ("a",)).replace(b"restore", b"other")]),
)
def test_xmp_history_is_well_formed_and_comes_out_again(events, packet):
    merged = xmp.with_history(packet, events)
    assert xmp.split_history(merged) == (packet, events)
    if events:
        [history] = ElementTree.fromstring(merged).iterfind(".//{*}History/{*}Seq")
        assert [list(item.attrib.values())[-1] for item in history][-len(events) :] == list(events)


def test_outputs_are_the_same_from_any_folder_and_provenance_can_be_left_out(cli, folder):
    source = folder(count=2, side=24)
    np.save("k.npy", np.ones((3, 3)))
    cli("restore in -o a --psf k.npy -m wiener -j 1")
    cli(f"restore {source} -o b --psf {Path('k.npy').absolute()} -m wiener -j 2")
    cli("restore in/0.png -o c.png --psf k.npy -m wiener --no-provenance")
    assert Path("a/0.png").read_bytes() == Path("b/0.png").read_bytes()
    text = Image.open("a/0.png").info["restore-cli"]
    assert all(word in text for word in (__version__, "wiener", "k.npy", "noise sigma"))
    assert b"restore-cli" not in Path("c.png").read_bytes()


def test_metadata_that_is_too_long_for_a_jpeg_is_named():
    picture = replace(from_samples(RGB), xmp=PACKET + b"<!--" + b"x" * 70_000 + b"-->")
    [warning] = files.write(Path("a.jpg"), [picture], "jpeg", provenance="restore-cli 1")
    assert "XMP" in warning and Image.open("a.jpg").info["comment"] == b"restore-cli 1"
