"""Astronomy benchmarks, measured with SEP. docs/astronomy.md describes each score."""

import resource
import warnings
from pathlib import Path
from typing import NamedTuple

import imagecodecs
import numpy as np
import sep
import tifffile
from astropy.io import fits
from scipy import ndimage, signal, spatial
from skimage.restoration import richardson_lucy

from benchmarks import skies
from benchmarks.common import DATA, DOCS, ROOT, central_crop, kernel, restore, run, table
from benchmarks.skies import Seeing, Sky
from benchmarks.speed import time_and_memory
from restore_cli.imaging import Array
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.model import BlurModel, Field
from restore_cli.imaging.stretch import choose_stretch
from restore_cli.inspection import Assumptions
from restore_cli.inspection.scene import Scene
from restore_cli.psf.estimate import stars as points
from restore_cli.psf.estimate.options import Auto

FRAMES = {
    "M51, Kitt Peak": "sky/m51_kitt_peak.fits",
    "M13, a scanned plate": "formats/other/m13.fits",
    "NTT field": "sky/ntt_field.fits",
    "Spitzer": "sky/spitzer.fits",
    "2MASS": "sky/2mass.fits",
}
RING_RADIUS = 12
"""The radius, in pixels, within which dark rings are measured."""
WINDOW = 4.0
"""The FWHM of SEP's window for positions. One of 2 px misplaces a perfect star by 0.06 px."""


def read(path: Path | str) -> Array:
    with warnings.catch_warnings(action="ignore"):
        image = np.array(fits.getdata(path), float)
    return np.nan_to_num(image, nan=np.nanmedian(image))


def ours(image: Array, psf: Array | None, *flags: str) -> Array:
    fits.writeto("in.fits", np.float32(image), overwrite=True)
    if psf is not None:
        np.save("psf.npy", psf)
    restore(
        "--psf", "auto" if psf is None else "psf.npy", *flags, source="in.fits", output="out.fits"
    )
    return read("out.fits")


def lucy(image: Array, psf: Array) -> Array:
    """Run scikit-image's Richardson-Lucy, with its default 50 iterations, on the mirrored image."""
    pad = len(psf) // 2
    padded = np.pad(image, pad, "symmetric").clip(0)
    return richardson_lucy(padded, psf, clip=False)[pad:-pad, pad:-pad].copy()


def estimate_noise(image: Array) -> float:
    """Return the noise's σ, from the median absolute difference between neighbouring pixels."""
    return float(1.4826 * np.median(np.abs(np.diff(image))) / 2**0.5)


def hubble() -> str:
    folder = DATA / "sky" / "hsc"
    psf, rows = read(folder / "psf.fits"), []
    for label, solve in {
        "Input": lambda image: image,
        "Richardson-Lucy": lambda image: lucy(image, psf),
        "The network (`--set sky=false`)": lambda image: ours(image, psf, "--set sky=false"),
        "The default": lambda image: ours(image, psf),
    }.items():
        scores = []
        for name in "ab":
            truth = fits.getdata(folder / f"{name}_hubble.fits")
            error = np.nanmean((solve(read(folder / f"{name}.fits")) - truth) ** 2)
            scores.append(float(10 * np.log10(np.nanmax(truth) ** 2 / error)))
        rows.append([label, *scores, float(np.mean(scores))])
    return table(["PSNR, dB", "a", "b", "Mean"], rows)


def isolated_stars(image: Array, alone: float, most: int = 20) -> Array:
    """Return the brightest sources on the stellar locus with no neighbour within `alone` pixels."""
    light = image - sep.Background(image, bw=16, bh=16).back()
    found = sep.extract(
        light, 10 * estimate_noise(image), minarea=2, filter_kernel=None, deblend_cont=1e-4
    )
    places = np.stack([found["y"], found["x"]], axis=1)
    near = spatial.KDTree(places).query_ball_point(places, alone)
    good = np.array(
        [np.sum(found["peak"][n] > 0.1 * p) == 1 for n, p in zip(near, found["peak"], strict=True)]
    )
    good &= np.minimum(places, image.shape - places).min(axis=1) > RING_RADIUS + 2
    good &= found["peak"] > 25 * estimate_noise(image)
    order = np.argsort(-found["peak"][good])
    sizes = widths(light, places[good][order])
    sizes /= np.quantile(sizes, 0.2)
    # Narrower sources are cosmic rays, and wider ones are galaxies.
    return places[good][order[(sizes > 0.7) & (sizes < 1.2)]][:most]


