"""The rectangle that `--region` names: cut it out of a picture, and blend its result back in."""

import re
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from restore_cli.errors import InputError, UsageError
from restore_cli.files.frames import blank_like, broadcast_mask
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array
from restore_cli.imaging.model import BlurModel, Field
from restore_cli.imaging.units import cast, copy_into

FADE = 8
"""The width of the rim, inside the rectangle, over which the result is faded in, in pixels."""


class Rectangle(NamedTuple):
    """In pixels from the top left corner of the image, as a viewer shows it."""

    x: int
    y: int
    width: int
    height: int

    @classmethod
    def parse(cls, text: str) -> Self:
        found = re.fullmatch(",".join([r"\s*(\d{1,9})\s*"] * 4), text)
        if not found or not (int(found[3]) and int(found[4])):
            raise UsageError(
                f"region must be X,Y,WIDTH,HEIGHT in pixels, such as 0,40,300,200, not '{text}'"
            )
        return cls(*map(int, found.groups()))

    @property
    def box(self) -> tuple[slice, slice]:
        return slice(self.y, self.y + self.height), slice(self.x, self.x + self.width)

    def of_mask(self, mask: Array | None, picture: Picture) -> Array | None:
        return None if mask is None else broadcast_mask(mask, picture)[..., *self.box]

    def of_picture(self, picture: Picture) -> Picture:
        """Return that part of every plane. It is a view, if the pixels are in memory."""
        *stack, height, width, _ = picture.pixels.shape
        if self.x + self.width > width or self.y + self.height > height:
            text = ",".join(map(str, self))
            raise InputError(f"the region {text} does not lie within the image of {width}×{height}")
        key = (*[slice(None)] * len(stack), *self.box, slice(None))
        return replace(
            picture,
            pixels=picture.pixels[key],
            invalid=self.of_mask(picture.invalid, picture),
            variance=None if picture.variance is None else picture.variance[key],
        )

    def of_model(self, model: BlurModel, picture: Picture) -> BlurModel:
        """Return the part of a PSF that varies over the whole picture."""

        def part(field: Field) -> Field:
            sides = picture.pixels.shape[-3:-1]
            rows, columns = (
                np.linspace(span.start, span.stop, 2 * count + 1)[1::2] / side
                for span, count, side in zip(self.box, field.kernels.shape[:2], sides, strict=True)
            )
            return field._replace(
                kernels=np.array([[field.at(r, c) for c in columns] for r in rows])
            )

        return replace(model, fields=tuple(part(f) if f.varies else f for f in model.fields))

    def _opacity(self, picture: Picture) -> Array:
        """Return the weight of the result. It does not fade along the picture's own border."""
        ramps = []
        for span, side in zip(self.box, picture.pixels.shape[-3:-1], strict=True):
            inward = np.arange(span.stop - span.start) + 0.5
            inward /= min(FADE, len(inward) / 4)
            first, last = inward + (span.start == 0), inward[::-1] + (span.stop == side)
            ramps.append(np.minimum(first, last).clip(max=1))
        return np.outer(ramps[0], ramps[1])

    def blend(self, result: Picture, picture: Picture) -> Picture:
        """Return the whole picture in the result's type, with the result in the rectangle."""
        whole, opacity = blank_like(picture, result.pixels.dtype), self._opacity(picture)
        blank = whole.acquisition.nodata or 0.0
        for index in np.ndindex(picture.pixels.shape[:-3]):
            out, before, after = (
                np.moveaxis(each.pixels[index][..., : picture.channels], -1, 0)
                for each in (whole, picture, result)
            )
            copy_into(out, before, blank)
            before, out = before[:, *self.box], out[:, *self.box]
            with np.errstate(invalid="ignore"):
                mixed = after + (1 - opacity) * (out.astype(float) - after)
            out[:] = np.where(np.isfinite(before), cast(mixed, out.dtype, blank), after)
        return whole
