"""Write the settings of a run as a config that repeats it."""

import io
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from msgspec import structs

from restore_cli.config import Options, Settings
from restore_cli.errors import UsageError
from restore_cli.files import atomic
from restore_cli.imaging import Array, noise
from restore_cli.imaging.model import Field
from restore_cli.psf import sources
from restore_cli.psf.estimate.options import Auto
from restore_cli.psf.estimate.result import Estimate
from restore_cli.psf.shapes import Shape
from restore_cli.records import plain_value
from restore_cli.specs import format_kind
from restore_cli.version import __version__

NOT_SAVED = (
    *("recursive", "overwrite", "skip_existing", "jobs", "scheduler", "shard", "max_pixels"),
    *("history", "plot", "reference", "residual", "series", "save_config", "seed"),
    *("html", "strict"),
)
"""The options that say how one batch is run, and have no effect on the result."""


def _formula(estimate: Estimate) -> str | None:
    """Return the string that gives exactly this PSF, if there is one."""
    if estimate.kind == "optics":  # The same string could give a plane or a volume.
        return estimate.text if estimate.model("").volumetric else None
    if not estimate.text:
        return None
    shapes = sources.parse_each(sources.split(estimate.text) or [estimate.text])
    for shape, field in zip(shapes, estimate.fields, strict=True):
        if not isinstance(shape, Shape) or field.varies:
            return None
        kernel = shape.render()
        if kernel.shape != field.kernel_shape or not np.allclose(kernel, field.mean, 1e-6, 1e-9):
            return None
    return estimate.text


def _values_of(field: Field) -> Array:
    return field.kernels if field.varies else field.mean


class _Files:
    """The contents of a config and of the PSF files beside it."""

    def __init__(self, path: Path) -> None:
        self.path, self.contents = path, dict[Path, bytes]()

    def relative(self, path: Path) -> Path:
        with suppress(ValueError):  # On Windows, it may lie on another drive.
            return Path(
                os.path.relpath(path.parent.resolve(), self.path.parent.resolve()), path.name
            )
        return path.absolute()

    def _describe(self, source: sources.ExplicitPsf | Auto, label: str) -> str:
        if not isinstance(source, np.ndarray):
            text = sources.describe(sources.with_paths(source, self.relative))
            return f"./{text}" if isinstance(source, Path) and not source.suffix else text
        name, stream = f"{self.path.stem}.psf{label}.npy", io.BytesIO()
        np.save(stream, source)
        self.contents[self.path.with_name(name)] = stream.getvalue()
        return f"field:path={name}" if source.ndim == 4 else f"./{name}"

    def psf(self, source: sources.Source) -> dict[str, Any]:
        """Return the config's entry for a PSF. An array goes into a file."""
        if isinstance(source, tuple):
            return {"psfs": [self._describe(each, str(n)) for n, each in enumerate(source)]}
        return {"psf": self._describe(source, "")}


def _with_stated_psf(settings: Settings) -> Settings:
    """Return the settings with their estimated PSF as a given one. With no blur, `auto` stays."""
    source, estimate = settings.psf, settings.estimate
    if not isinstance(source, Auto):
        return settings
    if estimate is None or estimate.sharp:
        return settings._replace(psf=structs.replace(source, each=False))
    text, assumptions = _formula(estimate), estimate.update_assumptions(settings.assumptions)
    each: tuple[sources.ExplicitPsf, ...]
    if text:
        each = sources.parse_each(sources.split(text) or [text])
    else:
        each = tuple(map(_values_of, estimate.fields))
    options = structs.replace(
        settings.options,
        psf_exact=not text,
        linear=assumptions.linear,
        noise_factor=assumptions.noise_factor,
        psf_bias=assumptions.psf_bias,
        tone_curve=assumptions.tone_curve and assumptions.tone_curve.value,
    )
    return settings._replace(psf=each if len(each) > 1 else each[0], options=options)


def _changed_options(options: Options) -> dict[str, Any]:
    return {
        field.name: value
        for field in structs.fields(options)
        if field.name not in NOT_SAVED and (value := getattr(options, field.name)) != field.default
    }


def _without_none(values: msgspec.Struct) -> dict[str, Any]:
    return {key: value for key, value in structs.asdict(values).items() if value is not None}


def render(path: Path, settings: Settings) -> dict[Path, bytes]:
    """Return the contents of the config at `path`, after those of the files that it names."""
    import yaml

    settings, files = _with_stated_psf(settings), _Files(path)
    assert settings.restoration
    method, mask = settings.restoration.method, settings.mask
    idle = method.idle_parameters()
    if isinstance(mask, np.ndarray):
        np.save(stream := io.BytesIO(), (mask != 0).astype(np.uint8))
        files.contents[mask := path.with_name(f"{path.stem}.mask.npy")] = stream.getvalue()
    values = files.psf(settings.psf) | {
        "method": method.solver or settings.method,
        "params": {k: v for k, v in _without_none(method).items() if k not in idle},
        "stop": _without_none(settings.restoration.stop),
        "noise": [format_kind(source, noise.KINDS) for source in settings.assumptions.noise],
        "mask": mask and str(files.relative(mask)),
    }
    values = {key: value for key, value in values.items() if value}
    values |= _changed_options(settings.options)
    if channels := settings.assumptions.channels:
        values["channels"] = list(channels)
    plain = msgspec.to_builtins(values, enc_hook=plain_value)
    text = f"# Written by restore-cli {__version__}.\n{yaml.safe_dump(plain, sort_keys=False)}"
    return files.contents | {path: text.encode()}


def write(contents: dict[Path, bytes], *, overwrite: bool) -> None:
    """Write the files. One that is there already, as from another shard, must be the same."""
    changed = [p for p in contents if not (p.is_file() and p.read_bytes() == contents[p])]
    for path in changed:
        if path.is_file() and not overwrite:
            raise UsageError(
                f"{path} holds other settings; give -c to use them, or --overwrite to replace them"
            )
        atomic.check_free(path, overwrite=overwrite)
    for path in changed:
        with atomic.writing(path) as stream:
            stream.write(contents[path])
