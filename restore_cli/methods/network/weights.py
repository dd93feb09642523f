"""Read the weights and metadata of an ONNX file that `training/export.py` wrote."""

from typing import Any, NamedTuple

import numpy as np
from google.protobuf import empty_pb2, unknown_fields

from restore_cli.imaging import Array

# Field numbers from onnx.proto. The `onnx` package is avoided, because it is slow to import.
GRAPH, METADATA = 7, 14
INITIALIZERS = 5
SHAPE, NAME, DATA = 1, 8, 9
KEY, VALUE = 1, 2

DETAIL_SCALE, CAUTIOUS_SCALE, BOLD_SCALE, NOISE_SCALE, OUTPUT_SCALE = 15, 5, 8, 5, 5
"""The normalization of the inputs and the output in `training/network.py`, in 8-bit levels."""


class Model(NamedTuple):
    weights: dict[str, Array]
    """The keys are the layers' names in `training/network.py`."""
    metadata: dict[str, str]


def input_scales(channels: int) -> Array:
    """Return the divisor of each input feature map, for an image with this many channels."""
    scales = np.array([DETAIL_SCALE, CAUTIOUS_SCALE, BOLD_SCALE, NOISE_SCALE], np.float32)
    return np.repeat(scales, [4 * channels, 4 * channels, 4, 3])


def _field(message: bytes, number: int) -> list[Any]:
    """Return every value of one field of a protobuf message."""
    fields = unknown_fields.UnknownFieldSet(empty_pb2.Empty.FromString(message))
    return [field.data for field in fields if field.field_number == number]


def parse(model: bytes) -> Model:
    """Decode an ONNX file, and widen its float16 weights to float32."""
    weights = {}
    for tensor in _field(_field(model, GRAPH)[0], INITIALIZERS):
        layer = _field(tensor, NAME)[0].decode().removeprefix("stage.").removesuffix(".weight.half")
        values = np.frombuffer(_field(tensor, DATA)[0], "<f2")
        weights[layer] = values.reshape(_field(tensor, SHAPE)).astype(np.float32)
    pairs = ((_field(note, KEY)[0], _field(note, VALUE)[0]) for note in _field(model, METADATA))
    return Model(weights, {key.decode(): value.decode() for key, value in pairs})
