"""Simulated microscope stacks. Each is cut from a larger specimen, so light enters from outside."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal, spatial

from restore_cli.imaging import Array
from restore_cli.imaging.acquisition import Optics, Spacing
from restore_cli.psf import optics
from restore_cli.specs import parse_kind

MARGIN = (12, 24, 24)
"""The number of voxels of specimen outside each face of the stack."""


def _smooth_noise(rng: np.random.Generator, shape: tuple[int, ...], sigma: Array) -> Array:
    field = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), sigma, mode="wrap")
    return field / field.std()


def filaments(rng: np.random.Generator, shape: tuple[int, ...], voxel: Array) -> Array:
    """Simulate stiff, mostly horizontal filaments, and a few spots."""
    scene, size = np.zeros(shape, np.float32), voxel * shape
    for _ in range(int(np.prod(shape) / 12_000)):
        heading = rng.normal(size=3) * (0.4, 1, 1) + rng.normal(0, 0.025, (900, 3)).cumsum(axis=0)
        steps = heading / np.linalg.norm(heading, axis=1, keepdims=True) * voxel[2] / 4
        steps *= rng.random() > 0.15  # a spot
        places = ((rng.random(3) * size + steps.cumsum(axis=0)) / voxel).astype(int) % shape
        np.add.at(scene, tuple(places.T), rng.uniform(0.3, 1) * (1 if steps.any() else 0.03))
    return ndimage.gaussian_filter(scene, (0.6, 0.8, 0.8))


def nuclei(rng: np.random.Generator, shape: tuple[int, ...], voxel: Array) -> Array:
    """Simulate solid, textured ellipsoids in a faint cytoplasm."""
    scene, axes = np.zeros(shape, np.float32), np.ogrid[tuple(map(slice, shape))]
    for _ in range(int(np.prod(shape) / 70_000)):
        centre, radii = rng.random(3) * shape, rng.uniform(12, 26, 3) * voxel[2] / voxel
        distance = sum(((a - c) / r) ** 2 for a, c, r in zip(axes, centre, radii, strict=True))
        scene[(distance < 2.5) & (scene == 0)] = 0.04
        scene[distance < 1] = rng.uniform(0.4, 1)
    texture = np.exp(0.35 * _smooth_noise(rng, shape, 2 * voxel[2] / voxel))
    return ndimage.gaussian_filter(scene * texture, 0.6)


def membranes(rng: np.random.Generator, shape: tuple[int, ...], voxel: Array) -> Array:
    """Simulate the wavy membranes of packed cells."""
    unit = voxel / voxel[2]
    places = np.stack(np.indices(shape, np.float32), axis=-1) * unit
    places[..., 1:] += 1.5 * _smooth_noise(rng, shape, 8 / unit)[..., None]
    seeds = rng.random((max(4, int(np.prod(shape) / 40_000)), 3)) * shape * unit
    distances = spatial.KDTree(seeds).query(places, 2)[0]
    walls = np.exp(-(((distances[..., 1] - distances[..., 0]) / 2.4) ** 2)).astype(np.float32)
    return ndimage.gaussian_filter(walls * np.exp(0.3 * _smooth_noise(rng, shape, 6 / unit)), 0.5)


SPECIMENS = {"filaments": filaments, "nuclei": nuclei, "membranes": membranes}


class Microscope(NamedTuple):
    psf: str
    voxel: tuple[float, float, float]
    aberration: str = ""
    """The extra keys of the true PSF, which the restoration is not told."""
    flicker: float = 0.0
    """The standard deviation of the planes' exposure."""

    def kernel(self, shape: tuple[int, ...], *, true: bool = False) -> Array:
        spec = parse_kind(self.psf + self.aberration * true, optics.KINDS, "PSF")
        return spec.completed(Optics()).render(Spacing(*self.voxel), shape)


class Stack(NamedTuple):
    observed: Array
    truth: Array
    offset: float


def simulate_stack(
    specimen: str, microscope: Microscope, photons: float, shape: tuple[int, ...], seed: int
) -> Stack:
    """Image a specimen with `photons` in its brightest voxels, and a random gain and offset."""
    rng = np.random.default_rng(seed)
    whole = tuple(side + 2 * more for side, more in zip(shape, MARGIN, strict=True))
    inner = tuple(slice(n, -n) for n in MARGIN)
    scene = SPECIMENS[specimen](rng, whole, np.array(microscope.voxel))
    light = signal.fftconvolve(scene, microscope.kernel(whole, true=True), "same")[inner].clip(0)
    scale = photons / np.quantile(light, 0.999)
    exposure = 1 + microscope.flicker * rng.standard_normal((shape[0], 1, 1))
    gain, offset = rng.uniform(1, 4), round(rng.uniform(100, 500))
    counts = rng.poisson(scale * light * exposure) + rng.normal(0, 1.5, shape)
    observed = np.rint(gain * counts + offset).astype(np.uint16)
    return Stack(observed, np.float32(gain * scale * scene[inner] + offset), offset)


def matched_psnr(candidate: Array, truth: Array) -> float:
    """Return the PSNR in dB after fitting a gain and an offset, which differ between programs."""
    correlation = np.corrcoef(candidate.ravel(), truth.ravel())[0, 1]
    error = truth.var(dtype=float) * (1 - correlation**2)
    return float(10 * np.log10(float(np.ptp(truth)) ** 2 / error))
