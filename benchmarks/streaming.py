"""Restore OME-Zarr stores that are larger than the memory budget."""

import math
import shutil

import numpy as np
import zarr

from benchmarks.common import table
from benchmarks.specimens import Microscope, simulate_stack
from benchmarks.speed import cpu_seconds, time_and_memory

WIDEFIELD = Microscope("widefield:na=1.4,wavelength=520,immersion=1.515", (0.25, 0.1, 0.1))
PATCH = (100, 256, 256)
"""The shape of the simulated specimen, which is mirrored to fill larger planes."""
SIDES = (512, 1024, 2048)
CHUNK = (25, 256, 256)


def write_store(name: str, patch: np.ndarray, side: int) -> None:
    """Write an NGFF 0.4 store with zarr alone, independently of our own writer."""
    group = zarr.create_group(name, zarr_format=2, overwrite=True)
    array = group.create_array("0", shape=(len(patch), side, side), chunks=CHUNK, dtype=patch.dtype)
    wider = [(0, 0), *((0, side - own) for own in patch.shape[1:])]
    for start in range(0, len(patch), CHUNK[0]):
        planes = slice(start, start + CHUNK[0])
        array[planes] = np.pad(patch[planes], wider, "symmetric")
    scale = [{"type": "scale", "scale": WIDEFIELD.voxel}]
    group.attrs["multiscales"] = [
        {
            "version": "0.4",
            "axes": [{"name": axis, "type": "space", "unit": "micrometer"} for axis in "zyx"],
            "datasets": [{"path": "0", "coordinateTransformations": scale}],
        }
    ]


def row(patch: np.ndarray, side: int, flags: str = "-j 1") -> list[object]:
    write_store("in.ome.zarr", patch, side)
    shutil.rmtree("out.ome.zarr", ignore_errors=True)
    before, shape = cpu_seconds(), (len(patch), side, side)
    _, peak = time_and_memory("restore in.ome.zarr -o out.ome.zarr -q --psf", WIDEFIELD.psf, flags)
    seconds = cpu_seconds() - before
    return ["×".join(map(str, shape)), round(seconds), seconds / math.prod(shape) * 1e6, peak]


def stores() -> str:
    patch = simulate_stack("filaments", WIDEFIELD, 200, PATCH, seed=2000).observed
    rows = [row(patch, side) for side in SIDES]
    return table(["16-bit voxels", "CPU seconds", "For a million", "Peak memory, GiB"], rows)


TABLES = [stores]
