"""The HTML report, which is one file with its images embedded."""

import base64
import io
import json
from collections.abc import Callable
from importlib.resources import files
from typing import Any, NamedTuple, Self

import numpy as np
from PIL import Image

from restore_cli import threads
from restore_cli.errors import InputError
from restore_cli.evaluation import reports
from restore_cli.evaluation.pairs import Result
from restore_cli.evaluation.score import Compared
from restore_cli.files import axes
from restore_cli.files.microscopy import sections
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array
from restore_cli.imaging.stretch import choose_stretch

LOSSLESS_IMAGES = 16
"""The number of worst images that are embedded losslessly, cropped to `LOSSLESS_SIDE` pixels."""
LOSSLESS_SIDE = 1280
PREVIEW_PIXELS = 40_000_000
"""The pixel budget of all other images. It keeps a thousand images to some tens of megabytes."""
ERROR_SPAN = 0.1
"""The error at which the error map turns white, as a fraction of the displayed range."""


class Views(NamedTuple):
    """The images of one row, as arrays of shape (planes, height, width) in the same units."""

    result: Array
    reference: Array | None
    before: Array | None
    template: Picture
    """The picture that supplies the axes and the voxel size."""

    @classmethod
    def of(cls, images: Compared) -> Self:
        return cls(images.candidate, images.reference, images.degraded, images.template)


def _display_limits(image: Array) -> tuple[float, float]:
    """Choose the values shown as black and white: 0 and 255, or else robust extremes."""
    values = image[:, :: max(1, image.shape[1] // 512)].astype(float)
    values = values[np.isfinite(values)]
    low, high = np.quantile(values, [0.0005, 0.9995]) if values.size else (0, 1)
    if image.dtype == np.uint8 or (low >= 0 and 128 < high <= 255):
        return 0.0, 255.0
    return float(low), float(high if high > low else low + 1)


def _data_url(levels: Array, side: int, lossless: bool) -> str:
    """Encode an image with values from 0 to 1 as a WebP data URL."""
    pixels = np.rint(np.nan_to_num(levels).clip(0, 1) * 255).astype(np.uint8)
    image = Image.fromarray(np.dstack(list(pixels)) if len(pixels) == 3 else pixels[0])
    if not lossless:
        image.thumbnail((side, side))
    stream = io.BytesIO()
    image.save(stream, "webp", lossless=lossless, quality=20 if lossless else 80, method=1)
    return "data:image/webp;base64," + base64.b64encode(stream.getvalue()).decode()


def _as_volume(template: Picture) -> Picture:
    """Treat a long stack with unnamed axes as a z-stack, unless it is a FITS cube."""
    deep = axes.with_depth(template)
    return (
        deep
        if template.format != "fits" and axes.volume_shape(deep)[0] > axes.MOST_CHANNELS
        else template
    )


def _displayed_regions(views: Views, side: int, lossless: bool) -> tuple[dict[str, Array], str]:
    """Return the region to show of each image, with the reference first, and a caption."""
    images = {"reference": views.reference, "before": views.before, "result": views.result}
    given = {name: image for name, image in images.items() if image is not None}
    if montages := sections.make_montages(
        list(given.values()), _as_volume(views.template), LOSSLESS_SIDE
    ):
        return dict(zip(given, montages, strict=True)), sections.CAPTION
    if not lossless:
        return given, "reduced preview"
    top, left = (max(0, n - side) // 2 for n in views.result.shape[1:])
    parts = {name: each[:, top : top + side, left : left + side] for name, each in given.items()}
    return parts, "central crop" if top or left else ""


def _render_images(views: Views, side: int, lossless: bool) -> dict[str, Any]:
    """Render the images and the error map of one row."""
    parts, note = _displayed_regions(views, side, lossless)
    volume = note == sections.CAPTION  # deconvolution makes its peaks far brighter
    anchor = np.concatenate(list(parts.values())) if volume else next(iter(parts.values()))
    stretch = None if volume else choose_stretch(anchor)
    low, high = (stretch.black, stretch.white) if stretch else _display_limits(anchor)
    levels = {
        name: (np.subtract(part, low, dtype=float) / (high - low)).astype(np.float32)
        for name, part in parts.items()
    }
    if (other := levels.get("reference", levels.get("before"))) is not None:
        error = np.fmax.reduce(np.abs(levels["result"] - other)) / ERROR_SPAN
        levels["error"] = np.stack([3 * error - channel for channel in range(3)])
    if stretch:
        levels |= {name: stretch(part) for name, part in parts.items()}
        note = ", ".join(filter(None, [note, "faint parts brightened (asinh)"]))
    if volume:
        levels |= {name: np.sqrt(levels[name].clip(0)) for name in parts}
        note += ", each channel in its own range, faint parts brightened (square root)"
    return {
        "pictures": {name: _data_url(image, side, lossless) for name, image in levels.items()},
        "note": note,
        "errorSpan": f"{ERROR_SPAN * (high - low):.3g}",
    }


def render(title: str, results: list[Result], views: Callable[[Result], Views]) -> str:
    """Return the page, with its rows in the order of `results`."""
    keys = reports.columns(results)
    side = int(np.clip((PREVIEW_PIXELS / len(results)) ** 0.5, 48, 1024))

    def row(ranked: tuple[int, Result]) -> dict[str, Any]:
        rank, result = ranked
        entry = {
            "name": reports.printable(result.name),
            "values": [result.scores.get(key) for key in keys],
            "texts": [reports.format_score(result.scores, key) for key in keys],
            "problems": reports.printable("; ".join(result.problems)),
        }
        try:
            lossless = rank < LOSSLESS_IMAGES
            shown = (
                _render_images(views(result), LOSSLESS_SIDE if lossless else side, lossless)
                if result.scores
                else {}
            )
        except InputError:  # the row already reports this error
            shown = {}
        return entry | shown

    mean = reports.means(results)
    summary = ", ".join(f"{key} {reports.format_score(mean, key)}" for key in keys)
    data = {
        "title": reports.printable(title),
        "summary": f"{reports.verdict(results)}. Mean {summary}",
        "columns": keys,
        "rows": list(threads.each(row, enumerate(results))),
    }
    text = json.dumps(data, allow_nan=False).replace("<", r"\u003c").replace(">", r"\u003e")
    return (files(__package__) / "page.html").read_text("utf-8").replace("{{data}}", text)
