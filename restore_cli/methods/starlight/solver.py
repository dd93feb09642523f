"""The default's solver for skies: stars and diffuse light, restored to a narrower, round PSF.

    y = floor + H (stars + diffuse) + r,    stars ≥ 0, diffuse ≥ 0

1. Bold Richardson-Lucy steps above the floor shrink each star to a clump, which is picked out.
2. The stars are taken off the data. Each takes with it what the PSF's errors leave beneath it.
3. The rest is deconvolved gently, under a penalty on |∇ log diffuse|².
4. The result is floor + T (stars + diffuse) + r, where T is the round PSF that is asked for.

Nothing can go below the floor, so nothing rings; r goes back in, so no flux is lost. The two kinds
of light and the stop at T are from Magain, Courbin and Sohy (1998).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from msgspec import structs
from scipy import ndimage

from restore_cli.imaging import Array
from restore_cli.imaging.filters import FWHM_PER_SIGMA, mean_fwhm, smooth_by_variance
from restore_cli.imaging.operators.blur import Blur, gradient_spectrum
from restore_cli.inspection.scene import Scene
from restore_cli.inspection.stars import background
from restore_cli.inspection.stars.saturation import Core
from restore_cli.inspection.stars.widths import target_width
from restore_cli.methods.base import Problem, Step
from restore_cli.methods.parameters import DefaultParameters
from restore_cli.methods.starlight import points
from restore_cli.methods.starlight.points import Seeing, Stars, add_wings

STAR_ROUNDS = (8, 16)
DIFFUSE_ROUNDS = (14, 14, 14)
"""The steps in each. The floor is fitted again after each round for the stars."""
MOMENTUM = 0.88
FASTEST = 0.6
"""The most that momentum may change the logarithm of a pixel by, in one step."""
PEDESTAL = 40.0
THRESHOLD = 2.0
"""In σ of the image after a matched filter: the height below which stars shrink more slowly, and
that below which they fade."""
SEED = 0.02
"""What blank sky starts from, in σ."""
SMOOTHNESS = 2.0
"""The weight of |∇ log diffuse|²: one over the variance of a step between neighbours."""
ELECTRONS = (5.0, 20.0, 200.0)
"""The sky's σ in electrons, which tells how the noise grows with light: least, usual and most."""
PSF_ERROR = 0.25
"""The part of a star's light by which it may stand above the PSF."""
CANCELLED = 0.04
"""What is left of that error after smoothing. So a galaxy's slope is followed under a star."""
NEIGHBOUR = 2.5
"""In widths of the PSF. What is narrower is a source beside a star, and no light beneath it."""
SHARPER = 20.0
"""How many times denser the light that a sharp star gains is, than that which it lacks."""
DEEPEST = 1.0
"""In σ: how far below the floor a source that does not fit the PSF can pull its surroundings."""
GRAIN_SIZE = 0.7
"""The σ of the smoothing that takes the grain off r, as a part of the PSF's."""
GRAIN_LIMIT = 3.5
"""In σ. A larger residual is no grain."""


@dataclass(kw_only=True)
class SkyProblem(Problem):
    """One channel. `blur` is that of the narrowed PSF, and the arrays have its grid's shape."""

    rough: Blur
    """The same for diffuse light. Where the PSF varies, it is cheaper."""
    noise: Array
    """σ at each pixel, without the sources' own."""
    known: Array
    floor: Array
    seeing: Seeing
    photon: float | None = None
    """The value of one electron."""
    cores: list[Core] = field(default_factory=list)
    unexplained: Array | None = None
    """Each step leaves here the data less its model."""

    def model(self, light: Array) -> Array:
        return np.asarray(np.maximum(self.blur(light), 0))


