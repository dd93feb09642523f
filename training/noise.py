"""Train the noise estimator's classifier: python -m training.noise runs/evidence.npz

The features are slow to compute, so they are saved in the given file and reused.
"""

import argparse
import os
from pathlib import Path

import numpy as np
import torch
from torch import nn

import restore_cli
from restore_cli.imaging import Array
from restore_cli.imaging.operators.blur import Blur
from restore_cli.inspection.noise.spectral import measure
from training.degradations import add_camera_noise, equivalent_sigma, perturb_psf, random_psf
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


def fit(examples: Array) -> list[Array]:
    """Train, and return each layer with its bias as the last row. The last tenth
    is for validation."""
    data = torch.from_numpy(examples).float()
    evidence, correlated, ratio = data[:, :-2], data[:, -2], data[:, -1]
    # The features are whitened, because they are highly correlated and small differences matter.
    mean, (variances, axes) = evidence.mean(0), torch.linalg.eigh(evidence.T.cov())
    whitening = axes / (variances + 0.3).sqrt()
    inputs, split = (evidence - mean) @ whitening, len(data) * 9 // 10
    layers = [nn.Linear(inputs.shape[1], 64), nn.Linear(64, 64), nn.Linear(64, 3)]
    network = nn.Sequential(layers[0], nn.ReLU(), layers[1], nn.ReLU(), layers[2])
    optimiser, steps = torch.optim.AdamW(network.parameters(), weight_decay=0.3), 8000
    for step in range(steps):
        batch = torch.randint(split, (256,))
        odds, if_correlated, if_white = network(
            inputs[batch] + 0.05 * torch.randn(256, len(mean))
        ).T
        error = torch.where(correlated[batch] > 0, if_correlated, if_white) - ratio[batch]
        loss = nn.functional.binary_cross_entropy_with_logits(odds, correlated[batch])
        optimiser.zero_grad()
        (loss + 3 * error.abs().mean()).backward()
        optimiser.param_groups[0]["lr"] = 4e-3 * (1 - step / steps)
        optimiser.step()
    with torch.no_grad():
        outputs, truth = network(inputs[split:]), correlated[split:] > 0
        for name, chosen, column in (("correlated", truth, 1), ("white", ~truth, 2)):
            right = ((outputs[chosen, 0] > 0) == truth[chosen]).float().mean()
            error = (outputs[chosen, column] - ratio[split:][chosen]).abs().median()
            print(f"{name}: {right:.1%} recognised, median error of σ {error.expm1():.1%}")
        matrices = [torch.cat([layer.weight.T, layer.bias[None]]) for layer in layers]
        first = whitening @ matrices[0][:-1]
        matrices[0] = torch.cat([first, matrices[0][-1:] - mean @ first])
    return [matrix.numpy() for matrix in matrices]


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
    torch.manual_seed(0)
    torch.set_num_threads(1)
    layers = fit(np.load(args.evidence)["arr_0"])
    np.savez(Path(restore_cli.__file__).parent / "inspection" / "noise" / "weights.npz", *layers)


if __name__ == "__main__":
    main()
