"""A simulated camera: a lens with a limited depth of field, a Bayer sensor, and its processing.

Images are (3, height, width) on a scale of 255. The ranges of the random settings are meant to span
everything from a large sensor in daylight to a phone at night.
"""

from typing import NamedTuple

import imagecodecs
import numpy as np
import scipy.fft
from PIL import Image
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.colour import from_opponent, to_opponent
from restore_cli.imaging.noise_model import NoiseBands
from restore_cli.imaging.operators.blur import Blur
from restore_cli.psf import shapes
from training.scenes import Scenes, dead_leaves, log_uniform, text

MARGIN = 16
"""The pixels that are cut from each side of a shot, because the blur wraps around there."""
LARGEST_RADIUS = 10.5
"""The widest defocus that is to be undone, in pixels."""
BACKGROUND_RADII = 14, 24
"""The range of a defocus that is taken as intended, and is to be kept, in pixels."""
BLACK_OFFSET = 0.003
"""The light, as a fraction of white, that gives the tone curve a finite slope at black."""


class ToneCurve(NamedTuple):
    """A power law with a linear toe. Light is 1 at white."""

    gamma: float

    def light(self, values: Array) -> Array:
        toe = BLACK_OFFSET ** (1 / self.gamma)
        return (values.clip(0) * ((1 - toe) / 255) + toe) ** self.gamma - BLACK_OFFSET

    def values(self, light: Array) -> Array:
        toe = BLACK_OFFSET ** (1 / self.gamma)
        encoded = (light.clip(0, 1 - BLACK_OFFSET) + BLACK_OFFSET) ** (1 / self.gamma)
        return (encoded - toe) * (255 / (1 - toe))


class Shot(NamedTuple):
    observed: Array
    clean: Array
    """The same shot without noise or compression."""
    sharp: Array
    """The same without blur too, except for a background that is far out of focus."""
    noise: NoiseBands
    """The noise before compression."""


def bands_of(noise: Array) -> NoiseBands:
    """Measure a known noise image in three levels of the orthonormal Haar transform."""
    image, powers = to_opponent(noise), []
    for _ in range(3):
        a, b, c, d = (image[:, row::2, column::2] for row, column in np.ndindex(2, 2))
        details = np.stack([a - b + c - d, a + b - c - d, a - b - c + d]) / 2
        powers.append(np.square(details).mean(axis=(0, 2, 3)))
        image = (a + b + c + d) / 2
    coarse = np.mean(powers[1:], axis=0)
    return NoiseBands(*np.sqrt([powers[0][0], coarse[0], coarse[1:].mean()]).tolist())


def blurred(image: Array, kernel: Array) -> Array:
    return Blur(kernel, image.shape[1:])(image)


def _smoothed(image: Array, sigma: float) -> Array:
    """Apply a periodic Gaussian filter."""
    spectrum = ndimage.fourier_gaussian(scipy.fft.rfft2(image), (0, sigma, sigma), image.shape[2])
    return scipy.fft.irfft2(spectrum, image.shape[1:])


def aperture(rng: np.random.Generator, radius: float) -> Array:
    """Return a defocus PSF: a slightly oval disk with a soft rim and an uneven brightness."""
    softness = rng.uniform(0.2, 0.4) + radius * rng.uniform(0, 0.4) ** 2
    reach = int(radius + 3 * softness + 1)
    rows, columns = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    turned = (rows + 1j * columns) * np.exp(1j * rng.uniform(0, np.pi))
    distance = np.hypot(turned.real, turned.imag / rng.uniform(0.8, 1))
    kernel = 1 - np.tanh((distance - radius) / (2 * softness))
    kernel *= 1 + rng.uniform(-0.4, 0.4) * np.minimum(distance / radius, 1) ** 2
    return kernel / kernel.sum()


def _defocus(rng: np.random.Generator) -> Array:
    wide = rng.random() < 0.6
    return aperture(rng, rng.uniform(2.5, LARGEST_RADIUS) if wide else rng.uniform(0.8, 4))


def ramp(rng: np.random.Generator, size: int) -> Array:
    """Return a plane that rises by about 1 across the frame, in a random direction."""
    rows, columns = np.mgrid[:size, :size].astype(np.float32) / size - 0.5
    angle = rng.uniform(0, 2 * np.pi)
    return (rows * float(np.sin(angle)) + columns * float(np.cos(angle)))[None]


def silhouette(rng: np.random.Generator, size: int) -> Array:
    """Return the opacity of a random object that covers about half of the frame."""
    field = _smoothed(rng.standard_normal((1, size, size), np.float32), size / 8)
    field = (field - field.mean()) / field.std() + 6 * ramp(rng, size)
    return (field * size / 8 + 0.5).clip(0, 1)


