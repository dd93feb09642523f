"""The registry of file formats: how each is recognised, and what it can hold."""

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
"""The number of bytes at the start of a file that `Format.magic` is matched against."""
COMPRESSORS = {b"\x1f\x8b": "gzip", b"BZ": "bz2"}
"""The module for each compressor's signature. `Format.magic` sees it before the plain bytes."""


class Format(NamedTuple):
    """A file format."""

    module: str
    """The codec's module within `files`.

    It has `read(path)`, and either `measure(path)` or `pixel_counts(path)`. It may have
    `open_lazily(path)` for reading on demand. Unless the format is read-only, it has `write(stream,
    pictures, quality)`, which may return warnings. For a store, `write` gets a path in place of the
    stream.
    """
    magic: bytes
    """A regular expression for the signature. It is empty if the format has none of its own."""
    suffixes: tuple[str, ...]
    """The file name extensions, with the usual one first. They may be double, as in `.fits.gz`."""
    dtypes: tuple[str, ...] = ()
    """The pixel types that can be written. It is empty if all can."""
    holds: str = ""
    """The features that the writer supports, separated by spaces.

    For pixels, they are alpha, cmyk, channels, stack, and series (several images in one file). For
    metadata, they are icc, cicp, exif, orientation, xmp, iptc, ome, resolution, aspect, nodata, and
    history (a place for the provenance outside XMP). The word quality means that the writer heeds
    `--quality`, and streaming that it reads the pixels one part at a time.
    """
    max_side: int | None = None
    """The greatest width or height, in pixels."""
    written_as: str | None = None
    """The default output format, if this one is read-only."""
    extra: tuple[str, ...] = ()
    """The modules that can read the format, best first, and last the extra to install."""
    markers: tuple[str, ...] = ()
    """If the format is a store (a folder), the file names of which one must be in it."""
    family: str | None = None
    """If this is a variant of another format, that format. They share `Picture.native`."""
    needs_suffix: bool = False
    """Whether the suffix must match too, because other kinds of file have the same signature."""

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
    "history streaming"
)
RAW_MAGIC = (
    rb"II\*\0....CR\x02|....ftypcrx |II\x1a\0\0\0HEAP|FUJIFILM|IIR[OS]|MMOR|IIU\0|\0MRM|FOVb"
)
"""The signatures of Canon (3), Fujifilm, Olympus (2), Panasonic, Minolta and Sigma.

The raw files of other makers are TIFFs.
"""
RAW_SUFFIXES: tuple[str, ...] = (".dng", ".3fr", ".arw", ".cr2", ".cr3", ".crw", ".dcr", ".erf")
RAW_SUFFIXES += (".fff", ".iiq")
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


def _vendor_format(magic: bytes, suffix: str, reader: str, *, needs_suffix: bool = False) -> Format:
    needs = reader, "microscopy"
    return Format(
        "microscopy",
        magic,
        (suffix,),
        written_as="ome-tiff",
        extra=needs,
        needs_suffix=needs_suffix,
    )


def _fits_suffixes(suffix: str) -> tuple[str, ...]:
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
    "fits.gz": _FITS._replace(magic=rb"\x1f\x8bSIMPLE  =", suffixes=_fits_suffixes(".gz")),
    "fits.bz2": _FITS._replace(magic=rb"BZSIMPLE  =", suffixes=_fits_suffixes(".bz2")),
    "fits.fz": _FITS._replace(magic=b"", suffixes=(*_fits_suffixes(".fz"), ".fz")),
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
    "gif": Format(
        "gif_and_others", rb"GIF8[79]a", (".gif",), ("uint8",), "alpha history", max_side=65535
    ),
    "qoi": Format("gif_and_others", rb"qoif", (".qoi",), written_as="png"),
    "pcx": Format(
        "gif_and_others", rb"\n[\0-\x05]", (".pcx",), written_as="png", needs_suffix=True
    ),
    "tga": Format("gif_and_others", rb".[\0\x01]", (".tga",), written_as="png", needs_suffix=True),
    "ome-tiff": Format(
        "tiff", b"", (".ome.tif", ".ome.tiff", ".ome.btf"), OME_DTYPES, TIFF_HOLDS, family="tiff"
    ),
    "ome-zarr": Format(
        "microscopy",
        b"",
        (".ome.zarr", ".zarr"),
        OME_DTYPES,
        "channels stack series ome history streaming",
        extra=("zarr", "microscopy"),
        markers=(".zgroup", ".zarray", "zarr.json"),
    ),
    "czi": _vendor_format(rb"ZISRAWFILE", ".czi", "czifile"),
    "nd2": _vendor_format(rb"\xda\xce\xbe\x0a", ".nd2", "nd2"),
    "lif": _vendor_format(rb"p\0\0\0.{4}\*.{4}<\0", ".lif", "liffile"),
    "oib": _vendor_format(rb"\xd0\xcf\x11\xe0", ".oib", "oiffile", needs_suffix=True),
    "oif": _vendor_format(rb"(\xff\xfe)?\[", ".oif", "oiffile", needs_suffix=True),
    "mrc": Format("microscopy", rb".{208}MAP[ \0]", (".mrc", ".mrcs"), written_as="ome-tiff"),
    "dv": _vendor_format(
        rb".{12}([\0-\7]\0\0\0.{80}\xa0\xc0|\0\0\0[\0-\7].{80}\xc0\xa0)", ".dv", "mrc"
    ),
}
ESTABLISHED = ("png", "tiff", "jpeg", "webp", "bmp", "pnm", "npy", "fits")
"""The first release's formats. They win where a folder has the same name in two formats."""


