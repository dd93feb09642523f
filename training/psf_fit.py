"""Train the test of where a PSF fits: python -m training.psf_fit runs/fits.npz"""

import numpy as np
from scipy import ndimage
from torch import nn

from restore_cli.imaging import Array
from restore_cli.imaging.lights import ToneCurve
from restore_cli.imaging.operators.blur import Blur, gradient_spectrum
from restore_cli.imaging.perceptron import predict
from restore_cli.imaging.resampling import bin_image, shrink_kernel
from restore_cli.methods.network import blind
from restore_cli.pipeline import psf_fit
from restore_cli.psf import shapes
from restore_cli.psf.estimate.free_form import centre_kernel, rms_radius
from training import camera
from training.degradations import perturb_psf
from training.perceptron import fit, simulated_tables
from training.scenes import Scenes, log_uniform

SIDE, MARGIN = 176, 24
PENALTY = 0.004
"""The weight on |∇|² of the Wiener filter that stands in for the solver, on data without noise."""
INVISIBLE_ERROR = 6.0
"""A squared error that is added to each one before they are compared, in levels of 255."""


def random_blur(rng: np.random.Generator) -> tuple[Array, bool]:
    """Return a kernel, and whether it is a defocus."""
    match rng.choice(["shake", "motion", "defocus"], p=[0.45, 0.2, 0.35]):
        case "shake":
            path = shapes.Shake(int(rng.uniform(7, 24)) | 1, int(rng.integers(2**31))).render()
        case "motion":
            path = shapes.Motion(rng.uniform(5, 21), rng.uniform(0, 180)).render()
        case _:
            return camera.aperture(rng, rng.uniform(1.5, 8.5)), True
    return centre_kernel(ndimage.gaussian_filter(np.pad(path, 2), rng.uniform(0.2, 0.9))), False


def _other_blur(rng: np.random.Generator, kernel: Array, defocus: bool) -> tuple[Array, bool]:
    """Return the blur of a surface that the kernel does not describe."""
    match rng.choice(["sharp", "scaled", "other"], p=[0.25, 0.4, 0.35]):
        case "sharp":
            return shapes.Gaussian(rng.uniform(0.2, 0.8)).render(), False
        case "scaled":
            return shrink_kernel(kernel, log_uniform(rng, 0.6, 2.5)), defocus
    return random_blur(rng)


def _highlights(rng: np.random.Generator, light: Array) -> Array:
    """Return the light above white, of bright surfaces and of lamps.

    The pipeline removes it before deconvolution, so it does not count toward the gain. It makes the
    trial restorations ring, which the perceptron must not take for a wrong PSF.
    """
    lamps, count = np.zeros_like(light), rng.integers(25)
    lamps[0, *rng.integers(light.shape[1], size=(2, count))] = 10 ** rng.uniform(1, 3, count)
    surfaces = ((light - rng.uniform(0.6, 0.95)) / 0.3).clip(0, 1) ** 2 * rng.uniform(0, 10)
    return surfaces + ndimage.gaussian_filter(lamps, (0, *[rng.uniform(0.5, 2)] * 2))


def _deconvolved(light: Array, kernel: Array) -> Array:
    blur = Blur(kernel, light.shape[1:])
    penalty = PENALTY * gradient_spectrum(blur.grid)
    return blur.filter(light, blur.transfer.conj() / (blur.power + penalty))


def example(rng: np.random.Generator, scenes: Scenes) -> Array:
    """Return a row for some cells of one shot: the features, then the gain in decibels."""
    side, linear = SIDE + 2 * MARGIN, rng.random() < 0.2
    curve = camera.ToneCurve(1.0 if linear else rng.uniform(1.6, 2.5))
    sharp = curve.light(camera.random_scene(rng, scenes, side).mean(axis=0, keepdims=True))
    excess = _highlights(rng, sharp) if rng.random() < 0.4 else None
    main = random_blur(rng)
    other = _other_blur(rng, *main)
    cover = [0.0, 1.0, camera.silhouette(rng, side)][rng.choice(3, p=[0.4, 0.25, 0.35])]
    if main[1] and rng.random() < 0.4:  # A slanted surface, whose defocus changes gradually.
        cover = (camera.ramp(rng, side) * rng.uniform(0.5, 2) + 0.5).clip(0, 1)
        other = shrink_kernel(main[0], log_uniform(rng, 0.6, 1.7)), True
    light = glare = np.zeros_like(sharp)
    for (kernel, _), opacity in ((main, 1 - cover), (other, cover)):
        if np.any(opacity):
            light = light + opacity * camera.blurred(sharp, kernel)
            if excess is not None:
                glare = glare + opacity * camera.blurred(excess, kernel)
    given = centre_kernel(perturb_psf(rng, main[0])) if rng.random() < 0.7 else main[0]
    if main[1] and rng.random() < 0.6:  # The search fits a plain disk to any aperture.
        given = shapes.Disk(2**0.5 * rms_radius(main[0]) * rng.normal(0.97, 0.05)).render()

    def cropped(image: Array) -> Array:
        return image[..., MARGIN:-MARGIN, MARGIN:-MARGIN]

    def error(values: Array) -> Array:
        squares = np.square(values - cropped(curve.values(sharp)))[0]
        means = psf_fit.window_means(bin_image(squares, psf_fit.CELL), psf_fit.WINDOWS[0])
        return 10 * np.log10(means + INVISIBLE_ERROR)

    # Both restorations get the shot without its noise and its glare.
    clean, levels = (
        np.float32(cropped(curve.values(light))),
        np.ones((3, SIDE // 2, SIDE // 2), "f4"),
    )
    fallback = blind.restore(clean, levels, 1.0, None)
    gain = error(fallback) - error(cropped(curve.values(_deconvolved(light, given))))
    seen = np.repeat(cropped(light + glare), 3, axis=0).astype(np.float32)
    noise = camera.sensor_noise(rng, seen, curve, log_uniform(rng, 0.2, 5))
    observed = np.rint(curve.values(seen) + noise).clip(0, 255)
    observed = camera.compressed(rng, observed) if rng.random() < 0.55 else observed
    assumed = ToneCurve.LINEAR if linear else ToneCurve.SRGB
    features = psf_fit.cell_features(observed.mean(axis=0, dtype=np.float32), given, assumed)
    rows = np.dstack([features, gain.clip(-6, 6)])[::2, ::2]
    return rows.reshape(-1, rows.shape[2]).astype(np.float32)


def main() -> None:
    training, validation = simulated_tables(__doc__, example, 2000, SIDE + 2 * MARGIN)
    fit(psf_fit.WEIGHTS, training[:, :-1], training[:, -1:], 1, nn.SmoothL1Loss(), steps=5000)
    predicted, gain = predict(psf_fit.WEIGHTS, validation[:, :-1])[:, 0], validation[:, -1]
    rejected = predicted < -0.5
    print(f"Held-out cells: the median error is {np.median(np.abs(predicted - gain)):.2f} dB.")
    print(f"The PSF is rejected in {rejected[gain < -1].mean():.1%} of those that lose over 1 dB,")
    print(f"and in {rejected[gain > 1].mean():.1%} of those that gain over 1 dB.")


if __name__ == "__main__":
    main()
