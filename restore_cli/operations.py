"""Degrading and restoring pictures by given settings, for both the commands and the functions."""

import hashlib
import os
from dataclasses import replace
from typing import Any

import numpy as np
from msgspec.structs import asdict

from restore_cli import config
from restore_cli.config import Settings
from restore_cli.estimation.options import Auto
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array, noise
from restore_cli.pipeline.degrade import degrade_plane
from restore_cli.pipeline.pictures import dtype_warnings, transformed
from restore_cli.pipeline.restore import Observer, restore_plane
from restore_cli.specs import format_kind

Outcome = tuple[list[Picture], dict[str, Any]]
"""The results, and a record of every value used or estimated, with `warnings`."""


def degraded(pictures: list[Picture], settings: Settings, name: str = "") -> Outcome:
    """The noise follows from the seed and the file's `name`, and from nothing else."""
    assert not isinstance(settings.psf, Auto)
    options, periodic = settings.options, settings.options.boundary == "periodic"
    kernel, warnings = config.kernel_of(settings.psf, options)
    rng = np.random.default_rng([options.seed, *hashlib.sha256(os.fsencode(name)).digest()[:8]])

    def work(_: Picture, plane: Array, out: Array) -> dict[str, Any]:
        scaling: dict[str, Any] = {"data_range": options.data_range, "linear": options.linear}
        return degrade_plane(plane, out, kernel, settings.noise, rng, periodic=periodic, **scaling)

    results, record = transformed(pictures, work, options.output_dtype)
    return results, {
        "psf": config.describe_psf(settings.psf),
        "noise": [format_kind(source, noise.KINDS) for source in settings.noise],
        "seed": options.seed,
        "boundary": "periodic" if periodic else "reflect",
        **record,
        "warnings": warnings + dtype_warnings(pictures, options.output_dtype),
    }


def restored(
    pictures: list[Picture],
    settings: Settings,
    observer: Observer | None = None,
    references: list[Array] | None = None,
) -> Outcome:
    """`references` holds a plane for each of the pictures', to add the error to the history."""
    how, dtype, found = settings.restoration, settings.options.output_dtype, dict[str, Any]()
    assert how is not None
    unchanged = False
    if isinstance(settings.psf, Auto):
        from restore_cli.pipeline.blind import estimate_psf

        estimate = estimate_psf(pictures, settings.psf, how.data_range)
        kernel, warnings, unchanged = estimate.kernel, estimate.notes(), estimate.sharp
        how, found = replace(how, doubt=estimate.doubt), {"psf_estimate": estimate.record()}
        found |= {"psf": estimate.text or config.describe_psf(settings.psf)}
    else:
        kernel, warnings = config.kernel_of(settings.psf, settings.options)
    held = sum(p.pixels.size * (p.pixels.itemsize + (dtype or p.pixels).itemsize) for p in pictures)
    truths = iter(references or [])

    def work(picture: Picture, plane: Array, out: Array) -> dict[str, Any]:
        if unchanged:
            return degrade_plane(plane, out, kernel, (), np.random.default_rng()) | {
                "iterations": 0
            }
        if observer:
            observer.reference = next(truths, None)
        kind = {"rgb": picture.colour == "rgb", "compressed": picture.lossy}
        return restore_plane(plane, out, kernel, how, observer=observer, held=held, **kind)

    results, record = transformed(pictures, work, dtype)
    return results, {
        "method": settings.method,
        "psf": config.describe_psf(settings.psf),
        "psf_shape": list(kernel.shape),
        "boundary": "periodic" if how.periodic else "unknown",
        "linear": how.linear,
        "stop": asdict(how.stop),
        **record,
        **found,
        "warnings": warnings + dtype_warnings(pictures, dtype),
    }
