"""Warnings for settings that were given and have no effect. None is an error, so scripts go on."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from restore_cli.config import Settings
from restore_cli.files.picture import Picture
from restore_cli.imaging import noise
from restore_cli.psf import shapes
from restore_cli.psf import sources as psfs
from restore_cli.psf.estimate.options import Auto
from restore_cli.psf.measured import Cleaning
from restore_cli.records import Record
from restore_cli.specs import key_of

Causes = dict[tuple[str, str], object]
"""Maps a setting, and the reason why it may have no effect, to whether that reason applies."""

RESTORE_ONLY = (
    *("method", "params", "stop", "history", "plot"),
    *("reference", "memory", "detect", "residual", "region", "exposure"),
    *("series", "save_config", "channels", "tone_curve", "noise_factor", "psf_bias"),
    *("html", "strict"),
)
DEGRADE_ONLY = ("seed",)
NOISE_FLOOR = 1.5
"""A stated σ that the pipeline has raised by this factor met its floor, and counted for nothing."""


def worded(causes: Causes) -> list[str]:
    return [f"{what} has no effect {why}" for (what, why), holds in causes.items() if holds]


def _flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def of_psf(source: psfs.Source, cleaning: Cleaning) -> list[str]:
    each = source if isinstance(source, tuple) else (source,)
    measured = psfs.paths(source) or any(isinstance(one, np.ndarray) for one in each)
    turned_round = any(
        isinstance(one, shapes.Gaussian) and one.angle and one.minor in (None, one.sigma)
        for one in each
    )
    return worded(
        {
            ("--psf-background", "without a PSF file"): cleaning.background and not measured,
            ("--psf-center", "without a PSF file"): cleaning.center and not measured,
            ("a Gaussian's angle", "without a second sigma, minor=..."): turned_round,
        }
    )


def _is_random(source: noise.Noise) -> bool:
    silent = noise.Gaussian(0.0), noise.Impulse(0.0)
    return not isinstance(source, noise.Jpeg) and source not in silent


def _of_degrading(settings: Settings, flags: Mapping[str, Any]) -> Causes:
    options, sources = settings.options, settings.assumptions.noise
    blurs = not isinstance(settings.psf, shapes.Identity)
    has_white = options.linear or any(isinstance(s, noise.Impulse | noise.Jpeg) for s in sources)
    return {
        ("--seed", "without random noise; a shake takes its own, as seed=..."): (
            (options.seed or flags.get("seed")) and not any(map(_is_random, sources))
        ),
        ("--noise auto", "when degrading: state a level"): flags.get("noise") and not sources,
        ("--boundary", "without blur"): flags.get("boundary") and not blurs,
        ("--linear", "without blur, as noise is added to the encoded values"): (
            options.linear and not blurs
        ),
        ("--data-range", "without --linear, or noise of kind impulse or jpeg"): (
            flags.get("data_range") and not has_white
        ),
    }


def _of_stated_noise(sources: tuple[noise.Noise, ...], given: object) -> Causes:
    """Check only the --noise flag, because a config's noise also serves `degrade`."""
    words = " ".join(map(str, given if isinstance(given, list | tuple) else [given])).lower()
    level = any(isinstance(source, noise.Gaussian | noise.Poisson) for source in sources)
    return {
        ("--noise auto", "beside a stated level"): level and "auto" in words,
        ("--noise jpeg", "beside a stated level, which is taken as white"): level
        and "jpeg" in words,
        ("the noise's fraction", "when restoring: it is measured"): "fraction" in words,
        ("the noise's quality", "when restoring: it is measured"): "quality" in words and not level,
    }


