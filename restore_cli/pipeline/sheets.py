"""A great many tiny planes, restored side by side on a few sheets.

Alone, each would cost as much as a far larger one, and hold too few pixels to show its noise. On a
sheet they lie between gutters of unobserved pixels, so each still has its own unknown margin.
Planes share a sheet only if their PSF is the same, and their noise and level are alike.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from msgspec import structs

from restore_cli.imaging import Array
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.model import BlurModel
from restore_cli.imaging.units import copy_into
from restore_cli.pipeline.run import restore_frame
from restore_cli.pipeline.settings import Observer, Restoration
from restore_cli.psf.measured import trim_kernel
from restore_cli.records import PlaneRecord

TINY = 64 * 64
"""The number of pixels in the largest plane that is packed into a sheet."""
MANY = 100
PIXELS_PER_PLANE = 8
"""Sheets begin at `MANY` planes of one kind, or at one plane for so many pixels in each if that is
more: 512 planes of 64×64. Fewer are done one by one, which is a little better and soon enough."""
MANY_PERIODIC = 500
"""A halo is a poor stand-in for a periodic boundary, and costs over a decibel."""
SHEET = 2**20
"""The number of pixels in the largest sheet. It is small enough to need no tiles."""
STRAY_LIGHT = 0.01
"""The part of a kernel's light that may cross a gutter."""
SEAM = 4
"""The gap between neighbouring planes beyond the PSF's size, in pixels."""
LEVEL_BAND = 1000
"""In units of the noise. Levels further apart would leave the noise under the pipeline's floor."""


class Task(NamedTuple):
    frame: Frame
    out: Array
    model: BlurModel
    reference: Array | None = None
    """The true plane, for the history."""
    residual: Array | None = None
    """Zeros, to be filled as `Observer.residual` is."""

    def left_as_it_is(self, why: str | None = None) -> PlaneRecord:
        copy_into(self.out, self.frame.pixels, self.frame.blank)
        return PlaneRecord(sigma=0.0, iterations=0, stopped_by=why)


