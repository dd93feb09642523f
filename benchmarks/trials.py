"""Random inputs with a known truth: a scene, a PSF, noise, a sample type and one disturbance.

No picture is read from a file, so a new seed gives inputs that nobody has seen.
"""

import string
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal

from benchmarks import skies, specimens
from benchmarks.common import kernel
from restore_cli.imaging import Array

PLANE, VOLUME = (128, 160), (12, 48, 112)
SURROUNDINGS = 16
"""Pixels of scene beyond each edge, whose light is blurred into the frame."""
SIDE = max(PLANE) + 2 * SURROUNDINGS


def _log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _choose(rng: Generator, weights: Mapping[str, float]) -> str:
    shares = np.array(list(weights.values()))
    return str(rng.choice(list(weights), p=shares / shares.sum()))


def _texture(rng: Generator, contrast: float) -> Array:
    return skies.nebula(rng, SIDE, np.e) ** contrast


def _dead_leaves(rng: Generator, channels: int) -> Array:
    """Overlap shaded discs of every size, which has the statistics of a photograph."""
    scene = np.full((channels, SIDE, SIDE), rng.uniform(0.1, 0.9))
    rows, columns = np.ogrid[:SIDE, :SIDE]
    for _ in range(int(_log_uniform(rng, 20, 600))):
        (row, column), radius = rng.uniform(0, SIDE, 2), min(4 * rng.random() ** -0.8, 70)
        colour = rng.uniform(0.03, 1) * rng.uniform(0.6, 1, (channels, 1))
        scene[:, (rows - row) ** 2 + (columns - column) ** 2 < radius**2] = colour
    return ndimage.gaussian_filter(scene * _texture(rng, rng.uniform(0, 0.3)), (0, 0.5, 0.5))


def _document(rng: Generator) -> Array:
    page, size = Image.new("L", (SIDE, SIDE), 255), int(rng.integers(10, 28))
    pen, ruled = ImageDraw.Draw(page), rng.random() < 0.5
    for top in range(0, SIDE, int(size * rng.uniform(1.3, 2.5))):
        letters = rng.choice(list(string.ascii_letters + "0123456789..,         "), 36)
        pen.text((0, top), "".join(letters), 0, ImageFont.load_default(size))
        if ruled:
            pen.line((0, top, SIDE, top), 40)
    return np.interp(np.asarray(page), (0, 255), (rng.uniform(0, 0.3), 1))[None]


def _points(rng: Generator, count: int, ratio: float, width: float) -> Array:
    scene = np.zeros((SIDE, SIDE))
    np.add.at(scene, tuple(rng.integers(0, SIDE, (2, count))), ratio ** -(rng.random(count) ** 0.5))
    scene = ndimage.gaussian_filter(scene, width)
    return scene / scene.max()


def _cells(rng: Generator) -> Array:
    specimen = specimens.SPECIMENS[str(rng.choice(list(specimens.SPECIMENS)))]
    scene = specimen(rng, (8, SIDE, SIDE), np.ones(3))[3:5].sum(axis=0)
    spots = _points(rng, 30, 5, 0.8) * (rng.random() < 0.5)
    return (scene / scene.max() + spots + rng.uniform(0, 0.1))[None]


def _spots(rng: Generator) -> Array:
    spots = _points(rng, int(_log_uniform(rng, 8, 300)), 5, rng.uniform(0.5, 2))
    return (spots + _log_uniform(rng, 0.003, 0.2))[None]


def _sky(rng: Generator) -> Array:
    scene = _points(rng, int(_log_uniform(rng, 15, 500)), 200, 0) + _log_uniform(rng, 1e-4, 3e-3)
    if rng.random() < 0.4:
        scene += skies.galaxy(SIDE, rng.uniform(0.2, 0.8, 2) * SIDE, 10, 0.002, rng.uniform(0, 3))
    if rng.random() < 0.4:
        scene += skies.nebula(rng, SIDE, 0.001)
    return scene[None]


def _volume(rng: Generator) -> Array:
    specimen = specimens.SPECIMENS[str(rng.choice(list(specimens.SPECIMENS)))]
    shape = tuple(side + 2 * SURROUNDINGS for side in VOLUME)
    scene = specimen(rng, shape, np.array([2.5, 1, 1]))
    return scene / scene.max() + rng.uniform(0, 0.05)


