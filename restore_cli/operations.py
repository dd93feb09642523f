"""The way through, for both the commands and the functions.

read -> choose the PSF -> choose the solver -> for each frame: `pipeline.run` -> write
"""

import hashlib
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, count, groupby, islice, starmap
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from msgspec import structs

from restore_cli.config import Settings
from restore_cli.files.axes import with_depth
from restore_cli.files.frames import (
    Foreign,
    Place,
    blank_like,
    dtype_warnings,
    frames_at,
    places_in,
    planes_of,
)
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array, noise
from restore_cli.imaging.lights import ToneCurve
from restore_cli.imaging.model import BlurModel
from restore_cli.imaging.operators.folding import fold_to_frame
from restore_cli.imaging.units import evenly_spaced, finite_range
from restore_cli.inspection.calibration import Calibration
from restore_cli.inspection.scene import Scene
from restore_cli.methods import Method
from restore_cli.methods.parameters import DefaultParameters
from restore_cli.pipeline import parts, sharing
from restore_cli.pipeline.degrade import Degradation, degrade_frame
from restore_cli.pipeline.settings import Observer, Progress, Restoration
from restore_cli.pipeline.sharing import Shared
from restore_cli.pipeline.sheets import Task, restore_frames
from restore_cli.psf import sources
from restore_cli.psf.estimate.options import Auto
from restore_cli.psf.estimate.result import Estimate
from restore_cli.records import PlaneRecord, Record
from restore_cli.specs import format_kind

VOTES = 5
"""The number of a file's frames that choose its solver."""
SETTLED_PLANES, SETTLED_VOLUMES = 3, 1
"""The number of each channel's frames from which the solver's parameters are set."""
COLOUR_CUBE = (
    "its three planes show the same stars in different colours, so they were restored together; "
    "a CTYPE3 card such as 'TIME' keeps them apart"
)


class Outcome(NamedTuple):
    pictures: list[Picture]
    record: Record


class Choice(NamedTuple):
    """The blur model for each of a file's pictures, and how it was found, if it was not given."""

    models: list[BlurModel]
    estimate: Estimate | None = None
    shared: tuple[Shared, ...] = ()
    """What the frames of each picture share, if the file has more than one frame."""


def estimate_psf(
    picture: Picture, settings: Settings, progress: Progress | None = None
) -> Estimate:
    from restore_cli.psf.estimate import auto, micrographs, optics

    if rectangle := settings.options.rectangle:
        picture, settings = rectangle.of_picture(picture), settings.within(rectangle, picture)
    assert isinstance(settings.psf, Auto) and settings.restoration
    if settings.estimate and settings.estimate.kind != "optics":
        return settings.estimate
    picture, volumes = (
        settings.options.with_voxel_size(picture),
        settings.restoration.method.takes_volumes,
    )
    estimate, warnings = optics.estimate_psf(picture, settings.psf, settings.foreign, volumes)
    if estimate is None:
        box, (mask, nodata) = parts.middle(picture), settings.foreign
        foreign = Foreign(parts.of_mask(mask, picture, box), nodata)
        planes = planes_of(parts.of_picture(picture, box), foreign, transparent=True)
        assumptions = settings.for_picture(picture).assumptions
        assumptions = replace(assumptions, tone_curve=ToneCurve.LINEAR if picture.linear else None)
        channels = micrographs.sharpest_planes(with_depth(picture), settings.foreign)
        if isinstance(method := settings.restoration.method, DefaultParameters):
            assumptions = replace(assumptions, sky=method.forces_sky)
        steps = count(1)
        tick = (lambda: progress(next(steps), None)) if progress else lambda: None
        estimate = auto.estimate_psf(planes, channels, settings.psf, assumptions, tick)
    return replace(estimate, warnings=warnings)


