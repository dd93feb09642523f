"""Train the noise estimator's classifier: python -m training.noise runs/evidence.npz

The features are slow to compute, so they are saved in the given file and reused.
"""

import argparse
import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from restore_cli.imaging import Array
from restore_cli.imaging.operators.blur import Blur
from restore_cli.imaging.perceptron import predict
from restore_cli.inspection.noise.spectral import WEIGHTS, measure
from training.degradations import add_camera_noise, equivalent_sigma, perturb_psf, random_psf
from training.perceptron import fit
from training.scenes import Scenes, log_uniform, photo_paths


def example(rng: np.random.Generator, scenes: Scenes) -> Array | None:
    """Return one row: the features, whether the noise is correlated, and log(true σ
    / measured σ)."""
    scene = scenes.draw(rng, int(rng.choice([128, 192, 256], p=[0.3, 0.35, 0.35])))
    given = kernel = random_psf(rng)
    kernel /= kernel.sum()
    clean = Blur(kernel, scene.shape[1:])(scene)
    kind = rng.choice(["white", "poisson", "camera"], p=[0.6, 0.1, 0.3])
    if kernel.size > 9 and rng.random() < 0.4:
        given = perturb_psf(rng, kernel)
    sigma = log_uniform(rng, 0.15, 4) if rng.random() < 0.7 else log_uniform(rng, 2, 30)
    if kind == "camera":
        observed = add_camera_noise(rng, clean)
    else:
        spread = np.sqrt(0.1 + np.maximum(clean, 0) / 100) if kind == "poisson" else 1
        observed = clean + sigma * spread * rng.normal(size=clean.shape)
        observed = np.round(observed) if rng.random() < 0.5 else observed
    observed, blur = observed.astype(np.float32), Blur(given, scene.shape[1:])
    level, evidence = measure(observed, given)
    if evidence is None:
        return None
    own, harm = float((observed - clean).std()), equivalent_sigma(observed - blur(scene), blur)
    correlated = kind == "camera" or harm > 1.5 * own
    return np.append(evidence, [correlated, np.log((harm if correlated else own) / level.sigma)])


def loss(outputs: Tensor, targets: Tensor) -> Tensor:
    (odds, if_correlated, if_white), (correlated, ratio) = outputs.T, targets.T
    error = torch.where(correlated > 0, if_correlated, if_white) - ratio
    return nn.functional.binary_cross_entropy_with_logits(odds, correlated) + 3 * error.abs().mean()


def report(rows: Array) -> None:
    outputs, truth = predict(WEIGHTS, rows[:, :-2]), rows[:, -2] > 0
    for name, chosen, column in (("correlated", truth, 1), ("white", ~truth, 2)):
        right = np.mean((outputs[chosen, 0] > 0) == truth[chosen])
        error = np.median(np.abs(outputs[chosen, column] - rows[chosen, -1]))
        print(f"{name}: {right:.1%} recognised, median error of σ {np.expm1(error):.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("evidence", type=Path)
    parser.add_argument("--data", type=Path, default=os.environ.get("RESTORE_CLI_DATA"))
    parser.add_argument("--examples", type=int, default=20000)
    args = parser.parse_args()
    if not args.evidence.exists():
        scenes = Scenes(photo_paths(args.data, validation=False), 1)
        scenes.photos = [photo for photo in scenes.photos if min(photo.shape[1:]) >= 256]
        found = (example(np.random.default_rng([1, n]), scenes) for n in range(args.examples))
        np.savez(args.evidence, [row for row in found if row is not None])
    rows = np.load(args.evidence)["arr_0"]
    training, validation = np.split(rows, [len(rows) * 9 // 10])
    fit(WEIGHTS, training[:, :-2], training[:, -2:], 3, loss, steps=8000)
    report(validation)


if __name__ == "__main__":
    main()
