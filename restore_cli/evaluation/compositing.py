"""A file's pictures as a viewer displays them: colour values, opacity and white level."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from restore_cli.errors import InputError
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array

BACKGROUNDS = (0.0, 1.0)
"""Black and white. Images that match when composited over both match over any background."""
MID_GREY = (0.5,)
"""The background over which a transparent image is shown in a report."""
FLOAT_ALPHA_SCALES = (1.0, 255.0, 65535.0)
"""The possible full scales of a floating-point alpha. The smallest that fits is assumed."""


class Displayed(NamedTuple):
    """All planes of one file, with what is needed to display them."""

    colours: Array
    """The stored values, with the shape (planes, channels, height, width)."""
    alpha: Array | None
    """The opacity from 0 to 1, with the shape (planes, 1, height, width), or None if opaque."""
    white: float | None
    """The white level, if the file states one below the maximum of its data type."""

    @property
    def full_scale(self) -> float:
        dtype = self.colours.dtype
        return float(self.white or np.iinfo(dtype).max) if dtype.kind in "iu" else 1.0

    @property
    def size(self) -> str:
        count, channels, height, width = self.colours.shape
        return f"{width}×{height}×{channels}" + (f" in {count} planes" if count > 1 else "")


def _as_planes(picture: Picture) -> Array:
    """Reshape the pixels to (planes, samples, height, width)."""
    return np.moveaxis(picture.pixels.reshape(-1, *picture.pixels.shape[-3:]), -1, 1)


def _alpha(picture: Picture) -> Array:
    """Scale the alpha channel to the range from 0 to 1."""
    if picture.alpha is None:
        return np.broadcast_to(np.float32(1), _as_planes(picture)[:, :1].shape)
    stored = picture.alpha.reshape(-1, 1, *picture.alpha.shape[-2:])
    alpha = np.nan_to_num(stored.astype(np.float32), posinf=0, neginf=0)
    top = float(alpha.max())
    if stored.dtype.kind == "f":
        opaque = next((scale for scale in FLOAT_ALPHA_SCALES if top <= scale), top)
    else:
        opaque = max(picture.white or np.iinfo(stored.dtype).max, top)
    return np.asarray((alpha / np.float32(opaque)).clip(0, 1))


def _transparency_mask(picture: Picture) -> Array | None:
    """Return a TIFF's transparency mask. A FITS mask marks bad pixels and hides nothing."""
    if picture.invalid is None or "mask" not in picture.native:
        return None
    return picture.invalid.reshape(-1, 1, *picture.invalid.shape[-2:])


def _opacity(picture: Picture) -> Array:
    hidden = _transparency_mask(picture)
    return _alpha(picture) if hidden is None else _alpha(picture) * ~hidden


def as_displayed(pictures: list[Picture]) -> Displayed:
    """Join all planes of a file's pictures."""
    first, colours = pictures[0], [_as_planes(each)[:, : each.channels] for each in pictures]
    if len({each.shape[1:] for each in colours}) > 1:
        raise InputError("its pages differ in size, and cannot be scored as one image")
    alpha = None
    if any(each.alpha is not None or _transparency_mask(each) is not None for each in pictures):
        alpha = np.concatenate([_opacity(picture) for picture in pictures])
    return Displayed(
        np.concatenate(colours) if len(colours) > 1 else colours[0],
        alpha if alpha is not None and alpha.min() < 1 else None,
        first.white,
    )


def composite(backgrounds: Sequence[float], image: Displayed, unit: float = 1.0) -> Array:
    """Composite the planes over each background level in turn. An alpha of `unit` is opaque."""
    if image.alpha is None and unit == 1:
        return np.concatenate([image.colours] * len(backgrounds))
    alpha = np.float32(1) if image.alpha is None else image.alpha
    with np.errstate(invalid="ignore"):
        premultiplied = image.colours * alpha
    premultiplied = np.where(alpha > 0, premultiplied, 0) / np.float32(
        unit
    )  # a transparent NaN is 0
    return np.concatenate(
        [premultiplied + (1 - alpha / np.float32(unit)) * each for each in backgrounds]
    )
