"""The stages of the unrolled network, and the choice of the backend that runs them.

On a CPU the compiled layers run, or plain NumPy if they fail. A GPU is used through ONNX Runtime.
"""

import json
import threading
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from restore_cli.errors import NO_JIT, UsageError, cause_of, import_extra, is_set, warn
from restore_cli.imaging import Array
from restore_cli.methods import network

STRIDE = 16
"""An image's sides must be multiples of this, for two halvings and Winograd tiles of 4 pixels."""
GPUS = ("CUDA", "MIGraphX", "ROCM", "Dml", "CoreML")
"""ONNX Runtime's execution providers, in the order of preference."""
SELF_TEST_SHAPE = 48, 80
"""The self-test's image, in pixels. It fills two and a half batches of Winograd tiles."""
SELF_TEST_TOLERANCE = 0.02
"""The largest error that passes, in 8-bit levels. Rounding errors are about 0.0001."""

Network = Callable[[Array, Array, Array, Array | None], tuple[Array, Array]]
"""A function from a stage's `Inputs` and the last feature maps to the next estimate and maps."""

_loading = threading.Lock()


class Inputs(NamedTuple):
    """The inputs of one stage, each with the shape (channels, height, width)."""

    estimate: Array
    steps: Array
    """Each channel's strongly regularized data step, then a weakly regularized one of the first."""
    levels: Array
    """At half resolution: σ of the step, the same or 0 for white noise, and σ of the data."""


class _RuntimeUNet:
    """One stage's U-Net in ONNX Runtime."""

    def __init__(self, session: Any, width: int) -> None:
        self.session, self.width = session, width

    def __call__(
        self, estimate: Array, steps: Array, levels: Array, memory: Array | None
    ) -> tuple[Array, Array]:
        images = Inputs(estimate, steps, levels)._asdict()
        feed = {name: np.ascontiguousarray(image[None]) for name, image in images.items()}
        if memory is None:
            memory = np.zeros((1, self.width, *levels.shape[1:]), np.float32)
        result, features = self.session.run(None, feed | {"memory": memory})
        return result[0], features


class Stage(NamedTuple):
    """One stage: the penalties of its data steps, and the network that corrects their result."""

    penalties: Array
    """The weights w of log P = w · (1, log(σ/4), log(|∇|²/4 + 0.01), correlated), for each step."""
    network: Network

    def __call__(self, images: Inputs, memory: Array | None) -> tuple[Array, Array]:
        """Return the next estimate and feature maps. The previous ones may be overwritten."""
        return self.network(*images, memory)


def _self_test(compiled: Network, reference: Network, channels: int) -> None:
    """Raise an error unless both agree on random input, without and with earlier feature maps."""
    (height, width), rng = SELF_TEST_SHAPE, np.random.default_rng(0)
    shapes = (channels, height, width), (channels + 1, height, width), (3, height // 2, width // 2)
    estimate, steps, levels = (20 * rng.random(shape, np.float32) for shape in shapes)
    results = []
    for unet in (compiled, reference):
        _, memory = unet(estimate.copy(), steps, levels, None)
        results.append(unet(estimate.copy(), steps, levels, memory)[0])
    if not (error := np.abs(results[0] - results[1]).max()) <= SELF_TEST_TOLERANCE:
        raise ArithmeticError(f"their self-test is off by {error:.2g} levels")


def _cpu_networks(weights: list[dict[str, Array]], channels: int) -> list[Network]:
    """Compile the stages. They share their machine code, so testing the first tests them all."""
    from restore_cli.methods.network.portable import PortableUNet

    portable: list[Network] = [PortableUNet(each) for each in weights]
    if is_set(NO_JIT):
        return portable
    try:
        from restore_cli.methods.network.unet import CompiledUNet

        compiled: list[Network] = [CompiledUNet(each) for each in weights]
        _self_test(compiled[0], portable[0], channels)
    except MemoryError:
        raise
    except Exception as error:  # LLVM's errors have no common base class
        warn(
            f"the compiled network layers do not work here ({cause_of(error)}), so slower NumPy "
            f"code is used; {NO_JIT}=1 selects it without this warning"
        )
        return portable
    return compiled


@cache
def _load_stages(model: str, provider: str | None) -> list[Stage]:
    from restore_cli.methods.network.weights import parse

    names = network.names(model)
    models = [parse(network.content(name)) for name in names]
    channels = len(models[0].weights["tail"]) // 4
    unets: list[Network]
    if provider:
        width = len(models[0].weights["head"])
        unets = [_RuntimeUNet(network.session(name, provider), width) for name in names]
    else:
        unets = _cpu_networks([each.weights for each in models], channels)
    penalties = (np.array(json.loads(each.metadata["penalties"]), np.float32) for each in models)
    return list(map(Stage, penalties, unets))


def stages_for(model: int | str, provider: str | None = None) -> list[Stage]:
    """Load a model's stages, for the CPU or for one of ONNX Runtime's providers.

    `model` is the name of its folder, or the number of channels of an unrolled network.
    """
    name = model if isinstance(model, str) else "colour" if model == 3 else "grey"
    with _loading:  # threads that start together must not each load them
        return _load_stages(name, provider)


@cache
def gpu() -> str | None:
    """Return the first of ONNX Runtime's GPU providers that starts, if any does."""
    try:
        onnxruntime = import_extra("onnxruntime", "gpu")
    except UsageError as error:
        warn(f"device=gpu: {error}")
        return None
    for provider in (f"{name}ExecutionProvider" for name in GPUS):
        if provider in onnxruntime.get_available_providers():
            try:
                if provider in network.session(network.names("grey")[0], provider).get_providers():
                    return provider
            except Exception:  # a missing driver, device or memory; there is no common base
                continue
    return None
