"""ImageJ TIFF. It has no fields for optics, so we store them in the text of Fiji's Show Info."""

import math
import re
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import tifffile

from restore_cli.files.microscopy import bioformats, units
from restore_cli.files.microscopy.lazy import lazy, view
from restore_cli.files.microscopy.pages import Pages, make_stack
from restore_cli.files.microscopy.scenes import FRAME, UNKNOWN, named_axes
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array
from restore_cli.imaging.acquisition import Acquisition, Channel, Optics, Position, Spacing
from restore_cli.imaging.boxes import Box

SIZE_KEYS = {"T": "frames", "Z": "slices", "C": "channels"}
"""The key for the length of each axis, in ImageJ's default order from slowest to fastest."""
SIGNATURE = "ImageJ="
MAX_BYTES = 2**32 - 2**25
"""The most bytes of pixels that fit, because ImageJ does not open BigTIFF."""
CALIBRATION = "ImageJ calibration of the values"
CALIBRATION_KEYS = re.compile(r"cf|c\d|vunit|zeroclip")
"""The calibration function's number, its coefficients, its unit, and whether 0 stays 0."""
STRAIGHT_LINE = 0
"""The number of the calibration function c0 + c1·x."""
SIGNED_OFFSET = 32768
"""ImageJ stores int16 as uint16 with this added, and a calibration that subtracts it again."""
NO_UNIT = 1
"""The value of TIFF's ResolutionUnit tag when the description names the unit instead."""


def _parse_keys(text: str) -> dict[str, str]:
    """Parse lines of the form `key=value`."""
    pairs = (line.partition("=") for line in text.splitlines() if "=" in line)
    return {key.strip(): value.strip() for key, _, value in pairs}


def _read_spacing(keys: dict[str, str], resolution: tuple[float, float] | None) -> Spacing:
    """Return the voxel size. `resolution` is in pixels per unit, horizontal first.

    ImageJ omits a z step of 1, whether it was measured or never set, so that step is unknown.
    """
    across, down = (1 / n if n else None for n in resolution or (0, 0))
    x, y, z = (
        re.sub(r"(?i)\\u00b5|\\u03bc", "µ", keys.get(f"{axis}unit", keys.get("unit", "")))
        for axis in "xyz"
    )
    return Spacing(
        units.to_spacing(keys.get("spacing"), z),
        units.to_spacing(down, y),
        units.to_spacing(across, x),
    )


def _read_channel(
    number: int, info: dict[str, str], metadata: dict[str, Any]
) -> tuple[Channel, Optics]:
    """Read a channel's name, colour and optics from the Info text, the labels and the LUTs."""

    def stated(key: str) -> str | None:
        return info.get(f"channel {number + 1} {key}")

    values = {field.name: units.parse_positive(stated(field.name)) for field in fields(Optics)[1:]}
    labels, tables = metadata.get("Labels", ()), np.reshape(metadata.get("LUTs", ()), (-1, 3, 256))
    one_each = isinstance(labels, list) and len(labels) == metadata.get("channels")
    colour = tuple(tables[number, :, -1].tolist()) if number < len(tables) else None
    return (
        Channel(
            stated("name") or (labels[number] if one_each else None),
            colour or units.parse_colour(stated("colour")),
        ),
        Optics(units.parse_modality(stated("modality")), **values),
    )


def _read_acquisition(file: Any, keys: dict[str, str], channel_count: int) -> Acquisition:
    page, metadata = file.pages.first, file.imagej_metadata or {}
    info = _parse_keys(str(metadata.get("Info", "")))
    channels, optics = zip(
        *(_read_channel(n, info, metadata) for n in range(channel_count)), strict=True
    )
    if all(each == Optics() for each in optics):
        optics = bioformats.read_optics(info, channel_count)
    return Acquisition(
        _read_spacing(keys, page.resolution if "XResolution" in page.tags else None),
        optics=optics,
        name=info.get("scene"),
        channels=channels,
        interval=units.to_seconds(keys.get("finterval"), keys.get("tunit", "s")),
        position=Position(*(units.parse_number(info.get(f"stage {axis}")) for axis in "zyx")),
    )


def _sizes(keys: dict[str, str]) -> dict[str, int]:
    """Return the length of each axis, slowest first. The key `order` names them fastest first."""
    order = keys.get("order", "default").upper()
    axes = order[::-1] if sorted(order) == sorted(SIZE_KEYS) else SIZE_KEYS
    return {axis: int(units.parse_positive(keys.get(SIZE_KEYS[axis])) or 1) for axis in axes}


