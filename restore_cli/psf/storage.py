"""Read and write PSF files: images, arrays and text. Reading normalises and crops a kernel."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from restore_cli import files
from restore_cli.errors import RestoreError, UsageError, warn
from restore_cli.files import atomic, formats, text
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array
from restore_cli.imaging.acquisition import Acquisition, Spacing
from restore_cli.imaging.model import Field
from restore_cli.psf.measured import Cleaning, prepare_field, prepare_kernel, stack_kernels

TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".dat")
BOTTOM_UP = ("dv", "mrc")
"""The formats whose rows are flipped when they are read."""
MAX_TEXT_BYTES = 2**25
MAX_FILE_PIXELS = 2**26
MAX_CELLS = 2**12
"""The most kernels in the grid of a spatially varying PSF."""
SCALE_TOLERANCE = 0.01
"""A PSF is not resampled if its pixel size differs from the image's by less than this fraction."""
SCALE_RANGE = (1 / 8, 64)
"""The plausible ratios of the image's pixel size to the PSF's. Beyond them, a file is wrong."""
COLOUR_TOLERANCE = 0.02
"""Channels that differ by less than this fraction of their flux count as one grey PSF."""
DARK_CHANNEL = 0.05
"""A channel with less than this fraction of the brightest one's flux has no PSF of its own."""


@contextmanager
def _naming_errors(path: Path) -> Iterator[None]:
    """Check that the file exists, and put its name into any error that the block raises."""
    try:
        if not (path.is_file() or formats.is_store(path)):
            raise UsageError("it is a folder" if path.is_dir() else "no such file")
        yield
    except (RestoreError, OSError, ValueError) as error:
        raise UsageError(f"PSF {path}: {error}") from error


def _read_picture(path: Path) -> Picture:
    name = formats.by_content(path)
    if name is None and not formats.by_name(path):
        return Picture(text.parse_table(text.read_text(path, MAX_TEXT_BYTES))[..., None])
    if files.size_in_pixels(path, MAX_FILE_PIXELS) > MAX_FILE_PIXELS:
        raise UsageError(f"it has more than the limit of {MAX_FILE_PIXELS:,} pixels")
    if name == "npy" and (axes := np.load(path, mmap_mode="r").ndim) in (1, 4):
        return Picture(np.load(path).astype(float)[(None,) * (axes == 1)][..., None])
    first, *others = files.read(path)
    # An oversampled PSF may be followed by the same PSF at the detector's sampling.
    if others and first.acquisition.oversampling is None:
        raise UsageError(f"it holds {1 + len(others)} images; a PSF file holds one")
    if name in BOTTOM_UP and first.pixels.shape[-3] % 2 == 0:
        # Flipping an even number of rows moved the origin. Without the last row, it is central.
        first.pixels = first.pixels[..., :-1, :, :]
    return first


def _resampling_factors(
    own: Acquisition, image: Acquisition
) -> tuple[list[float] | None, list[str]]:
    """Return the image's pixel size over the PSF's on Y and X (None if equal), and warnings."""
    steps = [own.oversampling or 1.0] * 2
    if own.pixel_scale and image.pixel_scale:
        ratio = image.pixel_scale / own.pixel_scale
        # An oversampled PSF may carry the detector's own scale, copied from its image.
        steps = [ratio] * 2 if abs(ratio - 1) > SCALE_TOLERANCE else steps
    elif own.spacing.y and own.spacing.x and image.spacing.y and image.spacing.x:
        steps = [image.spacing.y / own.spacing.y, image.spacing.x / own.spacing.x]
    if not all(SCALE_RANGE[0] <= step <= SCALE_RANGE[1] for step in steps):
        return None, [
            f"its pixel size is said to be {1 / steps[1]:.3g} of the image's; that is ignored"
        ]
    return steps if any(abs(step - 1) > SCALE_TOLERANCE for step in steps) else None, []


def _channels_differ(channels: Array) -> bool:
    """Tell whether each channel holds a PSF of its own, and these differ in shape."""
    channels = channels.reshape(len(channels), -1)
    flux = (channels - channels.min(axis=1, keepdims=True)).sum(axis=1)
    if len(channels) == 1 or not flux.min() > DARK_CHANNEL * flux.max():
        return False
    shapes = channels / np.abs(channels).sum(axis=1, keepdims=True)
    return bool(np.abs(shapes - shapes.mean(axis=0)).sum(axis=1).max() > COLOUR_TOLERANCE)


def _split_channels(picture: Picture, path: Path) -> Array:
    """Return the values with the shape (channels, planes, height, width)."""
    pixels, axes = picture.pixels[..., : picture.channels], picture.stack_axes
    if sum(side > 1 for axis, side in zip(axes, pixels.shape, strict=False) if axis != "C") > 1:
        raise UsageError(
            f"it has the shape {pixels.shape[:-1]}, and a PSF is one image or one volume; "
            f"give a grid of kernels as field:path={path}"
        )
    pixels = np.moveaxis(pixels, axes.index("C"), -2) if "C" in axes else pixels[..., None, :]
    planes = pixels.reshape(-1, *picture.pixels.shape[-3:-1], np.prod(pixels.shape[-2:]))
    return np.moveaxis(planes, -1, 0).astype(float)


