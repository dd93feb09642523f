"""Write OME-Zarr one block at a time, with a multiscale pyramid for viewers.

A store that comes from another store keeps its layout and Zarr format. Any other is NGFF 0.4, which
most viewers read. NGFF has no fields for optics, so OME-XML is added, as bioformats2raw does.
"""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from restore_cli.errors import import_extra
from restore_cli.files import atomic
from restore_cli.files.microscopy import ome_document
from restore_cli.files.microscopy.lazy import lazy, view
from restore_cli.files.microscopy.ome_xml import PROVENANCE
from restore_cli.files.microscopy.ome_zarr import (
    COLLECTION,
    DOCUMENT,
    ORDER,
    StoreLayout,
    ngff_metadata,
)
from restore_cli.files.microscopy.scenes import FRAME, STACK, named_axes
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array
from restore_cli.imaging.acquisition import Channel
from restore_cli.imaging.boxes import grid

FULL_ARRAYS = "restore-cli:full-arrays"
"""The root attribute that lists the arrays of which every chunk was stored, even an empty one."""
CHUNK_SIDE = 512
"""The side of a chunk in pixels. Chunks are one plane deep, and the coarsest level fits in one."""
BLOCK_SIDE = 4096
"""The square of this many pixels is held in memory at a time."""
VERSIONS = {2: "0.4", 3: "0.5"}
"""The NGFF version that is written for each Zarr format."""
PRIMARIES = Channel("red", (255, 0, 0)), Channel("green", (0, 255, 0)), Channel("blue", (0, 0, 255))
AXIS_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}


def _to_tczyx(picture: Picture) -> Picture:
    """Return the picture with the axes T, C and Z. The samples of a pixel become channels."""
    pixels = view(picture.pixels, [*named_axes(picture), *FRAME], STACK + FRAME)
    times, channels, *volume, samples = pixels.shape

    def fetch(box: tuple[slice, ...]) -> Array:
        indices = (divmod(number, samples) for number in range(box[1].start, box[1].stop))
        return np.stack([pixels[box[0], c, *box[2:-1], s : s + 1] for c, s in indices], axis=1)

    planar = lazy((times, channels * samples, *volume, 1), pixels.dtype, fetch)
    if picture.colour == "rgb":
        primaries = (PRIMARIES + (Channel(),) * picture.extras) * channels
        picture = replace(picture, acquisition=replace(picture.acquisition, channels=primaries))
    ome = picture.ome if samples == 1 else None
    return replace(
        picture, pixels=planar, axes="TCZ", colour="grey", extras=0, orientation=1, ome=ome
    )


def _downsample(values: Array) -> Array:
    """Return the mean of each 2×2 block of pixels."""
    odd = [(0, 0)] * (values.ndim - 2) + [(0, side % 2) for side in values.shape[-2:]]
    padded = np.pad(values, odd, "edge")
    total = padded[..., ::2, ::2].astype(np.result_type(values.dtype, np.float32))
    for row, column in ((0, 1), (1, 0), (1, 1)):
        total += padded[..., row::2, column::2]
    total /= 4
    return np.asarray(total if values.dtype.kind == "f" else np.rint(total), values.dtype)


