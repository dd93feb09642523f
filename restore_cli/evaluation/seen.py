"""A file's pictures as a viewer shows them: their colours, their opacity and their white."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from restore_cli.errors import InputError
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array

BACKDROPS = (0.0, 1.0)
"""Black and white. Pictures that look the same over both look the same over anything."""
MID_GREY = (0.5,)
"""To show a picture over."""
FLOAT_OPAQUE = (1.0, 255.0, 65535.0)
"""Alpha that became a float has kept its scale, which is the first of these that holds it."""


class Seen(NamedTuple):
    colours: Array
    """(planes, channels, height, width), as stored."""
    alpha: Array | None
    """(planes, 1, height, width), from 0 to 1. None where all is opaque."""
    white: float | None
    """The full scale, where the file states one below its type's."""

    @property
    def full_scale(self) -> float:
        dtype = self.colours.dtype
        return float(self.white or np.iinfo(dtype).max) if dtype.kind in "iu" else 1.0

    @property
    def size(self) -> str:
        count, channels, height, width = self.colours.shape
        return f"{width}×{height}×{channels}" + (f" in {count} planes" if count > 1 else "")


def _flat(picture: Picture) -> Array:
    return np.moveaxis(picture.pixels.reshape(-1, *picture.pixels.shape[-3:]), -1, 1)


def _alpha(picture: Picture) -> Array:
    if picture.alpha is None:
        return np.broadcast_to(np.float32(1), _flat(picture)[:, :1].shape)
    stored = picture.alpha.reshape(-1, 1, *picture.alpha.shape[-2:])
    alpha = np.nan_to_num(stored.astype(np.float32), posinf=0, neginf=0)
    top = float(alpha.max())
    if stored.dtype.kind == "f":
        opaque = next((scale for scale in FLOAT_OPAQUE if top <= scale), top)
    else:
        opaque = max(picture.white or np.iinfo(stored.dtype).max, top)
    return np.asarray((alpha / np.float32(opaque)).clip(0, 1))


def _cut_out(picture: Picture) -> Array | None:
    """What a TIFF's transparency mask hides. A FITS file's masks only tell of its pixels."""
    if picture.invalid is None or "mask" not in picture.native:
        return None
    return picture.invalid.reshape(-1, 1, *picture.invalid.shape[-2:])


def _opacity(picture: Picture) -> Array:
    hidden = _cut_out(picture)
    return _alpha(picture) if hidden is None else _alpha(picture) * ~hidden


def seen(pictures: list[Picture]) -> Seen:
    """All planes of a file's pictures."""
    first, colours = pictures[0], [_flat(each)[:, : each.channels] for each in pictures]
    if len({each.shape[1:] for each in colours}) > 1:
        raise InputError("its pages differ in size, and cannot be scored as one image")
    alpha = None
    if any(each.alpha is not None or _cut_out(each) is not None for each in pictures):
        alpha = np.concatenate([_opacity(picture) for picture in pictures])
    return Seen(
        np.concatenate(colours) if len(colours) > 1 else colours[0],
        alpha if alpha is not None and alpha.min() < 1 else None,
        first.white,
    )


def over(backdrops: Sequence[float], image: Seen, unit: float = 1.0) -> Array:
    """The planes laid over each backdrop in turn. An alpha of `unit` counts as opaque."""
    if image.alpha is None and unit == 1:
        return np.concatenate([image.colours] * len(backdrops))
    alpha = np.float32(1) if image.alpha is None else image.alpha
    with np.errstate(invalid="ignore"):
        light = image.colours * alpha
    light = np.where(alpha > 0, light, 0) / np.float32(unit)  # even NaN may be hidden
    return np.concatenate([light + (1 - alpha / np.float32(unit)) * each for each in backdrops])
