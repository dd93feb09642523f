"""`--region`, the default of `--psf`, and the exposure of raw files."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from restore_cli import RestoreError, degrade, estimate_psf, restore, restore_with_record
from restore_cli.files.exposure import apply_exposure, automatic_stops
from restore_cli.files.picture import from_array
from restore_cli.pipeline.rectangle import Rectangle
from restore_cli.psf.shapes import Gaussian

REGION, INSIDE, CORE = (30, 20, 70, 60), np.s_[20:80, 30:100], np.s_[28:72, 38:92]
SCENE = np.kron(np.random.default_rng(0).uniform(30, 220, (12, 16)), np.ones((8, 8)))


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_a_region_is_restored_as_its_crop_is_and_the_rest_is_copied(dtype):
    blurred = degrade(SCENE, "gaussian:sigma=1.5", 1, dtype=dtype)
    mask = np.zeros(SCENE.shape, bool)
    mask[40:44, 50:54] = True
    result = restore(blurred, "gaussian:sigma=1.5", "wiener", region=REGION, mask=mask)
    alone = blurred.copy()
    alone[INSIDE] = restore(blurred[INSIDE], "gaussian:sigma=1.5", "wiener", mask=mask[INSIDE])
    assert np.array_equal(result[CORE], alone[CORE])
    assert (
        np.abs(result[20] - 1.0 * blurred[20]).max()
        < np.abs(alone[20] - 1.0 * blurred[20]).max() / 4
    )
    result[INSIDE] = blurred[INSIDE]
    assert np.array_equal(result, blurred)


def test_a_region_gets_its_own_part_of_a_varying_psf():
    kernels = np.zeros((1, 2, 17, 17))
    kernels[0, 0, 8, 8], wide = 1, Gaussian(1.5).render()
    kernels[0, 1] = np.pad(wide, (17 - len(wide)) // 2)
    blurred, region = degrade(SCENE, kernels, 1), (96, 0, 32, 96)
    varying, uniform = (restore(blurred, k, "wiener", region=region) for k in (kernels, wide))
    assert np.abs(varying - uniform).mean() < np.abs(blurred - uniform).mean() / 4


def test_the_psf_is_estimated_by_default_and_only_within_the_region():
    image, region = np.tile(SCENE, (1, 2)), (128, 0, 128, 96)
    image[:, 128:] = degrade(SCENE, "disk:radius=4", 1)
    record = restore_with_record(image, method="wiener", region=region).record
    assert record.psf_estimate.kind != "none" and record.region == region
    assert np.array_equal(
        estimate_psf(image, "disk", region=region), estimate_psf(image[:, 128:], "disk")
    )


@pytest.mark.parametrize("region", [(100, 0, 29, 10), (0, 0, 0, 5), (-1, 0, 5, 5), (1, 2, 3), "a"])
def test_a_bad_region_is_refused(region):
    with pytest.raises(RestoreError, match="region"):
        restore(SCENE, "none", region=region)


@given(*[st.integers(0, 10**6)] * 2, *[st.integers(1, 10**6)] * 2)
def test_a_region_is_parsed_as_it_is_written(x, y, width, height):
    assert Rectangle.parse(f"{x}, {y},{width} ,{height}") == (x, y, width, height)


def test_exposure_scales_the_midtones_and_clips_no_highlight():
    ramp = from_array(np.arange(0, 65536, 257, dtype=np.uint16)[None])
    brighter = apply_exposure(ramp, 2).pixels.ravel().astype(int)
    assert np.array_equal(brighter[:38], 4 * 257 * np.arange(38))
    assert (np.diff(brighter) > 0).all() and brighter[-1] == 65535
    assert np.array_equal(apply_exposure(ramp, 0).pixels, ramp.pixels)


@pytest.mark.parametrize(("light", "stops"), [(0.045, 2), (0.5, 0), (0, 3)])
def test_the_automatic_exposure_aims_at_middle_grey_within_limits(light, stops):
    picture = from_array(np.full((8, 8, 3), 65535 * light, np.uint16))
    assert automatic_stops(picture) == pytest.approx(stops, abs=0.01)
