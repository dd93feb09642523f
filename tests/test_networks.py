"""Our own layers against plain sums and against ONNX Runtime; and the choice of a GPU."""

import os
import sys
from pathlib import Path
from unittest.mock import Mock

import imagecodecs
import numpy as np
import pytest
from conftest import psnr
from hypothesis import given
from hypothesis import strategies as st

from restore_cli import degrade, restore_with_record
from restore_cli.methods import network
from restore_cli.methods.network import jit, layers, portable, stages, unet


def convolved(features, weights):
    height, width = features.shape[0] - 2, features.shape[1] - 2
    return sum(
        np.float64(features[y : y + height, x : x + width]) @ weights[..., y, x].T
        for y, x in np.ndindex(3, 3)
    )


def random_features(rng, height, width, channels):
    features = layers.bordered(height, width, channels)
    features[1:-1, 1:-1] = rng.normal(size=(height, width, channels))
    return features


@given(
    st.integers(1, 9),
    st.integers(1, 9),
    st.sampled_from([(16, 32), (32, 16), (64, 64)]),
    st.booleans(),
    st.sampled_from([0, -np.inf]),
)
def test_a_convolution_is_the_plain_sum(down, across, channels, adds, floor):
    rng = np.random.default_rng([down, across])
    weights = rng.normal(size=(*channels[::-1], 3, 3)) / np.sqrt(9 * channels[0])
    source, target = (random_features(rng, 4 * down, 4 * across, n) for n in channels)
    expected = np.maximum(convolved(source, weights) + adds * target[1:-1, 1:-1], floor)
    layers.Convolution(weights)(source, target, adds=adds, minimum=floor)
    assert np.allclose(target, np.pad(expected, ((1, 1), (1, 1), (0, 0))), atol=3e-5)


@pytest.mark.parametrize("lanes", [8, 16])
def test_vectors_of_either_width_serve(lanes, monkeypatch):
    monkeypatch.setattr(jit.Processor, "lanes", lanes)
    monkeypatch.setattr(layers, "_winograd", layers._winograd.__wrapped__)
    rng = np.random.default_rng(0)
    for outputs in (16, 32):
        weights, source = rng.normal(size=(outputs, 16, 3, 3)), random_features(rng, 12, 40, 16)
        layers.Convolution(weights)(source, target := layers.bordered(12, 40, outputs))
        assert np.allclose(target[1:-1, 1:-1], convolved(source, weights), atol=3e-4)


@pytest.fixture
def uncached(monkeypatch):
    """Make each use of the stages choose its backend again."""
    monkeypatch.setattr(stages, "_load_stages", stages._load_stages.__wrapped__)
    monkeypatch.delenv("RESTORE_CLI_NO_JIT", raising=False)


@pytest.mark.parametrize("channels", [1, 3])
def test_the_compiled_layers_pass_their_self_test(channels, uncached):
    assert {type(stage.network) for stage in stages.stages_for(channels)} == {unet.CompiledUNet}


@pytest.mark.parametrize("fault", ["no LLVM", "no executable memory", "wrong sums", "NaN"])
def test_numpy_takes_over_where_the_compiled_layers_fail(fault, grey, monkeypatch, request):
    expected = restore_with_record(np.float32(grey), "disk:radius=2").image
    request.getfixturevalue("uncached")
    monkeypatch.setattr(stages, "warn", warn := Mock())
    monkeypatch.setattr(layers, "_winograd", layers._winograd.__wrapped__)
    if fault == "no LLVM":
        monkeypatch.setitem(sys.modules, unet.__name__, None)
    elif fault == "no executable memory":
        monkeypatch.setattr(jit.binding, "create_mcjit_compiler", Mock(side_effect=OSError(fault)))
    else:
        transform, factor = layers._output_transform, np.nan if fault == "NaN" else 1.01
        monkeypatch.setattr(
            layers, "_output_transform", lambda m: [v * factor for v in transform(m)]
        )
    assert psnr(restore_with_record(np.float32(grey), "disk:radius=2").image, expected) > 90
    assert "slower NumPy" in warn.call_args[0][0]