class _Descent:
    """Multiplicative steps, with Nesterov's momentum on the logarithm."""

    def __init__(self, problem: SkyProblem, light: Array, pace: Array) -> None:
        self.problem, self.pace, self.least = problem, pace, SEED * problem.noise / 100
        self.light = np.maximum(light, SEED * problem.noise)
        self.velocity = np.zeros_like(self.light)

    def pull(self, misfit: Array, weight: Array) -> Array:
        """The logarithm of Richardson-Lucy's factor. It overwrites `misfit`."""
        misfit *= self.problem.known
        misfit /= weight
        factor = self.problem.blur.adjoint(misfit)
        factor *= self.pace
        return np.asarray(np.log1p(np.maximum(factor, -0.9, out=factor), out=factor))

    def advance(self, pull: Array) -> None:
        self.velocity += pull
        self.velocity *= MOMENTUM
        pull += self.velocity.clip(-FASTEST, FASTEST, out=self.velocity)
        self.light *= np.exp(pull, out=pull)
        np.maximum(self.light, self.least, out=self.light)


def _stars(problem: SkyProblem, pace: Array) -> tuple[Stars, Array]:
    """And a better floor."""
    [image], sigma, floor, blur = problem.observed, problem.noise, problem.floor, problem.blur
    norm = float(np.linalg.norm(blur.psf))
    pedestal, threshold = PEDESTAL * norm * sigma, THRESHOLD * norm * sigma
    start = blur.adjoint((image - floor) * problem.known) * pace - threshold
    descent = _Descent(problem, start, pace)
    for steps in STAR_ROUNDS:
        light = image - floor - threshold
        for _ in range(steps):
            model = problem.model(descent.light)
            descent.advance(descent.pull(light - model, model + pedestal))
        model = problem.model(descent.light)
        # Wings that the stars turn out not to have must dig no moat.
        hidden, rest = model / sigma, np.maximum(image - model, np.minimum(image, floor))
        floor = background.refit_background(rest, hidden, problem.known, problem.seeing.width)
    blown = points.extract_saturated(descent.light, problem.cores, problem.seeing)
    stars = points.find_candidates(descent.light, model, sigma / norm, problem.seeing)
    rest = (image - floor - blur(points.join_stars(blown, stars).image(blur.grid))) * problem.known
    stars = points.confirm_stars(stars, rest, sigma / norm, blur.psf)
    return points.join_stars(blown, stars), floor


def _without(stars: Stars, floor: Array, problem: SkyProblem) -> tuple[Stars, Array]:
    """The stars with all of their flux, and the image without them."""
    [image], sigma, width = problem.observed, problem.noise, problem.seeing.width
    light = stars.image(image.shape)
    model, haloed = (
        problem.model(light),
        Blur(add_wings(problem.blur.psf, width), problem.blur.grid),
    )
    reach = np.maximum(haloed(light), 0)
    rest, starless = image - model, floor
    error = PSF_ERROR * model + np.maximum(reach - model, 0)
    # A neighbour's light must not be carried under a star, or a bridge would join the two.
    envelope = (
        ndimage.grey_opening(smooth_by_variance(image, 1 / 3), int(NEIGHBOUR * width) | 1)
        + 2 * sigma
    )
    # The second pass carries a halo that the PSF lacks across its star, or it would be a ring.
    for _ in range(2):
        hidden = error / (sigma + np.maximum(starless - floor, 0) / 3)
        seen = np.minimum(rest if starless is floor else starless, envelope)
        trend = background.refit_background(seen, CANCELLED * hidden, problem.known, width)
        detail = background.refit_background(seen - trend, hidden, problem.known, width / 2)
        beneath = np.maximum(trend + detail, floor)
        # A star that is sharper than the PSF has in its middle what it lacks around that.
        lacking = smooth_by_variance(np.maximum(beneath - rest, 0), (width / FWHM_PER_SIGMA) ** 2)
        own = np.minimum(rest - beneath, error + SHARPER * lacking + GRAIN_LIMIT * sigma)
        share = own * problem.known / (reach + DEEPEST * sigma)
        starless = beneath + share * DEEPEST * sigma + (rest - beneath - own) * problem.known
    stars = stars.scaled(np.maximum(1 + haloed.adjoint(share), 0))
    # The floor under a star was a guess, which on a galaxy's slope misplaces it a little.
    matched = problem.blur.adjoint(own * problem.known)
    return stars.refine_positions(matched, beneath, problem.blur.psf), starless


