"""NumPy's masked arrays in the Python functions."""

import numpy as np
import pytest

from restore_cli import degrade, evaluate, restore

BLUR = "gaussian:sigma=1.2"


@pytest.mark.parametrize("fixture", ["grey", "colour"])
@pytest.mark.parametrize("job", [degrade, lambda *a, **k: restore(*a, "wiener", **k)])
def test_a_masked_array_acts_as_mask_does_and_keeps_its_mask(request, fixture, job):
    image = degrade(request.getfixturevalue(fixture), BLUR, noise=2)
    mask = np.zeros(image.shape, bool)
    np.atleast_3d(mask)[30:40, 50:60, 0] = True
    image[mask] = np.random.default_rng(0).integers(0, 256, mask.sum())
    result = job(np.ma.array(image, mask=mask, fill_value=9), BLUR)
    assert np.array_equal(result.mask, mask) and result.fill_value == 9
    assert np.array_equal(result.data, job(image, BLUR, mask=np.atleast_3d(mask)[..., 0]))
    assert not np.array_equal(result.data, job(image, BLUR))


def test_masked_pixels_are_not_scored():
    truth = np.full((16, 16), 100, np.uint8)
    candidate = np.ma.masked_equal(np.where(np.eye(16), 0, truth + 1).astype("u1"), 0)
    assert evaluate(candidate, truth)["psnr"] == pytest.approx(20 * np.log10(255), abs=1e-3)
    assert evaluate(truth, candidate)["mse"] == 1
