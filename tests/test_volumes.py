"""Z-stacks as volumes: the blur, the solver, blocks, and the commands."""

import json

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import restore_cli
from benchmarks.specimens import Microscope, matched_psnr, simulate_stack
from restore_cli.imaging import tiles
from restore_cli.imaging.operators.volume import VolumeBlur
from restore_cli.pipeline.layout import VOLUME_RULES

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CONFOCAL = Microscope("confocal:na=1.2,wavelength=520,immersion=1.333", (0.2, 0.07, 0.07))
WIDEFIELD = Microscope("widefield:na=1.2,wavelength=520,immersion=1.333", (0.3, 0.11, 0.11))
FLAGS = f"--psf {CONFOCAL.psf} --voxel-size 0.2,0.07,0.07"
SHAPE = 16, 40, 40


def sizes(most):
    return st.tuples(*[st.integers(1, most)] * 3)


def restored(image, microscope=CONFOCAL, **options):
    options = {"voxel_size": microscope.voxel, "dtype": "float32"} | options
    image, record = restore_cli.restore_with_record(image, microscope.psf, **options)
    return image, record.planes[0]


def error(image, truth):
    return np.sqrt(np.mean((np.float64(image) - truth) ** 2))


@pytest.fixture(scope="module")
def stack():
    return simulate_stack("membranes", CONFOCAL, 200, SHAPE, 1)


@pytest.fixture(scope="module")
def plain(stack):
    return restored(stack.observed)[0]


@pytest.mark.parametrize(
    ("specimen", "optics"), [("filaments", CONFOCAL), ("membranes", WIDEFIELD)]
)
def test_an_absorbing_specimen_is_restored_as_well_as_its_negative(specimen, optics):
    bright = simulate_stack(specimen, optics, 5000, (16, 64, 64), 2)
    scale = 24000 / (bright.truth.max() - bright.offset)
    light, truth = (30000 - scale * (np.float64(x) - bright.offset) for x in bright[:2])
    image = np.uint16(np.random.default_rng(0).poisson(light))
    result, record = restored(image, optics)
    negative = 40000 - restored(40000 - image, optics)[0]
    assert error(result, truth) < min(1.05 * error(negative, truth), 0.9 * error(image, truth))
    assert "absorbing" in record.notes[0] and not record.warnings
    assert result.mean() == pytest.approx(image.mean(), rel=1e-3)


