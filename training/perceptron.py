"""Fit a small multilayer perceptron to a table of features, and write it into the package."""

import argparse
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

import restore_cli
from restore_cli.imaging import Array
from training.scenes import Scenes, photo_paths

Loss = Callable[[Tensor, Tensor], Tensor]
"""A function of a batch's outputs and targets."""


def fit(name: str, features: Array, targets: Array, outputs: int, loss: Loss, steps: int) -> None:
    """Train, and save each layer with its bias as the last row, as the package's file `name`."""
    torch.manual_seed(0)
    torch.set_num_threads(1)
    evidence, wanted = (torch.from_numpy(each).float() for each in (features, targets))
    # The features are whitened, because they are highly correlated and small differences matter.
    mean, (variances, axes) = evidence.mean(0), torch.linalg.eigh(evidence.T.cov())
    whitening = axes / (variances + 0.3).sqrt()
    inputs = (evidence - mean) @ whitening
    layers = [nn.Linear(inputs.shape[1], 64), nn.Linear(64, 64), nn.Linear(64, outputs)]
    network = nn.Sequential(layers[0], nn.ReLU(), layers[1], nn.ReLU(), layers[2])
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.3)
    for step in range(steps):
        batch = torch.randint(len(inputs), (256,))
        optimiser.zero_grad()
        loss(network(inputs[batch] + 0.05 * torch.randn(256, len(mean))), wanted[batch]).backward()
        optimiser.param_groups[0]["lr"] = 4e-3 * (1 - step / steps)
        optimiser.step()
    with torch.no_grad():
        matrices = [torch.cat([layer.weight.T, layer.bias[None]]) for layer in layers]
        first = whitening @ matrices[0][:-1]
        matrices[0] = torch.cat([first, matrices[0][-1:] - mean @ first])
    np.savez(Path(restore_cli.__file__).parent / name, *(matrix.numpy() for matrix in matrices))


def simulated_tables(
    description: str, example: Callable[[np.random.Generator, Scenes], Array], count: int, side: int
) -> tuple[Array, Array]:
    """Return the rows of `count` examples, and of a tenth as many from the held-out photographs.

    They are slow to make, so they are kept in the file that the command line names. `side` is that
    of the crops that `example` takes.
    """
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("table", type=Path)
    parser.add_argument("--data", type=Path, default=os.environ.get("RESTORE_CLI_DATA"))
    args = parser.parse_args()

    def rows(count: int, *, validation: bool) -> Array:
        scenes = Scenes(photo_paths(args.data, validation=validation), 3)
        scenes.photos = [photo for photo in scenes.photos if min(photo.shape[1:]) >= side]
        seeds = (np.random.default_rng([1 + validation, n]) for n in range(count))
        return np.vstack([example(rng, scenes) for rng in seeds])

    if not args.table.exists():
        np.savez(args.table, rows(count, validation=False), rows(count // 10, validation=True))
    training, validation = np.load(args.table).values()
    return training, validation
