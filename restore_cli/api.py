"""The commands' jobs, on arrays.

An array is (height, width), or (height, width, 3) for RGB and (height, width, 4) for RGBA. Axes
before those form a stack. PSFs and noise take the strings that the commands do, or mappings; a
PSF may also be an array or a path. Wrong input raises `RestoreError`, which is a `ValueError`.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import numpy.typing as npt

from restore_cli import config, operations
from restore_cli.estimation.options import Auto
from restore_cli.files.picture import Picture, from_array, to_array
from restore_cli.imaging import Array
from restore_cli.specs import build


def _pictures(image: npt.ArrayLike) -> list[Picture]:
    return [from_array(np.asarray(image))]


def _settings(restoring: bool, dtype: npt.DTypeLike | None, **values: object) -> config.Settings:
    values["dtype"] = None if dtype is None else np.dtype(dtype).name
    return config.settings(config.merged({}, values), restoring=restoring)


def _array(outcome: operations.Outcome) -> Array:
    [picture], record = outcome
    for message in record["warnings"]:
        warnings.warn(message, stacklevel=3)
    return to_array(picture)


def degrade(
    image: npt.ArrayLike,
    psf: object,
    noise: object = None,
    *,
    seed: int = 0,
    boundary: str = "reflect",
    dtype: npt.DTypeLike | None = None,
    data_range: float | None = None,
    linear: bool = False,
) -> Array:
    """Blur `image` and add `noise`, one source or a list. Units, shape and type are kept."""
    given = {"seed": seed, "boundary": boundary, "data_range": data_range, "linear": linear}
    settings = _settings(False, dtype, psf=psf, noise=noise, **given)
    return _array(operations.degraded(_pictures(image), settings))


def restore(
    image: npt.ArrayLike,
    psf: object,
    method: str | None = None,
    *,
    noise: object = "auto",
    params: Mapping[str, object] | None = None,
    boundary: str = "unknown",
    max_iterations: int | None = None,
    tolerance: float | None = None,
    max_seconds: float | None = None,
    dtype: npt.DTypeLike | None = None,
    data_range: float | None = None,
    linear: bool = False,
    memory: str | None = None,
) -> Array:
    """Undo blur and noise. `params` is what `--set` sets. Units, shape and type are kept."""
    stop = {"max_iterations": max_iterations, "tolerance": tolerance, "max_seconds": max_seconds}
    given = {"boundary": boundary, "data_range": data_range, "linear": linear, "memory": memory}
    settings = _settings(
        True, dtype, psf=psf, method=method, noise=noise, params=params, stop=stop, **given
    )
    return _array(operations.restored(_pictures(image), settings))


def evaluate(
    candidate: npt.ArrayLike,
    reference: npt.ArrayLike,
    degraded: npt.ArrayLike | None = None,
    *,
    channel: str = "all",
    crop: int = 0,
    align: int = 0,
    data_range: float | None = None,
) -> dict[str, Any]:
    """`psnr`, `ssim`, `ms_ssim`, `mse`, `mae`, and with `degraded` also `isnr`."""
    from restore_cli.evaluation.score import Scoring, prepare, score

    given = {"channel": channel, "crop": crop, "align": align, "data_range": data_range}
    before = None if degraded is None else _pictures(degraded)
    how = build(Scoring, given, "evaluate")
    return score(prepare(_pictures(candidate), _pictures(reference), before, how))


def estimate_psf(image: npt.ArrayLike, kind: str = "any", *, size: int | None = None) -> Array:
    """The PSF that blurred `image`, as `restore-cli psf estimate` finds it."""
    from restore_cli.pipeline import blind

    estimate = blind.estimate_psf(
        _pictures(image), build(Auto, {"kind": kind, "size": size}, "PSF")
    )
    for message in estimate.notes():
        warnings.warn(message, stacklevel=2)
    return estimate.kernel
