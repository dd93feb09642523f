"""YAML and flags, as typed settings."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from msgspec import Meta

from restore_cli import methods
from restore_cli.errors import UsageError
from restore_cli.estimation.options import Auto
from restore_cli.files import formats
from restore_cli.files import psf as psf_files
from restore_cli.files.text import read_text
from restore_cli.imaging import Array, measured, noise, psf
from restore_cli.pipeline.restore import Restoration
from restore_cli.specs import Count, Positive, Spec, build, format_kind, key_of, parse_kind, unknown

MAX_BYTES = 2**18
MAX_DEPTH = 16
MAX_ALIASES = 16
PSF_KINDS: dict[str, type[psf.Shape | Auto]] = {**psf.KINDS, "auto": Auto}
SECTIONS = ("psf", "noise", "method", "params", "stop")
PATHS = ("history", "plot", "reference")

Dtype = Literal["uint8", "uint16", "uint32", "int8", "int16", "int32", "float32", "float64"]
PsfSource = psf.Shape | Auto | Path | Array


class Options(Spec, frozen=True):
    """The settings that are one value each."""

    boundary: Literal["unknown", "reflect", "periodic"] = "unknown"
    seed: Annotated[int, Meta(ge=0)] = 0
    dtype: Dtype | None = None
    format: str | None = None
    quality: Annotated[int, Meta(ge=1, le=100)] | None = None
    data_range: Positive | None = None
    linear: bool = False
    psf_background: bool = False
    psf_center: bool = False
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

    def __post_init__(self) -> None:
        if self.overwrite and self.skip_existing:
            raise UsageError("give either --overwrite or --skip-existing")
        if self.format and not formats.by_suffix(self.format):
            raise unknown("format", self.format, formats.FORMATS)

    @property
    def output_dtype(self) -> np.dtype[Any] | None:
        return np.dtype(self.dtype) if self.dtype else None


class Settings(NamedTuple):
    """All that `degrade` or `restore` is told."""

    psf: PsfSource
    noise: tuple[noise.Noise, ...]
    options: Options
    method: str = ""
    restoration: Restoration | None = None
    """None when degrading."""


def parse_memory(text: str) -> int:
    """`512M`, `2GiB` or `1.5 gb`, all in powers of 1024."""
    found = re.fullmatch(r"(\d+\.?\d*)\s*([kmgt]?)(i?b)?", text.strip().lower())
    size = float(found[1]) * 1024 ** " kmgt".index(found[2] or " ") if found else 0
    if size < 2**24:
        raise UsageError(f"memory must be a size of at least 16M, such as 512M or 2G, not '{text}'")
    return int(size)


def _is_path(text: str) -> bool:
    """`disk:radius=4` and `none` are not; anything with a suffix or a folder is."""
    head, colon, _ = text.partition(":")
    if head.strip().lower() in PSF_KINDS:
        return False
    return not re.fullmatch(r"[\w -]{2,}" if colon else r"[\w =,-]*", head) or Path(text).is_file()


def parse_psf(spec: object) -> PsfSource:
    """A string, a mapping, a path, or rows of numbers."""
    if isinstance(spec, psf.Shape | Auto | Path | np.ndarray):
        return spec
    if isinstance(spec, list | tuple):
        try:
            return np.array(spec, float)
        except (ValueError, TypeError) as error:
            raise UsageError("psf: a list must hold equally long rows of numbers") from error
    if not isinstance(spec, Mapping) and _is_path(str(spec)):
        return Path(str(spec)).expanduser()
    return parse_kind(spec if isinstance(spec, Mapping) else str(spec), PSF_KINDS, "PSF")


def describe_psf(source: PsfSource) -> str:
    """The string that `parse_psf` takes."""
    if isinstance(source, np.ndarray):
        return "array"
    return str(source) if isinstance(source, Path) else format_kind(source, PSF_KINDS)


def kernel_of(source: psf.Shape | Path | Array, options: Options) -> tuple[Array, list[str]]:
    """The PSF's values, and any warnings about them."""
    if isinstance(source, psf.Shape):
        return source.render(), []
    cleaning = {"background": options.psf_background, "center": options.psf_center}
    if isinstance(source, Path):
        return psf_files.read(source, **cleaning)
    try:
        return measured.prepared(source, **cleaning)
    except UsageError as error:
        raise UsageError(f"PSF: {error}") from error


