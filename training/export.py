"""Export a trained network into the package: python -m training.export runs/grey.pt"""

import argparse
import io
import json
from pathlib import Path

import onnx
import torch
from torch import Tensor, nn

import restore_cli
from restore_cli.methods.network import blind
from training.blind_network import Blind
from training.network import Stage, Unrolled

MODELS = Path(restore_cli.__file__).parent / "methods" / "network"


class Exported(nn.Module):
    """A stage, wrapped to take the inputs that the package computes at inference."""

    def __init__(self, stage: Stage) -> None:
        super().__init__()
        self.stage = stage

    def forward(
        self, estimate: Tensor, steps: Tensor, levels: Tensor, memory: Tensor
    ) -> tuple[Tensor, Tensor]:
        damped, bolder = steps[:, :-1], steps[:, -1:] - steps[:, :1]
        return self.stage(estimate + damped, damped, bolder, levels, memory)


def save(
    network: nn.Module, shapes: dict[str, tuple], outputs: list[str], name: str, **notes: str
) -> None:
    """Write a model that takes inputs of any height and width."""
    stream = io.BytesIO()
    torch.onnx.export(
        network,
        tuple(torch.zeros(1, *shape) for shape in shapes.values()),
        stream,
        input_names=list(shapes),
        output_names=outputs,
        dynamic_axes={key: {2: f"{key}_rows", 3: f"{key}_columns"} for key in shapes},
        opset_version=17,
        dynamo=False,
    )
    model = onnx.load_from_string(stream.getvalue())
    for weight in list(model.graph.initializer):  # Store float16, and cast it on loading.
        if weight.data_type == onnx.TensorProto.FLOAT:
            key, half = weight.name, onnx.numpy_helper.to_array(weight).astype("float16")
            weight.CopyFrom(onnx.numpy_helper.from_array(half, f"{key}.half"))
            cast = onnx.helper.make_node("Cast", [weight.name], [key], to=onnx.TensorProto.FLOAT)
            model.graph.node.insert(0, cast)
    onnx.helper.set_model_props(model, notes)
    (MODELS / name).parent.mkdir(parents=True, exist_ok=True)
    onnx.save(model, MODELS / name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoints", type=Path, nargs="+", help="their weights are averaged")
    saved = [torch.load(path) for path in parser.parse_args().checkpoints]
    shape, states = saved[0]["shape"], [each["network"] for each in saved]
    network = Unrolled(**shape) if shape else Blind()
    network.load_state_dict({key: sum(s[key] for s in states) / len(states) for key in states[0]})
    channels = network.channels
    folder = ("colour" if channels == 3 else "grey") if shape else blind.MODEL
    for old in (MODELS / folder).glob("*.onnx"):
        old.unlink()
    shapes = {
        "estimate": (channels, 64, 64),
        "steps": (channels + 1, 64, 64),
        "levels": (3, 32, 32),
        "memory": (network.width, 32, 32),
    }
    for index, (stage, penalties) in enumerate(zip(network.stages, network.penalties, strict=True)):
        name, text = f"{folder}/stage{index + 1}.onnx", json.dumps(penalties.tolist())
        save(Exported(stage), shapes, ["result", "features"], name, penalties=text)


if __name__ == "__main__":
    main()
