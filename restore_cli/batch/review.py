"""The page of `restore --html`. Each worker measures and renders its own image."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.config import Settings
from restore_cli.evaluation import page, reports
from restore_cli.evaluation.catalogue import BASIC_MEASURES
from restore_cli.evaluation.compositing import as_displayed
from restore_cli.evaluation.measures import measure
from restore_cli.files import axes
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array
from restore_cli.imaging.boxes import Box, window_around
from restore_cli.imaging.units import evenly_spaced
from restore_cli.records import Record

PIXEL_BUDGET = 30_000_000
"""The pixels of all crops together. It keeps 2,000 images to some tens of megabytes."""
SIDES = 96, 768
"""The least and the greatest side of a crop, in pixels."""
SAMPLED_PLANES = 8
"""The number of a stack's planes that are searched for the greatest change."""
SAMPLED_FRAMES = 3
"""The number of a channel's time points that are measured."""
SHOWN_DEPTH = 64
"""The number of a volume's planes in its XZ view."""
STAGES = "before", "after"
COLUMNS = [(name, stage) for name in ("edge_width", "noise") for stage in STAGES]


class Change(NamedTuple):
    """The square of one plane that a restoration changed most."""

    energy: float
    picture: int
    plane: tuple[int, ...]
    box: Box


def _greatest_change(before: Array, after: Array, side: int) -> tuple[float, Box]:
    """Search two (height, width, channels) planes on a coarse grid."""
    step = max(1, min(side, *before.shape[:2]) // 64)
    with np.errstate(invalid="ignore", over="ignore"):
        change = np.subtract(after[::step, ::step], before[::step, ::step], dtype=float) ** 2
    change = np.nan_to_num(change.sum(axis=2), posinf=0)
    energy = ndimage.uniform_filter(change, side // step, mode="constant")
    centre = np.unravel_index(energy.argmax(), energy.shape)
    spans = (window_around(int(n) * step, before.shape[a], side) for a, n in enumerate(centre))
    return float(energy.max()), tuple(spans)


def _most_changed(inputs: list[Picture], results: list[Picture], side: int) -> Change:
    planes = [
        (number, index)
        for number, picture in enumerate(inputs)
        for index in np.ndindex(picture.pixels.shape[:-3])
    ]
    changes = []
    for number, index in evenly_spaced(planes, SAMPLED_PLANES):
        before, after = (np.asarray(each[number].pixels[index]) for each in (inputs, results))
        energy, box = _greatest_change(before, after, side)
        changes.append(Change(energy, number, index, box))
    return max(changes, key=lambda change: change.energy)


def _cut_out(picture: Picture, change: Change) -> Picture:
    """Return the changed square, and for a volume the planes and the channels around it."""
    picture, stack = axes.as_volume_if_deep(picture), []
    lengths = {"Z": SHOWN_DEPTH, "C": axes.MOST_CHANNELS} if "Z" in picture.stack_axes else {}
    for axis, index, side in zip(picture.stack_axes, change.plane, picture.pixels.shape):  # noqa: B905
        stack.append(window_around(index, side, lengths.get(axis, 1)))
    return replace(picture, pixels=np.asarray(picture.pixels[*stack, *change.box]), invalid=None)


def _render_change(inputs: list[Picture], results: list[Picture], count: int) -> page.Images:
    side = int(np.clip(math.sqrt(PIXEL_BUDGET / count), *SIDES))
    change = _most_changed(inputs, results, side)
    cut = [_cut_out(each[change.picture], change) for each in (inputs, results)]
    before, after = (as_displayed([each]).colours for each in cut)
    flat = -1, *before.shape[2:]
    views = page.Views(after.reshape(flat), None, before.reshape(flat), cut[0])
    images = page.render_images(views, None, lossless=count <= page.LOSSLESS_IMAGES)
    rows, columns = change.box
    place = f"the part that changed most, from x={columns.start}, y={rows.start}"
    whole = before.shape[2:] == inputs[change.picture].pixels.shape[-3:-1]
    plane = (
        f"plane {', '.join(map(str, change.plane))}" if len(before) == 1 and change.plane else ""
    )
    parts = "" if whole else place, plane, images.note
    return images._replace(note=", ".join(filter(None, parts)))


def add_to_record(
    record: Record, inputs: list[Picture], results: list[Picture], settings: Settings, count: int
) -> None:
    """Add the measures and the page's images to the record of one of `count` files."""
    inputs = list(map(settings.options.with_voxel_size, inputs))
    if rectangle := settings.options.rectangle:
        settings = settings.within(rectangle, inputs[0])
        inputs, results = (list(map(rectangle.of_picture, each)) for each in (inputs, results))
    foreign = settings.foreign
    # A channel with only soft objects may gain its first edge, which would look like a loss.
    record.measured = {
        stage: measure(pictures, BASIC_MEASURES, foreign, SAMPLED_FRAMES, sharpest=True).scores
        for stage, pictures in zip(STAGES, (inputs, results), strict=True)
    }
    record.images = _render_change(inputs, results, count)
    if record.kernel is not None:
        record.images.pictures["psf"], record.kernel = page.render_kernel(record.kernel), None


def _details(record: Record) -> str:
    if record.status == "skipped":
        return "Skipped, as its output exists."
    if record.status != "done":
        return ""
    solvers = dict.fromkeys(plane.solver for plane in record.planes if plane.solver)
    psf = f"{record.psf_estimate.summary} (estimated)" if record.psf_estimate else record.psf
    parts = f"PSF: {psf}", f"Solver: {', '.join(solvers) or 'none'}", *record.notes
    return " · ".join(parts)


def _row(record: Record, folder: str) -> page.Row:
    measured = record.measured or {}
    values = [measured.get(stage, {}).get(name) for name, stage in COLUMNS]
    texts = [reports.format_score(measured.get(stage, {}), name) for name, stage in COLUMNS]
    name, problems = str(record.input).removeprefix(folder), record.error or ""
    return page.Row(name, values, texts, problems, record.warnings, _details(record), record.images)


def render(output: Path, records: list[Record]) -> str:
    """Return the page, with the failures first and then the images that have warnings."""
    records = sorted(records, key=lambda each: (not each.error, not each.warnings, each.input))
    counts = {
        "failed": sum(each.status == "failed" for each in records),
        "with warnings": sum(bool(each.warnings) for each in records),
        "without warnings": sum(each.status == "done" and not each.warnings for each in records),
        "skipped": sum(each.status == "skipped" for each in records),
    }
    summary = ", ".join(f"{count} {words}" for words, count in counts.items() if count)
    columns = [f"{name} {stage}" for name, stage in COLUMNS]
    # Unlike commonpath, this accepts a mixture of absolute and relative paths.
    shared = os.path.commonprefix([str(each.input) for each in records])  # noqa: RUF071
    folder = shared[: shared.rfind(os.sep) + 1]
    title = f"{folder} restored to {output}" if folder else f"Restored to {output}"
    return page.assemble(title, summary, columns, [_row(each, folder) for each in records])