def _prepare_volume(
    values: Array, own: Acquisition, image: Acquisition, cleaning: Cleaning
) -> tuple[Field, list[str]]:
    lateral, notes = _resampling_factors(own, image)
    axial = image.spacing.z / own.spacing.z if image.spacing.z and own.spacing.z else 1.0
    if not SCALE_RANGE[0] <= axial <= SCALE_RANGE[1]:
        notes.append(f"its planes are said to be {1 / axial:.3g} of the image's; that is ignored")
        axial = 1.0
    differs = lateral or abs(axial - 1) > SCALE_TOLERANCE
    kernel, more = prepare_kernel(
        values, cleaning, [axial, *(lateral or (1, 1))] if differs else None
    )
    spacing = Spacing(*(a or b for a, b in zip(image.spacing, own.spacing, strict=True)))
    return Field.uniform(kernel, spacing), notes + more


def read(path: Path, image: Acquisition, cleaning: Cleaning) -> tuple[list[Field], list[str]]:
    """Read a PSF and resample it to the image's pixel size.

    Return the mean over its channels, followed by each channel's kernel if they differ; and
    warnings.
    """
    with _naming_errors(path):
        picture = _read_picture(path)
        channels, own = _split_channels(picture, path), picture.acquisition
        kernels = [channels.mean(axis=0), *(channels if _channels_differ(channels) else ())]
        if channels.shape[1] > 1:
            notes, found = list[str](), [_prepare_volume(k, own, image, cleaning) for k in kernels]
        else:
            steps, notes = _resampling_factors(own, image)
            found = [prepare_field(kernel[None], cleaning, steps) for kernel in kernels]
    return [field for field, _ in found], [f"PSF {path}: {note}" for note in notes + found[0][1]]


def read_field(path: Path, image: Acquisition, cleaning: Cleaning) -> tuple[list[Field], list[str]]:
    """Read the grid of kernels of a spatially varying PSF. The result has the form of `read`'s."""
    with _naming_errors(path):
        picture = _read_picture(path)
        values = picture.pixels[..., 0] if picture.channels == 1 else picture.pixels
        if values.ndim != 4:
            raise UsageError(f"a field is (rows, columns, height, width), not {values.shape}")
        if values.shape[0] * values.shape[1] > MAX_CELLS:
            raise UsageError(f"it has more than the limit of {MAX_CELLS:,} kernels")
        steps, notes = _resampling_factors(picture.acquisition, image)
        field, more = prepare_field(values, cleaning, steps)
    return [field], [f"PSF {path}: {note}" for note in notes + more]


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in TEXT_SUFFIXES and not formats.by_name(path):
        raise UsageError(f"{path}: give a suffix such as .txt, .csv, .npy, .tif or .png")


def write_volumes(path: Path, fields: Sequence[Field]) -> None:
    """Write each channel's 3-D PSF and voxel size. A format without stacks gets one plane."""
    name, kernels = formats.by_name(path), [field.mean for field in fields]
    if name is None or "stack" not in formats.FORMATS[name].holds.split():
        warn(f"{path} holds only the focal plane; write .tif for all three dimensions")
        focal = kernels[0][len(kernels[0]) // 2] if kernels[0].ndim == 3 else kernels[0]
        write(path, Field.uniform(focal / focal.sum()))
        return
    kernels = [kernel.reshape(-1, *kernel.shape[-2:]) for kernel in kernels]
    if len(kernels) > 1 and formats.family(name) in ("npy", "fits"):
        warn(f"{path} holds only the first channel's PSF; write .tif for all of them")
        kernels = kernels[:1]
    # A last axis of up to four would be read back as colour.
    stack = stack_kernels(kernels, min_shape=(1, 1, 5)).astype(np.float32).swapaxes(0, 1)
    pixels, axes = (stack, "ZC") if len(kernels) > 1 else (stack[:, 0], "Z")
    acquisition = Acquisition(fields[0].spacing or Spacing())
    files.write(path, [Picture(pixels[..., None], axes=axes, acquisition=acquisition)], name)


def write(path: Path, field: Field, *, as_grid: bool = False) -> None:
    """Write a 2-D PSF. It sums to 1 in text and float formats, and else peaks at full scale."""
    check_suffix(path)
    name = formats.by_name(path)
    kernel = field.kernels if field.varies or as_grid else field.mean
    if kernel.ndim > 2 and formats.family(name or "") not in ("npy", "tiff", "fits"):
        raise UsageError(f"{path}: a PSF of {kernel.ndim} dimensions needs .npy, .tif or .fits")
    if name is None:
        separator = {".csv": ",", ".tsv": "\t"}.get(path.suffix.lower(), " ")
        atomic.write_text(
            path, "".join(separator.join(map(repr, r)) + "\n" for r in kernel.tolist())
        )
        return
    dtypes = formats.FORMATS[name].dtypes
    if formats.family(name) == "tiff":
        kernel = kernel.astype(np.float32)
    elif dtypes:
        dtype = "uint16" if "uint16" in dtypes else "uint8"
        kernel = np.rint(kernel.clip(0) / kernel.max() * np.iinfo(dtype).max).astype(dtype)
    files.write(path, [Picture(kernel[..., None])], name)
