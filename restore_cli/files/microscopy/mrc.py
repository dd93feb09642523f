"""MRC2014, as IMOD and electron microscopes write it. Rows are stored from the bottom up.

The header is parsed here, because the `mrc` package reads only Priism's variant.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from restore_cli.errors import InputError
from restore_cli.files.microscopy import units
from restore_cli.files.microscopy.lazy import from_raw
from restore_cli.files.microscopy.scenes import make_picture
from restore_cli.files.picture import Picture
from restore_cli.imaging.acquisition import Acquisition, Spacing

HEADER_BYTES = 1024
MODES = {0: "i1", 1: "i2", 2: "f4", 6: "u2", 12: "f2"}
"""The pixel type of each supported mode."""
VOLUME_STACKS = range(401, 631)
"""The space groups that mark a file with several volumes."""
IMOD = 1146047817
"""IMOD's stamp. Its 8-bit files are unsigned unless the flags in the next word are odd."""


@contextmanager
def open_lazily(path: Path) -> Iterator[list[Picture]]:
    with path.open("rb") as stream:
        header = stream.read(HEADER_BYTES)
    if len(header) < HEADER_BYTES:
        raise InputError("the file is truncated")
    order = ">" if header[212] == 0x11 else "<"
    words, floats = (np.frombuffer(header, order + kind).tolist() for kind in ("i4", "f4"))
    (width, height, sections, mode), samples, cell = words[:4], words[7:10], floats[10:13]
    if mode not in MODES:
        raise InputError(f"MRC mode {mode} is not supported")
    unsigned = mode == 0 and words[38] == IMOD and not words[39] % 2
    dtype = np.dtype(order + ("u1" if unsigned else MODES[mode]))
    depth = samples[2] if words[22] in VOLUME_STACKS else sections
    counts = sections // max(depth, 1), depth
    pixels = from_raw(
        path, HEADER_BYTES + words[23], counts, (height, width), dtype, bottom_up=True
    )
    steps = [
        units.to_spacing(f"{a / n:.7g}", "Å") if n else None
        for a, n in zip(cell, samples, strict=True)
    ]
    # Columns, rows and sections may run along any of the cell's axes. They are not transposed.
    along = words[16:19] if sorted(words[16:19]) == [1, 2, 3] else [1, 2, 3]
    yield [make_picture(pixels, "TZYX", Acquisition(Spacing(*(steps[n - 1] for n in along[::-1]))))]
