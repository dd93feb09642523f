"""Decode a TIFF page, and interpret its samples as colours, bands and alpha."""

from typing import Any, NamedTuple

import numpy as np
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from restore_cli.errors import InputError
from restore_cli.files import samples
from restore_cli.files.picture import Colour
from restore_cli.files.tiff.tags import PHOTOSHOP
from restore_cli.imaging import Array

LOSSY = {6, 7, 34892}
"""The values of the Compression tag for the three kinds of JPEG."""
ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
GREYS = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE, PHOTOMETRIC.MASK)
RAW = (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)


class Interpretation(NamedTuple):
    """The pixels with the fields of `Picture` that say what their samples mean."""

    pixels: Array
    colour: Colour
    extras: int
    spare: bool
    native: dict[str, Any]
    """What the writer needs to store the samples in the same way."""


def decode_pages(file: Any, pages: list[Any]) -> Array:
    """Decode pages of the same layout to the shape (..., height, width, samples)."""
    page = pages[0]
    ends = (o + n for p in pages for o, n in zip(p.dataoffsets, p.databytecounts, strict=False))
    if max(ends, default=0) > file.filehandle.size and page.compression != 1:
        raise InputError("the TIFF is truncated")
    data = np.empty((len(pages), *page.shape), page.dtype)
    for each, target in zip(pages, data, strict=True):
        each.asarray(out=target, maxworkers=1)
    return move_samples_last(data, page)


def move_samples_last(data: Array, page: Any) -> Array:
    """Rearrange the values of pages with this layout so that the samples come last."""
    planar, _, height, width, chunky = page.shaped
    data = np.moveaxis(data.reshape(-1, planar, page.imagedepth, height, width, chunky), 1, -1)
    data = data.reshape(-1, height, width, planar * chunky)
    return np.asarray(data[0] if len(data) == 1 else data)


def holds_measurements(file: Any, page: Any) -> bool:
    """Tell whether the values are counts, so a colour map or WhiteIsZero is only for display."""
    deep_palette = page.photometric == PHOTOMETRIC.PALETTE and page.bitspersample > 8
    first = file.pages.first
    return bool(file.is_imagej or first.is_ome or first.is_lsm or deep_palette)


def _to_displayed(data: Array, page: Any, *, measured: bool) -> tuple[Array, PHOTOMETRIC]:
    """Apply the palette, invert WhiteIsZero, and expand bit depths below 8."""
    kind, bits = page.photometric, page.bitspersample
    if kind == PHOTOMETRIC.PALETTE and not measured:
        table = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
        colours = table.astype(np.uint8)[data[..., 0].astype(np.uint16)]
        return np.concatenate([colours, data[..., 1:].astype(np.uint8)], axis=-1), PHOTOMETRIC.RGB
    if isinstance(bits, int) and bits < 8:
        data, bits = np.rint(data * np.float32(255 / (2**bits - 1))).astype(np.uint8), 8
    if kind == PHOTOMETRIC.MINISWHITE and not measured:
        first = data[..., 0]
        first[:] = {"u": 2**bits - 1, "i": -1, "f": 1}[data.dtype.kind] - first
        return data, PHOTOMETRIC.MINISBLACK
    decoded_to_rgb = kind == PHOTOMETRIC.YCBCR and page.compression in LOSSY
    return data, PHOTOMETRIC.RGB if decoded_to_rgb else kind


def _colour_model(kind: PHOTOMETRIC, count: int) -> tuple[Colour, int]:
    """Return the colour model, and how many of the `count` samples belong to it."""
    if kind == PHOTOMETRIC.RGB:
        return "rgb", 3
    if kind == PHOTOMETRIC.SEPARATED and count >= 4:
        return "cmyk", 4
    if kind in RAW:
        raise InputError("it is a camera's raw file; give it its usual suffix, such as .nef")
    if kind not in GREYS:
        raise InputError(f"TIFF colour space {getattr(kind, 'name', kind)} is not supported")
    return "grey", 1


def _are_bands(extra: Array, colour: Colour, page: Any) -> bool:
    """Tell whether the extra samples are spectral bands, not padding, inks or selections."""
    if colour == "grey":
        return True
    if colour == "cmyk" or PHOTOSHOP in page.tags:
        return False
    return bool(((extra != extra.min()) & (extra != extra.max())).any())


def interpret_samples(data: Array, page: Any, *, measured: bool) -> Interpretation:
    data, kind = _to_displayed(data, page, measured=measured)
    colour, channels = _colour_model(kind, count := data.shape[-1])
    stated = tuple(each if each in ALPHAS else 0 for each in page.extrasamples)
    if len(stated) != count - channels:  # Viewers take the next sample for alpha.
        stated = ((2,) * (colour != "grey") + (0,) * count)[: count - channels]
    unnamed = next((n for n, each in enumerate(stated) if each), len(stated))
    native: dict[str, Any] = {"photometric": kind, "extrasamples": stated}
    if unnamed and _are_bands(data[..., channels : channels + unnamed], colour, page):
        colour, channels, stated = "channels", channels + unnamed, stated[unnamed:]
    if stated[:1] == (EXTRASAMPLE.ASSOCALPHA,):
        data = samples.unpremultiply(data, channels)
        native["opaque"] = samples.opaque_alpha(data.dtype)
    return Interpretation(data, colour, len(stated), stated[:1] == (0,), native)
