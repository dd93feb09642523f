"""Train the estimator of a camera's noise: python -m training.camera_noise runs/cells.npz"""

import numpy as np
from torch import Tensor

from restore_cli.imaging import Array
from restore_cli.imaging.noise_model import NoiseBands
from restore_cli.imaging.perceptron import predict
from restore_cli.inspection.noise.camera import CELL, SIGMA_OFFSET, WEIGHTS, cell_features
from training.camera import MARGIN, shoot
from training.perceptron import fit, simulated_tables
from training.scenes import Scenes


def example(rng: np.random.Generator, scenes: Scenes) -> Array:
    """Return one row: a cell's features, then the logarithm of each band's σ."""
    shot = shoot(rng, scenes, CELL)
    # A picture may have been cropped since it was compressed.
    cell = np.roll(shot.observed, rng.integers(8, size=2) * rng.integers(2), (1, 2))
    [features], _ = cell_features(cell[None])
    return np.append(features, np.log(np.add(shot.noise, SIGMA_OFFSET)))


def loss(outputs: Tensor, targets: Tensor) -> Tensor:
    """Return the negative log-likelihood of a Laplace distribution with a predicted scale."""
    centre, log_scale = outputs[:, :3], outputs[:, 3:]
    return ((centre - targets).abs() / log_scale.exp() + log_scale).mean()


def main() -> None:
    training, validation = simulated_tables(__doc__, example, 9000, CELL + 2 * MARGIN)
    fit(WEIGHTS, training[:, :-3], training[:, -3:], 6, loss, steps=4000)
    errors = np.abs(predict(WEIGHTS, validation[:, :-3])[:, :3] - validation[:, -3:])
    for band, error in zip(NoiseBands._fields, np.median(errors, axis=0), strict=True):
        print(f"{band}: the median error of σ in a held-out cell is {np.expm1(error):.1%}")


if __name__ == "__main__":
    main()
