"""Turn a YAML config and command-line options into typed settings."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from msgspec import Meta, structs

from restore_cli import files, methods
from restore_cli.errors import InputError, UsageError
from restore_cli.files import find, formats
from restore_cli.files.axes import parse_voxel_size, with_spacing
from restore_cli.files.frames import Foreign, painted
from restore_cli.files.picture import Picture
from restore_cli.files.text import read_text
from restore_cli.files.yaml_text import parse_yaml
from restore_cli.imaging import Array, noise
from restore_cli.imaging.lights import ToneCurve
from restore_cli.inspection import Assumptions
from restore_cli.inspection.calibration import Calibration, NoiseCalibration
from restore_cli.pipeline.rectangle import Rectangle
from restore_cli.pipeline.settings import Restoration
from restore_cli.psf import sources
from restore_cli.psf.estimate.options import Auto
from restore_cli.psf.estimate.result import Estimate
from restore_cli.psf.measured import Cleaning
from restore_cli.specs import Count, Positive, Spec, build, unknown

MAX_BYTES = 2**18
SECTIONS = ("psf", "psfs", "mask", "noise", "method", "params", "stop", "channels")
PATHS = ("history", "html", "plot", "reference", "residual", "mask", "save_config")
OF_THE_PSF = ("psfs", "psf_exact", "tone_curve", "noise_factor", "psf_bias")
"""The keys that a config loses when an option gives another PSF."""
STEM = "{stem}"

Dtype = Literal["uint8", "uint16", "uint32", "int8", "int16", "int32", "float32", "float64"]


class Options(Spec, frozen=True):
    """The settings that are a single value each. docs/reference.md describes them."""

    boundary: Literal["unknown", "reflect", "periodic"] = "unknown"
    seed: Annotated[int, Meta(ge=0)] = 0
    dtype: Dtype | None = None
    format: str | None = None
    quality: Annotated[int, Meta(ge=1, le=100)] | None = None
    data_range: Positive | None = None
    linear: bool = False
    psf_background: bool = False
    psf_center: bool = False
    psf_exact: bool = False
    tone_curve: Literal["sRGB", "linear"] | None = None
    noise_factor: Annotated[float, Meta(ge=0.01, le=100)] = 1.0
    psf_bias: Annotated[float, Meta(ge=-100, le=100)] = 0.0
    voxel_size: str | None = None
    nodata: float | None = None
    detect: bool = True
    provenance: bool = True
    recursive: bool = False
    overwrite: bool = False
    skip_existing: bool = False
    jobs: Count | None = None
    memory: str | None = None
    max_pixels: Count | None = None
    scheduler: str | None = None
    shard: str | None = None
    history: str | None = None
    plot: str | None = None
    reference: str | None = None
    residual: str | None = None
    html: str | None = None
    strict: bool = False
    region: str | None = None
    exposure: Annotated[float, Meta(ge=-8, le=8)] | None = None
    series: bool = False
    save_config: str | None = None

    def __post_init__(self) -> None:
        if self.overwrite and self.skip_existing:
            raise UsageError("give either --overwrite or --skip-existing")
        if self.voxel_size is not None:
            parse_voxel_size(self.voxel_size)
        if self.region is not None:
            Rectangle.parse(self.region)
        if self.residual and self.linear:
            raise UsageError("--residual does not work with --linear")
        if self.save_config == "-":
            raise UsageError("--save-config needs a file")
        if self.format and not formats.by_suffix(self.format):
            raise unknown("format", self.format, formats.FORMATS)

    @property
    def output_dtype(self) -> np.dtype[Any] | None:
        return np.dtype(self.dtype) if self.dtype else None

    def with_voxel_size(self, picture: Picture) -> Picture:
        """Return the picture with the voxel size that the user gave, if any."""
        return with_spacing(picture, parse_voxel_size(self.voxel_size) if self.voxel_size else None)

    @property
    def rectangle(self) -> Rectangle | None:
        return Rectangle.parse(self.region) if self.region else None

    @property
    def cleaning(self) -> Cleaning:
        return Cleaning(self.psf_background, self.psf_center, self.psf_exact)


class Settings(NamedTuple):
    """The complete settings of one `degrade` or `restore` run."""

    psf: sources.Source
    mask: Path | Array | None
    assumptions: Assumptions
    options: Options
    method: str = ""
    restoration: Restoration | None = None
    """The method and its stopping rule, or None for `degrade`."""
    estimate: Estimate | None = None
    """The PSF that `auto` has found for the whole series."""

    def with_paths(self, change: Callable[[Path], Path]) -> Self:
        """Apply `change` to the path of the PSF and of the mask."""
        mask = change(self.mask) if isinstance(self.mask, Path) else self.mask
        return self._replace(psf=sources.with_paths(self.psf, change), mask=mask)

    def for_input(self, source: Path) -> Self:
        """Replace `{stem}` in the paths by the input's name."""
        stem = formats.stem_of(source)
        return self.with_paths(lambda path: find.with_name_filled(path, STEM, stem))

    def for_picture(self, picture: Picture) -> Self:
        """Turn off sRGB decoding for a picture that is already linear, such as a developed raw."""
        linear = self.assumptions.linear and not picture.linear
        return self._replace(assumptions=replace(self.assumptions, linear=linear))

    def within(self, rectangle: Rectangle, picture: Picture) -> Self:
        """Return the settings for the rectangle of a picture, once it has been cut out."""
        mask = rectangle.of_mask(self.foreign.mask, picture)
        return self._replace(mask=mask, options=structs.replace(self.options, region=None))

    @property
    def paths(self) -> list[Path]:
        """The PSF and mask files that these settings read."""
        return sources.paths(self.psf) + ([self.mask] if isinstance(self.mask, Path) else [])

    @property
    def foreign(self) -> Foreign:
        """The pixels that the user marked as missing data. Each access reads the mask file."""
        mask = self.mask
        if isinstance(mask, Path):
            try:
                picture = files.read(mask, self.options.max_pixels)[0]
            except InputError as error:
                raise InputError(f"mask {mask}: {error}") from error
            mask = painted(picture)
        return Foreign(None if mask is None else mask != 0, self.options.nodata)


