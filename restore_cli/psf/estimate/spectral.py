"""Score a PSF by the image's power spectrum, and fit the parametric kinds of PSF to it.

    P(f) = scene(f) · (|H|² + floor) + noise(f)

The scene's spectrum is a power law that varies smoothly with direction. The scene and noise terms
are refitted for each PSF by maximising Whittle's likelihood (Whittle, "Estimation and information
in stationary time series", 1953). The score ignores phase, but locates the zeros of H precisely.
"""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import ndimage, sparse

from restore_cli.imaging import Array
from restore_cli.imaging.operators.blur import Grid, fft, ifft, transfer_function
from restore_cli.psf import shapes

SAMPLED_FREQUENCIES = 5000
"""The approximate number of frequencies at which the likelihood is evaluated."""
HANN_POWER = 1 / 6, 2 / 3, 1 / 6
"""The power spectrum of a Hann window, which is zero beyond these three frequencies."""
RESPONSE_FLOOR = 3e-5
"""This is added to |H|², because no real transfer function has perfect zeros."""
PRIOR_MEAN = np.array([0, -2.3, -0.05, 0, 0, 0, 0, 0, 0, 0, 0, 0])
"""The mean of the Gaussian prior on the coefficients of `Spectrum.terms`,
from sharp photographs."""
PRIOR_STD = np.array([1e3, 0.25, 0.05, 0.4, 0.4, 0.4, 0.4, 1, 1, 1e3, 3, 0.5])
"""The standard deviation of that prior."""
SCENE_SIGMA = 0.5
"""The Gaussian blur, as σ in pixels, that a typical sharp photograph already has."""
EFFECTIVE_SAMPLES = 300
"""The likelihood is scaled to this many independent frequencies, because the
model is approximate."""


def _leakage(chosen: Array, grid: Grid, slope: Array) -> sparse.csr_array:
    """Return the matrix from a power response to what a periodogram shows at `chosen` frequencies.

    A Hann window spreads each frequency over its neighbours, in proportion to the scene's power
    there, which is `slope`.
    """
    offsets = np.indices((3, 3)).reshape(2, 1, 9) - 1
    places = (np.array(np.nonzero(chosen))[..., None] + offsets) % np.reshape(grid, (2, 1, 1))
    mirrored = places[1] >= chosen.shape[1]  # A real FFT holds only half of the frequencies.
    rows, columns = np.where(mirrored, -places % np.reshape(grid, (2, 1, 1)), places)
    weights = np.outer(HANN_POWER, HANN_POWER).ravel() * slope[rows, columns] / slope[chosen, None]
    sources, starts = (rows * chosen.shape[1] + columns).ravel(), np.arange(0, rows.size + 1, 9)
    return sparse.csr_array(
        (np.float32(weights.ravel()), sources, starts), (len(rows), chosen.size)
    )


class Spectrum:
    """The power spectrum of a greyscale image, by Welch's method of
    averaged periodograms (1967)."""

    def __init__(self, image: Array, side: int, slope: float = PRIOR_MEAN[1]) -> None:
        """Measure the power spectrum in segments of `side` pixels.

        `slope` is the expected exponent of the scene's power law, which is 0 for point sources.
        """
        self.prior_mean = np.concatenate([PRIOR_MEAN[:1], [slope], PRIOR_MEAN[2:]])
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
        # High frequencies are numerous, so they are downweighted and randomly subsampled.
        density = np.minimum(1, (0.07 / np.maximum(radius, 1e-3)) ** 1.5) * (radius > 3 / min(grid))
        chance = np.minimum(1, density * SAMPLED_FREQUENCIES / density.sum())
        chosen = np.random.default_rng(0).random(radius.shape) < chance
        self.leakage = _leakage(chosen, grid, np.maximum(radius, 1 / max(grid)) ** -2)
        self.weights = (density / np.maximum(chance, 1e-9))[chosen].astype(np.float32)
        self.weights *= EFFECTIVE_SAMPLES / self.weights.sum()
        self.power = power.mean(axis=0)[chosen] / np.square(window).sum() + 1e-4
        self.cepstrum = ifft(np.log(power.mean(axis=0) + 1e-4), grid)
        scale, angle = np.log(radius[chosen] / 0.1), angle[chosen]
        harmonics = [turn(n * angle) for n in (2, 4) for turn in (np.cos, np.sin)]
        axes = [
            np.exp(-np.abs(f[chosen]) * n / 1.5) for f, n in zip((down, across), grid, strict=True)
        ]
        one, fine = np.ones_like(scale), (radius[chosen] / 0.5) ** 2
        self.terms = np.array(
            [one, scale, scale**2, *harmonics, *axes, one, fine - 0.5, np.maximum(-scale, 0)],
            np.float32,
        )
        """Nine basis functions for the log power of the scene, then three for the noise."""
        self.coarse = np.flatnonzero(scale < np.quantile(scale, 0.1))
        self.first_noise = np.log(np.quantile(self.power, 0.15))

    def nll(self, kernel: Array) -> float:
        """Return the spectrum's negative log-likelihood under this PSF, in nats.
        Lower is better."""
        transfer = transfer_function(kernel, self.grid).ravel()
        response = self.leakage @ (transfer.real**2 + transfer.imag**2) + RESPONSE_FLOOR
        values, coarse = self.prior_mean.copy(), self.coarse
        scene = self.power[coarse] / response[coarse]
        values[0] = np.median(np.log(scene) - values @ self.terms[:, coarse])
        values[9], slopes = self.first_noise, np.empty_like(self.terms)
        least = np.inf
        for _ in range(12):  # Fisher's scoring
            scene = np.exp(np.float32(values[:9]) @ self.terms[:9]) * response
            noise = np.exp(np.float32(values[9:]) @ self.terms[9:])
            expected, deviation = scene + noise, (values - self.prior_mean) / PRIOR_STD
            ratio = self.power / expected
            cost = float(self.weights @ (ratio - np.log(ratio) - 1) + deviation @ deviation / 2)
            if abs(least - cost) < 0.005:
                break
            least = min(least, cost)
            np.multiply(self.terms[:9], scene / expected, out=slopes[:9])
            np.multiply(self.terms[9:], noise / expected, out=slopes[9:])
            curvature = (slopes * self.weights) @ slopes.T + np.diag(PRIOR_STD**-2 + 0.1)
            step = np.linalg.solve(
                curvature, slopes @ (self.weights * (ratio - 1)) - deviation / PRIOR_STD
            )
            values += step / max(1, np.abs(step).max())
        return min(least, cost)

    def cepstral_minima(self, max_side: int) -> list[tuple[float, float]]:
        """Return the lengths (pixels) and angles (degrees) of the deepest minima of the cepstrum.

        Linear motion leaves such a minimum at its displacement (Cannon, "Blind deconvolution of
        spatially invariant image blurs with phase", 1976).
        """
        down, across = (np.fft.fftfreq(n, 1 / n) for n in self.grid)
        length = np.hypot(down[:, None], across)
        depth = np.where(
            (length >= 4) & (length <= max_side) & (down[:, None] <= 0), self.cepstrum, 0
        )
        minima = depth * (depth == ndimage.minimum_filter(depth, 3, mode="wrap")) * np.sqrt(length)
        positions = np.unravel_index(np.argsort(minima, axis=None)[:10], self.grid)
        angles = np.degrees(np.arctan2(-down[positions[0]], across[positions[1]]))
        return list(zip(length[positions].tolist(), angles.tolist(), strict=True))


