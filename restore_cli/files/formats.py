"""The formats: how each is recognised, and what it can hold."""

import re
import zlib
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import IO, NamedTuple

from restore_cli.errors import import_extra
from restore_cli.files.exif import first_directory

MAGIC_BYTES = 256
"""How much of a file's start `Format.magic` is matched against."""
PACKERS = {b"\x1f\x8b": "gzip", b"BZ": "bz2"}
"""A magic sees these two bytes, and then what they unpack to."""


class Format(NamedTuple):
    module: str
    """Within `files`. It has `measure(path)`, `read(path)` and, unless it is only read,
    `write(stream, pictures, quality)`, which may return warnings.
    A store's `write` gets a path."""
    magic: bytes
    """A pattern for the file's start. Empty if the content does not tell this format."""
    suffixes: tuple[str, ...]
    """The usual one first. They may be double, as `.fits.gz` is."""
    dtypes: tuple[str, ...] = ()
    """Empty for any."""
    holds: str = ""
    """Words for pixels: alpha, cmyk, channels, stack, series. For metadata: icc, cicp, exif,
    orientation, xmp, iptc, ome, resolution, aspect, nodata; history, if provenance has a
    place of its own outside XMP. For its writer: quality, if it heeds one; pieces, if it asks for
    the pixels a part at a time."""
    max_side: int | None = None
    """In pixels."""
    written_as: str | None = None
    """For a format that is only read: the one that its results get, unless another is chosen."""
    extra: tuple[str, ...] = ()
    """The modules that can read the format, in order of preference, and last the extra to install.
    """
    markers: tuple[str, ...] = ()
    """For a store, which is a folder: it holds a file with one of these names."""
    family: str | None = None
    """The format whose `Picture.native` it shares, if it is a variant of that one."""
    needs_suffix: bool = False
    """Whether other kinds of file start the same way, so that the suffix must agree."""

    def has(self, word: str) -> bool:
        return word in self.holds.split()

    def library(self) -> ModuleType:
        """Import the first of the format's libraries that is installed."""
        *preferred, last, extra = self.extra
        for module in preferred:
            with suppress(ImportError):
                return import_module(module)
        return import_extra(last, extra)

    def check_installed(self) -> None:
        if self.extra:
            self.library()

    def codec(self) -> ModuleType:
        self.check_installed()
        return import_module(f"{__package__}.{self.module}")


TIFF_HOLDS = (
    "alpha cmyk channels stack series icc exif orientation xmp iptc ome resolution aspect nodata "
    "history pieces"
)
RAW_MAGIC = (
    rb"II\*\0....CR\x02|....ftypcrx |II\x1a\0\0\0HEAP|FUJIFILM|IIR[OS]|MMOR|IIU\0|\0MRM|FOVb"
)
"""Of Canon (three), Fujifilm, Olympus (two), Panasonic, Minolta and Sigma. The rest are TIFFs."""
RAW_SUFFIXES: tuple[str, ...] = (
    ".dng",
    ".3fr",
    ".arw",
    ".cr2",
    ".cr3",
    ".crw",
    ".dcr",
    ".erf",
    ".fff",
    ".iiq",
)
RAW_SUFFIXES += (".kdc", ".mef", ".mos", ".mrw", ".nef", ".nrw", ".orf", ".pef", ".raf", ".rw2")
RAW_SUFFIXES += (".rwl", ".sr2", ".srf", ".srw", ".x3f")
MAKE, SOFTWARE, DNG_VERSION = 271, 305, 50706
JPEG_2000_DTYPES = ("uint8", "uint16", "int8", "int16")
OME_DTYPES = ("uint8", "uint16", "uint32", "int8", "int16", "int32", "float32", "float64")
_FITS = Format(
    "fits",
    rb"SIMPLE  =",
    (".fits", ".fit", ".fts"),
    holds="channels stack series nodata history",
    extra=("astropy", "fits"),
    family="fits",
)


def _microscope(magic: bytes, suffix: str, reader: str, *, needs_suffix: bool = False) -> Format:
    needs = reader, "microscopy"
    return Format(
        "microscopy",
        magic,
        (suffix,),
        written_as="ome-tiff",
        extra=needs,
        needs_suffix=needs_suffix,
    )