def _write_levels(group: Any, picture: Picture, layout: StoreLayout) -> Array:
    """Write all pyramid levels, and return each channel's minimum and maximum."""
    pixels = view(picture.pixels, [*ORDER, "S"], layout.axes)
    *stack, height, width = pixels.shape
    if layout.zarr_format == 2:
        blosc = {"id": "blosc", "cname": "zstd", "clevel": 1, "shuffle": 1}
        options = {"compressors": blosc, "chunk_key_encoding": {"name": "v2", "separator": "/"}}
    else:
        options = {"dimension_names": list(layout.axes.lower())}
    arrays = []
    for level in range(layout.levels):
        frame = [math.ceil(side / 2**level) for side in (height, width)]
        chunks = (*[1] * len(stack), *(min(side, CHUNK_SIDE) for side in frame))
        arrays.append(
            group.create_array(
                str(level),
                shape=(*stack, *frame),
                dtype=pixels.dtype,
                chunks=chunks,
                fill_value=0,
                config={"write_empty_chunks": True},
                **options,
            )
        )
    depth = max(1, BLOCK_SIDE**2 // (height * width))
    cell = [{"Z": depth, "Y": BLOCK_SIDE, "X": BLOCK_SIDE}.get(axis, 1) for axis in layout.axes]
    limits = np.full((picture.pixels.shape[1], 2), np.nan)
    for box in grid(pixels.shape, cell):
        values = pixels[box]
        ends = limits[box[layout.axes.index("C")].start if "C" in layout.axes else 0]
        if (finite := values[np.isfinite(values)] if values.dtype.kind == "f" else values).size:
            ends[:] = np.fmin(ends[0], finite.min()), np.fmax(ends[1], finite.max())
        for level, array in enumerate(arrays):
            values = _downsample(values) if level else values
            starts = (span.start >> level for span in box[-2:])
            spans = (slice(at, at + n) for at, n in zip(starts, values.shape[-2:], strict=True))
            array[*box[:-2], *spans] = values
    return np.asarray(np.nan_to_num(limits))


def _multiscale_metadata(picture: Picture, layout: StoreLayout) -> dict[str, Any]:
    acquisition = picture.acquisition
    steps = dict(zip(ORDER, (acquisition.interval, None, *acquisition.spacing), strict=True))
    corner = dict(zip("ZYX", acquisition.position, strict=True))
    axes = [
        {"name": axis.lower(), "type": AXIS_TYPES[axis]}
        | ({"unit": "second" if axis == "T" else "micrometer"} if steps[axis] else {})
        for axis in layout.axes
    ]
    datasets = []
    for level in range(layout.levels):
        scale, offset = [], []
        for axis in layout.axes:
            step, factor = steps[axis] or 1.0, 2**level if axis in "YX" else 1
            scale.append(step * factor)
            offset.append(((steps[axis] and corner.get(axis)) or 0.0) + step * (factor - 1) / 2)
        transformations = [
            {"type": "scale", "scale": scale},
            {"type": "translation", "translation": offset},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": transformations})
    return {"name": acquisition.name or "", "axes": axes, "datasets": datasets, "type": "mean"}


def _omero_metadata(picture: Picture, limits: Array, before: dict[str, Any]) -> dict[str, Any]:
    """Return each channel's colour, label and display range. `before` is the input's own."""
    displays, earlier = (
        dict(enumerate(picture.acquisition.channels)),
        dict(enumerate(before.get("channels", ()))),
    )
    if picture.acquisition.channels[:3] == PRIMARIES:  # Separate ranges would shift the colours.
        limits = np.broadcast_to([min(0, limits.min()), limits.max()], limits.shape)
    channels = []
    for number, (low, high) in enumerate(limits.tolist()):
        name, colour = displays.get(number, Channel())
        channels.append(
            {"active": True, **earlier.get(number, {})}
            | {"color": bytes(colour or (255, 255, 255)).hex().upper()}
            | {"window": {"min": low, "max": high, "start": low, "end": high}}
            | ({"label": name} if name else {})
        )
    return before | {"channels": channels}


def _with_ngff(
    attributes: dict[str, Any], stated: dict[str, Any], zarr_format: int
) -> dict[str, Any]:
    """Add the NGFF metadata `stated` to a group's attributes, where the version expects it."""
    if zarr_format == 2:
        return attributes | stated
    # A scene belongs to version 0.6, and refers to coordinate systems that are not written.
    kept = {key: value for key, value in attributes.get("ome", {}).items() if key != "scene"}
    return attributes | {"ome": kept | stated | {"version": VERSIONS[3]}}


def _layouts(pictures: list[Picture]) -> list[StoreLayout]:
    """Return the input's layout, or else that of one image or a bioformats2raw collection."""
    if all("layout" in picture.native for picture in pictures):
        return [picture.native["layout"] for picture in pictures]
    if len(pictures) == 1:
        return [StoreLayout(2, "", ORDER, 1, {})]
    return [StoreLayout(2, str(n), ORDER, 1, {"": {COLLECTION: 3}}) for n in range(len(pictures))]


def _write_image(root: Any, picture: Picture, layout: StoreLayout) -> list[str]:
    """Write one image's arrays and metadata, and return the paths of the arrays."""
    halvings = math.ceil(math.log2(max(picture.pixels.shape[-3:-1]) / CHUNK_SIDE))
    layout = layout._replace(levels=min(max(layout.levels, 1 + halvings), BLOCK_SIDE.bit_length()))
    group, before = (
        root.require_group(layout.path) if layout.path else root,
        layout.attributes.get(layout.path, {}),
    )
    limits, multiscale = (
        _write_levels(group, picture, layout),
        _multiscale_metadata(picture, layout),
    )
    stated = {
        "multiscales": [multiscale | ({"version": VERSIONS[2]} if layout.zarr_format == 2 else {})],
        "omero": _omero_metadata(picture, limits, ngff_metadata(before).get("omero", {})),
    }
    group.attrs.put(_with_ngff(before, stated, layout.zarr_format))
    return [f"{layout.path}/{level}".lstrip("/") for level in range(layout.levels)]


def has_all_chunks(path: Path) -> bool:
    """Return false if an array that was stored in full has lost a chunk, which would read as 0."""
    zarr = import_extra("zarr", "microscopy")
    root = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
    arrays = (root[name] for name in root.attrs.get(FULL_ARRAYS, ()))
    return all(array.nchunks_initialized == array.nchunks for array in arrays)


def write(path: Path, pictures: list[Picture]) -> None:
    zarr, layouts = import_extra("zarr", "microscopy"), _layouts(pictures)
    ordered, zarr_format = [_to_tczyx(picture) for picture in pictures], layouts[0].zarr_format
    document = ome_document.build_document(ordered, in_pages=False)
    with atomic.writing_folder(path) as folder:
        root = zarr.create_group(zarr.storage.LocalStore(folder), zarr_format=zarr_format)
        above = {at: kept for layout in layouts for at, kept in layout.attributes.items()}
        for at, kept in sorted(above.items()):
            updated = _with_ngff(kept, {}, zarr_format) if "ome" in kept else kept
            (root.require_group(at) if at else root).attrs.put(updated)
        arrays = []
        for picture, layout in zip(ordered, layouts, strict=True):
            arrays += _write_image(root, picture, layout)
        if layouts[0].path:
            series = {"series": [layout.path for layout in layouts]}
            root.require_group("OME").attrs.put(_with_ngff({}, series, zarr_format))
        else:
            root.require_group("OME")
        if pictures[0].provenance:
            root.attrs[PROVENANCE] = pictures[0].provenance
        (folder / DOCUMENT).write_text(document, "utf-8")
        root.attrs[FULL_ARRAYS] = arrays
        if not has_all_chunks(folder):
            raise OSError("some of its chunks were deleted while it was written")
