"""PSF files: images, arrays and text, made into normalised and trimmed kernels."""

from pathlib import Path

import numpy as np

from restore_cli import files
from restore_cli.errors import RestoreError, UsageError
from restore_cli.files import atomic, formats, text
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array
from restore_cli.imaging.measured import prepared

TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".dat")
MAX_TEXT_BYTES = 2**25
MAX_FILE_PIXELS = 2**26


def _values(path: Path) -> Array:
    if not path.is_file():
        raise UsageError("it is a folder" if path.is_dir() else "no such file")
    name = formats.by_content(path)
    if name is None and not formats.by_suffix(path.suffix):
        return text.parse_table(text.read_text(path, MAX_TEXT_BYTES))
    if files.measure(path)[0] > MAX_FILE_PIXELS:
        raise UsageError(f"it has more than the limit of {MAX_FILE_PIXELS:,} pixels")
    if name == "npy" and np.load(path, mmap_mode="r").ndim == 1:
        return np.load(path)[None].astype(float)  # type: ignore[no-any-return]
    planes = [plane for picture in files.read(path) for plane in picture.planes()]
    if len(planes) > 1:
        raise UsageError(f"it has {len(planes)} planes; a PSF is one two-dimensional image")
    return np.asarray(planes[0].mean(axis=0, dtype=float))


def read(path: Path, *, background: bool = False, center: bool = False) -> tuple[Array, list[str]]:
    """The kernel, and any warnings about it."""
    try:
        kernel, notes = prepared(_values(path), background=background, center=center)
    except (RestoreError, OSError, ValueError) as error:
        raise UsageError(f"PSF {path}: {error}") from error
    return kernel, [f"PSF {path}: {note}" for note in notes]


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in TEXT_SUFFIXES and not formats.by_suffix(path.suffix):
        raise UsageError(f"{path}: give a suffix such as .txt, .csv, .npy, .tif or .png")


def write(path: Path, kernel: Array) -> None:
    """Text and float formats sum to 1; integer formats peak at their full scale."""
    check_suffix(path)
    name = formats.by_suffix(path.suffix)
    if name is None:
        separator = {".csv": ",", ".tsv": "\t"}.get(path.suffix.lower(), " ")
        atomic.write_text(
            path, "".join(separator.join(map(repr, r)) + "\n" for r in kernel.tolist())
        )
        return
    dtypes = formats.FORMATS[name].dtypes
    if dtypes:
        dtype = "uint16" if "uint16" in dtypes else "uint8"
        kernel = np.rint(kernel.clip(0) / kernel.max() * np.iinfo(dtype).max).astype(dtype)
    elif name == "tiff":
        kernel = kernel.astype(np.float32)
    files.write(path, [Picture(kernel[..., None])], name)


def write_preview(path: Path, kernel: Array) -> None:
    """The kernel enlarged, beside the magnitude of its frequency response."""
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    figure = Figure((10, 4.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    height, width = kernel.shape
    x, y = -(width // 2) - 0.5, -(height // 2) - 0.5
    figure.colorbar(left.imshow(kernel, "magma", extent=(x, x + width, y + height, y)))
    left.set(title=f"PSF, {width}×{height}", xlabel="pixels")
    side = max(256, height, width)
    response = np.abs(np.fft.fftshift(np.fft.fft2(kernel, (side, side)))).clip(1e-3)
    figure.colorbar(right.imshow(response, norm=LogNorm(1e-3, 1), extent=(-0.5, 0.5, 0.5, -0.5)))
    right.set(title="Frequency response: dark is lost", xlabel="cycles per pixel")
    with atomic.writing(path) as stream:
        figure.savefig(stream, format="png", dpi=100)
