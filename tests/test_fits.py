import bz2
import gzip
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from PIL import Image

from restore_cli import RestoreError, files
from restore_cli.files import formats
from restore_cli.files.frames import Foreign, planes_of

RNG = np.random.default_rng(0)
SHAPE = (24, 30)
SKY = RNG.normal(200, 5, SHAPE).astype("f4")
SPOTS = RNG.random(SHAPE) < 0.05


def image(data, name=None, **cards):
    return fits.ImageHDU(data, fits.Header(cards), name)


def read(tmp_path, *units, **primary):
    """Of a file with these extensions, after an empty primary unit."""
    first = fits.PrimaryHDU(header=fits.Header(primary))
    fits.HDUList([first, *units]).writeto(tmp_path / "in.fits", overwrite=True, checksum=True)
    return files.read(tmp_path / "in.fits")


def write(path, pictures, provenance=None):
    return files.write(path, pictures, formats.by_name(path), provenance=provenance)


@pytest.mark.parametrize(
    "companion",
    [
        image(np.full(SHAPE, 25.0), "STAT"),
        image(np.full(SHAPE, 5.0), "FLUX_ERR"),
        image(np.full(SHAPE, 1 / 25), "INV_VAR"),
        image(np.full(SHAPE, 1 / 25), "WHT"),
        image(np.full(SHAPE, 25.0), "UNCERT", UTYPE="VarianceUncertainty"),
        image(np.full(SHAPE, 5.0), "UNCERT", UTYPE="StdDevUncertainty"),
        image(np.full(SHAPE, 1 / 25), "UNCERT", UTYPE="InverseVariance"),
        image(np.full(SHAPE, 25.0), "B", HDUCLAS2="ERROR", HDUCLAS3="MSE"),
        image(np.full(SHAPE, 0.2), "B", HDUCLAS2="ERROR", HDUCLAS3="INVRMSE"),
        image(np.full(SHAPE, 25.0), EXTTYPE="VARIANCE"),
        image(np.full(SHAPE, 5.0), "POINTED"),
    ],
)
def test_every_way_to_state_the_noise_gives_its_variance(tmp_path, companion):
    [picture] = read(tmp_path, companion, image(SKY, ERRDATA="POINTED"))
    assert np.allclose(picture.variance, 25) and not picture.warnings


def test_relative_weights_are_scaled_to_the_noise_and_zero_is_no_data(tmp_path):
    [picture] = read(tmp_path, image(SKY, "SCI"), image(np.where(SPOTS, 0, 900.0), "WHT"))
    assert np.allclose(picture.variance, 25, rtol=0.25) and np.array_equal(picture.invalid, SPOTS)


@pytest.mark.parametrize(
    "mask, cards",
    [
        (image(SPOTS * 16, "DQ"), {}),
        (image(1 - SPOTS, "MASK"), {}),
        (image(np.where(SPOTS, 3, 2), "DQ"), {"TELESCOP": "JWST"}),
        (image(np.where(SPOTS, 4, 64), "DQ"), {"SDQFLAGS": 31}),
        (image(np.where(SPOTS, 33, 32), EXTTYPE="MASK", MP_BAD=0, MP_EDGE=5), {}),
    ],
)
def test_masks_mark_only_what_their_convention_condemns(tmp_path, mask, cards):
    [picture] = read(tmp_path, image(SKY, "SCI"), mask, **cards)
    assert np.array_equal(picture.invalid, SPOTS)


def test_a_mask_that_flags_most_pixels_is_not_used(tmp_path):
    [picture] = read(tmp_path, image(SKY, "SCI"), image(~SPOTS * 8, "FLAGS"))
    assert picture.invalid is None and "FLAGS" in picture.warnings[0]


def test_companions_find_their_picture_by_number(tmp_path):
    errors = [image(np.full(SHAPE, n), f"CHIP{n:.0f}.ERR") for n in (2.0, 1.0)]
    pictures = read(tmp_path, image(SKY, "CHIP1"), image(SKY, "CHIP2"), *errors)
    assert [picture.variance.max() for picture in pictures] == [1, 4]


