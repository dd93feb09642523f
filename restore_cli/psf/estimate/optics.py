"""`--psf auto` for a microscope's file: from its optics, or from a stack of beads."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from restore_cli.errors import InputError
from restore_cli.files.axes import volume_shape, with_depth
from restore_cli.files.frames import Foreign, frames_at, places_in
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array
from restore_cli.imaging.acquisition import Optics
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.model import Field
from restore_cli.imaging.operators.volume import widths
from restore_cli.psf import optics as optical
from restore_cli.psf import sources as psfs
from restore_cli.psf.estimate.options import Auto
from restore_cli.psf.estimate.result import Estimate
from restore_cli.psf.measured import Cleaning
from restore_cli.psf.shapes import Identity

BEAD_REGION = (256, 512, 512)
"""The middle part of a large stack in which beads are sought."""
FEWEST_PLANES = 5
LEAST_DEPTH = 2.0
"""Along an axis without a name, spots that last fewer planes than this may be blinking."""
LARGEST_BEAD = 1.3
"""In widths of its image at half maximum. Without any blur, a sphere is 1.15 of those across."""
INSTEAD = "the PSF is estimated from the image instead, in two dimensions"


class Found(NamedTuple):
    """No estimate means that the image's own evidence is to decide."""

    estimate: Estimate | None = None
    warnings: tuple[str, ...] = ()


def _stated_by(optics: Optics) -> psfs.Stated:
    if optics.modality == "brightfield":
        return Identity()
    if optics.modality is None:
        raise InputError(
            "the file does not state its kind of microscope; give --psf "
            "widefield:na=...,wavelength=...,immersion=..., confocal:... or lightsheet:..."
        )
    if optics.modality not in optical.KINDS:
        raise InputError(f"there is no optical PSF for {optics.modality}; give one from beads")
    return optical.KINDS[optics.modality]()


def _from_optics(picture: Picture, *, volumes: bool) -> Found:
    optics, planes = picture.acquisition.optics, volume_shape(picture)[0]
    if planes == 1 and all(each == Optics() for each in optics):
        return Found()  # nothing says that it is a microscope's
    try:
        sources = tuple(map(_stated_by, optics or (Optics(),)))
        unblurred = [n for n, source in enumerate(sources) if isinstance(source, Identity)]
        if len(unblurred) == len(sources):
            raise InputError("there is no optical PSF for transmitted light")
        as_planes = replace(picture, axes=picture.stack_axes.replace("Z", "T").replace("Q", "T"))
        model = psfs.blur_model(
            sources, Cleaning(), picture if volumes and planes > 1 else as_planes
        )
    except InputError as error:
        return Found(None, (f"{error}; {INSTEAD}",))
    warnings = [f"channel {n} is transmitted light, and is not deblurred" for n in unblurred]
    if any(each.modality == "lightsheet" for each in optics):
        warnings.append("the sheet's aperture is not stated; give lightsheet:sheet_na=... if known")
    if planes > 1 and not volumes:
        warnings.append("this method cannot take volumes, so it restores plane by plane")
    return Found(Estimate(model.fields, "optics", model.origin), (*model.warnings, *warnings))


def _with_beads(volume: Frame) -> Array:
    """Its middle, with NaN where it is no data or is saturated."""
    starts = (
        max(0, side - most) // 2 for side, most in zip(volume.shape, BEAD_REGION, strict=True)
    )
    box = tuple(slice(n, side - n) for n, side in zip(starts, volume.shape, strict=True))
    part = volume.part(*box)
    voxels, foreign = part.pixels, part.missing()
    top = voxels[~foreign].max(initial=0)
    # A bead's peak is round, so a greatest value that three voxels in a row have is the camera's.
    row = (voxels[..., 2:] == top) & (voxels[..., 1:-1] == top) & (voxels[..., :-2] == top)
    full = voxels.dtype.kind != "f" and top == np.iinfo(voxels.dtype).max
    saturation = top if full or row.any() else volume.saturation or np.inf
    return np.where(foreign | (voxels >= saturation), np.float32(np.nan), np.float32(voxels))


def _from_beads(picture: Picture, search: Auto, foreign: Foreign) -> Found:
    from restore_cli.psf.estimate import beads

    spacing, named = picture.acquisition.spacing, "Z" in picture.stack_axes
    if volume_shape(with_depth(picture))[0] < FEWEST_PLANES or picture.is_fits:
        return Found()
    fields, used = [], []
    places = {place.channel: place for place in places_in(picture, volumetric=True)[::-1]}
    for volume in frames_at(picture, list(places.values()), foreign, transparent=True):
        image = _with_beads(volume)
        found = beads.average_beads(image, search.size) if np.isfinite(image).any() else None
        if not found or not (named or spacing.z or widths(found.kernel)[0] > LEAST_DEPTH):
            lack = f"no lone, unsaturated bead comes into focus within the stack; {INSTEAD}"
            return Found(None, (lack,) * named)
        kernel = found.kernel
        if search.bead:
            if not all(spacing):
                raise InputError("the bead's size needs the voxel size; give --voxel-size Z,Y,X")
            diameter = search.bead / np.array(spacing)
            if diameter[2] > LARGEST_BEAD * (width := widths(kernel)[2]):
                raise InputError(
                    f"the beads look {width * search.bead / diameter[2]:.2g} µm wide, so their "
                    f"size cannot be {search.bead:g}; give it in µm"
                )
            kernel = beads.correct_bead_size(kernel, diameter)
        fields.append(Field.uniform(kernel, spacing))
        used.append(found.used)
    return Found(Estimate(tuple(fields[::-1]), "points", sources=min(used)))


def estimate_psf(picture: Picture, search: Auto, foreign: Foreign, volumes: bool) -> Found:
    """`volumes` is whether the method can take them."""
    if search.kind == "points" and volumes and not search.field:
        return _from_beads(picture, search, foreign)
    return (
        _from_optics(picture, volumes=volumes)
        if search.kind == "any" and not search.field
        else Found()
    )
