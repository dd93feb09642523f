"""NumPy's `.npy` format. Pickled objects are refused."""

import math
from pathlib import Path
from typing import BinaryIO

import numpy as np

from restore_cli.files.picture import Picture, from_array, to_array


def measure(path: Path) -> tuple[int, int]:
    with path.open("rb") as stream:
        old = np.lib.format.read_magic(stream) == (1, 0)
        reader = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape = reader(stream)[0]
    samples = max(1, shape[-1]) if len(shape) > 2 and shape[-1] <= 4 else 1
    return math.prod(shape) // samples, samples


def read(path: Path) -> list[Picture]:
    with path.open("rb") as stream:
        picture = from_array(np.load(stream, allow_pickle=False))
        if stream.read(1):
            picture.left_out = ("data after the first array",)
    return [picture]


def write(stream: BinaryIO, pictures: list[Picture], quality: int | None) -> None:
    [picture] = pictures
    np.save(stream, to_array(picture))