def family(name: str) -> str:
    """Return the format of which `name` is a variant, or else `name`."""
    return (FORMATS[name].family if name in FORMATS else None) or name


def output_for(name: str) -> str:
    """Return the default output format for an input in the format `name`."""
    return FORMATS[name].written_as or name


def by_suffix(suffix: str) -> str | None:
    """Return the format that a suffix such as `.TIF`, `tif` or `fits.gz` names."""
    suffix = "." + suffix.lower().removeprefix(".")
    return next((name for name, kind in FORMATS.items() if suffix in kind.suffixes), None)


def suffix_of(path: Path) -> str:
    """Return `path.suffix`, or both parts of a double suffix that names a format."""
    double = "".join(path.suffixes[-2:])
    return double if by_suffix(double) else path.suffix


def by_name(path: Path) -> str | None:
    """Return the format that the path's suffix names."""
    return by_suffix(suffix_of(path))


def with_suffix(path: Path, suffix: str) -> Path:
    """Replace the path's suffix, including both parts of one such as `.fits.gz`."""
    return path.with_name(path.name.removesuffix(suffix_of(path)) + suffix)


def stem_of(path: Path) -> str:
    """Return what `{stem}` stands for: `a` for `a.fits.gz`, but `a.ome` for `a.ome.tif`."""
    return with_suffix(path, "").name if family(by_name(path) or "") == "fits" else path.stem


def open_decompressed(path: Path) -> IO[bytes]:
    """Open a file for reading, through gzip or bzip2 if it is compressed with one of them."""
    with path.open("rb") as stream:
        packer = COMPRESSORS.get(stream.read(2))
    return import_module(packer).open(path) if packer else path.open("rb")


def _is_raw(path: Path, start: bytes) -> bool:
    """Tell whether a TIFF is a camera's raw file.

    The first release wrote plain TIFFs under a raw input's name and with its Make tag, so a file
    whose Software tag is ours is not raw.
    """
    with path.open("rb") as stream:
        tags = first_directory(stream) if b"*" in start[2:4] else {}
        stream.seek(tags[SOFTWARE].offset if SOFTWARE in tags else 0)
        own = stream.read(32).startswith(b"restore-cli")
    named = by_name(path) == "raw" and MAKE in tags and not own
    return DNG_VERSION in tags or named or bool(re.match(RAW_MAGIC, start, re.DOTALL))


def is_store(path: Path) -> bool:
    """Tell whether the path is a folder that stands for one image file, such as OME-Zarr."""
    return path.is_dir() and by_content(path) is not None


def by_content(path: Path) -> str | None:
    """Return the format that a file's signature, or a folder's marker file, identifies."""
    if path.is_dir():
        stores = (
            (name, path / marker) for name, kind in FORMATS.items() for marker in kind.markers
        )
        return next((name for name, marker in stores if marker.is_file()), None)
    with path.open("rb") as stream:
        start = stream.read(MAGIC_BYTES)
    if start[:2] in COMPRESSORS:
        with suppress(OSError, EOFError, zlib.error), open_decompressed(path) as inner:
            start = start[:2] + inner.read(MAGIC_BYTES)
    named = by_name(path)
    known = (
        n for n, kind in FORMATS.items() if kind.magic and (n == named or not kind.needs_suffix)
    )
    found = next((name for name in known if re.match(FORMATS[name].magic, start, re.DOTALL)), None)
    return "raw" if found == "tiff" and _is_raw(path, start) else found
