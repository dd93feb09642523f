"""Compare z-stacks with deconwolf (if `dw` is on the PATH), RedLionfish and scikit-image."""

import shutil
import subprocess
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile

from benchmarks.common import DATA, ROOT, arguments, restore, run, table
from benchmarks.specimens import SPECIMENS, Microscope, Stack, matched_psnr, simulate_stack
from restore_cli import container, files
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array
from restore_cli.imaging.acquisition import Acquisition, Optics, Spacing
from restore_cli.imaging.operators.volume import crop_kernel

MICROSCOPES = {
    "widefield": Microscope("widefield:na=1.4,wavelength=520,immersion=1.515", (0.25, 0.1, 0.1)),
    "confocal": Microscope("confocal:na=1.2,wavelength=520,immersion=1.333", (0.2, 0.07, 0.07)),
}
PHOTONS = (20, 200, 2000)
SHAPE = (32, 128, 128)
LARGE = (64, 512, 512)
FIRST_SEED = 1000
"""The method's constants were chosen on lower seeds."""
PAIR = Microscope("widefield:na=1.2,wavelength=455,immersion=1.333", (0.499, 0.512, 0.512))
BIOSR = Microscope("widefield:na=1.3,wavelength=520,immersion=1.515", (1, 0.0626, 0.0626))
BIOSR_KINDS = ("widefield", "sim")
PAIR_OFFSET = 630
"""The camera offset that is subtracted for the peers. The stack's minimum is 608 and its median
682."""
PAIR_REACH = (40, 55, 55)
DECONWOLF_MAX_ITERATIONS = 150
PATIENCE = 8
"""The search for deconwolf's best iteration ends after this many iterations without improvement."""
DECONWOLF_REACH = (24, 64, 64)
"""The smallest radius, in voxels, to which deconwolf's PSF is cropped. A larger PSF slows it."""
BEST = "deconwolf, best stop"


class Trial(NamedTuple):
    """A peer's input: the stack minus the camera's offset, and the PSF."""

    light: Array
    kernel: Array
    score: Callable[[Array], float]
    padding: tuple[int, int, int] = (6, 12, 12)
    counts: tuple[int, ...] = (10, 30)
    reach: tuple[int, int, int] = (10, 42, 42)
    """For plain Richardson-Lucy: the mirrored margin, the iteration counts to try, and the PSF's
    radius."""


def _deconwolf_command(trial: Trial, *flags: object) -> list[str]:
    kernel = crop_kernel(trial.kernel, np.maximum(DECONWOLF_REACH, trial.reach).tolist())
    tifffile.imwrite("light.tif", trial.light, photometric="minisblack")
    tifffile.imwrite("kernel.tif", kernel / kernel.sum(), photometric="minisblack")
    fixed = "dw --float --noplan --overwrite --xyfactor 0 --lookahead 12 --out dw.tif"
    return [*fixed.split(), *map(str, flags), "light.tif", "kernel.tif"]


def _deconwolf_scores(trial: Trial) -> list[float]:
    """Score each of deconwolf's iterations, until the score has stopped improving."""
    command = _deconwolf_command(
        trial, "--threads", 1, "--iter", DECONWOLF_MAX_ITERATIONS, "--iterdump"
    )
    scores: list[float] = []
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while not scores or len(scores) - np.argmax(scores) <= PATIENCE:
            dump, following = (Path(f"itd{len(scores) + n:05}.tif") for n in (1, 2))
            if following.exists():
                scores.append(trial.score(tifffile.imread(dump)))
            elif process.poll() is None:
                time.sleep(0.05)
            else:
                break
        process.kill()
    for dump in Path().glob("itd*.tif"):
        dump.unlink()
    return scores


def deconwolf(trial: Trial) -> dict[str, float]:
    if not shutil.which("dw"):
        return {}
    subprocess.run(_deconwolf_command(trial, "--threads", 1), check=True, capture_output=True)
    own = trial.score(tifffile.imread("dw.tif"))
    return {BEST: max(own, *_deconwolf_scores(trial)), "deconwolf, own stop": own}


