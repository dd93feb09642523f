"""A piece of a real image, as the complete and periodic problem that a method takes."""

import numpy as np

from restore_cli.estimation import outliers
from restore_cli.imaging import Array
from restore_cli.imaging.blur import Blur, Grid, fast_grid
from restore_cli.imaging.unobserved import Unobserved, extended, interpolated
from restore_cli.methods import Problem
from restore_cli.pipeline.survey import Survey

COMPLETION_STEPS = 14
SAME = 1e-3
"""Values this close, of 255, were one value in the file."""


def grid_for(shape: Grid, psf: Array) -> Grid:
    """Room for all of the scene that the frame saw, and for its edges to meet."""
    return fast_grid(shape[0] + psf.shape[0] + 7, shape[1] + psf.shape[1] + 7)


def pose(
    pixels: Array, psf: Array, facts: Survey, *, periodic: bool, mask_impulses: bool
) -> Problem:
    """The frame is at the top left of the problem's grid."""
    image, noise = facts.scale.inward(pixels), facts.noise
    missing = ~np.isfinite(image)
    impulses = np.zeros_like(missing)
    for value in facts.impulse_values:
        image[np.abs(image - value) < SAME] = value
        impulses |= outliers.impulses(image, value)
    if mask_impulses:
        missing |= impulses
    image = interpolated(image, ~missing)
    if mask_impulses:
        sigma = noise.map(image)
        spikes = outliers.spikes(image, noise.sigma if sigma is None else sigma, psf)
        image, missing = outliers.mended(image, spikes | impulses), missing | spikes
    saturated = None
    if facts.saturation is not None and psf.size > 1:
        saturated = (image >= facts.saturation - SAME) & ~missing & ~impulses
        missing |= saturated

    height, width = grid = image.shape[1:]
    if not periodic:
        grid = grid_for(grid, psf)
        image = extended(image, grid)
    margin = ((0, 0), (0, grid[0] - height), (0, grid[1] - width))
    problem = Problem(
        image,
        Blur(psf, grid),
        noise.sigma,
        correlated=noise.correlated,
        noise_map=noise.map(image),
        ceiling=facts.ceiling if saturated is None or not saturated.any() else np.inf,
        impulses=0.0 if mask_impulses else facts.impulse_fraction,
    )
    if not periodic or missing.any():
        mask, at_least = np.pad(missing, margin, constant_values=True), None
        if saturated is not None and facts.saturation is not None and saturated.any():
            at_least = np.where(np.pad(saturated, margin)[mask], facts.saturation, -np.inf)
        problem.unobserved = Unobserved(mask, at_least)
        if not periodic:
            problem.unobserved.use_bands((height, width), psf)
        problem.unobserved.complete(image, problem.blur, problem.ratio(), COMPLETION_STEPS)
    return problem
