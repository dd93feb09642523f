"""Fit the choice among a blind estimate's candidates: python -m training.choice runs/choices.pkl

Each simulated shot gives the candidates that the package finds, and what each would gain. A
conditional logit model (McFadden, 1974) is fitted to prefer those that gain most. The shots are
slow to search, so they are kept in the named file, and the same command resumes.
"""

import argparse
import json
import os
import pickle
from collections.abc import Iterator
from copy import copy
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy import ndimage, optimize, special

from restore_cli.imaging import Array
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.operators.blur import Blur, gradient_spectrum
from restore_cli.inspection import Assumptions
from restore_cli.psf import shapes
from restore_cli.psf.estimate import choice, edges
from restore_cli.psf.estimate.free_form import centre_kernel
from restore_cli.psf.estimate.options import Auto
from restore_cli.psf.estimate.region import busiest_region
from training import camera
from training.scenes import Scenes, log_uniform, photo_paths, text

COUNTS, LONG_COUNTS = (480, 120), (120, 30)
"""The number of shots for fitting, and of those that show the held-out photographs: with any blur,
and with a long shake."""
SIDES, MARGIN = (192, 256, 256, 400, 512, 640), 32
"""The shots' sides in pixels, which take turns, and the width of the scene around them."""
LONG_SIDE, LONG_MARGIN, LONG_SHAKES = 552, 64, (50, 130)
"""The same for a long shake, and the range of its size."""
PENALTY = 0.004
"""The weight on |∇|² of the Wiener filter that stands in for the solver, without noise."""
BLIND_GAIN = 0.3
"""The gain, in dB, that is credited to restoring a photograph without a PSF."""
TEMPERATURE = 0.5
"""A candidate that gains this many dB more than another is wanted e times as much."""
RIDGE = 1.0
"""The precision of the Gaussian prior on each weight."""


class Shot(NamedTuple):
    side: int
    held_out: bool
    long: bool = False

    @property
    def margin(self) -> int:
        return LONG_MARGIN if self.long else MARGIN


SHOTS = [Shot(SIDES[n % len(SIDES)], n >= COUNTS[0]) for n in range(sum(COUNTS))]
SHOTS += [Shot(LONG_SIDE, n >= LONG_COUNTS[0], long=True) for n in range(sum(LONG_COUNTS))]


class Example(NamedTuple):
    candidates: list[choice.Candidate]
    gains: Array
    """In dB, for each candidate, over the result without a PSF."""
    kind: str


def _true_blur(rng: np.random.Generator, shot: Shot) -> tuple[str, Array]:
    shares = {"sharp": 26, "shake": 40, "motion": 10, "defocus": 14, "soft": 10}
    kind = str(rng.choice([*shares], p=np.array([*shares.values()]) / 100))
    kind, shortest, longest = ("shake", *LONG_SHAKES) if shot.long else (kind, 7, shot.side / 7)
    match kind:
        case "shake":
            size = int(log_uniform(rng, shortest, longest)) | 1
            kernel = shapes.Shake(size, int(rng.integers(2**31)))
        case "motion":
            kernel = shapes.Motion(log_uniform(rng, 3, longest), rng.uniform(0, 180))
        case "defocus":
            return kind, camera.aperture(rng, log_uniform(rng, 1.3, longest / 4))
        case "soft":
            return kind, shapes.Gaussian(log_uniform(rng, 0.9, 3)).render()
        case _:
            return kind, np.ones((1, 1))
    lens = rng.uniform(0.1, 0.8)
    return kind, centre_kernel(ndimage.gaussian_filter(np.pad(kernel.render(), 2), lens))


def _gain(scene: Array, true: Array, given: Array, sigma: float) -> float:
    """Return the expected gain in dB of a Wiener filter with the `given` kernel, once aligned."""
    window = np.outer(*map(np.hanning, scene.shape))
    power = np.abs(scipy.fft.rfft2((scene - scene.mean()) * window)) ** 2 / np.square(window).sum()
    blur, assumed = (Blur(each, scene.shape) for each in (true, given))
    penalty = (PENALTY + (sigma / 20) ** 2) * gradient_spectrum(scene.shape)

    def error(inverse: Array) -> float:
        passed = inverse * blur.transfer
        spectra = (
            power * (1 + np.abs(passed) ** 2) + sigma**2 * np.abs(inverse) ** 2,
            power * passed,
        )
        energy, overlap = (scipy.fft.irfft2(each, scene.shape) for each in spectra)
        return float(energy[0, 0] - 2 * overlap.max()) + 1

    without = min(error(np.ones(power.shape)), error(1 / (1 + penalty)))
    with_psf = error(assumed.transfer.conj() / (assumed.power + penalty))
    return float(10 * np.log10(without / with_psf)) - BLIND_GAIN