def choose_psf(
    pictures: list[Picture], settings: Settings, progress: Progress | None = None
) -> Choice:
    """Choose a PSF for each picture.

    The first picture's estimate serves them all, unless it comes from that picture's optics.
    """
    source, options = settings.psf, settings.options
    if not isinstance(source, Auto):
        models = []
        for picture in map(options.with_voxel_size, pictures):
            given = source
            if settings.restoration and sources.lacks_saturation(source):
                from restore_cli.psf.estimate.optics import with_saturation

                given = with_saturation(source, picture, settings.foreign)
            models.append(sources.blur_model(given, options.cleaning, picture))
        return Choice(models)
    assert settings.restoration
    able = settings.restoration.method.restores_photographs
    first = estimate_psf(pictures[0], settings, progress).for_method(restores_photographs=able)
    others = (estimate_psf(p, settings) if first.kind == "optics" else first for p in pictures[1:])
    return Choice([each.model(sources.describe(source)) for each in (first, *others)], first)


def _within_reach(models: list[BlurModel], pictures: list[Picture]) -> list[BlurModel]:
    return [
        model if model.volumetric else fold_to_frame(model, picture.pixels.shape[-3:-1])
        for model, picture in zip(models, pictures, strict=True)
    ]


def record_of(
    pictures: list[Picture], settings: Settings, choice: Choice, planes: list[PlaneRecord]
) -> Record:
    """Build a file's record from the records of its planes or volumes."""
    models, stated = _within_reach(choice.models, pictures), settings.for_picture(pictures[0])
    found = [warning for model in models for warning in model.warnings]
    found += [warning for plane in planes for warning in plane.warnings]
    warnings = list(dict.fromkeys(found)) + dtype_warnings(pictures, settings.options.output_dtype)
    notes = list(dict.fromkeys(note for plane in planes for note in plane.notes))
    notes += choice.estimate.notes if choice.estimate else ()
    record = Record(psf=models[0].origin, planes=planes, warnings=warnings, notes=notes)
    if not settings.restoration:
        return structs.replace(
            record,
            noise=[format_kind(source, noise.KINDS) for source in stated.assumptions.noise],
            seed=settings.options.seed,
            boundary="periodic" if stated.assumptions.periodic else "reflect",
        )
    return structs.replace(
        record,
        method=settings.method,
        kernel=models[0].fields[0].mean if settings.options.html else None,
        psf_shape=models[0].fields[0].kernel_shape,
        psf_estimate=choice.estimate.record() if choice.estimate else None,
        boundary="periodic" if stated.assumptions.periodic else "unknown",
        linear=stated.assumptions.linear,
        stop=structs.asdict(settings.restoration.stop),
    )


def restoration_for(
    settings: Settings, choice: Choice, resident_bytes: int, picture: int = 0
) -> Restoration:
    """Return the settings for the frames of the picture with this number."""
    assert settings.restoration
    assumptions, estimate = settings.assumptions, choice.estimate
    assumptions = estimate.update_assumptions(assumptions) if estimate else assumptions
    given = Shared(settings.restoration.method, assumptions.channels)
    method, channels = choice.shared[picture] if choice.shared else given
    return replace(
        settings.restoration,
        method=method,
        assumptions=replace(assumptions, channels=channels),
        resident_bytes=resident_bytes,
    )


def _in_region(
    pictures: list[Picture], settings: Settings, choice: Choice
) -> tuple[list[Picture], Settings, Choice]:
    """Return all three as they apply to the part that `--region` names, if there is one."""
    if not (rectangle := settings.options.rectangle):
        return pictures, settings, choice
    if not choice.estimate:  # A given PSF varies over the whole picture.
        choice = choice._replace(models=list(map(rectangle.of_model, choice.models, pictures)))
    cut = list(map(rectangle.of_picture, pictures))
    return cut, settings.within(rectangle, pictures[0]), choice


def _is_colour_cube(pictures: list[Picture], settings: Settings, choice: Choice) -> bool:
    """Tell whether the file is three unlabelled FITS planes that serve as a sky's colours."""
    [picture, *others], mask, invalid = pictures, settings.foreign.mask, pictures[0].invalid
    if others or picture.colour != "grey" or not picture.native.get("may_be_rgb"):
        return False
    method = settings.restoration and settings.restoration.method
    if not isinstance(method, DefaultParameters) or method.sky is False:
        return False
    if choice.models[0].volumetric or (method.solver and not method.restores_skies):
        return False
    # An RGB picture has one mask for all of its channels.
    differ = invalid is not None and (invalid != invalid[0]).any()
    if differ or (mask is not None and mask.ndim > 2):
        return False
    from restore_cli.inspection.stars.cubes import shows_colours

    return picture.pixels.shape[0] == 3 and shows_colours(picture.pixels[..., 0])


