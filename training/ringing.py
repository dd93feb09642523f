"""Train the check for ringing and amplified noise: python -m training.ringing runs/rings.npz

Generated inputs with a known truth are restored by the package. They are those of the robustness
benchmark from other seeds, and the same with photographs as their scenes.
"""

from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor, nn

from benchmarks import trials
from restore_cli import restore_with_record
from restore_cli.imaging import Array
from restore_cli.imaging.operators.blur import Blur
from restore_cli.imaging.perceptron import predict
from restore_cli.imaging.units import Scale
from restore_cli.pipeline import ringing
from restore_cli.psf import sources
from training.degradations import add_camera_noise, perturb_psf, random_psf
from training.perceptron import fit, simulated_tables
from training.scenes import Scenes

SEEDS = 10**6, 2**31
"""The range of the trials' seeds. The benchmark's are smaller."""
WINDOW, PATCH = 9, 2
"""The σ of the Gaussian windows of a cell, and of the patches in it, in pixels."""
INVISIBLE_ERROR = 4.0
"""A squared error that is added to each one before they are compared, in levels of 255."""
RINGING_SOURCES = ("lamp", "hot cluster", "cosmic ray", "hole")
"""These disturbances are drawn more often than the others."""
TOLERANCE = 1.0
"""The loss in dB at which a cell has even odds of counting as worse."""


def _through_a_camera(rng: np.random.Generator, trial: trials.Trial, scene: Array) -> trials.Trial:
    """Give the trial a camera's noise, often JPEG compression, and a PSF that may be inexact."""
    kernel, frame = random_psf(rng), (..., *(slice(16, 16 + side) for side in trials.PLANE))
    observed = add_camera_noise(rng, Blur(kernel, scene.shape[1:])(scene))[frame]
    given = perturb_psf(rng, kernel) if kernel.size > 9 and rng.random() < 0.5 else kernel
    observed, truth = np.uint8(observed.round().clip(0, 255)), scene[frame].clip(0, 255)
    return replace(trial, observed=observed, truth=truth, psf=given)


def _trial(rng: np.random.Generator, scenes: Scenes) -> trials.Trial:
    def photograph(rng: np.random.Generator) -> Array:
        scene = scenes.draw(rng, trials.SIDE).clip(0) + 0.2
        return scene if rng.random() < 0.3 else scene.mean(axis=0, keepdims=True)

    planes = {name: make for name, make in trials.SCENES.items() if name != "volume"}
    generated = rng.random() < 0.45
    disturbance = rng.choice([*trials.DISTURBANCES, *RINGING_SOURCES, *RINGING_SOURCES[:1] * 3])
    number = trials.DISTURBANCES.index(disturbance) + len(trials.DISTURBANCES) * rng.integers(99)
    seed, number = int(rng.integers(*SEEDS)), int(number)
    trial = trials.draw(seed, number, planes if generated else {"photograph": photograph})
    if generated or rng.random() < 0.7:
        return trial
    return _through_a_camera(rng, trial, photograph(rng))


def _gains(before: Array, after: Array, truth: Array) -> Array:
    """Return each cell's gain in dB: that of its mean error, or the mean of its patches' gains.

    The lower one counts, because a sharpened lamp would outweigh the rings around it.
    """

    def decibels(sigma: float) -> Array:
        old, new = (ndimage.gaussian_filter((each - truth) ** 2, sigma) for each in (before, after))
        return 10 * np.log10((old + INVISIBLE_ERROR) / (new + INVISIBLE_ERROR))

    gains = np.minimum(decibels(WINDOW), ndimage.gaussian_filter(decibels(PATCH), WINDOW))
    return gains[ringing.CELL // 2 :: ringing.CELL, ringing.CELL // 2 :: ringing.CELL]


def example(rng: np.random.Generator, scenes: Scenes) -> Array:
    """Return a row for each cell of one restoration: the features, then the gain in decibels."""
    while (trial := _trial(rng, scenes)).psf.size == 1:
        pass
    blind, observed = trial.recipe.knowledge == "auto", trial.observed
    image, record = restore_with_record(
        np.moveaxis(observed, 0, -1).squeeze(), "auto" if blind else trial.psf, trial.recipe.method
    )
    kernel = trial.psf
    if blind:
        found = record.psf_estimate and record.psf_estimate.kernel
        formula = record.psf.split(" | ")[-1]
        kernel = sources.parse(formula).render() if found is None else np.asarray(found)
    if kernel.size == 1 or record.planes[0].solver == "starlight":
        return example(rng, scenes)
    scale = Scale(record.planes[0].black, record.planes[0].data_range)
    result = np.moveaxis(np.atleast_3d(image), -1, 0)
    before, after, truth = (ringing.grey(each, scale) for each in (observed, result, trial.truth))
    features = ringing.cell_features(ringing.cell_statistics(before, after), kernel)
    rows = np.dstack([features, _gains(before, after, truth)])
    return rows.reshape(-1, rows.shape[2]).astype(np.float32)


def loss(outputs: Tensor, gains: Tensor) -> Tensor:
    worse = torch.sigmoid(-1.5 * (gains + TOLERANCE))
    return nn.functional.binary_cross_entropy_with_logits(outputs, worse)


def main() -> None:
    training, validation = simulated_tables(__doc__, example, 4000, trials.SIDE)
    fit(ringing.WEIGHTS, training[:, :-1], training[:, -1:], 1, loss, steps=30000)
    images = validation.reshape(-1, ringing.TRAINED_CELLS, validation.shape[1])
    odds = predict(ringing.WEIGHTS, images[..., :-1]).max(axis=(1, 2))
    reported, least = odds > ringing.DECISIVE_LOG_ODDS, images[..., -1].min(axis=1)
    for label, chosen in (("over 5 dB", least < -5), ("under 0.5 dB", least > -0.5)):
        counts = f"{np.count_nonzero(reported[chosen])} of the {np.count_nonzero(chosen)}"
        print(f"Held out: {counts} results whose worst cell loses {label} are reported.")


if __name__ == "__main__":
    main()