def _parse_yaml(text: str) -> object:
    """Every scalar stays text, for `specs.build` to read: YAML 1.1 misreads `1e-6` and `no`."""
    import yaml

    class Loader(yaml.BaseLoader):
        def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
            mapping = {}
            for key_node, value_node in node.value:
                key = key_of(self.construct_object(key_node, True))
                if key in mapping:
                    raise UsageError(f"line {key_node.start_mark.line + 1}: '{key}' is given twice")
                mapping[key] = self.construct_object(value_node, True)
            return {k: v for k, v in mapping.items() if v not in ("", "~", "null", "Null", "NULL")}

    text, depth, aliases = text.expandtabs(8), 0, 0
    try:
        for event in yaml.parse(text, Loader):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            aliases += isinstance(event, yaml.AliasEvent)
            if depth > MAX_DEPTH or aliases > MAX_ALIASES:
                raise UsageError(f"over the limit of {MAX_DEPTH} levels or {MAX_ALIASES} aliases")
        return yaml.load(text, Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise UsageError(f"line {line} is not valid YAML: {error.problem}") from error
    except yaml.YAMLError as error:
        raise UsageError("it is not a text file") from error


def load(path: Path) -> dict[str, Any]:
    """A config's checked values, with its paths made relative to the working folder."""
    try:
        values = _parse_yaml(read_text(path, MAX_BYTES)) or {}
        if not isinstance(values, dict):
            raise UsageError("expected lines of the form 'key: value'")
        for key in values:
            if key not in (known := (*SECTIONS, *Options.__struct_fields__)):
                raise unknown("key", key, known)
        for key in ("params", "stop"):
            if not isinstance(values.get(key, {}), dict):
                raise UsageError(f"{key} must be a mapping, such as {{key: value}}")
        spec = values.get("psf")
        is_file = isinstance(spec, str) and (_is_path(spec) or (path.parent / spec).is_file())
        for key in (*PATHS, *["psf"] * is_file):
            if key in values:
                values[key] = str(path.parent.absolute() / Path(str(values[key])).expanduser())
        build(Options, {k: v for k, v in values.items() if k not in SECTIONS}, "config")
        build(methods.Stop, values.get("stop", {}), "stop")
        noise.parse(values.get("noise"))
        parse_psf(values.get("psf", "none"))
        if "method" in values:
            build(methods.load(_method_name(values)), values.get("params", {}), "params")
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from error
    return values


def _method_name(values: Mapping[str, Any]) -> str:
    name = str(values.get("method") or methods.DEFAULT).strip()
    return name.lower() if name.lower() in methods.BUILT_IN else name


def merged(config: Mapping[str, Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    """Flags win. A config's `params` belong to its own method, and go if another is chosen."""
    given = {
        k: v for k, v in flags.items() if v is not None and not (isinstance(v, tuple) and not v)
    }
    values = dict(config)
    if "method" in given and "method" in config and _method_name(given) != _method_name(config):
        values.pop("params", None)
    if given.keys() & {"overwrite", "skip_existing"}:
        values |= {"overwrite": False, "skip_existing": False}
    for key in ("params", "stop"):
        stated = {k: v for k, v in given.get(key, {}).items() if v is not None}
        given[key] = {**values.get(key, {}), **stated}
    return values | given


def settings(values: Mapping[str, Any], *, restoring: bool) -> Settings:
    """Check merged values."""
    if values.get("psf") is None:
        hint = "--psf auto to estimate it, " if restoring else ""
        raise UsageError(f"no PSF: give --psf gaussian:sigma=2 or the like, {hint}or --psf none")
    options = build(Options, {k: v for k, v in values.items() if k not in SECTIONS}, "option")
    source, sources = parse_psf(values["psf"]), noise.parse(values.get("noise"))
    if not restoring:
        if isinstance(source, Auto):
            raise UsageError("--psf auto is for restore; degrade needs a PSF to apply")
        return Settings(source, sources, options)
    name = _method_name(values)
    restoration = Restoration(
        build(methods.load(name), values.get("params", {}), name),
        sources,
        options.boundary == "periodic",
        build(methods.Stop, values.get("stop", {}), "stop"),
        options.data_range,
        options.linear,
        parse_memory(options.memory) if options.memory else None,
    )
    return Settings(source, sources, options, name, restoration)
