"""Other tools, run on grey images from 0 to 255. Each is given the true σ if it takes one."""

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.operators.blur import Blur, fft


def _with_margin(solver, image: Array, psf: Array) -> Array:
    """Run a solver that assumes a periodic image, with a margin that fades to the opposite edge."""
    from restore_cli.imaging.unobserved import extend_periodically

    height, width = image.shape
    grid = height + 2 * psf.shape[0], width + 2 * psf.shape[1]
    return solver(extend_periodically(image[None], grid)[0])[:height, :width]


def skimage_richardson_lucy(image: Array, psf: Array, sigma: float) -> Array:
    from skimage.restoration import richardson_lucy

    reach = max(psf.shape)
    padded = np.pad(image / 255, reach, "edge").clip(0).astype(np.float32)
    return 255 * richardson_lucy(padded, psf.astype(np.float32), 30)[reach:-reach, reach:-reach]


def skimage_wiener(image: Array, psf: Array, sigma: float) -> Array:
    from skimage.restoration import unsupervised_wiener

    return 255 * _with_margin(lambda y: unsupervised_wiener(y / 255, psf, rng=0)[0], image, psf)


def _diplib(name: str):
    def solve(image: Array, psf: Array, sigma: float) -> Array:
        import diplib

        arrays = (diplib.Image(np.ascontiguousarray(a, np.float32)) for a in (image, psf))
        return np.array(getattr(diplib, name)(*arrays))

    return solve


def bm3d_two_step(image: Array, psf: Array, sigma: float) -> Array:
    """Dabov et al. (2008): a regularised inverse, then a Wiener filter, each denoised by BM3D."""
    import bm3d

    np.trapz = np.trapezoid  # noqa: NPY201  (the package's coloured-noise path still calls it)

    def solve(observed: Array) -> Array:
        blur, level = Blur(psf, observed.shape), sigma / 255

        def denoised(gain: Array, stage: object) -> Array:
            kernel = np.fft.irfft2(gain, observed.shape)
            spectrum = np.abs(np.fft.fft2(kernel)) ** 2 * level**2 * observed.size
            return bm3d.bm3d(blur.filter(observed / 255, gain), spectrum, stage_arg=stage)

        noise, back = observed.size * level**2, blur.transfer.conj()
        pilot = denoised(back / (blur.power + 4e-4 * noise), bm3d.BM3DStages.HARD_THRESHOLDING)
        power = np.abs(fft(pilot)) ** 2
        return 255 * denoised(back * power / (blur.power * power + 5e-3 * noise), pilot)

    return _with_margin(solve, image, psf)


PEERS = {
    "scikit-image Richardson-Lucy": skimage_richardson_lucy,
    "scikit-image unsupervised Wiener": skimage_wiener,
    "DIPlib Richardson-Lucy": _diplib("RichardsonLucy"),
    "DIPlib FISTA": _diplib("FastIterativeShrinkageThresholding"),
    "bm3d two-step": bm3d_two_step,
}