def _packed(suffix: str) -> tuple[str, ...]:
    return tuple(plain + suffix for plain in _FITS.suffixes)


FORMATS = {
    "png": Format(
        "png",
        rb"\x89PNG",
        (".png",),
        ("uint8", "uint16"),
        "alpha icc cicp exif orientation xmp resolution aspect history",
    ),
    "tiff": Format("tiff", rb"II[*+]\0|MM\0[*+]", (".tif", ".tiff", ".btf"), holds=TIFF_HOLDS),
    "jpeg": Format(
        "jpeg",
        rb"\xff\xd8\xff",
        (".jpg", ".jpeg", ".jpe"),
        ("uint8",),
        "cmyk icc exif orientation xmp iptc resolution aspect quality",
        max_side=65500,
    ),
    "webp": Format(
        "pillow",
        rb"RIFF....WEBP",
        (".webp",),
        ("uint8",),
        "alpha icc exif orientation xmp quality",
        max_side=16383,
    ),
    "bmp": Format("pillow", rb"BM.{12}[\x0c-\x7c]\0\0\0", (".bmp",), ("uint8",), "resolution"),
    "pnm": Format(
        "pnm",
        rb"P[1-6fF]\s+[#\d]",
        (".pnm", ".pgm", ".ppm", ".pbm", ".pfm"),
        ("uint8", "uint16", "float32"),
    ),
    "npy": Format("npy", rb"\x93NUMPY", (".npy",), holds="alpha channels stack"),
    "fits": _FITS,
    "fits.gz": _FITS._replace(magic=rb"\x1f\x8bSIMPLE  =", suffixes=_packed(".gz")),
    "fits.bz2": _FITS._replace(magic=rb"BZSIMPLE  =", suffixes=_packed(".bz2")),
    "fits.fz": _FITS._replace(magic=b"", suffixes=(*_packed(".fz"), ".fz")),
    "raw": Format("raw", RAW_MAGIC, RAW_SUFFIXES, written_as="tiff", extra=("rawpy", "raw")),
    "avif": Format(
        "avif",
        rb"....ftyp(avi[fs]|m[is]f1....(....){0,6}avif)",
        (".avif",),
        ("uint8", "uint16"),
        "alpha icc cicp exif xmp quality",
        max_side=32768,
    ),
    "heic": Format(
        "heic",
        rb"....ftyp(he[iv][cxms]|m[is]f1)",
        (".heic", ".heif", ".hif"),
        written_as="tiff",
        extra=("pi_heif", "pillow_heif", "heic"),
    ),
    "jxl": Format(
        "jxl",
        rb"\xff\x0a|\0\0\0\x0cJXL ",
        (".jxl",),
        ("uint8", "uint16", "float16", "float32"),
        "alpha cicp exif xmp quality",
    ),
    "jp2": Format(
        "jpeg2000",
        rb"\0\0\0\x0cjP  ",
        (".jp2", ".jpf", ".jpx"),
        JPEG_2000_DTYPES,
        "alpha cmyk channels icc exif xmp resolution",
    ),
    "j2k": Format(
        "jpeg2000",
        rb"\xff\x4f\xff\x51",
        (".j2k", ".j2c", ".jpc"),
        JPEG_2000_DTYPES,
        "alpha channels",
    ),
    "gif": Format("others", rb"GIF8[79]a", (".gif",), ("uint8",), "alpha history", max_side=65535),
    "qoi": Format("others", rb"qoif", (".qoi",), written_as="png"),
    "pcx": Format("others", rb"\n[\0-\x05]", (".pcx",), written_as="png", needs_suffix=True),
    "tga": Format("others", rb".[\0\x01]", (".tga",), written_as="png", needs_suffix=True),
    "ome-tiff": Format(
        "tiff", b"", (".ome.tif", ".ome.tiff", ".ome.btf"), OME_DTYPES, TIFF_HOLDS, family="tiff"
    ),
    "ome-zarr": Format(
        "microscopy",
        b"",
        (".ome.zarr", ".zarr"),
        OME_DTYPES,
        "channels stack series ome history pieces",
        extra=("zarr", "microscopy"),
        markers=(".zgroup", ".zarray", "zarr.json"),
    ),
    "czi": _microscope(rb"ZISRAWFILE", ".czi", "czifile"),
    "nd2": _microscope(rb"\xda\xce\xbe\x0a", ".nd2", "nd2"),
    "lif": _microscope(rb"p\0\0\0.{4}\*.{4}<\0", ".lif", "liffile"),
    "oib": _microscope(rb"\xd0\xcf\x11\xe0", ".oib", "oiffile", needs_suffix=True),
    "oif": _microscope(rb"(\xff\xfe)?\[", ".oif", "oiffile", needs_suffix=True),
    "mrc": Format("microscopy", rb".{208}MAP[ \0]", (".mrc", ".mrcs"), written_as="ome-tiff"),
    "dv": _microscope(
        rb".{12}([\0-\7]\0\0\0.{80}\xa0\xc0|\0\0\0[\0-\7].{80}\xc0\xa0)", ".dv", "mrc"
    ),
}
ESTABLISHED = ("png", "tiff", "jpeg", "webp", "bmp", "pnm", "npy", "fits")
"""Those of version 0.1. Where a folder holds one name in two formats, these come first."""