def parse_memory(text: str) -> int:
    """Parse a size such as `512M`, `2GiB` or `1.5 gb` into bytes. All units are powers of 1024."""
    found = re.fullmatch(r"(\d{1,18}(?:\.\d*)?)\s*([kmgt]?)(i?b)?", text.strip().lower())
    size = float(found[1]) * 1024 ** " kmgt".index(found[2] or " ") if found else 0
    if size < 2**24:
        raise UsageError(f"memory must be a size of at least 16M, such as 512M or 2G, not '{text}'")
    return int(size)


def _options(values: Mapping[str, Any], what: str) -> Options:
    given = {key: value for key, value in values.items() if key not in SECTIONS}
    for key in ("voxel_size", "region"):
        if isinstance(numbers := given.get(key, ""), list | tuple) or np.ndim(numbers) == 1:
            given[key] = ",".join(map(str, numbers))
    return build(Options, given, what)


def _calibration(entry: object, method: type[methods.Method]) -> Calibration:
    """Validate one entry of `channels`."""
    nested = [entry.get(key, {}) for key in ("noise", "params")] if isinstance(entry, dict) else []
    if not isinstance(entry, dict) or not all(isinstance(each, dict) for each in nested):
        raise UsageError("channels: each entry, and its noise and params, must be a mapping")
    level, params = nested
    typed = build(method, params, "channels: params") if params else None
    values = entry | {"params": {key: getattr(typed, key) for key in params}}
    if level:
        values["noise"] = build(NoiseCalibration, level, "channels: noise")
    return build(Calibration, values, "channels")


def _channels(values: Mapping[str, Any]) -> tuple[Calibration, ...]:
    if not isinstance(entries := values.get("channels", []), list):
        raise UsageError("channels must be a list, with an entry for each channel")
    return tuple(_calibration(entry, methods.load(_method_name(values))) for entry in entries)


def _parse_relative_psf(folder: Path, spec: object) -> sources.ExplicitPsf | Auto:
    """Parse a config's PSF, whose path is relative to the config's folder."""
    named = isinstance(spec, str) and os.path.isfile(folder / spec)  # noqa: PTH113
    source = Path(str(spec)) if named else sources.parse(spec)
    return sources.with_paths(source, lambda path: folder.absolute() / path)


