"""How well a PSF explains an image's power spectrum, and the best PSF of each parametric kind.

The model is  P(f) = scene(f) · (|H|² + leak) + noise(f),  with the scene a power law that varies
smoothly with direction. Both are fitted anew for each PSF, by Whittle's likelihood. It is blind
to phase, but very exact about where a PSF's zeros lie.
"""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.operators.blur import fft, ifft, transfer_of
from restore_cli.psf import shapes

BINS = 5000
LEAK = 3e-5
"""No real PSF's zeros are perfect."""
USUAL = np.array([0, -2.3, -0.05, 0, 0, 0, 0, 0, 0, 0, 0, 0])
SPREAD = np.array([1e3, 0.25, 0.05, 0.4, 0.4, 0.4, 0.4, 1, 1, 1e3, 3, 0.5])
"""The prior on the terms of `Spectrum.terms`, from sharp photographs."""
OWN_SOFTNESS = 0.5
"""The σ of Gaussian blur that is the scene's own, in a typical sharp photograph."""
TRUST = 300
"""The number of independent frequencies that a spectrum counts as, since the model is rough."""


class Spectrum:
    """Welch's estimate of a grey image's spectrum. NaN is unknown."""

    def __init__(self, image: Array, side: int, slope: float = USUAL[1]) -> None:
        """`slope` is the exponent that the scene's power is expected to have: 0 for points."""
        self.usual = np.concatenate([USUAL[:1], [slope], USUAL[2:]])
        self.grid = grid = min(side, image.shape[0]), min(side, image.shape[1])
        window = np.outer(*(np.hanning(n + 2)[1:-1] for n in grid)).astype(np.float32)
        starts = (
            np.linspace(0, n - s, min(7, 1 + 3 * (n - s) // s + (n > s)))
            for n, s in zip(image.shape, grid, strict=True)
        )
        views = np.lib.stride_tricks.sliding_window_view(image, grid)
        patches = views[np.ix_(*(s.astype(int) for s in starts))].reshape(-1, *grid)
        power = np.abs(fft((patches - patches.mean((1, 2), keepdims=True)) * window)) ** 2
        down, across = np.meshgrid(np.fft.fftfreq(grid[0]), np.fft.rfftfreq(grid[1]), indexing="ij")
        radius, angle = np.hypot(down, across), np.arctan2(down, across)
        # The many fine frequencies count for less, and are thinned out.
        density = np.minimum(1, (0.07 / np.maximum(radius, 1e-3)) ** 1.5) * (radius > 3 / min(grid))
        chance = np.minimum(1, density * BINS / density.sum())
        chosen = np.random.default_rng(0).random(radius.shape) < chance
        self.chosen, self.radius = chosen, np.maximum(radius, 1 / max(grid))
        self.weights = (density / np.maximum(chance, 1e-9))[chosen]
        self.weights *= TRUST / self.weights.sum()
        self.power = power.mean(axis=0)[chosen] / np.square(window).sum() + 1e-4
        self.cepstrum = ifft(np.log(power.mean(axis=0) + 1e-4), grid)
        self.spreading = ifft(np.abs(fft(window)) ** 2, grid) / np.square(window).sum()
        scale, angle = np.log(radius[chosen] / 0.1), angle[chosen]
        turns = [turn(n * angle) for n in (2, 4) for turn in (np.cos, np.sin)]
        axes = [
            np.exp(-np.abs(f[chosen]) * n / 1.5) for f, n in zip((down, across), grid, strict=True)
        ]
        one, fine = np.ones_like(scale), (radius[chosen] / 0.5) ** 2
        self.terms = np.array(
            [one, scale, scale**2, *turns, *axes, one, fine - 0.5, np.maximum(-scale, 0)]
        )
        """Nine for the logarithm of the scene, then three for that of the noise."""

    def surprise(self, kernel: Array) -> float:
        """The negative log-probability of the spectrum under this PSF: lower is better."""
        slope = self.radius**-2
        response = np.abs(transfer_of(kernel, self.grid)) ** 2
        response = fft(ifft(response * slope, self.grid) * self.spreading).real / slope
        response = np.maximum(response[self.chosen], 0) + LEAK
        values, coarse = self.usual.copy(), self.terms[1] < np.quantile(self.terms[1], 0.1)
        values[0] = np.median(np.log(self.power / response)[coarse] - (values @ self.terms)[coarse])
        values[9] = np.log(np.quantile(self.power, 0.15))
        least = np.inf
        for _ in range(12):  # Fisher's scoring
            scene = np.exp(values[:9] @ self.terms[:9]) * response
            noise = np.exp(values[9:] @ self.terms[9:])
            expected, away = scene + noise, (values - self.usual) / SPREAD
            ratio = self.power / expected
            cost = float(self.weights @ (ratio - np.log(ratio) - 1) + away @ away / 2)
            if abs(least - cost) < 0.005:
                break
            least = min(least, cost)
            slopes = np.vstack([self.terms[:9] * scene, self.terms[9:] * noise]) / expected
            curvature = (slopes * self.weights) @ slopes.T + np.diag(SPREAD**-2 + 0.1)
            step = np.linalg.solve(curvature, slopes @ (self.weights * (ratio - 1)) - away / SPREAD)
            values += step / max(1, np.abs(step).max())
        return min(least, cost)

    def echoes(self, most: int) -> list[tuple[float, float]]:
        """Lengths and angles of the cepstrum's deepest dips, where a straight motion leaves one."""
        down, across = (np.fft.fftfreq(n, 1 / n) for n in self.grid)
        length = np.hypot(down[:, None], across)
        depth = np.where((length >= 4) & (length <= most) & (down[:, None] <= 0), self.cepstrum, 0)
        dips = depth * (depth == ndimage.minimum_filter(depth, 3, mode="wrap")) * np.sqrt(length)
        places = np.unravel_index(np.argsort(dips, axis=None)[:10], self.grid)
        angles = np.degrees(np.arctan2(-down[places[0]], across[places[1]]))
        return list(zip(length[places].tolist(), angles.tolist(), strict=True))


def _best(
    spectrum: Spectrum,
    make: Callable[..., shapes.Shape],
    starts: Iterable[tuple[float, ...]],
    steps: tuple[float, ...],
) -> tuple[float, shapes.Shape]:
    """The best start, polished."""
    from scipy import optimize

    def cost(values: Iterable[float]) -> float:
        return spectrum.surprise(make(*values).render())

    start = np.array(min(starts, key=cost))
    simplex = np.vstack([start, start + np.diag(steps)])
    options = {"initial_simplex": simplex, "maxfev": 14 * len(start), "xatol": 0.01, "fatol": 0.01}
    found = optimize.minimize(cost, start, method="Nelder-Mead", options=options)
    return float(found.fun), make(*found.x)


def gaussian(spectrum: Spectrum, most: int) -> tuple[float, shapes.Shape]:
    def make(sigma: float) -> shapes.Shape:
        return shapes.Gaussian(round(float(np.clip(sigma, 0.3, most / 4)), 2))

    cost, found = _best(spectrum, make, zip(np.geomspace(0.4, max(0.5, most / 6), 12)), (0.15,))
    assert isinstance(found, shapes.Gaussian)
    return cost, make(max(found.sigma**2 - OWN_SOFTNESS**2, 0) ** 0.5)


def disk(spectrum: Spectrum, most: int, least: float = 1.0) -> tuple[float, shapes.Shape]:
    def make(radius: float) -> shapes.Shape:
        return shapes.Disk(round(float(np.clip(radius, least - 0.4, most / 2)), 2))

    return _best(spectrum, make, zip(np.geomspace(least, most / 2, 45)), (0.1,))


def motion(spectrum: Spectrum, most: int) -> tuple[float, shapes.Shape]:
    def make(length: float, angle: float) -> shapes.Shape:
        return shapes.Motion(
            round(float(np.clip(length, 1.5, most)), 1), round(float(angle), 1) % 180
        )

    short = [(length, angle) for length in (3, 5) for angle in range(0, 180, 30)]
    return _best(spectrum, make, [*spectrum.echoes(most), *short], (0.5, 2))