def _of_restoring(settings: Settings, values: Mapping[str, Any]) -> Causes:
    assert settings.restoration
    options, method, stop = settings.options, settings.restoration.method, settings.restoration.stop
    causes: Causes = {
        ("--reference", "without --history or --plot; 'restore-cli evaluate' scores a result"): (
            options.reference and not (options.history or options.plot)
        ),
        ("each=true", "without --series, as each file gets its own PSF anyway"): (
            isinstance(settings.psf, Auto) and settings.psf.each and not options.series
        ),
    }
    for key in stop.__struct_fields__ if method.single_pass else ():
        causes[_flag(key), f"on {settings.method}, which takes one pass"] = (
            getattr(stop, key) is not None
        )
    stated = set(map(key_of, values.get("params") or ()))
    for name, reason in ({} if method.solver else method.idle_parameters()).items():
        causes[f"{settings.method}'s {name}", reason] = name in stated
    return causes


def of_settings(
    settings: Settings, values: Mapping[str, Any], flags: Mapping[str, Any]
) -> list[str]:
    """Warn of what is known before any image is read. `values` is the config merged with
    `flags`."""
    if settings.restoration:
        causes = _of_restoring(settings, values)
        causes |= _of_stated_noise(settings.assumptions.noise, flags.get("noise"))
    else:
        causes = _of_degrading(settings, flags)
    return of_psf(settings.psf, settings.options.cleaning) + worded(causes)


def of_config(config: Mapping[str, Any], values: Mapping[str, Any]) -> list[str]:
    """Warn that a config's parameters are dropped when a flag chooses another method."""
    dropped = config.get("params", {}).keys() - values["params"].keys()
    return worded({("the config's params", "with another method"): dropped})


def for_the_other_command(config: Mapping[str, Any], *, restoring: bool) -> list[str]:
    """Return the config's keys that only the other command reads. One config may serve both."""
    return [key for key in (DEGRADE_ONLY if restoring else RESTORE_ONLY) if key in config]


def _holds(dtype: np.dtype[Any], value: float) -> bool:
    if dtype.kind == "f":
        return abs(value) <= float(np.finfo(dtype).max) * (1 + 1e-6)
    return value.is_integer() and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max


def of_run(settings: Settings, pictures: list[Picture], record: Record) -> list[str]:
    """Warn of the settings that had no effect on one image, judging by its record."""
    nodata, dtype = settings.options.nodata, pictures[0].pixels.dtype
    causes: Causes = {
        ("--nodata", f"here, as {dtype} cannot hold that value"): nodata is not None
        and not any(_holds(picture.pixels.dtype, float(nodata)) for picture in pictures),
        ("--linear", "here, as the file is linear already"): (
            settings.options.linear and pictures[0].linear
        ),
    }
    if not (settings.restoration and record.planes):
        return worded(causes)
    stop, plane, sources = settings.restoration.stop, record.planes[0], settings.assumptions.noise
    levels = [getattr(source, "sigma", None) or 0.0 for source in sources]
    plain = all(isinstance(source, noise.Gaussian) and source.sigma for source in sources)
    doubtful = record.psf_estimate and record.psf_estimate.doubtful
    device = getattr(settings.restoration.method, "device", None)
    causes |= {
        ("--exposure", "here: it is for a raw file that is written as JPEG or the like"): (
            settings.options.exposure is not None and record.exposure is None
        ),
        ("device=gpu", "here, as ONNX Runtime starts no GPU; the CPU did the work"): (
            device == "gpu" and (plane.params or {}).get("device") == "cpu"
        ),
        ("--max-iterations", f"below {plane.iterations}, which the method takes at once"): (
            stop.max_iterations and (plane.iterations or 0) > stop.max_iterations
        ),
        ("--max-seconds", "on the tiles, but for the iterations that it allows a trial tile"): (
            stop.max_seconds
            and (plane.tiles or 1) > 1
            and not settings.restoration.method.single_pass
        ),
        ("--noise", f"below {plane.sigma:.2g} here; it is in the file's own units"): (
            plain and not doubtful and 0 < NOISE_FLOOR * np.linalg.norm(levels) < plane.sigma
        ),
    }
    return worded(causes)