def test_a_setting_avoids_the_compiler(cli, colour):
    imagecodecs.imwrite("in.png", colour.copy())
    line = "restore in.png --psf disk:radius=2 --dtype float32 -o"
    cli(line, "compiled.npy")
    Path("llvmlite.py").write_text("import os; os.abort()")  # the working folder comes first
    assert "RESTORE_CLI_NO_JIT" in cli(line, "crashed.npy", code=3).stderr or os.name == "nt"
    done = cli(line, "plain.npy", env=os.environ | {"RESTORE_CLI_NO_JIT": "1"})
    assert "NumPy" not in done.stderr and psnr(np.load("plain.npy"), np.load("compiled.npy")) > 90


def test_a_gpu_without_onnx_runtime_names_the_extra(cli, folder):
    folder(count=1)
    Path("onnxruntime.py").write_text("raise ImportError")
    assert "restore-cli[gpu]" in cli("restore in -o out --psf box:size=3 --set device=gpu").stderr


@pytest.mark.parametrize("backend", [unet.CompiledUNet, portable.PortableUNet])
@pytest.mark.parametrize(("model", "channels"), [("grey", 1), ("colour", 3), ("blind", 3)])
def test_every_stage_agrees_with_onnx_runtime(model, channels, backend, uncached, monkeypatch):
    pytest.importorskip("onnxruntime")
    monkeypatch.setenv("RESTORE_CLI_NO_JIT", str(int(backend is portable.PortableUNet)))
    rng, ours, theirs = np.random.default_rng(0), None, None
    shapes = (channels, 48, 80), (channels + 1, 48, 80), (3, 24, 40)
    pairs = stages.stages_for(model), stages.stages_for(model, network.CPU)
    for own, runtime in zip(*pairs, strict=True):
        images = stages.Inputs(*(np.float32(rng.uniform(0, 20, shape)) for shape in shapes))
        expected, theirs = runtime(images, theirs)
        assert np.abs(expected - images.estimate - images.steps[:-1]).max() > 1
        found, ours = own(images, ours)
        assert isinstance(own.network, backend) and np.allclose(found, expected, atol=2e-3)


class Card:
    """A session whose provider is a GPU in name, and the CPU in fact."""

    runs = 0

    def __init__(self, session, provider):
        self.session, self.provider = session, provider

    def get_providers(self):
        return [self.provider]

    def run(self, *arguments):
        Card.runs += 1
        return self.session.run(*arguments)


@pytest.mark.parametrize("card", ["working", "absent", "failing", "falling back"])
def test_a_gpu_is_used_where_one_starts(card, grey, monkeypatch, request):
    onnxruntime = pytest.importorskip("onnxruntime")
    cuda, on_cpu = "CUDAExecutionProvider", network.session

    def session(name, provider):
        if card == "failing":
            raise RuntimeError("no CUDA-capable device is detected")
        return Card(on_cpu(name), provider if card == "working" else network.CPU)

    offered = [network.CPU] if card == "absent" else [cuda, network.CPU]
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: offered)
    monkeypatch.setattr(network, "session", session)
    monkeypatch.setattr(Card, "runs", 0)
    stages.gpu.cache_clear()
    request.addfinalizer(stages.gpu.cache_clear)
    image = degrade(np.float32(grey), "disk:radius=2", 1)
    asked, plain = (
        restore_with_record(image, "disk:radius=2", params={"views": 1} | device)
        for device in ({"device": "gpu"}, {})
    )
    working = card == "working"
    assert Card.runs == 6 * working
    assert asked.record.planes[0].params["device"] == ("gpu" if working else "cpu")
    assert any("starts no GPU" in warning for warning in asked.record.warnings) != working
    assert psnr(asked.image, plain.image) > 90