def _fit_shape(
    spectrum: Spectrum,
    make: Callable[..., shapes.Shape],
    starts: Iterable[tuple[float, ...]],
    steps: tuple[float, ...],
) -> tuple[float, shapes.Shape]:
    """Refine the best starting point by Nelder-Mead, and return its cost and its shape."""
    from scipy import optimize

    def cost(values: Iterable[float]) -> float:
        return spectrum.nll(make(*values).render())

    start = np.array(min(starts, key=cost))
    simplex = np.vstack([start, start + np.diag(steps)])
    options = {"initial_simplex": simplex, "maxfev": 14 * len(start), "xatol": 0.01, "fatol": 0.01}
    found = optimize.minimize(cost, start, method="Nelder-Mead", options=options)
    return float(found.fun), make(*found.x)


def fit_gaussian(spectrum: Spectrum, max_side: int) -> tuple[float, shapes.Shape]:
    """Fit a Gaussian PSF, and remove from it the blur that a sharp scene already has."""

    def make(sigma: float) -> shapes.Shape:
        return shapes.Gaussian(round(float(np.clip(sigma, 0.3, max_side / 4)), 2))

    cost, found = _fit_shape(
        spectrum, make, zip(np.geomspace(0.4, max(0.5, max_side / 6), 12)), (0.15,)
    )
    assert isinstance(found, shapes.Gaussian)
    return cost, make(max(found.sigma**2 - SCENE_SIGMA**2, 0) ** 0.5)


def fit_disk(
    spectrum: Spectrum, max_side: int, min_radius: float = 1.0
) -> tuple[float, shapes.Shape]:
    """Fit a defocus disk whose radius is at least about `min_radius` pixels."""

    def make(radius: float) -> shapes.Shape:
        return shapes.Disk(round(float(np.clip(radius, min_radius - 0.4, max_side / 2)), 2))

    return _fit_shape(spectrum, make, zip(np.geomspace(min_radius, max_side / 2, 45)), (0.1,))


def fit_airy(spectrum: Spectrum, start: float) -> tuple[float, shapes.Shape]:
    """Fit an Airy pattern whose radius is near `start` pixels."""

    def make(radius: float) -> shapes.Shape:
        return shapes.Airy(round(float(np.clip(radius, 1, 3 * start)), 2))

    return _fit_shape(spectrum, make, zip(start * np.array([1, 1.2, 1.5, 2])), (0.2,))


def fit_motion(spectrum: Spectrum, max_side: int) -> tuple[float, shapes.Shape]:
    """Fit linear motion, starting from the cepstrum's minima and from a few short blurs."""

    def make(length: float, angle: float) -> shapes.Shape:
        return shapes.Motion(
            round(float(np.clip(length, 1.5, max_side)), 1), round(float(angle), 1) % 180
        )

    short = [(length, angle) for length in (3, 5) for angle in range(0, 180, 30)]
    return _fit_shape(spectrum, make, [*spectrum.cepstral_minima(max_side), *short], (0.5, 2))