SceneMakers = Mapping[str, Callable[[Generator], Array]]
SCENES: SceneMakers = {
    "grey photograph": lambda rng: _dead_leaves(rng, 1),
    "colour photograph": lambda rng: _dead_leaves(rng, 3),
    "document": _document,
    "clouds": lambda rng: _texture(rng, rng.uniform(0.05, 0.6))[None],
    "cells": _cells,
    "spots": _spots,
    "sky": _sky,
    "volume": _volume,
}
"""Each gives (channels, rows, columns), or (planes, rows, columns) for the volume."""
PSFS: dict[str, Callable[[float, int], str]] = {
    "gaussian": lambda size, _: f"gaussian:sigma={size:.2f}",
    "moffat": lambda size, _: f"moffat:fwhm={2 * size:.2f},beta=3,size=31",
    "airy": lambda size, _: f"airy:radius={2.5 * size:.2f},size=31",
    "disk": lambda size, _: f"disk:radius={1.8 * size:.2f}",
    "motion": lambda size, number: f"motion:length={6 * size:.2f},angle={number}",
    "shake": lambda size, number: f"shake:size={2 * round(3 * size) + 3},seed={number}",
    "none": lambda *_: "none",
}
"""Each takes a size like a Gaussian's σ, in pixels, and a whole number under 180."""
MICROSCOPES = ("confocal", "widefield")
NOISES = ("white", "photon", "vignetted", "correlated")
TYPES = ("uint8", "uint16", "int16", "float32")
DISTURBANCES = (
    *("none", "bright spots", "lamp", "shadow", "hot cluster"),
    *("dead column", "cosmic ray", "hole", "scale bar"),
)
METHODS = {"learned": 0.76, "wiener": 0.08, "huber": 0.08, "richardson-lucy": 0.08}
KNOWLEDGE = {"exact": 0.7, "inexact": 0.22, "auto": 0.08}
"""What the restoration is told of the PSF. An inexact one is up to 10% too wide or too narrow."""


class Recipe(NamedTuple):
    scene: str
    psf: str
    knowledge: str
    noise: str
    dtype: str
    disturbance: str
    method: str


@dataclass
class Trial:
    """The arrays are (channels or planes, rows, columns), in the file's units."""

    recipe: Recipe
    observed: Array
    truth: Array
    psf: Array
    """As it is given to the restoration."""
    disturbed: Array
    """A mask of (rows, columns)."""


def _recipe(rng: Generator, number: int, scenes: SceneMakers) -> Recipe:
    """Scenes and disturbances take turns, so that each pair of them occurs. The rest is drawn."""
    scene = list(scenes)[number % len(scenes)]
    method, knowledge = _choose(rng, METHODS), _choose(rng, KNOWLEDGE)
    psfs = MICROSCOPES if scene == "volume" else list(PSFS)[: 3 if scene == "sky" else None]
    if scene == "volume" and method == "huber":
        method = "learned"
    if knowledge == "auto" and (scene == "volume" or method != "learned"):
        knowledge = "exact"
    psf, noise, dtype = (str(rng.choice(each)) for each in (psfs, NOISES, TYPES))
    disturbance = DISTURBANCES[number % len(DISTURBANCES)]
    return Recipe(scene, psf, knowledge, noise, dtype, disturbance, method)


def _kernels(rng: Generator, recipe: Recipe) -> list[Array]:
    """Return the true PSF and the one that is given, both with three axes."""
    size, number = rng.uniform(0.8, 2.5), int(rng.integers(180))
    error = rng.uniform(0.9, 1.1) if recipe.knowledge == "inexact" else 1.0
    if recipe.scene != "volume":
        return [kernel(PSFS[recipe.psf](each, number))[None] for each in (size, size * error)]
    optics = f"{recipe.psf}:na=1.3,wavelength=520,immersion=1.515"
    microscopes = (
        specimens.Microscope(optics, (2.5 * pixel, pixel, pixel))
        for pixel in (0.11 / size**0.7, 0.11 / size**0.7 / error)
    )
    return [each.kernel((VOLUME[0], 16, 16)) for each in microscopes]


