"""Evaluate the small multilayer perceptrons that `training/perceptron.py` fits."""

from functools import cache
from importlib.resources import files

import numpy as np

from restore_cli.imaging import Array


@cache
def _layers(name: str) -> list[Array]:
    with files("restore_cli").joinpath(*name.split("/")).open("rb") as stream:
        return list(np.load(stream).values())


def predict(name: str, features: Array) -> Array:
    """Apply the perceptron in the package's file `name` to the last axis of `features`.

    The file holds a matrix for each layer, with the bias as its last row.
    """
    *hidden, last = _layers(name)
    for layer in hidden:
        features = np.maximum(features @ layer[:-1] + layer[-1], 0)
    return np.asarray(features @ last[:-1] + last[-1])
