"""Huge PSFs and stacks of tiny planes: little work, and the right result."""

import numpy as np
import pytest
from conftest import psnr
from hypothesis import given
from hypothesis import strategies as st

from restore_cli import degrade, restore, restore_with_record
from restore_cli.pipeline import sheets

BLUR = "motion:length=4,angle=30"


@pytest.mark.filterwarnings("ignore:the PSF is far wider", "ignore:it is")
@given(st.integers(1, 9), st.integers(32, 70), st.sampled_from(["reflect", "periodic"]))
def test_a_folded_kernel_blurs_as_the_whole_one(side, width, boundary):
    rng = np.random.default_rng(width)
    scene, kernel = rng.random((side, 7)), 1 + rng.random((width, 40))
    margins = [(n - 1 - n // 2, n // 2) for n in kernel.shape]
    wide = np.pad(scene, margins, "wrap" if boundary == "periodic" else "symmetric")
    windows = np.lib.stride_tricks.sliding_window_view(wide, kernel.shape)
    expected = (windows * kernel[::-1, ::-1]).sum(axis=(2, 3)) / kernel.sum()
    assert np.allclose(degrade(scene, kernel, boundary=boundary), expected, atol=1e-5)


def test_the_work_for_a_huge_psf_follows_the_image(grey):
    _, record = restore_with_record(grey[:20, :30], "gaussian:sigma=100", "wiener")
    assert record.psf_shape == (41, 61) and "far wider" in record.warnings[0]


@pytest.fixture(scope="module")
def stamps(camera):
    """Cut from a larger scene, so that light comes in from beyond each."""
    return [
        image[100:220, 180:300].reshape(10, 12, 10, 12).swapaxes(1, 2).reshape(-1, 12, 12)
        for image in (np.float32(camera), degrade(np.float32(camera), BLUR))
    ]


@pytest.fixture
def solved(monkeypatch):
    """The shapes of the planes that go through the pipeline."""
    shapes, restore_frame = [], sheets.restore_frame

    def noted(plane, *arguments):
        shapes.append(plane.pixels.shape)
        return restore_frame(plane, *arguments)

    monkeypatch.setattr(sheets, "restore_frame", noted)
    return shapes


def test_tiny_planes_do_nearly_as_well_on_a_sheet_as_alone(stamps, solved):
    truth, noisy = stamps[0], degrade(stamps[1], "none", 2)
    together, record = restore_with_record(noisy, BLUR, "wiener")
    assert len(solved) < 8 and len(record.planes) == 100
    alone = restore(noisy[::4], BLUR, "wiener")
    assert psnr(together[::4], truth[::4]) > psnr(alone, truth[::4]) - 1


def test_periodic_planes_on_a_sheet(stamps, solved):
    truth = np.tile(stamps[0], (5, 1, 1))
    noisy = degrade(truth, BLUR, 2, boundary="periodic")
    together = restore_with_record(noisy, BLUR, "wiener", boundary="periodic").image
    assert len(solved) < 8 and psnr(together, truth) > psnr(noisy, truth) + 3


def test_unlike_planes_keep_their_own_level_noise_and_holes(stamps):
    truth, noisy = stamps[0], degrade(stamps[1], "none", 2).astype(float)
    noisy[3], noisy[4], noisy[5, 6, 7] = 9, np.nan, np.nan
    noisy[50:75] *= 1e-4
    noisy[75:] += 1e7
    result = restore_with_record(noisy, BLUR, "wiener").image
    assert (result[3] == 9).all() and np.array_equal(np.isnan(result), np.isnan(noisy))
    assert psnr(result[50:75] * 1e4, truth[50:75]) > psnr(noisy[50:75] * 1e4, truth[50:75]) + 1
    assert psnr(result[75:] - 1e7, truth[75:]) > psnr(noisy[75:] - 1e7, truth[75:]) + 1


@pytest.mark.parametrize("shape", [(100, 1, 5), (120, 2, 2, 3), (10, 10, 5, 1, 1)])
def test_planes_of_a_few_pixels(shape, solved):
    stack = np.random.default_rng(0).integers(100, 110, shape, "u1")
    result = restore_with_record(stack, "box:size=3", "wiener").image
    assert result.shape == shape and np.abs(result - 104.5).max() < 40 and len(solved) < 8


def test_a_list_of_huge_psfs_is_refused(run, folder, tmp_path):
    boxes = ", ".join(f"box:size={2047 - n}" for n in range(999))
    (tmp_path / "c.yaml").write_text(f"psfs: [{boxes}]")
    assert "limit" in run(f"degrade {folder(count=1)} -o out -c c.yaml", code=2).stderr
