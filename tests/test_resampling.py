"""Each resampler is compared with brute force or with SciPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal

from restore_cli.imaging import resampling

shapes = st.tuples(st.integers(1, 12), st.integers(1, 12))
factors = st.integers(1, 4)


def random(shape):
    return np.random.default_rng(0).random(shape) + 0.1


def decimated(kernel, taps, factor, shape):
    """Convolve with separable taps, and keep every `factor`th sample around the origin."""
    filtered = signal.convolve(np.pad(kernel, 12), np.outer(taps, taps), "same", "direct")
    axes = zip(filtered.shape, shape, strict=True)
    return filtered[np.ix_(*(n // 2 + factor * (np.arange(m) - m // 2) for n, m in axes))]


@given(shapes, st.sampled_from([1, 3, 5]))
def test_shrinking_by_an_odd_factor_sums_blocks(shape, factor):
    found = resampling.shrink_kernel(kernel := random(shape), factor)
    assert np.allclose(found, decimated(kernel, np.ones(factor), factor, found.shape))


@given(shapes, factors)
def test_a_binned_kernel_is_filtered_by_two_boxes(shape, factor):
    found = resampling.bin_kernel(kernel := random(shape), factor)
    taps = np.convolve(np.ones(factor), np.ones(factor)) / factor
    assert np.allclose(found, decimated(kernel, taps, factor, found.shape))
    assert np.isclose(found.sum(), kernel.sum())


@given(shapes)
def test_a_halved_kernel_is_filtered_by_the_half_band(shape):
    found = resampling.halve_kernel(kernel := random(shape))
    assert np.allclose(found, decimated(kernel, resampling.HALF_BAND, 2, found.shape))


@given(shapes, st.floats(0.3, 3))
def test_resampling_conserves_flux(shape, step):
    found = resampling.resample_kernel(kernel := np.pad(random(shape), 1), (step, step))
    assert np.isclose(found.sum(), kernel.sum()) and found.min() > -1e-12


@given(st.floats(0.5, 3))
def test_zooming_is_linear_interpolation(factor):
    kernel, positions = random((5, 7)), (np.indices((15, 15)) - 7) / factor + [[[2]], [[3]]]
    expected = ndimage.map_coordinates(kernel, positions, order=1, mode="grid-constant")
    assert np.allclose(resampling.zoom_kernel(kernel, factor, (15, 15)), expected / expected.sum())


@given(shapes, factors)
def test_binning_averages_blocks_without_overflow(shape, factor):
    blocks = np.uint8(230 * random((2, shape[0], factor, shape[1], factor)))
    image = np.pad(blocks.reshape(2, shape[0] * factor, -1), [(0, 0), *[(0, factor - 1)] * 2])
    assert np.allclose(resampling.bin_image(image, factor), blocks.mean(axis=(2, 4)))
