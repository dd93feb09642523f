"""`--psf auto` for microscope files: a theoretical PSF from the optics, or one from beads."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from msgspec import structs

from restore_cli.errors import InputError
from restore_cli.files.axes import volume_shape, with_depth
from restore_cli.files.frames import Foreign, frames_at, places_in
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array
from restore_cli.imaging.acquisition import Optics, Spacing
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.model import Field
from restore_cli.imaging.operators.volume import fwhm_per_axis
from restore_cli.inspection import Assumptions
from restore_cli.psf import optics as optical
from restore_cli.psf import sources as psfs
from restore_cli.psf.estimate.options import Auto
from restore_cli.psf.estimate.result import Estimate
from restore_cli.psf.measured import Cleaning
from restore_cli.psf.shapes import Identity
from restore_cli.records import BeadRecord, Widths

BEAD_REGION = (256, 512, 512)
"""The shape of the central part of a large stack that is searched for beads."""
THEORY_SHAPE = (33, 33, 33)
"""The theoretical PSF is measured as for a stack of this shape, which holds its core."""
MIN_PLANES = 5
"""A stack of beads needs at least this many planes."""
MIN_AXIAL_FWHM = 2.0
"""On an unnamed axis, spots with a smaller FWHM in planes may be blinking in a time series."""
MAX_BEAD_DIAMETER = 1.3
"""The largest plausible bead, in FWHM of its image. An unblurred sphere's diameter is 1.15."""
MODALITY_NAMES = {
    "sim": "structured illumination",
    "ism": "image scanning microscopy, such as Airyscan",
}
STED_EMISSION = 650.0
"""The emission in nm that is assumed for STED, whose usual dyes are far red. The fitted saturation
makes up for an error in it, except along Z."""
UNKNOWN_DYE = (
    "the file does not state the emission wavelength, so the one shown is assumed; "
    "give sted:wavelength=... if it is known"
)
FALLBACK = "the PSF is estimated from the image instead, in two dimensions"


class Finding(NamedTuple):
    """An estimate and its warnings. Without an estimate, the caller falls back on a blind one."""

    estimate: Estimate | None = None
    warnings: tuple[str, ...] = ()


def _model_for(optics: Optics) -> psfs.ExplicitPsf:
    """Return the PSF model for a channel's modality. Transmitted light is not deblurred."""
    if optics.modality == "brightfield":
        return Identity()
    if optics.modality is None:
        raise InputError(
            "the file does not state its kind of microscope; give --psf "
            "widefield:na=...,wavelength=...,immersion=..., confocal:... or lightsheet:..."
        )
    # Only multiphoton excitation has a longer wavelength than the emission.
    upconverted = (optics.excitation or 0) > (optics.emission or math.inf)
    if optics.modality == "multiphoton" or (optics.modality == "confocal" and upconverted):
        return optical.TwoPhoton()
    if optics.modality == "sted" and not optics.emission:
        shifted = optics.excitation and round(optics.excitation / optical.STOKES_SHIFT)
        return optical.Sted(wavelength=shifted or STED_EMISSION)
    if optics.modality not in optical.KINDS:
        name = MODALITY_NAMES.get(optics.modality, optics.modality)
        raise InputError(f"there is no optical PSF for {name}; give one measured from beads")
    return optical.KINDS[optics.modality]()


def with_saturation(
    source: psfs.ExplicitPsf | tuple[psfs.ExplicitPsf, ...], picture: Picture, foreign: Foreign
) -> tuple[psfs.ExplicitPsf, ...]:
    """Return a PSF for each channel, with each STED saturation that is missing fitted to it."""
    from restore_cli.psf.estimate import micrographs

    each = list(source) if isinstance(source, tuple) else [source]
    if len(each) == 1:
        picture = with_depth(picture)
        each *= picture.all_channels
    stored = dict(enumerate(picture.acquisition.optics))
    planes = {n: one for one in micrographs.sharpest_planes(picture, foreign) for n in one.channels}
    for channel, lens in enumerate(each):
        if isinstance(lens, optical.Sted) and lens.saturation is None and channel in planes:
            known = structs.replace(lens, saturation=0.0).completed(stored.get(channel, Optics()))
            fitted = micrographs.fit_saturation(known, planes[channel], Assumptions())
            each[channel] = structs.replace(lens, saturation=fitted)
    return tuple(each)


def _from_optics(picture: Picture, foreign: Foreign, *, volumes: bool) -> Finding:
    """Compute each channel's theoretical PSF, or warn of what the file lacks for that."""
    optics, planes = picture.acquisition.optics, volume_shape(picture)[0]
    if planes == 1 and all(each == Optics() for each in optics):
        return Finding()  # Nothing suggests that the image is from a microscope.
    try:
        sources = tuple(map(_model_for, optics or (Optics(),)))
        unblurred = [n for n, source in enumerate(sources) if isinstance(source, Identity)]
        if len(unblurred) == len(sources):
            raise InputError("there is no optical PSF for transmitted light")
        if psfs.lacks_saturation(sources):
            sources = with_saturation(sources, picture, foreign)
        as_planes = replace(picture, axes=picture.stack_axes.replace("Z", "T").replace("Q", "T"))
        model = psfs.blur_model(
            sources, Cleaning(), picture if volumes and planes > 1 else as_planes
        )
    except InputError as error:
        return Finding(None, (f"{error}; {FALLBACK}",))
    warnings = [f"channel {n} is transmitted light, and is not deblurred" for n in unblurred]
    if any(each.modality == "lightsheet" for each in optics):
        warnings.append("the sheet's NA is not stated; give lightsheet:sheet_na=... if it is known")
    if planes > 1 and not volumes:
        warnings.append("this method is 2-D only, so it restores plane by plane")
    assumed = any(each.modality == "sted" and not each.emission for each in optics)
    notes = (UNKNOWN_DYE,) if assumed else ()
    estimate = Estimate(model.fields, "optics", model.origin, notes=notes)
    return Finding(estimate, (*model.warnings, *warnings))


