"""The HTML report, which is one file with its images embedded."""

import base64
import io
import json
from collections.abc import Callable
from contextlib import suppress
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


class Images(NamedTuple):
    """One row's rendered images."""

    pictures: dict[str, str]
    """Data URLs, by the name of the view."""
    note: str
    error_span: str


class Row(NamedTuple):
    """One row of the table. Its texts are escaped when the page is assembled."""

    name: str
    values: list[float | None]
    texts: list[str]
    problems: str
    warnings: list[str]
    details: str = ""
    images: Images | None = None

    def as_json(self) -> dict[str, Any]:
        texts = {"name": self.name, "problems": self.problems, "details": self.details}
        texts["warnings"] = "; ".join(self.warnings)
        escaped = {key: reports.printable(text) for key, text in texts.items()}
        shown = self.images._asdict() if self.images else {}
        return {"values": self.values, "texts": self.texts} | escaped | shown


def _display_limits(image: Array) -> tuple[float, float]:
    """Choose the values shown as black and white: 0 and 255, or else robust extremes."""
    values = image[:, :: max(1, image.shape[1] // 512)].astype(float)
    values = values[np.isfinite(values)]
    low, high = np.quantile(values, [0.0005, 0.9995]) if values.size else (0, 1)
    if image.dtype == np.uint8 or (low >= 0 and 128 < high <= 255):
        return 0.0, 255.0
    return float(low), float(high if high > low else low + 1)


def _data_url(levels: Array, side: int | None, lossless: bool) -> str:
    """Encode an image with values from 0 to 1 as a WebP data URL, reduced to `side` if lossy."""
    pixels = np.rint(np.nan_to_num(levels).clip(0, 1) * 255).astype(np.uint8)
    image = Image.fromarray(np.dstack(list(pixels)) if len(pixels) == 3 else pixels[0])
    if side and not lossless:
        image.thumbnail((side, side))
    stream, quality = io.BytesIO(), 20 if lossless else 80 if side else 90
    image.save(stream, "webp", lossless=lossless, quality=quality, method=1)
    return "data:image/webp;base64," + base64.b64encode(stream.getvalue()).decode()


def render_kernel(kernel: Array) -> str:
    """Render a PSF on a square-root scale, and a 3-D one as its XZ section."""
    section = kernel[:, kernel.shape[1] // 2] if kernel.ndim == 3 else kernel
    return _data_url(np.sqrt(section.clip(0) / (section.max() or 1))[None], None, lossless=True)


def _displayed_regions(
    views: Views, side: int | None, lossless: bool
) -> tuple[dict[str, Array], str]:
    """Return the region to show of each image, with the reference first, and a caption."""
    images = {"reference": views.reference, "before": views.before, "result": views.result}
    given = {name: image for name, image in images.items() if image is not None}
    if montages := sections.make_montages(
        list(given.values()), axes.as_volume_if_deep(views.template), LOSSLESS_SIDE
    ):
        return dict(zip(given, montages, strict=True)), sections.CAPTION
    if not side:
        return given, ""
    if not lossless:
        return given, "reduced preview"
    top, left = (max(0, n - side) // 2 for n in views.result.shape[1:])
    parts = {name: each[:, top : top + side, left : left + side] for name, each in given.items()}
    return parts, "central crop" if top or left else ""


def render_images(views: Views, side: int | None, lossless: bool) -> Images:
    """Render the images and the error map of one row, cropped or reduced to `side` if given."""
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
    # The error map compresses worst, so a lossy one never has the full resolution.
    sides = dict.fromkeys(levels, side) | {"error": side or -(-max(anchor.shape[1:]) // 2)}
    pictures = {name: _data_url(image, sides[name], lossless) for name, image in levels.items()}
    return Images(pictures, note, f"{ERROR_SPAN * (high - low):.3g}")


def assemble(title: str, summary: str, columns: list[str], rows: list[Row]) -> str:
    """Return the page. Its data is JSON, which the script inserts as text and never as HTML."""
    data = {
        "title": reports.printable(title),
        "summary": summary,
        "columns": columns,
        "rows": [row.as_json() for row in rows],
    }
    text = json.dumps(data, allow_nan=False).replace("<", r"\u003c").replace(">", r"\u003e")
    return (files(__package__) / "page.html").read_text("utf-8").replace("{{data}}", text)


def render(title: str, results: list[Result], views: Callable[[Result], Views]) -> str:
    """Return the page of scored images, with its rows in the order of `results`."""
    keys = reports.columns(results)
    side = int(np.clip((PREVIEW_PIXELS / len(results)) ** 0.5, 48, 1024))

    def row(ranked: tuple[int, Result]) -> Row:
        (rank, result), images = ranked, None
        lossless = rank < LOSSLESS_IMAGES
        with suppress(InputError):  # the row already reports this error
            if result.scores:
                images = render_images(views(result), LOSSLESS_SIDE if lossless else side, lossless)
        return Row(
            result.name,
            [result.scores.get(key) for key in keys],
            [reports.format_score(result.scores, key) for key in keys],
            "; ".join(result.problems),
            result.warnings,
            "; ".join(f"no {metric}: {why}" for metric, why in result.unmeasured.items()),
            images,
        )

    mean = reports.means(results)
    scores = ", ".join(f"{key} {reports.format_score(mean, key)}" for key in keys)
    rows = list(threads.each(row, enumerate(results)))
    return assemble(title, f"{reports.verdict(results)}. Mean {scores}", keys, rows)