def _richardson_lucy(trial: Trial, solve: Callable[[Array, Array, int], Array]) -> float:
    """Return the best score of a peer that has no boundary treatment and no stopping rule."""
    kernel = crop_kernel(trial.kernel, trial.reach)
    light = np.pad(trial.light, [(n, n) for n in trial.padding], "reflect")
    inner = tuple(slice(n, side - n) for n, side in zip(trial.padding, light.shape, strict=True))
    return max(trial.score(solve(light, kernel / kernel.sum(), n)[inner]) for n in trial.counts)


def redlionfish(trial: Trial) -> dict[str, float]:
    if not find_spec("RedLionfishDeconv"):
        return {}
    from RedLionfishDeconv import doRLDeconvolutionFromNpArrays as solve

    def aligned(image: Array) -> float:  # Its result may be shifted by a voxel on any axis.
        shifts = product((0, 1), repeat=3)
        return max(
            trial.score(np.pad(image, (0, 1), "edge")[z:, y:, x:][frame]) for z, y, x in shifts
        )

    def restored(light: Array, kernel: Array, iterations: int) -> Array:
        kernel = crop_kernel(kernel, [(side - 1) // 2 for side in light.shape])
        return solve(light, kernel / kernel.sum(), niter=iterations, method="cpu")

    frame = tuple(map(slice, trial.light.shape))
    return {"RedLionfish": _richardson_lucy(trial._replace(score=aligned), restored)}


def scikit_image(trial: Trial) -> dict[str, float]:
    from skimage.restoration import richardson_lucy

    return {"scikit-image": _richardson_lucy(trial, partial(richardson_lucy, clip=False))}


PEERS = deconwolf, redlionfish, scikit_image


def _flags(observed: Array, microscope: Microscope) -> tuple[str, ...]:
    tifffile.imwrite("stack.tif", observed, imagej=True, metadata={"axes": "ZYX"})
    voxel = ",".join(map(str, microscope.voxel))
    return (
        "restore stack.tif -o out.tif -q --overwrite",
        f"--psf {microscope.psf} --voxel-size {voxel}",
    )


def ours(observed: Array, microscope: Microscope, *flags: object) -> Array:
    run(*_flags(observed, microscope), *flags)
    return tifffile.imread("out.tif")


def trial_of(stack: Stack, microscope: Microscope) -> Trial:
    light = (np.float32(stack.observed) - stack.offset).clip(0)
    return Trial(light, microscope.kernel(light.shape), lambda x: matched_psnr(x, stack.truth))


def stacks() -> Iterator[tuple[str, Stack, Microscope]]:
    for seed, (specimen, kind, photons) in enumerate(
        product(SPECIMENS, MICROSCOPES, PHOTONS), FIRST_SEED
    ):
        stack = simulate_stack(specimen, MICROSCOPES[kind], photons, SHAPE, seed)
        yield f"{specimen}, {kind}, {photons}", stack, MICROSCOPES[kind]


def generated() -> str:
    rows = []
    for name, stack, microscope in stacks():
        trial = trial_of(stack, microscope)
        scores = {"Input": trial.score(stack.observed)}
        scores["restore-cli"] = trial.score(ours(stack.observed, microscope))
        for peer in PEERS:
            scores |= peer(trial)
        rows.append([name, *scores.values()])
    means = np.mean([row[1:] for row in rows], axis=0).tolist()
    return table(["Specimen, microscope, photons", *scores], [*rows, ["**Mean**", *means]])


def pair() -> str:
    widefield, confocal = (
        tifffile.imread(DATA / "microscopy" / "pair" / f"{name}.tif")
        for name in ("widefield", "confocal")
    )

    def score(image: Array) -> float:  # the two stacks are offset
        return float(np.corrcoef(image[:-2, :, 4:].ravel(), confocal[2:, :, :-4].ravel())[0, 1])

    light = (np.float32(widefield) - PAIR_OFFSET).clip(0)
    trial = Trial(light, PAIR.kernel(light.shape), score, (0, 0, 0), (10, 30, 100), PAIR_REACH)
    scores = {"Input": score(widefield), "restore-cli": score(ours(widefield, PAIR))}
    for peer in PEERS:
        scores |= peer(trial)
    return table(["", *scores], [["Correlation", *(f"{each:.3f}" for each in scores.values())]])


def _against_sim(widefield: Array, sim: Array) -> Callable[[Array], float]:
    """Return a PSNR against the structured-illumination image, which is first aligned."""
    from scipy import ndimage
    from skimage.registration import phase_cross_correlation

    details = (each - ndimage.gaussian_filter(each, 4) for each in (widefield, sim))
    shift = phase_cross_correlation(*details, upsample_factor=20, normalization=None)[0]
    inner = (slice(16, -16),) * 2
    truth = ndimage.shift(sim, shift, order=5, mode="reflect")[inner]
    return lambda image: matched_psnr(image[inner], truth)


def planes() -> str:
    """Restore two real widefield planes, with and without their optics."""
    from skimage.restoration import richardson_lucy

    rows, kernel = [], BIOSR.kernel((1, 502, 502))
    for name in ("microtubules", "actin"):
        widefield, sim = (DATA / f"microscopy/biosr/{name}_{kind}.tif" for kind in BIOSR_KINDS)
        image = np.float64(tifffile.imread(widefield))
        score = _against_sim(image, np.float64(tifffile.imread(sim)))
        [record] = restore("--psf auto", source=widefield, output="auto.tif")
        voxel = ",".join(map(str, BIOSR.voxel[1:]))
        restore("--psf", BIOSR.psf, "--voxel-size", voxel, source=widefield, output="told.tif")
        padded, inner = np.pad(image, 32, "reflect"), (slice(32, -32),) * 2
        peer = max(
            score(richardson_lucy(padded, kernel, count, clip=False)[inner])
            for count in (10, 30, 60, 100)
        )
        blind, told = (score(tifffile.imread(f"{each}.tif")) for each in ("auto", "told"))
        rows.append([name, f"`{record['psf']}`", score(image), blind, told, peer])
    means = np.mean([row[2:] for row in rows], axis=0).tolist()
    header = ["", "`auto` finds", "Input", "`auto`", "With the optics", "scikit-image"]
    return table(header, [*rows, ["**Mean**", "", *means]])


def _seconds(command: list[str]) -> float:
    started = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - started


def speed() -> str:
    """Time the commands in alternation, so that a busy moment on the machine favours
    none of them."""
    microscope = MICROSCOPES["widefield"]
    stack = simulate_stack("filaments", microscope, 200, LARGE, FIRST_SEED)
    trial = trial_of(stack, microscope)
    ours(stack.observed[:8, :32, :32], microscope)  # the first run compiles
    runs = {"restore-cli": (arguments(*_flags(stack.observed, microscope)), "out.tif")}
    if shutil.which("dw"):
        cores = "--threads", str(container.cores())
        tifffile.imwrite("whole.tif", trial.kernel, photometric="minisblack")
        plain = "dw --float --noplan --overwrite --out plain.tif"
        runs["deconwolf"] = [*plain.split(), *cores, "light.tif", "whole.tif"], "plain.tif"
        runs["deconwolf, tuned for speed"] = _deconwolf_command(trial, *cores), "dw.tif"
    seconds = np.min([[_seconds(line) for line, _ in runs.values()] for _ in range(3)], axis=0)
    rows = [
        [name, float(own), f"{own / seconds[0]:.1f}×", trial.score(tifffile.imread(output))]
        for (name, (_, output)), own in zip(runs.items(), seconds, strict=True)
    ]
    return table(["64×512×512", "Seconds", "Time over ours", "PSNR"], rows)


def sample() -> None:
    """Write the sample stack: nuclei and filaments under a widefield microscope."""
    voxel, colours, channels = (0.25, 0.11, 0.11), {"nuclei": 461, "filaments": 520}, []
    for specimen, emission in colours.items():
        lens = Microscope(f"widefield:na=1.2,wavelength={emission},immersion=1.333", voxel)
        channels.append(simulate_stack(specimen, lens, 300, (20, 56, 56), 3).observed)
    optics = tuple(Optics("widefield", 1.2, 1.333, emission) for emission in colours.values())
    acquisition = Acquisition(Spacing(*voxel), optics=optics)
    picture = Picture(np.stack(channels)[..., None], axes="CZ", acquisition=acquisition)
    files.write(ROOT / "sample_images" / "stacks" / "cells.ome.tif", [picture], "ome-tiff")


TABLES = (generated, pair, planes, speed)
