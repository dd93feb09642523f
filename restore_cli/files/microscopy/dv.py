"""DeltaVision, and Priism's kind of MRC."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from restore_cli.errors import import_extra
from restore_cli.files.microscopy import units
from restore_cli.files.microscopy.lazy import of_raw
from restore_cli.files.microscopy.mrc import HEADER_BYTES
from restore_cli.files.microscopy.scenes import scene
from restore_cli.files.picture import Picture
from restore_cli.imaging.acquisition import Acquisition, Optics, Spacing

NAMED_CHANNELS = 5
"""The header has room for so many wavelengths."""


def _acquisition(header: Any) -> Acquisition:
    """The objective is known by its number in the maker's list."""
    lens = import_extra("mrc.lenses", "microscopy").D.get(header.lens_num, {})
    waves = [getattr(header, f"wave{number + 1}") for number in range(NAMED_CHANNELS)]
    na, immersion = units.stated(lens.get("lensNA")), units.index_of(lens.get("immersion"))
    return Acquisition(
        Spacing(*(units.step(f"{size:.7g}") for size in (header.dz, header.dy, header.dx))),
        optics=tuple(Optics("widefield", na, immersion, units.stated(wave)) for wave in waves),
    )


@contextmanager
def opened(path: Path) -> Iterator[list[Picture]]:
    with import_extra("mrc", "microscopy").DVFile(path) as file:
        header, dtype = file.hdr, file.dtype
    sizes = {"T": header.nt or 1, "C": header.nc or 1, "Z": header.nz}
    counts, frame = [sizes[axis] for axis in header.sequence_order], (header.height, header.width)
    pixels = of_raw(path, HEADER_BYTES + header.ext_hdr_len, counts, frame, dtype, bottom_up=True)
    yield [scene(pixels, header.sequence_order + "YX", _acquisition(header))]