@pytest.mark.parametrize(
    "names, variances",
    [
        ("G ERR R ERR", [1, 4]),
        ("G R ERR ERR", [1, 4]),
        ("G R R_ERR G_ERR", [4, 1]),
        ("G R ERR", [1, None]),
        ("G MODEL RESIDUAL ERR", [1]),
    ],
)
def test_companions_without_numbers_go_by_name_or_by_order(tmp_path, names, variances):
    levels = iter((1.0, 2.0))
    units = [
        image(np.full(SHAPE, next(levels)) if "ERR" in name else RNG.normal(90, 3, SHAPE), name)
        for name in names.split()
    ]
    pictures = read(tmp_path, *units)
    assert [None if p.variance is None else p.variance.max() for p in pictures] == variances
    assert ("because of its values: HDU R" in str(pictures[0].warnings)) == (len(pictures) == 2)


@pytest.mark.parametrize("suffix", [".fits.gz", ".fits.fz"])
def test_a_compressed_file_is_a_sky_with_a_stem_and_may_be_a_psf(run, tmp_path, suffix):
    write(path := tmp_path / f"m31{suffix}", read(tmp_path, image(SKY)))
    assert planes_of(files.read(path)[0], Foreign())[0].astronomical
    run(f"psf render box:size=3 -o m31-psf{suffix}")
    run(f"degrade {path.name} -o out.fits --psf {{stem}}-psf{suffix}")
    assert np.allclose(fits.getdata("out.fits", 1)[5, 5], SKY[4:7, 4:7].mean())


@pytest.mark.parametrize(
    "values, cards, is_picture",
    [
        (RNG.normal(90, 3, SHAPE), {}, True),
        (RNG.poisson(900, (40, 20)), {}, True),
        (SKY * 2, {}, True),
        (SPOTS * 4, {}, False),
        (np.add.outer(np.arange(24.0), np.arange(30) ** 1.01), {}, False),
        (1 / SKY, {}, False),
        (np.sqrt(SKY + 9), {}, False),
        (RNG.normal(90, 3, SHAPE), {"BUNIT": "km/s"}, False),
    ],
)
def test_a_unit_with_an_unheard_of_name_is_known_by_its_values(tmp_path, values, cards, is_picture):
    pictures = read(tmp_path, image(SKY, "HALPHA", BUNIT="adu"), image(values, "XYZ", **cards))
    assert len(pictures) == 1 + is_picture
    [warning] = pictures[0].warnings
    assert "XYZ" in warning and ("not restored" in warning) != is_picture


@pytest.mark.parametrize(
    "values, count, warned",
    [(1 / SKY, 1, True), (SKY + 9, 2, True), (RNG.normal(90, 3, SHAPE), 2, False)],
)
def test_a_unit_with_no_name_that_follows_the_picture_is_named(tmp_path, values, count, warned):
    pictures = read(tmp_path, image(SKY), image(values))
    assert len(pictures) == count and ("number 2" in str(pictures[0].warnings)) == warned


def test_other_units_come_out_byte_for_byte_and_checksums_hold(tmp_path):
    rows = np.array([np.arange(3, dtype="i4"), np.arange(1, dtype="i4")], object)
    table = fits.BinTableHDU.from_columns([fits.Column("A", "PJ()", array=rows)], name="CAT")
    scaled = image(SKY.copy(), "ERR")
    scaled.scale("int16", bscale=0.01, bzero=200)
    [picture] = read(tmp_path, image(SKY.astype("u2"), "SCI"), scaled, table)
    changed = [replace(picture, pixels=picture.pixels + 1)]
    assert write(tmp_path / "out.fits", changed, "made by " + "a long name " * 9) == []
    with fits.open(tmp_path / "in.fits") as old, fits.open(tmp_path / "out.fits") as new:
        assert [(u.verify_checksum(), u.verify_datasum()) for u in new] == [(1, 1)] * 4
        assert np.array_equal(new[1].data, old[1].data + 1)
        assert " ".join(new[1].header["HISTORY"]) == "made by" + " a long name" * 9
        tail = (tmp_path / "in.fits").read_bytes()[old.fileinfo(2)["hdrLoc"] :]
    assert (tmp_path / "out.fits").read_bytes().endswith(tail)
    assert "HDUs ERR, CAT" in write(tmp_path / "out.tif", changed)[0]


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "i4", "i8", "f4", "f8"])
@pytest.mark.parametrize("suffix", [".fits.gz", ".fits.bz2", ".fits.fz"])
def test_compressed_files_lose_nothing_either_way(tmp_path, suffix, dtype):
    values, packed = SKY.astype(dtype), tmp_path / f"a{suffix}"
    fits.writeto(tmp_path / "a.fits", values, fits.Header({"OBJECT": "M13"}), checksum=True)
    write(packed, files.read(tmp_path / "a.fits"))
    with fits.open(packed) as units:
        assert isinstance(units[-1], fits.CompImageHDU) == (suffix == ".fits.fz")
        assert np.array_equal(units[-1].data, values)
    with fits.open(packed, disable_image_compression=True) as units:
        assert units[-1].verify_checksum() == 1
    pictures = files.read(packed)
    assert pictures[0].format == suffix[1:]
    write(tmp_path / "b.fits", pictures)
    with fits.open(tmp_path / "b.fits") as [unit]:
        assert np.array_equal(unit.data, values) and unit.header["OBJECT"] == "M13"