def _at_one_depth(rng: np.random.Generator, light: Array) -> tuple[Array, Array]:
    """Return a surface as the lens images it, and as it is to be restored."""
    shares = {"sharp": 27, "defocus": 39, "slant": 10, "soft": 12, "motion": 7, "background": 5}
    match rng.choice([*shares], p=np.array([*shares.values()]) / 100):
        case "defocus":
            return blurred(light, _defocus(rng)), light
        case "slant":
            radii = rng.uniform(0.5, LARGEST_RADIUS - 3) + np.arange(3) * rng.uniform(0.5, 1.5)
            depth = (2 * ramp(rng, light.shape[1]) + 1).clip(0, 2)
            weights = ((1 - abs(depth - n)).clip(0) for n in range(3))
            layers = (blurred(light, aperture(rng, radius)) for radius in radii)
            return sum(map(np.multiply, weights, layers)), light
        case "soft":
            return _smoothed(light, log_uniform(rng, 0.6, 2.5)), light
        case "motion":
            streak = shapes.Motion(log_uniform(rng, 3, 25), rng.uniform(0, 180))
            return blurred(light, streak.render()), light
        case "background":
            light = blurred(light, aperture(rng, rng.uniform(*BACKGROUND_RADII)))
    return light, light


def _demosaiced(rng: np.random.Generator, noise: Array) -> Array:
    """Sample noise on a Bayer mosaic, and interpolate green and then the colour differences."""
    sites = np.zeros(noise.shape, np.float32)
    sites[0, ::2, ::2] = sites[1, ::2, 1::2] = sites[1, 1::2, ::2] = sites[2, 1::2, 1::2] = 1
    mosaic = (noise * sites).sum(axis=0)

    def neighbours(image: Array, step: int, axis: int) -> Array:
        return (np.roll(image, step, axis) + np.roll(image, -step, axis)) / 2

    # The correction by the Laplacian follows Malvar, He and Cutler, ICASSP 2004.
    sharing = rng.uniform(0, 0.7)
    down, across = (
        neighbours(mosaic, 1, axis) + sharing * (mosaic - neighbours(mosaic, 2, axis))
        for axis in (0, 1)
    )
    green = np.where(sites[1], mosaic, (down + across) / 2)
    differences = (mosaic - green) * sites[::2]
    for axis in (1, 2):
        differences += 2 * neighbours(differences, 1, axis)
    return np.stack([green + differences[0], green, green + differences[1]])


def _resized_noise(rng: np.random.Generator, size: int, zoom: float) -> Array:
    """Return demosaiced noise of unit variance on the sensor, enlarged by `zoom`."""
    side = int(size / zoom / 2 + 1) * 2
    white_balance = np.float32([rng.uniform(1.2, 2.4), 1, rng.uniform(1.2, 2.4)])[:, None, None]
    noise = rng.standard_normal((3, side, side), np.float32) * np.sqrt(white_balance)
    noise = noise if rng.random() < 0.15 else _demosaiced(rng, noise)
    if zoom != 1:
        box, bicubic = (0, 0, size / zoom, size / zoom), Image.Resampling.BICUBIC
        noise = np.stack([Image.fromarray(c).resize((size, size), bicubic, box) for c in noise])
    return noise[:, :size, :size]


def _processed(rng: np.random.Generator, noise: Array, clean: Array) -> Array:
    """Apply the camera's noise reduction and sharpening to the noise in the encoded image."""
    luma, chroma = np.split(to_opponent(noise), [1])
    if rng.random() < 0.75:
        smooth = _smoothed(chroma, log_uniform(rng, 0.7, 4))
        chroma = smooth + (chroma - smooth) * rng.uniform(0, 0.7) ** 2
        chroma *= log_uniform(rng, 0.15, 1)
    if rng.random() < 0.6:
        smooth = _smoothed(luma, log_uniform(rng, 0.5, 1.5))
        detail = luma - smooth
        if rng.random() < 0.4:  # Coring removes the weak grain and leaves specks.
            threshold = float(detail.std()) * rng.uniform(0, 1.5)
            detail -= detail.clip(-threshold, threshold)
        luma = smooth + detail * rng.uniform(0, 0.9)
    if rng.random() < 0.35:  # An edge-preserving filter leaves more noise in the detailed parts.
        grey = clean.mean(axis=0, keepdims=True) + luma / 2
        detail = _smoothed(np.square(grey - _smoothed(grey, 2)), 2).clip(0)
        kept = detail / (detail + float(luma.var()) * log_uniform(rng, 0.2, 2) + 1e-6)
        luma = kept * luma + (1 - kept) * _smoothed(luma, rng.uniform(0.7, 2)) * rng.uniform(0.4, 1)
    if rng.random() < 0.5:
        luma = luma + rng.uniform(0.2, 1.5) * (luma - _smoothed(luma, rng.uniform(0.7, 2)))
    return from_opponent(np.concatenate([luma, chroma]))