def example(rng: np.random.Generator, scenes: Scenes, shot: Shot) -> Example:
    """Photograph a scene, and search the shot as `--psf auto` does."""
    margin = shot.margin
    padded, linear = shot.side + 2 * margin, rng.random() < 0.3
    scene = (text if rng.random() < 0.06 else scenes.photo)(rng, padded)
    scene = np.broadcast_to(np.float32(scene), (3, padded, padded))
    curve = camera.ToneCurve(1.0 if linear else rng.uniform(1.6, 2.5))
    light, (kind, true) = curve.light(scene), _true_blur(rng, shot)
    light = camera.with_highlights(rng, light) if rng.random() < 0.3 else light
    light, level = camera.blurred(light, true), log_uniform(rng, 0.4, 6)
    if linear:
        noise = level * rng.standard_normal(light.shape)
    else:
        noise = camera.sensor_noise(rng, light, curve, level)
    inner, lossy = np.s_[:, margin:-margin, margin:-margin], not linear and rng.random() < 0.6
    observed = np.rint(curve.values(light) + noise).clip(0, 255)[inner]
    observed = np.uint8(camera.compressed(rng, observed) if lossy else observed)
    plane = Frame(observed[1:2] if linear else observed, rgb=not linear, lossy=lossy)
    region = busiest_region(plane, edges.REGION_SIDE, Assumptions())
    candidates, _ = edges.BlindEstimator(
        plane, region, Auto(), Assumptions(), lambda: None
    ).candidates()
    sigma = float(noise[1].std())
    gains = [_gain(scene[inner][1], true, each.kernel, sigma) for each in candidates]
    return Example(candidates, np.array(gains), kind)


def _kept(path: Path) -> Iterator[Example]:
    with path.open("rb") as stream:
        while stream.peek():
            yield Example(*pickle.load(stream))


def examples(path: Path, data: Path) -> tuple[list[Example], list[Example]]:
    """Return the shots for fitting and the held-out ones. Those that the file lacks are made."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch()
    found, load = list(_kept(path)), cache(lambda v: Scenes(photo_paths(data, validation=v), 3))
    for number, shot in enumerate(SHOTS[len(found) :], len(found)):
        scenes, padded = copy(load(shot.held_out)), shot.side + 2 * shot.margin
        scenes.photos = [each for each in scenes.photos if min(each.shape[1:]) >= padded]
        found.append(example(np.random.default_rng([3, number]), scenes, shot))
        with path.open("ab") as stream:
            stream.write(pickle.dumps(tuple(found[-1])))
    pairs = list(zip(found, SHOTS, strict=True))
    return [e for e, shot in pairs if not shot.held_out], [e for e, shot in pairs if shot.held_out]


def _terms(each: Example) -> Array:
    """Return a row for each candidate, after one of zeros for using no PSF."""
    return np.pad([one.terms for one in choice.compared(each.candidates)], ((1, 0), (0, 0)))


def fit(shots: list[Example]) -> Array:
    """Minimise the cross-entropy with targets that are a softmax of the gains."""
    tables = [(_terms(e), special.softmax(np.append(0, e.gains) / TEMPERATURE)) for e in shots]

    def loss(weights: Array) -> tuple[float, Array]:
        value, gradient = RIDGE * weights @ weights / 2, RIDGE * weights
        for terms, wanted in tables:
            logs = special.log_softmax(terms @ weights)
            value, gradient = value - wanted @ logs, gradient + (np.exp(logs) - wanted) @ terms
        return value, gradient

    return optimize.minimize(loss, np.zeros(len(choice.Terms._fields)), jac=True).x


def report(label: str, shots: list[Example], weights: Array) -> None:
    gains = [np.append(0, each.gains) for each in shots]
    chosen = np.array(
        [g[(_terms(e) @ weights).argmax()] for g, e in zip(gains, shots, strict=True)]
    )
    best = np.mean([each.max() for each in gains])
    print(f"{label}: the choice gains {chosen.mean():.2f} dB, of {best:.2f} dB that are possible.")
    print(f"It loses over 1 dB in {np.count_nonzero(chosen < -1)} of {len(shots)} shots.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shots", type=Path)
    parser.add_argument("--data", type=Path, default=os.environ.get("RESTORE_CLI_DATA"))
    args = parser.parse_args()
    fitted, held_out = examples(args.shots, args.data)
    weights = fit(fitted).round(3)
    named = choice.Terms(*weights.tolist())._asdict()
    Path(choice.__file__).with_suffix(".json").write_text(json.dumps(named, indent=2) + "\n")
    report("Fitted", fitted, weights)
    report("Held out", held_out, weights)


if __name__ == "__main__":
    main()
