"""Random blur and noise for training, with the PSF and noise level that the network is given."""

from typing import NamedTuple

import imagecodecs
import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.operators.blur import Blur, fft, gradient_spectrum
from restore_cli.psf import shapes as psf
from training.scenes import log_uniform


class Example(NamedTuple):
    scene: Array
    observed: Array
    transfer: Array
    """The transfer function of the PSF that the network is given, which may be slightly wrong."""
    noise: Array
    """The noise's standard deviation at each pixel, as (1, size, size)."""
    correlated: Array
    """1 if the noise is correlated, and otherwise 0."""


def random_psf(rng: np.random.Generator) -> Array:
    large = 3.0 if rng.random() < 0.08 else 1.0
    kind = rng.choice(9, p=[0.33, 0.2, 0.1, 0.1, 0.07, 0.09, 0.03, 0.04, 0.04])
    if kind == 0:
        path = psf.Shake(int(rng.uniform(7, 34) * large) | 1, int(rng.integers(2**31))).render()
        return ndimage.gaussian_filter(path, rng.uniform(0, 0.8))
    sigma = log_uniform(rng, 0.35, 2.8) * large
    minor = sigma * rng.choice([1, rng.uniform(0.5, 1)])
    shapes = [
        psf.Gaussian(sigma, minor=minor, angle=rng.uniform(0, 180)),
        psf.Moffat(log_uniform(rng, 1.3, 5) * large, log_uniform(rng, 1.01, 4)),
        psf.Disk(log_uniform(rng, 1, 9) * large),
        psf.Box(int(rng.integers(2, 13))),
        psf.Motion(log_uniform(rng, 3, 33) * large, rng.uniform(0, 180)),
        psf.Airy(log_uniform(rng, 1.5, 6)),
        psf.Rational(int(rng.integers(3, 11)) * 2 + 1),
        psf.Identity(),
    ]
    return shapes[kind - 1].render()


def perturb_psf(rng: np.random.Generator, kernel: Array) -> Array:
    """Return the PSF as a user might know it: rotated, scaled, and with measurement noise."""
    kernel = np.pad(kernel, 2)
    angle, scale = np.radians(rng.normal(0, 2.5)), 1 + rng.normal(0, 0.03)
    matrix = scale * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    origin = np.array(kernel.shape) // 2
    kernel = ndimage.affine_transform(kernel, matrix, origin - matrix @ origin, order=3)
    kernel = np.maximum(kernel * (1 + rng.normal(0, rng.uniform(0, 0.15), kernel.shape)), 0)
    return kernel / kernel.sum()


def equivalent_sigma(error: Array, blur: Blur) -> float:
    """Return the σ of white noise that would cause the same error in a Wiener filter's result."""
    spectrum = np.mean(np.abs(fft(error)) ** 2, axis=0) / error[0].size
    sigma = float(error.std()) + 1e-3
    for _ in range(2):
        penalty = (sigma / 20) ** 2 * (gradient_spectrum(blur.grid) + 0.02)
        gain = blur.power / (blur.power + penalty) ** 2
        sigma = float(np.sqrt((gain * spectrum).sum() / gain.sum()))
    return sigma


def add_camera_noise(rng: np.random.Generator, clean: Array) -> Array:
    """Add noise that is correlated by demosaicing or resampling, and often JPEG-compress the
    result."""
    noise = rng.normal(size=clean.shape) + rng.normal(size=clean.shape[1:]) * rng.uniform(0, 1.5)
    compress = rng.random() < 0.55 and clean.max() < 320
    width = rng.uniform(0 if compress else 0.45, 1.0)
    noise = ndimage.gaussian_filter(noise, (0, width, width), mode="wrap")
    noise *= np.sqrt(1 + rng.uniform(0, 3) * np.maximum(clean, 0) / 255)
    observed = clean + noise / noise.std() * log_uniform(rng, 0.4, 5)
    if not compress:
        return np.round(observed) if rng.random() < 0.5 else observed
    offset = np.round(min(0, 250 - observed.max()))
    pixels = np.clip(np.round(observed + offset), 0, 255).astype(np.uint8).transpose(1, 2, 0)
    encoded = imagecodecs.jpeg8_encode(pixels.squeeze().copy(), level=int(rng.uniform(65, 98)))
    decoded = np.atleast_3d(imagecodecs.jpeg8_decode(encoded)).transpose(2, 0, 1) - offset
    return np.where(observed + offset < 0, observed, decoded)


def degrade(rng: np.random.Generator, scene: Array, *, exact: bool = False) -> Example:
    """Blur a scene and add noise. With `exact`, white noise is commoner and always has the true
    PSF."""
    kernel = random_psf(rng)
    blur = Blur(kernel / kernel.sum(), scene.shape[1:])
    clean = blur(scene)
    kind = rng.choice(
        ["white", "poisson", "camera"], p=[0.7, 0.06, 0.24] if exact else [0.6, 0.1, 0.3]
    )
    if rng.random() < (0.6 if kind == "camera" else 0.08 * (not exact)):
        blur = Blur(perturb_psf(rng, kernel), blur.grid)
    sigma = log_uniform(rng, 0.4, 12) if rng.random() < 0.88 else log_uniform(rng, 0.1, 50)
    if kernel.max() > 0.3 and rng.random() < 0.7:  # Weak blur with weak noise is too easy.
        sigma = log_uniform(rng, 3, 30)
    noise = np.full((1, *blur.grid), sigma)
    if kind == "white":
        observed = clean + rng.normal(0, sigma, clean.shape)
        noise *= np.exp(rng.normal(0, 0.04))
    elif kind == "poisson":
        gain, read = sigma**2 / 100, sigma * rng.uniform(0.05, 0.5)
        observed = rng.poisson(np.maximum(clean, 0) / gain) * gain
        observed += rng.normal(0, read, clean.shape)
        level = ndimage.uniform_filter(observed.mean(axis=0, keepdims=True), (1, 5, 5))
        noise = np.sqrt(gain * np.maximum(level, 0) + read**2) * np.exp(rng.normal(0, 0.08))
    else:
        observed = add_camera_noise(rng, clean)
        noise[:] = equivalent_sigma(observed - blur(scene), blur) * np.exp(rng.normal(-0.1, 0.25))
    return Example(
        scene,
        observed.astype(np.float32),
        blur.transfer[None],
        np.maximum(noise, 0.05).astype(np.float32),
        np.full((1, 1, 1), kind == "camera", np.float32),
    )
