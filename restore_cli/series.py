"""Decide once, from a sample of the inputs, how all frames of a series are restored."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from msgspec import structs

from restore_cli import operations
from restore_cli.config import Settings
from restore_cli.errors import InputError, RestoreError
from restore_cli.files.picture import Picture
from restore_cli.imaging.units import evenly_spaced
from restore_cli.inspection.scene import MIDDLE, Scene
from restore_cli.methods import Method, Stop
from restore_cli.pipeline import sharing
from restore_cli.pipeline.calibrated import ADVICE
from restore_cli.pipeline.sharing import Finding, Shared
from restore_cli.psf.estimate.options import Auto
from restore_cli.psf.estimate.result import Estimate

SAMPLE = 5
"""The number of frames of each channel from which a series is judged."""
PSF_TRIES = 3
"""The most inputs in which a PSF is sought, while it is doubtful or none is found."""
EMPTY = 4.0
"""A plane is mostly empty if its interquartile range is under this many mean steps between
neighbours. White noise alone gives 1.2."""
MIXED = "the series holds both planes and volumes, so each gets its own solver and parameters"


class Input(NamedTuple):
    """One file or array of a series."""

    name: str
    open: Callable[[], AbstractContextManager[list[Picture]]]
    settings: Settings

    @classmethod
    def in_memory(cls, name: str, pictures: list[Picture], settings: Settings) -> Self:
        return cls(name, lambda: nullcontext(pictures), settings)


class Decisions(NamedTuple):
    """All that a series shares."""

    shared: Shared
    estimate: Estimate | None = None
    """The PSF that `auto` found, unless each input is to get its own."""
    warnings: tuple[tuple[str, str], ...] = ()
    """The name of each sampled input that does not fit in, with the reason."""

    def applied_to(self, settings: Settings) -> Settings:
        """Return settings that leave none of this to be decided."""
        assert settings.restoration
        (method, channels), stop = self.shared, settings.restoration.stop
        counts = {each.iterations for each in channels}
        if any(counts):
            stop = Stop(counts.pop(), tolerance=0) if len(counts) == 1 else Stop()
        if stop != Stop():
            channels = tuple(structs.replace(each, iterations=None) for each in channels)
        assumptions = replace(settings.assumptions, channels=channels)
        restoration = replace(
            settings.restoration, method=method, assumptions=assumptions, stop=stop
        )
        return settings._replace(
            assumptions=assumptions, restoration=restoration, estimate=self.estimate
        )

    def warnings_for(self, name: str) -> list[str]:
        return [warning for each, warning in self.warnings if each == name]


class _Survey(NamedTuple):
    """What one input would get on its own."""

    name: str
    solver: Method
    findings: list[Finding]
    volumetric: set[bool]
    may_be_sky: bool
    optics: str | None


def _estimates(sample: Sequence[Input]) -> Iterator[Estimate]:
    """Yield the PSF of each readable input, from the middle of the series outward."""
    order = sorted(range(len(sample)), key=lambda n: abs(n - len(sample) // 2))
    for each in (sample[n] for n in order[:PSF_TRIES]):
        with suppress(RestoreError, OSError), each.open() as pictures:
            estimate = operations.estimate_psf(pictures[0], each.settings)
            yield estimate


def _shared_estimate(sample: Sequence[Input]) -> Estimate | None:
    found = []
    for estimate in _estimates(sample):
        found.append(estimate)
        if not (estimate.sharp or estimate.doubtful):
            break
    return min(found, key=lambda each: (each.sharp, each.doubtful), default=None)


def _is_mostly_empty(scene: Scene) -> bool:
    image = scene.view.middle(MIDDLE)
    steps, values = (each[np.isfinite(each)] for each in (np.abs(np.diff(image)), image))
    return not steps.size or bool(np.ptp(np.quantile(values, [0.25, 0.75])) <= EMPTY * steps.mean())


def _survey(source: Input, estimate: Estimate | None, count: int) -> _Survey | None:
    """Look at `count` frames of each channel. Return None if there is nothing to restore."""
    with source.open() as pictures:
        settings = source.settings._replace(estimate=estimate).for_picture(pictures[0])
        choice = operations.choose_psf(pictures, settings)
        if choice.estimate and choice.estimate.leaves_unchanged:
            return None
        sampler = operations.Sampler(pictures, settings, choice)
        volumetric = {model.volumetric for model in choice.models}
        solver = sampler.solver(volumetric=choice.models[0].volumetric)
        found, scene = list[Finding](), None
        for scene in sampler.scenes(count) if len(volumetric) == 1 else ():
            found += sharing.findings(scene, replace(sampler.restoration, method=solver))
        if len(volumetric) == 1 and not found:
            return None
        planar = scene and not scene.frame.volumetric
        may_be_sky = solver.restores_skies or bool(scene and planar and _is_mostly_empty(scene))
    optics = choice.estimate.text if choice.estimate and choice.estimate.kind == "optics" else None
    return _Survey(source.name, solver, found, volumetric, may_be_sky, optics)


def _misfits(surveys: list[_Survey], solver: Method) -> Iterator[tuple[str, str]]:
    """Find the inputs that differ plainly. A close vote between two solvers is no such case."""
    usual = next(each for each in surveys if type(each.solver) is type(solver))
    for each in surveys:
        other = each.solver.restores_skies != solver.restores_skies
        if other and not (each.may_be_sky and usual.may_be_sky):
            which = "it is" if each.solver.restores_skies else "it is not"
            yield each.name, f"unlike {usual.name}, {which} a star field, {ADVICE}"
        if each.optics != usual.optics:
            yield each.name, f"its optics differ from those of {usual.name}, {ADVICE}"


def decide(inputs: Sequence[Input]) -> Decisions:
    """Survey a sample of the inputs. One that cannot be read is passed over, and fails later."""
    sample, settings = evenly_spaced(inputs, SAMPLE), inputs[0].settings
    assert settings.restoration
    once = isinstance(settings.psf, Auto) and not settings.psf.each
    estimate = _shared_estimate(sample) if once else None
    surveys, errors = list[_Survey](), list[str]()
    for each in sample:
        try:
            surveys += filter(None, [_survey(each, estimate, -(-SAMPLE // len(sample)))])
        except (RestoreError, OSError) as error:
            errors.append(f"{each.name}: {error}")
    if len(errors) == len(sample):
        raise InputError(errors[0])
    given = Shared(settings.restoration.method, settings.assumptions.channels)
    if len({volumetric for each in surveys for volumetric in each.volumetric}) > 1:
        return Decisions(given, estimate, tuple((each.name, MIXED) for each in surveys))
    if not surveys:
        return Decisions(given, estimate)
    solver = sharing.majority([each.solver for each in surveys])
    agreeing = [each for each in surveys if type(each.solver) is type(solver)]
    shared = sharing.typical(solver, (found for each in agreeing for found in each.findings))
    return Decisions(shared, estimate, tuple(_misfits(surveys, solver)))
