"""The error of the measures that need no reference, on images with known blur and noise."""

import json
import resource
from itertools import product
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from scipy import ndimage, optimize, special

from benchmarks.common import DATA, central_crop, run, save, table
from restore_cli.imaging import Array

BLURS, NOISES = (0.7, 1, 1.5, 2, 3), (1, 3, 8)
REDUCTION = 3
"""Scenes are blurred and then subsampled by this factor, so that their own blur counts little."""
MICROGRAPHS = ("legland_maize", "neubias_bacteria", "neubias_em", "neubias_foci")
MICROGRAPHS += ("neubias_mitosis", "neubias_tubulin")


def _scenes() -> dict[str, list[Array]]:
    """Return grey scenes from 30 to 225, which leaves room for the noise."""
    paths = sorted((DATA / "training/clic2025").iterdir())[::3]
    photos = [imagecodecs.imread(path)[..., :3].mean(axis=2) for path in paths]
    stacks = (tifffile.imread(DATA / f"microscopy/sharp/{name}.tif") for name in MICROGRAPHS)
    planes = [plane for stack in stacks for plane in stack.reshape(-1, *stack.shape[-2:])]
    return {
        kind: [30 + 195 * ((x - x.min()) / np.ptp(x)) for x in (central_crop(y, 960) for y in each)]
        for kind, each in (("photographs", photos), ("micrographs", planes))
    }


def _measure(images: list[Array], *names: str) -> Array:
    """Return (names, images), with NaN for null."""
    save("in", {f"{number:04}": image for number, image in enumerate(images)})
    document = json.loads(run("evaluate in -q --json", *(f"--metric {name}" for name in names)))
    return np.array([[row[name] for row in document["images"]] for name in names], float)


def _row(measure: str, images: str, found: Array, truth: Array) -> list[object]:
    errors = found / truth - 1
    median, high = np.nanquantile(np.abs(errors), [0.5, 0.9])
    counted = f"{len(found)} {images}"
    nulls = int(np.isnan(found).sum())
    return [measure, counted, f"{np.nanmedian(errors):+.0%}", f"{median:.0%}", f"{high:.0%}", nulls]


def _as_sigma(scores: Array, blurs: Array) -> Array:
    """Convert a unitless score to σ by the monotone curve that fits these very images best."""
    order, sigmas = np.argsort(scores), np.empty(len(scores))
    sigmas[order] = np.exp(optimize.isotonic_regression(np.log(blurs[order])).x)
    return sigmas


def _noise_and_blur_rows(kind: str, scenes: list[Array]) -> list[list[object]]:
    from skimage.measure import blur_effect
    from skimage.restoration import estimate_sigma

    rng, images, truths = np.random.default_rng(0), [], []
    for scene, blur in product(scenes, BLURS):
        clean = ndimage.gaussian_filter(scene, REDUCTION * blur)[::REDUCTION, ::REDUCTION]
        for noise in NOISES:
            images.append(np.uint8(np.rint(rng.normal(clean, noise)).clip(0, 255)))
            truths.append((blur, np.std(images[-1] - clean)))
    (blurs, noises), (noise, width) = np.array(truths).T, _measure(images, "noise", "edge_width")
    sigmas, effects = (np.array(list(map(peer, images))) for peer in (estimate_sigma, blur_effect))
    return [
        _row("`noise`", kind, noise, noises),
        _row("`estimate_sigma`", kind, sigmas, noises),
        _row("`edge_width`", kind, width, blurs),
        _row("`blur_effect`, calibrated", kind, _as_sigma(effects, blurs), blurs),
    ]


def _resolution_row(kind: str, scenes: list[Array]) -> list[object]:
    """The truth is the diffraction limit of an ideal lens, with up to 5,000 photons in a pixel."""
    rng, images, periods = np.random.default_rng(0), [], []
    for scene, period in product(scenes, (3, 4, 6, 8)):
        mirrored = np.pad(scene, 48, "reflect")
        grid = np.fft.fftfreq(len(mirrored))[:, None], np.fft.rfftfreq(mirrored.shape[1])
        f = np.minimum(np.hypot(*grid) * period * REDUCTION, 1)
        otf = 2 / np.pi * (np.arccos(f) - f * np.sqrt(1 - f**2))
        light = np.fft.irfft2(np.fft.rfft2(mirrored) * otf, mirrored.shape)[48:-48, 48:-48]
        images.append(np.uint16(rng.poisson(light[::REDUCTION, ::REDUCTION] * 5000 / 225)))
        periods.append(period)
    return _row("`resolution`", kind, _measure(images, "resolution")[0], np.array(periods))


def _mtf_row() -> list[object]:
    rng, (rows, columns) = np.random.default_rng(0), np.indices((120, 120)) - 60
    cases = list(product(BLURS, NOISES, np.radians([3, 5, 10, 83])))
    images = [
        rng.normal(60 + 140 * special.ndtr((columns * np.cos(a) + rows * np.sin(a)) / blur), noise)
        for blur, noise, a in cases
    ]
    truth = np.sqrt(np.log(2) / 2) / np.pi / np.array(cases)[:, 0]
    return _row("`mtf50`", "simulated edges", _measure(images, "mtf50")[0], truth)


def _camera_rows() -> list[list[object]]:
    """The truth is the difference between a shot and the mean of many."""
    from skimage.restoration import estimate_sigma

    noisy, clean = (
        [imagecodecs.imread(path) for path in sorted((DATA / "photos/noise" / each).iterdir())]
        for each in ("noisy", "clean")
    )
    truth = np.array([np.std(np.float64(y) - x) for y, x in zip(noisy, clean, strict=True)])
    peer = np.array([estimate_sigma(y, channel_axis=2, average_sigmas=True) for y in noisy])
    return [
        _row("`noise`", "real high-ISO photographs", _measure(noisy, "noise")[0], truth),
        _row("`estimate_sigma`", "real high-ISO photographs", peer, truth),
    ]


def errors() -> str:
    scenes = _scenes()
    rows = [row for kind, each in scenes.items() for row in _noise_and_blur_rows(kind, each)]
    rows += [_resolution_row(kind, each) for kind, each in scenes.items()]
    header = "Measure", "Images", "Median bias", "Median error", "90th percentile", "Null"
    return table(header, [*rows, _mtf_row(), *_camera_rows()])


def speed() -> str:
    """Time the whole command, with its start and the decoding."""
    paths, rows = sorted((DATA / "training/clic2025").iterdir()), []
    photos = [imagecodecs.imread(path)[..., :3] for path in paths]
    for kind, channels in (("grey", 1), ("colour", slice(3))):
        Path(kind).mkdir()
        for number, photo in enumerate(4 * photos):
            imagecodecs.imwrite(f"{kind}/{number}.png", photo[..., channels].copy(), level=1)
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        run("evaluate -q -j 1", kind)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
        megapixels = 4 * sum(photo[..., 0].size for photo in photos) / 1e6
        rows.append([f"{4 * len(photos)} {kind} PNG", f"{megapixels:.0f}", seconds / megapixels])
    return table(["Folder", "Megapixels", "Processor seconds a megapixel"], rows)


TABLES = errors, speed