@given(sizes(9), sizes(6))
def test_the_blur_is_convolution_and_has_its_adjoint(grid, shape):
    rng = np.random.default_rng(0)
    kernel, (x, y) = rng.random(shape), rng.random((2, *grid), np.float32)
    blur = VolumeBlur(kernel, grid)
    shifted = (
        value * np.roll(x, np.subtract(place, np.array(shape) // 2), (0, 1, 2))
        for place, value in np.ndenumerate(kernel)
    )
    assert blur(x) == pytest.approx(sum(shifted), rel=1e-4)
    assert np.vdot(blur(x), y) == pytest.approx(np.vdot(x, blur.adjoint(y)), rel=1e-4)


@given(sizes(150), st.integers(10**4, 10**6))
def test_blocks_write_every_voxel_once(shape, most):
    written = np.zeros(shape, np.uint8)
    for block in tiles.split(shape, tiles.cheapest(shape, VOLUME_RULES, most), VOLUME_RULES):
        written[block.source][block.inner] += 1
    assert (written == 1).all()


@pytest.mark.parametrize(("boundary", "mode"), [("reflect", "reflect"), ("periodic", "wrap")])
def test_degrade_convolves_along_z_too(boundary, mode):
    rng = np.random.default_rng(0)
    scene, kernel = rng.random((9, 12, 14)), rng.uniform(0.5, 1, (3, 5, 5))
    found = restore_cli.degrade(scene, kernel, boundary=boundary)
    exact = ndimage.convolve(scene, kernel / kernel.sum(), mode=mode)
    assert found == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize(("method", "gain"), [(None, 6), ("richardson-lucy", 3), ("wiener", 3)])
def test_each_method_gains_and_keeps_the_total(stack, method, gain):
    image, _ = restored(stack.observed, method=method)
    assert error(image, stack.truth) < error(stack.observed, stack.truth) / 10 ** (gain / 20)
    assert image.sum(dtype=float) == pytest.approx(stack.observed.sum(), rel=1e-4)


def test_the_camera_s_offset_and_gain_are_found():
    scene = np.pad(np.full((6, 20, 20), 300.0), [(5, 5), (14, 14), (14, 14)])
    light = restore_cli.degrade(scene, CONFOCAL.psf, voxel_size=CONFOCAL.voxel).clip(0)
    rng = np.random.default_rng(0)
    _, record = restored(2.5 * rng.poisson(light) + rng.normal(400, 3, light.shape))
    assert record.volume.background == pytest.approx(400, abs=3)  # the read noise
    assert record.noise.gain == pytest.approx(2.5, rel=0.15)


def test_the_result_follows_the_file_s_units(stack, plain):
    other, _ = restored(stack.observed * 1e-6 - 3)
    assert error((other + 3.0) * 1e6, plain) < 0.02 * plain.std()


def test_flicker_is_evened_out():
    steady, flickering = (
        simulate_stack("membranes", WIDEFIELD._replace(flicker=flicker), 500, (24, 40, 40), 2)
        for flicker in (0, 0.05)
    )
    image, record = restored(flickering.observed, WIDEFIELD)
    best = matched_psnr(restored(steady.observed, WIDEFIELD)[0], steady.truth)
    assert record.volume.flicker == pytest.approx(0.05, rel=0.4)
    assert matched_psnr(image, flickering.truth) > best - 1


def test_blocks_leave_no_seams():
    stack = simulate_stack("nuclei", WIDEFIELD, 500, (16, 40, 176), 3)
    whole, _ = restored(stack.observed, WIDEFIELD)
    tiled, record = restored(stack.observed, WIDEFIELD, memory="64M")
    assert record.tiles > 1
    assert tiled.mean() - stack.offset == pytest.approx(whole.mean() - stack.offset, rel=0.05)
    by_column = np.sqrt(np.mean((tiled - whole) ** 2, axis=(0, 1)))
    assert by_column.max() < 0.3 * error(whole, stack.truth)


def test_gaps_stay_and_hot_pixels_go_and_neither_spreads(stack, plain):
    spoilt = np.float32(stack.observed)
    spoilt[:, 5:9, 5:9], spoilt[:, 30, 30] = np.nan, 30_000
    image, record = restored(spoilt)
    assert np.array_equal(np.isnan(image), np.isnan(spoilt))
    assert record.pixels.defect == len(spoilt)
    known = np.isfinite(image)
    assert error(image[known], stack.truth[known]) < 1.1 * error(plain, stack.truth)


def test_fill_stays_and_does_not_darken_its_neighbours(stack, plain):
    skewed = stack.observed.copy()
    fill = np.broadcast_to(np.arange(40) < np.arange(16)[:, None, None], SHAPE)
    skewed[fill] = 0
    image, record = restored(skewed)
    assert record.pixels.foreign == fill.sum() and not image[fill].any()
    assert error(image[~fill], stack.truth[~fill]) < 1.3 * error(plain, stack.truth)


@pytest.mark.parametrize("black", [300, 900])
def test_a_raised_black_level_gets_a_warning_and_is_neither_fill_nor_flicker(black):
    z, y, x = np.ogrid[:12, :32, :40]
    balls = sum(((z - 4) * 2) ** 2 + (y - 15) ** 2 + (x - n) ** 2 < 30 for n in (12, 27))
    light = restore_cli.degrade(3000.0 * balls, CONFOCAL.psf, voxel_size=CONFOCAL.voxel)
    counts = np.random.default_rng(0).normal(light, 60) - black
    _, record = restored(np.uint16(counts.clip(0)))
    assert record.pixels.foreign == 0 and record.volume.flicker < 0.01
    assert "that the stack is raw" in record.warnings[0]


@pytest.fixture(scope="module")
def spots():
    rng = np.random.default_rng(0)
    truth = 1e5 * (rng.random(SHAPE) < 0.005)
    light = restore_cli.degrade(truth, CONFOCAL.psf, voxel_size=CONFOCAL.voxel)
    return truth + 100, np.uint16(100 + rng.poisson(light.clip(0)))


def test_crowded_spots_are_resolved_and_not_blamed_on_the_psf(spots):
    truth, observed = spots
    image, record = restored(observed)
    assert not record.warnings and record.iterations > 12
    assert matched_psnr(image, truth) > matched_psnr(observed, truth) + 5


def test_a_psf_that_is_too_wide_gets_a_warning(spots):
    _, record = restored(
        spots[1], voxel_size=np.divide(CONFOCAL.voxel, 2).tolist(), method="wiener"
    )
    assert "only roughly" in record.warnings[0]


def test_threads_do_not_change_the_result(run, stack):
    np.save("in.npy", stack.observed)
    for jobs in (1, 2):
        run(f"restore in.npy -o {jobs}.npy -j {jobs} {FLAGS}")
    assert np.array_equal(np.load("1.npy"), np.load("2.npy"))


@pytest.mark.parametrize("shape", [(2, 20, 20), (3, 5, 7), (30, 1, 9)])
@pytest.mark.parametrize("spread", [0, 5])
def test_tiny_and_constant_stacks_come_through(shape, spread):
    image, _ = restored(np.random.default_rng(0).normal(100, spread, shape))
    assert image.shape == shape and np.abs(image - 100).max() <= 6 * spread


def test_a_flat_psf_still_restores_plane_by_plane(stack):
    planes = restore_cli.restore(stack.observed[:5], "gaussian:sigma=1.5", "wiener")
    alone = restore_cli.restore(stack.observed[2], "gaussian:sigma=1.5", "wiener")
    assert np.array_equal(planes[2], alone)


def test_what_cannot_take_volumes_says_so(run, stack):
    np.save("in.npy", stack.observed)
    np.save("plane.npy", stack.observed[0])
    refusal = run(f"restore in.npy -o out.npy -m huber {FLAGS}", 3).stderr
    assert "cannot take volumes" in refusal
    run(f"psf render {CONFOCAL.psf} --voxel-size 0.2,0.07,0.07 -o psf.tif")
    assert "no stack along Z" in run("restore plane.npy -o out.npy --psf psf.tif", 3).stderr


def test_the_commands_take_volumes_from_degrade_to_compare(run, stack):
    np.save("truth.npy", stack.truth)
    run(f"degrade truth.npy -o in.npy --noise poisson:gain=1 {FLAGS}")
    record = json.loads(run(f"restore in.npy -o out.npy --json {FLAGS}").stdout)
    assert len(record["psf_shape"]) == 3 and record["volume"]["psf_error"] < 0.01
    scores = run("evaluate out.npy --reference truth.npy --degraded in.npy --json").stdout
    assert json.loads(scores)["mean"]["isnr"] > 4
    table = run(f"compare in.npy --reference truth.npy -o trials {FLAGS}").stdout
    assert all(name in table for name in ("learned", "richardson-lucy", "wiener"))


def write_ome(path, pixels, **changes):
    """Two channels at two times."""
    channels = {"AcquisitionMode": ["LaserScanningConfocalMicroscopy"] * 2}
    metadata = {"axes": "TCZYX", "Channel": channels | {"EmissionWavelength": [520, 610]}}
    metadata |= {"PhysicalSizeZ": 0.2, "PhysicalSizeY": 0.07, "PhysicalSizeX": 0.07}
    tifffile.imwrite(path, np.broadcast_to(pixels, (2, 2, *pixels.shape)), metadata=metadata)
    lens = '<Objective ID="Objective:0" LensNA="{na}"/>'
    used = '<ObjectiveSettings ID="Objective:0" RefractiveIndex="1.333"/>'
    xml = tifffile.tiffcomment(path).replace("<Pixels", f"{used}<Pixels")
    instrument = f'<Instrument ID="Instrument:0">{lens.format(**changes)}</Instrument>'
    tifffile.tiffcomment(path, xml.replace("<Image ", f"{instrument}<Image ").encode())


def test_auto_builds_each_channel_s_psf_from_the_file(run, stack, plain):
    write_ome("in.ome.tif", stack.observed, na=1.2)
    said = run("restore in.ome.tif -o out.ome.tif --psf auto --dtype float32").stderr
    assert "confocal:na=1.2,wavelength=520" in said and "wavelength=610" in said
    (green, red), later = tifffile.imread("out.ome.tif")
    assert np.array_equal(green, plain) and np.array_equal(later, [green, red])
    assert error(red, green) > 0.05 * green.std()
    again = run("psf estimate in.ome.tif").stdout.strip()
    assert again in said
    run(f"degrade in.ome.tif -o twice.ome.tif --psf '{again}'")


def test_auto_warns_of_absurd_optics_and_goes_on_in_two_dimensions(run, stack):
    write_ome("in.ome.tif", stack.observed[:2], na=1.45)
    record = json.loads(run("restore in.ome.tif -o out.ome.tif --psf auto --json").stdout)
    assert "na=1.45 is above" in record["warnings"][0] and len(record["psf_shape"]) == 2