def _laplacian(image: Array) -> Array:
    total = -4 * image
    for axis in (0, 1):
        total += np.roll(image, 1, axis)
        total += np.roll(image, -1, axis)
    return total


class Starlight(DefaultParameters, frozen=True):
    """Stars and diffuse light above a smooth background, restored to a narrower, round PSF."""

    solver = "starlight"
    restores_skies = True
    ends_itself = True
    takes_fields = True
    bytes_per_sample = 0
    bytes_per_pixel = 160

    def resolve(self, scene: Scene) -> Self:
        """Choose the stars' width in the result from their signal-to-noise ratio."""
        if scene.frame.volumetric:
            return self
        width, stars = mean_fwhm(scene.kernel), scene.stars
        fwhm = self.fwhm or max(target_width(width, stars.signal), stars.intrinsic_fwhm(width))
        return structs.replace(self, fwhm=fwhm, sky=self.sky is not False)

    def idle_parameters(self) -> Mapping[str, str]:
        idle = dict.fromkeys(("views", "device", "sharpen"), "on a sky")
        return idle | (
            {"sky": "on starlight, which always restores a sky"} if self.sky is False else {}
        )

    def _diffuse(self, problem: SkyProblem, light: Array, pace: Array) -> Iterator[Array]:
        problem, sigma = replace(problem, blur=problem.rough), problem.noise
        electrons = sigma / problem.photon if problem.photon else np.float32(ELECTRONS[1])
        electrons = np.clip(electrons, ELECTRONS[0], ELECTRONS[2])
        pedestal, trust = sigma * electrons, electrons / sigma / (SMOOTHNESS * self.strength**2)
        descent = _Descent(problem, problem.blur.adjoint(light * problem.known) * pace, pace)
        for steps in DIFFUSE_ROUNDS:
            for _ in range(steps):
                model = problem.model(descent.light)
                pull, weight = descent.pull(light - model, model + pedestal), descent.light * trust
                pull *= weight
                pull += _laplacian(np.log(descent.light))
                pull /= weight + 8  # the two terms' greatest curvatures
                descent.advance(pull)
            yield descent.light

    def iterate(self, problem: Problem) -> Iterator[Step]:
        assert isinstance(problem, SkyProblem) and self.fwhm
        blur, sigma, width = problem.blur, problem.noise, problem.seeing.width
        # Where the PSF falls on few known pixels, longer steps make up for it.
        pace = 1 / np.maximum(blur.adjoint(problem.known.astype(np.float32)), np.float32(0.2))
        stars, floor = _stars(problem, pace)
        stars, starless = _without(stars, floor, problem)
        floor = background.lower_background(floor, starless, sigma, problem.known, width)
        rest = problem.observed[0] - floor - problem.model(stars.image(blur.grid))
        base = points.render_stars(stars, self.fwhm, blur.grid) + floor
        soft = np.exp(
            -0.5 * (GRAIN_SIZE * width / FWHM_PER_SIGMA) ** 2 * gradient_spectrum(blur.grid)
        )
        smooth = soft * (2 - soft)  # twice over, so that it widens no faint star
        for diffuse in self._diffuse(problem, starless - floor, pace):
            model = problem.model(diffuse)
            misfit = starless - floor - model
            # Under a source, the misfit is that source's own light, and goes back to it.
            share = misfit * problem.known / (model + DEEPEST * sigma)
            factors, left = np.maximum(1 + blur.adjoint(share), 0), share * DEEPEST * sigma
            result = smooth_by_variance(
                diffuse * factors,
                max((self.fwhm / FWHM_PER_SIGMA) ** 2 - problem.seeing.narrowing, 0),
            )
            result += base + blur.filter(left, smooth)
            problem.unexplained = (rest - model) * problem.known
            if self.grain:
                grain = problem.unexplained.clip(-GRAIN_LIMIT * sigma, GRAIN_LIMIT * sigma)
                result += self.grain * blur.filter(grain, 1 - smooth)
            yield Step(result[None], {"misfit": problem.mean_square(misfit / sigma)})