def widths(light: Array, stars: Array) -> Array:
    """Return each star's FWHM, as the diameter of a disc with its half-maximum area."""
    step, found = 0.1, []
    grid = np.mgrid[-45:46, -45:46] * step
    for star in stars:
        corner = np.maximum(star.astype(int) - 8, 0)
        stamp = light[corner[0] : corner[0] + 17, corner[1] : corner[1] + 17]
        fine = ndimage.map_coordinates(stamp, grid + (star - corner)[:, None, None], mode="nearest")
        labels = ndimage.label(fine > fine[35:56, 35:56].max() / 2)[0]
        found.append(2 * step * np.sqrt(np.sum(labels == labels[45, 45]) / np.pi))
    return np.array(found)


def darkest_arc(image: Array, star: Array) -> float:
    """Return the lowest mean over any quarter-circle around a star."""
    offsets = np.indices(image.shape) - star[:, None, None]
    radii = np.hypot(*offsets).astype(int)
    near = (radii >= 1) & (radii < RING_RADIUS)
    arcs = (4 * radii + 2 * (offsets[0] > 0) + (offsets[1] > 0))[near]
    return float(ndimage.mean(image[near], arcs, np.unique(arcs)).min())


def worst_ring(before: Array, after: Array, stars: Array) -> float:
    """Return the largest drop of a darkest arc, in units of 3σ plus 0.1% of its star's peak."""
    depths = []
    for star in stars:
        floor = darkest_arc(before, star)
        allowed = 3 * estimate_noise(before) + 1e-3 * (
            before[tuple(np.rint(star).astype(int))] - floor
        )
        depths.append((floor - darkest_arc(after, star)) / allowed)
    return max(*depths, 0.0)


def frames() -> str:
    rows = []
    for label, name in FRAMES.items():
        restore("--psf auto", source=DATA / name, output="out.fits")
        before, after = read(DATA / name), read("out.fits")
        stars = isolated_stars(before, RING_RADIUS)
        sky = sep.Background(before, bw=16, bh=16).back()
        was, now = (float(np.median(widths(image - sky, stars))) for image in (before, after))
        ring = worst_ring(before, after, stars)
        rows.append([label, len(stars), was, now, f"{1 - now / was:.0%}", ring])
    return table(["", "Stars", "Before, px", "After, px", "Narrower by", "Worst ring"], rows)


class Trial(NamedTuple):
    """An image with known bright stars, and the faint stars that are to be injected into it."""

    image: Array
    psf: Array
    width: float
    stars: Array
    faint: Array
    faint_light: Array
    truth: Sky | None = None


def _fluxes(image: Array, stars: Array, width: float) -> Array:
    radius = 3 * width
    return sep.sum_circle(image, *stars.T[::-1], radius, bkgann=(radius + 1, radius + 4))[0]


def _centres(image: Array, stars: Array) -> Array:
    light = image - sep.Background(image, bw=16, bh=16).back()
    return np.transpose(
        sep.winpos(light, *stars.T[::-1], np.full(len(stars), WINDOW / 2.355))[1::-1]
    )


def _false_sources(trial: Trial, result: Array) -> int:
    """Count the detections at which the matched-filtered input is under 3σ above its background.

    The background is the lower of SEP's and the local median, because SEP's lies above a galaxy's
    dust lanes.
    """
    sigma, sky = estimate_noise(trial.image), sep.Background(trial.image, bw=32, bh=32).back()
    found = sep.extract(result - sky, 1.5 * sigma, minarea=3)
    nearby = ndimage.median_filter(trial.image, int(5 * trial.width) | 1)
    light = trial.image - np.minimum(sky, nearby)
    matched = signal.fftconvolve(light, trial.psf[::-1, ::-1], "same")
    support = ndimage.maximum_filter(matched, 3)[found["ypeak"], found["xpeak"]]
    return int(np.count_nonzero(support < 3 * sigma * np.linalg.norm(trial.psf)))


