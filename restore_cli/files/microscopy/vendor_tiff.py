"""TIFF stacks from ScanImage, Zeiss LSM, Olympus and NDTiff, whose page order tifffile knows."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tifffile

from restore_cli.files.diagnostics import capture_logs
from restore_cli.files.microscopy.pages import Pages, make_stack
from restore_cli.files.microscopy.scenes import UNKNOWN
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array
from restore_cli.imaging.acquisition import Acquisition

KINDS = ("scanimage", "lsm", "fluoview", "sis", "mmstack", "ndtiff")
"""tifffile's names for these variants."""


class Layout(NamedTuple):
    axes: str
    page_numbers: Array
    """The page that holds each plane, with a dimension for each of `axes`."""


def is_vendor_stack(file: Any) -> bool:
    """Tell whether one of these programs wrote the file. A tifffile copy states its shape."""
    page = file.pages.first
    flags = page.is_scanimage, page.is_lsm, page.is_fluoview, page.is_sis, page.is_micromanager
    return any(flags) and not file.is_shaped


def _scanimage_sizes(settings: dict[str, Any], sizes: dict[str, int], count: int) -> dict[str, int]:
    """Check tifffile's Z axis against the number of slices that ScanImage states.

    tifffile counts all that is not a channel or a repeated frame as Z, even successive volumes.
    """

    def setting(*keys: str) -> Any:
        return next((settings[f"SI.{key}"] for key in keys if f"SI.{key}" in settings), None)

    frames, channels = count // sizes["C"], sizes["C"]
    slices = setting("hStackManager.actualNumSlices", "hStackManager.numSlices")
    if slices == 1 or setting("hStackManager.enable") is False:
        return {"T": frames, "C": channels}
    if slices == sizes["Z"] and math.prod(sizes.values()) == count:
        return sizes
    # A fast z scan may save extra frames while the objective flies back.
    period = setting("hStackManager.numFramesPerVolumeWithFlyback", "hFastZ.numFramesPerVolume")
    if slices and period in (None, slices) and sizes["T"] == 1 and frames % slices == 0:
        return {"T": frames // slices, "Z": slices, "C": channels}
    return {UNKNOWN: frames, "C": channels}


def _repair_lsm_strips(file: Any, repaired: Any) -> None:
    """Copy tifffile's repairs: LSM's offsets wrap at 4 GiB, and its byte counts are wrong."""
    file.pages.cache = True
    for page, frame in zip(file.pages, repaired.pages, strict=True):
        page.dataoffsets, page.databytecounts = frame.dataoffsets, frame.databytecounts


def _layout(pages: Pages) -> Layout | None:
    """Return None unless tifffile's first series accounts for all full-size pages of the file."""
    # Finding the series replaces tifffile's pages with frames that have no tags, so open it anew.
    with tifffile.TiffFile(pages.path, is_ome=False) as file:
        if file.is_lsm:
            _repair_lsm_strips(pages.file, file)
        own = {p.dataoffsets[0]: n for n, p in enumerate(pages.file.pages) if not p.is_reduced}
        series: Any = file.series[0]
        if series.kind not in KINDS or any(p is None or p.parent is not file for p in series.pages):
            return None
        numbers = [own.get(page.dataoffsets[0], -1) for page in series.pages]
        outer = slice(-len(series.keyframe.shape))
        axes: Sequence[str] = series.axes[outer]
        shape = series.shape[outer]
        settings = (file.scanimage_metadata or {}).get("FrameData", {})
    if "I" in axes or sorted(numbers) != sorted(own.values()):
        return None
    if series.kind == "scanimage":
        sizes = dict.fromkeys("ZTC", 1) | dict(zip(axes, shape, strict=True))
        axes, shape = zip(*_scanimage_sizes(settings, sizes, len(numbers)).items(), strict=True)
    if math.prod(shape) != len(numbers):
        return None
    return Layout("".join(axes), np.reshape(numbers, shape))


def read_stack(pages: Pages) -> list[Picture] | None:
    """Return the stack, or None if the order of its pages is not known."""
    try:
        with capture_logs():
            layout = _layout(pages)
    except Exception:  # Damaged metadata can raise anything, and the pages are still readable.
        return None
    if layout is None:
        return None
    first, numbers = pages.decode_page(pages.file.pages.first), layout.page_numbers
    # Stage positions and tiles are merged into one unnamed axis, which comes first.
    others = [n for n, axis in enumerate(layout.axes) if axis not in "TCZ"]
    numbers = np.moveaxis(numbers, others, range(len(others)))
    numbers = numbers.reshape(-1, *numbers.shape[len(others) :])
    axes = UNKNOWN + re.sub("[^TCZ]", "", layout.axes)
    picture = make_stack(first, pages.numbered(numbers, first), axes, Acquisition())
    if len(numbers) > 1 and "Z" not in picture.axes:
        picture.warnings += (
            f"its metadata does not name its axis of {len(numbers)} planes Z or T",
        )
    if len({pages.file.pages[int(n)].description for n in numbers.flat}) > 1:
        picture.left_out += ("descriptions of the pages after the first",)
    return [picture]
