"""The trained networks. `training/` produces them, and docs/model-card.md describes them."""

import re
from functools import cache
from importlib.resources import files
from typing import Any

from restore_cli.errors import import_extra

CPU = "CPUExecutionProvider"


def names(folder: str) -> list[str]:
    """List the stages' model files in order, ignoring backups and other stray files."""
    found = (
        re.fullmatch(r"stage(\d+)\.onnx", m.name) for m in (files(__name__) / folder).iterdir()
    )
    stages = sorted((int(stage[1]), stage[0]) for stage in found if stage)
    return [f"{folder}/{name}" for _, name in stages]


def content(name: str) -> bytes:
    """Read a model file that ships with the package."""
    return (files(__name__) / name).read_bytes()


@cache
def session(name: str, provider: str = CPU) -> Any:
    """Load a model into an ONNX Runtime session that runs on the calling thread only."""
    onnxruntime = import_extra("onnxruntime", "gpu")
    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 3
    return onnxruntime.InferenceSession(content(name), options, [provider])