def sensor_noise(rng: np.random.Generator, light: Array, curve: ToneCurve, level: float) -> Array:
    """Return the noise in the encoded image. `level` is σ of a photosite at middle grey."""
    size, light = light.shape[1], light.clip(0, 1.2)
    zoom = rng.choice([1, rng.uniform(0.6, 1), rng.uniform(1, 2.5)], p=[0.7, 0.12, 0.18])
    grey, read = curve.light(np.float32([118, 119])), log_uniform(rng, 0.003, 0.2)
    spread = np.sqrt((light + read) / float(grey[0] + read)) * float(level * (grey[1] - grey[0]))
    noise = _resized_noise(rng, size, zoom) * spread
    noise += rng.uniform(0, 0.9) * (noise - noise.mean(axis=0))  # The colour matrix saturates.
    clean = curve.values(light)
    # A camera's curve is flatter than a power law in the highlights, and often in the shadows.
    slope = 1 - rng.uniform(0, 0.8) * (clean / 255) ** 2
    slope *= 1 - rng.uniform(0, 0.9) * np.exp(-clean.clip(0) / 30)
    return _processed(rng, (curve.values(light + noise) - clean) * slope, clean)


def compressed(rng: np.random.Generator, image: Array) -> Array:
    """Return the image after JPEG compression at a random quality."""
    quality = int(100 - log_uniform(rng, 1.5, 35))
    pixels = np.ascontiguousarray(np.moveaxis(image, 0, -1), np.uint8)
    sampling = str(rng.choice(["420", "422", "444"]))
    encoded = imagecodecs.jpeg8_encode(pixels, level=quality, subsampling=sampling)
    return np.moveaxis(imagecodecs.jpeg8_decode(encoded), -1, 0).astype(np.float32)


def random_scene(rng: np.random.Generator, scenes: Scenes, size: int) -> Array:
    def in_focus(rng: np.random.Generator, size: int) -> Array:
        """Prefer the crop with more fine detail, because the photographs have their own defocus."""
        crops = [scenes.photo(rng, size) for _ in range(2)]
        return max(crops, key=lambda crop: np.abs(np.diff(crop[1, ::4], 2)).mean())

    makers = {in_focus: 0.87, scenes.striped: 0.02, dead_leaves: 0.07, text: 0.04}
    scene = [*makers][rng.choice(len(makers), p=[*makers.values()])](rng, size)
    scene = np.rot90(np.broadcast_to(scene, (3, size, size)), rng.integers(4), (1, 2))
    scene = scene[:, :: rng.choice([1, -1])] * rng.uniform(0.9, 1.1, (3, 1, 1))
    exposure = rng.uniform(0.3, 0.9) if rng.random() < 0.25 else rng.uniform(0.9, 1.1)
    return np.ascontiguousarray(scene * exposure, np.float32)


def with_highlights(rng: np.random.Generator, light: Array) -> Array:
    """Raise the highlights, because what is white in a photograph was often brighter."""
    return light * (1 + rng.uniform(0, 25) * (light - 0.9).clip(0, 0.1))


def shoot(rng: np.random.Generator, scenes: Scenes, size: int) -> Shot:
    """Photograph a random scene with random settings. A fifth of the shots are greyscale."""
    side, curve = size + 2 * MARGIN, ToneCurve(rng.uniform(1.6, 2.5))
    light = curve.light(random_scene(rng, scenes, side))
    if rng.random() < 0.3:
        light = with_highlights(rng, light)
    light, sharp = _at_one_depth(rng, light)
    if rng.random() < 0.2:
        opacity, front = silhouette(rng, side), curve.light(random_scene(rng, scenes, side))
        layer = np.concatenate([front * opacity, opacity])
        sharp = layer[:3] + (1 - opacity) * sharp
        layer = blurred(layer, _defocus(rng)) if rng.random() < 0.5 else layer
        light = layer[:3] + (1 - layer[3]) * light
    level = log_uniform(rng, 2, 20) if rng.random() < 0.5 else log_uniform(rng, 0.15, 2.5)
    clean = curve.values(light)
    if rng.random() < 0.1:
        noise = level * rng.standard_normal(light.shape, np.float32)
    else:
        noise = sensor_noise(rng, light, curve, level)
    images = np.stack([(clean + noise).clip(0, 255), clean, curve.values(sharp)])
    images = images[..., MARGIN:-MARGIN, MARGIN:-MARGIN].astype(np.float32)
    if rng.random() < 0.2:
        images[:] = images.mean(axis=1, keepdims=True)
    observed, clean, sharp = images
    bands, observed = bands_of(observed - clean), np.rint(observed)
    return Shot(compressed(rng, observed) if rng.random() < 0.55 else observed, clean, sharp, bands)
