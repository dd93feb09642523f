import numpy as np
import pytest
from conftest import psnr
from scipy import ndimage

from restore_cli import threads
from restore_cli.denoisers import bm3d, pde, reference, wavelet
from restore_cli.denoisers.bm3d_kernels import match_blocks


def noisy(image, sigma=25):
    planes = np.float32(np.atleast_3d(image).transpose(2, 0, 1))
    return planes, planes + sigma * np.random.default_rng(0).standard_normal(planes.shape, "f4")


@pytest.mark.parametrize("search_radius, most", [(16, 32), (16, 16), (8, 16)])
def test_matching_agrees_with_brute_force(search_radius, most):
    image = np.random.default_rng(0).random((48, 48), np.float32) * 255
    members, counts = match_blocks(
        image.ravel(), 48, np.array([20 * 48 + 19]), search_radius, 1e12, most
    )
    patches = np.lib.stride_tricks.sliding_window_view(image, (8, 8))
    distances = ((patches - patches[20, 19]) ** 2).sum(axis=(2, 3))
    best = np.sort(
        distances[20 - search_radius : 20 + search_radius, 19 - search_radius : 19 + search_radius],
        axis=None,
    )[:most]
    assert counts[0] == most
    assert np.allclose(distances[np.divmod(members[0, :most], 48)], best, rtol=1e-3)


@pytest.mark.parametrize("name", ["grey", "colour"])
def test_bm3d_is_as_good_as_its_authors(name, request):
    clean, image = noisy(request.getfixturevalue(name))
    assert psnr(bm3d.denoise(image, 25), clean) > psnr(reference.denoise(image, 25), clean) - 0.25


def test_bm3d_is_the_same_for_any_number_of_threads(colour):
    results = []
    for count in (1, 3):
        with threads.limited(count):
            results.append(bm3d.denoise(noisy(colour)[1], 25))
    assert np.array_equal(*results)


@pytest.mark.parametrize("denoise", [bm3d.denoise, reference.denoise, wavelet.denoise, pde.denoise])
@pytest.mark.parametrize("shape", [(1, 8, 8), (1, 1, 30), (3, 9, 11)])
def test_tiny_and_colourless_images_survive(denoise, shape):
    image = np.broadcast_to(np.linspace(100, 110, shape[2], dtype="f4"), shape).copy()
    assert np.abs(denoise(image, 2) - image).max() < 4


def test_sure_let_beats_bayes_shrink(camera):
    from skimage.restoration import denoise_wavelet

    clean, image = noisy(camera[:256, 128:384], 20)
    peer = denoise_wavelet(image[0] / 255, 20 / 255, "sym8", rescale_sigma=False) * 255
    assert psnr(wavelet.sure_let(image, 20), clean) > psnr(peer, clean)


@pytest.mark.parametrize("improved", [True, False])
def test_diffusion_follows_equation_12(grey, improved):
    u = np.float64(grey)
    for _ in range(10):
        s = ndimage.laplace(u)
        u = u - pde.TIME_STEP * ndimage.laplace(s / (1 + (s / 2) ** 2) ** (0.5 if improved else 1))
    assert np.allclose(
        pde.diffuse(grey[None], 10 * pde.TIME_STEP, 2, improved=improved), u, atol=1e-2
    )


def test_only_the_improved_diffusion_removes_impulses():
    image = np.pad(np.float32([[[120]]]), ((0, 0), (10, 10), (10, 10)))
    assert pde.diffuse(image, 24).max() < 15 < 110 < pde.diffuse(image, 24, improved=False).max()
