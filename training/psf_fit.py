"""Train the test of where a PSF fits: python -m training.psf_fit runs/fits.npz"""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from restore_cli import restore_with_record
from restore_cli.imaging import Array
from restore_cli.imaging.lights import ToneCurve
from restore_cli.imaging.perceptron import predict
from restore_cli.imaging.resampling import bin_image, shrink_kernel
from restore_cli.pipeline import psf_fit
from restore_cli.psf import shapes
from restore_cli.psf.estimate.free_form import centre_kernel, rms_radius
from training import camera
from training.degradations import perturb_psf
from training.perceptron import fit, simulated_tables
from training.scenes import Scenes, log_uniform

SIDE, MARGIN = 176, 24
SHARPENED_RADII = 7.0, 10.0
"""The RMS radii of blur, in pixels, between which the blind network stops sharpening."""
INVISIBLE_ERROR = 6.0
"""A squared error that is added to each one before its logarithm is taken, in levels of 255."""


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

    The pipeline removes it before deconvolution, but it makes the trial restorations ring, which
    the perceptron must not take for a wrong PSF.
    """
    lamps, count = np.zeros_like(light), rng.integers(25)
    lamps[0, *rng.integers(light.shape[1], size=(2, count))] = 10 ** rng.uniform(1, 3, count)
    surfaces = ((light - rng.uniform(0.6, 0.95)) / 0.3).clip(0, 1) ** 2 * rng.uniform(0, 10)
    return surfaces + ndimage.gaussian_filter(lamps, (0, *[rng.uniform(0.5, 2)] * 2))


def _restorations(observed: Array, kernel: Array, curve: ToneCurve, binning: int) -> list[Array]:
    """Restore a shot with the PSF and without it. A binned shot stands for one with wider blur."""
    sharpen = float(np.interp(binning * rms_radius(kernel), SHARPENED_RADII, (1, 0)))
    return [
        restore_with_record(observed, kernel, "network", tone_curve=curve.value).image,
        restore_with_record(observed, "none", "photo", params={"sharpen": sharpen}).image,
    ]


def example(rng: np.random.Generator, scenes: Scenes) -> Array:
    """Return a row for some cells of one shot: the features, then three means.

    Those are of the squared error with the PSF, of that without it, and of the errors' product.
    """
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

    seen = np.repeat(cropped(light + glare), 3, axis=0).astype(np.float32)
    noise = camera.sensor_noise(rng, seen, curve, log_uniform(rng, 0.2, 5))
    observed = np.rint(curve.values(seen) + noise).clip(0, 255)
    observed = camera.compressed(rng, observed) if rng.random() < 0.55 else observed
    assumed = ToneCurve.LINEAR if linear else ToneCurve.SRGB
    observed = np.uint8(observed.mean(axis=0).round())
    binning = 1 + (rms_radius(given) > psf_fit.LARGEST_RADIUS / 2 and rng.random() < 0.35)
    truth = cropped(curve.values(sharp if excess is None else sharp + excess))[0].clip(0, 255)
    first, second = (each - truth for each in _restorations(observed, given, assumed, binning))
    products = bin_image(np.stack([first**2, second**2, first * second]), psf_fit.CELL)
    means = ndimage.uniform_filter(products, psf_fit.WINDOWS[0], axes=(1, 2))
    features = psf_fit.cell_features(np.float32(observed), given, assumed, binning)
    rows = np.dstack([features, *means])[::2, ::2]
    return rows.reshape(-1, rows.shape[2]).astype(np.float32)


def error(logits: Tensor, means: Tensor) -> Tensor:
    """Return the mean over the cells of the mixture's error, in decibels."""
    weight, (first, second, product) = torch.sigmoid(logits[:, 0]), means.T
    mixed = weight**2 * first + (1 - weight) ** 2 * second + 2 * weight * (1 - weight) * product
    return 10 * torch.log10(mixed + INVISIBLE_ERROR).mean()


def main() -> None:
    training, validation = simulated_tables(__doc__, example, 2400, SIDE + 2 * MARGIN)
    fit(psf_fit.WEIGHTS, training[:, :-3], training[:, -3:], 1, error, steps=5000)
    logits = torch.from_numpy(predict(psf_fit.WEIGHTS, validation[:, :-3]))
    means = torch.from_numpy(validation[:, -3:])
    for label, fixed in (("with", 20), ("without", -20)):
        gain = error(torch.full_like(logits, fixed), means) - error(logits, means)
        print(f"Held-out cells: the mixture gains {gain:.2f} dB over restoring {label} the PSF.")


if __name__ == "__main__":
    main()