def _place(rng: Generator, shape: tuple[int, ...], disturbance: str) -> Array:
    """Return where the disturbance lies, which is within the left quarter of the frame."""
    height, width = shape[1:]
    mask = np.zeros((height, width), bool)
    row, column = rng.integers(4, (height - 12, width // 4 - 12))
    match disturbance:
        case "bright spots":
            mask[tuple(rng.integers(2, (height - 2, width // 4), (8, 2)).T)] = True
        case "shadow":
            mask[:, : width // 4] = True
        case "dead column":
            mask[:, column] = True
        case "cosmic ray":
            mask[row + np.arange(12) // 2, column + np.arange(12)] = True
        case "scale bar":
            mask[-12:-8, 6 : width // 4] = True
        case "lamp" | "hot cluster" | "hole":
            side = {"lamp": 5, "hot cluster": 2, "hole": 12}[disturbance]
            mask[row : row + side, column : column + side] = True
    return mask


def _blurred(scene: Array, psf: Array, frame: tuple[slice, ...]) -> Array:
    return signal.fftconvolve(scene, psf, "same")[frame].clip(0)


def _noise(rng: Generator, light: Array, kind: str) -> Array:
    """Return noise for an image whose bright parts are near 1."""
    sigma, white = _log_uniform(rng, 0.003, 0.08), rng.standard_normal(light.shape)
    match kind:
        case "photon":
            return (rng.poisson(light / sigma**2) + 2 * white) * sigma**2 - light
        case "vignetted":
            rows, columns = (np.linspace(-1, 1, side) for side in light.shape[1:])
            return sigma * white * (0.4 + 0.6 * (rows[:, None] ** 2 + columns**2))
        case "correlated":
            smooth = ndimage.gaussian_filter(white, (0, 0.6, 0.6))
            return sigma * smooth / smooth.std()
    return sigma * white


def _units(rng: Generator, dtype: str) -> tuple[float, float]:
    """Return the value of black, and the step from there to a bright part."""
    match dtype:
        case "uint8":
            return rng.uniform(0, 15), rng.uniform(120, 240)
        case "uint16":
            return rng.uniform(0, 1000), _log_uniform(rng, 300, 40_000)
        case "int16":
            return rng.uniform(-1000, 100), _log_uniform(rng, 300, 20_000)
    return 0.0, _log_uniform(rng, 1e-4, 1e5)


def _damage(values: Array, disturbed: Array, recipe: Recipe, bright: float) -> None:
    """Add the disturbances that arise in the sensor or later, and so are not blurred."""
    match recipe.disturbance:
        case "hot cluster":
            values[:, disturbed] = 1000 * bright
        case "cosmic ray":
            values[len(values) // 2, disturbed] += 20 * bright
        case "dead column":
            values[:, disturbed] = 0
        case "hole":
            values[:, disturbed] = np.nan if recipe.dtype == "float32" else 0
        case "scale bar":
            values[:, disturbed] = values.max()


def draw(seed: int, number: int, scenes: SceneMakers = SCENES) -> Trial:
    """Return one of the seed's trials. It does not depend on the others."""
    rng = np.random.default_rng([seed, number])
    recipe = _recipe(rng, number, scenes)
    scene, (true_psf, given_psf) = scenes[recipe.scene](rng), _kernels(rng, recipe)
    sides = VOLUME if recipe.scene == "volume" else PLANE
    frame = (..., *(slice(SURROUNDINGS, SURROUNDINGS + side) for side in sides))
    scene = scene / np.quantile(_blurred(scene, true_psf, frame), 0.999)
    truth = scene[frame]
    disturbed = _place(rng, truth.shape, recipe.disturbance)
    lit = truth[len(truth) // 2, None] if recipe.scene == "volume" else truth
    match recipe.disturbance:
        case "bright spots":
            lit[:, disturbed] += _log_uniform(rng, 3, 30) / true_psf.max()
        case "lamp":
            lit[:, disturbed] += _log_uniform(rng, 30, 1000)
        case "shadow":
            truth[:, disturbed] /= 100
    light, (black, span) = _blurred(scene, true_psf, frame), _units(rng, recipe.dtype)
    values, truth = black + span * (light + _noise(rng, light, recipe.noise)), black + span * truth
    _damage(values, disturbed, recipe, span)
    if recipe.dtype != "float32":
        limits = np.iinfo(recipe.dtype)
        values = values.round().clip(limits.min, limits.max)
    given_psf = given_psf if recipe.scene == "volume" else given_psf[0]
    return Trial(recipe, values.astype(recipe.dtype), truth, given_psf, disturbed)