def load(path: Path) -> dict[str, Any]:
    """Read and validate a config. Its relative paths are resolved from the config's folder."""
    try:
        values = parse_yaml(read_text(path, MAX_BYTES)) or {}
        if not isinstance(values, dict):
            raise UsageError("expected lines of the form 'key: value'")
        for key in values:
            if key not in (known := (*SECTIONS, *Options.__struct_fields__)):
                raise unknown("key", key, known)
        for key in ("params", "stop"):
            if not isinstance(values.get(key, {}), dict):
                raise UsageError(f"{key} must be a mapping, such as {{key: value}}")
        if "psf" in values:
            values["psf"] = _parse_relative_psf(path.parent, values["psf"])
        if isinstance(values.get("psfs"), list):
            values["psfs"] = [_parse_relative_psf(path.parent, spec) for spec in values["psfs"]]
        for key in values.keys() & PATHS:
            if not isinstance(values[key], str) or "\0" in values[key]:
                raise UsageError(f"{key} must be a path; quote one that starts with {{ or [")
            values[key] = str(path.parent.absolute() / sources.user_path(str(values[key])))
        _options(values, "config")
        build(methods.Stop, values.get("stop", {}), "stop")
        noise.parse(values.get("noise"))
        _psf_source(values)
        _channels(values)
        if "method" in values:
            build(methods.load(_method_name(values)), values.get("params", {}), "params")
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from error
    return values


def _psf_source(values: Mapping[str, Any]) -> sources.Source | None:
    if "psf" in values and "psfs" in values:
        raise UsageError("give either psf or psfs")
    if "psfs" in values:
        return sources.parse_each(values["psfs"])
    if isinstance(text := values.get("psf"), str) and (each := sources.split(text)):
        return sources.parse_each(each)
    return sources.parse(values["psf"]) if "psf" in values else None


def _method_name(values: Mapping[str, Any]) -> str:
    name = str(values.get("method") or methods.DEFAULT).strip()
    return name.lower() if name.lower() in methods.BUILT_IN else name


def merge(config: Mapping[str, Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    """Merge options over a config. The config's `params` are dropped if the method changes."""
    given = {
        k: v for k, v in flags.items() if v is not None and not (isinstance(v, tuple) and not v)
    }
    values = dict(config)
    if "method" in given and "method" in config and _method_name(given) != _method_name(config):
        values.pop("params", None)
        values["channels"] = [
            {key: entry[key] for key in entry.keys() & {"noise", "joint"}}
            for entry in values.get("channels", [])
        ]
    if given.keys() & {"psf", "psfs"}:
        values = {key: value for key, value in values.items() if key not in ("psf", *OF_THE_PSF)}
    if given.keys() & {"overwrite", "skip_existing"}:
        values |= {"overwrite": False, "skip_existing": False}
    for key in ("params", "stop"):
        stated = {k: v for k, v in given.get(key, {}).items() if v is not None}
        given[key] = {**values.get(key, {}), **stated}
    return values | given


def settings(values: Mapping[str, Any], *, restoring: bool) -> Settings:
    """Validate merged values, and build the settings for `restore` or `degrade`."""
    if (source := _psf_source(values)) is None:
        if not restoring:
            raise UsageError("no PSF: give --psf gaussian:sigma=2 or the like, or --psf none")
        source = Auto()
    options = _options(values, "option")
    mask = values.get("mask")
    if mask is not None:
        mask = sources.user_path(str(mask)) if isinstance(mask, str | Path) else np.asarray(mask)
    assumptions = Assumptions(
        noise.parse(values.get("noise")),
        options.data_range,
        options.linear,
        periodic=options.boundary == "periodic",
        detect=options.detect,
    )
    if not restoring:
        if isinstance(source, Auto):
            raise UsageError("--psf auto is for restore; degrade needs a PSF to apply")
        return Settings(source, mask, assumptions, options)
    assumptions = replace(
        assumptions,
        noise_factor=options.noise_factor,
        psf_bias=options.psf_bias,
        tone_curve=ToneCurve(options.tone_curve) if options.tone_curve else None,
        linear=options.linear and not options.tone_curve,
        channels=_channels(values),
    )
    name = _method_name(values)
    restoration = Restoration(
        build(methods.load(name), values.get("params", {}), name),
        assumptions,
        build(methods.Stop, values.get("stop", {}), "stop"),
        parse_memory(options.memory) if options.memory else None,
        name=name,
    )
    return Settings(source, mask, assumptions, options, name, restoration)
