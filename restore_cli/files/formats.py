"""The formats: how each is recognised, and what it can hold."""

import re
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import NamedTuple


class Format(NamedTuple):
    module: str
    """It has `measure`, `read` and `write`."""
    magic: bytes
    suffixes: tuple[str, ...]
    dtypes: tuple[str, ...]
    """Empty for any."""
    holds: str
    """Of: alpha, cmyk, channels, stack, series, icc, exif, resolution, aspect."""

    def codec(self) -> ModuleType:
        return import_module(f"{__package__}.{self.module}")


FORMATS = {
    "png": Format(
        "png", rb"\x89PNG", (".png",), ("uint8", "uint16"), "alpha icc exif resolution aspect"
    ),
    "tiff": Format(
        "tiff",
        rb"II[*+]\0|MM\0[*+]",
        (".tif", ".tiff", ".btf"),
        (),
        "alpha cmyk channels stack series icc exif resolution aspect",
    ),
    "jpeg": Format(
        "pillow",
        rb"\xff\xd8\xff",
        (".jpg", ".jpeg", ".jpe"),
        ("uint8",),
        "cmyk icc exif resolution aspect",
    ),
    "webp": Format("pillow", rb"RIFF....WEBP", (".webp",), ("uint8",), "alpha icc exif"),
    "bmp": Format("pillow", rb"BM.{12}[\x0c-\x7c]\0\0\0", (".bmp",), ("uint8",), "resolution"),
    "pnm": Format(
        "pnm",
        rb"P[1-6fF]\s+[#\d]",
        (".pnm", ".pgm", ".ppm", ".pbm", ".pfm"),
        ("uint8", "uint16", "float32"),
        "",
    ),
    "npy": Format("npy", rb"\x93NUMPY", (".npy",), (), "alpha channels stack"),
    "fits": Format("fits", rb"SIMPLE  =", (".fits", ".fit", ".fts"), (), "channels stack series"),
}


def by_suffix(suffix: str) -> str | None:
    """The format that `.TIF`, `tif` or `tiff` names."""
    suffix = "." + suffix.lower().removeprefix(".")
    return next((name for name, kind in FORMATS.items() if suffix in kind.suffixes), None)


def by_content(path: Path) -> str | None:
    """The format that the file's first bytes show."""
    with path.open("rb") as stream:
        start = stream.read(32)
    return next((n for n, kind in FORMATS.items() if re.match(kind.magic, start, re.DOTALL)), None)
