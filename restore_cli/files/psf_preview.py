"""A picture of a PSF, for people."""

from pathlib import Path
from typing import Any

import numpy as np

from restore_cli.files import atomic
from restore_cli.imaging import Array
from restore_cli.imaging.model import Field


def _draw_kernel(axes: Any, kernel: Array) -> None:
    height, width = kernel.shape
    x, y = -(width // 2) - 0.5, -(height // 2) - 0.5
    axes.figure.colorbar(axes.imshow(kernel, "magma", extent=(x, x + width, y + height, y)))
    axes.set(title=f"PSF, {width}×{height}", xlabel="pixels")


def _draw_field(axes: Any, field: Field) -> None:
    """Each kernel in its cell, scaled to its own peak."""
    rows, columns, height, width = field.kernels.shape
    cells = field.kernels / field.kernels.max(axis=(2, 3), keepdims=True)
    axes.imshow(cells.swapaxes(1, 2).reshape(rows * height, -1), "magma", extent=(0, 1, 1, 0))
    axes.set(title=f"{columns}×{rows} PSFs of {width}×{height}", xlabel="across the frame")


def _draw_response(axes: Any, kernel: Array) -> None:
    from matplotlib.colors import LogNorm

    side = max(256, *kernel.shape)
    response = np.abs(np.fft.fftshift(np.fft.fft2(kernel, (side, side)))).clip(1e-3)
    drawn = axes.imshow(response, norm=LogNorm(1e-3, 1), extent=(-0.5, 0.5, 0.5, -0.5))
    axes.figure.colorbar(drawn)
    axes.set(title="Frequency response: dark is lost", xlabel="cycles per pixel")


def write(path: Path, field: Field) -> None:
    """The kernels enlarged, beside the frequency response at the middle of the frame."""
    from matplotlib.figure import Figure

    figure = Figure((10, 4.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    if field.varies:
        _draw_field(left, field)
    else:
        _draw_kernel(left, field.mean)
    _draw_response(right, field.at(0.5, 0.5))
    with atomic.writing(path) as stream:
        figure.savefig(stream, format="png", dpi=100)
