"""Whole pictures as volumes, one for each channel and time point, and their way through."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from restore_cli.errors import InputError
from restore_cli.files.axes import volume_shape, with_depth
from restore_cli.files.frames import Foreign
from restore_cli.files.microscopy import lazy
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array
from restore_cli.imaging.model import BlurModel
from restore_cli.imaging.volume import Volume
from restore_cli.inspection import Assumptions
from restore_cli.pipeline.settings import Observer, Restoration
from restore_cli.records import PlaneRecord


class Place(NamedTuple):
    """Where a volume lies in a picture."""

    key: tuple[int | slice, ...]
    """Into its pixels."""
    channel: int

    def of(self, pixels: Array) -> Array:
        """A view, which reads nothing of pixels that are still in their file."""
        if isinstance(pixels, np.ndarray):
            return pixels[self.key]
        names = [str(axis) for axis in range(len(self.key))]
        held = {name: n for name, n in zip(names, self.key, strict=True) if isinstance(n, int)}
        return lazy.view(pixels, names, [name for name in names if name not in held], held)


def places_in(picture: Picture) -> list[Place]:
    picture = with_depth(picture)
    if volume_shape(picture)[0] == 1:
        raise InputError("the PSF has three dimensions, but the image is no stack along Z")
    depth, axis, whole = picture.stack_axes.index("Z"), picture.channel_axis, slice(None)
    counts = [1 if n == depth else side for n, side in enumerate(picture.pixels.shape[:-3])]
    return [
        Place(
            (*index[:depth], whole, *index[depth + 1 :], whole, whole, sample),
            sample + (0 if axis is None else index[axis] * picture.channels),
        )
        for index in np.ndindex(*counts)
        for sample in range(picture.channels)
    ]


def _mask(mask: Array, picture: Picture, place: Place) -> Array:
    """It may be a plane, a volume, or the whole stack."""
    shape = volume_shape(with_depth(picture))
    if mask.shape in (shape, shape[1:]):
        return np.broadcast_to(mask, shape)
    try:
        return np.broadcast_to(mask, picture.pixels.shape[:-1])[place.key[:-1]]
    except ValueError as error:
        sizes = ("×".join(map(str, size[::-1])) for size in (mask.shape, shape))
        raise InputError("the mask is {}, but the volume is {}".format(*sizes)) from error


def volume_at(picture: Picture, place: Place, foreign: Foreign) -> Volume:
    hidden = None if picture.alpha is None or not picture.alpha.any() else picture.alpha == 0
    masks = [mask for mask in (picture.invalid, foreign.mask, hidden) if mask is not None]
    values = picture.acquisition.nodata, foreign.nodata
    return Volume(
        place.of(picture.pixels),
        tuple(_mask(mask, picture, place) for mask in masks),
        tuple(value for value in values if value is not None and np.isfinite(value)),
        picture.acquisition.spacing,
        picture.acquisition.saturation or picture.white,
    )


def kernel_at(model: BlurModel, place: Place) -> Array:
    """In three dimensions, although one channel's PSF may have only two."""
    if (field := model.of(place.channel)).varies:
        raise InputError("a PSF that varies across the frame cannot be used beside a 3-D one")
    return field.mean.reshape(-1, *field.kernel_shape[-2:])


class Stack(NamedTuple):
    """A picture under a model with 3-D kernels, and the picture that its result goes into."""

    picture: Picture
    result: Picture
    model: BlurModel
    foreign: Foreign

    def _each(self, assumptions: Assumptions) -> Iterator[tuple[Place, Volume, Array, Array]]:
        if assumptions.linear:
            raise InputError("--linear is for photographs, and does not work with a 3-D PSF")
        for place in places_in(self.picture):
            volume = volume_at(self.picture, place, self.foreign)
            yield place, volume, kernel_at(self.model, place), place.of(self.result.pixels)

    def degrade(self, assumptions: Assumptions, rng: np.random.Generator) -> list[PlaneRecord]:
        from restore_cli.pipeline.degrade_volume import degrade_volume

        each = self._each(assumptions)
        return [degrade_volume(volume, k, out, assumptions, rng) for _, volume, k, out in each]

    def restore(
        self, settings: Restoration, observer: Observer, truths: Sequence[Array] = ()
    ) -> list[PlaneRecord]:
        """A record for each volume. `truths` are the reference's planes, if there is one."""
        shape, records = (*self.picture.pixels.shape[:-1], self.picture.channels), []
        truth = np.moveaxis(np.stack(truths), 1, -1).reshape(shape) if truths else None
        for place, volume, kernel, out in self._each(settings.assumptions):
            watching = replace(observer, reference=None if truth is None else place.of(truth))
            records.append(_restore(volume, kernel, out, settings, watching))
        return records


def _restore(
    volume: Volume, kernel: Array, out: Array, settings: Restoration, observer: Observer
) -> PlaneRecord:
    from restore_cli.pipeline.plan import plan_volume

    plan, tallies = plan_volume(volume, kernel, settings, observer=observer), []
    for block in plan.blocks:
        out[block.write], tally = plan.restore(volume, block, out.dtype, observer)
        tallies.append(tally)
        if observer.progress and len(plan.blocks) > 1:
            observer.progress(len(tallies), len(plan.blocks))
    return plan.record(tallies)