@pytest.mark.parametrize("packer", [gzip, bz2])
def test_only_whole_fits_files_are_read_from_an_archive(tmp_path, packer):
    (path := tmp_path / "a").write_bytes(packer.compress(b"notes" * 99))
    assert formats.by_content(path) is None
    read(tmp_path, image(SKY))
    path.write_bytes(packer.compress((tmp_path / "in.fits").read_bytes())[:-200])
    with pytest.raises(RestoreError):
        files.read(path)


def test_a_unit_that_is_cut_off_is_not_lost_in_silence(tmp_path):
    read(tmp_path, image(SKY, "SCI"), image(SKY, "ERR"))
    (path := tmp_path / "in.fits").write_bytes(path.read_bytes()[: 3 * 2880 + 800])
    assert "after the last whole HDU" in write(tmp_path / "out.fits", files.read(path))[0]


@pytest.mark.parametrize(
    "cards, colour",
    [({"CTYPE3": "RGB"}, "rgb"), ({"PROGRAM": "Siril 1.2"}, "rgb"), ({}, "grey")],
)
def test_three_planes_become_a_colour_picture(tmp_path, cards, colour):
    cube = RNG.integers(0, 255, (3, *SHAPE), np.uint8)
    [picture] = read(tmp_path, image(cube, **cards))
    write(tmp_path / "out.png", [picture])
    write(tmp_path / "out.fits", [picture])
    assert picture.colour == colour and np.array_equal(fits.getdata(tmp_path / "out.fits"), cube)
    assert np.array_equal(Image.open(tmp_path / "out.png"), np.moveaxis(cube, 0, -1))
    with pytest.raises(RestoreError, match="stack"):
        write(tmp_path / "out.png", read(tmp_path, image(cube, CTYPE3="FREQ")))


@pytest.mark.parametrize(
    "cards, rows, pattern",
    [
        ({}, 24, "RGGB"),
        ({"XBAYROFF": 1}, 24, "GRBG"),
        ({"YBAYROFF": 1, "ROWORDER": "TOP-DOWN"}, 24, "GBRG"),
        ({"ROWORDER": "BOTTOM-UP"}, 24, "GBRG"),
        ({"ROWORDER": "BOTTOM-UP"}, 23, "RGGB"),
    ],
)
def test_the_colour_filter_is_that_of_the_first_rows_stored(tmp_path, cards, rows, pattern):
    [picture] = read(tmp_path, image(SKY[:rows], BAYERPAT="RGGB", **cards))
    assert picture.acquisition.colour_filter == pattern


@pytest.mark.parametrize(
    "cards, gain",
    [
        ({"GAIN": 2.5}, 2.5),
        ({"GAIN": 120, "XPIXSZ": 3.76}, None),
        ({"GAIN": 120, "XPIXSZ": 3.76, "EGAIN": 0.8}, 0.8),
        ({"GAIN": 2.5, "BUNIT": "MJy/sr"}, None),
        ({"GAIN": 2.5, "BUNIT": "ELECTRONS/S", "EXPTIME": 300}, 300),
    ],
)
def test_the_gain_is_in_electrons_to_a_unit_of_the_pixels(tmp_path, cards, gain):
    [picture] = read(tmp_path, image(SKY), RDNOISE=4, SATURATE=6e4, **cards)
    found = picture.acquisition
    assert (found.gain, found.read_noise, found.saturation) == (gain, 4, 6e4)