def is_hyperstack(file: Any) -> bool:
    """Tell whether the description states more than one axis besides Y and X."""
    return sum(size > 1 for size in _sizes(_parse_keys(file.pages.first.description)).values()) > 1


def _has_known_order(keys: dict[str, str]) -> bool:
    order = keys.get("order", "default").upper()
    return order == "DEFAULT" or sorted(order) == sorted(SIZE_KEYS)


def read_stack(pages: Pages) -> list[Picture] | None:
    """Return the stack, or None if the description does not match the file's pages."""
    first, count = pages.file.pages.first, len(pages.file.pages)
    keys = _parse_keys(first.description)
    sizes = _sizes(keys)
    images = int(units.parse_positive(keys.get("images")) or 1)
    if math.prod(sizes.values()) == 1 < images:
        sizes = {"Z" if "spacing" in keys else UNKNOWN: images}
    template, shape = pages.decode_page(first), tuple(sizes.values())
    if math.prod(shape) == count and all(page.shape == first.shape for page in pages.file.pages):
        pixels = pages.numbered(np.arange(count).reshape(shape), template)
    elif math.prod(shape) == images and count == 1 and first.is_final and first.shaped[0] == 1:
        pixels = pages.following(first, shape, template)  # Only the first page is listed.
    else:
        return None
    picture = make_stack(
        template, pixels, "".join(sizes), _read_acquisition(pages.file, keys, sizes.get("C", 1))
    )
    if is_hyperstack(pages.file) and not _has_known_order(keys):
        unknown = (
            f"its page order {keys['order'][:20]!a} is unknown, so ImageJ's usual czt is assumed"
        )
        picture.warnings += (unknown,)
    return [picture]


def _own_keys(picture: Picture) -> dict[str, str]:
    """Return the keys of the picture's description, if that is ImageJ's."""
    description = picture.native.get("description", "")
    return _parse_keys(description) if description.startswith(SIGNATURE) else {}


def _is_signed(keys: dict[str, str]) -> bool:
    function = tuple(units.parse_number(keys.get(key)) for key in ("cf", "c0", "c1"))
    return function == (STRAIGHT_LINE, -SIGNED_OFFSET, 1)


def _toggle_sign(pixels: Array, dtype: type[np.integer[Any]]) -> Array:
    """Convert between int16 and the uint16 that stands for it, without reading the pixels yet."""

    def fetch(box: Box) -> Array:
        return np.asarray(pixels[box].view(np.uint16) ^ np.uint16(SIGNED_OFFSET)).view(dtype)

    return lazy(pixels.shape, np.dtype(dtype), fetch)


def is_calibrated(picture: Picture) -> bool:
    """Tell whether ImageJ shows the picture's values through a calibration function."""
    return "cf" in (keys := _own_keys(picture)) and not _is_signed(keys)


def apply_calibration(picture: Picture) -> Picture:
    """Read ImageJ's signed 16-bit images as int16. Under any other calibration, the values stay."""
    keys = _own_keys(picture)
    if _is_signed(keys) and picture.pixels.dtype == np.uint16:
        native = picture.native | {"signed": True}
        return replace(picture, pixels=_toggle_sign(picture.pixels, np.int16), native=native)
    if not is_calibrated(picture):
        return picture
    native = picture.native | {"calibrated": picture.pixels.dtype}
    picture = replace(picture, native=native, native_names=(*picture.native_names, CALIBRATION))
    if units.parse_number(keys["cf"]) != STRAIGHT_LINE:
        picture.warnings += (
            "its ImageJ calibration is not linear, and the stored values are used",
        )
    return picture


def _restore_calibration(picture: Picture) -> Picture:
    """Undo `apply_calibration`. If the pixel type has changed, drop the calibration instead."""
    keys, dtype = _parse_keys(picture.native["description"]), picture.pixels.dtype
    if picture.native.get("signed"):
        if dtype == np.int16:
            return replace(picture, pixels=_toggle_sign(picture.pixels, np.uint16))
        keys = {key: value for key, value in keys.items() if key not in ("min", "max")}
    elif picture.native.get("calibrated", dtype) == dtype:
        return picture
    return _with_keys(picture, {k: v for k, v in keys.items() if not CALIBRATION_KEYS.fullmatch(k)})


