"""Microscope file formats. Each module's `open_lazily` yields pictures that are read on demand."""

from contextlib import AbstractContextManager
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np

from restore_cli.files.formats import by_content
from restore_cli.files.limits import decoded_size
from restore_cli.files.picture import Picture

MODULES = {"oib": "oif", "ome-zarr": "ome_zarr"}
"""The module of each format whose name differs from its module's."""


def open_lazily(path: Path) -> AbstractContextManager[list[Picture]]:
    name = str(by_content(path))
    module = import_module(f"{__name__}.{MODULES.get(name, name)}")
    pictures: AbstractContextManager[list[Picture]] = module.open_lazily(path)
    return pictures


def measure(path: Path) -> tuple[int, int]:
    with open_lazily(path) as pictures:
        samples = max(picture.pixels.shape[-1] for picture in pictures)
        sizes = (decoded_size(each.pixels.size, each.native.get("chunk", 0)) for each in pictures)
        return sum(sizes) // samples, samples


def read(path: Path) -> list[Picture]:
    with open_lazily(path) as pictures:
        return [replace(picture, pixels=np.asarray(picture.pixels)) for picture in pictures]


def write(path: Path, pictures: list[Picture], quality: int | None) -> None:
    """Write OME-Zarr. The other formats of this package are read-only."""
    from restore_cli.files.microscopy import ome_store

    ome_store.write(path, pictures)
