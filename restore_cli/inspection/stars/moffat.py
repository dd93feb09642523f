"""Fit elliptical Moffat profiles to many stars at once (Moffat, Astronomy & Astrophysics 3, 1969).

    star = height · (1 + q·dᵀC⁻¹d / 2)^(−1/q) + a tilted plane

d is the offset from the star's centre, and q = 1/β. As q → 0, the profile becomes a Gaussian with
covariance C.
"""

from typing import NamedTuple

import numpy as np

from restore_cli.imaging import Array

Q_RANGE = (0.01, 0.6)
"""The allowed range of q, which is β from 100 down to 1.7."""
MIN_SIGMA = 0.38
"""The smallest Gaussian σ, in pixels. A narrower star's width cannot be separated from its
position."""
STEPS = 12
"""The number of Gauss-Newton steps."""
DAMPING = 0.01
"""The Levenberg-Marquardt damping, relative to the diagonal of the normal matrix."""
SHAPE_ERROR = 0.04
"""The expected deviation of a real star from the profile, as a fraction of each pixel's light."""
OUTLIER = 2.5
"""The residual, in σ, at which a pixel's weight is halved. It keeps neighbours from biasing the
fit."""


class Profiles(NamedTuple):
    """The parameters of several profiles, with one row for each star."""

    heights: Array
    centres: Array
    """The offsets from the centre of each stamp in pixels, as (stars, 2)."""
    covariances: Array
    wings: Array
    """The wing parameter q = 1/β."""

    def select(self, which: Array) -> "Profiles":
        return Profiles(*(values[which] for values in self))

    @property
    def axes(self) -> Array:
        """The minor and the major FWHM, as (stars, 2)."""
        variances = np.linalg.eigvalsh(self.covariances)
        return np.asarray(np.sqrt(variances * half_width_squared(self.wings)[:, None]) * 2)

    @property
    def widths(self) -> Array:
        """The geometric mean of each star's minor and major FWHM."""
        return np.asarray(np.sqrt(self.axes.prod(axis=1)))


def half_width_squared(wings: Array) -> Array:
    """Return the squared Mahalanobis distance at which a Moffat profile has half its peak.

    `wings` is 1/β, and the distance is measured with the covariance of the profile's core.
    """
    return np.asarray(2 * (2**wings - 1) / wings)


def offsets(radius: int) -> Array:
    """Return the offsets of a stamp's pixels from its centre, as (2, pixels)."""
    return np.mgrid[-radius : radius + 1, -radius : radius + 1].reshape(2, -1).astype(float)


def render_profiles(profiles: Profiles, radius: int) -> Array:
    """Render each profile on a square stamp of this radius."""
    displacements = offsets(radius) - profiles.centres[..., None]
    squared = (displacements * (np.linalg.inv(profiles.covariances) @ displacements)).sum(axis=1)
    wings, side = profiles.wings[:, None], 2 * radius + 1
    stars = profiles.heights[:, None] * (1 + wings * squared / 2) ** (-1 / wings)
    return np.asarray(stars.reshape(-1, side, side))


def fit_profiles(stamps: Array, start: Profiles, *, wings: bool) -> tuple[Profiles, Array]:
    """Fit the profiles by damped Gauss-Newton steps, and return them with the residual stamps.

    The stamps are in units of their noise, with NaN for missing data. q is fitted only if `wings`
    is true.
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
        residual = data - star - values[:, 7:] @ plane
        if step == STEPS:
            break
        variance = (
            1 + star / 20 + (SHAPE_ERROR * star) ** 2 + 0.3**step * np.exp(2 * log_height) / 50
        )
        weights = known / (variance + (residual / OUTLIER) ** 2)
        fall, along = star / base, u * shear + v
        slopes = [star, -fall * u * (u - shear * v), -fall * along * v, -fall * u * v]
        slopes += [fall * u * down, fall * along * across]
        slopes += [star * (np.log(base) - 1 + 1 / base) / q**2 * (wings and step > 2)]
        jacobian = np.stack(np.broadcast_arrays(*slopes, *plane), axis=1)
        weighted = jacobian * weights[:, None]
        normal = weighted @ jacobian.swapaxes(1, 2)
        normal += np.eye(len(values.T)) * (DAMPING * normal + 1e-9)
        change = np.linalg.solve(normal, weighted @ residual[..., None])[..., 0]
        reach = np.abs(change[:, :7] / [0.5, 0.3, 0.3, 0.5, 1, 1, 0.15]).max(axis=1, keepdims=True)
        values += change / np.maximum(reach, 1)
        values[:, 1:3] = values[:, 1:3].clip(max=-np.log(MIN_SIGMA))
        values[:, 6] = values[:, 6].clip(*Q_RANGE)
    root = np.stack([down, 0 * down, shear * across, across], axis=1).reshape(-1, 2, 2)
    covariances = np.linalg.inv(root @ root.swapaxes(1, 2))
    found = Profiles(np.exp(values[:, 0]), values[:, 4:6], covariances, values[:, 6])
    return found, np.where(known, residual, np.nan).reshape(stamps.shape)