def _photometry_row(trial: Trial, result: Array, with_faint: Array) -> list[object]:
    """Return the table's cells for the results without and with the faint stars."""
    image, stars, width = trial.image, trial.stars, trial.width
    fluxes, centres = _fluxes(image, stars, width), _centres(image, stars)
    if trial.truth:
        fluxes, centres = trial.truth.fluxes[: len(stars)], stars
    light = result - trial.truth.diffuse if trial.truth else result
    errors = np.abs(_fluxes(light, stars, width) / fluxes - 1)
    shifts = np.linalg.norm(_centres(result, stars) - centres, axis=1)
    kept, added = (
        sep.sum_circle(light, *trial.faint.T[::-1], 3 * width)[0].sum()
        for light in (with_faint - result, trial.faint_light.copy())
    )
    return [
        f"{np.median(errors):.1%} ({errors.max():.1%})",
        f"{kept / added - 1:+.1%}",
        f"{np.median(shifts):.3f} ({shifts.max():.3f})",
        _false_sources(trial, result),
    ]


def _simulated(seed: int, seeing: Seeing, diffuse: Array) -> Trial:
    """Simulate bright stars at signal-to-noise ratios of 300 to 30,000, and faint ones at
    3 to 10."""
    rng, side, psf = np.random.default_rng(seed), len(diffuse), seeing.star()
    stars, faint = np.split(skies.jittered_grid(rng, side, 40), [30])
    unit = np.sqrt(np.median(diffuse)) / np.linalg.norm(psf)
    fluxes = unit * np.geomspace(300, 3e4, len(stars))
    sky = Sky(stars, fluxes, skies.starlight(side, stars, fluxes, lambda _: seeing), diffuse)
    light = skies.starlight(side, faint, unit * rng.uniform(3, 10, len(faint)), lambda _: seeing)
    return Trial(np.float64(sky.expose(rng)), psf, seeing.fwhm, stars, faint, light, sky)


