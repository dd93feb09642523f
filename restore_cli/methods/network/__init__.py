"""The trained networks, which `training/` makes. Their card is docs/model-card.md."""

import re
from functools import cache
from importlib.resources import files
from typing import Any

CPU = "CPUExecutionProvider"


def names(folder: str) -> list[str]:
    """The stages in a folder, in order. Backups and a file manager's own files are none."""
    found = (
        re.fullmatch(r"stage(\d+)\.onnx", m.name) for m in (files(__name__) / folder).iterdir()
    )
    stages = sorted((int(stage[1]), stage[0]) for stage in found if stage)
    return [f"{folder}/{name}" for _, name in stages]


def content(name: str) -> bytes:
    return (files(__name__) / name).read_bytes()


@cache
def session(name: str, provider: str = CPU) -> Any:
    """A model in ONNX Runtime, which takes no thread but the calling one."""
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 3
    return onnxruntime.InferenceSession(content(name), options, [provider])