def family(name: str) -> str:
    """The format itself, or the one that it is a variant of."""
    return (FORMATS[name].family if name in FORMATS else None) or name


def output_for(name: str) -> str:
    """The format that the result of a file in format `name` gets, unless another is chosen."""
    return FORMATS[name].written_as or name


def by_suffix(suffix: str) -> str | None:
    """The format that `.TIF`, `tif`, `tiff` or `fits.gz` names."""
    suffix = "." + suffix.lower().removeprefix(".")
    return next((name for name, kind in FORMATS.items() if suffix in kind.suffixes), None)


def suffix_of(path: Path) -> str:
    """As `path.suffix`, but both parts of a double suffix that names a format."""
    double = "".join(path.suffixes[-2:])
    return double if by_suffix(double) else path.suffix


def by_name(path: Path) -> str | None:
    """The format that the path's suffix names."""
    return by_suffix(suffix_of(path))


def with_suffix(path: Path, suffix: str) -> Path:
    """As `path.with_suffix`, but `a.fits.gz` loses both parts."""
    return path.with_name(path.name.removesuffix(suffix_of(path)) + suffix)


def stem_of(path: Path) -> str:
    """As `path.stem`, but that of `a.fits.gz` is `a`. That of `a.ome.tif` has been `a.ome`."""
    return with_suffix(path, "").name if family(by_name(path) or "") == "fits" else path.stem


def unpacked(path: Path) -> IO[bytes]:
    """The file, opened through gzip or bzip2 if it has been through one."""
    with path.open("rb") as stream:
        packer = PACKERS.get(stream.read(2))
    return import_module(packer).open(path) if packer else path.open("rb")


def _is_raw(path: Path, start: bytes) -> bool:
    """Of a TIFF. Version 0.1 wrote plain ones under their inputs' names, with their make."""
    with path.open("rb") as stream:
        tags = first_directory(stream) if b"*" in start[2:4] else {}
        stream.seek(tags[SOFTWARE].offset if SOFTWARE in tags else 0)
        own = stream.read(32).startswith(b"restore-cli")
    named = by_name(path) == "raw" and MAKE in tags and not own
    return DNG_VERSION in tags or named or bool(re.match(RAW_MAGIC, start, re.DOTALL))


def is_store(path: Path) -> bool:
    """Whether the path is a folder that holds one image file's worth of data, as OME-Zarr does."""
    return path.is_dir() and by_content(path) is not None


def by_content(path: Path) -> str | None:
    """The format that a file's first bytes show, or the files in a folder."""
    if path.is_dir():
        stores = (
            (name, path / marker) for name, kind in FORMATS.items() for marker in kind.markers
        )
        return next((name for name, marker in stores if marker.is_file()), None)
    with path.open("rb") as stream:
        start = stream.read(MAGIC_BYTES)
    if start[:2] in PACKERS:
        with suppress(OSError, EOFError, zlib.error), unpacked(path) as inner:
            start = start[:2] + inner.read(MAGIC_BYTES)
    named = by_name(path)
    known = (
        n for n, kind in FORMATS.items() if kind.magic and (n == named or not kind.needs_suffix)
    )
    found = next((name for name in known if re.match(FORMATS[name].magic, start, re.DOTALL)), None)
    return "raw" if found == "tiff" and _is_raw(path, start) else found
