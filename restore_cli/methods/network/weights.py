"""The weights and notes in an ONNX file, as `training/export.py` writes them."""

from typing import Any, NamedTuple

import numpy as np
from google.protobuf import empty_pb2, unknown_fields

from restore_cli.imaging import Array

# The fields' numbers in onnx.proto. The `onnx` package is large, and slow to import.
GRAPH, NOTES = 7, 14
INITIALIZERS = 5
SHAPE, NAME, DATA = 1, 8, 9
KEY, VALUE = 1, 2


class Stored(NamedTuple):
    weights: dict[str, Array]
    """By the layers' names in `training/network.py`."""
    notes: dict[str, str]


def _field(message: bytes, number: int) -> list[Any]:
    fields = unknown_fields.UnknownFieldSet(empty_pb2.Empty.FromString(message))
    return [field.data for field in fields if field.field_number == number]


def parse(model: bytes) -> Stored:
    weights = {}
    for tensor in _field(_field(model, GRAPH)[0], INITIALIZERS):
        layer = _field(tensor, NAME)[0].decode().removeprefix("stage.").removesuffix(".weight.half")
        values = np.frombuffer(_field(tensor, DATA)[0], "<f2")
        weights[layer] = values.reshape(_field(tensor, SHAPE)).astype(np.float32)
    pairs = ((_field(note, KEY)[0], _field(note, VALUE)[0]) for note in _field(model, NOTES))
    return Stored(weights, {key.decode(): value.decode() for key, value in pairs})