def _bead_region(volume: Frame) -> Array:
    """Return the central part of the volume, with NaN at missing and saturated voxels."""
    starts = (
        max(0, side - most) // 2 for side, most in zip(volume.shape, BEAD_REGION, strict=True)
    )
    box = tuple(slice(n, side - n) for n, side in zip(starts, volume.shape, strict=True))
    part = volume.part(*box)
    voxels, foreign = part.pixels, part.missing()
    maximum = voxels[~foreign].max(initial=0)
    # A bead's peak is rounded, so three adjacent voxels at the maximum mean saturation.
    plateau = (
        (voxels[..., 2:] == maximum)
        & (voxels[..., 1:-1] == maximum)
        & (voxels[..., :-2] == maximum)
    )
    full = voxels.dtype.kind != "f" and maximum == np.iinfo(voxels.dtype).max
    saturation = maximum if full or plateau.any() else volume.saturation or np.inf
    return np.where(foreign | (voxels >= saturation), np.float32(np.nan), np.float32(voxels))


def _theoretical_fwhm(volume: Frame) -> Array | None:
    """Return the FWHM in voxels of the channel's optical PSF, if the file states enough for one."""
    from restore_cli.psf.estimate import beads

    stated, spacing = volume.acquisition.optics[volume.first_channel :], volume.acquisition.spacing
    try:
        if not (stated and isinstance(lens := _model_for(stated[0]), optical.Widefield)):
            return None
        return beads.measure_fwhm(lens.completed(stated[0]).render(spacing, THEORY_SHAPE))
    except InputError:
        return None


def _bead_record(volume: Frame, kernel: Array, widths: Array) -> BeadRecord:
    """Report a measured PSF. `widths` holds each bead's FWHM in voxels, as (beads, 3)."""
    from restore_cli.psf.estimate import beads

    spacing = volume.acquisition.spacing
    voxel, theory = spacing if all(spacing) else Spacing(1, 1, 1), _theoretical_fwhm(volume)

    def lengths(voxels: Array) -> Widths:
        return Widths(*(voxels * np.array(voxel)).round(4).tolist()[::-1])

    return BeadRecord(
        volume.first_channel,
        len(widths),
        "µm" if all(spacing) else "voxels",
        lengths(beads.measure_fwhm(kernel)),
        lengths(widths.std(axis=0, ddof=1)) if len(widths) > 1 else None,
        None if theory is None else lengths(theory),
    )


def _from_beads(picture: Picture, search: Auto, foreign: Foreign) -> Finding:
    """Average the beads in each channel's first volume, and correct for their size if given."""
    from restore_cli.psf.estimate import beads

    spacing, named = picture.acquisition.spacing, "Z" in picture.stack_axes
    if volume_shape(with_depth(picture))[0] < MIN_PLANES or picture.is_fits:
        return Finding()
    fields, records = [], []
    places = {place.channel: place for place in places_in(picture, volumetric=True)[::-1]}
    for volume in frames_at(picture, list(places.values()), foreign, transparent=True):
        image = _bead_region(volume)
        found = beads.average_beads(image, search.size) if np.isfinite(image).any() else None
        if not found or not (named or spacing.z or fwhm_per_axis(found.kernel)[0] > MIN_AXIAL_FWHM):
            no_beads = (
                f"no isolated, unsaturated bead comes into focus within the stack; {FALLBACK}"
            )
            return Finding(None, (no_beads,) if named else ())
        kernel = found.kernel
        if search.bead:
            if not all(spacing):
                raise InputError("a bead size needs the voxel size; give --voxel-size Z,Y,X")
            diameter = search.bead / np.array(spacing)
            if diameter[2] > MAX_BEAD_DIAMETER * (width := fwhm_per_axis(kernel)[2]):
                raise InputError(
                    f"the beads look {width * search.bead / diameter[2]:.2g} µm wide, so their "
                    f"size cannot be {search.bead:g}; give it in µm"
                )
            kernel = beads.correct_bead_size(kernel, diameter)
        fields.append(Field.uniform(kernel, spacing))
        records.append(_bead_record(volume, kernel, found.widths))
    used = min(record.beads for record in records)
    return Finding(Estimate(tuple(fields[::-1]), "points", sources=used, beads=(*records[::-1],)))


def estimate_psf(picture: Picture, search: Auto, foreign: Foreign, volumes: bool) -> Finding:
    """Use the optics or beads, as `search` allows. `volumes` says whether the method is 3-D."""
    if search.kind == "points" and volumes and not search.field:
        return _from_beads(picture, search, foreign)
    return (
        _from_optics(picture, foreign, volumes=volumes)
        if search.kind == "any" and not search.field
        else Finding()
    )