def can_hold(picture: Picture) -> bool:
    """Tell whether ImageJ TIFF supports the picture's type, colour model and size."""
    kinds = {"grey": ("uint8", "uint16", "float32"), "rgb": ("uint8",)}.get(picture.colour, ())
    pixels = picture.pixels
    return pixels.dtype.name in kinds and not picture.extras and pixels.nbytes < MAX_BYTES


def _info_text(picture: Picture) -> str:
    acquisition = picture.acquisition
    entries: dict[str, object] = {"scene": acquisition.name}
    entries |= {f"stage {axis}": place for axis, place in acquisition.position._asdict().items()}
    for number, display in enumerate(acquisition.channels[:: picture.channels], 1):
        entries[f"channel {number} name"] = display.name
        entries[f"channel {number} colour"] = display.colour and "#" + bytes(display.colour).hex()
    for number, optics in enumerate(acquisition.optics[:: picture.channels], 1):
        entries |= {f"channel {number} {key}": value for key, value in asdict(optics).items()}
    return "".join(f"{key} = {value}\n" for key, value in entries.items() if value is not None)


def _metadata_tags(picture: Picture) -> list[Any]:
    """Return the tags that hold the Info text, the channels' labels and their LUTs."""
    displays = picture.acquisition.channels[:: picture.channels]
    metadata: dict[str, Any] = {"Info": info} if (info := _info_text(picture)) else {}
    if displays and all(display.name for display in displays):
        repeats = math.prod(picture.pixels.shape[:-3]) // len(displays)
        metadata["Labels"] = [display.name for display in displays] * repeats
    if len(displays) > 1 and all(display.colour for display in displays):
        ramps = (np.linspace(0, display.colour or 0, 256).T for display in displays)
        metadata["LUTs"] = [np.rint(ramp).astype(np.uint8) for ramp in ramps]
    order: Any = picture.native.get("byteorder") or ("<" if np.little_endian else ">")
    return list(tifffile.imagej_metadata_tag(metadata, order))


def _as_hyperstack(picture: Picture) -> Picture:
    """Reorder the axes for ImageJ, and add a description of them."""
    pixels = view(picture.pixels, [*named_axes(picture), *FRAME], [*SIZE_KEYS, *FRAME])
    keys: dict[str, object] = {"ImageJ": "1.11a", "images": math.prod(pixels.shape[:3])}
    keys |= {key: n for key, n in zip(SIZE_KEYS.values(), pixels.shape, strict=False) if n > 1}
    keys |= {"hyperstack": "true", "loop": "false"}
    if "channels" in keys:
        keys["mode"] = "composite"
    if picture.acquisition.interval:
        keys["finterval"] = picture.acquisition.interval
    made = replace(picture, pixels=pixels, axes="".join(SIZE_KEYS))
    tags = [*picture.native.get("tags", ()), *_metadata_tags(made)]
    return _with_keys(replace(made, native=picture.native | {"tags": tags, "deflate": False}), keys)


def _with_keys(picture: Picture, keys: dict[str, Any]) -> Picture:
    description = "".join(f"{key}={value}\n" for key, value in keys.items())
    return replace(picture, native=picture.native | {"description": description})


def add_description(picture: Picture) -> Picture:
    """Give a picture ImageJ's description. An input's own is kept, with the voxel size updated."""
    if not picture.native.get("description", "").startswith(SIGNATURE):
        picture = _as_hyperstack(picture)
    picture = _restore_calibration(picture)
    keys, (z, y, x) = _parse_keys(picture.native["description"]), picture.acquisition.spacing
    per_unit = None if picture.physical else picture.resolution
    stated = _read_spacing(keys, per_unit or (1, 1))
    if all(new in (None, old) for new, old in zip((z, y, x), stated, strict=True)):
        return picture
    keys = {key: value for key, value in keys.items() if key not in ("yunit", "zunit", "spacing")}
    keys |= {"spacing": str(z)} if z else {}
    if not (x and y):
        return _with_keys(picture, keys | {"zunit": "micron"})
    native = picture.native | {"unit": NO_UNIT}
    picture = replace(picture, resolution=(1 / x, 1 / y), physical=False, native=native)
    return _with_keys(picture, keys | {"unit": "micron"})
