"""DeltaVision, and Priism's variant of MRC. Rows are stored from the bottom up."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from restore_cli.errors import import_extra
from restore_cli.files.microscopy import units
from restore_cli.files.microscopy.lazy import from_raw
from restore_cli.files.microscopy.mrc import HEADER_BYTES
from restore_cli.files.microscopy.scenes import make_picture
from restore_cli.files.picture import Picture
from restore_cli.imaging.acquisition import Acquisition, Optics, Spacing

MAX_WAVELENGTHS = 5
"""The number of wavelengths that the header has room for."""


def _read_acquisition(header: Any) -> Acquisition:
    """Read the voxel size and optics. The objective is looked up by its catalogue number."""
    lens = import_extra("mrc.lenses", "microscopy").D.get(header.lens_num, {})
    wavelengths = [getattr(header, f"wave{number + 1}") for number in range(MAX_WAVELENGTHS)]
    na, immersion = (
        units.parse_positive(lens.get("lensNA")),
        units.refractive_index(lens.get("immersion")),
    )
    return Acquisition(
        Spacing(*(units.to_spacing(f"{size:.7g}") for size in (header.dz, header.dy, header.dx))),
        optics=tuple(
            Optics("widefield", na, immersion, units.parse_positive(wavelength))
            for wavelength in wavelengths
        ),
    )


@contextmanager
def open_lazily(path: Path) -> Iterator[list[Picture]]:
    with import_extra("mrc", "microscopy").DVFile(path) as file:
        header, dtype = file.hdr, file.dtype
    sizes = {"T": header.nt or 1, "C": header.nc or 1, "Z": header.nz}
    counts, frame = [sizes[axis] for axis in header.sequence_order], (header.height, header.width)
    pixels = from_raw(path, HEADER_BYTES + header.ext_hdr_len, counts, frame, dtype, bottom_up=True)
    yield [make_picture(pixels, header.sequence_order + "YX", _read_acquisition(header))]
