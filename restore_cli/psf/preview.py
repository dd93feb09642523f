"""Plot a PSF, for `--preview`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from restore_cli.files import atomic
from restore_cli.files.microscopy.sections import MAX_CHANNELS, SectionPoint
from restore_cli.imaging import Array
from restore_cli.imaging.acquisition import Spacing
from restore_cli.imaging.model import Field

WING_LEVEL = 0.01
"""A linear colour scale shows anything below this fraction of the peak as black."""
MAX_HIDDEN_FLUX = 0.05
"""The fraction of the flux that may lie below `WING_LEVEL`. For a Gaussian it is 0.01."""
LOG_FLOOR = 1e-4
"""The bottom of the logarithmic scale for a 3-D PSF, as a fraction of its peak.

The out-of-focus cones hold most of the flux, but are invisible on a linear scale.
"""


def _colour_scale(kernel: Array) -> Any:
    """Return an asinh scale if a linear one would hide the PSF's wings, and else None."""
    from matplotlib.colors import AsinhNorm

    faint = WING_LEVEL * kernel.max()
    hidden = kernel[kernel < faint].sum() > MAX_HIDDEN_FLUX * kernel.sum()
    return AsinhNorm(faint, 0, kernel.max()) if hidden else None


def _draw_kernel(axes: Any, kernel: Array) -> None:
    height, width = kernel.shape
    x, y = -(width // 2) - 0.5, -(height // 2) - 0.5
    extent = x, x + width, y + height, y
    axes.figure.colorbar(axes.imshow(kernel, "magma", norm=_colour_scale(kernel), extent=extent))
    axes.set(title=f"PSF, {width}×{height}", xlabel="pixels")


def _draw_field(axes: Any, field: Field) -> None:
    """Draw the grid of a spatially varying PSF, with each kernel scaled to its own peak."""
    rows, columns, height, width = field.kernels.shape
    cells = field.kernels / field.kernels.max(axis=(2, 3), keepdims=True)
    axes.imshow(cells.swapaxes(1, 2).reshape(rows * height, -1), "magma", extent=(0, 1, 1, 0))
    axes.set(title=f"{columns}×{rows} PSFs of {width}×{height}", xlabel="across the frame")


def _draw_mtf(axes: Any, kernel: Array) -> None:
    """Draw the modulation transfer function (MTF) on a logarithmic scale."""
    from matplotlib.colors import LogNorm

    side = max(256, *kernel.shape)
    mtf = np.abs(np.fft.fftshift(np.fft.fft2(kernel, (side, side)))).clip(1e-3)
    drawn = axes.imshow(mtf, norm=LogNorm(1e-3, 1), extent=(-0.5, 0.5, 0.5, -0.5))
    axes.figure.colorbar(drawn)
    axes.set(title="Modulation transfer function", xlabel="cycles per pixel")


def _draw_sections(panels: Any, kernel: Array, spacing: Spacing, title: str) -> None:
    """Draw the XY and XZ sections through the origin, in µm if the voxel size is known."""
    from matplotlib.colors import LogNorm

    steps = [step or 1.0 for step in spacing] if all(spacing) else [1.0] * 3
    unit = "µm" if all(spacing) else "voxels"
    z, y, x = (
        (step * (-(side // 2) - 0.5), step * (side - side // 2 - 0.5))
        for step, side in zip(steps, kernel.shape, strict=True)
    )
    views = SectionPoint(*(side // 2 for side in kernel.shape)).views(kernel / kernel.max())
    for axes, view, name, down in zip(panels, views, "yz", (y, z), strict=True):
        scale, extent = LogNorm(LOG_FLOOR, 1), (*x, *down[::-1])
        drawn = axes.imshow(view.clip(LOG_FLOOR), "magma", norm=scale, extent=extent)
        axes.set(title=f"X{name.upper()}", xlabel=f"x, {unit}", ylabel=f"{name}, {unit}")
    axes.figure.colorbar(drawn, ax=panels, label="fraction of the peak")
    axes.figure.suptitle(f"{title}, " + "×".join(map(str, kernel.shape[::-1])))


def _draw(figure: Any, field: Field, title: str) -> None:
    left, right = panels = figure.subplots(1, 2)
    if len(field.kernel_shape) == 3:
        _draw_sections(panels, field.mean, field.spacing or Spacing(), title)
        return
    if field.varies:
        _draw_field(left, field)
    else:
        _draw_kernel(left, field.mean)
    _draw_mtf(right, field.at(0.5, 0.5))


def write(path: Path, fields: Sequence[Field]) -> None:
    """Write a PNG with a row for each channel: a 2-D PSF and its MTF, or a 3-D PSF's sections."""
    from matplotlib.figure import Figure

    fields = fields[:MAX_CHANNELS]
    figure = Figure((10, 4.4 * len(fields)), layout="constrained")
    rows = figure.subfigures(len(fields), squeeze=False)[:, 0]
    for number, (row, field) in enumerate(zip(rows, fields, strict=True)):
        _draw(row, field, f"PSF of channel {number}" if len(fields) > 1 else "PSF")
    with atomic.writing(path) as stream:
        figure.savefig(stream, format="png", dpi=100)