class Sampler:
    """Samples the frames of a file, and reads only those."""

    def __init__(self, pictures: list[Picture], settings: Settings, choice: Choice) -> None:
        pictures, settings, choice = _in_region(pictures, settings, choice)
        if _is_colour_cube(pictures, settings, choice):
            pictures = [pictures[0].as_rgb()]
        self.pictures = list(map(settings.options.with_voxel_size, pictures))
        self.models, self.foreign = _within_reach(choice.models, pictures), settings.foreign
        self.restoration = restoration_for(settings, choice, 0)
        self.places = [
            [(number, place) for place in places_in(picture, volumetric=model.volumetric)]
            for number, (picture, model) in enumerate(zip(self.pictures, self.models, strict=True))
        ]

    def _scene(self, number: int, place: Place) -> Scene:
        [frame] = frames_at(self.pictures[number], [place], self.foreign, transparent=True)
        return Scene(frame, self.models[number], self.restoration.assumptions)

    def solver(self, *, volumetric: bool) -> Method:
        """Return the solver that most of the planes, or of the volumes, would get."""
        if (method := self.restoration.method).solver or type(method).resolve is Method.resolve:
            return method
        places = [each for each in chain(*self.places) if each[1].volumetric == volumetric]
        votes, blank = list[Method](), list[Method]()
        for scene in starmap(self._scene, evenly_spaced(places, VOTES)):
            is_blank = not volumetric and not np.ptp(finite_range(scene.frame.pixels))
            (blank if is_blank else votes).append(sharing.solver_for(scene, self.restoration))
        return sharing.majority(votes or blank)

    def scenes(self, count: int, picture: int | None = None) -> Iterator[Scene]:
        """Yield `count` frames of each channel, from one picture or from all."""
        by_channel = defaultdict[int, list[tuple[int, Place]]](list)
        for number, place in chain(*self.places) if picture is None else self.places[picture]:
            by_channel[place.channel].append((number, place))
        for places in by_channel.values():
            yield from starmap(self._scene, evenly_spaced(places, count))


def _shared_within(sampler: Sampler, picture: int, solver: Method) -> Shared:
    """Settle the parameters of the default's solvers, which do not depend on a frame's scale."""
    channels, places = sampler.restoration.assumptions.channels, sampler.places[picture]
    if channels or not solver.solver or len({place.channel for _, place in places}) == len(places):
        return Shared(solver, channels)
    restoration = replace(sampler.restoration, method=solver)
    count = SETTLED_VOLUMES if sampler.models[picture].volumetric else SETTLED_PLANES
    found = [
        (channel, Calibration(params=calibration.params))
        for scene in sampler.scenes(count, picture)
        for channel, calibration in sharing.findings(scene, restoration)
    ]
    method, channels = sharing.typical(solver, found)
    return Shared(method, channels if any(each.params for each in channels) else ())


def choose(pictures: list[Picture], settings: Settings, progress: Progress | None = None) -> Choice:
    """Choose the PSF, one solver for the whole file, and its parameters for each channel."""
    choice = choose_psf(pictures, settings, progress)
    if not settings.restoration or (choice.estimate and choice.estimate.leaves_unchanged):
        return choice
    sampler = Sampler(pictures, settings.for_picture(pictures[0]), choice)
    if sum(map(len, sampler.places)) == 1:
        return choice
    kinds = [model.volumetric for model in choice.models]
    solvers = {kind: sampler.solver(volumetric=kind) for kind in set(kinds)}
    shared = (_shared_within(sampler, number, solvers[kind]) for number, kind in enumerate(kinds))
    return choice._replace(shared=tuple(shared))


def noise_source(settings: Settings, name: str = "") -> np.random.Generator:
    """Return a random generator that depends only on the seed and the file's `name`."""
    digest = hashlib.sha256(os.fsencode(name)).digest()
    return np.random.default_rng([settings.options.seed, *digest[:8]])