def _real(name: str) -> Trial:
    image, rng = read(DATA / name), np.random.default_rng(0)
    run("psf estimate", DATA / name, "-o found.npy --overwrite -q")
    psf, faint = np.load("found.npy"), skies.jittered_grid(rng, len(image), 30).round()
    width, points = float(widths(psf, np.array([psf.shape]) // 2)[0]), np.zeros(image.shape)
    points[tuple(faint.astype(int).T)] = rng.uniform(3, 10, len(faint)) * estimate_noise(image)
    light = signal.fftconvolve(points / np.linalg.norm(psf), psf, "same")
    stars = isolated_stars(image, 3 * width + 4)
    bright = image[tuple(stars.round().astype(int).T)] - np.median(image) > 100 * estimate_noise(
        image
    )
    return Trial(image, psf, width, stars[bright], faint, light)


def photometry() -> str:
    side, rows = 360, []
    far = np.hypot(*(np.indices((side, side)) - 170.0))
    trials = {
        "A gradient, 3 px": _simulated(
            41, Seeing(3), np.tile(np.linspace(150, 900, side), (side, 1))
        ),
        "A galaxy's disc, 4 px": _simulated(42, Seeing(4), 300 + 900 * np.exp(-((far / 70) ** 2))),
        "Oval stars, 2×3 px": _simulated(
            43, Seeing(2, 3.5, 1.5, 0.6), np.full((side, side), 300.0)
        ),
    } | {label: _real(FRAMES[label]) for label in ("M51, Kitt Peak", "NTT field", "Spitzer")}
    for label, trial in trials.items():
        images = trial.image, trial.image + trial.faint_light
        results = [ours(image, None) for image in images]
        rows.append([f"{label}: `auto`", *_photometry_row(trial, *results)])
        results = [lucy(image, trial.psf) for image in images]
        rows.append(["Richardson-Lucy", *_photometry_row(trial, *results)])
    header = ["", "Bright stars' flux", "Faint stars' bias", "Position, px", "False sources"]
    return table(header, rows)


def recognition() -> str:
    """Count the images that are mistaken for a sky, under a blur of σ = 1.5 px and 0.5% noise."""
    rng, rows, psf = np.random.default_rng(0), [], kernel("gaussian:sigma=1.5")
    for label, paths in {
        "Photographs and screenshots": sorted(DATA.glob("training/*/*.png")),
        "Micrographs": sorted(DATA.glob("microscopy/sharp/*.tif")),
    }.items():
        given = auto = 0
        for path in paths:
            image = tifffile.imread(path) if path.suffix == ".tif" else imagecodecs.imread(path)
            image = image[..., :3].mean(axis=-1) if image.shape[-1] <= 4 else image
            image = np.float32(central_crop(image.reshape(-1, *image.shape[-2:]).max(axis=0), 500))
            image = ndimage.gaussian_filter(image, 1.5) + rng.normal(
                0, np.ptp(image) / 200, image.shape
            )
            plane = Frame(image[None])
            model = BlurModel((Field.uniform(psf),), "")
            given += Scene(plane, model, Assumptions()).sky_weight > 0
            auto += points.estimate_if_sky(plane, Auto(), Assumptions()) is not None
        rows.append([label, len(paths), given, auto])
    return table(["", "Images", "Taken for a sky, with the PSF", "With `auto`"], rows)


def large() -> str:
    """Time a 16-bit frame of 6000×4000 with 20,000 stars, whose FWHM grows from 3 px to 4 px."""
    rng, frame = np.random.default_rng(44), (4000, 6000)
    light, shapes = np.full(np.add(frame, 2 * skies.STAR_RADIUS), 500, np.float32), {}
    for place in rng.uniform(0, 1, (20_000, 2)) * frame:
        fwhm = round(3 + (np.hypot(*(place - np.divide(frame, 2))) / 3600) ** 2, 1)
        key = fwhm, *np.round(place % 1 * 4) / 4
        if key not in shapes:
            shapes[key] = Seeing(fwhm).star(key[1:])
        star, (top, left) = shapes[key], place.astype(int)
        light[top : top + len(star), left : left + len(star)] += 400 / rng.random() ** 0.9 * star
    inner = light[skies.STAR_RADIUS : -skies.STAR_RADIUS, skies.STAR_RADIUS : -skies.STAR_RADIUS]
    fits.writeto("large.fits", np.uint16(rng.poisson(inner).clip(0, 65535)))
    rows = []
    for psf in ("moffat:fwhm=3.3,beta=3", "auto"):
        started = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        _, memory = time_and_memory("restore large.fits -o out.fits --overwrite -q --psf", psf)
        seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - started
        rows.append([f"`{psf}`", round(seconds), memory])
    return table(["24 megapixels", "CPU seconds", "Peak GiB"], rows)


def sample() -> None:
    """Write the sample field, a galaxy among partly saturated stars, and its picture
    for the docs."""
    rng, side, seeing = np.random.default_rng(45), 288, Seeing(3.6, 3, 1.15, 0.4)
    stars = rng.uniform(0, side - 1, (260, 2))
    fluxes = rng.permutation(4e6 / np.arange(1, len(stars) + 1) ** 1.6)
    clouds = skies.galaxy(side, np.array([150, 135]), 32, 2500) * skies.nebula(rng, side, 2) ** 0.5
    diffuse = np.linspace(300, 420, side) + skies.apply_seeing(clouds, seeing)
    sky = Sky(stars, fluxes, skies.starlight(side, stars, fluxes, lambda _: seeing), diffuse)
    path = ROOT / "sample_images" / "sky" / "stars.fits"
    header = fits.Header({"OBJECT": "A generated field", "BUNIT": "adu", "GAIN": 1.0})
    fits.writeto(path, np.uint16(sky.expose(rng).round().clip(0, 65535)), header, overwrite=True)
    restore("--psf auto --dtype float32", source=path, output="out.fits")
    pair = np.hstack([read(path), read("out.fits")])
    picture = np.uint8(255 * choose_stretch(read(path))(pair)).repeat(2, axis=0).repeat(2, axis=1)
    imagecodecs.imwrite(DOCS / "images" / "sky.jpg", picture, level=88)


TABLES = (sample, hubble, frames, photometry, recognition, large)
