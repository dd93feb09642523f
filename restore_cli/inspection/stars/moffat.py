"""Elliptical Moffat profiles, fitted to many stars at once.

    star = height · (1 + q·dᵀC⁻¹d / 2)^(−1/q) + a tilted plane

d is the offset from its centre. q is 1/β, so that as it goes to 0, C is a Gaussian's covariance.
"""

from typing import NamedTuple

import numpy as np

from restore_cli.imaging import Array

WINGS = (0.01, 0.6)
"""The range of q."""
NARROWEST = 0.38
"""σ, in pixels. A narrower star lights too few of them to tell its width from its place."""
STEPS = 12
DAMPING = 0.01
SHAPE_ERROR = 0.04
"""How well a real star follows the profile, as a part of its light at each pixel."""
OUTLIER = 2.5
"""In σ. A pixel this far off counts half, so that neighbours do not pull."""


class Profiles(NamedTuple):
    """A row for each star."""

    heights: Array
    centres: Array
    """(stars, 2), from the middle of each stamp."""
    covariances: Array
    wings: Array
    """q."""

    def chosen(self, which: Array) -> "Profiles":
        return Profiles(*(values[which] for values in self))

    @property
    def axes(self) -> Array:
        """(stars, 2): the short and the long full width at half maximum."""
        variances = np.linalg.eigvalsh(self.covariances)
        return np.asarray(np.sqrt(variances * half_width_squared(self.wings)[:, None]) * 2)

    @property
    def widths(self) -> Array:
        return np.asarray(np.sqrt(self.axes.prod(axis=1)))


def half_width_squared(wings: Array) -> Array:
    """In units of C."""
    return np.asarray(2 * (2**wings - 1) / wings)


def offsets(radius: int) -> Array:
    """(2, pixels) of a stamp."""
    return np.mgrid[-radius : radius + 1, -radius : radius + 1].reshape(2, -1).astype(float)


def drawn(profiles: Profiles, radius: int) -> Array:
    away = offsets(radius) - profiles.centres[..., None]
    squared = (away * (np.linalg.inv(profiles.covariances) @ away)).sum(axis=1)
    wings, side = profiles.wings[:, None], 2 * radius + 1
    stars = profiles.heights[:, None] * (1 + wings * squared / 2) ** (-1 / wings)
    return np.asarray(stars.reshape(-1, side, side))


def fitted(stamps: Array, start: Profiles, *, wings: bool) -> tuple[Profiles, Array]:
    """By damped Gauss-Newton steps, and what is left of the stamps.

    Stamps are in units of their noise, with NaN for no data. Without `wings`, q stays as it is.
    """
    radius, data = stamps.shape[1] // 2, stamps.reshape(len(stamps), -1)
    known, data, grid = np.isfinite(data), np.nan_to_num(data), offsets(radius)
    plane = np.vstack([np.ones(grid.shape[1]), grid / radius])
    # With LLᵀ = C⁻¹, the unknowns are the logarithms of the height and of L's diagonal.
    root = np.linalg.cholesky(np.linalg.inv(start.covariances))
    logs = np.log([start.heights, root[:, 0, 0], root[:, 1, 1]])
    shear, tilts = root[:, 1, 0] / root[:, 1, 1], np.zeros((3, len(data)))
    values = np.vstack([logs, shear, start.centres.T, start.wings, tilts]).T
    for step in range(STEPS + 1):
        log_height, log_down, log_across, shear, row, column, q = values.T[:7, :, None]
        down, across = np.exp(log_down), np.exp(log_across)
        v = across * (grid[1] - column)
        u = down * (grid[0] - row) + shear * v
        base = 1 + q * (u * u + v * v) / 2
        star = np.exp(log_height - np.log(base) / q)
        misfit = data - star - values[:, 7:] @ plane
        if step == STEPS:
            break
        variance = (
            1 + star / 20 + (SHAPE_ERROR * star) ** 2 + 0.3**step * np.exp(2 * log_height) / 50
        )
        weights = known / (variance + (misfit / OUTLIER) ** 2)
        fall, along = star / base, u * shear + v
        slopes = [star, -fall * u * (u - shear * v), -fall * along * v, -fall * u * v]
        slopes += [fall * u * down, fall * along * across]
        slopes += [star * (np.log(base) - 1 + 1 / base) / q**2 * (wings and step > 2)]
        jacobian = np.stack(np.broadcast_arrays(*slopes, *plane), axis=1)
        weighted = jacobian * weights[:, None]
        normal = weighted @ jacobian.swapaxes(1, 2)
        normal += np.eye(len(values.T)) * (DAMPING * normal + 1e-9)
        change = np.linalg.solve(normal, weighted @ misfit[..., None])[..., 0]
        reach = np.abs(change[:, :7] / [0.5, 0.3, 0.3, 0.5, 1, 1, 0.15]).max(axis=1, keepdims=True)
        values += change / np.maximum(reach, 1)
        values[:, 1:3] = values[:, 1:3].clip(max=-np.log(NARROWEST))
        values[:, 6] = values[:, 6].clip(*WINGS)
    root = np.stack([down, 0 * down, shear * across, across], axis=1).reshape(-1, 2, 2)
    covariances = np.linalg.inv(root @ root.swapaxes(1, 2))
    found = Profiles(np.exp(values[:, 0]), values[:, 4:6], covariances, values[:, 6])
    return found, np.where(known, misfit, np.nan).reshape(stamps.shape)