class _Layout(NamedTuple):
    """Cells in rows. Each holds a plane, a halo that is wrapped around it, and a gutter."""

    frame: tuple[int, ...]
    halo: int
    gutter: tuple[int, ...]

    @property
    def cell(self) -> tuple[int, ...]:
        return tuple(
            n + 2 * self.halo + gap for n, gap in zip(self.frame, self.gutter, strict=True)
        )

    def _grid(self, count: int) -> tuple[int, int]:
        height, width = self.cell
        across = min(count, math.ceil(math.sqrt(count * height / width)))
        return -(-count // across), across

    def sheet(self, planes: list[Array], fill: float) -> Array:
        """Pack planes of (channels, height, width) into one image."""
        (down, across), none = self._grid(len(planes)), ((0, 0), (0, 0))
        cells = np.pad(np.stack(planes), (*none, *[(self.halo, self.halo)] * 2), "wrap")
        gaps = (0, down * across - len(planes)), (0, 0), *((0, gap) for gap in self.gutter)
        cells = np.pad(cells, gaps, constant_values=fill).reshape(down, across, -1, *self.cell)
        return cells.transpose(2, 0, 3, 1, 4).reshape(cells.shape[2], down * self.cell[0], -1)

    def planes(self, sheet: Array, count: int) -> Array:
        """Cut a sheet back into its planes. This is the inverse of `sheet`."""
        (down, across), (height, width) = self._grid(count), self.cell
        cells = sheet.reshape(-1, down, height, across, width).transpose(1, 3, 0, 2, 4)
        rows, columns = (slice(self.halo, self.halo + side) for side in self.frame)
        return cells.reshape(down * across, -1, height, width)[:count, :, rows, columns]


def _layout(task: Task, periodic: bool) -> _Layout:
    kernels = [trim_kernel(task.model.of(c).mean, STRAY_LIGHT) for c in task.frame.channels]
    reach = np.max([kernel.shape for kernel in kernels], axis=0).tolist()
    halo = max(reach) + SEAM if periodic else 0
    return _Layout(task.frame.pixels.shape[1:], halo, tuple(side + SEAM for side in reach))


def _restore_sheet(
    tasks: list[Task], layout: _Layout, settings: Restoration, observer: Observer
) -> PlaneRecord:
    """Restore planes side by side. They share one record, which therefore has no pixel counts."""
    planes, first = [task.frame for task in tasks], tasks[0]
    variances = [plane.variance for plane in planes if plane.variance is not None]
    truths = [task.reference.astype(float) for task in tasks if task.reference is not None]
    sheet = replace(
        first.frame,
        pixels=layout.sheet([plane.pixels for plane in planes], 0),
        masks=(layout.sheet([plane.missing() for plane in planes], True),),
        variance=layout.sheet(variances, np.nan) if variances else None,
    )
    # Lines and areas that run across a sheet are no detector's.
    assumptions = replace(settings.assumptions, periodic=False, detect=False)
    truth = layout.sheet(truths, np.nan) if truths else None
    observer = replace(observer, reference=truth, window=None)
    out = np.zeros(sheet.pixels.shape, first.out.dtype)
    settings = replace(settings, assumptions=assumptions)
    record = restore_frame(sheet, out, first.model, settings, observer)
    for task, result in zip(tasks, layout.planes(out, len(tasks)), strict=True):
        task.out[:] = result
    channels = record.channels and [structs.replace(each, pixels=None) for each in record.channels]
    return structs.replace(record, pixels=None, channels=channels)


def _row_medians(rows: Array) -> Array:
    """Return the median of each row's finite values, or 0 if it has none."""
    known = np.isfinite(rows)
    ordered = (
        np.sort(np.where(known, rows, np.inf), axis=1) if rows.size else np.zeros((len(rows), 1))
    )
    middles = ordered[np.arange(len(rows)), known.sum(axis=1) // 2]
    return np.where(known.any(axis=1), middles, 0)


def _classes(planes: list[Frame]) -> list[Hashable]:
    """Classify each plane by its noise level and brightness. A constant plane gets None."""
    pixels, count = np.stack([plane.pixels for plane in planes]).astype(float), len(planes)
    pixels[np.stack([plane.missing() for plane in planes])] = np.nan
    bends = [np.diff(pixels, 2, axis).reshape(count, -1) for axis in (2, 3)]
    noise = _row_medians(np.abs(np.concatenate(bends, axis=1)))
    spans = np.fmax.reduce(pixels, axis=(2, 3)) - np.fmin.reduce(pixels, axis=(2, 3))
    spans = np.nan_to_num(spans).max(axis=1)
    least = 1.0 if planes[0].pixels.dtype.kind in "iu" else spans / LEVEL_BAND + 1e-300
    octaves = np.log2(np.maximum(noise, least))
    usual = np.median(octaves[spans > 0]) if spans.any() else 0.0
    octaves, levels = np.rint(octaves - usual), _row_medians(pixels.reshape(count, -1))
    with np.errstate(over="ignore"):
        bands = np.rint((levels - np.median(levels)) / (LEVEL_BAND * 2 ** (octaves + usual)))
    return [(octaves[n], bands[n]) if spans[n] else None for n in range(count)]


def _kinds(tasks: list[Task], many: int, by_channel: bool) -> Iterator[list[int]]:
    """Return the indices of each large group of tiny planes that differ only in their values."""
    kinds, blurs = defaultdict[Hashable, list[int]](list), dict[int, Hashable]()
    for number, (plane, out, model, _, residual) in enumerate(tasks):
        fields = [model.of(channel) for channel in plane.channels]
        if (
            plane.volumetric
            or plane.pixels[0].size > TINY
            or residual is not None
            or any(field.varies for field in fields)
        ):
            continue
        for field in fields:
            if id(field) not in blurs:
                blurs[id(field)] = field.kernel_shape, field.kernels.tobytes()
        storage = plane.pixels.shape, plane.pixels.dtype, out.dtype, plane.rgb, plane.lossy
        stated = plane.nodata, plane.variance is None, by_channel and plane.first_channel
        kinds[storage, stated, *(blurs[id(field)] for field in fields)].append(number)
    for numbers in kinds.values():
        if len(numbers) >= max(many, tasks[numbers[0]].frame.pixels[0].size / PIXELS_PER_PLANE):
            yield numbers


def _on_sheets(
    tasks: list[Task], settings: Restoration, observer: Observer
) -> Iterator[tuple[int, PlaneRecord]]:
    alike = defaultdict[Hashable, list[int]](list)
    for number, kind in enumerate(_classes([task.frame for task in tasks])):
        alike[kind].append(number)
    for number in alike.pop(None, []):
        yield number, tasks[number].left_as_it_is("constant")
    layout = _layout(tasks[0], settings.assumptions.periodic)
    for numbers in alike.values():
        count = min(len(numbers), -(-len(numbers) * math.prod(layout.cell) // SHEET))
        for part in np.array_split(numbers, count):
            record = _restore_sheet([tasks[n] for n in part], layout, settings, observer)
            yield from ((int(number), record) for number in part)


def restore_frames(
    tasks: list[Task], settings: Restoration, observer: Observer
) -> list[PlaneRecord]:
    """Restore each into its `out`: on a sheet if it is one of many tiny ones, and else alone."""
    done: dict[int, PlaneRecord] = {}
    many = MANY_PERIODIC if settings.assumptions.periodic else MANY
    for numbers in _kinds(tasks, many, by_channel=len(settings.assumptions.channels) > 1):
        for index, record in _on_sheets([tasks[n] for n in numbers], settings, observer):
            done[numbers[index]] = record
    for number, (plane, out, model, reference, residual) in enumerate(tasks):
        if number not in done:
            watching = replace(observer, reference=reference, residual=residual)
            done[number] = restore_frame(plane, out, model, settings, watching)
    return [done[number] for number in range(len(tasks))]
