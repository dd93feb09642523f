"""A classified tile, as the complete and periodic problem that a method takes."""

from dataclasses import replace

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.lights import NEARLY_WHITE, Exposure, Tones
from restore_cli.imaging.operators.blur import Blur, Grid, fast_grid
from restore_cli.imaging.unobserved import (
    BandedUnobserved,
    Unobserved,
    extended,
    gradient_penalty,
)
from restore_cli.inspection import Classified, PixelClass
from restore_cli.inspection.statistics import Statistics
from restore_cli.methods import Problem

COMPLETION_STEPS = 14
SEAM = 7
"""Pixels of margin beyond the PSF's reach, in which the scene's opposite edges meet."""


def grid_for(frame: tuple[int, ...], kernel_shape: tuple[int, ...]) -> Grid:
    """Room for all of the scene that the frame saw."""
    return fast_grid(frame[0] + kernel_shape[0] + SEAM, frame[1] + kernel_shape[1] + SEAM)


def _unobserved(classes: Array, problem: Problem, saturation: float | None) -> Unobserved | None:
    frame, blur = classes.shape[1:], problem.blur
    margin = (0, 0), (0, blur.grid[0] - frame[0]), (0, blur.grid[1] - frame[1])
    mask = np.pad(classes != PixelClass.DATA, margin, constant_values=True)
    if not mask.any():
        return None
    at_least, bounded = None, classes == PixelClass.LOWER_BOUND
    if saturation is not None and bounded.any():
        at_least = np.where(np.pad(bounded, margin)[mask], saturation, -np.inf)
    plain = Unobserved(mask, at_least)
    # The rim of a foreign area needs the same care as the frame's, which bands alone would get.
    if np.count_nonzero(classes == PixelClass.FOREIGN) > blur.psf.size:
        return plain
    return BandedUnobserved.where_it_pays(plain, frame, blur, problem.ratio())


def without_camera(tile: Classified, blur: Blur, tones: Tones, sigma: float) -> Classified:
    """As if the finished picture had been blurred, with no tone curve and no light above white."""
    (image, classes), (height, width) = tile, tile.image.shape[1:]
    if tones is Tones.LINEAR and image.max() < NEARLY_WHITE:
        return tile
    classes = np.where(classes == PixelClass.LOWER_BOUND, PixelClass.DATA.value, classes)
    margin = (0, 0), (0, blur.grid[0] - height), (0, blur.grid[1] - width)
    seen = np.pad(classes == PixelClass.DATA, margin)
    values = Exposure(extended(image, blur.grid), seen, tones).as_blurred_values(blur, sigma)
    return Classified(values[:, :height, :width], classes)


def build_problem(tile: Classified, blur: Blur, statistics: Statistics) -> Problem:
    """The tile lies at the top left of the blur's grid."""
    (image, classes), noise = tile, statistics.noise
    bounded = classes == PixelClass.LOWER_BOUND
    if blur.psf.size == 1:  # without blur, nothing tells how bright a blown pixel was
        classes, bounded = np.where(bounded, PixelClass.DATA, classes), np.zeros(1, bool)
    image = image if image.shape[1:] == blur.grid else extended(image, blur.grid)
    problem = Problem(
        image,
        blur,
        noise.sigma,
        correlated=noise.correlated,
        noise_map=noise.map(image),
        ceiling=np.inf if bounded.any() else statistics.ceiling,
    )
    problem.unobserved = _unobserved(classes, problem, statistics.saturation)
    if problem.unobserved:
        problem.unobserved.complete(image, blur, problem.ratio(), COMPLETION_STEPS)
    return problem


def with_one_kernel(problem: Problem) -> Problem:
    """For a method that takes no field: the data as the tile's mean kernel would have given it.

    y + (H̄ − H)x, where x is a Wiener filter's estimate. H̄ − H is small, so that will do.
    """

    def estimated(blur: Blur, image: Array) -> Array:
        penalty = gradient_penalty(blur.grid, problem.ratio())
        return blur.filter(image, blur.transfer.conj() / (blur.power + penalty))

    uniform = Blur(problem.blur.psf, problem.blur.grid)
    scene = problem.blur.locally(estimated, problem.observed)
    return replace(problem, observed=uniform(scene) + problem.misfit(scene), blur=uniform)