def degraded(
    pictures: list[Picture],
    settings: Settings,
    name: str = "",
    choice: Choice | None = None,
    rng: np.random.Generator | None = None,
) -> Outcome:
    """Blur the pictures and add noise.

    `choice` and `rng` carry over from one part of a file to the next.
    """
    options, assumptions = settings.options, settings.for_picture(pictures[0]).assumptions
    choice, rng = choice or choose_psf(pictures, settings), rng or noise_source(settings, name)
    models = _within_reach(choice.models, pictures)
    pictures = list(map(options.with_voxel_size, pictures))
    results, planes = [blank_like(picture, options.output_dtype) for picture in pictures], []
    for picture, result, model in zip(pictures, results, models, strict=True):
        places, how = (
            places_in(picture, volumetric=model.volumetric),
            Degradation(model, assumptions, rng),
        )
        for place, frame in zip(places, frames_at(picture, places, settings.foreign), strict=True):
            planes.append(degrade_frame(frame, place.of(result.pixels), how))
    return Outcome(results, record_of(pictures, settings, choice, planes))


def _in_shapes_of(pictures: list[Picture], planes: list[Array]) -> list[Array]:
    """Gather a flat list of planes into an array like the pixels of each picture."""
    left, arrays = iter(planes), []
    for picture in pictures if planes else ():
        own = np.stack(list(islice(left, len(picture.planes()))))
        arrays.append(np.moveaxis(own, 1, -1).reshape(*picture.pixels.shape[:-1], -1))
    return arrays


def restored(
    pictures: list[Picture],
    settings: Settings,
    observer: Observer | None = None,
    references: list[Array] | None = None,
    choice: Choice | None = None,
    residuals: Sequence[Picture] = (),
) -> Outcome:
    """Restore the pictures of one file.

    `references` holds the true image of each plane, so that the history can record the error.
    `residuals` are float pictures of zeros, which receive the data minus the blurred result.
    """
    settings = settings.for_picture(pictures[0])
    choice = choice or choose(pictures, settings, observer.progress if observer else None)
    pictures = list(map(settings.options.with_voxel_size, pictures))
    if rectangle := settings.options.rectangle:
        cut, within, choice = _in_region(pictures, settings, choice)
        residuals = list(map(rectangle.of_picture, residuals))
        references = references and [plane[:, *rectangle.box] for plane in references]
        results, record = restored(cut, within, observer, references, choice, residuals)
        record.region = tuple(rectangle)
        return Outcome(list(map(rectangle.blend, results, pictures)), record)
    results = [blank_like(picture, settings.options.output_dtype) for picture in pictures]
    if _is_colour_cube(pictures, settings, choice):
        rgb, *residuals = (each.as_rgb() for each in (*pictures, *residuals))
        references = references and [np.concatenate(references)]
        [result], record = restored([rgb], settings, observer, references, choice, residuals)
        results[0].pixels = np.moveaxis(result.pixels, -1, 0)[..., None]
        record.planes = record.planes[0].channels or record.planes * 3
        record.notes.append(COLOUR_CUBE)
        return Outcome(results, record)
    resident = sum(picture.pixels.nbytes for picture in (*pictures, *results, *residuals))
    models, observer = _within_reach(choice.models, pictures), observer or Observer()
    truths, tasks = _in_shapes_of(pictures, references or []), list[tuple[Restoration, Task]]()
    for number, (picture, model) in enumerate(zip(pictures, models, strict=True)):
        restoration = restoration_for(settings, choice, resident, number)
        places = places_in(picture, volumetric=model.volumetric)
        frames = frames_at(picture, places, settings.foreign, transparent=True)
        for place, frame in zip(places, frames, strict=True):
            truth = place.of(truths[number]) if truths else None
            residual = place.of(residuals[number].pixels) if residuals else None
            task = Task(frame, place.of(results[number].pixels), model, truth, residual)
            tasks.append((restoration, task))
    if choice.estimate and choice.estimate.leaves_unchanged:
        planes = [task.left_as_it_is() for _, task in tasks]
    else:
        planes = []
        for restoration, group in groupby(tasks, itemgetter(0)):
            planes += restore_frames([task for _, task in group], restoration, observer)
    record = record_of(pictures, settings, choice, planes)
    return Outcome(results, structs.replace(record, history=observer.history))
