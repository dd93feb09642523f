"""The stages of the `learned` method: `training/network.py`'s `Stage`, on the CPU or a GPU."""

import json
import threading
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from restore_cli.imaging import Array
from restore_cli.methods import network

STRIDE = 16
"""A stage takes images whose sides are multiples of this: two halvings, and tiles of 4."""
GPUS = ("CUDA", "MIGraphX", "ROCM", "Dml", "CoreML")
"""ONNX Runtime's providers, in the order of preference."""

_loading = threading.Lock()


class Inputs(NamedTuple):
    """What a stage's network sees, each as (channels, height, width)."""

    estimate: Array
    steps: Array
    """The cautious step of each channel, then the bold step of the first."""
    levels: Array
    """At half resolution: the noise in the step, the same if it is correlated, and the data's."""


class Stage:
    """In ONNX Runtime, or with no `provider` in our own layers, which are faster on a CPU."""

    def __init__(self, name: str, provider: str | None) -> None:
        from restore_cli.methods.network import unet, weights

        stored = weights.parse(network.content(name))
        self.penalties = np.array(json.loads(stored.notes["penalties"]), np.float32)
        """log P = w · (1, log(σ/4), log(|∇|²/4 + 0.01), correlated), for each step."""
        self._width = len(stored.weights["head"])
        self._session: Any = provider and network.session(name, provider)
        self._own = None if provider else unet.UNet(stored.weights)

    def __call__(self, images: Inputs, memory: Array | None) -> tuple[Array, Array]:
        """The next estimate, and the features for the next stage. It may overwrite the old ones."""
        if self._own:
            return self._own(*images, memory)
        feed = {name: np.ascontiguousarray(image[None]) for name, image in images._asdict().items()}
        if memory is None:
            memory = np.zeros((1, self._width, *images.levels.shape[1:]), np.float32)
        result, features = self._session.run(None, feed | {"memory": memory})
        return result[0], features


@cache
def _stages(channels: int, provider: str | None) -> list[Stage]:
    return [Stage(name, provider) for name in network.names("colour" if channels == 3 else "grey")]


def stages_for(channels: int, provider: str | None = None) -> list[Stage]:
    with _loading:  # threads that start together load them once
        return _stages(channels, provider)


@cache
def gpu() -> str | None:
    """The first of ONNX Runtime's GPU providers that starts."""
    import onnxruntime

    for provider in (f"{name}ExecutionProvider" for name in GPUS):
        if provider in onnxruntime.get_available_providers():
            try:
                if provider in network.session(network.names("grey")[0], provider).get_providers():
                    return provider
            except Exception:  # its errors have no common base: no driver, no device, no memory
                continue
    return None
