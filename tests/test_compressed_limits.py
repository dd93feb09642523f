"""A small file must not expand into more memory or work than its image needs."""

import bz2
import gzip
import io
import struct
import tracemalloc
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from restore_cli import files
from restore_cli.errors import InputError
from restore_cli.files.microscopy import czi_blocks

IMAGE = np.arange(20 * 24, dtype="f4").reshape(20, 24)
COMPRESSORS = {"gz": gzip.compress, "bz2": bz2.compress}


def encode(*hdus):
    fits.HDUList(list(hdus)).writeto(stream := io.BytesIO())
    return stream.getvalue()


def save_with_trap(name, start):
    """Decompressing more than a mebibyte past `start` raises an error, as the stream breaks off."""
    whole = COMPRESSORS[name.rpartition(".")[2]](start + bytes(2**21))
    Path(name).write_bytes(whole + COMPRESSORS[name.rpartition(".")[2]](bytes(2**21))[:20])


def huge_header(kind):
    header = kind(np.zeros((1, 1), "u1")).header
    header["NAXIS1"] = header["NAXIS2"] = 50_000
    return header.tostring().encode()


@pytest.mark.parametrize("suffix", COMPRESSORS)
def test_what_follows_the_last_hdu_is_not_decompressed(run, suffix):
    save_with_trap(f"a.fits.{suffix}", encode(fits.PrimaryHDU(IMAGE)))
    [picture] = files.read(Path(f"a.fits.{suffix}"), IMAGE.size)
    assert np.array_equal(picture.pixels[..., 0], IMAGE)


@pytest.mark.parametrize("suffix", COMPRESSORS)
@pytest.mark.parametrize(
    "line, code",
    [
        ("restore {} -o b.fits --psf none", 3),
        ("restore a.fits -o b.fits --psf none --mask {}", 3),
        ("restore a.fits -o b.fits --psf {}", 2),
        ("evaluate a.fits --reference {}", 3),
    ],
)
def test_a_huge_hdu_is_refused_by_its_header(run, suffix, line, code):
    fits.writeto("a.fits", IMAGE)
    name = f"huge.fits.{suffix}"
    save_with_trap(name, encode(fits.PrimaryHDU(IMAGE)) + huge_header(fits.ImageHDU))
    done = run(line.format(name), code=code)
    assert "limit" in done.stderr + done.stdout


def test_a_header_without_end_is_refused(tmp_path):
    (tmp_path / "a.fits.gz").write_bytes(gzip.compress(b"SIMPLE  =".ljust(2**25 + 9000), 1))
    with pytest.raises(InputError, match="headers are over the limit"):
        files.read(tmp_path / "a.fits.gz")


def test_compressed_and_plain_fits_count_alike(tmp_path):
    table = fits.BinTableHDU.from_columns([fits.Column("x", "D", array=np.zeros(30))])
    plain = encode(fits.PrimaryHDU(), fits.ImageHDU(IMAGE), table, fits.CompImageHDU(IMAGE))
    (tmp_path / "a.fits").write_bytes(plain)
    (tmp_path / "a.fits.gz").write_bytes(gzip.compress(plain))
    assert [files.measure(path)[0] for path in tmp_path.iterdir()] == [2 * IMAGE.size + 30] * 2


@given(st.lists(st.tuples(st.integers(10, 640), st.sampled_from(b" -019ET'\0")), max_size=3))
def test_a_damaged_compressed_header_gives_an_image_or_one_line(tmp_path_factory, changes):
    content = bytearray(encode(fits.PrimaryHDU(IMAGE), fits.ImageHDU(IMAGE)))
    for offset, value in changes:
        content[offset] = value
    (path := tmp_path_factory.getbasetemp() / "damaged.fits.gz").write_bytes(gzip.compress(content))
    try:
        assert 0 < sum(picture.pixels.size for picture in files.read(path, 10**4)) <= 10**4
    except InputError as error:
        assert changes and "\n" not in str(error)


def test_a_chunk_far_larger_than_its_image_counts_in_its_place(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", shape=(8, 8), chunks=(9000, 9000), dtype="u1")
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((8, 8), "u1"), tile=(16, 16), compression="zlib")
    assert files.read(tmp_path / "a.tif", 64)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        for name in ("TileWidth", "TileLength"):
            file.pages.first.tags[name].overwrite(9008)
    for name in ("a.zarr", "a.tif"):
        with pytest.raises(InputError, match="over the limit"):
            files.read(tmp_path / name, 10**6)


def test_a_png_s_compressed_text_is_copied_but_not_decompressed(tmp_path, monkeypatch):
    png, body = bytes(imagecodecs.png_encode(np.eye(4, dtype="u1"))), b"zTXtk\0\0"
    body += zlib.compress(b"a" * 2**20)
    chunk = struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))
    (tmp_path / "a.png").write_bytes(png[:33] + chunk + png[33:])
    seen, decode = [], imagecodecs.png_decode
    monkeypatch.setattr(imagecodecs, "png_decode", lambda data: seen.append(data) or decode(data))
    files.write(tmp_path / "b.png", files.read(tmp_path / "a.png"), "png")
    assert seen == [png] and chunk in (tmp_path / "b.png").read_bytes()


@pytest.mark.parametrize("codec, number", [("zstd", 5), ("jpeg8", 1), ("jpegxr", 4)])
def test_a_czi_subblock_cannot_outgrow_its_entry(codec, number):
    def subblock(side):
        data = getattr(imagecodecs, f"{codec}_encode")(np.zeros((side, side), "u1"))
        spans = {"Y": range(16), "X": range(16), "S": range(1)}
        return czi_blocks.Block(spans, np.dtype("u1"), number, lambda: data, str)

    assert not np.asarray(czi_blocks.assemble_pixels([subblock(16)])).any()
    pixels = czi_blocks.assemble_pixels([subblock(2048)])
    tracemalloc.start()
    with pytest.raises(InputError):
        np.asarray(pixels)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**20
